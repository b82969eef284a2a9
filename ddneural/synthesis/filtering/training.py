"""Grows a filter's set, {safe, V ≤ 1}, with a backup law that keeps the state in it."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from ddneural.algebra import Array, Value
from ddneural.budget import Budget
from ddneural.proof.region import Region
from ddneural.synthesis.filtering.outlook import Outlook
from ddneural.synthesis.recording.adjoints import gradients
from ddneural.synthesis.recording.replay import Replay
from ddneural.synthesis.recording.traced import TRACING, fixed
from ddneural.synthesis.training.candidate import Candidate, Levels, deepened
from ddneural.synthesis.training.counterexamples import Adversary
from ddneural.synthesis.training.decrease import TINY, compressed
from ddneural.synthesis.training.loss import SOFT_MAXIMUM_BIAS, curvature, soft_maximum, start_outside
from ddneural.synthesis.training.optimiser import RotatedAdam, rate_factor
from ddneural.synthesis.training.region_samples import REACH, RegionSamples
from ddneural.system.design import Design
from ddneural.system.held_loop import Draws

_PARTICLES, _BATCH, _STEPS_A_SWEEP, _COPIES_A_FAULT = 4096, 256, 10, 8
_EXCESS_SLOPE = 10.0
"""It puts the backup's excess on the scale of a depth in log V."""
_WALL_SLOPE, _WALL_DEPTH = 60.0, 0.6
"""A point just behind a constraint still counts, since the state must be turned back on the wall itself."""
_EDGE_SHARPNESS, _START_WEIGHT, _FAILING_WEIGHT, _REGULATOR_WEIGHT = 12.0, 2.0, 4.0, 0.01
_EDGE_FOCUS, _MARGIN_TEMPERATURE = 0.7, 0.02
_LEAST_ROOM = 0.06
"""The margin must leave this share of the level. Otherwise V would turn into a step at the edge."""
# A violation's cost is bounded, so a large set that fails would beat a small one unless the penalty grew.
_BEARABLE, _PENALTY_GROWTH, _PENALTY_DECAY, _MOST_PENALTY = 0.05, 1.02, 0.995, 8.0
_FAR_OFFSET = 20.0
"""Single precision loses a difference of rows at a state that is this many half-widths from zero."""


class Round(NamedTuple):
    """The temperature is that of the soft maximum over violations, and the errors are scaled up meanwhile."""

    steps: int
    learning_rate: float
    temperature: tuple[float, float]
    smoothing: float = 0.0
    error_scale: tuple[float, float] = (1.0, 1.0)
    penalty: float = 1.0


class FilterTrainer:
    """Holds the design and its samples between rounds. Deep in the set, the backup stays near its first."""

    def __init__(self, start: Design) -> None:
        self.regulator = start.controller
        self._random, ranges = np.random.default_rng(start.problem.synthesis.seed), start.problem.ranges
        far = (np.abs(ranges).max(axis=1) > _FAR_OFFSET * np.ptp(ranges, axis=1) / 2).any()
        self._dtype = np.float64 if far else np.float32
        self.take_up(start)

    def take_up(self, start: Design) -> None:
        """Go on from this design, with fresh samples."""
        self.design = start
        particles = Region(start, REACH, most_boxes=500).sample(_PARTICLES, self._random)
        particles = particles[self._random.integers(len(particles), size=_PARTICLES)]
        self._samples = RegionSamples(start, particles, self._dtype, self._random)

    def deepen(self, controller_layers: tuple[int, ...], lyapunov_layers: tuple[int, ...]) -> None:
        self.design = deepened(self.design, controller_layers, lyapunov_layers, self._whiten(), self._random)

    @threadpool_limits.wrap(limits=1, user_api="blas")  # type: ignore[untyped-decorator]
    @np.errstate(all="ignore")
    def train(self, current: Round, outlook: Outlook, faults: Array, budget: Budget, label: str) -> None:
        """`faults` are states at which the backup is known to fail, one a row."""
        samples, (hottest, coldest) = self._samples, current.temperature
        candidate = Candidate(self.design, self._whiten(), Levels(1.0), self._dtype)
        weights, optimiser = candidate.weights, RotatedAdam(candidate.weights)
        adversary, recorded = (
            Adversary(samples, _BATCH, outlook.unknowns),
            _Recorded(candidate, outlook, self, current),
        )
        known = (faults.T - samples.centre).repeat(_COPIES_A_FAULT, 1)[:, -_BATCH:]
        adversary.hard[:, : known.shape[1]] = adversary.points(known)
        penalty = current.penalty
        for step in range(current.steps):
            if budget.spent:
                break
            done = step / current.steps
            scale = min(np.interp(done, (0.3, 0.7), current.error_scale), 1.0)
            if step % _STEPS_A_SWEEP == 0:
                budget.report(f"{label}: step {step:,} of {current.steps:,}")
                samples.metropolis_sweep(lambda offsets: recorded("height", weights, offsets)[0])

                def violation(points: Value, scale: float = scale) -> Value:
                    return recorded("violation", weights, points, scale)[0]

                adversary.challenge(violation, lambda offsets: -violation(adversary.points(offsets)))
            offsets = np.concatenate([adversary.faces, samples.pick(3 * _BATCH)], 1)
            points = np.concatenate([adversary.hard, adversary.points(offsets)], 1)
            temperature = hottest * (coldest / hottest) ** done
            worst, gradient, uphill = recorded("slopes", weights, points, scale, temperature, penalty)
            optimiser.step(gradient, current.learning_rate * rate_factor(step, current.steps))
            penalty *= _PENALTY_GROWTH if worst > _BEARABLE else _PENALTY_DECAY
            penalty = min(max(penalty, current.penalty), _MOST_PENALTY * current.penalty)
            adversary.climb(uphill, 0.5)
        self.design = candidate.freeze()[0]

    def _whiten(self) -> Array:
        return np.linalg.inv(self.design.lyapunov.scaling.gain[:, None] * self._samples.shape())


class _Recorded:
    """The functions of the weights that a round needs, each recorded at its first use."""

    def __init__(
        self, candidate: Candidate, outlook: Outlook, trainer: FilterTrainer, current: Round
    ) -> None:
        self._candidate, self._outlook, self._smoothing = candidate, outlook, current.smoothing
        self._regulator, self._centre = trainer.regulator, trainer.design.centre[:, None]
        self._replays: dict[tuple[str, tuple[int, ...]], Replay] = {}

    def __call__(self, name: str, *arguments: Value) -> list[Value]:
        if (key := (name, arguments[1].shape)) not in self._replays:
            shapes = [np.shape(argument) for argument in arguments]
            self._replays[key] = Replay(getattr(self, name), shapes, arguments[0].dtype)
        return self._replays[key](*arguments)

    def height(self, weights: Value, offsets: Value) -> list[Value]:
        """V, and more than any level behind a constraint."""
        design, states = self._candidate.unpack(weights)[0], offsets + self._centre
        return [design.lyapunov.evaluate(TRACING, states) + 2 * REACH * (self._outlook.breach(states) > 0.0)]

    def violation(self, weights: Value, points: Value, error_scale: Value) -> list[Value]:
        """It is positive at a point of the set at which the backup fails. Then come the excess and log V."""
        design, n = self._candidate.unpack(weights)[0], len(self._centre)
        states, outlook = points[:n] + self._centre, self._outlook.with_design(design)
        excess = _EXCESS_SLOPE * outlook.excess(states, Draws(points[n:]), error_scale)
        log_v = np.log(design.lyapunov.evaluate(TRACING, states) + TINY)
        depth = np.minimum(-log_v, _WALL_DEPTH - _WALL_SLOPE * outlook.breach(states))
        return [np.minimum(compressed(excess), depth), excess, log_v]

    def slopes(
        self, weights: Value, points: Value, error_scale: Value, temperature: Value, penalty: Value
    ) -> list[Value]:
        """The worst violation, and gradients for the weights and points. The later points fill the set."""
        (design, _, networks), n, half = (
            self._candidate.unpack(weights),
            len(self._centre),
            points.shape[1] // 2,
        )
        violation, excess, log_v = self.violation(weights, points, error_scale)
        worst = soft_maximum(violation, temperature)
        level = -(worst - SOFT_MAXIMUM_BIAS * temperature).clip(-0.2, 0.6)
        # Commands pass only below the margin, which is set by the edge's steepest part.
        every = points[:n] + self._centre
        slip = self._outlook.with_design(design).slip(every, Draws(points[n:])) * error_scale
        off_edge = _EDGE_FOCUS * abs(log_v) + _WALL_SLOPE * self._outlook.breach(every).clip(min=0.0)
        margin = soft_maximum(slip - fixed(off_edge), _MARGIN_TEMPERATURE)
        depths = level - log_v[half:], level - margin - np.log(np.exp(log_v[half:]) + _LEAST_ROOM)
        volume = sum(0.5 * np.log(expit(_EDGE_SHARPNESS * depth).mean() + 1e-4) for depth in depths)
        within = expit(-_EDGE_SHARPNESS * log_v[half:])
        failing = (np.log1p(10 * excess[half:].clip(min=0.0)) * within).sum() / (fixed(within.sum()) + 1)
        states = points[:n, half:] + self._centre
        off = design.controller.deviation(TRACING, states) - self._regulator.deviation(TRACING, states)
        off = off * (2 / np.ptp(design.problem.limits, axis=1))[:, None]
        loss = penalty * (0.8 * (n + 1) * worst + _FAILING_WEIGHT * failing) - volume
        loss = loss + _REGULATOR_WEIGHT * ((off * off).sum(0) * (log_v[half:] < -1.0)).mean()
        if self._smoothing:
            loss = loss + self._smoothing * np.log(curvature(networks))
        if (start := design.specification.start) is not None:
            loss = loss + _START_WEIGHT * (1.2 * worst + start_outside(start, design.lyapunov, level))
        return [worst - SOFT_MAXIMUM_BIAS * temperature, *gradients(loss, weights, points)]
