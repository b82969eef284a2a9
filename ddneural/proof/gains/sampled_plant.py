"""One period of the linear plant e' = A e + B v + r, enclosed with outward rounding."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, joined
from ddneural.proof.rounding.accuracy import up
from ddneural.system.timing import Timing

_TERMS = 12
_ROUNDING = Fraction(2) ** -50  # of the overlap, and of what it leaves of the period
_TURN_A_NODE = 1 / 16
_FEWEST_HALVINGS, _MOST_HALVINGS = 7, 14


@dataclass(frozen=True, eq=False)
class Schedule:
    """Which updates an input is felt from, during the period that begins with a sample.

    For `overlap` seconds it is the one of `age` + 1 updates ago, and then that of `age` updates ago. With
    jitter each change comes up to `slip` seconds early or late. `others` are all the ages but `age` that can
    be felt. Time is stretched evenly between samples, so that they are one period apart.
    """

    age: int
    overlap: float
    slip: float
    others: tuple[int, ...]

    @classmethod
    def of(cls, timing: Timing, lag: float) -> "Schedule":
        period, late = Fraction(timing.period), Fraction(timing.delay) + Fraction(lag)
        if timing.step:
            steps = round(timing.period / timing.step)
            age, more = divmod(round(float(late) / timing.step), steps)
            return cls(age, more * timing.step, 0.0, (age + 1,) * bool(more))
        age, overlap = divmod(late, period)
        # The delay may be off, and so may each of the age + 1 periods that it reaches into.
        jitter = Fraction(timing.jitter)
        slip = (age + 2) * jitter * period / (period - jitter) + (period * _ROUNDING if overlap else 0)
        others = {age + 1} if overlap else set()
        if jitter:
            others = {other for other in (age - 1, age + 1, age + 2) if other >= 0}
        return cls(int(age), float(overlap), float(up(float(slip))), tuple(sorted(others)))


@dataclass(frozen=True, eq=False)
class Exponential:
    """exp(A t) at the end of a time, its integral, and enclosures of it on equal parts of that time."""

    end: Ball
    integral: Ball
    parts: Ball
    seconds: float

    @classmethod
    def of(cls, a: Array, seconds: float, step: float, sizes: Array) -> "Exponential":
        """With a `step` the plant is in discrete time. `sizes` are the states' scales."""
        one, matrix = Ball.exactly(np.eye(len(a))), Ball.exactly(a)
        if step:
            powers = [one]
            for _ in range(round(seconds / step)):
                powers.append(powers[-1] + powers[-1] @ matrix * Ball.exactly(step))
            parts = joined(*(power[None] for power in powers[:-1]), axis=0)
            return cls(powers[-1], parts.sum(0) * Ball.exactly(step), parts, seconds)
        ratios = sizes[:, None] / sizes
        norm = float(up((np.abs(a) / ratios).sum(axis=1).max() * seconds))
        wanted = math.ceil(math.log2(max(norm / _TURN_A_NODE, 1.0))) if norm < math.inf else 0
        halvings = min(max(wanted, _FEWEST_HALVINGS), _MOST_HALVINGS)
        width, norm = seconds / 2**halvings, norm / 2**halvings
        # In the scaled norm, the terms after these add up to less than twice the first that is left out.
        tail = around_zero(ratios * (2 * norm**_TERMS / math.factorial(_TERMS) if norm < 1 else np.inf))
        term, mean, growth = one, one + tail, tail.radius
        for k in range(1, _TERMS):
            term = term @ matrix * Ball.exactly(width) / Ball.exactly(k)
            mean, growth = mean + term / Ball.exactly(k + 1), growth + term.size
        integral = mean * Ball.exactly(width)
        end, parts = one + matrix @ integral, (one + around_zero(growth))[None]
        for _ in range(halvings):
            end, integral, parts = end @ end, integral + end @ integral, joined(parts, end @ parts, axis=0)
        return cls(end, integral, parts, seconds)

    def integral_of_sizes(self, parts: Ball) -> Array:
        return up(parts.size.mean(axis=0) * self.seconds)


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """next e = `end` e + Σ `felt`[age] v[age] + `forced` (the mean forcing) + `tilted` (its tilt) + a rest.

    The forcing is r and then a bias of the inputs, each anywhere in an interval at any time. Its tilt says
    how much of it comes early, and is within the interval's radius; the rest is within `uneven` radii.
    Within a period, e moves by at most `moved` times the size of A e + B v + r at the first e. `kicked`
    bounds what a unit of input does in a unit of time.
    """

    end: Ball
    felt: dict[int, Ball]
    forced: Ball
    tilted: Ball
    uneven: Array
    moved: Array
    kicked: Array
    schedules: list[Schedule]
    rests_with_samples: bool
    """Whether a constant forcing that leaves the samples unchanged leaves the plant at rest."""

    @classmethod
    def of(cls, a: Array, b: Array, timing: Timing, sizes: Array) -> "SampledPlant":
        whole, schedules = (
            Exponential.of(a, timing.period, timing.step, sizes),
            [Schedule.of(timing, lag) for lag in timing.lags],
        )
        felt: dict[int, Ball] = {}
        for column, schedule in zip(np.eye(b.shape[1]), schedules, strict=True):
            own, shares = Ball.exactly(b * column), {schedule.age: whole.integral}
            if schedule.overlap:
                later = Exponential.of(a, timing.period - schedule.overlap, timing.step, sizes).integral
                shares = {schedule.age: later, schedule.age + 1: whole.integral - later}
            for age, share in shares.items():
                felt[age] = felt[age] + share @ own if age in felt else share @ own
        directions = Ball.exactly(np.hstack([np.eye(len(a)), b]))
        mean = whole.integral / Ball.exactly(timing.period)
        inverse = Ball.exactly(
            np.linalg.pinv(np.nan_to_num(mean.middle) * sizes / sizes[:, None]) / sizes * sizes[:, None]
        )
        misfit = (Ball.exactly(np.eye(len(a))) - inverse @ mean).size
        # Each part's time less the mean time, whose size has an integral of at most period² / 4.
        count, period = len(whole.parts.middle), Ball.exactly(timing.period)
        middles = Ball.exactly(np.arange(count) - (count - 1) / 2) + around_zero(
            np.full(count, 0.5 * (not timing.step))
        )
        times = (middles * period / Ball.exactly(count))[:, None, None]
        # A chord through the middle half has no slope for a mode that dies at once.
        early, late = whole.parts.middle[[count // 4, 3 * count // 4]]
        slope = Ball.exactly((late - early) * 2 / timing.period)
        return cls(
            whole.end,
            felt,
            whole.integral @ directions,
            slope @ directions * period * period / Ball.exactly(4),
            whole.integral_of_sizes((whole.parts - mean - slope * times) @ directions),
            whole.integral_of_sizes(whole.parts),
            (whole.parts @ Ball.exactly(b)).size.max(axis=0),
            schedules,
            bool((up(misfit @ sizes) < sizes).all()),
        )

    @property
    def depth(self) -> int:
        """How many earlier updates can still be felt."""
        return max(max((schedule.age, *schedule.others)) for schedule in self.schedules)
