"""The linear plants that stand for the true one along its rests."""

import itertools
import math

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.analysis import parameter_cells
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.resting_plant import constant_count
from ddneural.synthesis.tracking.rests import Rests, samples

_MOST_ZONES = 5
_MOST_LOOPS, _MOST_WORK = 60, 48  # the cells of the parameters times the zones, and times the states
_SECANT_POINTS = 4000
_CHANCE = 0.02  # a slope that explains less of what is missed may come from the samples alone
_SLIGHT_CHANGE = 0.04  # of the slopes, across one cell of a parameter


def mean_dynamics(rests: Rests, rows: Array, unknowns: Array | None = None) -> Array:
    """[A B], weighted towards the rests at which the inputs have the least room for what it misses.

    The held states are within these `rows` (low, high).
    """
    n, points = len(rests.model.states), rests.at(samples(rows, 9), unknowns)
    points = points[np.isfinite(points).all(axis=1)] if np.isfinite(points).any() else rests.middle[None]
    if unknowns is not None and np.isfinite(nominal := rests.at(points[:, list(rests.held)])).all():
        points = (points + nominal) / 2  # the loop starts at the nominal rest, and ends at the true one
    limits, bias = rests.problem.limits, rests.model.bias_bound(rests.problem)
    room = (np.minimum(points[:, n:] - limits[:, 0], limits[:, 1] - points[:, n:]) - bias) / rests.sizes[n:]
    mean = np.average(rests.jacobians(points, unknowns), axis=0, weights=room.min(axis=1).clip(0.02) ** -2.0)
    scaled = np.abs(mean * rests.sizes)
    return np.asarray(np.where(scaled > 1e-9 * scaled.max(axis=1, keepdims=True), mean, 0.0))


def steady_solution(
    a: Array, b: Array, held: tuple[int, ...], sizes: Array, push: Array, values: Array
) -> Array:
    """(X, U) with A X + B U = `push` and with these `values` in the held rows; of several, the least U."""
    weights = sizes * np.where(np.arange(len(sizes)) < len(a), 100.0, 1.0)
    system = np.vstack([np.hstack([a, b]), np.eye(len(sizes))[list(held)]]) * weights
    rows = np.abs(system).max(axis=1, keepdims=True).clip(1e-300)
    solution = (
        weights[:, None] * np.linalg.lstsq(system / rows, np.vstack([push, values]) / rows, rcond=1e-13)[0]
    )
    solution[list(held)] = values
    return np.asarray(solution)


def gain_proof(rests: Rests, held: tuple[int, ...], zones: int = 1, reach: Array | None = None) -> GainProof:
    """For a law that reckons from the rests of these `held` states, and passes whole commands.

    With a `reach`, the linear plants suit offsets (x, u) from the rests of about that size.
    """
    n, targets = len(rests.model.states), rests.targets
    cuts = _cuts(rests, min(_MOST_LOOPS // zones, max(_MOST_WORK // max(n, 3), 4)))
    edges = np.linspace(targets[0, 0], targets[0, 1], zones + 1)
    parts = [np.vstack([row, targets[1:]]) for row in itertools.pairwise(edges)]
    slopes = [
        steady_solution(
            mean[:, :n], mean[:, n:], held, rests.sizes, np.zeros((n, len(held))), np.eye(len(held))
        )
        for mean in (mean_dynamics(rests, rows) for rows in parts)
    ]
    dynamics = np.array(
        [[mean_dynamics(rests, rows, cell.middle) for rows in parts] for cell in parameter_cells(cuts)]
    )
    if reach is not None:
        dynamics = dynamics + (dynamics != 0) * np.array(
            [_secant_less_tangent(rests, rows, reach) for rows in parts]
        )
    passed = np.ones((2, len(rests.model.inputs)))
    return GainProof(cuts, edges[1:-1], dynamics, np.array(slopes), passed, rests.box, {})


def zones_needed(rests: Rests) -> int:
    """So that the slopes change little within each zone of the first held state."""
    line = np.tile(rests.middle[list(rests.held)], (9, 1))
    line[:, 0] = np.linspace(rests.targets[0, 0], rests.targets[0, 1], len(line))
    slopes = rests.jacobians(np.nan_to_num(rests.at(line))) * rests.sizes
    change = (
        np.abs(np.diff(slopes, axis=0)).sum(axis=(0, 2)) / np.abs(slopes).max(axis=(0, 2)).clip(1e-300)
    ).max()
    return int(np.clip(np.ceil(change / (3 * _SLIGHT_CHANGE)), 1, _MOST_ZONES))


def _secant_less_tangent(rests: Rests, rows: Array, reach: Array) -> Array:
    """No linear plant follows the even part of the rates, so only their odd part is fitted."""
    rng, points = np.random.default_rng(0), rests.at(samples(rows, 5))
    points = points[np.isfinite(points).all(axis=1)]
    picks = rng.integers(len(points), size=_SECANT_POINTS)
    # Offsets that crowd towards the ends give a fit near that of the least largest error.
    offsets = np.cos(rng.uniform(0, np.pi, (_SECANT_POINTS, len(reach))))
    ahead, behind = (rests.rates(points[picks] + side * offsets * reach) for side in (1, -1))
    bent = np.nan_to_num(
        (ahead - behind) / 2 - np.einsum("pij,pj->pi", rests.jacobians(points)[picks], offsets * reach)
    )
    more = np.linalg.lstsq(offsets, bent, rcond=None)[0].T
    return np.asarray(np.where(np.abs(more) > _CHANCE * np.abs(bent).max(axis=0)[:, None], more, 0.0) / reach)


def _cuts(rests: Rests, most: int) -> tuple[int, ...]:
    """A slope that is wrong within its cell acts like a force that may change, so large ones are cut."""
    count, points = constant_count(rests.model), rests.at(samples(rests.targets, 5))
    points = points[np.isfinite(points).all(axis=1)]
    slopes = rests.jacobians(points) * rests.sizes
    scales = np.abs(slopes).max(axis=(0, 2)).clip(1e-300)
    changes = np.array(
        [
            np.abs((rests.jacobians(points, unit) * rests.sizes - slopes) / scales[:, None]).sum(axis=2).max()
            for unit in np.eye(count)
        ]
    )
    cuts = np.ones(count, dtype=int)
    while count and (changes / cuts).max() > _SLIGHT_CHANGE:
        more = cuts + (np.arange(count) == np.argmax(changes / cuts))
        if math.prod(more) > most:
            break
        cuts = more
    return tuple(cuts.tolist())
