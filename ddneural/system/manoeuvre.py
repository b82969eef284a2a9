"""A controller that follows a planned path by its clock, and then is the controller of the region."""

import math
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.system.memory import Given, Law, Limit, MemoryAlgebra
from ddneural.system.networks import Controller

_TURN = 2 * math.pi


@dataclass(frozen=True, eq=False)
class Manoeuvre(Law):
    """Update k gives inputs[k] + gains[k] @ (z − path[k]); after the last of them, `controller` acts.

    z is the reading and then, in a delayed loop, the actions that are still on their way, oldest first. The
    memory is the clock k and those actions. For the states in `angles`, whole turns are taken off the error.

    A first reading further than `gate` from path[0] goes to `controller` at once. The hand-over is offered
    within `entry`, which is a little narrower, so that rounding cannot make the two disagree.
    """

    controller: Controller
    path: Array
    inputs: Array
    gains: Array
    angles: tuple[int, ...]
    entry: Array
    gate: Array

    @classmethod
    def without_plan(cls, controller: Controller) -> "Manoeuvre":
        """For a start that the region holds. The ports are still those of a controller with memory."""
        n, m = len(controller.scaling.centre), len(controller.saturation.span)
        return cls(controller, np.zeros((0, n)), np.zeros((0, m)), np.zeros((0, m, n)), (), *np.zeros((2, n)))

    @property
    def updates(self) -> int:
        return len(self.path)

    @property
    def states(self) -> Array:
        """The planned state at each sample."""
        return self.path[:, : len(self.gate)]

    @property
    def memory_size(self) -> int:
        return 1 + int(self.path.shape[1]) - len(self.gate)

    @property
    def table(self) -> Array:
        """One row for each update: its path, its inputs, and each row of its gain."""
        return np.hstack([self.path, self.inputs, *self.gains.transpose(1, 0, 2)])

    def update(self, algebra: MemoryAlgebra, given: Given, limit: Limit) -> tuple[Value, Value]:
        settled = self.controller.evaluate(algebra, given.obs)
        if not self.updates:
            return limit(settled), given.memory * algebra.column(np.zeros(1))
        n, (m, size), last = len(self.gate), self.gains.shape[1:], np.array([[0.0, self.updates]])
        clock = algebra.clip(given.memory[0:1], last)
        row = algebra.lookup(self.table, clock)
        error = self._unwrapped(algebra, given.obs - row[0:n])
        beyond = algebra.apply("relu", algebra.apply("abs", error) - algebra.column(self.gate))
        first = algebra.unless(algebra.total(beyond), algebra.column([0.0]), algebra.column(last[:, 1]))
        clock = algebra.unless(clock, first, clock)
        if size > n:
            error = algebra.join(error, given.memory[1 : self.memory_size] - row[n:size])
        gains = (row[start : start + size] for start in range(size + m, size + m + m * size, size))
        tracking = row[size : size + m] + algebra.stack([algebra.total(gain * error) for gain in gains])
        over = algebra.apply("relu", clock - algebra.column([self.updates - 1.0]))
        actions = limit(algebra.unless(over, tracking, settled))
        memory = [algebra.clip(clock + algebra.column([1.0]), last)]
        memory += [given.memory[1 + m : self.memory_size]] * (size > n + m) + [actions] * (size > n)
        return actions, algebra.join(*memory)

    def also_inside(self, algebra: MemoryAlgebra, obs: Value) -> tuple[Value, Array] | None:
        if not self.updates:
            return None
        return self._unwrapped(algebra, obs - algebra.column(self.states[0])), np.outer(self.entry, (-1, 1))

    def _unwrapped(self, algebra: MemoryAlgebra, error: Value) -> Value:
        if not self.angles:
            return error
        picks = np.eye(len(self.gate))[list(self.angles)]
        turns = algebra.floor(algebra.matmul(picks / _TURN, error) + algebra.column(np.full(len(picks), 0.5)))
        return error + algebra.matmul(-_TURN * picks.T, turns)
