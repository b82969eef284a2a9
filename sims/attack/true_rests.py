"""Where each run's own plant rests, for its set points and its bias. The proof's rests play no part."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.sims.integrate import RowDynamics

_STEPS, _NUDGE, _ARRIVED = 30, 1e-6, 1e-10


@dataclass(frozen=True, eq=False)
class TrueRests:
    """`rates` gives x' of each run's plant. `sizes` is the span of each state and then each input."""

    problem: Problem
    rates: RowDynamics
    equilibrium: Array
    sizes: Array

    @property
    def are_unique(self) -> bool:
        """With fewer set points than inputs, a whole family of rests has the same set points."""
        return len(self.problem.tracked) in (0, len(self.problem.inputs))

    def solve(self, set_points: Array, bias: Array, near: Array, weights: Array) -> Array:
        """The state and the controller's output at rest, one run a row; NaN where none is found.

        Of several rests it takes the one next to `near`, with distances in units of the `weights`. Without
        set points the claim is about the equilibrium.
        """
        tracked, n, rows = self.problem.tracked, len(self.problem.states), np.arange(len(bias))
        if not tracked:
            return np.tile(self.equilibrium, (len(bias), 1))
        free = [i for i in range(len(self.sizes)) if i not in tracked]
        rest = np.where(np.isfinite(near), near, self.equilibrium)
        rest[:, tracked] = set_points
        # A speed rests at exactly zero, which also keeps Newton's method off the jump of its friction.
        names = list(self.problem.states)
        still = [names.index(state.rate) for state in self.problem.states.values() if state.rate]
        rest[:, still], free = 0.0, [i for i in free if i not in still]
        nudges = np.vstack([0 * self.sizes, _NUDGE * np.diag(self.sizes)[free]])
        scale = np.minimum(weights, self.sizes)[free] if not self.are_unique else self.sizes[free]
        for _ in range(_STEPS):
            points = (rest + nudges[:, None]).reshape(-1, len(self.sizes))
            every = np.tile(rows, len(nudges))
            values = self.rates(points[:, :n], points[:, n:] + bias[every], every) / self.sizes[:n]
            values = np.nan_to_num(values).reshape(len(nudges), len(rows), n)
            slopes = np.moveaxis(values[1:] - values[0], 0, 2) * scale / (_NUDGE * self.sizes[free])
            step = -(np.linalg.pinv(slopes, 1e-10) @ values[0][..., None])[..., 0] * scale
            rest[:, free] += step
            if (arrived := (np.abs(step) <= _ARRIVED * self.sizes[free]).all(axis=1)).all():
                break
        return np.where(arrived[:, None], rest, np.nan)
