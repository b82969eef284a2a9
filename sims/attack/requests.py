"""What a hostile operator asks of the controller at each update."""

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem

_WILD = (np.nan, np.inf, -np.inf, 1e30, -1e30)
_WILD_SHARE = 0.2


def spread_within(intervals: Array, count: int, random: np.random.Generator) -> Array:
    """One row for each run. Two values of three lie at an end of their interval."""
    shares = random.uniform(-1, 2, (count, len(intervals))).clip(0, 1)
    return np.asarray(np.clip(intervals[:, 0] + shares * np.ptp(intervals, axis=1), *intervals.T))


def spoiled(values: Array, random: np.random.Generator) -> Array:
    """In one run of eight, some of the values are huge or not finite."""
    wild = (np.arange(len(values)) % 8 == 7)[:, None] & (random.random(values.shape) < _WILD_SHARE)
    return np.where(wild, random.choice(_WILD, values.shape), values)


class JumpingSetPoints:
    """The runs take turns: at random, as a square wave, at the top speed, and on arrival.

    The last three jump to the far end of the interval. `pace` is the loop's time constant, in updates.
    """

    def __init__(self, problem: Problem, count: int, pace: float, random: np.random.Generator) -> None:
        self._intervals, self._tracked, self._random = problem.set_points, problem.tracked, random
        self.values = spread_within(self._intervals, count, random)
        self._kind = (np.arange(count) // 3 % 4)[:, None]
        self._dwell = np.ceil((4 * pace) ** random.random(self.values.shape) ** 0.5)
        self._nearness = random.uniform(0.01, 0.5, self.values.shape) * np.ptp(self._intervals, axis=1)
        self._age, self._speed = np.zeros((2, *self.values.shape))
        self._position = np.full(self.values.shape, np.nan)

    def __call__(self, states: Array) -> Array:
        position, random, (low, high) = states[:, self._tracked], self._random, self._intervals.T
        speed = np.nan_to_num((position - self._position) * np.sign(self.values - position))
        due = np.choose(
            self._kind,
            [
                random.random(speed.shape) < 1 / self._dwell,
                self._age >= self._dwell,
                (speed > 0) & (speed < self._speed) & (self._age >= self._dwell),
                np.abs(self.values - position) < self._nearness,
            ],
        )
        far = np.where(self.values - low > high - self.values, low, high)
        drawn = spread_within(self._intervals, len(states), random)
        self.values = np.where(due, np.where(self._kind == 0, drawn, far), self.values)
        self._age, self._speed, self._position = np.where(due, 0, self._age + 1), speed, position
        return spoiled(self.values, random)
