"""The equations at given parameters, in the shapes that the steps shared with a library take."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.problem import Problem
from ddneural.problem.schema import Guess
from ddneural.system.expressions import shared
from ddneural.system.model import Model
from ddneural.system.terms import Term


@dataclass(frozen=True)
class FixedTerm(Term):
    """A term whose parameters have values, so that it is a function of the signals alone."""

    values: Mapping[str, float] = field(default_factory=dict)

    @property
    def names(self) -> frozenset[str]:
        return super().names - set(self.values)

    def evaluate(self, algebra: Algebra, signals: Mapping[str, Value]) -> Value:
        numbers = {name: algebra.number(value) for name, value in self.values.items()}
        return super().evaluate(algebra, {**signals, **numbers})


def fixed(term: Term, values: Mapping[str, float]) -> FixedTerm:
    return FixedTerm(term.text, shared([term.expression])[0], values)


def given_values(problem: Problem) -> dict[str, float]:
    """Each parameter as far as the problem gives it: the middle of an interval, a guess, or else 1."""
    values = {}
    for name, value in problem.parameters.items():
        if isinstance(value, tuple):
            values[name] = value[0] / 2 + value[1] / 2
        else:
            values[name] = value.guess if isinstance(value, Guess) else 1.0 if value == "fit" else value
    return values


def intervals(problem: Problem) -> dict[str, tuple[float, float]]:
    return {name: value for name, value in problem.parameters.items() if isinstance(value, tuple)}


def points_in_ranges(problem: Problem, model: Model, count: int = 400) -> Array:
    """Seeded states within the ranges and, below them, inputs within the limits; one point a column."""
    free = model.input_equilibrium[:, None] + np.outer(model.input_span, (-1.0, 1.0))
    low, high = np.vstack([problem.ranges, np.where(np.isfinite(problem.limits), problem.limits, free)]).T
    return np.asarray(np.random.default_rng(0).uniform(low, high, (count, len(low))).T)
