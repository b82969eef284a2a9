"""One update of the observer as every export makes it: wrap, clamp, estimate, and shift the memory."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import NUMPY, Algebra, Array, Value
from ddneural.errors import InputError
from ddneural.export.wrapping import Wrap
from ddneural.problem import Problem
from ddneural.proof.observer.observer_error import reading_noise
from ddneural.system.model import Model
from ddneural.system.observer import Observer

# Arguments are clamped at this multiple of the ranges, so that nothing overflows to ∞ − ∞.
CLAMP = 2.0**20


@dataclass(frozen=True, eq=False)
class Estimation:
    problem: Problem
    model: Model
    observer: Observer

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Estimation":
        if model.observer is None:
            raise InputError("this result has no observer; synthesize it with deployment.observer = true")
        return cls(problem, model, model.observer)

    @property
    def sensors(self) -> list[str]:
        return [self.model.states[i] for i in self.observer.measured]

    @property
    def memory_size(self) -> int:
        return self.observer.warm_up * self.observer.block_size

    @property
    def block_ranges(self) -> Array:
        """What the readings and the input can be while the state is within its ranges."""
        noise = np.outer(reading_noise(self.model, self.observer), (-1.0, 1.0))
        return np.vstack([self.problem.ranges[list(self.observer.measured)] + noise, self.problem.limits])

    @property
    def clamp(self) -> float:
        return CLAMP * float(np.abs(self.block_ranges).max())

    def wrap(self, periodic_only: bool = False) -> Wrap:
        """Of the readings. Its windows leave room for the sensors' noise, which may exceed the estimate's."""
        whole = (Wrap.of_plant if periodic_only else Wrap.of)(
            self.problem, replace(self.model, observer=None)
        )
        measured = list(self.observer.measured)
        return Wrap(tuple(whole.wrapped[i] for i in measured), whole.start[measured])

    def estimate(self, algebra: Algebra, history: Value) -> Value:
        model = self.model
        return self.observer.estimate(algebra, history, model.state_equilibrium, model.input_equilibrium)


class ExactObserver:
    """observer.onnx in float64, on one loop a row."""

    def __init__(self, estimation: Estimation) -> None:
        self._estimation, self._wrap, self._clamp = estimation, estimation.wrap(), estimation.clamp

    @np.errstate(all="ignore")
    def __call__(self, sensors: Array, last_actions: Array, memory: Array) -> tuple[Array, Array]:
        """The estimate and the next memory."""
        readings = self._wrap.apply(NUMPY, sensors.T, np.floor).T
        history = np.clip(np.hstack([readings, last_actions, memory]), -self._clamp, self._clamp)
        valid = np.isfinite(np.hstack([sensors, last_actions, memory])).all(axis=1, keepdims=True)
        kept = np.where(np.isfinite(memory).all(axis=1, keepdims=True), memory, 0.0)
        return (
            np.where(valid, self._estimation.estimate(NUMPY, history.T).T, np.nan),
            np.where(valid, history[:, : memory.shape[1]], kept),
        )
