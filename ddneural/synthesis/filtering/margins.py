"""Proposes a filter's level, its bounds on the motion and its margins, from the worst points of its set."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ddneural.algebra import NUMPY, Array, Value
from ddneural.proof.filtering.part import Barrier
from ddneural.proof.filtering.readings import any_command, any_entry, any_update, speed_level
from ddneural.proof.filtering.rounding import filter_rounding
from ddneural.proof.region import Region
from ddneural.synthesis.filtering.outlook import Outlook, count_unknowns
from ddneural.synthesis.level_search.worst_points import NoProposal, climb
from ddneural.system.design import Design
from ddneural.system.flow import Draw
from ddneural.system.held_loop import Draws
from ddneural.system.safety_filter import SafetyFilter

Score = Callable[[Array, Draw], Value]
"""Of states, one a column, and of the unknowns that it draws."""

_HIGHEST_LEVEL, _LOWEST_LEVEL, _SAMPLES_A_STATE = 1.25, 0.3, 2500
_COPIES_A_SUSPECT, _HALVINGS, _ANY_LEVEL = 128, 14, 1e30
_NARROW_BAND = 0.975
"""A level is kept if V falls above this share of it. A proof may then go a little lower."""
_NEAR_EDGE = 0.03
"""A margin is sampled where its row is within this many half-widths of zero."""
_LEAST_MARGIN, _LEAST_STRAY = 0.0005, 0.002
"""In half-widths, and as a share of a speed. The prover needs this much room for its own error."""


class FilterSampler:
    """Searches the set {safe, V ≤ level}. `suspects` are states at which the prover failed, one a row."""

    def __init__(self, design: Design, level: float, suspects: Array) -> None:
        self.design, self.level, self._random = design, level, np.random.default_rng(0)
        self._guard = SafetyFilter(design, level, np.zeros(0), np.zeros(0))
        region = Region(design, level, most_boxes=500)
        states = region.sample(_SAMPLES_A_STATE * len(design.centre), self._random)
        # The worst points lie on the edge, of which even samples have none. A suspect may be just beyond it.
        low, high = design.problem.ranges.T
        beyond = states + np.ptp(states, axis=0) * self._random.standard_normal(states.shape)
        suspects = np.repeat(suspects, _COPIES_A_SUSPECT, axis=0)
        inside = np.vstack([states, np.broadcast_to(design.centre, suspects.shape)])
        self._states = np.vstack(
            [states[::2], self._edges(inside, np.vstack([beyond, suspects]).clip(low, high))]
        )

    @np.errstate(all="ignore")
    def _holds(self, states: Array) -> Value:
        return (self._guard.rows(NUMPY, states) <= 0).all(axis=0)

    def _edges(self, inside: Array, beyond: Array) -> Array:
        """A state of the set between each pair: the second itself, or one on the edge."""
        inside = np.where(self._holds(beyond.T)[:, None], beyond, inside)
        for _ in range(_HALVINGS):
            held = self._holds((middle := (inside + beyond) / 2).T)[:, None]
            inside, beyond = np.where(held, middle, inside), np.where(held, beyond, middle)
        return inside

    def worst(self, score: Score) -> tuple[Array, float]:
        """The states of the set with the highest scores, best first, and the best score."""
        n, count = len(self.design.centre), count_unknowns(self.design, score)
        box = np.vstack([self.design.problem.ranges, np.tile((-1.0, 1.0), (count, 1))])
        unknowns = self._random.uniform(-20.0, 20.0, (len(self._states), count)).clip(-1.0, 1.0)

        @np.errstate(all="ignore")
        def scores(points: Array) -> Array:
            states = points.T[:n]
            values = np.nan_to_num(score(states, Draws(points.T[n:])), nan=1e100, neginf=-np.inf)
            return np.where(self._holds(states), values, -np.inf)

        points, best = climb(scores, np.hstack([self._states, unknowns]), box, self._random)
        return points[:, :n], best

    def motion(self, slack: float) -> tuple[Array, Array]:
        """The `speeds` and `strays` of a `Barrier`."""
        design, guard, axes = self.design, self._guard, np.eye(len(self.design.centre))

        def missed(axis: Array, reach: Array | None, state: Array, draw: Draw) -> Value:
            command, choice = any_command(NUMPY, design, draw), draw(design.model.unknowns)
            slope = 0.0
            if reach is not None:
                slope = axis @ guard.plant.derivative(
                    NUMPY, state + reach[:, None] * draw(len(axis)), command
                )
            up, down = (
                design.worst_rate(
                    NUMPY, state, sign * axis[:, None], command, choice=choice if len(choice) else None
                )
                for sign in (1, -1)
            )
            return np.maximum(up - slope, down + slope)

        top = min(speed_level(guard), _ANY_LEVEL)
        everywhere = self if top == self.level else FilterSampler(design, top, self._states[:0])
        speeds = np.array([everywhere.worst(partial(missed, axis, None))[1] for axis in axes]) * (
            1.03 + slack
        )
        if not (np.abs(speeds) < 1e50).all():
            raise NoProposal("the model is undefined at some state of the filter's set")
        strays = np.array([self.worst(partial(missed, axis, guard.ages.oldest * speeds))[1] for axis in axes])
        return speeds + 1e-30, strays * (1.1 + 2 * slack) + _LEAST_STRAY * speeds + 1e-30

    def barrier(self, slack: float) -> Barrier:
        """Raises `UnboundedError` if the filter's test cannot be run in float32."""
        outlook = Outlook.of(self.design, *self.motion(slack)).with_design(self.design, self.level)
        guard, bounds = outlook.guard, outlook.bounds

        def in_hold(state: Array, draw: Draw) -> tuple[Array, Array]:
            update = any_update(NUMPY, guard, bounds, state, draw)
            tests = guard.tests(NUMPY, guard.foreseen(NUMPY, update.obs, update.last_actions), update.command)
            rows = np.array(outlook.ahead(state, update.command, update.remaining, draw))
            edge = rows.max(axis=0) if guard.ages.steps else guard.rows(NUMPY, state)
            return (rows.clip(max=0.0) - tests).max(axis=0), edge

        def at_entry(point: Array, draw: Draw) -> tuple[Array, Array]:
            obs, rows = any_entry(NUMPY, guard, bounds, point, draw)
            return rows.clip(max=0.0) - guard.rows(NUMPY, obs), rows

        def margins(errors: Callable[[Array, Draw], tuple[Array, Array]], rounding: Array) -> Array:
            def error(j: int, state: Array, draw: Draw) -> Array:
                missed, edge = errors(state, draw)
                return np.where(edge[j] * outlook.scales[j] > -_NEAR_EDGE, missed[j], -np.inf)

            found = np.array([self.worst(partial(error, j))[1] for j in range(len(rounding))])
            room = (_LEAST_MARGIN + 0.05 * slack) * max(1, len(bounds.speeds) - 1) / outlook.scales
            # V is flat deep in the set, so there the slack is a share of what the margin leaves of the level.
            sizes = (found := found.clip(min=0.0)).copy()
            sizes[0] = min(found[0], 2 * abs(self.level - found[0]))
            return np.asarray(found + sizes * (0.08 + 3 * slack) + room + 2 * rounding)

        rounding = filter_rounding(guard)
        return replace(
            bounds, margins=margins(in_hold, rounding.tests), entry_margins=margins(at_entry, rounding.entry)
        )


def kept_level(outlook: Outlook, suspects: Array) -> tuple[float, Array]:
    """The highest level that the backup law seems to keep, or zero; and where it fails above that."""
    design, level, faults = outlook.guard.design, _HIGHEST_LEVEL, suspects[:0]

    def trouble(level: float, state: Array, draw: Draw) -> Value:
        """Where the law fails, the depth in log V. Elsewhere it leads the search towards a failure."""
        excess = outlook.with_design(design, level).excess(state, draw, band=_NARROW_BAND)
        return np.where(excess < 0, excess, np.log(level / design.lyapunov.evaluate(NUMPY, state)))

    while level > _LOWEST_LEVEL:
        sampler = FilterSampler(design, level, np.vstack([suspects, faults]))
        states, depth = sampler.worst(partial(trouble, level))
        if depth < 0:
            return float(level), faults
        level, faults = level * min(np.exp(-1.02 * depth), _NARROW_BAND), np.vstack([faults, states[:2]])
    return 0.0, faults
