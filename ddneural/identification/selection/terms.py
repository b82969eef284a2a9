"""The terms of each equation that the problem leaves open, for inputs that are felt as given."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification import regression
from ddneural.identification.equations.velocities import with_velocities
from ddneural.identification.parameters.missing_terms import step_means
from ddneural.identification.parameters.weak_form import choose_duration, weak_rows
from ddneural.identification.regression import Rows
from ddneural.identification.samples import Samples, term_values
from ddneural.identification.selection.candidates import candidates, linear_terms
from ddneural.identification.selection.subsets import Subset, Subsets
from ddneural.problem import Problem
from ddneural.system.terms import Term, parse_term

_SPIKE = 6.0  # typical residuals
_BLURRED = 0.5
"""Of the derivative. Under feedback so large an error can hide a damping, which is then kept for the fit."""


@dataclass(frozen=True, eq=False)
class Chosen:
    """One state's `terms`. On unseen rows they leave the share `error` of its derivative.

    `rivals` has, by a term's text, another that the logs cannot tell from it. `couplings` has the
    coefficients of further terms, by their text, that hold another state's derivative.
    """

    terms: list[Term]
    coefficients: Array
    window: float
    error: float
    rivals: dict[str, str]
    couplings: dict[str, float] = field(default_factory=dict)


class Table:
    """Some terms along the logs, as the rows of any state's regression."""

    def __init__(self, problem: Problem, samples: Samples, terms: Sequence[Term]) -> None:
        self.samples, self._sharp = with_velocities(problem, samples, None)
        self.terms, self._means = list(terms), step_means(list(terms), self.samples)

    def window(self, i: int, subset: Subset) -> float:
        if i in self.samples.derivatives:
            return 0.0
        return choose_duration(self.samples, self._sharp[i], self._means[list(subset)])

    def times_derivative(self, j: int) -> Array:
        """Each term times the derivative of state `j`, as a mean over each step."""
        steps = self.samples.steps
        return np.asarray(
            self._means * (steps > 0) * np.diff(self._sharp[j]) / np.where(steps > 0, steps, 1.0)
        )

    def extend(self, means: Array) -> None:
        """By terms that have no place in `terms`."""
        self._means = np.vstack([self._means, means])

    def rows(self, i: int, window: float) -> Rows:
        samples = self.samples
        if i not in samples.derivatives:
            return weak_rows(samples, self._sharp[i], self._means, window)
        at = samples.with_derivative(i)
        values = np.nan_to_num(term_values(self.terms, samples.names, samples.signals(at)))
        return Rows(values, samples.derivatives[i][at], at, at, np.ones(len(at)))


def choose_terms(problem: Problem, samples: Samples, states: Sequence[int]) -> dict[int, Chosen]:
    prices = candidates(problem, with_velocities(problem, samples, None)[0])
    texts, costs, found = list(prices), np.array(list(prices.values())), {}
    table = Table(problem, samples, [parse_term(text, samples.names) for text in texts])
    linear = tuple(texts.index(text) for text in ("1", *linear_terms(problem).values()))
    for i in states:
        chosen = linear
        for again in (False, True):  # the first terms show the window and the spikes for the second
            window = problem.model.window or table.window(i, chosen)
            rows = table.rows(i, window)
            subsets = Subsets(without_spikes(rows, chosen) if again else rows, costs)
            chosen = subsets.best([chosen, linear if again else linear[:1]])
        if subsets.errors([chosen])[0] > _BLURRED and (
            damping := linear_terms(problem).get(samples.names[i])
        ):
            chosen = tuple(sorted({*chosen, texts.index(damping)}))
        found[i] = Chosen(
            [table.terms[k] for k in chosen],
            regression.solve(replace(rows, terms=rows.terms[list(chosen)])).coefficients,
            window,
            float(subsets.errors([chosen])[0]),
            {texts[term]: texts[other] for term, other in subsets.rivals(chosen)},
        )
    return found


def without_spikes(rows: Rows, chosen: Subset) -> Rows:
    own = replace(rows, terms=rows.terms[list(chosen)])
    coefficients = regression.solve_trimmed(own).coefficients
    limit = max(_SPIKE * regression.typical_residual(own, coefficients), regression.rms(rows.target))
    return rows.select(np.abs(own.residual(coefficients)) <= limit)
