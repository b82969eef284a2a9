"""Estimated bounds around a fit: the errors of its parameters, intervals, forces and sensor errors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.equations.form import ModelSet
from ddneural.identification.estimate.fit_errors import DEVIATIONS, fit_errors, noise_growth
from ddneural.identification.estimate.intervals import Intervals
from ddneural.identification.estimate.least_bounds import Evidence, estimate
from ddneural.identification.estimate.rival import find_rival
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.model_set.rate_errors import added, with_rate_errors
from ddneural.identification.parameters.fit import Fit
from ddneural.identification.regression import rms
from ddneural.identification.samples import with_span
from ddneural.runs import Run
from ddneural.system.model import Model, Uncertainty

_CANDIDATES, _MOST_INTERVALS = 16, 6
_LONGER = 4
_LEAST_UNBLURRED = 0.5  # hidden states take up slow forces, so long windows show too little
_CORRELATED = (
    "The fitted parameters err together. Each interval is as far as its parameter goes, and the claim covers "
    "the combinations that the fit allows, not every corner of those intervals."
)


def estimate_bounds(
    fit: Fit,
    model: Model,
    known: ModelSet,
    runs: Sequence[Run],
    rates: dict[str, RateCheck],
    budget: Budget,
) -> tuple[Model, ModelSet, dict[str, Any]]:
    """`model` has the stated bounds and the intervals that are `known`. The logs need not show those."""
    form, given, zeros = fit.form, model.bounds, np.zeros(len(model.states))
    motion, problem = form.motion(fit.values), form.problem
    rows = list(motion.model.equation_rows)
    # What is stated is only an upper bound, and a looser one must not make the estimate smaller.
    logged = {name: fit.values[name] for name in model.parameters}
    bare = replace(model, parameters=logged, uncertainty=Uncertainty((), zeros, given.noise))
    bare = with_rate_errors(with_span(bare, fit.samples), rates)
    evidence, biases, sizes = _evidence(fit, bare, runs)
    largest = evidence.largest_errors()
    errors = fit_errors(fit, bare, biases, largest[rows])
    evidence = replace(evidence, drift=np.eye(len(zeros))[:, rows] @ errors.at_rest)
    candidates = form.scalings(model, fit.values)[:, np.sort(np.argsort(-sizes)[:_CANDIDATES])]

    def widened(base: Model, generators: Array) -> Model:
        return replace(base, uncertainty=form.widened(base.bounds, generators))

    room = _MOST_INTERVALS
    if form.most_generators is not None:
        room = max(form.most_generators - errors.kept - len(known.box), 0)
    choices = Intervals(problem, candidates.shape[1], room, lambda m, shares: widened(m, candidates * shares))
    stated = zeros if given.forces is None else given.forces
    missed = given.disturbance + motion.largest_response(fit.samples, np.maximum(largest, stated))
    base = bare if problem.tracked else widened(bare, errors.directions[:, : errors.kept])
    found = estimate(problem, base, evidence, choices, missed, budget)

    forces = found.forces.copy()
    forces[rows] = np.maximum(forces[rows] + errors.unseen, errors.within)
    if given.forces is None:  # with M = I, a force is a disturbance of x'
        forces = added(given.disturbance, forces)
        bounds = replace(given, disturbance=forces, noise=found.noise)
    else:
        forces = added(given.forces, forces)
        bounds = replace(given, forces=forces, noise=found.noise)
    bounds = replace(bounds, bias=found.bias, bias_rate=found.bias_rate)
    amounts = ", ".join(f"{model.row_name(row)} within {forces[row]:g}" for row in rows)
    wider = f", and up to {found.shares.max(initial=0):.0%} more where errors grow with the motion"
    note = (
        f"What the model misses is taken to leave {amounts}, with the fitted parameters within "
        f"{DEVIATIONS:g} standard errors of the fit{wider * bool(found.shares.any())}."
    )
    notes = (
        *model.assumptions,
        *found.notes,
        note,
        *_bias_note(model, bounds),
        *[_CORRELATED] * (len(fit.names) > 1),
    )
    model = with_rate_errors(replace(model, uncertainty=bounds, assumptions=notes), rates)
    directions, intervals = (
        errors.directions * (1 + noise_growth(fit, errors.directions)),
        candidates * found.shares,
    )
    model = widened(model, np.hstack([directions[:, : errors.kept], intervals]))
    box = dict(known.box)
    for name, radius in zip(
        fit.names, np.abs(np.hstack([directions, intervals])).sum(axis=1).tolist(), strict=True
    ):
        low, high = box.get(name, (known.centre[name], known.centre[name]))
        box[name] = low - radius, high + radius
    return model, replace(known, box=box, warnings=(*known.warnings, *found.warnings)), found.facts


def _bias_note(model: Model, bounds: Uncertainty) -> Iterator[str]:
    if bounds.bias is None or bounds.bias_rate is None:
        return
    triples = zip(model.inputs, bounds.bias, bounds.bias_rate, strict=True)
    amounts = "; ".join(f"{name} by {size:g}, drifting by {rate:g} a second" for name, size, rate in triples)
    yield f"Beside that, the plant is taken to feel each input off by a slow bias, at most: {amounts}."


def _evidence(fit: Fit, model: Model, runs: Sequence[Run]) -> tuple[Evidence, Array, Array]:
    """Also the bias that lacking forces gave each group's parameters, and how much each parameter does."""
    problem, samples, motion = fit.form.problem, fit.samples, fit.form.motion(fit.values)
    rows, linearised = motion.model.equation_rows, fit.linearised()
    sides, rivals = {}, []
    biases, sizes = np.zeros((len(fit.names), len(fit.groups))), np.zeros(len(fit.names))
    for k, (equations, names) in enumerate(fit.groups):
        own = [fit.names.index(name) for name in names]
        rivals.append(find_rival(problem, model, samples, {rows[e]: linearised[e] for e in equations}))
        biases[own, k] = rivals[-1].shift
        for e in equations:
            sides[rows[e]] = fit.sides[e], len(names) / len(equations)
            effects = linearised[e].terms.std(axis=1) / (fit.sides[e].target.std() or 1.0)
            sizes[own] += effects * np.abs([fit.values[name] for name in names])
    start, end = motion.at_step_ends(samples)
    lacking = np.sum([rival.forces for rival in rivals], axis=0)
    left = np.prod([rival.left for rival in rivals], axis=0)
    loads = np.sum([rival.loads for rival in rivals], axis=0)
    slopes = model.time_base.over_step(start, end)
    evidence = Evidence(
        runs, samples, fit.glitches, slopes, sides, 0 * left, lacking, left, loads, _unblurred(fit, model)
    )
    return evidence, biases, sizes


def _unblurred(fit: Fit, model: Model) -> Array:
    """Beside hidden states the windows can be so short that a row's residual is mostly a sensor's noise.

    That shows in longer ones, where it falls faster than a force's would: a white force's falls by the root.
    """
    problem, shares = fit.form.problem, np.ones(len(model.states))
    if problem.hidden_states and problem.deployment and all(fit.windows):
        longer = fit.tables.sides(fit.values, [_LONGER * window for window in fit.windows])
        for i, *both in zip(model.equation_rows, fit.sides, longer, strict=True):
            short, long = (np.abs(rows.residual(np.ones(1))) for rows in both)
            if model.states[i] not in problem.hidden_states and _LONGER * rms(long) < rms(short):
                shares[i] = np.clip(np.sqrt(_LONGER) * long.max() / short.max(), _LEAST_UNBLURRED, 1.0)
    return shares
