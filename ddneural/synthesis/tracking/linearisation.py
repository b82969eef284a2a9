"""The linear plants that stand for the true one along its rests."""

import math
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.analysis import parameter_cells
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.resting_plant import constant_count
from ddneural.synthesis.tracking.rests import Rests, samples

_MOST_CELLS = 16
_SECANT_POINTS = 4000
_CHANCE = 0.02  # a slope that explains less of what is missed may come from the samples alone
_SLIGHT_CHANGE = 0.04  # of the slopes, across one cell of a parameter


def mean_dynamics(rests: Rests, unknowns: Array | None = None) -> Array:
    """[A B], weighted towards the rests at which the inputs have the least room for what it misses."""
    n, points = len(rests.model.states), rests.at(samples(rests.targets, 17), unknowns)
    points = points[np.isfinite(points).all(axis=1)] if np.isfinite(points).any() else rests.middle[None]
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


def gain_proof(rests: Rests, held: tuple[int, ...]) -> GainProof:
    """For a law that reckons from the rests of these `held` states, and passes whole commands."""
    nominal, n, cuts = mean_dynamics(rests), len(rests.model.states), _cuts(rests)
    slopes = steady_solution(
        nominal[:, :n], nominal[:, n:], held, rests.sizes, np.zeros((n, len(held))), np.eye(len(held))
    )
    dynamics = np.array([mean_dynamics(rests, cell.middle) for cell in parameter_cells(cuts)])
    return GainProof(cuts, dynamics, slopes, np.ones((2, len(rests.model.inputs))), rests.box, {})


def with_secants(rests: Rests, proof: GainProof, reach: Array) -> GainProof:
    """With linear plants that miss less at offsets (x, u) from the rests of up to `reach`."""
    rng, dynamics = np.random.default_rng(0), []
    # Offsets that crowd towards the ends give a fit near that of the least largest error.
    offsets = np.cos(rng.uniform(0, np.pi, (_SECANT_POINTS, len(reach))))
    for cell, tangent in zip(parameter_cells(proof.cuts), proof.dynamics, strict=True):
        points = rests.at(samples(rests.targets, 5), cell.middle)
        points = points[np.isfinite(points).all(axis=1)]
        picks = rng.integers(len(points), size=_SECANT_POINTS)
        # The odd part of the rates, less what the tangents give; no linear plant follows the even part.
        ahead, behind = (rests.rates(points[picks] + side * offsets * reach, cell.middle) for side in (1, -1))
        bent = (ahead - behind) / 2 - np.einsum(
            "pij,pj->pi", rests.jacobians(points, cell.middle)[picks], offsets * reach
        )
        more = np.linalg.lstsq(offsets, np.nan_to_num(bent), rcond=None)[0].T
        dynamics.append(
            tangent
            + np.where(np.abs(more) > _CHANCE * np.abs(bent).max(axis=0)[:, None], more, 0.0)
            * (tangent != 0)
            / reach
        )
    return replace(proof, dynamics=np.array(dynamics))


def _cuts(rests: Rests) -> tuple[int, ...]:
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
        if math.prod(more) > _MOST_CELLS:
            break
        cuts = more
    return tuple(cuts.tolist())
