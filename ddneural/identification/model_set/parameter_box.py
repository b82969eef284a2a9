"""Intervals that hold the parameters of every plant that agrees with the logs and the stated bounds."""

import math
from dataclasses import fields, replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.identification.equations.form import Form, ModelSet, stated_forces
from ddneural.identification.equations.lumps import (
    Combination,
    Lump,
    Lumps,
    Product,
    combinations,
    multiplied,
    sample_rows,
)
from ddneural.identification.equations.motion import Values, intervals
from ddneural.identification.glitches import listed
from ddneural.identification.model_set.constraints import Constraints
from ddneural.identification.model_set.contraction import Range, contract
from ddneural.identification.model_set.contradiction import rounded_up, worst_places
from ddneural.identification.model_set.lump_constraints import LumpBounds, in_products
from ddneural.identification.model_set.parallelotope import InconsistentError, UnboundedError, enclose
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.problem.validation import Place, SettingError
from ddneural.system.expressions import Evaluation


def require_guarantee(problem: Problem, lumps: Lumps) -> None:
    """Refuse, before any fit, the models for which stated bounds cannot be carried to the parameters."""
    for name in (name for name, entry in problem.inputs.items() if entry.lag == "fit"):
        raise _refusal(("inputs", name, "lag"), "the lag is fitted", "give it in seconds")
    if not problem.fitted_parameters:
        return
    for name in problem.hidden_states:
        raise _refusal(("states", name, "measured"), f"nothing measures {name}", "give the parameters")
    for name in sorted(lumps.inner.union(*(node.names for node in lumps.functions.values())) & lumps.unknown):
        cause = f"{name} stands inside a function or a divisor's sum, and not as a factor of a term"
        raise _refusal(("parameters", name), cause, "give it a value")


def parameter_box(form: Form, bounds: LumpBounds, budget: Budget) -> ModelSet:
    """The parameters at which `bounds` were made only say where to start, and which sign a root has."""
    problem, lumps, values, samples = form.problem, form.lumps, bounds.values, bounds.samples
    forces, given = stated_forces(problem), intervals(problem)
    equations = [
        own if force else _cancelled(own) for own, force in zip(lumps.equations, forces, strict=True)
    ]
    every = [lump.product for own in equations for lump in own]
    products = list(dict.fromkeys(p for p in every if any(name not in given for name, _ in p)))
    sums = combinations(products, _anywhere(problem, equations, values, samples, products), 1e-11)
    parts = []
    for own, force in zip(equations, forces, strict=True):
        rows = bounds.constraints(own, sample_rows(problem, samples, own), force)
        parts.append(in_products(rows, own, [products[j] for j in sums], given))
    joint = Constraints(*(np.concatenate([getattr(p, f.name) for p in parts], -1) for f in fields(parts[0])))
    coefficients = {p: math.prod(values[name] ** power for name, power in p) for p in every}
    guess = np.array([sum(w * coefficients[p] for p, w in weights.items()) for weights in sums.values()])
    fitted = {name: values[name] for name in problem.fitted_parameters}
    try:
        found = enclose(joint, guess, budget)
        ranges = zip(found.low.tolist(), found.high.tolist(), strict=True)
        box, assumed = contract(_eased(list(sums.values()), list(ranges), coefficients), given, fitted)
    except InconsistentError:
        raise _contradiction(parts, guess, forces, samples) from None
    except UnboundedError:
        box, assumed = dict.fromkeys(fitted, (-np.inf, np.inf)), []
    if loose := [name for name, ends in box.items() if not np.isfinite(ends).all()]:
        cause = f"within them the logs do not confine {', '.join(loose)}"
        raise _refusal(("parameters", loose[0]), cause, "log larger or more finely sampled motions")
    notes = [f"{name} has the sign of its fitted value; the logs fix its square alone." for name in assumed]
    centre = {name: (low + high) / 2 for name, (low, high) in box.items()}
    return ModelSet(centre, box, assumptions=tuple(notes))


def _cancelled(lumps: list[Lump]) -> list[Lump]:
    """Without the factors that all terms share. None is zero, or the equation would fix no motion."""
    least = {name: min(dict(lump.product).get(name, 0) for lump in lumps) for name, _ in lumps[0].product}
    common = tuple((name, power) for name, power in least.items() if power > 0)
    return [replace(lump, product=multiplied(lump.product, common, -1)) for lump in lumps]


def _anywhere(
    problem: Problem, equations: list[list[Lump]], values: Values, samples: Samples, products: list[Product]
) -> Array:
    """Each product's terms at random points around the logs: only identities make these dependent."""
    rng, signals = np.random.default_rng(0), samples.signals(np.flatnonzero(samples.kept))
    low, high = signals.min(axis=1), signals.max(axis=1)
    points = rng.uniform(low - 0.2 * (high - low), high + 0.2 * (high - low), (2000, len(low))).T
    rates = rng.normal(size=(len(problem.states), points.shape[1]))
    numbers = {name: NUMPY.number(value) for name, value in values.items()}
    evaluation = Evaluation(NUMPY, numbers | dict(zip(samples.names, points, strict=True)))
    table = np.zeros((len(products), len(equations), points.shape[1]))
    for e, own in enumerate(equations):
        for lump in (lump for lump in own if lump.product in products):
            rate = 1.0 if lump.state is None else rates[lump.state]
            table[products.index(lump.product), e] += evaluation.value(lump.factor) * rate
    columns = table.reshape(len(products), -1)
    return np.asarray(columns[:, np.isfinite(columns).all(axis=0)])


def _eased(
    sums: list[Combination], ranges: list[Range], coefficients: dict[Product, float]
) -> list[tuple[Combination, Range]]:
    """The weights of a sum were found in floating point."""
    pads = [1e-9 * sum(abs(w * coefficients[p]) for p, w in weights.items()) for weights in sums]
    return [(w, (low - pad, high + pad)) for w, (low, high), pad in zip(sums, ranges, pads, strict=True)]


def _contradiction(parts: list[Constraints], guess: Array, forces: Array, samples: Samples) -> SettingError:
    excess = np.array([np.max(rows.misfit(guess) - rows.allowance(guess), initial=0.0) for rows in parts])
    k = int(np.argmax([np.max(rows.misfit(guess) / rows.allowance(guess), initial=0.0) for rows in parts]))
    cause = (
        "no parameters agree with the logs and the stated bounds, so the equations or the bounds are wrong"
    )
    if excess.any():
        enough = ", ".join(f"{rounded_up(force):g}" for force in forces + excess)
        places = listed(worst_places(parts[k], guess, samples))
        cause += f"; most at fault: {places}. model.disturbances = [{enough}] would do"
    return SettingError(("model", "equations", k), cause)


def _refusal(place: Place, cause: str, remedy: str) -> SettingError:
    offer = f'{remedy}, or set model.uncertainty = "estimate"'
    return SettingError(place, f"the stated bounds cannot be made a guarantee, since {cause}; {offer}")
