"""The certified observer, running in many loops."""

from pathlib import Path

import numpy as np

from ddneural.algebra import Array
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.result import Result
from ddneural.sims.runtimes import onnx_observer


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
