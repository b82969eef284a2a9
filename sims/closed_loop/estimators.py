"""What stands between the sensors and a controller: the certified observer, or LQR's Kalman filter."""

from pathlib import Path

import numpy as np

from ddneural.algebra import Array
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.result import Result
from ddneural.sims.closed_loop.linear_loop import LinearLoop
from ddneural.sims.runtimes import onnx_observer

_FINEST = 1e-6  # of a state's range, and a thousand times that of an input's limits: no variance is zero


class RunningObserver:
    """The folder's observer.onnx, or else the stored observer in float64."""

    def __init__(self, result: Result, directory: str | Path | None, count: int) -> None:
        estimation = Estimation.of(result.problem, result.model)
        self._update = (
            ExactObserver(estimation) if directory is None else onnx_observer(directory, estimation)
        )
        self._measured = list(estimation.observer.measured)
        self._memory = np.zeros((count, estimation.memory_size))

    def __call__(self, readings: Array, last_actions: Array) -> Array:
        estimate, self._memory = self._update(readings[:, self._measured], last_actions, self._memory)
        return estimate


class KalmanFilter:
    """On the linearised model, with the known delay. It starts knowing only the ranges.

    Each error is taken to be uniform within its bound: the sensors' noise, and what the linear model misses
    over the ranges.
    """

    def __init__(self, result: Result, noise: Array, count: int) -> None:
        problem, model, observer = result.problem, result.model, result.model.observer
        assert observer is not None
        self._model, self._loop, self._measured = (
            model,
            LinearLoop.of(problem, model),
            list(observer.measured),
        )
        width = np.ptp(problem.ranges, axis=1)
        pushes = np.hstack(
            [
                self._loop.drift @ np.linalg.inv(observer.mixing) * observer.residuals.forces,
                self._loop.effects.sum(axis=0) * 1e3 * _FINEST * np.ptp(problem.limits, axis=1),
            ]
        )
        self._process = pushes @ pushes.T / 3
        self._sensing = np.diag(np.maximum(noise, _FINEST * width)[self._measured] ** 2 / 3)
        self._covariance, self._offsets = np.diag(width**2 / 12), np.zeros((count, len(width)))
        self._inputs: list[Array] = []

    def __call__(self, readings: Array, last_actions: Array) -> Array:
        loop, measured, rest = self._loop, self._measured, self._model.state_equilibrium
        latest = last_actions - self._model.input_equilibrium
        self._inputs = [latest, *(self._inputs or [latest] * len(loop.effects))[:-1]]
        ahead = self._offsets @ loop.transition.T + np.einsum("inm,irm->rn", loop.effects, self._inputs)
        spread = loop.transition @ self._covariance @ loop.transition.T + self._process
        gain = np.linalg.solve(spread[np.ix_(measured, measured)] + self._sensing, spread[measured]).T
        self._offsets = ahead + (readings - rest - ahead)[:, measured] @ gain.T
        kept = np.eye(len(rest)) - gain @ np.eye(len(rest))[measured]
        self._covariance = kept @ spread @ kept.T + gain @ self._sensing @ gain.T
        return np.asarray(rest + self._offsets)
