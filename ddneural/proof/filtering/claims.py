"""The inequalities by which a filter's set is invariant, whatever is proposed."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddneural.algebra import Value
from ddneural.proof.conditions import Space, arithmetic_error
from ddneural.proof.filtering.part import Barrier
from ddneural.proof.filtering.readings import Update, any_entry, any_update, speed_level
from ddneural.proof.filtering.rounding import Rounding, filter_rounding
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Node
from ddneural.system.flow import DrawnPlant, discrete_step
from ddneural.system.safety_filter import SafetyFilter

BACKUP, MARGIN, ENTRY = "the backup law keeping", "the filter's margin for", "the entry's margin for"
"""How the names of the three kinds of claim begin. Each ends with the name of a row."""


@dataclass(frozen=True, eq=False)
class FilterClaims:
    guard: SafetyFilter
    bounds: Barrier

    @cached_property
    def rounding(self) -> Rounding:
        """Raises `UnboundedError`."""
        return filter_rounding(self.guard)

    def motion(self) -> Iterator[Claim]:
        """`speeds` and `strays` hold. The first also show that the plant has no pole in the set."""
        guard, speeds, strays = self.guard, self.bounds.speeds, self.bounds.strays
        space, model = self._space(), guard.design.model
        graph, push = space.graph, space.any_input(guard.design.problem.limits)
        safe = guard.design.specification.safe(graph, space.state)
        sides = list(itertools.product(enumerate(model.states), (-1.0, 1.0)))
        rates = [space.rate(graph.column(sign * np.eye(len(speeds))[i]), push) for (i, _), sign in sides]
        for ((i, name), _), rate in zip(sides, rates, strict=True):
            claim = self._claim(space, f"the bound on how fast {name} moves", rate - graph.number(speeds[i]))
            yield claim if speed_level(guard) == guard.level else replace(claim, given=safe)
        if not (guard.ages.free or guard.ages.known):
            return
        reach = graph.column(speeds) * graph.number(guard.ages.oldest)
        later = space.state + reach * space.unknowns(len(speeds))
        slope = guard.plant.derivative(graph, later, graph.column(model.input_equilibrium) + push)
        for ((i, name), sign), rate in zip(sides, rates, strict=True):
            goal = rate - graph.number(sign) * slope[i] - graph.number(strays[i])
            yield self._claim(space, f"the bound on how {name} strays between samples", goal)

    def entries(self) -> Iterator[Claim]:
        """After a reading that passes the entry, the state stays in the set until the first command acts."""
        guard, space = self.guard, self._space()
        graph = space.graph
        obs, rows = any_entry(graph, guard, self.bounds, space.state, space.unknowns)
        tests = guard.entry(graph, obs) - graph.column(self.rounding.entry)
        for name, row, test in zip(guard.row_names, rows, tests, strict=True):
            yield Claim(f"{ENTRY} {name}", space.box, (*tests, -row), row - test, tuple(space.state))

    def invariance(self) -> Iterator[Claim]:
        """Neither a command that has passed the test nor the backup's takes the state out of the set."""
        claims = self._by_steps if self.guard.ages.steps else self._by_rates
        yield from claims(passed=True)
        yield from claims(passed=False)

    def _by_rates(self, passed: bool) -> Iterator[Claim]:
        """Wherever a row is zero, it falls."""
        guard, space = self.guard, self._space(any_plant=True)
        graph, rows = space.graph, guard.rows(space.graph, space.state)
        update = any_update(graph, guard, self.bounds, space.state, space.unknowns)
        command = update.command if passed else self._backup(space, update, slight=True)
        push = command - graph.column(guard.design.model.input_equilibrium)
        slopes = np.array([graph.derivatives(list(rows[1:]), axis) for axis in space.coordinates]).T
        (tests,) = self._tests(space, update)
        for name, row, slope, test in zip(
            guard.row_names, rows, (space.gradient, *slopes), tests, strict=True
        ):
            rate = space.rate(slope, push)
            if passed:  # with the row at zero and the test not above it, remaining · rate < 0 is left
                yield self._claim(space, f"{MARGIN} {name}", row + update.remaining * rate - test, -row, test)
            else:
                yield self._claim(space, f"{BACKUP} {name}", rate, -row)

    def _by_steps(self, passed: bool) -> Iterator[Claim]:
        """After each of the plant's steps, each row is below zero."""
        guard, space = self.guard, self._space()
        graph, model, state = space.graph, guard.design.model, space.state
        update = any_update(graph, guard, self.bounds, state, space.unknowns)
        command = update.command if passed else self._backup(space, update, slight=False)
        assert model.step is not None
        for tests in self._tests(space, update):
            state = discrete_step(
                DrawnPlant(graph, model, space.unknowns), model.step, state, command, space.unknowns
            )
            for name, row, test in zip(guard.row_names, guard.rows(graph, state), tests, strict=True):
                if passed:  # a row that is not below zero would have failed the test
                    yield self._claim(space, f"{MARGIN} {name}", row - test, -row, test)
                else:
                    yield self._claim(space, f"{BACKUP} {name}", row)

    def _tests(self, space: Space, update: Update) -> list[Value]:
        """None of these is above zero for a command that has passed in float32."""
        guard, graph = self.guard, space.graph
        tests = guard.tests(graph, guard.foreseen(graph, update.obs, update.last_actions), update.command)
        return [test - graph.column(self.rounding.tests) for test in tests]

    def _backup(self, space: Space, update: Update, slight: bool) -> Value:
        design = self.guard.design
        rounding = space.graph.column(arithmetic_error(design))
        return design.controller.evaluate(space.graph, update.obs) + rounding * space.unknowns(
            len(rounding), slight
        )

    def _space(self, any_plant: bool = False) -> Space:
        return Space(self.guard.design, np.eye(len(self.bounds.speeds)), any_plant)

    def _claim(self, space: Space, name: str, goal: Node, *given: Node) -> Claim:
        """All over the filter's set. The constraints cut that set, so they may be assumed."""
        claim = space.claim(name, goal, self.guard.level)
        walls = self.guard.design.specification.constraints(space.graph, space.state).values()
        return replace(claim, given=(*given, *claim.given, *walls))
