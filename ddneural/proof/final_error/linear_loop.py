"""The linear loop of each timing, as gains from the bounds on its errors to bounds on its signals."""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.proof.final_error.estimates import window_of
from ddneural.proof.final_error.motion import Motion, short_time
from ddneural.proof.final_error.responses import SLACK, Form, peak_gains
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import joined
from ddneural.system.closed_loop import ClosedLoop
from ddneural.system.timing import Held

_FEWEST_SEGMENTS, _MOST_SEGMENTS = 2, 8  # in a period
_LARGEST_STATE = 1000


class Signals(NamedTuple):
    """Sizes of offsets from the equilibrium.

    `seen` is what the controller is given, and `along` is the directions times that. `changes` are those of
    the inputs: from one update to the next or, without known holds, of K x in a second. `filtered` and
    `gaps` are those of an observer's Kalman filter.
    """

    states: Array
    inputs: Array
    changes: Array
    seen: Array
    along: Array
    filtered: Array
    gaps: Array

    def shaped(self, rows: Array) -> "Signals":
        return Signals(*np.split(rows, np.cumsum([len(part) for part in self])[:-1]))


class Sources(NamedTuple):
    """Sizes of all that drives the linear loop.

    `estimate` and `command` are errors of the observer's output and of the controller's. `signals` and
    `timed` both hold the `Signals` end to end; the second is used where the timing is at fault.
    """

    forces: Array
    noise: Array
    estimate: Array
    command: Array
    signals: Array
    timed: Array

    def shaped(self, rows: Array) -> "Sources":
        return Sources(*np.split(rows, np.cumsum([len(part) for part in self])[:-1]))


@dataclass(frozen=True, eq=False)
class LoopNearRest:
    """x' = `dynamics` (x, u) + `columns` w under u = `gain` y, with the timing and sensors of `loop`."""

    loop: ClosedLoop
    dynamics: Array
    columns: Ball
    gain: Array
    directions: Array
    passing: NDArray[np.bool_]
    """The filter's gaps that are shown to stay within their clip."""

    def gains(self, signals: Signals, sources: Sources) -> Array:
        """[instant, signal, source]. At late times, a signal is within the largest of its bounds.

        Of the arguments, only the lengths and the rough sizes matter. Raises `OverflowError` if there is no
        such bound.
        """
        scales = np.concatenate(sources)
        of, build = (
            sources.shaped(np.eye(len(scales))),
            self._sampled if self._has_holds else self._continuous,
        )
        following, state_sizes, instants, others = build(
            of, signals.shaped(of.signals), signals.shaped(of.timed)
        )
        gains = peak_gains(following, Form.joined([*instants, *others]), state_sizes, scales)
        states, rest = np.split(gains, [sum(map(len, instants))])
        return np.array([np.vstack([part, rest]) for part in np.split(states, len(instants))])

    def changes(self, signals: Signals, forces: Array) -> Array:
        """A first bound on `Signals.changes`, from those on the states, the inputs and the forces."""
        if self._has_holds:
            return 2 * signals.inputs
        rates = Ball.exactly(self.gain) @ joined(*self.plant, self.columns, axis=1)
        return np.asarray(rates.size @ np.concatenate([signals.states, signals.inputs, forces]) * SLACK)

    @property
    def _has_holds(self) -> bool:
        return bool(self.loop.timing.step) or self._slip() <= self.loop.timing.period / 2

    def _continuous(self, of: Sources, sizes: Signals, timed: Signals) -> "_Recursion":
        """The age of a sample is one more error of the input. Each input may stem from another sample."""
        if self.loop.estimator.warm_up:
            raise OverflowError
        (a, b), gain, n = self.plant, Ball.exactly(self.gain), len(self.dynamics)
        age = self.loop.timing.oldest_sample
        on_inputs = gain.size @ of.noise + of.command + age * timed.changes
        closed, columns = a + b @ gain, joined(self.columns, b, axis=1)
        motion = Motion(closed, b[:, :0], columns, np.vstack([of.forces, on_inputs]))
        width = Fraction(short_time(closed.middle))
        state = Form({None: Ball.exactly(np.eye(n))})

        def anywhen(rows: Ball) -> Form:
            return state.times(rows) + motion.between(rows, width, sizes.states, sizes.inputs[:0])

        unit, directions = Ball.exactly(np.eye(n)), Ball.exactly(self.directions)
        others = [
            anywhen(gain) + Form.within(on_inputs),
            anywhen(gain @ closed) + Form.within(motion.sizes).times(gain @ columns),
            *(anywhen(rows) + Form.within(of.noise).times(rows) for rows in (unit, directions)),
        ]
        return motion.held(state, state[:0], width), sizes.states, [anywhen(unit)], others

    def _sampled(self, of: Sources, sizes: Signals, timed: Signals) -> "_Recursion":
        """From sample to sample. The recursion's state is x, the last inputs and readings, and a filter's."""
        (n, m), timing, estimator = self.gain.T.shape, self.loop.timing, self.loop.estimator
        measured, remembered = estimator.measured, estimator.warm_up
        period, waits = self._exact_times()
        depth = max(math.ceil(max(waits) / period), remembered + 1)
        motion, shift = self._jittered(of, timed)
        shifted = sizes.states + motion.b.size @ shift
        read = (sizes.states + of.noise)[measured]
        state_sizes = np.vstack([shifted, *[sizes.inputs] * depth, *[read] * remembered, sizes.filtered])
        if len(state_sizes) > _LARGEST_STATE:
            raise OverflowError
        whole, p = Form({None: Ball.exactly(np.eye(len(state_sizes)))}), len(measured)
        inputs = [whole[n + k * m :][:m] for k in range(depth)]
        readings = [whole[n + depth * m + k * p :][:p] for k in range(remembered)]

        def true(state: Form) -> Form:
            return state + Form.within(shift).times(motion.b) if timing.jitter else state

        readings.insert(0, (true(state := whole[:n]) + Form.within(of.noise))[measured])
        history = Form.joined([part for block in zip(readings, inputs, strict=False) for part in block])
        filtered = whole[len(whole) - len(sizes.filtered) :]
        seen, filtered, gaps = window_of(self.loop.plant).estimated(
            history, filtered, of.estimate, self.passing
        )
        inputs.insert(0, seen.times(self.gain) + Form.within(of.command))

        instants, segments = [], self._segments(period, waits)
        longest, unit = max(end - start for start, end in segments), Ball.exactly(np.eye(n))
        for start, end in segments:
            acting = Form.joined([inputs[-((start - w) // period)][k : k + 1] for k, w in enumerate(waits)])
            if timing.step:
                instants.append(state)
                state = motion.stepped(state, acting, timing.step)
            else:
                instants.append(true(state) + motion.between(unit, longest, shifted, sizes.inputs))
                state = motion.held(state, acting, end - start)
        following = Form.joined([state, *inputs[:-1], *readings[:-1], filtered])
        others = [inputs[0], inputs[0] - inputs[1], seen, seen.times(self.directions), filtered, gaps]
        return following, state_sizes, instants, others

    @property
    def plant(self) -> tuple[Ball, Ball]:
        """A and B."""
        a, b = np.hsplit(self.dynamics, [len(self.dynamics)])
        return Ball.exactly(a), Ball.exactly(b)

    def _exact_times(self) -> tuple[Fraction, list[Fraction]]:
        """The period, and the wait of each input. In discrete time they are counted in steps."""
        timing, exact = self.loop.timing, self.loop.timing.time_base.exact
        return exact(timing.interval), [exact(timing.delay, lag) for lag in timing.lags]

    def _segments(self, period: Fraction, waits: list[Fraction]) -> list[tuple[Fraction, Fraction]]:
        """They cover one period, and no input switches inside one."""
        timing, wanted = self.loop.timing, float(period / short_time(self.plant[0].middle))
        count = timing.time_base.pieces(timing.interval, np.clip(wanted, _FEWEST_SEGMENTS, _MOST_SEGMENTS))
        nodes = {period * k / count for k in range(count + 1)} | {wait % period for wait in waits}
        return list(pairwise(sorted(nodes)))

    def _slip(self) -> float:
        """How far a switch is from its usual time, on a clock that makes all periods alike."""
        timing = self.loop.timing
        if not isinstance(timing, Held) or not timing.jitter < timing.period / 2:
            return math.inf
        wait = timing.delay + max(timing.lags)
        return timing.jitter * (wait + timing.period) / (timing.period - timing.jitter) * SLACK

    def _jittered(self, of: Sources, timed: Signals) -> tuple[Motion, Array]:
        """The motion on that clock, and the sizes of c in x = (the recursion's x) + B c.

        The clock scales x' by up to jitter / period. A switch that slips adds a short pulse of the input's
        change. The recursion spreads that pulse over the next period, and c is the difference so far. An
        early pulse can meet the last slip / period of the one before it.
        """
        (a, b), timing = self.plant, self.loop.timing
        if not timing.jitter:
            return Motion(a, b, self.columns, of.forces), 0 * timed.changes
        stretch, pulses = timing.jitter / timing.period, self._slip() * timed.changes
        shift = pulses * (1 + self._slip() / timing.period)
        columns = joined(self.columns, a, b, a @ b, axis=1)
        on_inputs = stretch * timed.inputs + pulses / timing.period
        sizes = np.vstack([(1 + stretch) * of.forces, stretch * timed.states, on_inputs, shift])
        return Motion(a, b, columns, sizes), shift


_Recursion = tuple[Form, Array, list[Form], list[Form]]
"""Its next state; the sizes of its state; the plant's state at each instant; the other `Signals`."""
