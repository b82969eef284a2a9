"""How far each point is from meeting the conditions of the proof.

A *point* is a column: an offset from the equilibrium, then what is unknown about the loop, each in [−1, 1].
"""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Value
from ddneural.proof import premises
from ddneural.synthesis.level_search.walls import Walls
from ddneural.synthesis.recording.traced import defined, fixed
from ddneural.synthesis.training.candidate import Levels
from ddneural.synthesis.training.decrease import Condition, Errors, compressed
from ddneural.system.design import Design

_NOISE_FREE_BELOW = -0.3
"""So far below the inner level, in log V, it is the loop without noise that has to converge."""
# The excess of V'/V counts relative to the decay that is asked for, but no more than for a decay of 0.05.
_EXCESS_SCALE, _LEAST_DECAY_SCALE = 0.45, 0.05
_UNDEFINED_EXCESS = 10.0
"""A point at which the model is undefined counts as a clear failure."""
_WALL_SLOPE, _WALL_CLEARANCE = 100.0, 0.05
"""A breach rises steeply, so that behind a wall it is the depth in the region that counts."""


@dataclass(frozen=True)
class Readings:
    """Each has one column for a point."""

    violation: Value
    """Of all conditions. It is positive where one fails."""
    excess: Value
    """By how much V falls too slowly, whether or not the point is in the region."""
    log_v: Value
    relative_derivative: Value
    """V'/V, over the decay rate of the linearised loop's slowest mode."""
    control: Value
    offset: Value


class Violations:
    """`read` is recorded once and then replayed, so it does not branch on a value."""

    def __init__(self, start: Design, condition: Condition, slowest_decay: float) -> None:
        self.condition, self._slowest_decay = condition, slowest_decay
        self.centre = start.centre[:, None]
        self._walls = Walls.of(start.specification)
        self._converges = premises.converges_exactly(start)
        self.has_errors = bool(start.model.uncertainty or premises.has_persistent_errors(start))

    def read(
        self, design: Design, levels: Levels, points: Value, error_scale: Value, exact: int = 0
    ) -> Readings:
        """For the logarithms of the levels, and with the model's and the sensors' errors times `error_scale`.

        The last `exact` points are sensed without error.
        """
        if design.model.drift == "slight":  # No weights can make V fall between the rest and the equilibrium.
            design = replace(design, model=replace(design.model, drift="removed"))
        n, count, scale = len(self.centre), points.shape[1], error_scale if self.has_errors else 1.0
        states, unknowns = points[:n] + self.centre, points[n + design.pending_size :]
        at = self.condition.values(design, states, points[n : n + design.pending_size])
        # The depth is the distance in log W from the nearer edge of the band in which W must fall.
        depth, point_scale = -at.log_w, scale * np.ones(count)
        if levels.inner is not None:
            above = at.log_w - levels.inner
            if self._converges:
                noisy = above > _NOISE_FREE_BELOW
                point_scale, above = point_scale * noisy, 1.0 + (above - 1.0) * noisy
            depth = np.minimum(depth, above)
        if exact:
            point_scale = point_scale * (np.arange(count) < count - exact)
        errors = Errors(unknowns, scale, point_scale)
        change = self.condition.change(design, levels, at, errors, self._slowest_decay)
        if not self._converges:  # No step may jump out of the inner set either.
            depth = np.minimum(-at.log_w, above + change.jump)
        derivative, decay = change.derivative / (at.w * self._slowest_decay), np.exp(levels.decay)
        excess = (derivative + decay) * (_EXCESS_SCALE / (fixed(decay) + _LEAST_DECAY_SCALE))
        excess = defined(excess, _UNDEFINED_EXCESS)
        # A point is in order when V falls there or it lies outside. Compression keeps a large excess below
        # the depth of a point far inside, so the gradient mends it instead of shrinking the region past it.
        violation = np.minimum(compressed(excess), depth)
        if change.violation is not None:
            violation = np.maximum(violation, change.violation)
        if self._walls.constraints:
            breach = compressed(_WALL_SLOPE * self._walls.breach(states) + _WALL_CLEARANCE)
            violation = np.maximum(violation, np.minimum(breach, -at.log_v))
        return Readings(violation, excess, at.log_v, derivative, change.control, points[:n])
