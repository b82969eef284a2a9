"""Sums of the impulse responses of next z = A z + G w, y = C z + D w, where y begins with z itself.

Let c(j) be any rows near C Aʲ, for j up to N. Then y is Σ h(j) w(k − j), with h(0) = D and h(j + 1) = c(j) G,
plus c(k) z(0) while k ≤ N, plus a part of at most `leak` times the largest earlier |z|. The leak holds the
tail c(N) and every c(j) A − c(j + 1), so nothing is assumed of how the rows were computed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, between, ends
from ddneural.proof.rounding.accuracy import up

_SLACK = 2.0**-42  # of a product of at most 2¹⁰ terms
_SUM_SLACK = 2.0**-30  # of a sum over all lags
_STRIDE = 128
_GROWTH = 1.2  # of the lags from one block to the next


class NoProof(Exception):
    """The message is a whole clause."""


class Horizon(NamedTuple):
    """The sums go on until the slowest mode has fallen to `tail`, and are refused beyond the `most` lags."""

    tail: float = 1e-9
    most: int = 2**20


@dataclass(frozen=True, eq=False)
class Start:
    """z(0) = `frame` f + `generators` g, with g within `box`, and ‖f‖ within a radius.

    During the first `early` updates, the errors may be larger, and the signals `exempt` are not bounded.
    """

    frame: Ball
    generators: Ball
    box: Ball
    early: int = 0
    exempt: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Responses:
    """The lags are gathered in blocks, which end at the lags `last`. Arrays are [block, signal, error].

    `plus` and `minus` sum the positive and the negative parts of h. `by_mean` are the same for the first
    error, with its mean over the last j updates in place of its value j updates ago. An error that changes
    slowly acts by its present value times the sum of h so far, which is within `steps`, and by its largest
    change in an update times `by_drift`, or after the last lag `by_late_drift`. `blur` bounds what rounding
    does to any of the sums. `by_radius` and `by_box` bound c(k) z(0), and `by_early` weighs errors that act
    only during the early updates.
    """

    last: NDArray[np.int64]
    plus: Array
    minus: Array
    by_mean: tuple[Array, Array]
    steps: Ball
    by_drift: Array
    by_late_drift: Array
    blur: Array
    leak: Array
    by_radius: Array
    by_box: Ball
    by_early: Array

    @classmethod
    def of(
        cls, a: Ball, g: Ball, c: Ball, d: Ball, start: Start, horizon: Horizon, budget: Budget
    ) -> "Responses":
        lags = _lags(a.middle, *horizon) + start.early
        edges = np.unique(
            np.geomspace(1, lags + 1, math.ceil(math.log(lags + 1, _GROWTH)) + 1).round()
        ).astype(int)
        powers = [np.eye(len(a.middle))]
        while len(powers) <= min(_STRIDE, lags):
            powers.append(powers[-1] @ a.middle)
        table, sums = np.array(powers), _Sums(a, g, start, c, d, len(edges))
        for block in range(1, len(edges)):
            for first in range(edges[block - 1], edges[block], _STRIDE):
                if budget.spent:
                    raise NoProof(budget.cause)
                sums.add(block, first, sums.rows @ table[: min(_STRIDE, edges[block] - first) + 1])
        return sums.closed(edges - 1)

    @property
    def steady(self) -> Ball:
        """The gain for constant errors."""
        return Ball((self.plus - self.minus).sum(axis=0), self.blur)

    @property
    def peak(self) -> Array:
        """The gain from bounds on the errors to bounds on the signals."""
        return up((self.plus + self.minus).sum(axis=0) + self.blur)

    def leaked(self, signals: Ball) -> Ball:
        return around_zero(signals.size[..., : self.leak.shape[1]] @ self.leak.T)

    def from_start(
        self, low: Array, high: Array, radii: Array, slow: Ball, columns: slice, early: Array
    ) -> Ball:
        """[cell, signal] at any update, without the leak.

        `low` and `high` are [cell, block, error]: what the errors can have been so many updates ago. `radii`
        is [cell, block]: that of a start so long ago, or negative if there can have been none. `slow`
        has each cell's present values of the errors in `columns`, which are counted by `steps` instead.
        During the early updates, the errors may be further out by `early`.
        """
        (start_low, start_high), tops = ends(self.by_box + around_zero(self.by_early @ early)), []
        stepped = slow[None] @ self.steps[..., columns].mT
        slow_low, slow_high = (end.swapaxes(0, 1) for end in ends(stepped))
        for least, most, begun, held in (
            (low, high, start_high, slow_high),
            (-high, -low, -start_low, -slow_low),
        ):
            whole = _weighed(self.plus, most) - _weighed(self.minus, least)
            rising = _weighed(self.plus, np.maximum(most, 0.0)) - _weighed(self.minus, np.minimum(least, 0.0))
            totals = np.cumsum(whole, axis=1)
            at_start = np.where(radii[..., None] < 0, -np.inf, begun + radii[..., None] * self.by_radius)
            top = np.maximum(
                (totals - whole + rising + at_start + held).max(axis=1),
                (totals + held)[:, -1] + self.by_early[-1] @ early,
            )
            tops.append(
                top + _SUM_SLACK * (np.abs(top) + np.abs(begun).max(axis=0) + np.abs(held).max(axis=1))
            )
        return between(-tops[1], tops[0]) + around_zero(
            (np.maximum(-low, high).max(axis=1) + early) @ self.blur.T
        )

    def of_means(self, down: Array, upward: Array, largest: float) -> Ball:
        """What the first error adds, if its mean over the last updates is within −`down` and `upward`.

        Both are [cell, block], and not negative. The error's size is never above `largest`.
        """
        plus, minus = self.by_mean
        low, high = -up(down @ plus + upward @ minus), up(upward @ plus + down @ minus)
        return between(low, high) + around_zero(largest * self.blur[:, 0])


def _weighed(gains: Array, errors: Array) -> Array:
    return np.asarray((errors.swapaxes(0, 1) @ gains.swapaxes(1, 2)).swapaxes(0, 1))


def _lags(a: Array, tail: float, most: int) -> int:
    radius = np.abs(np.linalg.eigvals(a)).max() if np.isfinite(a).all() else np.inf
    if not radius < 1:
        raise NoProof("the loop is not stable near its rests")
    lags = math.ceil(math.log(tail) / math.log(max(radius, 0.1))) + 2 * len(a)
    if lags > most:
        raise NoProof(f"the loop takes more than {most} updates to settle")
    return lags


class _Sums:
    """What `Responses` gathers, lag by lag."""

    def __init__(self, a: Ball, g: Ball, start: Start, c: Ball, d: Ball, blocks: int) -> None:
        self.a, self.g, self.d, self.start, self.rows = a, g, d, start, c.middle
        self.plus, self.minus = np.zeros((2, blocks, *d.middle.shape))
        self.plus[0], self.minus[0] = np.maximum(d.middle, 0.0), np.maximum(-d.middle, 0.0)
        self.largest = self.plus + self.minus
        self.leak, self.sizes = c.radius.copy(), np.abs(c.middle)
        self.firsts = [d.middle[None, :, 0]]
        self.by_radius = np.zeros((blocks, len(c.middle)))
        self.low, self.high = np.full_like(self.by_radius, np.inf), np.full_like(self.by_radius, -np.inf)
        self._add_start(0, 0, c.middle[None])

    def add(self, block: int, first: int, rows: Array) -> None:
        """`rows` are c(j) from the lag before `first` on."""
        rows[0] = self.rows
        earlier, later = rows[:-1], rows[1:]
        responses = earlier @ self.g.middle
        total, size = responses.sum(axis=0), np.maximum(responses, 0.0).sum(axis=0)
        self.plus[block] += size
        self.minus[block] += np.maximum(size - total, 0.0)
        self.leak += np.abs(earlier @ self.a.middle - later).sum(axis=0)
        self.sizes += np.abs(later).sum(axis=0)
        self.firsts.append(responses[..., 0].copy())
        if self.start.early:
            self.largest[block] = np.maximum(self.largest[block], np.abs(responses).max(axis=0))
        self._add_start(block, first, later)
        self.rows = rows[-1]

    def _add_start(self, block: int, first: int, rows: Array) -> None:
        start = self.start
        if first < start.early:
            rows = rows.copy()
            rows[: start.early - first, list(start.exempt)] = 0.0
        generators, frame, sizes = start.generators, start.frame, np.abs(rows).max(axis=0)
        along = rows @ generators.middle
        middle, radius = along @ start.box.middle, np.abs(along) @ start.box.radius
        blur = sizes @ (generators.radius + 2 * _SLACK * generators.size) @ start.box.size
        self.low[block] = np.minimum(self.low[block], (middle - radius).min(axis=0) - blur)
        self.high[block] = np.maximum(self.high[block], (middle + radius).max(axis=0) + blur)
        norms = np.linalg.norm(rows @ frame.middle, axis=2).max(axis=0)
        blur = (sizes @ (frame.radius + _SLACK * frame.size)).sum(axis=1)
        self.by_radius[block] = np.maximum(self.by_radius[block], up(norms + blur))

    def closed(self, last: NDArray[np.int64]) -> Responses:
        a, g, plus, minus = self.a, self.g, self.plus, self.minus
        leak = up(self.leak + np.abs(self.rows) + self.sizes @ (a.radius + _SLACK * a.size))
        rounded = self.sizes @ (g.radius + _SLACK * g.size) + self.d.radius
        blur = up(rounded + _SUM_SLACK * (plus + minus).sum(axis=0))
        # Σ h(j) w(k − j) = Σ j (h(j) − h(j + 1)) (the mean of the last j), but for the present one.
        firsts = np.concatenate([*self.firsts, 0 * self.firsts[0]])
        weights = np.vstack(
            [firsts[0], np.arange(1, len(firsts) - 1)[:, None] * -np.diff(firsts[1:], axis=0)]
        )
        starts = np.concatenate([[0], last[:-1] + 1])
        by_mean = [up(np.add.reduceat(np.maximum(sign * weights, 0.0), starts)) for sign in (1, -1)]
        # With S(j) the sum of h up to j, Σ h(j) w(k − j) = S(k) w(k) − Σ (S(k) − S(j)) (the change j ago).
        before = np.cumsum(plus - minus, axis=0) - (plus - minus)
        low, high = before - minus - blur, before + plus + blur
        later_low, later_high = (
            np.minimum.accumulate(low[::-1])[::-1],
            np.maximum.accumulate(high[::-1])[::-1],
        )
        counts, total = np.diff(last, prepend=-1), before[-1] + (plus - minus)[-1]
        by_drift = up(np.tensordot(counts, np.maximum(later_high - low, high - later_low), 1))
        by_late_drift = up(np.tensordot(counts, np.maximum(total - low, high - total) + blur, 1))
        # At update k, the early errors have the lags from k − early + 1 to k.
        since = np.searchsorted(last, starts - self.start.early + 1)
        by_early = up(
            self.start.early
            * np.array([self.largest[min(k, b) : b + 1].max(axis=0) for b, k in enumerate(since)])
        )
        return Responses(
            last,
            plus,
            minus,
            (by_mean[0], by_mean[1]),
            between(low, high),
            by_drift,
            by_late_drift,
            blur,
            leak,
            self.by_radius,
            between(self.low, self.high),
            by_early,
        )
