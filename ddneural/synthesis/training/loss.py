"""The default loss: the most volume for {V ≤ 1}, with V falling inside it and above 1 on the faces.

A *point* is a column: an offset from the equilibrium, then what is unknown about the loop, each in [−1, 1].
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import expit

from ddneural.algebra import Array, Value
from ddneural.proof import premises
from ddneural.synthesis import lqr
from ddneural.synthesis.recording.traced import TRACING, defined, fixed, opaque
from ddneural.system.design import Design
from ddneural.system.held_loop import Draws, HeldLoop, Start, Step, memory_widths
from ddneural.system.networks import Network
from ddneural.system.sensing import Sensing, any_input, longest_delay

Auxiliaries = dict[str, Value]
"""Logarithms of "margin", the decay rate over the pace; if needed, of the levels "inner" and "start", of
"settled", the most that V is where W ≤ inner, and of "alpha"."""

# Each is the share of the volume, roughly, that is traded for a factor of e in something else.
_FOR_MARGIN_A_STATE = 0.02
_FOR_TYPICAL_DECAY = 0.2
_FOR_LQR_COST = 0.05
_FOR_INNER_SET = 0.1
# A measured state should end within this share of its reach.
_FINAL_ERROR, _FOR_FINAL_ERROR = 0.36, 0.4


@dataclass(frozen=True)
class Readings:
    """For each point: its violation, its excess of V', log V, V'/V over the pace, u and x − x*."""

    violation: Value
    excess: Value
    height: Value
    rate: Value
    control: Value
    offset: Value


class Objective:
    """Its methods are recorded once and then replayed, so they do not branch on a value."""

    def __init__(self, start: Design, pace: float, shape: Array) -> None:
        model = start.model
        self.pace, self.n = pace, len(model.states)
        self.centre = start.centre[:, None]
        self.sensing: Sensing | HeldLoop = Sensing(np.zeros(self.n))
        self.start: HeldLoop | None = None
        """The loop before its first update, if it is proved step by step and has a delay."""
        self._gains = start.lyapunov.scaling.gain[:, None]
        # Without these errors, further bands of levels shrink the inner set that training sees to nothing.
        lasting = model.uncertainty is not None and (
            model.uncertainty.disturbed or model.uncertainty.noise.any()
        )
        self._measured = lasting * np.array(
            [float(state.measured) for state in start.problem.states.values()]
        )
        self._bounded = model.step is None
        self.persistent = premises.has_persistent_errors(start)
        self.converges = premises.converges_exactly(start)
        self.has_errors = bool(model.uncertainty or self.persistent)
        self.anchors, self._anchor_inputs, weights = _lqr_anchors(start, shape)
        self._anchor_weights = weights[:, None]
        # With more states, a slow mode buys more volume. Under errors that persist, LQR is no such guide.
        self._for_lqr_cost = min(1.0, _FOR_LQR_COST * 4 ** (0 if self.persistent else max(0, self.n - 3)))

    def read(
        self, design: Design, auxiliaries: Auxiliaries, points: Value, share: Value, anchored: bool = False
    ) -> Readings:
        """`share` is how much of the model's and the sensors' errors training has taken on so far.

        With `anchored`, the last points are the anchors, which are seen without error.
        """
        if design.model.drift == "slight":  # no weights can make V fall between the rest and the equilibrium
            design = replace(design, model=replace(design.model, drift="removed"))
        algebra, states = TRACING, points[: self.n] + self.centre
        share = share if self.has_errors else 1.0
        unknowns, gradient, memory = points[self.n + design.memory_size :], None, None
        if isinstance(self.sensing, Sensing):
            value, gradient = design.lyapunov.with_gradient(algebra, states)
        else:
            value = design.lyapunov.evaluate(algebra, states)
        value = value + 1e-12
        level = height = np.log(value)
        if design.memory is not None:  # η is drawn in proportion to the state's distance
            sizes = 1.5 * (np.sqrt(fixed(value)) + 0.02) * points[self.n : self.n + design.memory_size]
            # S⁻¹ with its slope. Without that, a larger S would seem to push faults out of the set.
            inverse = opaque(np.linalg.inv, design.memory.weight, design.memory.weight.shape)
            memory = (2.0 * inverse - inverse @ design.memory.weight @ inverse) @ sizes
            widths = algebra.column(memory_widths(design))
            memory = memory.clip(-widths, widths)
            value = design.held_value(algebra, states, memory) + 1e-12
            level = np.log(value)
        depth, felt = -level, share * np.ones(len(level))
        if self.persistent:
            above = level - auxiliaries["inner"]
            if self.converges:
                # Well inside the inner set, it is the noise-free loop that has to converge.
                noisy = above > -0.3
                felt, above = felt * noisy, 1.0 + (above - 1.0) * noisy
            depth = np.minimum(depth, above)
        if anchored:
            felt = felt * (np.arange(len(level)) < len(level) - self.n)
        if isinstance(self.sensing, Sensing):
            rate, control, other = self._rate(
                design, auxiliaries, states, gradient, value, unknowns, felt, share
            )
        else:
            rate, control, other = self._step(
                design, auxiliaries, states, memory, value, height, unknowns * felt
            )
            if self.persistent and not self.converges:  # no step may leave the inner set either
                rise = defined(rate / value * self.sensing.timing.period, 0.0).clip(min=0.0)
                depth = np.minimum(-level, above + rise)
        rate, margin = rate / (value * self.pace), np.exp(auxiliaries["margin"])
        excess = defined((rate + margin) * (0.45 / (fixed(margin) + 0.05)), 10.0)
        # A point is in order when V falls there or it lies outside. The asinh keeps a large excess below the
        # depth of a point far inside, which must be mended: pushing it out would collapse the region.
        violation = np.minimum(0.1 * np.arcsinh(10.0 * excess), depth)
        violation = violation if other is None else np.maximum(violation, other)
        return Readings(violation, excess, height, rate, control, points[: self.n])

    def _rate(
        self,
        design: Design,
        auxiliaries: Auxiliaries,
        states: Value,
        gradient: Value,
        value: Value,
        unknowns: Value,
        felt: Value,
        share: Value,
    ) -> tuple[Value, Value, Value]:
        """V', the input, and the violation before the first update."""
        algebra, model, sensing = TRACING, design.model, self.sensing
        assert isinstance(sensing, Sensing)
        rest, sensed = algebra.column(model.input_equilibrium), unknowns[: sensing.unknowns]
        choice = share * unknowns[sensing.unknowns :] if model.unknowns else None
        control = rest + sensing.deviation(
            algebra, model, design.controller, states, sensed, choice, felt, passes=2
        )
        rate = design.worst_rate(algebra, states, gradient, control, choice=choice, share=share)
        if (deployment := design.problem.deployment) is None or "start" not in auxiliaries:
            return rate, control, None
        # Before the first update, no input may lift V from the starting level to 1.
        push = any_input(algebra, model, design.problem.limits, sensed[-len(control) :])
        rise = design.worst_rate(algebra, states, gradient, rest + push, choice=choice) / value
        overshoot = share * longest_delay(deployment, model) * defined(rise, 0.0) + auxiliaries["start"]
        return rate, control, np.minimum(2.0 * np.minimum(overshoot, np.log(value) + 1.0), -np.log(value))

    def _step(
        self,
        design: Design,
        auxiliaries: Auxiliaries,
        states: Value,
        memory: Value,
        value: Value,
        height: Value,
        unknowns: Value,
    ) -> tuple[Value, Value, Value]:
        """The change of W over a step's duration, the input, and the violation of the ranges or of the
        start.
        """
        assert isinstance(self.sensing, HeldLoop)
        step, period = (
            Step(self.sensing, TRACING, design, states, memory, Draws(unknowns)),
            self.sensing.timing.period,
        )
        rate = value * np.log(step.following() / value + 1e-6) / period
        leaving = 0.1 * np.arcsinh(step.excursion(np.maximum) * (10.0 / min(period * self.pace, 0.1)) + 0.3)
        violation = np.minimum(defined(leaving, 1.0), -np.log(value))
        if "settled" in auxiliaries:
            unsettled = np.minimum(
                height - auxiliaries["settled"], 2.0 * (auxiliaries["inner"] - np.log(value))
            )
            violation = np.maximum(violation, unsettled)
        if self.start is not None:
            start = Start(self.start, TRACING, design, states, Draws(unknowns))
            # A point just inside stands for the edge beside it, so that the starting level feels its fault.
            inside = auxiliaries["start"] - height
            overshoot = np.log(start.following()) + 0.4 * inside.clip(max=0.4)
            overshoot = defined(np.maximum(1.5 * overshoot, 4.0 * start.excursion(np.maximum)), 1.0)
            violation = np.maximum(violation, np.minimum(overshoot, 6.0 * inside))
        return rate, step.control if memory is None else step.control - memory[: len(step.control)], violation

    def loss(
        self,
        readings: Readings,
        sizes: list[int],
        auxiliaries: Auxiliaries,
        share: Value,
        softness: Value,
        strictness: Value,
    ) -> tuple[Value, Value]:
        """The loss and the soft maximum of the violations.

        The points come in groups of these sizes: hard, on the faces, in the region, further in, anchors.
        """
        n, ends = self.n, np.cumsum(sizes).tolist()
        on_faces, in_region, further_in = (readings.height[a:b] for a, b in pairwise(ends[:4]))
        on_faces = on_faces if self._bounded else on_faces[:0]
        violations = np.concatenate([readings.violation[:-n], -on_faces, np.zeros(1)])
        top = opaque(np.max, violations, ())
        worst = top + softness * np.log(np.exp(((violations - top) / softness).clip(min=-60.0)).sum())
        inside = slice(sum(sizes[:2]), -n)
        # The volume counts at the level that would be left if the violations were cut away.
        edge = auxiliaries.get("start", 0.0) - (worst - 4 * softness).clip(-0.2, 0.6)
        log_volume = np.log(_soft_share(edge - in_region, 12.0) + 1e-4)
        loss = (
            strictness * (0.8 * (n + 1) * worst + 4.0 * self._spoilt(readings, inside, auxiliaries))
            - log_volume
        )
        counted = readings.height[inside] < 0.0
        if self.persistent:
            counted = counted * (readings.height[inside] > auxiliaries["inner"])
            # Samples drawn in by a factor u^1.5 fall in a set of relative width ρ with chance ρ^(2/3).
            inner = auxiliaries.get("settled", auxiliaries["inner"])
            log_inner = 1.5 * n * np.log(_soft_share(inner - further_in, 6.0) + 1e-3)
            filled = np.log(_soft_share(inner - in_region, 6.0) + 1e-6)
            portion = np.exp(np.maximum(log_inner, filled) - log_volume)
            loss = loss + _FOR_INNER_SET * log_inner + 0.3 * portion + 2.0 * portion**2
            shares = self._reaches(readings, inside, inner) - self._reaches(readings, inside, edge)
            excess = (shares - np.log(_FINAL_ERROR)).clip(min=0.0)
            weight = _FOR_FINAL_ERROR * (share > 0.999)  # a proof comes first
            loss = loss + weight * np.log1p(((10.0 * excess) ** 2 * self._measured).sum())
        lag = np.log1p(np.exp(3.0 * (defined(readings.rate[inside], 0.0).clip(-20.0, 1.0) + 1.0))) / 3.0
        extra_cost = (((readings.control[:, -n:] - self._anchor_inputs) * self._anchor_weights) ** 2).sum()
        loss = loss + _FOR_TYPICAL_DECAY * (lag * counted).mean() + self._for_lqr_cost * np.log1p(extra_cost)
        return loss - _FOR_MARGIN_A_STATE * n * auxiliaries["margin"], worst

    def _reaches(self, readings: Readings, inside: slice, level: Value) -> Value:
        """The logarithm of each state's reach on this level, up to a factor, from the points near it."""
        above = readings.height[inside] - level
        weights = np.exp(-4.0 * fixed(above) ** 2) + 1e-12
        moved = readings.offset[:, inside] * self._gains * np.exp(-0.5 * above.clip(-2.0, 2.0))
        return np.log((moved**8 * weights).sum(1) / weights.sum() + 1e-30) / 8

    def _spoilt(self, readings: Readings, inside: slice, auxiliaries: Auxiliaries) -> Value:
        """How much of the region fails: the worst point alone cannot tell a speck from a half."""
        height, spoilt = readings.height[inside], readings.excess[inside].clip(min=0.0)
        if self.persistent:
            spoilt = np.minimum(spoilt, (height - auxiliaries["inner"]).clip(min=0.0))
        within = expit(-12.0 * height)
        return (np.log1p(10.0 * spoilt) * within).sum() / (fixed(within.sum()) + 1)


def _soft_share(margins: Value, sharpness: float) -> Value:
    """The share of the margins that are positive, smoothed so that it has a gradient."""
    return expit(sharpness * margins).mean()


def roughness(networks: list[Network], central_slopes: Value, auxiliaries: Auxiliaries) -> Value:
    """The logarithm of the prover's third-order error over the margin, which sets the size of its boxes.

    The margin is a share of V, so it is thinnest along the valleys where V is flat.
    """
    total = 1.0
    for network in networks:
        if network.layers:
            slopes = np.sqrt((network.layers[0][0] ** 2).sum(1) + 1e-8)
            bends = slopes**3
            for weight, _ in network.layers[1:]:
                slopes = np.sqrt(weight**2 @ slopes**2 + 1e-8)
                bends = abs(weight) @ bends + slopes**3
            total = total + (np.sqrt((network.output**2).sum(0) + 1e-6) * bends).sum()
    return np.log(total) - auxiliaries["margin"] + np.log((central_slopes**-2).mean())


def central_slopes(network: Network) -> Value:
    """The singular values of the network's Jacobian at the equilibrium, the least one last."""
    arguments = [bias[:, None] for _, bias in network.layers]
    slopes = defined(network.pull_back(TRACING, arguments, np.eye(len(network.linear))), 0.0)
    # To first order a singular value does not depend on its vectors, so they need no gradient.
    axes = opaque(lambda matrix: np.linalg.svd(matrix)[2].T, slopes, slopes.shape)
    return np.sqrt(((slopes @ axes) ** 2).sum(0) + 1e-12)


def flatness(central_slopes: Value) -> Value:
    """Grows as V flattens at the equilibrium, where faults could hide in valleys too narrow to sample."""
    return np.log(0.3 / central_slopes[-1]).clip(min=0.0) ** 2


def _lqr_anchors(design: Design, shape: Array) -> tuple[Array, Array, Array]:
    """Offsets near the equilibrium, LQR's inputs there, and a weight for each input.

    The weighted squared distance from those inputs is, to second order, the relative extra LQR cost.
    """
    problem, model = design.problem, design.model
    (a, b), (gain, riccati) = lqr.linearise(model), lqr.lqr(problem, model)
    sizes, effort = lqr.scales(problem, model)[0], np.diag(lqr.cost_weights(problem, model)[1])
    starts = shape / sizes[:, None]
    visits = solve_continuous_lyapunov((a - b @ gain) * sizes / sizes[:, None], -starts @ starts.T)
    spread, axes = np.linalg.eigh(visits)
    directions = sizes[:, None] * axes * np.sqrt(np.maximum(spread, 0.0))
    shrink = 0.05 / np.linalg.norm(np.linalg.solve(shape, directions), axis=0).max()
    weights = np.sqrt(effort / np.trace(riccati[: len(a), : len(a)] @ shape @ shape.T)) / shrink
    return shrink * directions, model.input_equilibrium[:, None] - shrink * gain @ directions, weights
