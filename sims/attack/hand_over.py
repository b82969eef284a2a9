"""The observer's warm-up and the switch to the controller, as docs/robot.md tells a user to make them."""

import math
from collections import deque
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ddneural.algebra import Array
from ddneural.sims.attack.exports import Exports
from ddneural.sims.closed_loop.estimators import RunningObserver
from ddneural.sims.closed_loop.loop import Loop
from ddneural.sims.integrate import Mask, within
from ddneural.system.estimator import estimator_of
from ddneural.system.timing import timing_of

_BEYOND_THE_BOUND = 1.1  # the state is watched only at some instants, and may have strayed between them


class AtOnce:
    """Without an observer, the controller has every loop from the start."""

    waits: ClassVar[bool] = False

    def __init__(self, count: int, states: int) -> None:
        self.engaged, self.since = (
            np.full(count, not self.waits),
            np.full(count, np.inf if self.waits else 0.0),
        )
        self.turns, self.needed = np.zeros((count, states)), 0

    def __call__(self, readings: Array, last_actions: Array) -> Array:
        """What the controller sees."""
        return readings

    def watch(self, loop: Loop) -> Iterator[tuple[Mask, str]]:
        return iter(())


def hand_over_of(exports: Exports, count: int, wait: float, once: bool = False) -> AtOnce:
    model = exports.result.model
    return HandOver(exports, count, wait, once) if model.observer else AtOnce(count, len(model.states))


class HandOver(AtOnce):
    """A loop is `engaged` once its observer is warm and its estimate is called inside.

    The certificate also asks that the true state kept its ranges until the estimate's instant, which a robot
    cannot see. It speaks of a loop from the time in `since` on. `turns` are those that the loop's angles had
    made by then. A controller with memory is handed a loop only `once`.
    """

    waits = True

    def __init__(self, exports: Exports, count: int, wait: float, once: bool = False) -> None:
        problem, model = exports.result.problem, exports.result.model
        super().__init__(count, len(problem.states))
        timing, estimator = timing_of(problem, model), estimator_of(model)
        self._exports, self._problem, self._bounds = exports, problem, estimator.error
        self._once, self._observer = once, RunningObserver(exports.result, exports.folder, count)
        self.needed = estimator.warm_up + 2 + math.ceil(wait / timing.period)
        self._lead, self._instant = timing.lead, 1e-6 * timing.period
        terms = [*model.terms, *(entry.term for entry in model.mass)]
        self._periodic = [
            state.angle and all(term.is_periodic(name) for term in terms)
            for name, state in problem.states.items()
        ]
        self._good_updates, self._updates = np.zeros(count, dtype=int), 0
        self._inside = np.zeros(count, dtype=bool)
        self._pending: deque[tuple[float, Array, Mask, Mask]] = deque()

    def __call__(self, readings: Array, last_actions: Array) -> Array:
        estimate = self._observer(readings, last_actions)
        self._good_updates = (self._good_updates + 1) * np.isfinite(estimate).all(axis=1)
        self._inside = (self._good_updates > self.needed) & np.isinf(self.since)
        self._inside &= ~(self.engaged & self._once)
        if (ready := np.flatnonzero(self._inside)).size:
            self._inside[ready] = self._exports.inside(estimate[ready], last_actions[ready])
        self.engaged |= self._inside
        return estimate

    def watch(self, loop: Loop) -> Iterator[tuple[Mask, str]]:
        """Call this at every instant. It gives the loops whose estimate has broken its bound, and how."""
        waiting, ranges, earlier_turns = np.isinf(self.since), self._problem.ranges, self.turns.copy()
        self.turns[waiting] = self._whole_turns(loop.state - ranges.mean(axis=1))[waiting]
        kept = within(ranges, loop.state - self.turns) & loop.running
        self._good_updates *= kept
        # A prediction says nothing of a state that leaves the ranges, or crosses a cut, before it is due.
        for _, _, warm, _ in self._pending:
            warm &= kept & (self.turns == earlier_turns).all(axis=1)
        if loop.updates > self._updates:
            self._updates, warm = loop.updates, self._good_updates > self.needed
            self._pending.append((loop.time + self._lead, loop.estimate, warm, self._inside))
        while self._pending and self._pending[0][0] <= loop.time + self._instant:
            _, estimate, warm, inside = self._pending.popleft()
            self.since[waiting & warm & inside] = loop.time
            misses = np.abs(estimate - loop.state - self._whole_turns(estimate - loop.state))
            for name, miss, bound in zip(self._problem.states, misses.T, self._bounds, strict=True):
                cause = f"the estimate of {name} was off by more than its bound of {bound:.3g}"
                yield warm & (miss > _BEYOND_THE_BOUND * bound), cause

    def _whole_turns(self, offsets: Array) -> Array:
        return np.asarray(math.tau * np.round(offsets / math.tau) * self._periodic)
