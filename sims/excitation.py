"""Drive a plant with random steps of its input, and record what it does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.runs import Run
from ddneural.sims.integrate import RowDynamics, within


def uniform(box: Array, count: int, random: np.random.Generator) -> Array:
    """Points, one a row, in a box that has one row (low, high) for each component."""
    return random.uniform(box[:, 0], box[:, 1], (count, len(box)))


def numbered_runs(records: list[tuple[Array, Array]], period: float) -> tuple[Run, ...]:
    return tuple(
        Run(states, inputs, np.arange(len(states), dtype=np.float64) * period, name=f"run {number}")
        for number, (states, inputs) in enumerate(records)
    )


@dataclass(frozen=True, eq=False)
class Experiment:
    """`launch` starts so many runs, and gives the function that moves them one sample on.

    Random steps lie in `limits` and last about `mean_hold` samples.
    """

    launch: Callable[[int], RowDynamics]
    ranges: Array
    limits: Array
    mean_hold: int
    random: np.random.Generator

    def record(
        self, starts: Array, length: int, feedback: Callable[[Array, Array], Array] | None = None
    ) -> list[tuple[Array, Array]]:
        """The states and inputs from each start, until the state leaves the ranges.

        `feedback` turns the states and the random steps into the inputs.
        """
        count = len(starts)
        step = self.launch(count)
        states = np.full((count, length + 1, len(self.ranges)), np.nan)
        inputs = np.zeros((count, length, len(self.limits)))
        states[:, 0], steps = starts, uniform(self.limits, count, self.random)
        for k in range(length):
            rows = np.flatnonzero(within(self.ranges, states[:, k]))
            if not rows.size:
                break
            switch = self.random.random(steps.shape) < 1 / self.mean_hold
            steps = np.where(switch, uniform(self.limits, count, self.random), steps)
            inputs[rows, k] = feedback(states[rows, k], steps[rows]) if feedback else steps[rows]
            states[rows, k + 1] = step(states[rows, k], inputs[rows, k], rows)
        ends = within(self.ranges, states[:, :-1]).sum(axis=1)
        return [(states[i, :end], inputs[i, :end]) for i, end in enumerate(ends)]
