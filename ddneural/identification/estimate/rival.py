"""A force that imitates a term moves the fit and leaves little residual. The usual ones are tried."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification import regression
from ddneural.identification.parameters.weak_form import window_means
from ddneural.identification.regression import Rows, rms
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.system.model import Model

_MOST_ROWS = 4000
_DISTINCT = 0.02  # of a force: if the model's terms leave less of it, the model has it already
_SHOWN = 2.0  # standard errors; few, because a false alarm costs little
_NEGLIGIBLE = 0.02  # of the residual


@dataclass(frozen=True, eq=False)
class Rival:
    """The fit with dry friction and a constant load, where the logs show them and the model lacks them.

    It moves the unknowns by `shift`. By row, it adds these `forces`, which act at rest too, and has only the
    share `left` of the residual. `loads` is the constant one among them, with its sign.
    """

    shift: Array
    forces: Array
    left: Array
    loads: Array


def find_rival(problem: Problem, model: Model, samples: Samples, equations: Mapping[int, Rows]) -> Rival:
    """`equations` has, by row, the residual as the target, and what each unknown takes from it as a term."""
    tables = {i: rows.thinned(_MOST_ROWS) for i, rows in equations.items()}
    places = np.concatenate([np.full(len(rows), i) for i, rows in tables.items()])
    terms, target, first, last = (
        np.hstack([getattr(rows, name) for rows in tables.values()])
        for name in ("terms", "target", "first", "last")
    )
    weight = np.concatenate([r.weight / (rms(r.target * r.weight) or 1.0) for r in tables.values()])
    overlap = max(1.0, *(r.overlap * len(r) / len(equations[i]) for i, r in tables.items()))
    joint = Rows(terms, target, first, last, weight, overlap)

    tried = []
    for i, values, constant in _usual_forces(problem, model, samples, tables):
        force = np.zeros(len(joint))
        force[places == i] = values
        imitation = regression.solve(replace(joint, target=force)).coefficients
        if rms((own := force - imitation @ terms) * weight) > _DISTINCT * rms(force * weight):
            tried.append((i, imitation, own, constant))
    sizes, order = np.zeros(0), np.argsort(first, kind="stable")
    while tried:
        rows = replace(joint, terms=np.array([own for _, _, own, _ in tried])).select(order)
        solution = regression.solve(rows)
        sizes, errors = solution.coefficients, np.sqrt(np.diag(regression.covariance(rows, solution)))
        errors = np.maximum(_SHOWN * errors, [_NEGLIGIBLE / rms(own * weight) for _, _, own, _ in tried])
        if (np.abs(sizes) >= errors).all():
            break
        del tried[int(np.argmin(np.abs(sizes) / errors))]

    shift, forces, left = np.zeros(len(terms)), np.zeros(len(model.states)), np.ones(len(model.states))
    loads = np.zeros(len(model.states))
    for (i, imitation, own, constant), size in zip(tried, sizes, strict=False):
        shift, target = shift - size * imitation, target - size * own
        forces[i] += abs(size)
        loads[i] += size * constant
    for i in np.flatnonzero(forces).tolist():
        left[i] = min(rms((target * weight)[places == i]), 1.0)
    return Rival(shift, forces, left, loads)


def _usual_forces(
    problem: Problem, model: Model, samples: Samples, tables: Mapping[int, Rows]
) -> Iterator[tuple[int, Array, bool]]:
    """Each with its row, and whether it is constant."""
    if problem.hidden_states:  # they were chosen to leave no residual
        return
    speeds = {model.states.index(state.rate) for state in problem.states.values() if state.rate}
    speeds -= {i for rows in model.friction_rows for i in rows}
    for i, rows in tables.items():
        yield i, np.ones(len(rows)), True
        speed = np.nan_to_num(samples.states[i])
        if i in speeds and rows.window is None:
            yield i, np.sign(speed[rows.first]), False
        elif i in speeds:
            sizes = np.abs(speed[:-1]) + np.abs(speed[1:])
            signs = (speed[:-1] + speed[1:]) / np.where(sizes > 0, sizes, 1.0)  # the mean along each step
            yield i, window_means(samples, rows, signs), False
