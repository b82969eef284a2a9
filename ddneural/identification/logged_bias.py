"""An input with a stated `bias` had one in the logs too, which must not pass for a part of the plant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification import regression
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.parameters.fit import Fit
from ddneural.identification.parameters.weak_form import window_means
from ddneural.identification.regression import Rows, rms
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.system.model import Model

_DEVIATIONS = 3.0
_SHOWN = 0.5  # of the stated bias: the logs show one that they confine so closely
_MOST_RUNS, _MOST_ROWS = 50, 8000
_NUDGE = 1e-3  # of the stated bias


@dataclass(frozen=True, eq=False)
class LoggedBias:
    """`shifts` has a row for each run, with the bias that it shows. The fit may hold a `doubt` more."""

    shifts: Array
    doubt: Array

    def felt(self, runs: Sequence[Run]) -> list[Run]:
        pairs = zip((run for run in runs if len(run.states)), self.shifts, strict=True)
        return [replace(run, inputs=run.inputs + shift) for run, shift in pairs]

    def counted_in(self, model: Model) -> Model:
        bounds = model.bounds
        total = self.doubt + (0.0 if bounds.bias is None else bounds.bias)
        sizes = np.array([rounded_up(size) for size in total])
        pairs = zip(model.inputs, self.doubt, strict=True)
        amounts = ", ".join(f"{name} by {size:.3g}" for name, size in pairs if size)
        note = (
            "The fit describes the plant with the bias that it had in the logs, as far as they do not show "
            f"it. So the stated bias grows: {amounts}."
        )
        return replace(model, uncertainty=replace(bounds, bias=sizes), assumptions=(*model.assumptions, note))


def logged_bias(problem: Problem, fit: Fit) -> LoggedBias:
    """One bias for each run. None is found where a term, such as a constant, would do the same."""
    stated, count = problem.biases, len(fit.samples.run_names)
    biased, shifts = np.flatnonzero(stated), np.zeros((count, len(stated)))
    if problem.hidden_states or count > _MOST_RUNS:  # hidden states were chosen to leave no residual
        return LoggedBias(shifts, stated)
    rows = _joint_rows(fit, stated)
    solution = regression.solve(rows)
    if not solution.determined:
        return LoggedBias(shifts, stated)
    errors = _DEVIATIONS * np.sqrt(np.diag(regression.covariance(rows, solution)))
    found, doubts = (
        values[len(fit.names) :].reshape(-1, count).T for values in (solution.coefficients, errors)
    )
    doubt = stated.copy()
    for j, values, largest in zip(biased, found.T, doubts.max(axis=0), strict=True):
        if largest < _SHOWN * stated[j]:
            shifts[:, j], doubt[j] = values.clip(-stated[j], stated[j]), largest
    return LoggedBias(shifts, doubt)


def _joint_rows(fit: Fit, stated: Array) -> Rows:
    """The residuals of all equations, and what each parameter and then each run's bias takes from them."""
    samples, motion, linearised = fit.samples, fit.form.motion(fit.values), fit.linearised()
    points, n = np.nan_to_num(samples.signals()), len(samples.states)
    rates, effects = motion.at(points), []
    for j in np.flatnonzero(stated):
        step = _NUDGE * stated[j] * np.eye(len(points))[:, [n + j]]
        change = motion.imbalance(points - step, rates, {}) - motion.imbalance(points + step, rates, {})
        effects.append(np.nan_to_num(change) / (2 * step.sum()))
    parts = []
    for equations, names in fit.groups:
        for e in equations:
            rows = linearised[e].thinned(_MOST_ROWS)
            terms = np.zeros((len(fit.names), len(rows)))
            terms[[fit.names.index(name) for name in names]] = rows.terms
            runs = samples.run[rows.first] == np.arange(len(samples.run_names))[:, None]
            means = (
                effect[e, rows.first] if rows.window is None else window_means(samples, rows, effect[e, :-1])
                for effect in effects
            )
            weight = rows.weight / max(rms(rows.target * rows.weight), 1e-7 * rms(fit.sides[e].target))
            parts.append(
                replace(rows, terms=np.vstack([terms, *(runs * mean for mean in means)]), weight=weight)
            )
    tables = (
        np.hstack([getattr(rows, name) for rows in parts])
        for name in ("terms", "target", "first", "last", "weight")
    )
    terms, target, first, last, weight = tables
    joint = Rows(terms, target, first, last, weight, max(rows.overlap for rows in parts))
    return joint.select(np.argsort(first, kind="stable"))
