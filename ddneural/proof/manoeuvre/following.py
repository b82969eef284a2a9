"""The closed loop of a manoeuvre on sets of states, from one sample to the next."""

import itertools
from collections.abc import Iterator

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.angle_windows import TURN, wrap_rounding
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.manoeuvre.motion import Broken, Motion
from ddneural.proof.manoeuvre.zonotopes import Enclosure, Zonotopes, reach
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, as_rows, of_rows
from ddneural.proof.rounding.accuracy import cast_error, sum_error, up
from ddneural.system.design import Design
from ddneural.system.manoeuvre import Manoeuvre

_TESTED_TURNS = 33  # the exported test refuses a reading that is further from its window
_LEAD_PIECES, _LEAD_ROUNDING = 8, 2.0**-50  # the lead is a rounded sum of the delay and the lag
_LARGEST = 2.0**100  # far from an overflow of float32


def reading_rounding(design: Design, turns: int = 0) -> Array:
    """How far the float32 distance of a reading from the path can be from the exact one.

    Both lie within the ranges widened by the noise, but that an angle may be reported some `turns` away.
    There is a cast, a subtraction, a rounded gate and, for an angle, one wrap before and one after them.
    """
    size = np.abs(design.problem.ranges).max(axis=1) + design.loop.estimator.error
    angles = np.array([state.angle for state in design.problem.states.values()])
    return up(cast_error(8 * size) + angles * 3 * wrap_rounding(2 * size + turns * TURN))


def entry_margins(design: Design) -> tuple[Array, Array]:
    """What a law's `entry` must add to the start, and what its `gate` must add to the entry."""
    rounding = reading_rounding(design, _TESTED_TURNS)
    return up(design.loop.estimator.error + 2 * rounding), up(2 * rounding)


@np.errstate(all="ignore")
def first_seen(design: Design) -> Array:
    """Rows (low, high) that hold the state of which the first reading tells. Raises `Broken`.

    That is the start itself, unless an observer predicts where it goes until the first update takes effect.
    """
    start, timing = np.asarray(design.problem.start), design.loop.timing
    if not timing.lead:
        return start
    motion, unknowns = (
        Motion(design, _LEAD_PIECES),
        np.tile((-1.0, 1.0), (design.model.parameter_unknowns, 1)),
    )
    sets = Zonotopes.of(of_rows(np.vstack([start, unknowns, (-_LEAD_ROUNDING, _LEAD_ROUNDING)])[None]))
    return hull_of(motion.after(sets, Ball.exactly(timing.lead), free=True)[motion.states])


def first_states(design: Design, law: Manoeuvre) -> Array:
    """Rows (low, high) that hold every state from which the plan may be followed."""
    radius = up(law.gate + design.loop.estimator.error + reading_rounding(design, _TESTED_TURNS))
    return as_rows(Ball(law.states[0], radius))


class Following:
    """The timing is that of `Holds`, and the coordinates of a set are those of `Motion`."""

    def __init__(self, design: Design, law: Manoeuvre, cuts: tuple[int, ...], pieces: int) -> None:
        holds, graph, n = design.loop.timing.holds, Graph(), len(design.model.states)
        assert holds is not None
        self._design, self._law, self._holds, self._motion = design, law, holds, Motion(design, pieces)
        self._features = Enclosure(list(design.lyapunov.features(graph, graph.variables(n))), n)
        limits, unknowns = design.problem.limits, np.tile((-1.0, 1.0), (design.model.parameter_unknowns, 1))
        self._memory = holds.depth * len(limits)
        self._noise = np.concatenate([design.loop.estimator.error, np.zeros(self._memory)])
        remembered = np.tile(cast_error(4 * np.abs(limits).max(axis=1)), holds.depth)
        self._noise = up(self._noise + np.concatenate([reading_rounding(design), remembered]))
        sides = zip(np.vstack([first_states(design, law), unknowns]), cuts, strict=True)
        ticks = [itertools.pairwise(np.linspace(low, high, count + 1)) for (low, high), count in sides]
        self._cells = of_rows(np.array(list(itertools.product(*ticks))))

    def samples(self) -> Iterator[Zonotopes]:
        """The states at each sample, up to the one after the plan's last. Raises `Broken` on the way."""
        motion, sets = self._motion, Zonotopes.of(self._cells)
        sets = Zonotopes.join(sets, sets.constant(Ball.exactly(np.zeros(1 + self._memory))))
        for k in range(self._law.updates + 1):
            with np.errstate(all="ignore"):  # whatever is not finite breaks the chain
                sets = self._until_sample(sets, k).tied(motion.states)
                states = sets[motion.states].shifted(motion.slipped(sets, self._holds.slip))
            yield states
            if k < self._law.updates:
                actions = self._actions(Zonotopes.join(states, sets[motion.inputs]), k)
                sets = Zonotopes.join(sets, actions).tied(slice(motion.inputs.start + self._memory, None))

    def highest_level(self, states: Zonotopes) -> float:
        """At least V at each of these states; NaN if there is no bound."""
        matrix, offset, curves, _ = self._features(states.hull())
        features = states.mapped(matrix, offset + reach(curves)).hull()
        if self._design.lyapunov.form == "squares":
            sizes = Ball.exactly(features.size)
            features = (sizes * sizes).sum(1)
        return float(as_rows(features).max())

    def _until_sample(self, sets: Zonotopes, k: int) -> Zonotopes:
        """From sample k − 1, whose actions are the newest of the known inputs, or from the hand-over."""
        holds, motion = self._holds, self._motion
        # The sets of an observer that predicts begin when the first update takes effect.
        period, wait = (
            Ball.exactly(holds.period),
            Ball.exactly(0 if self._design.loop.timing.lead else holds.wait),
        )
        before = period * Ball.exactly(holds.sample)
        if k == 0 and holds.wait:
            sets = self._stretched(sets, holds.wait_spread / holds.wait)
        if k > holds.depth:
            sets = motion.after(sets, period - before)
        elif k == holds.depth:
            sets = motion.after(sets, wait - period * Ball.exactly(max(k - 1, 0)), free=True)
        elif k > 0:
            sets = motion.after(sets, period, free=True)
        if k > 0:  # the oldest input has acted, or was a zero of the first memory
            first = motion.inputs.start
            sets = Zonotopes.join(sets[:first], sets[first + len(self._design.model.inputs) :])
        if k < holds.depth:
            return sets
        return motion.after(self._stretched(sets, holds.spread / holds.period), before)

    def _stretched(self, sets: Zonotopes, share: float) -> Zonotopes:
        """With a new ε of at most this size."""
        place = self._motion.stretch
        stretch = sets.constant(around_zero(up(np.array([share]))))
        sets = Zonotopes.join(sets[: place.start], stretch, sets[place.stop :])
        return sets.tied(place) if share else sets

    def _actions(self, given: Zonotopes, k: int) -> Zonotopes:
        """What update k can put out in float32, for these true states and remembered actions."""
        law, limits = self._law, self._design.problem.limits
        errors = given.shifted(Ball(-law.path[k], self._noise))
        sizes, gain = errors.hull().size, law.gains[k]
        for i in law.angles:
            if not (sizes[:, i] < 0.499 * TURN).all():
                raise Broken(f"{self._design.model.states[i]} may be half a turn from its path")
        terms = up(np.abs(law.inputs[k]) + sizes @ np.abs(gain).T)
        if not (terms < _LARGEST).all():
            raise Broken("the feedback may overflow")
        rounding = sum_error(np.zeros_like(terms), terms, gain.shape[1] + 1)[0]
        commands = errors.mapped(Ball.exactly(gain), Ball.exactly(law.inputs[k]) + around_zero(rounding))
        # The exports clip to limits that are rounded inward, by at most one step of float32.
        return _clipped(commands, limits).shifted(around_zero(cast_error(2 * np.abs(limits).max(axis=1))))


def _clipped(commands: Zonotopes, limits: Array) -> Zonotopes:
    """clip(y) − slope · y is linear between the ends of y and the limits, so it is extreme at one of them."""
    span = as_rows(commands.hull())
    corners = np.concatenate([span, np.clip(limits, span[..., :1], span[..., 1:])], axis=-1)
    clipped = np.clip(corners, limits[:, :1], limits[:, 1:])
    slopes = (clipped[..., 1:2] - clipped[..., :1]) / np.diff(span)
    rest = as_rows(Ball.exactly(clipped) - Ball.exactly(slopes) * Ball.exactly(corners))
    offset = of_rows(np.stack([rest.min(axis=(-2, -1)), rest.max(axis=(-2, -1))], axis=-1))
    return commands.mapped(Ball.exactly(slopes * np.eye(len(limits))), offset)


def hull_of(states: Zonotopes) -> Array:
    """Rows (low, high) that hold every cell."""
    sides = as_rows(states.hull())
    return np.column_stack([sides[..., 0].min(axis=0), sides[..., 1].max(axis=0)])
