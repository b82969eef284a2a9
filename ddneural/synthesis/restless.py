"""Finds a plant of the set that no input can hold anywhere in the ranges, so that no training is wasted."""

import itertools

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.system.model import Model

_MOST_CORNERS = 8
_AT_A_LIMIT = 0.999
_MOST_BOXES = 20_000
_BALANCED = 1e-6  # of the drift: what is left of it at a state of rest


def restless_plant(problem: Problem, model: Model) -> str | None:
    """Why there can be no certificate, or None. The prover confirms what a search only suggests."""
    if model.drift != "lasting" or not np.isfinite(problem.limits).all():
        return None
    corners = itertools.product((-1.0, 1.0), repeat=model.parameter_unknowns)
    for corner in map(np.array, itertools.islice(corners, _MOST_CORNERS)):
        signs = np.tile((-1.0, 1.0), (len(model.frictions), 1))
        box = np.vstack([problem.ranges, problem.limits, np.column_stack([corner, corner]), signs])
        if (left := _least_imbalance(model, box)) is not None and _never_balanced(model, box, left):
            return _reason(model, corner, left)
    return None


def _split(model: Model, point: Array) -> tuple[Array, Array, Array | None]:
    state, control, choice = np.split(point, np.cumsum([len(model.states), len(model.inputs)]))
    return state, control, choice if len(choice) else None


@np.errstate(all="ignore")
def _least_imbalance(model: Model, box: Array) -> Array | None:
    """The least forces that remain within the box; None if they can vanish."""
    from scipy.optimize import least_squares

    middle, half = box.mean(axis=1), np.diff(box)[:, 0] / 2

    def forces(shares: Array) -> Array:
        terms = model.term_values(NUMPY, *_split(model, (middle + half * shares)[:, None]))
        return np.asarray(np.nan_to_num(model.coefficients @ terms[:, 0], nan=1e50).clip(-1e50, 1e50))

    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
    start = np.append((rest - middle[: len(rest)]) / half[: len(rest)], np.zeros(model.unknowns))
    if not (drift := np.linalg.norm(forces(start))):
        return None
    found = least_squares(lambda s: forces(s) / drift, start, bounds=(-1, 1), xtol=1e-15, gtol=1e-15)
    # Stiff terms must cancel exactly along what is left, which the search alone does not achieve.
    slopes = found.jac[:, np.abs(found.x) < _AT_A_LIMIT]
    left = found.fun - slopes @ np.linalg.lstsq(slopes, found.fun, rcond=_BALANCED)[0]
    return left * drift if np.linalg.norm(left) > _BALANCED else None


def _never_balanced(model: Model, box: Array, direction: Array) -> bool:
    """Whether the forces push along this direction everywhere in the box."""
    graph, fixed = Graph(), box[:, 0] == box[:, 1]
    point = graph.column(box[:, 0])
    point[~fixed] = graph.variables(len(box[~fixed]))
    forces = graph.matmul(model.coefficients, model.term_values(graph, *_split(model, point)))
    claim = Claim("no rest", box[~fixed], (), graph.sum(-direction, forces), ())
    return NativeBackend(max_boxes=_MOST_BOXES)(claim, Budget()).proved


def _reason(model: Model, corner: Array, left: Array) -> str:
    which = ""
    if (spread := model.parameter_spread).size:
        values = zip(model.parameters.items(), spread @ corner, strict=True)
        which = "with " + ", ".join(f"{k} = {value + off:.4g}" for (k, value), off in values if off) + ", "
    rows = np.flatnonzero(np.abs(left) > 0.05 * np.abs(left).max()).tolist()
    amounts = " and ".join(f"{abs(left[i]):.3g} in {model.row_name(i)}" for i in rows)
    return (
        f"{which}no input within the limits lets the plant rest anywhere in the ranges: at best, a force of "
        f"{amounts} is left; widen the limits{' or narrow the intervals' if which else ''}, or check the "
        "equations' constant terms"
    )
