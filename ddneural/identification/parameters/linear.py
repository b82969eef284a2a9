"""The fit of explicit equations, such as a library's. Each is a regression, with a window of its own."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification import regression
from ddneural.identification.equations.form import Form
from ddneural.identification.equations.motion import Values
from ddneural.identification.parameters import refining, weak_form
from ddneural.identification.parameters.equation_error import Search
from ddneural.identification.parameters.fitter import Fitter
from ddneural.identification.parameters.identifiability import require_distinct
from ddneural.identification.parameters.missing_terms import MissingTerm, Trials
from ddneural.identification.prediction import Prediction, Refinement, held_out_samples, replayed
from ddneural.identification.regression import Rows, rms
from ddneural.identification.samples import Samples, derived_velocities
from ddneural.problem.validation import SettingError

MOST_PREDICTED = 40  # parameters
_ENOUGH_ROWS = 50_000
_AS_GOOD = 1.05  # of the error of least squares, at the prediction's horizon
_MOSTLY_NOISE = 0.7  # of the residual: the most that forces make up
_EXACT = 0.003  # of the derivative: a smaller residual may be that of integrating
_CLEAN = 0.07  # of the derivative: a smaller residual leaves least squares no room for much bias


@dataclass(frozen=True, eq=False)
class Regression:
    """The equation of one `state`. Its `rows` have a term for each of the parameters `names`."""

    state: int
    names: list[str]
    rows: Rows
    coefficients: Array

    @property
    def residual(self) -> float:
        return rms(self.rows.residual(self.coefficients))

    @property
    def size(self) -> float:
        return rms(self.rows.target * self.rows.weight)


class LinearFitter(Fitter):
    """`missing` has, by state, a change to its library that would explain much more."""

    def __init__(self, form: Form, samples: Samples, budget: Budget) -> None:
        super().__init__(form, samples, budget)
        equations, most = self.lumps.equations, max(map(len, self.lumps.own))
        known = (lump for own in equations for lump in own if not lump.product)
        self.moving = [lump.state for lump in known if lump.state is not None]
        self.free = [np.array([bool(lump.product) for lump in own]) for own in equations]
        # A window's length, and estimated bounds, are judged by residuals.
        needs_residuals = self.problem.model.uncertainty or not set(self.moving) <= set(samples.derivatives)
        self.least_rows = 3 * most + 2 if needs_residuals else most
        self.rough, self.missing = self.values, dict[int, MissingTerm]()
        for name, entry in self.problem.inputs.items():
            if entry.lag == "fit" and len(form.names) > MOST_PREDICTED:
                cause = f"can be fitted beside at most {MOST_PREDICTED} coefficients; use fewer terms"
                raise SettingError(("inputs", name, "lag"), f"{cause}, or give the lag in seconds")

    def regressions(self) -> list[Regression]:
        found, tables = [], self.tables.rows(self.values, self.windows)
        for i, names, free, rows in zip(self.moving, self.lumps.own, self.free, tables, strict=True):
            rows = replace(rows, terms=-rows.terms[free], target=rows.terms[~free].sum(axis=0))
            found.append(Regression(i, names, rows, np.array([self.values[name] for name in names])))
        return found

    def start(self) -> None:
        for modelled in (False, True) if derived_velocities(self.problem) else (False,):
            self.tabulate(modelled)
            for e in self.tables.weak:
                samples, (state, means) = self.tables.samples, self._in_steps(e)
                if window := self.problem.model.window:
                    self.windows[e] = weak_form.stated_duration(samples, state, len(means), window)
                else:
                    self.windows[e] = weak_form.choose_duration(samples, state, means)
            self.solve()
        self.rough = self.values
        if self.tables.weak or derived_velocities(self.problem):
            self.settle()

    def resume(self) -> None:
        """A spike may have misled the choice of the windows too."""
        if self.refined is None:
            self.start()
        else:
            self.settle()

    def solve(self) -> None:
        determined = True
        for equation in self.regressions():
            solution = regression.solve(equation.rows)
            self.values = self.values | dict(zip(equation.names, solution.coefficients.tolist(), strict=True))
            determined &= solution.determined
        if not determined:
            search = Search(self.problem, self.lumps, lambda values: self.tables.rows(values, self.windows))
            require_distinct(search, self.values)

    def choose_windows(self) -> None:
        for e in () if self.problem.model.window else self.tables.weak:
            coefficients = np.array([self.values[name] for name in self.lumps.own[e]])
            self.windows[e] = weak_form.clearest_duration(
                self.tables.samples, *self._in_steps(e), coefficients
            )

    def covariance(self) -> Array:
        """What settling changed stands in for the error of integrating, which no residual shows."""
        covariance = np.zeros((len(self.form.names), len(self.form.names)))
        for equation in self.regressions():
            own = [self.form.names.index(name) for name in equation.names]
            change = equation.coefficients - [self.rough[name] for name in equation.names]
            errors = regression.covariance(equation.rows, regression.solve(equation.rows))
            covariance[np.ix_(own, own)] = errors + np.outer(change, change)
        return covariance

    def explained(self) -> list[Rows]:
        return [equation.rows for equation in self.regressions()]

    def find_missing_terms(self) -> None:
        for e, equation in enumerate(self.regressions() if self.form.terms else ()):
            state = self._in_steps(e)[0] if e in self.tables.weak else self.states[equation.state]
            terms = [self.form.terms[name] for name in equation.names]
            if found := Trials(self.problem, self.tables.samples, state, terms, equation.rows).missing_term():
                self.missing[equation.state] = found

    def may_gain(self) -> bool:
        # A lacking term is the user's to add; a predictor would only hide it among its forces.
        return not self.missing and len(self.form.names) <= MOST_PREDICTED and bool(self._unclean())

    def replay(self) -> None:
        """Where the residual leaves room, let a free run have its say too."""
        equations, names = self.regressions(), self.form.names
        if (
            self.missing
            or len(names) > MOST_PREDICTED
            or all(e.residual < _EXACT * e.size for e in equations)
        ):
            return
        stiffness = np.zeros((len(names), len(names)))
        for equation in equations:
            own, terms = (
                [names.index(name) for name in equation.names],
                equation.rows.terms * equation.rows.weight,
            )
            square = max(equation.residual, _EXACT * equation.size) ** 2
            stiffness[np.ix_(own, own)] = terms @ terms.T / len(equation.rows) / square
        dynamics, values = refining.dynamics_of(self.problem, self.values), [self.values[n] for n in names]
        found = replayed(
            self.problem, self.logged, dynamics, np.array(values), self.lag, stiffness, self.budget
        )
        if found is not None:
            self.values = self.values | dict(zip(names, found.tolist(), strict=True))

    def unaware(self) -> Values:
        """From the rows that hold no held-out sample, where those suffice."""
        values, count = dict(self.values), np.append(0, np.cumsum(held_out_samples(self.logged)))
        for equation in self.regressions():
            rows = equation.rows.thinned(_ENOUGH_ROWS)
            solution = regression.solve(rows.select(count[rows.last + 1] == count[rows.first]))
            if solution.determined:
                values |= zip(equation.names, solution.coefficients.tolist(), strict=True)
        return values

    def is_better(self, found: Refinement, rival: Prediction) -> bool:
        """Under heavy sensor noise all models predict much alike, and only all samples tell them apart."""
        own = found.prediction
        noisy = all(
            found.forces.rms(e.rows.window or self.logged.usual_step)[e.state] < _MOSTLY_NOISE * e.residual
            for e in self._unclean()
        )
        no_worse = not rival.is_surer_than(own) and own.share <= _AS_GOOD * rival.share
        values = np.array([self.values[name] for name in self.form.names])
        return own.beats(rival) or (noisy and no_worse and _rules_out(found, values))

    def _unclean(self) -> list[Regression]:
        """Logged derivatives leave a predictor nothing to gain."""
        unlogged = (e for e in self.regressions() if e.state not in self.logged.derivatives)
        return [e for e in unlogged if e.residual > _CLEAN * e.size]

    def _in_steps(self, e: int) -> tuple[Array, Array]:
        """The integral of an equation's known side, and the mean of each of its terms over each step."""
        table, free = self.tables.at(self.values)[e], self.free[e]
        return np.append(0.0, np.cumsum(table[~free].sum(axis=0) * self.tables.samples.steps)), -table[free]


def _rules_out(found: Refinement, values: Array) -> bool:
    """Wald's test, at about 95%."""
    errors = np.sqrt(np.diag(found.covariance))
    offset = (values - found.parameters) / errors
    distance = offset @ np.linalg.pinv(found.covariance / errors / errors[:, None], hermitian=True) @ offset
    return bool(distance > len(values) + 2 * np.sqrt(2 * len(values)))
