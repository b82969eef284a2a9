"""Angles are brought back by whole turns, into a window of one turn that holds their range."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.export.algebra import ExportAlgebra
from ddneural.problem import Problem
from ddneural.proof.angle_windows import TURN, aperiodic_term, window_starts
from ddneural.system.model import Model

__all__ = ["Wrap", "aperiodic_term"]


@dataclass(frozen=True, eq=False)
class Wrap:
    """x − 2π floor((x − start) / 2π) for the states marked in `wrapped`; the others stay as they are."""

    wrapped: tuple[bool, ...]
    start: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Wrap":
        """For the controller: every angle, since its sensor may report it on any turn."""
        return cls._into(problem, window_starts(problem, model))

    @classmethod
    def of_plant(cls, problem: Problem, model: Model) -> "Wrap":
        """For the model, V and the certified set: only angles of which a whole turn changes nothing."""
        starts = window_starts(problem, model)
        return cls._into(problem, {k: start for k, start in starts.items() if not aperiodic_term(model, k)})

    @classmethod
    def _into(cls, problem: Problem, starts: dict[str, float]) -> "Wrap":
        names = problem.states
        return cls(tuple(name in starts for name in names), np.array([starts.get(k, 0.0) for k in names]))

    def apply(self, algebra: ExportAlgebra, state: Value) -> Value:
        if not any(self.wrapped):
            return state
        return state + algebra.matmul(-TURN * self._angles.T, self.turns(algebra, state))

    def turns(self, algebra: ExportAlgebra, state: Value) -> Value:
        """One count for each wrapped state. Runtimes merge a matrix product and a sum into one step."""
        offset = algebra.column(-self._angles @ self.start / TURN)
        return algebra.floor(algebra.matmul(self._angles / TURN, state) + offset)

    @property
    def _angles(self) -> Array:
        return np.eye(len(self.wrapped))[list(self.wrapped)]
