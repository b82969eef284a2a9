"""The steady Kalman filter of the plant at rest, in the terms of an observer's history."""

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.final_error.remainders import PlantRemainder
from ddneural.synthesis import lqr
from ddneural.system.design import Design
from ddneural.system.observer import Kalman, Observer

_FORGETTING = 0.15  # of LQR's slowest decay: without it, an undisturbed plant's filter would never settle
_FLOAT32_NOISE = 1e-7  # of a reading's range


def kalman_filter(design: Design, observer: Observer, sizes: Array) -> Kalman:
    """The best for white errors that are uniform within their bounds. It does not pull yet.

    The forces are those that the linear plant misses while the states and inputs are within these `sizes`.
    """
    problem, model, timing = design.problem, design.model, design.loop.timing
    (a, b), n, rows = lqr.linearise(model), len(model.states), list(observer.measured)

    def motion(columns: Array, seconds: float) -> list[Array]:
        return np.hsplit(model.time_base.hold(np.hstack([a, columns]), seconds), [n])

    def of_inputs(end: float, seconds: float) -> Array:
        """What the history's inputs do to the state in so long, up to `end` seconds after the sample."""
        effects = np.zeros((n, observer.warm_up + 1, observer.block_size))
        for k, lag in enumerate(timing.lags):
            ages = np.arange(observer.warm_up + 2) * timing.period + end - timing.delay - lag
            steps = [motion(b, age)[1][:, k] for age in ages.clip(0.0, seconds)]
            effects[..., len(rows) + k] = np.diff(steps, axis=0).T
        return effects.reshape(n, -1)

    plant = PlantRemainder(design)
    forces = np.sum(list(plant.bounds(sizes, np.hstack([a, b])).values()), axis=0)
    step, pushes = motion(plant.columns.middle * forces, timing.period)
    weights = _weights(design, step, pushes, rows)
    update = (np.eye(n) - weights @ np.eye(n)[rows]) @ np.hstack([of_inputs(0.0, timing.period), step])
    update[:, : len(rows)] = weights
    gap = np.hstack([of_inputs(timing.lead, timing.lead) - observer.gain, motion(b, timing.lead)[0]])
    reach = 2 * np.ptp(np.vstack([problem.ranges[rows], problem.limits]), axis=1).max()
    return Kalman(update, observer.local.coordinates @ gap, float(reach), np.zeros(n))


def _weights(design: Design, step: Array, pushes: Array, rows: list[int]) -> Array:
    """Of the innovations. The Riccati equation is solved in units of the ranges."""
    from scipy.linalg import solve_discrete_are

    problem, model = design.problem, design.model
    sizes, read = lqr.scales(problem, model)[0], np.eye(len(step))[rows]
    noise = (model.bounds.noise / sizes + _FLOAT32_NOISE)[rows]
    pushes, noise = pushes / sizes[:, None] / noise.max(), np.diag(noise / noise.max()) ** 2
    fading = np.exp(_FORGETTING * lqr.continuous_decay(problem, model) * design.loop.timing.period)
    process = pushes @ pushes.T + 1e-14 * np.eye(len(step))
    spread = solve_discrete_are((fading * step * sizes / sizes[:, None]).T, read.T, process, noise)
    weights = np.linalg.solve(read @ spread @ read.T + noise, read @ spread).T
    return np.asarray(weights * sizes[:, None] / sizes[rows])
