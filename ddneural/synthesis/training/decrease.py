"""The decrease condition as training sees it: by the derivative of V, or by one step of a held loop.

The methods that take states are recorded once and then replayed, so they do not branch on a value. Their
levels are logarithms. A violation is positive where a condition fails, and about a difference of log V.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.certificate import Stage
from ddneural.synthesis.level_search import sampling_bounds, step_bounds
from ddneural.synthesis.level_search.levels import LevelSampler, Loop, StepSampler
from ddneural.synthesis.recording.traced import TRACING, defined, fixed, opaque
from ddneural.synthesis.training.candidate import Levels
from ddneural.system.design import Design
from ddneural.system.held_loop import Draws, HeldLoop, Start, Step, pending_widths
from ddneural.system.sensing import any_input

TINY = 1e-12
"""It keeps logarithms and roots finite at zero."""
_LEAST_RATIO = 1e-6
"""The same for the ratio of W after a step to W before it."""
_KNEE = 0.1
"""Violations grow in proportion up to about this size, and logarithmically beyond it."""

# Bounds on the motion between samples are fitted a little beyond the region, and widened, since it grows.
FITTED_UP_TO = 1.15
_MOTION_SLACK, _TUBE_LEVEL, _TUBE_POINTS, _TUBE_SLACK, _START_TUBE_SLACK = 0.1, 1.1, 600, 1.2, 1.1
_INPUT_PASSES = 2
"""The fixed-point iterations for an input that has itself moved the state since its sample."""
# ‖S η‖ is drawn up to 1.5 (√V + 0.02), since V'/V is worst where the two parts of W are of like size.
_MEMORY_REACH, _LEAST_MEMORY = 1.5, 0.02
# A path is kept a little inside the ranges. Its excursion counts in units of a step's decay, up to 0.1.
_RANGE_CLEARANCE, _LARGEST_STEP_DECAY = 0.3, 0.1
# These slopes put the other conditions on the scale of the decrease, since one soft maximum covers all.
_RISE_SLOPE, _OVERSHOOT_SLOPE, _EXCURSION_SLOPE, _START_SLOPE, _INNER_SLOPE = 2.0, 1.5, 4.0, 6.0, 2.0
# A point up to 0.4 inside the starting level stands for the edge beside it, so that level feels its fault.
_EDGE_WIDTH, _EDGE_SLOPE = 0.4, 0.4


class Values(NamedTuple):
    """At some states: the function W that must fall, which is V unless inputs are in transit."""

    states: Value
    w: Value
    log_w: Value
    log_v: Value
    gradient: Value = None
    pending: Value = None


class Errors(NamedTuple):
    """The unknowns of each point, in [−1, 1], and the scale of the errors: overall, and at each point."""

    unknowns: Value
    scale: Value
    point_scale: Value


class Change(NamedTuple):
    """W', the input, the violation of any further conditions, and how far log W can jump up at once."""

    derivative: Value
    control: Value
    violation: Value = None
    jump: Value = 0.0


class Condition(Protocol):
    """How a loop's decrease is proved. It holds the bounds on the motion between samples, as last fitted."""

    unknowns: int
    """How many a point has."""
    sampled: bool
    """Whether the loop acts at discrete times, so that its proof needs `loop` and `stage`."""
    stage: Stage
    steps_through_delay: bool
    first_start_level: float
    least_start_level: float
    checks_faces: bool
    """Whether V must exceed 1 on the faces of the ranges. In discrete time, each step is checked instead."""
    steps_between_fits: int

    @property
    def loop(self) -> Loop: ...

    def values(self, design: Design, states: Value, pending_draws: Value) -> Values: ...

    def change(
        self, design: Design, levels: Levels, at: Values, errors: Errors, slowest_decay: float
    ) -> Change: ...

    def refit(self, design: Design, states: Array, rng: np.random.Generator) -> None:
        """Fit the bounds to these states of the region, one a row. Raises NoProposal if none holds."""


def compressed(violation: Value) -> Value:
    """The same near zero, but logarithmic for large values, so that no single point rules the gradient."""
    return _KNEE * np.arcsinh(violation * (1 / _KNEE))


class WithGradient:
    """For a condition on V' alone."""

    def values(self, design: Design, states: Value, pending_draws: Value) -> Values:
        v, gradient = design.lyapunov.with_gradient(TRACING, states)
        v = v + TINY
        return Values(states, v, np.log(v), np.log(v), gradient=gradient)


class RateCondition(WithGradient):
    """V' < 0, with the age of a sample taken as one more error of the sensors."""

    steps_through_delay, checks_faces, steps_between_fits = False, True, 100
    # The delay of such a loop is short, so it costs little of the level.
    first_start_level, least_start_level = 0.9, 0.3

    def __init__(self, sampler: LevelSampler) -> None:
        design, zeros = sampler.design, np.zeros(sampler.n)
        self.loop = design.loop.sensing(design.problem.limits, zeros)
        self.unknowns, self.sampled = sampler.unknowns(self.loop), design.loop.timing.deployed
        self.stage = Stage(0.0, design.problem.limits, zeros, zeros) if self.sampled else Stage(0.0)

    def change(
        self, design: Design, levels: Levels, at: Values, errors: Errors, slowest_decay: float
    ) -> Change:
        model, loop, scale = design.model, self.loop, errors.scale
        rest, sensed = TRACING.column(model.input_equilibrium), errors.unknowns[: loop.unknowns]
        plant = scale * errors.unknowns[loop.unknowns :] if model.unknowns else None
        control = rest + loop.deviation(
            TRACING, model, design.controller, at.states, sensed, plant, errors.point_scale, _INPUT_PASSES
        )
        derivative = design.worst_rate(
            TRACING, at.states, at.gradient, control, choice=plant, error_scale=scale
        )
        if levels.start is None:
            return Change(derivative, control)
        # Before the first update, no input may lift V from the starting level to 1. That is checked at the
        # points with −1 < log V < 0.
        push = any_input(TRACING, model, design.problem.limits, sensed[-len(control) :])
        rise = design.worst_rate(TRACING, at.states, at.gradient, rest + push, choice=plant) / at.w
        overshoot = scale * design.loop.timing.longest_delay * defined(rise, 0.0) + levels.start
        violation = np.minimum(_RISE_SLOPE * np.minimum(overshoot, at.log_w + 1.0), -at.log_w)
        return Change(derivative, control, violation)

    def refit(self, design: Design, states: Array, rng: np.random.Generator) -> None:
        if not (age := design.loop.timing.oldest_sample):
            return

        def greatest(function: Callable[[Array], Array], unknowns: int) -> float:
            corners = rng.choice((-1.0, 1.0), (len(states), unknowns))
            return float(np.max(function(np.hstack([states, corners]))))

        self.stage = sampling_bounds.motion(design, age, design.problem.limits, greatest, _MOTION_SLACK)
        self.loop = design.loop.sensing(self.stage.inputs, self.stage.strays)


class StepCondition:
    """W falls from one update to the next, and the path between them stays safe."""

    # Fitting a tube costs many steps of training, so it is done less often.
    sampled, checks_faces, steps_between_fits = True, True, 250
    # The delay of such a loop may be long, and cost most of the level.
    first_start_level, least_start_level = 0.7, 0.05

    def __init__(self, sampler: StepSampler) -> None:
        design, zeros = sampler.design, np.zeros(sampler.n)
        self.loop: HeldLoop = sampler.loop
        self._walls = sampler.walls
        self._before_update, self.steps_through_delay = self.loop, design.loop.timing.longest_delay > 0
        self.stage = Stage(0.0, design.problem.limits, zeros, zeros)
        self.unknowns = sampler.unknowns(self.loop)
        if self.loop.holds.wait:
            self.unknowns = max(
                self.unknowns, design.pending_size + self.loop.unknowns(design, starting=True)
            )

    def values(self, design: Design, states: Value, pending_draws: Value) -> Values:
        v = design.lyapunov.evaluate(TRACING, states) + TINY
        log_v = np.log(v)
        if design.pending is None:
            return Values(states, v, log_v, log_v)
        sizes, weight = (
            _MEMORY_REACH * (np.sqrt(fixed(v)) + _LEAST_MEMORY) * pending_draws,
            design.pending.weight,
        )
        # This is S⁻¹ with its slope. Without the slope, a larger S would seem to push faults out of the set.
        inverse = opaque(np.linalg.inv, weight, weight.shape)
        widths = TRACING.column(pending_widths(design))
        pending = ((2.0 * inverse - inverse @ weight @ inverse) @ sizes).clip(-widths, widths)
        w = design.held_value(TRACING, states, pending) + TINY
        return Values(states, w, np.log(w), log_v, pending=pending)

    def change(
        self, design: Design, levels: Levels, at: Values, errors: Errors, slowest_decay: float
    ) -> Change:
        """The derivative is that of an exponential through W's values before and after the step."""
        unknowns, period = errors.unknowns * errors.point_scale, self.loop.holds.period
        step = Step(self.loop, TRACING, design, at.states, at.pending, Draws(unknowns))
        derivative = at.w * np.log(step.following() / at.w + _LEAST_RATIO) / period
        steepness = (1 / _KNEE) / min(period * slowest_decay, _LARGEST_STEP_DECAY)
        leaving = _KNEE * np.arcsinh(self._walls.excursion(step) * steepness + _RANGE_CLEARANCE)
        violation = np.minimum(defined(leaving, 1.0), -at.log_w)
        if levels.settled is not None:
            unsettled = np.minimum(at.log_v - levels.settled, _INNER_SLOPE * (levels.inner - at.log_w))
            violation = np.maximum(violation, unsettled)
        if levels.start is not None:
            start = Start(self._before_update, TRACING, design, at.states, Draws(unknowns))
            inside = levels.start - at.log_v
            overshoot = np.log(start.following()) + _EDGE_SLOPE * inside.clip(max=_EDGE_WIDTH)
            overshoot = np.maximum(
                _OVERSHOOT_SLOPE * overshoot, _EXCURSION_SLOPE * self._walls.excursion(start)
            )
            violation = np.maximum(violation, np.minimum(defined(overshoot, 1.0), _START_SLOPE * inside))
        control = step.control if at.pending is None else step.control - at.pending[: len(step.control)]
        return Change(derivative, control, violation, defined(derivative / at.w * period, 0.0).clip(min=0.0))

    def refit(self, design: Design, states: Array, rng: np.random.Generator) -> None:
        """The tubes need points with η and the other unknowns, so these are drawn afresh."""
        sampler = StepSampler(design, rng)
        points = sampler.points(_TUBE_LEVEL, step_bounds.spare_unknowns(design, self.loop))
        points = rng.permutation(points[sampler.heights(points) <= _TUBE_LEVEL])[:_TUBE_POINTS]
        # The last unknown is the time in the hold. A third of the points lie at its end.
        points[:, -1] = rng.uniform(-1, 2, len(points)).clip(max=1)
        loop = step_bounds.best_integration(design, self.loop, points)
        self.loop = loop = replace(loop, tube=_TUBE_SLACK * loop.tube, rounding=sampler.loop.rounding)
        if self.steps_through_delay:
            tube = step_bounds.fit_flow(design, loop, points, starting=True, slack=0.0).tube
            self._before_update = replace(loop, tube=_START_TUBE_SLACK * tube)


class DiscreteCondition(StepCondition):
    """The region may reach the faces of the ranges, if no step crosses them."""

    checks_faces = False

    def refit(self, design: Design, states: Array, rng: np.random.Generator) -> None:
        """A step is exact, so it needs no tube."""
