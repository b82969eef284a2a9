"""The matrices of a tracker: a model of the path, a Kalman filter of the error, and LQR with integrators."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ddneural.algebra import Array
from ddneural.proof.gains.analysis import reading_noise, sampled_timing
from ddneural.proof.gains.sampled_plant import SampledPlant
from ddneural.proof.matrices.spans import Blocks
from ddneural.synthesis import lqr
from ddneural.synthesis.tracking.linearisation import steady_solution
from ddneural.synthesis.tracking.rests import Rests
from ddneural.system.tracker import Governor, RestMap, Tracker

LEAST_NOISE = 1e-4
"""As a share of half a state's range: no sensor is trusted further, whatever the problem says."""
_BUMP_UPDATES = 5
_COARSE = 0.03  # of half a range: the path does not start from a reading or an estimate that is worse


class Tuning(NamedTuple):
    """What the search varies. None has a unit; times are in the slowest time constant of their own LQR."""

    effort: float = 1.0
    """The weight of the inputs, over that of the held states."""
    others: float = 0.1
    """The weight of the states that are not held."""
    integral: float = 0.5
    """The rate at which the integrators' weight takes over."""
    trust: float = 0.1
    """The size of the force that the filter expects, as a share of the inputs' half-range."""
    path_effort: float = 1.0
    path_others: float = 0.1
    smoothing: float = 0.3
    """The time constant with which the path takes up the goals' speed."""
    trailing: float = 0.3
    """The time by which the path follows the goals, beyond the smoothing."""


@dataclass(frozen=True, eq=False)
class DelayedPlant:
    """next ξ = `a` ξ + `b` v, for the state and the inputs on their way; in units in which all are of size 1.

    `steady` is how (ξ, v) follow the held states at rest, and `ramp` what is added for a steady step of them.
    """

    rests: Rests
    a: Array
    b: Array
    sizes: Array
    steady: Array
    ramp: Array

    @classmethod
    def of(cls, rests: Rests, dynamics: Array) -> "DelayedPlant":
        (n, m), held = (len(dynamics), len(rests.model.inputs)), rests.held
        sampled = SampledPlant.of(
            dynamics[:, :n], dynamics[:, n:], sampled_timing(rests.problem, rests.model), rests.sizes[:n]
        )
        depth = max(sampled.felt)
        felt = [
            sampled.felt[age].middle if age in sampled.felt else np.zeros((n, m)) for age in range(depth + 1)
        ]
        a = np.vstack([np.hstack([sampled.end.middle, *felt[1:]]), np.eye(depth * m, n + depth * m, n - m)])
        a[n : n + m] = 0.0
        b = np.vstack([felt[0], np.eye(depth * m, m)])
        sizes = np.concatenate([rests.sizes[:n], np.tile(rests.sizes[n:], depth + 1)])
        a, b = np.hsplit(np.hstack([a, b]) * sizes / sizes[:-m, None], [len(a)])
        change, ones, none = a - np.eye(len(a)), np.ones(len(sizes)), np.zeros((len(held), len(held)))
        steady = steady_solution(change, b, held, ones, np.zeros((len(a), len(held))), np.eye(len(held)))
        return cls(rests, a, b, sizes, steady, steady_solution(change, b, held, ones, steady[:-m], none))

    def weights(self, others: float) -> tuple[Array, Array]:
        rests, n = self.rests, len(self.rests.model.states)
        q, r = lqr.cost_weights(rests.problem, rests.model)
        shares = np.where(np.isin(np.arange(n), rests.held), 1.0, others)
        states = np.concatenate([np.diag(q) * rests.sizes[:n] ** 2 * shares, np.zeros(len(self.a) - n)])
        return np.diag(states + 1e-12), np.diag(np.diag(r) * rests.sizes[n:] ** 2)

    def regulator(self, effort: float, others: float) -> tuple[Array, Array, float]:
        """LQR's gain, its cost, and the updates in the time constant of the held states."""
        q, r = self.weights(others)
        gain, cost = _regulator(self.a, self.b, q, effort * r)
        # The mean delay of the step response is little moved by a slow mode that the held states do not see.
        closed, held = self.a - self.b @ gain, list(self.rests.held)
        delays = np.linalg.solve(np.eye(len(closed)) - closed, self.steady[: len(closed)])[held]
        return gain, cost, float(np.abs(np.diag(delays)).max().clip(1.0))

    def filter_gain(self, trust: float) -> tuple[Array, Array]:
        """The Kalman gain, and the rows that are read."""
        rests, n, size = self.rests, len(self.rests.model.states), len(self.a)
        read = [i for i, state in enumerate(rests.problem.states.values()) if state.measured]
        noise = np.maximum(rests.model.bounds.noise / rests.sizes[:n], LEAST_NOISE)[read]
        pushed = self.b[:n] + self.a[:n, n:].reshape(n, -1, self.b.shape[1]).sum(axis=1)
        rates = np.abs(np.hstack([self.a[:n, :n] - np.eye(n), pushed])).max(axis=1)
        process = trust**2 * (pushed @ pushed.T + np.diag(0.01 * rates) ** 2)
        rows = np.eye(size)[read]
        errors = solve_discrete_are(
            self.a[:n, :n].T, rows[:, :n].T, process / noise.min() ** 2, np.diag(noise / noise.min()) ** 2
        )
        gain = errors[:, read] @ np.linalg.inv(errors[np.ix_(read, read)] + np.diag(noise / noise.min()) ** 2)
        return np.vstack([gain, np.zeros((size - n, len(read)))]), rows


def _regulator(a: Array, b: Array, q: Array, r: Array) -> tuple[Array, Array]:
    cost = solve_discrete_are(a, b, q, r)
    return np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a), cost


def tracker(plant: DelayedPlant, rest_map: RestMap, governor: Governor, tuning: Tuning) -> Tracker:
    """It takes nothing from the last actions at the hand-over, until `reach` is set."""
    a, b, held = plant.a, plant.b, list(rest_map.held)
    size, (n, m), count = len(a), (len(plant.rests.model.states), b.shape[1]), len(held)
    inner = Blocks(path=size, speed=count, bump=m, estimate=size, integral=count)
    # Each signal is a matrix over (reading, inner part, the goals' step, actions).
    every = np.eye(n + inner.size + count + m)
    reading, memory, step, actions = np.split(every, np.cumsum([n, inner.size, count]))
    path, speed, bump, predicted, integral = (memory[part] for part in inner.values())

    path_gain, _, path_updates = plant.regulator(tuning.path_effort, tuning.path_others)
    smoothing = tuning.smoothing * path_updates
    trailed = plant.ramp[:size] - (smoothing + tuning.trailing * path_updates) * plant.steady[:size]
    planned = plant.ramp[size:] @ speed - path_gain @ (path - trailed @ speed) + bump
    lead = path[held]
    expected, feedforward = path - plant.steady[:size] @ lead, planned - plant.steady[size:] @ lead

    gain, integral_gain, updates = _with_integrators(plant, tuning)
    correction, rows = plant.filter_gain(tuning.trust)
    estimate = predicted + correction @ (rows[:, :n] @ reading - rows @ (expected + predicted))
    command = feedforward - gain @ estimate - integral_gain @ integral
    unwinding = -np.linalg.pinv(integral_gain)
    following = [
        a @ path + b @ planned - plant.steady[:size] @ step,
        speed + (step - speed) / (1 + smoothing),
        bump * (1 - 1 / _BUMP_UPDATES),
        a @ estimate + b @ (actions - feedforward),
        integral + reading[held] / updates + unwinding @ (actions - command) / (1 + updates / 2),
    ]

    # At the hand-over the path starts from the state, and the integrators from the last actions.
    given = np.eye(n + m)
    start = np.zeros((inner.size, n + m))
    known = reading_noise(plant.rests.problem, plant.rests.model) < _COARSE * plant.sizes[:n]
    start[:n] = given[:n] * (known & ~np.isin(np.arange(n), held))[:, None]
    start[inner["integral"]] = unwinding @ given[n:]
    first = command[:, :n] @ given[:n] + command[:, n : n + inner.size] @ start
    start[inner["bump"]] = given[n:] - first

    states, inputs, goals = plant.sizes[:n], plant.sizes[size:], plant.sizes[held]
    units = np.concatenate([states, np.ones(inner.size), goals, inputs])
    return Tracker(
        rest_map,
        len(plant.rests.problem.tracked),
        governor,
        goals[:, None] * lead[:, n : n + inner.size],
        _tidy(command[:, : n + inner.size]) * inputs[:, None] / units[: n + inner.size],
        _tidy(np.vstack(following) - memory) / units,
        _tidy(start) / np.concatenate([states, inputs]),
        np.zeros(m),
    )


def _with_integrators(plant: DelayedPlant, tuning: Tuning) -> tuple[Array, Array, float]:
    """The gains on the state and on the integrators, which add the error over so many updates."""
    held, size, (q, r) = list(plant.rests.held), len(plant.a), plant.weights(tuning.others)
    updates = plant.regulator(tuning.effort, tuning.others)[2]
    a = block_diag(plant.a, np.eye(len(held)))
    a[size:, :size] = np.eye(size)[held] / updates
    b = np.vstack([plant.b, np.zeros((len(held), len(r)))])
    # A plant that settles by itself needs little gain on its state, and the integrators must still act.
    steady = plant.steady[size:]
    weight = tuning.integral**2 * (q[np.ix_(held, held)] + tuning.effort * steady.T @ r @ steady)
    gain = _regulator(a, b, block_diag(q, weight), tuning.effort * r)[0]
    return gain[:, :size], gain[:, size:], updates


def _tidy(matrix: Array) -> Array:
    """What is zero but for rounding is made zero, so that the exports can skip it."""
    return np.where(np.abs(matrix) > 1e-10 * np.abs(matrix).max(axis=1, keepdims=True), matrix, 0.0)
