"""Least squares for each state's equation, against its logged derivative or in weak form."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification.least_squares import integrals, regression, spikes
from ddneural.identification.least_squares.missing_terms import MissingTerm, Trials
from ddneural.identification.least_squares.regression import Rows, Solution
from ddneural.identification.least_squares.weak_form import (
    choose_duration,
    clearest_duration,
    stated_duration,
    weak_rows,
)
from ddneural.identification.library import Library, library_place
from ddneural.identification.samples import Indices, Mask, Samples, derived_velocities, term_values
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError

_ENOUGH_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class Equation:
    """One fitted state. `columns` are its terms' places in the library, and `labels` their spellings.

    `missing` is a change to the library that would explain much more. `force` is the size of what the
    equation misses, apart from the sensors' noise; only a prediction-error fit can tell.
    """

    state: int
    name: str
    columns: Indices
    labels: tuple[str, ...]
    rows: Rows
    solution: Solution
    covariance: Array
    missing: MissingTerm | None = None
    force: float | None = None

    @property
    def coefficients(self) -> Array:
        return self.solution.coefficients

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


class Fitter:
    """The model improves the integrals and the velocities, which improve the model, a few times over."""

    def __init__(self, problem: Problem, library: Library, samples: Samples, budget: Budget) -> None:
        self.problem, self.library, self.samples, self.budget = problem, library, samples, budget
        self.positions = derived_velocities(problem)
        self.coefficients = np.zeros((len(problem.states), len(library.terms)))
        self.columns: dict[int, Indices] = {}
        for i, (name, state) in enumerate(problem.states.items()):
            columns = np.array(list(library.equations[name].values()))
            if state.rate is None:
                self.columns[i] = columns
            else:
                self.coefficients[i, columns] = 1.0
        self.weak = [i for i in self.columns if i not in samples.derivatives]
        self.sharp: dict[int, Array] = {}
        self.durations: dict[int, float] = {}
        self.rows: dict[int, Rows] = {}

    def wild_samples(self) -> Mask:
        wild = np.zeros(len(self.samples), dtype=bool)
        for i, signal in enumerate(self.samples.states if self.weak else ()):
            if i not in self.positions:
                wild |= spikes.wild_samples(self.samples, signal)
        return wild

    def unexplained_samples(self) -> Mask:
        self.budget.report("identifying: looking for spikes")
        found = [spikes.unexplained_samples(self.samples, rows) for rows in self.rows.values()]
        return np.asarray(np.any(found, axis=0)) if found else np.zeros(len(self.samples), dtype=bool)

    def start(self, kept: Mask) -> None:
        """A first model from the kept samples alone."""
        self.samples = replace(self.samples, kept=kept)
        self.require_rows()
        self.coefficients[list(self.columns)] = 0.0
        self.update_velocities()
        integrals.require_finite(self.library.terms, self.samples)
        self.fit_derivatives()
        self.fit_weak(None, choose=True)
        if self.positions:
            self.update_velocities()
            self.fit_weak(self.coefficients, choose=True)

    def refine(self) -> None:
        for _ in range(4 if self.positions else 2):
            self.update_velocities()
            if self.positions:
                self.fit_derivatives()
            self.fit_weak(self.coefficients, choose=False)

    def require_rows(self) -> None:
        for i, columns in self.columns.items():
            samples = self.samples
            count = np.count_nonzero(samples.steps) if i in self.weak else len(samples.with_derivative(i))
            needs_residuals = i in self.weak or self.problem.model.uncertainty is not None
            needed = 3 * len(columns) + 2 if needs_residuals else len(columns)
            if count < needed:
                logs = ", ".join(dict.fromkeys(self.samples.run_names[:3]))
                unit = "steps between rows" if i in self.weak else "rows"
                raise InputError(
                    f"{logs}: too few rows: the {len(columns)} terms of {self.samples.names[i]!r} "
                    f"need at least {needed} {unit}, and there are {count}"
                )

    def update_velocities(self) -> None:
        if not self.positions:
            return
        states = self.samples.states.copy()
        for i, position in self.positions.items():
            slopes = integrals.step_slopes(self.library.terms, self.samples, self.coefficients[i])
            self.sharp[i], states[i] = integrals.velocities(self.samples, states[position], slopes)
        self.samples = replace(self.samples, states=states)

    def fit_derivatives(self) -> None:
        samples = self.samples
        values: dict[tuple[bytes, bytes], Array] = {}  # states with the same terms and rows share one table
        for i, columns in self.columns.items():
            if i not in self.weak:
                index = samples.with_derivative(i)
                key = columns.tobytes(), index.tobytes()
                if key not in values:
                    terms = [self.library.terms[j] for j in columns]
                    values[key] = term_values(terms, samples.names, samples.signals(index))
                self.rows[i] = Rows(
                    values[key], samples.derivatives[i][index], index, index, np.ones(len(index))
                )
                self.solve(i)

    def fit_weak(self, model: Array | None, choose: bool) -> None:
        if not self.weak:
            return
        means = integrals.step_means(self.library.terms, self.samples, model)
        for i in self.weak:
            self.budget.report(f"identifying: fitting {self.samples.names[i]}")
            state, own = self.sharp.get(i, self.samples.states[i]), means[self.columns[i]]
            if choose and (window := self.problem.model.window):
                self.durations[i] = stated_duration(self.samples, state, len(own), window)
            elif choose:
                self.durations[i] = choose_duration(self.samples, state, own)
            self.rows[i] = weak_rows(self.samples, state, own, self.durations[i])
            self.solve(i)

    def take(self, coefficients: Array) -> None:
        """Go over to coefficients from elsewhere, with the velocities and the windows that suit them."""
        self.coefficients = coefficients
        for _ in range(2):
            self.update_velocities()
        means = integrals.step_means(self.library.terms, self.samples, coefficients)
        for i in self.weak:
            state, own = self.sharp.get(i, self.samples.states[i]), means[self.columns[i]]
            if not self.problem.model.window:
                self.durations[i] = clearest_duration(
                    self.samples, state, own, coefficients[i, self.columns[i]]
                )
            self.rows[i] = weak_rows(self.samples, state, own, self.durations[i])

    def trials(self, i: int) -> Trials:
        terms = [self.library.terms[j] for j in self.columns[i]]
        return Trials(
            self.problem, self.samples, self.sharp.get(i, self.samples.states[i]), terms, self.rows[i]
        )

    def without(self, left_out: Mask) -> Array:
        """The coefficients from the rows that have none of these samples, where those suffice."""
        coefficients, count = self.coefficients.copy(), np.append(0, np.cumsum(left_out))
        for i, rows in self.rows.items():
            rows = rows.thinned(_ENOUGH_ROWS)
            solution = regression.solve(rows.select(count[rows.last + 1] == count[rows.first]))
            if solution.determined:
                coefficients[i, self.columns[i]] = solution.coefficients
        return coefficients

    def solve(self, i: int) -> Solution:
        solution = regression.solve(self.rows[i])
        if not solution.determined:
            raise self.dependence(i)
        self.coefficients[i] = 0.0
        self.coefficients[i, self.columns[i]] = solution.coefficients
        return solution

    def select_terms(self, states: list[int]) -> None:
        for i in states:
            rows = self.rows[i]
            self.budget.report(f"identifying: selecting the terms of {self.samples.names[i]}")
            chosen = regression.significant_terms(rows)
            self.columns[i], self.rows[i] = self.columns[i][chosen], replace(rows, terms=rows.terms[chosen])

    def labels(self, i: int) -> tuple[str, ...]:
        spelled = {j: text for text, j in self.library.equations[self.samples.names[i]].items()}
        return tuple(spelled[j] for j in self.columns[i])

    def equations(self, rough: Array) -> tuple[Equation, ...]:
        """What refining changed stands in for the error of integrating, which no residual shows."""
        equations = []
        for i, columns in self.columns.items():
            change = (self.coefficients - rough)[i, columns]
            solution = self.solve(i)
            covariance = regression.covariance(self.rows[i], solution) + np.outer(change, change)
            name = self.samples.names[i]
            equations.append(Equation(i, name, columns, self.labels(i), self.rows[i], solution, covariance))
        return tuple(equations)

    def dependence(self, i: int) -> InputError:
        name, labels = self.samples.names[i], self.labels(i)
        tied = [repr(labels[j]) for j in regression.dependent_terms(self.rows[i])]
        if len(tied) == 1:
            cause = f"the term {tied[0]} is zero throughout the logs"
        else:
            cause = (
                f"the terms {', '.join(tied)} cannot be told apart: they are linearly dependent in the logs"
            )
        remedy = (
            "remove a term that is not needed, or log an experiment in which these signals move "
            "independently (under feedback, add random steps to the input)"
        )
        return SettingError(library_place(self.problem, name), f"for {name!r}, {cause}; {remedy}")
