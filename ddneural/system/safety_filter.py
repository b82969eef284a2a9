"""The safety filter: a test of where a command leads, and a search of fixed length for one that passes.

Its set is where no *row* is above zero. The rows are V − level, and then those of `Specification.safe`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddneural.algebra import ROUND_UP, Algebra, Array, Value
from ddneural.system.design import Design
from ddneural.system.memory import Limit, MemoryAlgebra
from ddneural.system.model import Model
from ddneural.system.timing import Timing

HALVINGS = 6
"""A changed command is within 1/64 of the input's range of the nearest one on its line that passes."""
_ROUND_DOWN = 1 - 1e-9


@dataclass(frozen=True)
class Ages:
    """The seconds from the instant that a reading is about, until its command is replaced.

    The plant feels the command before it for at least `known`, any inputs for at most `unknown`, and then
    this command for at most `hold`. A plant in discrete time makes `steps` in that hold, and any other none.
    """

    known: float
    unknown: float
    hold: float
    steps: int

    @classmethod
    def of(cls, timing: Timing) -> "Ages":
        if (holds := timing.holds) is None:
            return cls(0.0, 0.0 if timing.lead else timing.longest_delay, timing.oldest_sample, 0)
        hold = (holds.period + holds.spread) * ROUND_UP
        steps = timing.time_base.pieces(holds.period, 0)
        if timing.acts_at_once:
            return cls(0.0, 0.0, hold, steps)
        known = max(min(holds.wait - holds.wait_spread, holds.period - holds.spread), 0.0) * _ROUND_DOWN
        return cls(known, (timing.longest_delay / _ROUND_DOWN - known) * ROUND_UP, hold, steps)

    @property
    def free(self) -> float:
        """That part of the hold for which the proof looks back, rather than step forward."""
        return 0.0 if self.steps else self.hold

    @property
    def oldest(self) -> float:
        return (self.known + self.unknown + self.free) * ROUND_UP


@dataclass(frozen=True, eq=False)
class SafetyFilter:
    """`Design.controller` is the backup. Each row has a margin in the test, and one in the `entry`."""

    design: Design
    level: float
    margins: Array
    entry_margins: Array

    @cached_property
    def ages(self) -> Ages:
        return Ages.of(self.design.loop.timing)

    @cached_property
    def plant(self) -> Model:
        """The one plant of the model set by which the filter predicts."""
        return self.design.model.smooth(at_rest=False)

    @property
    def row_names(self) -> list[str]:
        return ["the level of V", *self.design.specification.safe_names]

    def update(
        self, algebra: MemoryAlgebra, obs: Value, proposed: Value, last_actions: Value, limit: Limit
    ) -> Value:
        """Either a command that has passed the test, or the backup's. The proof counts on nothing else.

        All arguments are finite, and the commands lie within the limits. So does the mean of any two.
        """
        state, count = self.foreseen(algebra, obs, last_actions), len(self.design.model.inputs)

        def alarm(command: Value) -> Value:
            tests = algebra.join(*self.tests(algebra, state, command))
            return algebra.total(algebra.apply("relu", tests))

        best, refused = limit(self.design.controller.evaluate(algebra, obs)), proposed
        for _ in range(HALVINGS):
            middle = (best + refused) * algebra.column(np.full(count, 0.5))
            failed = alarm(middle)
            best, refused = algebra.unless(failed, middle, best), algebra.unless(failed, refused, middle)
        for k in range(count if count > 1 else 0):  # an input that does no harm gets its proposal back
            trial = algebra.stack([(proposed if i == k else best)[i] for i in range(count)])
            best = algebra.unless(alarm(trial), trial, best)
        return limit(algebra.unless(alarm(proposed), proposed, best))

    def entry(self, algebra: Algebra, obs: Value) -> Value:
        """The filter may take over if `obs` is within the ranges and none of these is above zero."""
        return self.rows(algebra, obs) + algebra.column(self.entry_margins)

    def rows(self, algebra: Algebra, state: Value) -> Value:
        height = self.design.lyapunov.evaluate(algebra, state) - algebra.number(self.level)
        return algebra.stack([height, *self.design.specification.safe(algebra, state)])

    def foreseen(self, algebra: Algebra, obs: Value, last_actions: Value) -> Value:
        """About the state at which this update's command will be felt."""
        return self._moved(algebra, obs, last_actions, self.ages.known) if self.ages.known else obs

    def tests(self, algebra: Algebra, state: Value, command: Value) -> list[Value]:
        """The rows with their margins, at the end of the hold or after each of the plant's steps in it."""
        tests = []
        for _ in range(self.ages.steps or 1):
            state = self._moved(algebra, state, command, self.plant.step or self.ages.hold)
            tests.append(self.rows(algebra, state) + algebra.column(self.margins))
        return tests

    def _moved(self, algebra: Algebra, state: Value, command: Value, seconds: float) -> Value:
        slope = self.plant.derivative(algebra, state, command)
        return state + slope * algebra.column(np.full(len(self.plant.states), seconds))
