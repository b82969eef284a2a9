"""The method of proof for a manoeuvre: a chain of sets leads from the start into the region."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.angle_windows import aperiodic_term, within_window
from ddneural.proof.certificate import Witness
from ddneural.proof.covered_demands import LAW
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.manoeuvre.following import Following, entry_margins, first_seen, hull_of
from ddneural.proof.manoeuvre.links import Links
from ddneural.proof.manoeuvre.motion import Broken
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, of_rows
from ddneural.proof.methods.method import Method
from ddneural.proof.observer.observer_conditions import observer_claims
from ddneural.proof.premises import friction_is_affine, plant_flaw
from ddneural.system.constraints import constraints_of
from ddneural.system.design import Design
from ddneural.system.manoeuvre import Manoeuvre
from ddneural.system.model import Model
from ddneural.system.timing import timing_of

_MOST_CELLS, _MOST_PIECES = 1024, 64
_BESIDE = ("synthesis.manoeuvre", "start", "constraints", "tolerance")


def uncovered(problem: Problem, model: Model) -> str | None:
    """What this loop has that no proof of a manoeuvre covers, with the remedy."""
    timing, angles = timing_of(problem, model), [name for name, s in problem.states.items() if s.angle]
    keys = [key for key in problem.demands if key not in _BESIDE] + ["[controller]"] * bool(
        problem.controller
    )
    gaps = [f"{key}; remove one of the two" for key in keys]
    if model.bounds.bias is not None:
        gaps.append("an estimated bias of an input; state the bounds instead")
    if timing.holds is None:
        gaps.append(
            "a timing that is not known, since the plan counts the updates; give deployment.jitter, "
            "well below the period, and one lag to all inputs"
        )
    if model.observer and angles:
        gaps.append(
            f"an observer and angle = true; remove that key, and let the reading of {angles[0]} count turns"
        )
    if not friction_is_affine(model):
        gaps.append("sign() as anything but the factor of a force")
    for name in (name for name in angles if aperiodic_term(model, name)):
        gaps.append(f"angle = true for {name}, since the plant tells one turn from the next; remove that key")
    for wall, name in itertools.product(constraints_of(problem), angles):
        if not wall.term.is_periodic(name):
            gaps.append(
                f"angle = true for {name}, since {wall.name} tells one turn from the next; remove that key"
            )
    if not np.isfinite(problem.limits).all():
        gaps.append("an input that has no limits; give it some")
    return f"no proof covers synthesis.manoeuvre together with {gaps[0]}" if gaps else None


def region_problem(problem: Problem, ranges: Array, planned: bool = True) -> Problem:
    """What is asked of the region, within these narrower ranges. With no plan it must hold the start."""
    problem = problem.without("synthesis.manoeuvre", *["start"] * planned)
    rows = zip(problem.states.items(), ranges.tolist(), strict=True)
    states = {name: state.model_copy(update={"range": tuple(row)}) for (name, state), row in rows}
    return problem.model_copy(update={"states": states})


def slabs(ranges: Array, narrower: Array) -> Iterator[Array]:
    """Boxes that cover what the narrower ranges leave out."""
    for i, side in zip(*np.nonzero(ranges != narrower), strict=True):
        slab = ranges.copy()
        slab[i, 1 - side] = narrower[i, side]
        yield slab


def arrival_seconds(design: Design, updates: int) -> float | None:
    """The latest time, from the first sample, of the last set of a chain."""
    timing = design.loop.timing
    return updates * (timing.interval + timing.jitter) + timing.lead if updates else None


class ByLinks(Method):
    by_boxes = False

    @property
    def links(self) -> Links:
        links = self.witness.part(Links)
        assert links is not None
        return links

    @property
    def _planned(self) -> bool:
        return self.witness.manoeuvre_seconds is not None

    def builds_on(self, earlier: Witness) -> Witness:
        return replace(earlier, manoeuvre_seconds=None)

    def design_below(self) -> Design:
        problem = region_problem(self.design.problem, self.links.ranges, self._planned)
        return replace(self.design, problem=problem, law=None)

    def proves(self) -> set[str]:
        return {LAW, "manoeuvre_seconds", *["start"] * self._planned}

    def bears(self) -> set[str]:
        """The chain keeps the constraints too, but they hold for ever only if the region does."""
        return {"start", "constraints", "final_input_error"}

    def assumptions(self) -> list[str]:
        if not self._planned:
            return []
        notes = [
            "In place of the region, the state may be in the start at the first sample. The memory is zero "
            "then, and no update of the manoeuvre is left out."
        ]
        if self.design.model.parameter_unknowns:
            notes.append("The parameters keep their values until the manoeuvre is over.")
        if any(state.angle for state in self.design.problem.states.values()):
            notes.append(
                "Angles are counted from the turn of the start, in the ranges and the final error too."
            )
        if self.design.loop.timing.lead:
            notes.append(
                "After a hand-over from beside the start, the state keeps its ranges and constraints until "
                "the first update takes effect."
            )
        return notes

    def flaw(self) -> str | None:
        design, law, ranges = self.design, self.design.law, self.links.ranges
        problem = design.problem
        if not (problem.synthesis.manoeuvre and isinstance(law, Manoeuvre)):
            return "there is a chain of sets, but no manoeuvre"
        if flaw := uncovered(problem, design.model) or plant_flaw(self.design_below().problem, design.model):
            return flaw
        if not (_holds(problem.ranges, ranges) and _holds(within_window(problem, design.model), ranges)):
            return "the region's ranges are not within the problem's, and within half a turn of each angle"
        if not _equal(astuple(law.controller), astuple(design.controller)):
            return "the manoeuvre does not end in the region's controller"
        if self.witness.manoeuvre_seconds != arrival_seconds(design, law.updates):
            return "the manoeuvre does not take the time that is claimed"
        return self._shape_flaw(law) or (self._entry_flaw(law) if law.updates else None)

    def matrix_inequalities(self, budget: Budget) -> Answer:
        law, links, count = self.design.law, self.links, 0
        assert isinstance(law, Manoeuvre)
        if not law.updates:
            return Answer("proved")
        following = Following(self.design, law, links.cuts, links.pieces)
        try:
            for count, states in enumerate(following.samples(), 1):
                budget.report(f"proving the manoeuvre: link {count} of {len(links.sets)}")
                if budget.spent:
                    raise Broken(budget.cause)
                if not _holds(links.sets[count - 1], hull_of(states)):
                    raise Broken("the state can be outside the next set")
            if not following.highest_level(states) < self.witness.level:
                raise Broken("the last set is not inside the region")
        except Broken as broken:
            return Answer("undecided", reason=f"the manoeuvre's chain breaks at link {count}: {broken}")
        return Answer("proved", boxes=count * math.prod(links.cuts))

    def claims(self) -> list[Claim]:
        """The level set has no part beyond the region's ranges, and an observer's bounds hold out there."""
        design, graph = self.design, Graph()
        state = graph.variables(len(design.centre))
        goal = graph.number(self.witness.level) - design.lyapunov.evaluate(graph, state)
        name = "the boundary condition (V above the level beyond the region's ranges)"
        claims = [
            Claim(name, box, (), goal, tuple(state))
            for box in slabs(design.problem.ranges, self.links.ranges)
        ]
        return claims + observer_claims(design, self.witness)

    def _shape_flaw(self, law: Manoeuvre) -> str | None:
        model, links, holds, count = self.design.model, self.links, self.design.loop.timing.holds, law.updates
        assert holds is not None
        n, m = len(model.states), len(model.inputs)
        size = n + holds.depth * m * bool(count)
        shapes = [part.shape for part in (law.path, law.inputs, law.gains, law.entry, law.gate)]
        if shapes != [(count, size), (count, m), (count, m, size), (n,), (n,)] or count >= 2**24:
            return "the manoeuvre's table does not fit the loop"
        if links.sets.shape != (count + 1, n, 2):
            return "the chain does not have a link for each update of the manoeuvre"
        cut = len(links.cuts) == n + model.parameter_unknowns and min(links.cuts) > 0
        if count and not (cut and math.prod(links.cuts) <= _MOST_CELLS and 0 < links.pieces <= _MOST_PIECES):
            return "the chain's cuts do not fit the loop"
        if not np.array_equal(as_float32(law.table), law.table):
            return "the manoeuvre's table is not exact in float32"
        return None

    def _entry_flaw(self, law: Manoeuvre) -> str | None:
        problem, (to_entry, to_gate) = self.design.problem, entry_margins(self.design)
        try:
            seen = first_seen(self.design)
        except Broken as broken:
            return f"before the first update takes effect, {broken}"
        if law.angles != tuple(i for i, state in enumerate(problem.states.values()) if state.angle):
            return "the manoeuvre does not wrap the problem's angles"
        readings = of_rows(seen) - Ball.exactly(law.states[0]) + around_zero(to_entry)
        if not ((readings.size <= law.entry) & (around_zero(law.entry + to_gate).size <= law.gate)).all():
            return "a reading from the start may not begin the manoeuvre"
        return None


def as_float32(values: Array) -> Array:
    """Rounded to numbers that every runtime reads alike, which denormals are not."""
    with np.errstate(over="ignore"):
        return np.where(np.abs(values) < 1e-30, 0.0, values).astype(np.float32).astype(float)


def _holds(outer: Array, inner: Array) -> bool:
    return bool(((outer[:, 0] <= inner[:, 0]) & (inner[:, 1] <= outer[:, 1])).all())


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    return bool(np.array_equal(first, second))
