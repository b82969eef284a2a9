"""The commands that a hostile source proposes to a safety filter."""

import math

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.sims.attack.requests import spoiled, spread_within
from ddneural.sims.attack.trials import Trials
from ddneural.sims.initial_states import certified_design

_SHORTEST_RUN, _TIME_CONSTANTS = 400, 20
_BETWEEN_AIMS = 4  # updates


class RandomSteps:
    """Within the limits and often at them. Each run has its own mean length of a step, up to `longest`."""

    def __init__(self, limits: Array, count: int, longest: float, random: np.random.Generator) -> None:
        self._limits, self._random, self._dwell = limits, random, longest ** random.random((count, 1))
        self._values = spread_within(limits, count, random)

    def __call__(self, states: Array) -> Array:
        due = self._random.random(self._values.shape) < 1 / self._dwell
        self._values = np.where(due, spread_within(self._limits, len(due), self._random), self._values)
        return self._values


class Harassment:
    """The runs take turns: random steps, a limit for good, and twice the limit that leads to a wall soonest.

    Each of the last aims at one end of a range, one constraint or V's level, and now and then at another.
    Some proposals are huge or not finite. `patience` is the most updates.
    """

    def __init__(self, trials: Trials, patience: int) -> None:
        self._trials, self._design, random = trials, certified_design(trials.result), trials.random
        self._limits, self._pace = trials.result.problem.limits, trials.linear.time_constant
        self._updates = min(trials.warm_up + max(_SHORTEST_RUN, _TIME_CONSTANTS * self._pace), patience)
        self._steps = RandomSteps(self._limits, trials.count, 4 * self._pace, random)
        self._kind = (np.arange(trials.count) // 3 % 4)[:, None]
        low, high = self._limits.T
        self._extreme = np.where(random.random((trials.count, len(low))) < 0.5, low, high)
        self._aimed, self._aims = self._extreme.copy(), random.integers(1 << 30, size=(trials.count,))
        self._ahead = trials.period * self._pace ** random.random((trials.count, 1))
        self.settled, self.share = np.zeros(trials.count, dtype=bool), 0.0

    def run(self, thorough: bool = True) -> None:
        """Unless it is `thorough`, it ends at the first breach."""
        for _ in self._trials.advance(math.ceil(self._updates), self._propose):
            if self._trials.found and not thorough:
                break

    def _propose(self, states: Array) -> Array:
        random = self._trials.random
        if self._trials.loop.updates % _BETWEEN_AIMS == 0:
            self._aims += random.random(len(states)) < _BETWEEN_AIMS / (4 * self._pace)
            for k, ends in enumerate(self._limits):
                column = np.arange(len(self._limits)) == k
                low, high = (self._harm(states, np.where(column, end, self._aimed)) for end in ends)
                self._aimed[:, k] = np.where(high > low, ends[1], ends[0])
        choices = [self._steps(states), self._extreme, self._aimed, self._aimed]
        return spoiled(np.choose(self._kind, choices), random)

    def _harm(self, states: Array, inputs: Array) -> Array:
        """The value of what each run aims at, after two steps of Euler's rule."""
        rows = np.arange(len(states))
        for _ in range(2):
            states = states + self._ahead * self._trials.plants.rates(states, inputs, rows)
        values = [self._design.lyapunov(states), *self._design.specification.safe(NUMPY, states.T)]
        return np.asarray(np.array(np.broadcast_arrays(*values))[self._aims % len(values), rows])
