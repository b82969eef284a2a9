"""The problem's constraints as training sees them: about a distance, in units of the ranges' half-widths."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.synthesis.recording.traced import TRACING, defined
from ddneural.system.closed_loop import Specification
from ddneural.system.constraints import Constraint, wall_scales
from ddneural.system.held_loop import Hold


@dataclass(frozen=True, eq=False)
class Walls:
    """The methods are recorded once and then replayed, so they do not branch on a value."""

    constraints: tuple[Constraint, ...]
    scales: Array

    @classmethod
    def of(cls, specification: Specification) -> "Walls":
        return cls(specification.walls, wall_scales(specification.walls, specification.ranges))

    def breach(self, states: Value) -> Value:
        """How far each state is behind the worst of the walls, of which there must be one."""
        pairs = zip(self.constraints, self.scales, strict=True)
        values = (defined(wall.evaluate(TRACING, states) * scale, 1.0) for wall, scale in pairs)
        return reduce(np.maximum, values)

    def excursion(self, hold: Hold) -> Value:
        """`Hold.excursion`, with the walls beside the ranges."""
        beyond = hold.excursion(np.maximum)
        if not self.constraints:
            return beyond
        reached = [self.breach(state) for state in hold.steps[1:]]
        if (flow := hold.flow) is not None:
            for piece in range(flow.pieces):
                reached += [self._worst_in(*flow.box(piece, at)) for at in (TRACING.number(0.5), None)]
        return reduce(np.maximum, reached, beyond)

    def _worst_in(self, middle: Value, radius: Value) -> Value:
        """To first order in the box's half-widths."""
        here = self.breach(middle)
        moved = (self.breach(middle + radius * axis[:, None]) for axis in np.eye(len(middle)))
        return sum((abs(there - here) for there in moved), here)
