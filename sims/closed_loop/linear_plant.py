"""The linearised model from one update to the next, for the Kalman filter and for planning a warm-up."""

import math
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.system.model import Model
from ddneural.system.timing import timing_of
from ddneural.time_base import TimeBase


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """x_k = `transition` x_(k−1) + Σ `effects`[i] u_(k−1−i) + `drift` d, in offsets from the equilibrium.

    d is a constant addition to x'.
    """

    transition: Array
    effects: Array
    drift: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "LinearPlant":
        assert model.observer is not None
        timing = timing_of(problem, model)
        return cls.sampled(model.observer.dynamics, timing.period, timing.delay + model.lag, model.time_base)

    @classmethod
    def sampled(cls, dynamics: Array, period: float, waits: Array, time_base: TimeBase) -> "LinearPlant":
        """`dynamics` is [A B] of x'. Each input is felt after its entry of `waits`, in seconds."""
        n = len(dynamics)
        a, b = np.hsplit(dynamics, [n])

        def motion(seconds: float) -> list[Array]:
            return np.hsplit(time_base.hold(np.hstack([a, np.eye(n)]), min(max(seconds, 0.0), period)), [n])

        updates = range(math.ceil(waits.max() / period - 1e-9) + 2)
        steps = [[motion(i * period - wait)[1] @ b[:, k] for k, wait in enumerate(waits)] for i in updates]
        transition, drift = motion(period)
        return cls(transition, np.diff(steps, axis=0).swapaxes(1, 2), drift)
