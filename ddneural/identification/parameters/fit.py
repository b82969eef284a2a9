"""The best single set of parameters: by equation errors first, then by how they predict the logs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.equations.form import Form
from ddneural.identification.equations.motion import Values, fit_limits
from ddneural.identification.glitches import Glitch
from ddneural.identification.parameters import refining, spikes
from ddneural.identification.parameters.equation_error import Search
from ddneural.identification.parameters.fitter import Fitter
from ddneural.identification.parameters.identifiability import Indistinct
from ddneural.identification.parameters.linear import LinearFitter, Regression
from ddneural.identification.parameters.lump_tables import Tables
from ddneural.identification.parameters.missing_terms import MissingTerm
from ddneural.identification.parameters.nonlinear import NonlinearFitter
from ddneural.identification.prediction import Prediction, Refinement, glance
from ddneural.identification.regression import Rows, rms, solve
from ddneural.identification.samples import Mask, Samples
from ddneural.problem.validation import SettingError

_SIGNIFICANT = 4.0  # standard errors that a coefficient needs to survive sparse selection
_GROSS = 1.0  # of a signal's standard deviation, so that even its mean would predict it better
_NEGLIGIBLE = 1e-6  # of the derivative


@dataclass(frozen=True, eq=False)
class Fit:
    """`refined` is the fit by prediction, if the values are its. Only explicit equations have `regressions`.

    `missing` has, by state, a change to its library that would explain much more.
    """

    form: Form
    values: Values
    covariance: Array
    lag: Array
    tables: Tables
    windows: Sequence[float]
    glitches: tuple[Glitch, ...]
    prediction: Prediction | None
    refined: Refinement | None
    regressions: Sequence[Regression] = ()
    missing: dict[int, MissingTerm] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Of the parameters that were fitted, in the order of the covariance."""
        return self.form.names

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def samples(self) -> Samples:
        """With the missing states filled in, and the inputs as the plant felt them."""
        return self.tables.samples

    @cached_property
    def sides(self) -> list[Rows]:
        return self.tables.sides(self.values, self.windows)

    @property
    def groups(self) -> list[tuple[Sequence[int], list[str]]]:
        """Equations that were fitted together, and their parameters."""
        apart: list[tuple[Sequence[int], list[str]]] = [
            ([e], r.names) for e, r in enumerate(self.regressions)
        ]
        return apart or [(range(len(self.windows)), self.names)]

    def linearised(self) -> list[Rows]:
        """For each equation, its residual as the target, and what its group's parameters take from it."""
        if self.regressions:
            return [
                replace(e.rows, target=e.rows.target - e.coefficients @ e.rows.terms)
                for e in self.regressions
            ]
        tables, values = self.tables, self.values
        rows = tables.rows(values, self.windows, trial=True)
        search = Search(tables.problem, tables.lumps, lambda _: rows)
        errors = search.errors(values, [own.terms * own.weight for own in rows], search.names)
        found, coefficients = [], np.split(tables.lumps.coefficients(values), tables.lumps.edges)
        for own, c, share, slopes in zip(rows, coefficients, errors.shares, errors.slopes, strict=True):
            size = rms(c @ own.terms * own.weight) / (rms(share) or 1.0)
            found.append(replace(own, terms=-size * slopes / own.weight, target=c @ own.terms))
        return found


def fit_parameters(form: Form, samples: Samples, budget: Budget) -> Fit:
    """`samples` has the inputs as they were logged."""
    problem = form.problem
    budget.begin("identifying: fitting the model")
    linear = form.lumps.explicit and not (problem.hidden_states or fit_limits(problem))
    fitter = (LinearFitter if linear else NonlinearFitter)(form, samples, budget)
    drop = problem.model.glitches == "drop" or not (problem.model.glitches or problem.has_stated_bounds)
    try:
        suspect = _fit_beside_spikes(fitter, drop)
    except Indistinct as error:
        raise form.inseparable(error.tied) or error from None
    if isinstance(fitter, LinearFitter):
        fitter.find_missing_terms()
    # Stated bounds decide the parameters themselves.
    if (
        not (fitter.must_predict or problem.has_stated_bounds)
        and samples.follows_motion
        and fitter.may_gain()
    ):
        fitter.refine()
    # Error bounds rest on the residual, which a free run may only raise.
    plain = fitter.refined is None and form.names and not problem.has_error_bounds
    if plain and isinstance(fitter, LinearFitter) and samples.follows_motion:
        fitter.replay()
    if fitter.prediction is not None:
        _require_use(fitter.prediction, form, samples)
    fit = Fit(
        form,
        fitter.values,
        fitter.covariance() if fitter.refined is None else fitter.refined.covariance,
        fitter.lag,
        fitter.tables,
        fitter.windows,
        spikes.describe(samples, suspect, drop),
        fitter.prediction,
        fitter.refined,
    )
    if not isinstance(fitter, LinearFitter):
        return fit
    if fit.prediction is None and samples.follows_motion:
        values = fitter.unaware()
        dynamics, held = refining.dynamics_of(problem, values), [values[name] for name in form.names]
        fit = replace(fit, prediction=glance(problem, fitter.logged, dynamics, held))
    return replace(fit, regressions=fitter.regressions(), missing=fitter.missing)


def _fit_beside_spikes(fitter: Fitter, drop: bool) -> Mask:
    """Returns the samples of the spikes. They are sought without them, even where they are to be kept."""
    wild = suspect = fitter.wild_samples()
    fitter.leave_out(suspect)
    fitter.start()
    if fitter.must_predict:  # before that, what the model fails to explain is no spike
        fitter.refine()
    for _ in range(2):
        if not (unexplained := fitter.unexplained_samples()).any():
            break
        suspect = suspect | unexplained
        fitter.leave_out(suspect)
        fitter.resume()
    if not drop and suspect.any():
        fitter.leave_out(np.zeros_like(wild))
        fitter.resume()
    if fitter.must_predict and drop and (suspect != wild).any():
        fitter.refine()
    return suspect


def _require_use(prediction: Prediction, form: Form, samples: Samples) -> None:
    """Even the true model loses against a loop that cancels unlogged forces, so the error must be gross."""
    if form.names and (cause := prediction.worse_than_none(samples, _GROSS)):
        remedy = "check the terms, the signs and units of the signals, and whether the inputs acted as logged"
        raise SettingError(
            ("model", "library" if form.terms else "equations"), f"the best fit {cause}; {remedy}"
        )


def insignificant(fit: Fit) -> list[str]:
    """The least significant parameter goes, and the rest move as they depend on it, until all matter."""
    absent = []
    for equation in fit.regressions:
        own, frame = [fit.names.index(name) for name in equation.names], solve(equation.rows).frame
        floor = frame * _NEGLIGIBLE * np.linalg.norm(equation.rows.target) / _SIGNIFICANT
        values, covariance = equation.coefficients, fit.covariance[np.ix_(own, own)] + floor @ floor.T
        kept = np.ones(len(own), dtype=bool)
        while kept.sum() > 1:
            merit = np.where(kept, np.abs(values) / np.sqrt(np.abs(np.diag(covariance))), np.inf)
            if not merit[k := int(merit.argmin())] < _SIGNIFICANT:
                break
            slopes, kept[k] = covariance[k] / covariance[k, k], False
            values, covariance = values - slopes * values[k], covariance - np.outer(slopes, covariance[k])
            absent.append(equation.names[k])
    return absent
