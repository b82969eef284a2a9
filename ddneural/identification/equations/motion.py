"""The equations at given parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ddneural.algebra import NUMPY, Algebra, Array, Value
from ddneural.identification.samples import Samples, chunks
from ddneural.problem import Guess, Problem
from ddneural.system.equations import build_model
from ddneural.system.expressions import Evaluation, shared
from ddneural.system.mass_matrix import Factors
from ddneural.system.model import Model
from ddneural.system.terms import Term

Values = dict[str, float]
Box = dict[str, tuple[float, float]]

CHUNK = 4096  # points: a robot's equations have thousands of parts, and each is held for all of them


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


class Motion:
    """x' by the equations as they were typed: with no shift, and at any parameters."""

    def __init__(self, model: Model) -> None:
        self.model = model
        roots = shared([term.expression for term in (*model.terms, *(entry.term for entry in model.mass))])
        self._forces, self._mass = roots[: len(model.terms)], roots[len(model.terms) :]

    def sides(
        self, algebra: Algebra, signals: Mapping[str, Value]
    ) -> tuple[list[Value], dict[tuple[int, int], Value]]:
        """F, and the entries of M. `signals` may replace parameters."""
        numbers = {name: algebra.number(value) for name, value in self.model.parameters.items()}
        evaluation = Evaluation(algebra, numbers | dict(signals))
        pairs = zip(self.model.mass, self._mass, strict=True)
        mass = {(entry.row, entry.column): evaluation.value(root) for entry, root in pairs}
        return [evaluation.value(root) for root in self._forces], mass

    def rate(self, algebra: Algebra, signals: Mapping[str, Value]) -> Value:
        forces, mass = self.sides(algebra, signals)
        return Factors(algebra, mass).solve(forces, len(forces))

    def at(self, points: Array) -> Array:
        """x' at states and, below them, inputs; one point a column."""
        rates = np.empty((len(self._forces), points.shape[1]))
        for part in chunks(points.shape[1], CHUNK):
            rates[:, part] = self.rate(NUMPY, self.named(points[:, part]))
        return rates

    def imbalance(self, points: Array, rates: Array, changes: Mapping[str, float]) -> Array:
        """M x' − F in each equation, at these points and rates, with some parameters changed by so much."""
        moved = {name: np.array([self.model.parameters[name] + change]) for name, change in changes.items()}
        forces, mass = self.sides(NUMPY, self.named(points) | moved)
        inertial = np.zeros_like(rates) if mass else rates
        for (i, j), entry in mass.items():
            inertial[i] += entry * rates[j]
        return np.array([inertial[i] - forces[i] for i in self.model.equation_rows])

    def at_step_ends(self, samples: Samples, part: slice | None = None) -> Array:
        """x' at the start and at the end of these steps, or of all; zero where there is none, or no x'."""
        if part is None:
            parts = chunks(len(samples) - 1, CHUNK)
            nothing = np.zeros((2, len(self._forces), 0))
            return np.concatenate([nothing, *(self.at_step_ends(samples, part) for part in parts)], axis=2)
        slopes = np.array([self.at(ends) for ends in samples.step_ends(part)])
        return np.where(np.isfinite(slopes).all(axis=0) & (samples.steps[part] > 0), slopes, 0.0)

    def largest_response(self, samples: Samples, forces: Array) -> Array:
        """About the most that forces within these bounds, one for each row, add to x' along the logs."""
        kept = np.flatnonzero(samples.kept)
        points = samples.signals(kept[:: -(-len(kept) // CHUNK)])
        factors = Factors(NUMPY, self.sides(NUMPY, self.named(points))[1])
        response = np.zeros((len(forces), points.shape[1]))
        for force in np.diag(forces)[forces > 0]:
            response += np.abs(factors.solve(force[:, None], len(forces)))
        return np.asarray(np.nanmax(response, axis=1))

    def largest_bias_effect(self, samples: Samples, biases: Array) -> Array:
        """About the most that inputs which are off by so much add to x' along the logs."""
        kept, effect = np.flatnonzero(samples.kept), np.zeros(len(self._forces))
        points = samples.signals(kept[:: -(-len(kept) // CHUNK)])
        for bias in np.diag(np.append(0 * effect, biases))[len(effect) :][biases > 0]:
            changes = [self.at(points + way * bias[:, None]) - self.at(points) for way in (-1, 1)]
            effect += np.nan_to_num(np.abs(changes)).max(axis=(0, 2))
        return effect

    def named(self, points: Array) -> dict[str, Value]:
        return dict(zip((*self.model.states, *self.model.inputs), points, strict=True))


def model_at(problem: Problem, values: Mapping[str, float]) -> Model:
    """The equilibrium is still to be solved."""
    return build_model(problem, values, np.array([u.equilibrium or 0.0 for u in problem.inputs.values()]))


def fixed(term: Term, values: Mapping[str, float]) -> FixedTerm:
    return FixedTerm(term.text, shared([term.expression])[0], values)


def signal_terms(model: Model) -> list[FixedTerm]:
    """The model's terms, and then the entries of its mass matrix."""
    return [fixed(term, model.parameters) for term in (*model.terms, *(entry.term for entry in model.mass))]


def given_values(problem: Problem) -> Values:
    """Each parameter as far as the problem gives it: the middle of an interval, a guess, or else 1."""
    values = {}
    for name, value in problem.parameters.items():
        if isinstance(value, tuple):
            values[name] = value[0] / 2 + value[1] / 2
        else:
            values[name] = value.guess if isinstance(value, Guess) else 1.0 if value == "fit" else value
    return values


def intervals(problem: Problem) -> Box:
    return {name: value for name, value in problem.parameters.items() if isinstance(value, tuple)}


def fit_limits(problem: Problem) -> Box:
    """The interval that each fitted parameter stays `within`, if it has one."""
    guesses = ((name, value) for name, value in problem.parameters.items() if isinstance(value, Guess))
    return {name: value.within for name, value in guesses if value.within}


def fit_ends(problem: Problem, names: Sequence[str]) -> Array:
    """The same for some parameters, as a row of lower ends and one of upper ends."""
    limits = fit_limits(problem)
    return np.reshape([limits.get(name, (-np.inf, np.inf)) for name in names], (-1, 2)).T
