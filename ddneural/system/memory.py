"""A controller that remembers: what it is given at an update, and what limits its answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ddneural.algebra import Algebra, Array, NumpyAlgebra, Value
from ddneural.problem import Problem

MEMORY_KEYS = frozenset({"set_points", "slew", "controller.memory"})
"""The demands under which the feedback itself has memory."""

_FLOAT32_STEPS = 2.0**-21  # eight roundoffs, which cover storing a step and adding it to the last action


def remembers(problem: Problem) -> bool:
    return not MEMORY_KEYS.isdisjoint(problem.demands)


def with_known_period(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    """An integrator counts updates, so their period cannot be a mere upper bound."""
    deployment = problem.deployment
    if deployment is None or deployment.jitter is not None or problem.step or not remembers(problem):
        return problem, ()
    warning = (
        "deployment.jitter is taken as 0, since a controller with memory needs a known period and delay. "
        "State it if the robot's timing varies."
    )
    exact = deployment.model_copy(update={"jitter": 0.0})
    return problem.model_copy(update={"deployment": exact}), (warning,)


class MemoryAlgebra(Algebra, Protocol):
    """Its vectors can also be sliced, and `larger` takes two vectors."""

    def clip(self, value: Value, bounds: Array) -> Value:
        """Each component held within its row (low, high)."""

    def join(self, *vectors: Value) -> Value:
        """The vectors end to end."""

    def floor(self, value: Value) -> Value: ...

    def unless(self, alarm: Value, value: Value, fallback: Value) -> Value:
        """`value` if the number `alarm` is 0, and `fallback` if it is positive."""

    def lookup(self, table: Array, index: Value) -> Value:
        """The row of a constant table whose number is the floor of `index`, held within the table."""


class MemoryNumpy(NumpyAlgebra):
    def clip(self, value: Value, bounds: Array) -> Value:
        return np.clip(value, bounds[:, :1], bounds[:, 1:])

    def join(self, *vectors: Value) -> Value:
        points = max(vector.shape[1] for vector in vectors)
        return np.vstack([np.broadcast_to(vector, (len(vector), points)) for vector in vectors])

    def floor(self, value: Value) -> Value:
        return np.floor(value)

    def unless(self, alarm: Value, value: Value, fallback: Value) -> Value:
        return np.where(alarm > 0, fallback, value)

    def lookup(self, table: Array, index: Value) -> Value:
        return table[np.clip(np.floor(index), 0, len(table) - 1).astype(int).ravel()].T


MEMORY_NUMPY = MemoryNumpy()


class Given(NamedTuple):
    """The arguments of one update, all finite. `memory` is zeros at the hand-over.

    `set_points` lie within their intervals, and are None if the problem has none. `last_actions` lie within
    the limits; after the hand-over they are the previous update's actions.
    """

    obs: Value
    last_actions: Value
    memory: Value
    set_points: Value = None


Limit = Callable[[Value], Value]
"""Takes a command to the actions that are put out."""


@dataclass(frozen=True, eq=False)
class Actuators:
    """The rows (low, high) of `limits`, and the largest step of each input: infinite without a `slew`."""

    limits: Array
    steps: Array

    @classmethod
    def of(cls, problem: Problem) -> "Actuators":
        """The steps are a little short, so that float32 keeps to the slew too."""
        limits, steps = problem.limits, problem.slews * (problem.period or 1.0)
        rounding = _FLOAT32_STEPS * np.nan_to_num(np.abs(limits).max(axis=1) + steps, posinf=0.0)
        return cls(limits, np.maximum(steps - rounding, 0.0))

    @property
    def slewed(self) -> list[int]:
        return [k for k, step in enumerate(self.steps) if step < np.inf]

    def limit(self, algebra: MemoryAlgebra, command: Value, last_actions: Value) -> Value:
        """A command that is within the slew and the limits passes unchanged, not even rounded."""
        if self.slewed:
            steps = algebra.column(np.minimum(self.steps, 2 * np.ptp(self.limits, axis=1)))
            command = algebra.larger(command, last_actions - steps)
            command = -algebra.larger(-command, -(last_actions + steps))
        return algebra.clip(command, self.limits)


class Law(ABC):
    """What runs at each update of a loop whose controller has memory."""

    @property
    @abstractmethod
    def memory_size(self) -> int:
        """At least 1, since a port cannot be empty."""

    @abstractmethod
    def update(self, algebra: MemoryAlgebra, given: Given, limit: Limit) -> tuple[Value, Value]:
        """The actions, which come from one call of `limit`, and the next memory."""

    def takes_over(
        self, algebra: MemoryAlgebra, obs: Value, last_actions: Value
    ) -> tuple[Value, Array] | None:
        """A vector that must be within these rows (low, high) at the hand-over, beside the test of V."""
        return None

    def also_inside(self, algebra: MemoryAlgebra, obs: Value) -> tuple[Value, Array] | None:
        """A vector that allows the hand-over, whatever V is, if it is within these rows (low, high)."""
        return None
