"""A law with memory as the proof sees it: linear in offsets from a rest, but for enclosed errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.problem import Problem
from ddneural.proof.gains.cells import GoalCells, equal_cells
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.enclosed import Enclosed
from ddneural.proof.matrices.spans import Blocks, around_zero, between, ends, of_rows, repeated
from ddneural.proof.rounding.accuracy import ROUNDOFF, TINY
from ddneural.proof.rounding.error_algebra import CELLS, Cells, UnboundedError
from ddneural.system.memory import Given, Limit
from ddneural.system.model import Model
from ddneural.system.networks import Network
from ddneural.system.own_law import OwnLaw, set_point_names
from ddneural.system.tracker import RestMap, Tracker

_SET_POINT_CELLS = 8
_ALGEBRA: Value = CELLS  # it has all that these laws use


class LawForm(ABC):
    """(command, next memory) = `linear` (reading, memory, demand, actions) + the `remainder` and `rounding`.

    The arguments are the `blocks`. The reading, the command and the actions are offsets from the `rests` at
    goals + `lead` memory. At the hand-over the memory is `start` (reading, h), and the last actions' offset
    is h + s, with h within `held` and s within `spare`. The `pinned` states are those that have a target.
    """

    rests: RestMap
    lead: Array
    linear: Ball
    start: Array
    held: Ball
    spare: Ball
    pinned: tuple[int, ...]
    domain: Array
    roaming: GoalCells
    """Wherever the set points lead."""

    def __init__(self, problem: Problem, size: int, demands: int) -> None:
        self.problem = problem
        self.blocks = Blocks(
            reading=len(problem.states), inner=size, demand=demands, action=len(problem.inputs)
        )

    @abstractmethod
    def settled(self) -> tuple[GoalCells, list[int]]:
        """Once the set points have been constant for long; and the cell of `roaming` that holds each."""

    @abstractmethod
    def rounding(self, goals: Ball, obs: Ball, inner: Ball, demand: Ball, settled: bool) -> Array:
        """[cell, row]: what float32 adds. `obs` is the reading itself."""

    def flaw(self) -> str | None:
        """What this form takes for granted and does not find in the law."""
        return None

    def remainder(self, box: Ball) -> Ball:
        return around_zero(np.zeros((len(box.middle), len(self.linear.middle))))

    def steepness(self, box: Ball) -> Array:
        """[cell, row, argument] of the remainder."""
        return np.zeros((len(box.middle), *self.linear.middle.shape))

    def _errors(self, run: Callable[[Limit], tuple[Value, Value]], cells: int) -> Array:
        """The actions are float32 numbers, so what follows from them starts with no error."""
        commands: list[Cells] = []

        def limit(command: Cells) -> Cells:
            commands.append(command)
            return _exact(of_rows(self.problem.limits)[None])

        try:
            memory = run(limit)[1]
            errors = CELLS.join(*commands, memory).error
        except UnboundedError as error:
            raise NoProof(f"in the controller, {error}") from None
        return np.array(np.broadcast_to(errors.T, (cells, len(errors))))


class TrackerForm(LawForm):
    def __init__(self, problem: Problem, law: Tracker) -> None:
        if not law.fits(len(problem.states), len(problem.inputs)):
            raise NoProof("the controller's parts do not fit together")
        super().__init__(problem, len(law.dynamics), len(law.rests.held))
        self.law, self.rests, self.lead, self.start, self.pinned = (
            law,
            law.rests,
            law.lead,
            law.start,
            law.rests.held,
        )
        blocks, span = self.blocks, np.ptp(problem.limits, axis=1)
        command = np.hstack([law.feedback, np.zeros((len(span), blocks.size - blocks["inner"].stop))])
        kept = np.vstack([0 * command, np.eye(blocks.size)[blocks["inner"]]])
        self.linear = Ball.exactly(np.vstack([command, law.dynamics])) + Ball.exactly(kept)
        self.held, self.spare = around_zero(law.reach), around_zero(span if law.spare is None else law.spare)
        middles = law.rests.middle[list(self.pinned[law.asked :])]
        self.targets = _with_rounding(np.vstack([problem.set_points, np.column_stack([middles, middles])]))
        self.domain, self.roaming = law.governor.domain, self._cells()

    def flaw(self) -> str | None:
        law, problem, held, network = self.law, self.problem, list(self.pinned), self.rests.network
        if held[: law.asked] != problem.tracked:
            return "the controller does not hold the states that have set points"
        if not np.array_equal(network.linear[held], np.eye(len(held))) or network.output[held].any():
            return "the controller's rests do not have the values that are asked for"
        (low, high), domain = self.targets.T, _with_rounding(law.governor.domain)
        if not ((domain[:, 0] <= low) & (high <= domain[:, 1])).all():
            return "the governor does not reach every set point"
        if law.lead[:, law.start.any(axis=1)].any():
            return "the hand-over moves the controller's rest"
        if (
            (law.spare is None and "slew" in problem.demands)
            or not (self.held.radius >= 0).all()
            or not (self.spare.radius >= 0).all()
        ):
            return "the hand-over does not bound the last actions of an input with a slew"
        return None if self._always_moves else "the governor's steps can be lost in rounding"

    def settled(self) -> tuple[GoalCells, list[int]]:
        low, high = ends(self.roaming.goals[:, 0])
        chosen = np.flatnonzero((low <= self.targets[0, 1]) & (high >= self.targets[0, 0])).tolist()
        rows = np.tile(self.targets, (len(chosen), 1, 1))
        rows[:, 0] = np.column_stack([low[chosen], high[chosen]]).clip(*self.targets[0])
        return GoalCells(of_rows(rows), around_zero(np.zeros(rows.shape[:2]))), chosen

    def rounding(self, goals: Ball, obs: Ball, inner: Ball, demand: Ball, settled: bool) -> Array:
        """A goal that has reached its target stays exactly there. The first goal is a rounded reading."""
        goal, last = _cast(goals), _exact(of_rows(self.problem.limits)[None])
        step = _cast(demand, 0.0 if settled else goal.error)

        def errors(memory: Ball, fresh: float) -> Array:
            given = Given(_cast(obs), last, _exact(memory))
            return self._errors(
                lambda limit: self.law.follow(_ALGEBRA, given, CELLS.number(fresh), goal, step, limit),
                len(goals.middle),
            )

        running = errors(inner, 0.0)
        return running if settled else np.maximum(running, errors(around_zero(0 * inner.middle), 1.0))

    def _cells(self) -> GoalCells:
        governor, count = self.law.governor, len(self.pinned)
        domain, knots = _with_rounding(governor.domain), governor.knots
        inner = knots[1:-1][(domain[0, 0] < knots[1:-1]) & (knots[1:-1] < domain[0, 1])]
        goals = equal_cells(np.concatenate([domain[0, :1], np.sort(inner), domain[0, 1:]]), domain[1:])
        goal = _cast(goals)
        steps = governor.largest_steps(_ALGEBRA, goal).settled()
        error = governor.advance(_ALGEBRA, goal, _cast(of_rows(self.targets)[None])).settled().error
        self._always_moves = bool((steps.low > 2 * np.tile(error, (2, 1))).all())
        # No step leads away from every target.
        low, high = ends(goals)
        down = np.minimum(steps.high[:count].T, np.maximum(high - self.targets[:, 0], 0.0) * (1 + ROUNDOFF))
        upward = np.minimum(steps.high[count:].T, np.maximum(self.targets[:, 1] - low, 0.0) * (1 + ROUNDOFF))
        return GoalCells(goals, between(-down, upward) + around_zero(error.T))


class OwnForm(LawForm):
    """Its rest is the model's equilibrium, and its demand is the set points' offset from there."""

    def __init__(self, problem: Problem, model: Model, law: OwnLaw) -> None:
        super().__init__(problem, law.memory_size, len(law.set_points))
        n, m, blocks = len(model.states), len(model.inputs), self.blocks
        self.law, self.pinned = law, tuple(problem.tracked)
        self._centre = model.state_equilibrium[problem.tracked]
        middle, nothing = (
            np.concatenate([model.state_equilibrium, model.input_equilibrium]),
            np.zeros((n + m, 0)),
        )
        self.rests = RestMap((), middle, Network(nothing, (), nothing))
        self.lead, self.start = np.zeros((0, law.memory_size)), np.zeros((law.memory_size, n + m))
        self.held, self.domain = around_zero(np.zeros(m)), np.zeros((0, 2))
        self.spare = of_rows(problem.limits) - Ball.exactly(model.input_equilibrium)
        offsets = of_rows(problem.set_points) - Ball.exactly(self._centre)
        self.roaming = GoalCells(around_zero(np.zeros((1, 0))), offsets[None])
        whole = self._function(model)
        sizes = np.concatenate([np.ptp(problem.ranges, axis=1), np.ones(law.memory_size + len(self.pinned))])
        widths = 2.0**-12 * np.concatenate([sizes, np.ptp(problem.limits, axis=1)])
        linear = np.nan_to_num(whole.slopes_near(np.zeros(blocks.size), widths))
        self.linear, self._remainder = Ball.exactly(linear), whole.less(linear)

    def flaw(self) -> str | None:
        law, problem = self.law, self.problem
        given = tuple(problem.states), tuple(problem.inputs), tuple(set_point_names(problem))
        return (
            None
            if (law.states, law.inputs, law.set_points) == given
            else "the controller does not have the problem's signals"
        )

    def settled(self) -> tuple[GoalCells, list[int]]:
        rows = np.column_stack(ends(self.roaming.demand[0]))
        if not len(rows):
            return self.roaming, [0]
        demand = equal_cells(np.linspace(rows[0, 0], rows[0, 1], _SET_POINT_CELLS + 1), rows[1:])
        return GoalCells(repeated(self.roaming.goals, (_SET_POINT_CELLS,)), demand), [0] * _SET_POINT_CELLS

    def rounding(self, goals: Ball, obs: Ball, inner: Ball, demand: Ball, settled: bool) -> Array:
        given = Given(_cast(obs), None, _exact(inner), _cast(demand + Ball.exactly(self._centre)))
        return self._errors(lambda limit: self.law.update(_ALGEBRA, given, limit), len(goals.middle))

    def remainder(self, box: Ball) -> Ball:
        return self._remainder.over(box)

    def steepness(self, box: Ball) -> Array:
        return self._remainder.steepness(box, self._remainder.graph.variables(self.blocks.size))

    def _function(self, model: Model) -> Enclosed:
        graph: Value = Graph()
        reading, inner, demand, action = (
            graph.variables(self.blocks.size)[part] for part in self.blocks.values()
        )
        resting, commands = graph.column(model.input_equilibrium), []

        def limit(command: Value) -> Value:
            commands.extend(command - resting)
            return resting + action

        obs, asked = graph.column(model.state_equilibrium) + reading, graph.column(self._centre) + demand
        memory = self.law.update(graph, Given(obs, None, inner, asked), limit)[1]
        return Enclosed(graph, [*commands, *memory], self.blocks.size)


def _with_rounding(rows: Array) -> Array:
    """Rows (low, high) that also hold the nearest float32 number to each value."""
    return np.asarray(rows + np.outer(2 * ROUNDOFF * np.abs(rows).max(axis=1) + TINY, (-1.0, 1.0)))


def _cast(ball: Ball, error: Array | float = 0.0) -> Cells:
    low, high = ends(ball)
    return Cells.cast(low.T, high.T, error)


def _exact(ball: Ball) -> Cells:
    low, high = ends(ball)
    return Cells.closed(low.T, high.T, np.zeros_like(low.T))
