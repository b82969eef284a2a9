"""Where the rows of a filter are heading, at sampled points. Training records this, so nothing branches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ddneural.algebra import NUMPY, Array, Value
from ddneural.proof.filtering.part import Barrier
from ddneural.proof.filtering.readings import any_entry, any_update
from ddneural.synthesis.recording.traced import TRACING, defined
from ddneural.synthesis.training.decrease import TINY
from ddneural.system.constraints import wall_scales
from ddneural.system.design import Design
from ddneural.system.flow import Draw, DrawnPlant, discrete_step
from ddneural.system.safety_filter import SafetyFilter

_BAND = 0.8
"""V is trained to fall above this share of the level, so that a proof has levels to choose from."""
_LEAST_HEIGHT = 1e-3
_STRIDE = 0.1
"""A rate counts for the time in which a fast state moves by this share of its half-width."""
_PROBE = 0.02
"""The share of that time over which a rate is taken as a difference."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """Each row times its `scales` is about a distance in half-widths. `stride` is in seconds."""

    guard: SafetyFilter
    bounds: Barrier
    scales: Array
    stride: float

    @classmethod
    def of(cls, design: Design, speeds: Array, strays: Array) -> "Outlook":
        """At the level 1, with no margins."""
        specification = design.specification
        inverse = 2 / np.ptp(specification.ranges, axis=1)
        scales = np.concatenate(
            [[0.5], inverse, inverse, wall_scales(specification.walls, specification.ranges)]
        )
        bounds = Barrier(0 * scales, 0 * scales, speeds, strays)
        return cls(bounds.filter(design, 1.0), bounds, scales, _STRIDE / float(np.mean(speeds * inverse)))

    def with_design(self, design: Design, level: float = 1.0) -> "Outlook":
        return replace(self, guard=self.bounds.filter(design, level))

    @cached_property
    def unknowns(self) -> int:
        return max(count_unknowns(self.guard.design, function) for function in (self.excess, self.slip))

    def ahead(self, state: Value, command: Value, seconds: Value, draw: Draw) -> list[Value]:
        """The rows after each step of a hold or, in continuous time, after `seconds` at their rates."""
        guard, model, rows = self.guard, self.guard.design.model, []
        if model.step is None:
            probe = _PROBE * self.stride
            nearby = discrete_step(DrawnPlant(TRACING, model, draw), probe, state, command, draw)
            here = guard.rows(TRACING, state)
            return [here + (guard.rows(TRACING, nearby) - here) * (seconds * (1 / probe))]
        for _ in range(guard.ages.steps):
            state = discrete_step(DrawnPlant(TRACING, model, draw), model.step, state, command, draw)
            rows.append(guard.rows(TRACING, state))
        return rows

    def slip(self, point: Value, draw: Draw) -> Value:
        """By how much a reading can understate log V. The largest on the edge is about the margin for V."""
        guard = self.guard
        obs, rows = any_entry(TRACING, guard, self.bounds, point, draw)
        # The plant strays once on its way from the reading, and once more from the filter's prediction.
        obs = obs + TRACING.column(2 * guard.ages.oldest * self.bounds.strays) * draw(len(obs))
        seen = guard.design.lyapunov.evaluate(TRACING, obs)
        return np.log(((rows[0] + guard.level).clip(min=0.0) + _LEAST_HEIGHT) / (seen + _LEAST_HEIGHT))

    def breach(self, state: Value) -> Value:
        """How far a state is beyond the worst of the ranges and constraints."""
        rows = self.guard.design.specification.safe(TRACING, state)
        return defined(
            reduce(np.maximum, (row * scale for row, scale in zip(rows, self.scales[1:], strict=True))), 1.0
        )

    def excess(self, state: Value, draw: Draw, error_scale: Value = 1.0, band: float = _BAND) -> Value:
        """By how much the backup law fails to keep a state in a set that holds it; negative if it does."""
        guard, excesses = self.guard, []
        obs = any_update(TRACING, guard, self.bounds, state, draw).obs
        command = guard.design.controller.evaluate(TRACING, state + (obs - state) * error_scale)
        here = guard.rows(TRACING, state)
        height = np.maximum(here[0] + guard.level, band * guard.level) + TINY
        for rows in self.ahead(state, command, self.stride, lambda count: draw(count) * error_scale):
            excesses.append(self.scales[0] * ((rows[0] + guard.level) / height - 1.0))
            excesses += [
                (rows[j] - here[j].clip(min=0.0)) * self.scales[j] for j in range(1, len(self.scales))
            ]
        return defined(reduce(np.maximum, excesses), 1.0)


def count_unknowns(design: Design, function: Callable[[Array, Draw], object]) -> int:
    """How many a function of a state draws."""
    counts: list[int] = []

    def draw(count: int) -> Array:
        counts.append(count)
        return np.zeros((count, 1))

    with np.errstate(all="ignore"):
        function(NUMPY.column(design.centre), draw)
    return sum(counts)
