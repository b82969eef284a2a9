"""Proposes the levels between which V decreases, from samples and from the prover's counterexamples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.design import Design
from ddneural.proposal.search import NoProposal, climb
from ddneural.region import Region


@dataclass(frozen=True)
class Band:
    """V seems to fall at `decay_rate` or faster for floor ≤ V ≤ top."""

    floor: float
    top: float
    decay_rate: float


class Survey:
    """Samples of one design. A *point* is a state followed by a vector in [−1, 1] for what is unknown."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.design, self.rng = design, rng
        self.n = len(design.model.states)
        self.suspects = np.empty((0, self.n))
        """States at which the prover failed; every later search starts from them too."""

    def face_level(self) -> float:
        """The least V on the faces of the ranges."""
        ranges, lowest = self.design.problem.ranges, np.inf
        from_centre = self.rng.random((1000, 1)) ** 0.5
        centre = self.design.model.state_equilibrium
        for i in range(self.n):
            for end in ranges[i]:
                face = ranges.copy()
                face[i] = end
                states = centre + from_centre * (self.rng.uniform(*ranges.T, (1000, self.n)) - centre)
                states = np.clip(np.vstack([states, self.suspects]), face[:, 0], face[:, 1])
                best = climb(lambda x: -self.design.lyapunov(x), states, face, self.rng)[0]
                if not (value := float(self.design.lyapunov(best))) > 0:
                    raise NoProposal("V is not positive on the faces of the ranges", best)
                lowest = min(lowest, value)
        return lowest

    def points(self, top: float, unknowns: int) -> Array:
        """Spread evenly over {V ≤ top}, and again drawn in towards the equilibrium."""
        centre = self.design.model.state_equilibrium
        states = Region(self.design, top, most_boxes=500).sample(
            1500 * self.n + 300 * 2 ** min(self.n, 7), self.rng
        )
        shrink = np.where(self.rng.random(len(states)) < 0.7, 1.0, 1e-2) ** self.rng.random(len(states))
        shrink = shrink * self.rng.uniform(0.05, 1.0, len(states))
        states = np.vstack(
            [states, centre + shrink[:, None] * (states - centre), np.repeat(self.suspects, 16, 0)]
        )
        return np.hstack([states, self.rng.choice((-1.0, 1.0), (len(states), unknowns))])

    def box(self, points: Array) -> Array:
        return np.vstack([self.design.problem.ranges, np.tile((-1.0, 1.0), (points.shape[1] - self.n, 1))])

    def greatest(self, function: Callable[[Array], Array], points: Array, top: float) -> float:
        """The largest value of a function of points over {V ≤ top}."""

        def score(trial: Array) -> Array:
            inside = self.design.lyapunov(trial[:, : self.n]) <= top
            return np.where(inside, np.nan_to_num(function(trial), nan=np.inf), -np.inf)

        return float(score(climb(score, points, self.box(points), self.rng)[:1])[0])

    def rates(self, points: Array, error: Array) -> tuple[Array, Array]:
        """V and the worst V'/V, when the controller sees the state with this much error."""
        design, states = self.design, points[:, : self.n].T
        sensed = states + error[:, None] * points[:, self.n :].T if error.any() else states
        with np.errstate(all="ignore"):
            value, gradient = design.lyapunov.with_gradient(NUMPY, states)
            rate = design.worst_rate(NUMPY, states, gradient, design.controller.evaluate(NUMPY, sensed))
            return value, np.nan_to_num(rate / np.abs(value), nan=1e300, posinf=1e300)

    def band(self, top: float, error: Array, least_rate: float, floor: float | None) -> Band:
        """The widest band below `top` with no point slower than `least_rate`; it starts at `floor`, if given."""
        points = self.points(top, self.n if error.any() else 0)
        found, scale = points, 3.0 / least_rate
        for _ in range(8):
            low, high = self._gap(found, error, least_rate, floor, top)

            def score(trial: Array, low: float = low, high: float = high) -> Array:
                value, rate = self.rates(trial, error)
                value = np.maximum(value, 1e-300)
                depth = np.minimum(np.log(high / value), np.log(value / low))
                return np.minimum(0.003 * scale * np.minimum(rate + least_rate, 1e6 * least_rate), depth)

            worst = climb(score, points, self.box(points), self.rng)
            found, points = np.vstack([found, worst]), np.vstack([points, worst])
            if score(worst[:1])[0] < 1e-3:
                break
        low, high = self._gap(found, error, least_rate, floor, top)

        def slowness(trial: Array) -> Array:
            value, rate = self.rates(trial, error)
            return np.where(value >= low, rate, -np.inf)

        return Band(low, high, max(least_rate, -self.greatest(slowness, points, high)))

    def _gap(
        self, points: Array, error: Array, least_rate: float, floor: float | None, top: float
    ) -> tuple[float, float]:
        value, rate = self.rates(points, error)
        slow = (rate > -least_rate) & (value < top) & (value > (floor or 1e-8 * top))
        levels = np.concatenate([[floor or 1e-8 * top], np.sort(value[slow]), [top]])
        k = (
            0
            if floor is not None
            else int(np.argmax(np.diff(levels**0.5) * (levels[1:] > 1.02 * levels[:-1])))
        )
        if not levels[k + 1] > 1.02 * levels[k]:
            worst = (
                points[slow][np.argmin(value[slow]) if floor else np.argmax(value[slow]), : self.n]
                if slow.any()
                else None
            )
            raise NoProposal("V does not decrease on any band of levels", worst)
        return float(levels[k]), float(levels[k + 1])
