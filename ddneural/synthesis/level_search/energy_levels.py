"""Proposes the levels of a proof by stored energy."""

import math
from dataclasses import replace

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.proof.certificate import Witness
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.energy.supply import Supply
from ddneural.proof.sampling import SAMPLING
from ddneural.synthesis.level_search.levels import Band, LevelSampler, Loop
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.recording.traced import fixed
from ddneural.system.design import Design
from ddneural.system.sensing import any_input

_SEARCH_PASSES = 6
_LEAST_FLOOR = 1e-4
"""Of the top. Below that, the float32 error, which the samples leave out, could count."""
_MOST_DECAY = 0.1
"""Of the fading rate. What the decay takes of that rate raises the inner level."""


def worst_change(
    supply: Supply, state: Value, gradient: Value, choice: Value, scale: Value, passes: int
) -> tuple[Value, Value]:
    """V' + the supply at about the worst ζ and noise, and u − u* there. All errors are times `scale`."""
    algebra, design = supply.algebra, supply.design
    argument, compliance = supply.argument(state), scale * supply.compliance
    error, sign = map(fixed, _worst_error(supply, state, gradient, choice, scale, passes))
    error = error * fixed(compliance)
    deviation = supply.controller.saturation.deviation(
        algebra, argument + error + scale * sign * supply.noise
    )
    control = algebra.column(design.model.input_equilibrium) + deviation
    change = design.worst_rate(algebra, state, gradient, control, choice=choice, error_scale=scale)
    change = change + scale * supply.intake(supply.signals(state, deviation, choice))
    return change - algebra.total(error * error / (compliance + 1e-12)), deviation


def _worst_error(
    supply: Supply, state: Value, gradient: Value, choice: Value, scale: Value, passes: int
) -> tuple[Value, Value]:
    """ζ over its compliance, and the noise's sign, by iteration on a plant that is affine in its inputs."""
    algebra, gains, model = supply.algebra, supply.gains, supply.design.model
    saturation, (a, b) = supply.controller.saturation, np.hsplit(gains.dynamics, [len(model.states)])
    rest, steps = model.input_equilibrium, np.diag(0.5 * saturation.span * np.sign(0.1 - saturation.bias))
    coasting = model.derivative(algebra, state, algebra.column(rest), choice)
    effects = [
        (model.derivative(algebra, state, algebra.column(rest + step), choice) - coasting) * (1 / step.sum())
        for step in steps
    ]
    # The intake is a weighted sum of squares, each of a value at u* and a slope for each input.
    squares = [
        (beta * gains.staleness**2, [algebra.total(row * part) for part in (coasting, *effects)])
        for row, beta in zip(supply.rows, supply.betas, strict=True)
    ]
    linear = [algebra.matmul(a, state - algebra.column(model.state_equilibrium)), *map(algebra.column, b.T)]
    for row, sigma in zip(map(algebra.column, gains.mixing), supply.sigmas, strict=True):
        parts = zip((coasting, *effects), linear, strict=True)
        squares.append((1 / sigma, [algebra.total(row * (part - known)) for part, known in parts]))
    pulls = algebra.stack([algebra.total(gradient * effect) for effect in effects])
    argument, compliance = supply.argument(state), scale * supply.compliance
    span, bias, error, sign = algebra.column(saturation.span), algebra.column(saturation.bias), 0 * pulls, 0.0
    for _ in range(passes):
        squashed = np.tanh(argument + bias + compliance * error + scale * sign * supply.noise)
        deviation, slope = span * (squashed - np.tanh(bias)), pulls
        for weight, (value, *slopes) in squares:
            along = algebra.stack(slopes)
            slope = slope + 2 * scale * weight * (value + algebra.total(along * deviation)) * along
        wanted, sign = 0.5 * slope * span * (1 - squashed * squashed), 2.0 * (slope > 0) - 1.0
        # Towards saturation the slope of tanh fades, and a full step would overshoot.
        error = error + (wanted - error) / (1 + np.maximum(2 * squashed * compliance * wanted, 0.0))
    return error, sign


def starting_rise(
    algebra: Algebra, supply: Supply, state: Value, gradient: Value, unknowns: Value, choice: Value
) -> Value:
    """U' before the first update, under the input that the `unknowns` choose."""
    design = supply.design
    deviation = any_input(algebra, design.model, design.problem.limits, unknowns)
    control = algebra.column(design.model.input_equilibrium) + deviation
    rise = design.worst_rate(algebra, state, gradient, control, choice=choice)
    if design.loop.timing.acts_at_once:
        return rise
    return rise + supply.intake(supply.signals(state, deviation, choice, observed=False))


class EnergySampler(LevelSampler):
    """A point's unknowns are the plant's. The worst ζ is computed."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        super().__init__(design, rng)
        self.gains = LoopGains.of(design.problem, design.model)
        self.supply = Supply(SAMPLING, design, self.gains)
        self.fading = float(self.supply.fading[0])
        self.most_decay = max(_MOST_DECAY * self.fading, design.specification.decay_rate)

    def unknowns(self, loop: Loop) -> int:
        return self.design.model.unknowns if isinstance(loop, LoopGains) else super().unknowns(loop)

    def _rates(self, algebra: Algebra, sensing: Loop, points: Value) -> tuple[Value, Value]:
        if not isinstance(sensing, LoopGains):
            return super()._rates(algebra, sensing, points)
        states, plant, supply = points[: self.n], points[self.n :], Supply(algebra, self.design, self.gains)
        value, gradient = self.design.lyapunov.with_gradient(algebra, states)
        change = worst_change(supply, states, gradient, plant if len(plant) else None, 1.0, _SEARCH_PASSES)[0]
        return value, change / abs(value)

    def band(self, top: float, sensing: Loop, least_rate: float, floor: float | None) -> Band:
        band = super().band(top, sensing, min(least_rate, 1.2 * self.most_decay), floor)
        return Band(max(band.floor, _LEAST_FLOOR * band.top), band.top, min(band.decay_rate, self.most_decay))

    def lasting_floor(self, floor: float, slack: float) -> float:
        """The level to which the energy that is taken in below `floor` can lift U."""

        def lifted(points: Array) -> Array:
            value, rate = self.rates(points, self.gains)
            return value * (rate + self.fading) / (self.fading - self.most_decay)

        points = self.points(floor, self.design.model.unknowns)
        return max(floor, self.greatest(lifted, points, floor) * (1.1 + 10 * slack))

    def with_start(self, witness: Witness, slack: float) -> Witness:
        """With the highest level from which U stays below the guard level until the first update."""
        design, guard, m = self.design, witness.guard_level, len(self.design.model.inputs)
        top, delay = guard - 1.001 * float(self.supply.past[0]), design.loop.timing.longest_delay
        if not guard > witness.inner_level:
            raise NoProposal("the errors leave no room between the inner set and the edge of the region")
        if not top > witness.inner_level:
            raise NoProposal(
                "what the observer misses during its warm-up can take the state out of the region"
            )
        if not delay:
            return replace(witness, level=top)
        points = self.points(guard, m + design.model.unknowns)

        def needed(trial: Array) -> Array:
            """How far, in √V, the level must lie below the top for each point's sake."""
            states, inputs, plant = np.split(trial.T, [self.n, self.n + m])
            value, gradient = design.lyapunov.with_gradient(SAMPLING, states)
            rise = starting_rise(
                SAMPLING, self.supply, states, gradient, inputs, plant if len(plant) else None
            )
            return np.asarray(delay / 2 * rise / np.sqrt(np.maximum(value, level)))

        level = top
        for _ in range(12):
            drop = max(self.greatest(needed, points, guard) * (1.01 + 2 * slack), 1e-3 * math.sqrt(top))
            if not drop < math.sqrt(top):
                break
            if (enough := (math.sqrt(top) - drop) ** 2) >= level:
                return replace(witness, level=level)
            level = 0.995 * enough
        raise NoProposal(
            "during the delay before the first update, the input can take the state out of the region"
        )
