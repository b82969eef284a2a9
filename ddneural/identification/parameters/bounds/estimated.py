"""A set of plants from the fit's residuals and standard errors. It is an estimate, not a guarantee."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.model_set import estimated_bounds
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.parameters.bounds.given import (
    Bounds,
    box_generators,
    stated_forces,
    uncertainty_of,
)
from ddneural.identification.parameters.fitting import ParameterFit
from ddneural.identification.parameters.plant import Motion, intervals, points_in_ranges
from ddneural.problem import Problem
from ddneural.system.model import Model, Spread

_DEVIATIONS = 3.0
_FOLDED = 0.25  # of each force: the most that it grows to spare the proof some variables


def estimate_bounds(problem: Problem, model: Model, fit: ParameterFit, rates: dict[str, RateCheck]) -> Bounds:
    names, samples, motion = problem.fitted_parameters, fit.tables.samples, Motion(model)
    largest = [
        estimated_bounds.largest_error(rows, np.ones(1), len(names) / len(fit.sides)) for rows in fit.sides
    ]
    forces = np.maximum(stated_forces(problem), largest)
    directions, effects = _directions(problem, motion, fit.covariance, forces)
    folded = np.all(np.cumsum(effects[::-1], axis=0)[::-1] <= _FOLDED * forces, axis=1)
    forces = np.array([rounded_up(force) for force in forces + effects[folded].sum(axis=0)])
    generators = np.zeros((len(model.parameters), np.count_nonzero(~folded)))
    generators[[list(model.parameters).index(name) for name in names]] = directions[:, ~folded]
    generators = np.hstack([box_generators(model.parameters, intervals(problem)), generators])
    uncertainty = uncertainty_of(problem, model, forces, generators)

    found = [
        f"equation {k + 1} within {force:g}"
        + (f" (seen as means over {rows.window:.3g} s)" if rows.window else "")
        for k, (force, rows) in enumerate(zip(forces, fit.sides, strict=True))
    ]
    notes = [estimated_bounds.estimate_note(found)]
    if names:
        notes.append(
            f"The fitted parameters are taken to be within {_DEVIATIONS:g} standard errors of the fit."
        )
    unit, spreads, disturbance = np.eye(len(model.states)), [], uncertainty.disturbance.copy()
    for name, radius, bias, note in estimated_bounds.rate_allowances(rates):
        i = model.states.index(name)
        spreads += [Spread(unit[:, [i]], radius * unit[[i]])] * bool(radius)
        disturbance[i] = max(disturbance[i], bias)
        notes.append(note)

    def slopes() -> Array:
        start, end = (motion.at(ends) for ends in samples.step_ends(slice(0, len(samples) - 1)))
        return start if problem.step else (start + end) / 2

    assert uncertainty.forces is not None
    missed = disturbance + motion.largest_response(samples, uncertainty.forces)
    noise, noise_notes, cautions = estimated_bounds.noise_bounds(problem, samples, slopes, fit.window, missed)
    radii = np.abs(directions).sum(axis=1).tolist()
    box = {name: (fit.values[name] - r, fit.values[name] + r) for name, r in zip(names, radii, strict=True)}
    uncertainty = replace(uncertainty, spreads=tuple(spreads), disturbance=disturbance, noise=noise)
    return Bounds(uncertainty, intervals(problem) | box, (*notes, *noise_notes, *cautions), tuple(cautions))


def _directions(problem: Problem, motion: Motion, covariance: Array, forces: Array) -> tuple[Array, Array]:
    """Independent errors of the fit, one a column, and a row with the most that each does to each equation.

    They are turned so that the first few do nearly all that can be done within the ranges.
    """
    names, model = problem.fitted_parameters, motion.model
    if not names:
        return np.zeros((0, 0)), np.zeros((0, len(forces)))
    errors = np.sqrt(np.diag(covariance)) + np.finfo(float).tiny ** 0.25
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    directions = _DEVIATIONS * errors[:, None] * axes * np.sqrt(variances.clip(min=0))
    points = points_in_ranges(problem, model, 2000)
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
    shares = (effects / np.where(forces > 0, forces, 1.0)[:, None]).reshape(len(names), -1)
    turn = np.linalg.eigh(shares @ shares.T)[1][:, ::-1]
    return directions @ turn, np.abs(np.tensordot(turn.T, effects, 1)).max(axis=2)
