"""A library's model set. No equation shares a coefficient, so each keeps the shape that the logs give it."""

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.equations.form import ModelSet
from ddneural.identification.equations.library_form import LibraryForm
from ddneural.identification.equations.lumps import sample_rows
from ddneural.identification.equations.motion import Box, Values
from ddneural.identification.model_set import ellipsoid
from ddneural.identification.model_set.constraints import Constraints
from ddneural.identification.model_set.contradiction import explain, has_bounds
from ddneural.identification.model_set.lump_constraints import LumpBounds, in_products
from ddneural.identification.model_set.parallelotope import (
    Enclosure,
    InconsistentError,
    UnboundedError,
    enclose,
)
from ddneural.identification.regression import solve_trimmed
from ddneural.problem.validation import SettingError

_ENOUGH_ROWS = 100_000


def coefficient_set(form: LibraryForm, bounds: LumpBounds, budget: Budget) -> ModelSet:
    problem, spreads, cautions = form.problem, [], []
    centres: Values = {}
    box: Box = {}
    for lumps, names in zip(form.lumps.equations, form.lumps.own, strict=True):
        state = form.state_of(names[0])
        budget.begin(f"identifying: enclosing the models of {state}")
        rows = bounds.constraints(lumps, sample_rows(problem, bounds.samples, lumps))
        rows = in_products(rows, lumps, [((name, 1),) for name in names], {})
        found = _enclosed(form, names, rows, bounds, budget)
        centre, blocks = found.centre, list(found.generators.T[:, None, :])
        low, high = np.minimum(found.low, centre), np.maximum(found.high, centre)
        if problem.model.model_set == "energy":
            centre, ball = ellipsoid.from_rows(rows, found.largest)
            radius, blocks = np.linalg.norm(ball, axis=0), [ball]
            low, high = centre - radius, centre + radius
        centres |= dict(zip(names, centre.tolist(), strict=True))
        box |= dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True))
        spreads += [form.spread(names, block) for block in blocks]
        if not has_bounds(problem.states[state]):
            cautions.append(
                f"No error bound is given for {state}. Its equation is taken as exact, "
                "since the logs agree with that to rounding and to the other bounds."
            )
    return ModelSet(centres, box, tuple(spreads), tuple(cautions), tuple(cautions))


def _enclosed(
    form: LibraryForm, names: list[str], rows: Constraints, bounds: LumpBounds, budget: Budget
) -> Enclosure:
    name = form.state_of(names[0])
    guess: Array = np.array([bounds.values[parameter] for parameter in names])
    try:
        found = enclose(rows, guess, budget)
        if np.abs(np.linalg.solve(found.generators, found.centre)).max() <= 1:
            raise UnboundedError  # the set holds a plant on which nothing acts
        return found
    except InconsistentError:
        state, weighted = form.problem.states[name], rows.as_rows(1 / rows.allowance(guess))
        tame = solve_trimmed(weighted.thinned(_ENOUGH_ROWS)).coefficients
        verdict = "so these are wrong" if has_bounds(state) else f"of which {name} has none"
        details = explain(rows, tame, state, bounds.samples)
        cause = f"no model agrees with the logs and the stated bounds, {verdict}; {details}"
    except UnboundedError:
        terms = ", ".join(form.terms[parameter].text for parameter in names)
        cause = (
            f"within the stated bounds the terms {terms} cannot be told apart, so the logs do not confine "
            "the coefficients; log larger or more finely sampled motions, use fewer terms, or state smaller "
            "noise"
        )
    raise SettingError(("states", name), cause)
