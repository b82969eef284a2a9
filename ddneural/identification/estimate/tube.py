"""A path of a linear plant that stays near its readings under bounded pushes: one sparse linear program."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.samples import Mask

_ITERATIONS = 40
_UNSEEN = 1e-12  # the weight that keeps a state which nothing shows where it is
_TOLERANCE = 1e-3  # of a bound
SIDES = np.array([1.0, -1.0])[:, None, None]


@dataclass(frozen=True, eq=False)
class Tube:
    """x[k + 1] = `transition`[k] x[k] + `pushes`[k] p[k] + `drift`[k] where `linked`; one instant a row.

    A path is within the tube if |p| ≤ 1, and |x − `readings`| ≤ 1 where `seen`. A push beyond 1 counts as
    `prices` misses for each unit of its excess, so that no single blow can explain a lasting force.
    """

    transition: Array
    pushes: Array
    drift: Array
    linked: Mask
    readings: Array
    seen: Mask
    prices: Array

    def likeliest(self) -> tuple[Array, Array]:
        """The states and the pushes of least squares."""
        shape = (len(self.seen), len(self.prices))
        return self.solver(self.seen.astype(float), np.ones(shape))(self.readings, np.zeros(shape))

    def misses(self, states: Array, pushes: Array) -> Array:
        """How many samples each instant of this path counts as outside the tube."""
        strays = (self.seen & ~(np.abs(states - self.readings) <= 1 + _TOLERANCE)).any(axis=1)
        excess = np.maximum(np.abs(pushes) - 1 - _TOLERANCE, 0.0) @ self.prices
        return np.asarray(np.maximum(strays, np.ceil(np.nan_to_num(excess, nan=1.0))))

    def closest(self, enough: float = 0.0) -> tuple[Array, Array]:
        """The path of least total excess, or the first on the way there with at most `enough` misses.

        A primal-dual interior-point method. Each side of each bound has an excess t, a slack s, and their
        multipliers z and y, whose sum is its price. Every iterate obeys the plant.
        """
        best = states, pushes = self.likeliest()
        n, fewest = states.shape[1], self.misses(*best).sum()
        counts = np.hstack([self.seen, np.ones(pushes.shape, bool)])
        values = np.hstack([states - self.readings, pushes]) * counts
        t = np.maximum(SIDES * values - 1, 0.0) + 0.5
        s, y = 1 + t - SIDES * values, np.full(t.shape, 0.3)
        z = np.append(np.ones(n), self.prices) - y
        t, s = t - 0.5 + 0.35 / z, s - 0.5 + 0.35 / z
        reach = 0.5
        for _ in range(_ITERATIONS):
            gap = float(np.vdot(y, s) + np.vdot(z, t))
            if fewest <= enough or not gap > 0.03 * max(float(t.sum()), 1.0):
                break
            aim = gap / (2 * t.size) * max((1 - reach) ** 2, 0.05)
            w, g = 1 / (t / z + s / y), aim / z - t - aim / y + s
            weights, pull = w[0] + w[1], y - w * g
            targets = (pull[1] - pull[0]) / weights
            solve = self.solver(weights[:, :n] * self.seen, weights[:, n:])
            moved = solve(states + targets[:, :n], pushes + targets[:, n:])
            dy = w * (SIDES * (np.hstack([moved[0] - states, moved[1] - pushes]) * counts) - g)
            dt, ds = (aim + t * dy) / z - t, (aim - s * dy) / y - s
            primal = 0.99 / max(-float((dt / t).min()), -float((ds / s).min()), 0.99)
            dual = 0.99 / max(-float((dy / y).min()), float((dy / z).max()), 0.99)
            states, pushes = states + primal * (moved[0] - states), pushes + primal * (moved[1] - pushes)
            t, s, y, z, reach = (
                t + primal * dt,
                s + primal * ds,
                y + dual * dy,
                z - dual * dy,
                min(primal, dual),
            )
            if (count := self.misses(states, pushes).sum()) < fewest:
                best, fewest = (states, pushes), count
        return best

    @cached_property
    def _band(self) -> Array:
        """The plant's part of the optimality conditions, as LAPACK stores a band, one column a row.

        The unknowns of an instant are its states, and then the multipliers of the step from it.
        """
        count, n = self.seen.shape
        band, middle = np.zeros((count, 2 * n, 6 * n - 2)), 4 * n - 2
        for i in range(n):
            for j in range(n):
                entry = -self.transition[:, i, j] * self.linked
                band[:, j, middle + n + i - j] = band[:, n + i, middle + j - n - i] = entry
            band[1:, i, middle - n], band[:, n + i, middle + n] = self.linked[:-1], self.linked
        return band

    def solver(self, trust: Array, stiffness: Array) -> Callable[..., tuple[Array, Array]]:
        """(near, resting) → the path that minimises Σ trust (x − near)² + Σ stiffness (p − resting)².

        A third argument scales the `drift`.
        """
        from scipy.linalg.lapack import dgbtrf, dgbtrs

        count, n = self.seen.shape
        band, middle, linked = self._band.copy(), 4 * n - 2, self.linked[:, None]
        yielding = self.pushes / stiffness[:, None, :]
        spread = yielding @ self.pushes.swapaxes(1, 2)
        spread[~self.linked] = np.eye(n)
        band[:, :n, middle] = trust + _UNSEEN
        for j in range(n):
            band[:, n + j, middle - j : middle - j + n] = -spread[:, :, j]
        reach = 2 * n - 1
        factors, pivots, singular = dgbtrf(band.reshape(2 * n * count, -1).T, reach, reach, overwrite_ab=True)

        def solve(near: Array, resting: Array, drifting: float = 1.0) -> tuple[Array, Array]:
            moved = drifting * self.drift + np.einsum("kij,kj->ki", self.pushes, resting)
            known = np.hstack([trust * near, moved * linked])
            solution = dgbtrs(factors, reach, reach, known.ravel(), pivots)[0]
            states, multipliers = np.hsplit(solution.reshape(count, -1) * (np.nan if singular else 1.0), 2)
            return states, resting * linked + np.einsum("kij,ki->kj", yielding, multipliers)

        return solve
