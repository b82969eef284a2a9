"""A body that moves another, as a cart does its pendulum. Its acceleration is then a term of the other."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ddneural.identification import regression
from ddneural.identification.library import spelled
from ddneural.identification.samples import Samples
from ddneural.identification.selection.candidates import candidates, levers
from ddneural.identification.selection.subsets import FLOOR, Subsets
from ddneural.identification.selection.terms import Chosen, Table, without_spikes
from ddneural.problem import Problem
from ddneural.system.terms import parse_term

_GAIN = 0.7  # of the error: a mass matrix is dearer to fit and to prove than any term
_MOST_BODIES = 4


def with_couplings(
    problem: Problem, samples: Samples, found: Mapping[int, Chosen]
) -> dict[int, Chosen] | None:
    """None if no coupling pays. A body that moves others is moved by none, so the mass matrix is regular."""
    rates = {state.rate for state in problem.states.values()}
    speeds = [i for i in found if samples.names[i] in rates]
    if not 1 < len(speeds) <= _MOST_BODIES or samples.derivatives or problem.step:
        return None
    options = [
        (np.hypot(coupled.error, FLOOR) / np.hypot(plain, FLOOR), i, j, coupled)
        for i in speeds
        for j in speeds
        if i != j and found[i].error > 3 * FLOOR
        for coupled, plain in [_coupled(problem, samples, found[i], i, j)]
    ]
    chosen, moving = dict(found), set[int]()
    for gain, i, j, coupled in sorted(options, key=lambda option: option[0]):
        if (
            gain < _GAIN
            and coupled.couplings
            and i not in moving
            and not (chosen[i].couplings or chosen[j].couplings)
        ):
            chosen[i] = coupled
            moving.add(j)
    return chosen if moving else None


def _coupled(problem: Problem, samples: Samples, plain: Chosen, i: int, j: int) -> tuple[Chosen, float]:
    """The terms of state `i` if the derivative of `j` may be one, and what `plain` leaves of those rows."""
    moving = Table(problem, samples, []).samples
    prices, factors = candidates(problem, moving), levers(problem, moving)
    table, lever_table = (
        Table(problem, samples, [parse_term(text, samples.names) for text in texts])
        for texts in (prices, factors)
    )
    table.extend(lever_table.times_derivative(j))
    derivative, count = f"der({spelled(samples.names[j])})", len(prices)
    texts = [*prices, *(f"{factor}*{derivative}".removeprefix("1*") for factor in factors)]
    own, rows = tuple(table.terms.index(term) for term in plain.terms), table.rows(i, plain.window)
    subsets = Subsets(without_spikes(rows, own), np.array([*prices.values(), *factors.values()]))
    best = subsets.best([(*own, count), (count,)])
    values = regression.solve(replace(rows, terms=rows.terms[list(best)])).coefficients
    kept = np.array(best) < count
    return Chosen(
        [table.terms[k] for k in best if k < count],
        values[kept],
        plain.window,
        float(subsets.errors([best])[0]),
        {texts[term]: texts[other] for term, other in subsets.rivals(best)},
        {texts[k]: float(value) for k, value in zip(best, values, strict=True) if k >= count},
    ), float(subsets.errors([own])[0])
