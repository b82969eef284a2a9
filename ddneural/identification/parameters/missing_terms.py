"""The one change to a library's problem that would explain what its fit leaves over."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from ddneural.algebra import Array
from ddneural.identification import regression
from ddneural.identification.library import spelled
from ddneural.identification.parameters.weak_form import weak_rows
from ddneural.identification.regression import Rows, rms
from ddneural.identification.samples import Samples, chunks, term_values
from ddneural.problem import Problem
from ddneural.system.terms import Term, parse_term

Kind: TypeAlias = Literal["term", "degrees"]

_WORTH_A_LOOK = 0.1  # of the derivative
_MUCH_LESS = 0.5  # of the residual
_AS_GOOD = 1.2
_ROWS_PER_TERM = 5
_ENOUGH_ROWS = 100_000


@dataclass(frozen=True)
class MissingTerm:
    """A change would take the residual from `before` to `after`, as shares of the derivative.

    By `kind`, `text` is a term to add, or a state to read as degrees.
    """

    kind: Kind
    text: str
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Trials:
    """Other fits of the `rows` of one `state`, whose `terms` they hold."""

    problem: Problem
    samples: Samples
    state: Array
    terms: list[Term]
    rows: Rows

    def missing_term(self) -> MissingTerm | None:
        if not self._worth_a_look():
            return None
        others, own = _usual_terms(self.problem), list(range(len(self.terms)))
        table = self._rows_of(self.terms + others, self.samples)
        before = _left_over(replace(table, terms=table.terms[own]))
        found = [
            MissingTerm("term", term.text, before, _left_over(replace(table, terms=table.terms[[*own, k]])))
            for k, term in enumerate(others, start=len(own))
        ]
        for k, name in enumerate(self.problem.states):
            if any(name in term.names and term.functions & {"sin", "cos", "tan"} for term in self.terms):
                states = self.samples.states.copy()
                states[k] *= math.pi / 180
                after = _left_over(self._rows_of(self.terms, replace(self.samples, states=states)))
                found.append(MissingTerm("degrees", name, before, after))
        return _best(found)

    def _worth_a_look(self) -> bool:
        enough = len(self.rows) / self.rows.overlap >= _ROWS_PER_TERM * (len(self.terms) + 1)
        return enough and _left_over(self.rows.thinned(_ENOUGH_ROWS)) > _WORTH_A_LOOK

    def _rows_of(self, terms: list[Term], samples: Samples) -> Rows:
        if self.rows.window is not None:
            return self._windows(step_means(terms, samples))
        part = self.rows.thinned(_ENOUGH_ROWS)
        values = term_values(terms, samples.names, samples.signals(part.first))
        return replace(part, terms=np.where(np.isfinite(values), values, 0.0))

    def _windows(self, means: Array) -> Rows:
        assert self.rows.window is not None
        return weak_rows(self.samples, self.state, means, self.rows.window, len(self.samples) > _ENOUGH_ROWS)


def step_means(terms: list[Term], samples: Samples) -> Array:
    """Each term's mean over each step, by the trapezoid rule; zero where it is undefined."""
    means = np.empty((len(terms), len(samples) - 1))
    for part in chunks(len(samples) - 1):
        start, end = (term_values(terms, samples.names, signals) for signals in samples.step_ends(part))
        means[:, part] = np.where(
            np.isfinite(start + end) & (samples.steps[part] > 0), (start + end) / 2, 0.0
        )
    return means


def _best(found: list[MissingTerm]) -> MissingTerm | None:
    # Over a few degrees a sine is a straight line, and a linear term does as well as the true remedy.
    clear = [missing for missing in found if missing.after < _MUCH_LESS * missing.before]
    return min(clear, key=lambda m: m.after / (_AS_GOOD if m.kind == "degrees" else 1.0), default=None)


def _usual_terms(problem: Problem) -> list[Term]:
    """Inputs, springs and dampers, a constant load, gravity on a position, and dry friction on a speed."""
    names = [*problem.inputs, *problem.states]
    texts = [*map(spelled, names), "1"]
    for name, state in problem.states.items():
        if state.rate or state.angle:
            texts += [f"sin({spelled(name)})", f"cos({spelled(name)})"]
        if state.rate:
            texts.append(f"sign({spelled(state.rate)})")
    return [parse_term(text, names) for text in texts]


def _left_over(rows: Rows) -> float:
    """The residual of least squares, as a share of the derivative."""
    return rms(rows.residual(regression.solve(rows).coefficients)) / (rms(rows.target * rows.weight) or 1.0)
