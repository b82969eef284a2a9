"""Angles are brought back by whole turns, into a window of one turn that holds their range."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.model import Model
from ddneural.problem import Problem
from ddneural.prover.float32 import ROUNDOFF

TURN = 2 * math.pi


@dataclass(frozen=True, eq=False)
class Wrap:
    """x − 2π floor((x − start) / 2π) for the states marked in `wrapped`; the others stay as they are."""

    wrapped: tuple[bool, ...]
    start: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Wrap":
        """The window is the equilibrium ± π, or is centred on the range where that would cut the range.

        The proof knows of no wrap, so it must be the exact identity on whatever the sensors can report
        from within the ranges. Where no window leaves room for that, the state is not wrapped.
        """
        reported = reported_ranges(problem, model)
        # In float32, x / 2π − start / 2π rounds five times, each by at most a roundoff of (|x| + 2π) / 2π.
        margin = 8 * ROUNDOFF * (np.abs(reported).max(axis=1) + TURN)

        def fits(start: Array) -> Value:
            return (start + margin < reported[:, 0]) & (reported[:, 1] < start + TURN - margin)

        start = problem.equilibrium - math.pi
        start = np.where(fits(start), start, reported.mean(axis=1) - math.pi)
        wrapped = fits(start) & [state.angle for state in problem.states.values()]
        return cls(tuple(map(bool, wrapped)), np.where(wrapped, start, 0.0))

    def apply(self, algebra: Algebra, state: Value, floor: Callable[[Value], Value]) -> Value:
        if not any(self.wrapped):
            return state
        return state + algebra.matmul(-TURN * self._angles.T, self.turns(algebra, state, floor))

    def turns(self, algebra: Algebra, state: Value, floor: Callable[[Value], Value]) -> Value:
        """One count for each wrapped state. Runtimes merge a matrix product and a sum into one step."""
        offset = algebra.column(-self._angles @ self.start / TURN)
        return floor(algebra.matmul(self._angles / TURN, state) + offset)

    @property
    def _angles(self) -> Array:
        return np.eye(len(self.wrapped))[list(self.wrapped)]


def reported_ranges(problem: Problem, model: Model) -> Array:
    """What the sensors can report while the state is within its ranges."""
    noise = np.zeros(len(model.states)) if model.uncertainty is None else model.uncertainty.noise
    return problem.ranges + np.outer(noise, (-1.0, 1.0))
