"""Proposes the levels between which V decreases, from samples and from the prover's counterexamples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Algebra, Array, Value
from ddneural.proof.conditions import counted_rounding
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.region import Region
from ddneural.proof.sampling import SAMPLING, lyapunov_at
from ddneural.synthesis.level_search.demanded_levels import wall_level
from ddneural.synthesis.level_search.walls import Walls
from ddneural.synthesis.level_search.worst_points import TRIALS, NoProposal, climb
from ddneural.synthesis.lqr import first_integration
from ddneural.synthesis.recording.replay import BatchedReplay
from ddneural.synthesis.recording.traced import TRACING
from ddneural.system.design import Design
from ddneural.system.flow import Integration
from ddneural.system.held_loop import HeldLoop, opened, pending_widths
from ddneural.system.sensing import Sensing
from ddneural.system.timing import Holds

Loop = Sensing | HeldLoop | LoopGains


@dataclass(frozen=True)
class Band:
    """V seems to fall at `decay_rate` or faster for floor ≤ V ≤ top."""

    floor: float
    top: float
    decay_rate: float


class LevelSampler:
    """Samples of one design. A *point* is a state followed by a vector in [−1, 1] for what is unknown."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.design, self.rng = design, rng
        self.n = len(design.model.states)
        self.exact: Loop = Sensing(np.zeros(self.n))
        self.walls = Walls.of(design.specification)
        self._steps: int | None = None
        self.suspects = np.empty((0, self.n))
        """States at which the prover failed; every later search starts from them too."""

    @cached_property
    def _rounding(self) -> Array:
        return counted_rounding(self.design)

    def suspect(self, state: Array) -> None:
        self.suspects = np.vstack([self.suspects, np.clip(state, *self.design.problem.ranges.T)])

    def heights(self, points: Array) -> Array:
        return lyapunov_at(self.design, points[:, : self.n])

    def unknowns(self, loop: Loop) -> int:
        """Those of the sensing, and then those of the plant."""
        assert isinstance(loop, Sensing)
        return loop.unknowns + self.design.model.unknowns

    def highest_level(self) -> float:
        """No level above this one can be proved."""
        return self.safe_level()

    def safe_level(self) -> float:
        """The least V on the faces of the ranges, and behind a constraint."""
        return min(self.face_level(), self._wall_level())

    def _wall_level(self) -> float:
        return wall_level(self.design, self.suspects)

    def face_level(self) -> float:
        """The least V on the faces of the ranges."""
        ranges, centre = self.design.problem.ranges, self.design.centre

        def project(states: Array) -> Array:
            offsets = states - centre
            reach = np.maximum(*(offsets / (end - centre) for end in ranges.T)).max(axis=1, keepdims=True)
            projected: Array = centre + offsets / np.maximum(reach, 1e-100)
            return projected

        states = project(
            np.vstack([self.rng.uniform(ranges[:, 0], ranges[:, 1], (1500 * self.n, self.n)), self.suspects])
        )
        for _ in range(2):
            best, score = climb(lambda x: -lyapunov_at(self.design, project(x)), states, ranges, self.rng)
            states = np.vstack([states, project(best)])
        if not score < 0:
            raise NoProposal("V is not positive on the faces of the ranges", project(best)[0])
        return -score

    def points(self, top: float, unknowns: int) -> Array:
        """Spread evenly over {V ≤ top}, and again drawn in towards the equilibrium."""
        centre = self.design.centre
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

    def greatest(
        self, function: Callable[[Array], Array], points: Array, top: float, steps: int | None = None
    ) -> float:
        """The largest value of a function of points over {V ≤ top}."""

        def score(trial: Array) -> Array:
            inside = self.heights(trial) <= top
            return np.where(inside, np.nan_to_num(function(trial), nan=np.inf), -np.inf)

        return climb(score, points, self.box(points), self.rng, steps or self._steps)[1]

    @np.errstate(all="ignore")
    def rates(self, points: Array, sensing: Loop) -> tuple[Array, Array]:
        """The level and its worst relative rate of change at each point."""
        return _with_undefined_rising(*self._rates(SAMPLING, sensing, points.T))

    def _rates(self, algebra: Algebra, sensing: Loop, points: Value) -> tuple[Value, Value]:
        """V and the worst V'/V, at one point a column."""
        assert isinstance(sensing, Sensing)
        design, model, known = self.design, self.design.model, self.n + sensing.unknowns
        states, sensed, plant = points[: self.n], points[self.n : known], points[known:]
        value, gradient = design.lyapunov.with_gradient(algebra, states)
        control = model.input_equilibrium[:, None] + sensing.deviation(
            algebra, model, design.controller, states, sensed, plant, passes=5
        )
        worst = partial(design.worst_rate, algebra, states, gradient, choice=plant if len(plant) else None)
        rate = exact = worst(control)
        for slip in np.diag(self._rounding) if sensing.inputs is not None else ():
            rate = rate + abs(worst(control + slip[:, None]) - exact)
        return value, rate / abs(value)

    def band(self, top: float, sensing: Loop, least_rate: float, floor: float | None) -> Band:
        """The widest band below `top` with no point slower than `least_rate`; from `floor`, if given."""
        points = self.points(top, self.unknowns(sensing))
        # The climbs take hundreds of small steps, in which NumPy's calls would cost more than its arithmetic.
        replay = BatchedReplay(partial(self._rates, TRACING, sensing), points.shape[1], TRIALS)

        def rates(trial: Array) -> tuple[Array, Array]:
            return _with_undefined_rising(*replay(trial.T))

        value, rate = rates(points)
        for _ in range(8):
            low, high = self._gap(points, value, rate > -least_rate, floor, top)

            def trouble(trial: Array, low: float = low, high: float = high) -> Array:
                value, rate = rates(trial)
                value = np.maximum(value, 1e-100)
                depth = np.minimum(np.log(high / value), np.log(value / low))
                return np.minimum(0.05 * (rate / least_rate + 1.0), depth)

            worst, score = climb(trouble, points, self.box(points), self.rng, self._steps)
            points = np.vstack([points, worst])
            value, rate = np.hstack([(value, rate), rates(worst)])
            if score < 1e-3:
                break
        low, high = self._gap(points, value, rate > -least_rate, floor, top)

        def slowness(trial: Array) -> Array:
            value, rate = rates(trial)
            return np.where((low <= value) & (value <= high), rate, -np.inf)

        slowest = climb(slowness, points, self.box(points), self.rng, self._steps)[1]
        return Band(low, high, -slowest if -np.inf < slowest < -least_rate else least_rate)

    def sampled_band(self, points: Array, top: float, sensing: Loop, least_rate: float) -> Band:
        """A quick and optimistic `band`: from these points alone, with no search."""
        value, rate = self.rates(points, sensing)
        return Band(*self._gap(points, value, rate > -least_rate, None, top), least_rate)

    def _gap(
        self, points: Array, value: Array, slow: NDArray[np.bool_], floor: float | None, top: float
    ) -> tuple[float, float]:
        """The first gap above `floor` between the levels of slow points; with no floor, the widest."""
        lowest = floor or 1e-8 * top
        order = np.flatnonzero(slow & (lowest < value) & (value < top))
        order = order[np.argsort(value[order])]
        levels = np.concatenate([[lowest], value[order], [top]])
        k = 0 if floor else int(np.argmax(np.diff(np.sqrt(levels))))
        if not levels[k + 1] > 1.05 * levels[k]:
            state = points[order[0 if floor else -1], : self.n] if len(order) else None
            raise NoProposal("there is no band of levels on which V decreases", state)
        return float(levels[k]), float(levels[k + 1])


class StepSampler(LevelSampler):
    """For a loop that is proved step by step. A point's unknowns begin with η, and levels are those of W."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        super().__init__(design, rng)
        holds, m = design.loop.timing.holds, len(design.model.inputs)
        assert holds is not None
        integration = self._first_integration(holds)
        self.exact = HeldLoop(holds, integration, np.zeros((self.n, 2)), np.zeros(self.n), np.zeros(m), False)
        self.loop = replace(self.exact, rounding=self._rounding, noisy=True, speeds=np.ones(self.n))
        self._widths = pending_widths(design)
        self._steps = 16 + 8 * (self.n + len(self._widths))  # the other unknowns start at their corners

    def heights(self, points: Array) -> Array:
        return np.asarray(self._heights(SAMPLING, points.T))

    def _heights(self, algebra: Algebra, points: Value) -> Value:
        pending = self._widths[:, None] * points[self.n : self.n + len(self._widths)]
        return self.design.held_value(algebra, points[: self.n], pending)

    def unknowns(self, loop: Loop) -> int:
        assert isinstance(loop, HeldLoop)
        return len(self._widths) + loop.unknowns(self.design)

    def highest_level(self) -> float:
        """A set that all but touches a face is costly to prove inside it, in more than two states."""
        level = min(self._least_on_faces(self.face_level()), self._wall_level())
        return level * (1.0 if self.n <= 2 else 0.97)

    def _first_integration(self, holds: Holds) -> Integration:
        return first_integration(self.design.model, holds)

    def _least_on_faces(self, level: float) -> float:
        """W can be lower there than V is."""
        if not len(self._widths):
            return level
        points = self.points(1.2 * level, len(self._widths))
        for (i, _), end in np.ndenumerate(self.design.problem.ranges):
            box = self.box(points)
            box[i] = end
            level = min(
                level, -climb(lambda x: -self.heights(x), points.clip(box[:, 0], box[:, 1]), box, self.rng)[1]
            )
        return level

    def points(self, top: float, unknowns: int) -> Array:
        points, size = super().points(top, unknowns), len(self._widths)
        if (pending := self.design.pending) is not None:
            value = lyapunov_at(self.design, points[:, : self.n])
            room = np.where(
                self.rng.random(len(value)) < 0.5, np.maximum(top - value, 0.0), np.minimum(value, top)
            )
            offsets = self.rng.standard_normal((size, len(points)))
            offsets *= np.sqrt(room) * self.rng.random(len(points)) / np.linalg.norm(offsets, axis=0)
            offsets = np.linalg.solve(pending.weight, offsets).T.clip(-self._widths, self._widths)
            drawn = slice(len(points) - 16 * len(self.suspects))
            points[drawn, : self.n] -= offsets[drawn] @ pending.shift.T
            points[:, : self.n] = points[:, : self.n].clip(*self.design.problem.ranges.T)
            points[:, self.n : self.n + size] = offsets / self._widths
        return points

    def _rates(self, algebra: Algebra, sensing: Loop, points: Value) -> tuple[Value, Value]:
        """W, and the rate at which it changes over a step. An unsafe state counts as a rise."""
        assert isinstance(sensing, HeldLoop)
        value, (step, _) = self._heights(algebra, points), opened(sensing, algebra, self.design, points)
        change = np.maximum(np.log(step.following() / value + 1e-12), 300 * self.walls.excursion(step))
        return value, change / (sensing.holds.period + sensing.holds.spread)


class DiscreteSampler(StepSampler):
    """For a plant in discrete time, which has no path between its steps."""

    def highest_level(self) -> float:
        """The set may reach the faces of the ranges, if no step crosses them."""
        low, high = self.design.problem.ranges.T
        states = self.rng.uniform(low, high, (2000, self.n))
        return min(
            float(lyapunov_at(self.design, states).max()), max(self.face_level(), 1.5), self._wall_level()
        )

    def _first_integration(self, holds: Holds) -> Integration:
        return Integration()


def _with_undefined_rising(value: Array, rate: Array) -> tuple[Array, Array]:
    return value, np.fmax(np.fmin(rate, 1e100), -1e100)
