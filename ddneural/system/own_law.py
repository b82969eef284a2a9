"""The user's own law with memory or set points, such as a PID, written once for every algebra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Value
from ddneural.problem import Problem
from ddneural.system.memory import Given, Law, Limit, MemoryAlgebra
from ddneural.system.terms import Term


def set_point_names(problem: Problem) -> list[str]:
    return [f"{name}_set_point" for name, state in problem.states.items() if state.set_points]


@dataclass(frozen=True, eq=False)
class OwnLaw(Law):
    """`laws` give the commands, and `updates` the next value of each name in `memory`.

    Both are terms in the `states`, the `memory` and the `set_points`. The `updates` may also hold the
    `inputs`, which stand for this update's actions.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    set_points: tuple[str, ...]
    memory: tuple[str, ...]
    laws: tuple[Term, ...]
    updates: tuple[Term, ...]

    @property
    def memory_size(self) -> int:
        return max(len(self.memory), 1)

    def update(self, algebra: MemoryAlgebra, given: Given, limit: Limit) -> tuple[Value, Value]:
        signals = _named(self.states, given.obs) | _named(self.memory, given.memory)
        signals |= _named(self.set_points, given.set_points)
        actions = limit(algebra.stack([law.evaluate(algebra, signals) for law in self.laws]))
        if not self.memory:
            return actions, given.memory * algebra.column(np.zeros(1))
        signals |= _named(self.inputs, actions)
        return actions, algebra.stack([term.evaluate(algebra, signals) for term in self.updates])


def _named(names: Sequence[str], vector: Value) -> dict[str, Value]:
    return {name: vector[i] for i, name in enumerate(names)}
