"""Which combinations of a robot's parameters the logs determine.

Only some combinations move the robot at all: its base parameters. Each is named after one member, the
nearest to the root. A rough least-squares fit then tells which of them stand out from the noise. That fit
only chooses; the values come from the same fit as for typed equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.adapters.robots import dynamics
from ddneural.adapters.robots.logged_motion import averaged_balances
from ddneural.adapters.robots.signals import JointSignals
from ddneural.adapters.robots.tree import PARAMETERS, Robot
from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.runs import Run

_RANDOM_MOTIONS = 200
_LEAST_SIGNIFICANCE = 4.0
_MOST_UNEXPLAINED = 0.5
# On clean logs the residual is the error of the quadrature, which does not average out.
_LEAST_SHARE = 0.003


@dataclass(frozen=True)
class BaseParameter:
    """Σ weights · the robot's values. The weight of `index`, which gives it its name, is 1."""

    index: int
    weights: Array


def base_parameters(robot: Robot) -> list[BaseParameter]:
    motions = np.random.default_rng(0).normal(size=(3, _RANDOM_MOTIONS, len(robot.joints)))
    rows = np.concatenate(dynamics.regressor(robot, *motions))[:, :-1] / np.sqrt(_RANDOM_MOTIONS)
    table = np.asarray(np.linalg.qr(rows, mode="r"))
    order = _preference(robot)
    chosen: list[int] = []
    rest = table[:, order]
    while (sizes := np.linalg.norm(rest, axis=0)).max() > 1e-9:
        # A member that hardly counts, as under a nearly right angle, must not stand for the others.
        first = int(np.argmax(sizes >= 1e-3 * sizes.max()))
        chosen.append(order[first])
        rest = rest - np.outer(rest[:, first], rest[:, first] @ rest) / sizes[first] ** 2
    chosen.sort()
    weights = np.linalg.lstsq(table[:, chosen], table, rcond=None)[0]
    weights[np.abs(weights) < 1e-11] = 0
    return [BaseParameter(index, np.append(row, 0)) for index, row in zip(chosen, weights, strict=True)]


def _preference(robot: Robot) -> list[int]:
    """From the root outwards; in each link, the inertia about its axis before the others."""
    order = []
    for i, joint in enumerate(robot.joints):
        diagonal = [f"inertia_{'xyz'[k]}{'xyz'[k]}" for k in np.argsort(-np.abs(joint.axis), kind="stable")]
        names = dict.fromkeys(["mass"] * joint.slides + diagonal + [*PARAMETERS[1:], "mass"])
        order += [i * len(PARAMETERS) + PARAMETERS.index(name) for name in names]
    return order


def determined(
    candidates: list[BaseParameter],
    problem: Problem,
    runs: Sequence[Run],
    robot: Robot,
    signals: list[JointSignals],
) -> list[BaseParameter]:
    """Those that the runs fix. The least certain is set to the file's value, until all others are clear."""
    columns = [candidate.index for candidate in candidates]
    guesses = np.array([candidate.weights @ robot.values for candidate in candidates])
    trials = []
    for regressor, forces in averaged_balances(problem, runs, signals, robot):
        shares = regressor[:, :, columns] * guesses
        sizes = np.sqrt(np.mean(np.sum(shares**2, axis=2) + forces**2, axis=0))
        weights = 1 / np.maximum(sizes, 1e-3 * sizes.max() + 1e-300)
        matrix = (regressor[:, :, columns] * weights[:, None]).reshape(-1, len(columns))
        missed = ((forces - regressor @ robot.values) * weights).ravel()
        # Without a known force, every multiple of the parameters explains the logs as well.
        known = ((forces - regressor[:, :, -1]) * weights).ravel()
        if len(missed) >= 4 * len(columns) and known.any():
            residual = missed - matrix @ (_solver(matrix) @ missed)
            trials.append((residual @ residual / (known @ known), matrix, missed, _rms(known)))
    # Where noise is all there is, least squares shrinks every parameter to 0, and is sure of it.
    if not any(trial[0] < _MOST_UNEXPLAINED for trial in trials):
        return []
    _, matrix, missed, force = min(trials, key=lambda trial: trial[0])
    passive = np.array([PARAMETERS[i % len(PARAMETERS)] in ("rotor", "damping", "friction") for i in columns])
    kept = list(range(len(columns)))
    while kept:
        merits = _merits(matrix[:, kept], missed, guesses[kept], passive[kept], force)
        if merits.min() >= 1:
            break
        del kept[len(kept) - 1 - int(np.argmin(merits[::-1]))]
    return [candidates[k] for k in kept]


def _merits(matrix: Array, missed: Array, guesses: Array, passive: Array, force: float) -> Array:
    """At least 1 where the fitted value or the file's is clear of both the noise and the quadrature."""
    solver = _solver(matrix)
    fitted = guesses + (change := solver @ missed)
    residual = missed - matrix @ change
    # Neighbouring windows overlap by half, so there are about half as many independent rows.
    errors = np.sqrt(2 * solver**2 @ residual**2 * len(missed) / (len(missed) - len(guesses)))
    sizes = np.maximum(np.abs(guesses), np.where(passive, fitted, np.abs(fitted)))
    with np.errstate(divide="ignore", invalid="ignore"):
        own_part = 1 / np.sqrt(len(missed) * np.sum(solver**2, axis=1))
        merits = np.minimum(sizes / errors / _LEAST_SIGNIFICANCE, sizes * own_part / force / _LEAST_SHARE)
    return np.where(matrix.any(axis=0), np.nan_to_num(merits), 0)


def _solver(matrix: Array) -> Array:
    """The pseudo-inverse, but huge along what the matrix does not fix, so that its error is huge too."""
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-100)
    left, singular, right = np.linalg.svd(matrix / norms, full_matrices=False)
    return np.asarray((right.T / np.maximum(singular, 1e-9)) @ left.T / norms[:, None])


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
