"""Estimated bounds for equations of motion. Each generator is a variable of the proof, so there are few."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.identification.estimate.intervals import Intervals
from ddneural.identification.estimate.least_bounds import Evidence, estimate
from ddneural.identification.estimate.rival import find_rival
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.model_set import residuals
from ddneural.identification.model_set.contradiction import added
from ddneural.identification.parameters.at_parameters import Motion
from ddneural.identification.parameters.bounds.given import Bounds
from ddneural.identification.parameters.parameter_fit import ParameterFit
from ddneural.identification.samples import with_span
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.system.model import Model, Spread, Uncertainty

_DEVIATIONS = 3.0
_MOST_GENERATORS, _CANDIDATES = 3, 16
_FOLDED = 0.25  # of each force: the most that it grows to spare the proof a variable
_POINTS = 2000
_CORRELATED = (
    "The fitted parameters err together. Each interval is as far as its parameter goes, and the claim covers "
    "the combinations that the fit allows, not every corner of those intervals."
)


def estimate_bounds(
    problem: Problem,
    model: Model,
    box: Mapping[str, tuple[float, float]],
    runs: Sequence[Run],
    fit: ParameterFit,
    rates: dict[str, RateCheck],
    budget: Budget,
) -> tuple[Bounds, dict[str, Any]]:
    """`model` has the stated bounds and the intervals of `box`. The logs need not show those, so they add."""
    names, samples, given = problem.fitted_parameters, fit.tables.samples, model.uncertainty
    assert given is not None and given.forces is not None
    centres, model = model.parameters, replace(with_span(model, samples), parameters=fit.values)
    motion, rows, unit = Motion(model), list(model.equation_rows), np.eye(len(model.states))
    start, end = (motion.at(ends) for ends in samples.step_ends(slice(0, len(samples) - 1)))
    sides = {row: (own, np.ones(1), len(names) / len(rows)) for row, own in zip(rows, fit.sides, strict=True)}
    slopes = start if problem.step else (start + end) / 2
    rival = find_rival(problem, model, samples, dict(zip(rows, fit.linearised(), strict=True)))
    evidence = Evidence(
        runs, samples, fit.glitches, slopes, sides, np.zeros(len(unit)), rival.forces, rival.left
    )
    largest = evidence.largest_errors()

    spreads, kinematic, notes = [], np.zeros(len(unit)), []
    for name, radius, bias, note in residuals.rate_allowances(rates):
        i = model.states.index(name)
        spreads += [Spread(unit[:, [i]], radius * unit[[i]])] * bool(radius)
        kinematic[i] = bias
        notes.append(note)
    directions, kept, unseen, folded, at_rest = _errors(problem, motion, fit, rival.shift, largest[rows])
    evidence = replace(evidence, drift=unit[:, rows] @ at_rest)
    placed = np.eye(len(model.parameters))[:, [list(model.parameters).index(name) for name in names]]
    candidates = np.diag([model.parameters[name] for name in names])[:, :_CANDIDATES]

    def with_generators(base: Model, generators: Array) -> Model:
        bounds = base.uncertainty
        assert bounds is not None
        earlier = placed[:, :0] if bounds.parameter_spread is None else bounds.parameter_spread
        spread = np.hstack([earlier, placed @ generators[:, generators.any(axis=0)]])
        return replace(base, uncertainty=replace(bounds, parameter_spread=spread if spread.size else None))

    # What is stated is only an upper bound, and a looser one must not make the estimate smaller.
    bare = Uncertainty(tuple(spreads), kinematic, given.noise, np.zeros(len(unit)))
    base = with_generators(replace(model, uncertainty=bare), directions[:, :kept])
    room = max(_MOST_GENERATORS - kept - len(box), 0)
    choices = Intervals(problem, candidates.shape[1], room, lambda m, s: with_generators(m, candidates * s))
    missed = given.disturbance + motion.largest_response(samples, np.maximum(largest, given.forces))
    found = estimate(problem, base, evidence, choices, missed, budget)

    forces = found.forces.copy()
    forces[rows] = np.maximum(forces[rows] + unseen, folded)
    forces = added(given.forces, forces)
    amounts = ", ".join(f"equation {k + 1} within {forces[row]:g}" for k, row in enumerate(rows))
    errors = f"fitted parameters within {_DEVIATIONS:g} standard errors"
    notes = [*found.notes, residuals.forces_note(amounts, errors, found.shares), *notes]
    notes += [_CORRELATED] * (len(names) > 1)
    disturbance = added(given.disturbance, kinematic)
    bounds = replace(given, spreads=tuple(spreads), disturbance=disturbance, noise=found.noise, forces=forces)
    model = replace(model, uncertainty=bounds, assumptions=(*model.assumptions, *notes))
    model = with_generators(model, np.hstack([directions[:, :kept], candidates * found.shares]))
    radii = np.abs(np.hstack([directions, candidates * found.shares])).sum(axis=1).tolist()
    widened = {
        name: (low - r, high + r)
        for name, r in zip(names, radii, strict=True)
        for low, high in [box.get(name, (centres[name], centres[name]))]
    }
    return Bounds(model.uncertainty, {**box, **widened}, model.assumptions, found.warnings), found.facts


def _errors(
    problem: Problem, motion: Motion, fit: ParameterFit, bias: Array, forces: Array
) -> tuple[Array, int, Array, Array, Array]:
    """The fit's independent errors and its `bias`, mixed into columns; so many of the first stay generators.

    Then what the others do to each equation within the ranges, beyond what they do along the logs, where the
    estimated force has it already; all that they do within the ranges; and what they do at rest.
    """
    names, model, samples = problem.fitted_parameters, motion.model, fit.tables.samples
    if not names:
        return np.zeros((0, 0)), 0, 0 * forces, 0 * forces, 0 * forces
    errors = np.sqrt(np.diag(fit.covariance)) + np.finfo(float).tiny ** 0.25
    variances, axes = np.linalg.eigh(fit.covariance / np.outer(errors, errors))
    directions = _DEVIATIONS * errors[:, None] * axes * np.sqrt(variances.clip(min=0))
    directions = np.column_stack([directions, bias])
    usable = np.flatnonzero(samples.kept)
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
    visited = samples.signals(usable[:: -(-len(usable) // _POINTS)])
    points = np.hstack([model.points_within(problem.ranges, problem.limits, _POINTS), rest, visited])
    rates = motion.at(points)

    def imbalance(change: Array) -> Array:
        moved = {name: np.array([model.parameters[name] + c]) for name, c in zip(names, change, strict=True)}
        terms, mass = motion.sides(NUMPY, motion.named(points) | moved)
        inertial = rates.copy() if not mass else np.zeros_like(rates)
        for (i, j), entry in mass.items():
            inertial[i] += entry * rates[j]
        return np.array([inertial[i] - terms[i] for i in model.equation_rows])

    effects = np.array([imbalance(1e-2 * d) - imbalance(-1e-2 * d) for d in directions.T]) / 2e-2
    effects = np.nan_to_num(effects, posinf=0.0, neginf=0.0)
    # Turned so that the first few do nearly all that can be done within the ranges.
    shares = effects[..., :_POINTS] / np.where(forces > 0, forces, 1.0)[:, None]
    shares = shares.reshape(len(effects), -1)
    turn = np.linalg.eigh(shares @ shares.T)[1][:, ::-1]
    effects = np.tensordot(turn.T, effects, 1)

    def unseen(kept: int) -> Array:
        reach = np.linalg.norm(effects[kept:], axis=0)
        beyond = np.maximum(reach[:, :_POINTS].max(axis=1) - reach[:, _POINTS + 1 :].max(axis=1), 0)
        # Along the logs the bias hides a force, so none of it is in the estimated one.
        biased = np.abs(np.tensordot(turn[-1, kept:], effects[kept:, :, :_POINTS], 1)).max(axis=1)
        return np.asarray(beyond + biased)

    kept = next(
        (k for k in range(_MOST_GENERATORS) if (unseen(k) <= _FOLDED * forces).all()), _MOST_GENERATORS
    )
    reach = np.linalg.norm(effects[kept:], axis=0)
    return directions @ turn, kept, unseen(kept), reach[:, : _POINTS + 1].max(axis=1), reach[:, _POINTS]
