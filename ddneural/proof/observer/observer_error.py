"""A bound on the observer's error. docs/derivations.md derives it.

For any weights λ(t) over the window that are continuous between samples, integration by parts gives

    Σ (jumps of λ)ᵀ x = −∫ (λ' + Aᵀλ)ᵀ x − ∫ λᵀB u − ∫ λᵀr,

in offsets from the equilibrium. Let λ jump by the gain at each reading, and follow λ' ≈ −Aᵀλ between them.
The estimate's error is then a sum of terms that are each bounded. Nothing is assumed of how λ was computed:
it is `mixing`ᵀ μ for a μ that is linear between nodes, and whatever it fails to cancel is counted.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.problem import Problem
from ddneural.proof.angle_windows import TURN, wrap_rounding
from ddneural.proof.float32 import ROUNDOFF, evaluation_error
from ddneural.proof.observer.cut import timing_with, window_ranges
from ddneural.system.model import Model
from ddneural.system.observer import Observer, Residuals
from ddneural.system.timing import Timing

_TURN_A_NODE = 1e-3  # of the fastest mode, in radians
_FEWEST_NODES, _MOST_NODES = 64, 4096
# Each sum below has fewer than 10⁷ terms, so its rounding is within this share of their sizes.
SLACK = 1e-8
_ROUNDING = 1e-13  # the same for a product of two small matrices
CLIP_ROUNDING = 1 + 2.0**-20
"""Covers the rounding to float32 of a clip's bounds, and of what it is given."""


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """The error is at most `constant` + Σ `by_age`[k] @ forces + `by_speed` @ speeds.

    There the forces are those on a segment of the window that is at most `ages`[k] seconds old.
    """

    constant: Array
    ages: Array
    by_age: Array
    by_speed: Array
    kernel: Array
    """μ at the newer and the older end of each segment. The forces' part of the error is ∫ μ w."""

    def __call__(self, residuals: Residuals) -> Array:
        error = self.constant + self.by_age.sum(axis=0) @ residuals.forces + self.by_speed @ residuals.speeds
        return np.asarray(error * (1 + SLACK))


def reading_noise(model: Model, observer: Observer) -> Array:
    return model.bounds.noise[list(observer.measured)]


@np.errstate(all="ignore")
def error_bound(problem: Problem, model: Model, observer: Observer, rows: Array | None = None) -> ErrorBound:
    """For each state, or for `rows` times the error, where the rows need only be right to one rounding.

    It holds while the state is within its `window_ranges`, and the inputs within their limits.
    """
    timing, n, p = timing_with(problem, model, observer), len(model.states), len(observer.measured)
    a, b = np.hsplit(observer.dynamics, [n])
    rows = np.eye(n) if rows is None else rows
    on_readings, on_inputs = np.split(
        (rows @ observer.gain).reshape(n, -1, observer.block_size).swapaxes(0, 1), [p], axis=2
    )
    jumps = -on_readings @ np.eye(n)[list(observer.measured)]
    nodes = _nodes(a, timing.period, timing.step)
    width, ahead = timing.period / nodes, timing.lead
    # Going back in time, λ has one piece from the estimated instant to the sample, and then one a period.
    first = max(round(ahead / width), 1) if ahead else 0
    pieces = [(first, ahead / max(first, 1)), *[(nodes, width)] * (len(jumps) - 1)]
    widths = np.concatenate([np.full(*piece) for piece in pieces])[:, None, None]
    forces = _weights(observer, np.array([rows, *jumps[:-1]]), pieces, bool(timing.step))
    weights = [piece @ observer.mixing for piece in forces]
    ends, ages = _ends(weights, timing.step), np.arange(len(jumps))

    # What is left on the states: at the jumps, and between them.
    before = np.array([0 * rows, *(piece[-1] for piece in weights)])
    after = np.array([*(piece[0] for piece in weights), 0 * rows])
    left = np.abs(after - before - [rows, *jumps]).sum(axis=0)
    newer, older = _ends(weights, 0.0)
    left += np.max([np.abs(newer - older + widths * end @ a) for end in ends], axis=0).sum(axis=0)
    sizes = np.abs(np.concatenate(forces)).sum(axis=0) @ np.abs(observer.mixing)
    left += _ROUNDING * (
        np.abs(rows) + np.abs(jumps).sum(axis=0) + sizes @ (np.eye(n) + 2 * width * np.abs(a))
    )
    ranges = window_ranges(problem, model, observer)
    constant = left @ np.abs(ranges - model.state_equilibrium[:, None]).max(axis=1)
    constant += np.abs(on_readings).sum(axis=0) @ reading_noise(model, observer)

    reach = np.abs(problem.limits - model.input_equilibrium[:, None]).max(axis=1)
    for k, lag in enumerate(timing.lags):
        window = _Window(widths[:, 0], ends[0] @ b[:, k], ends[1] @ b[:, k], first)
        constant += window.left_on_input(timing, timing.delay + lag, on_inputs[..., k]) * reach[k]

    by_speed = np.zeros((n, n))
    by_speed[:, list(observer.measured)] = np.tensordot(ages * timing.jitter, np.abs(on_readings), 1)
    constant += np.abs(rows) @ _arithmetic_error(problem, model, observer)
    pulls = observer.output[:, observer.gain.shape[1] :]
    constant += (
        (np.abs(rows @ pulls) + _ROUNDING * np.abs(rows) @ np.abs(pulls)) @ observer.widths * CLIP_ROUNDING
    )
    kernel = np.array(_ends(forces, timing.step))
    return ErrorBound(constant, np.cumsum(widths), widths * np.abs(kernel).mean(axis=0), by_speed, kernel)


@dataclass(frozen=True, eq=False)
class _Window:
    """λᵀB for one input, at the newer and the older end of each segment. The `first` ones span the lead."""

    widths: Array
    newer: Array
    older: Array
    first: int

    def left_on_input(self, timing: Timing, wait: float, gains: Array) -> Array:
        """For an input of unit size: what the `gains` on the past updates fail to cancel, and its timing.

        The update k back is felt within k + 1 jitters of its usual time, and changes the input by at most 2.
        """
        length = timing.lead + (len(gains) - 1) * timing.period
        updates = np.arange(math.ceil((length + wait) / (timing.period - timing.jitter)) + 3)
        ages = timing.lead - wait + updates * timing.period

        def places(ages: Array) -> Array:
            found = np.interp(ages, (0.0, timing.lead, length), (0, self.first, len(self.widths)))
            return np.asarray(found.round() if timing.step else found)

        felt = np.diff(self._integral(self.newer, self.older, places(ages)), axis=0)
        felt[: len(gains)] -= gains
        slips = (updates + 1) * (timing.jitter + _ROUNDING * (length + wait))
        most = np.maximum(np.abs(self.newer), np.abs(self.older))
        early, usual, late = (self._integral(most, most, places(ages + side * slips)) for side in (1, 0, -1))
        slipped = np.maximum(early - usual, usual - late).sum(axis=0)
        return np.asarray(np.abs(felt).sum(axis=0) + 2 * slipped + SLACK * (self.widths * most).sum(axis=0))

    def _integral(self, newer: Array, older: Array, places: Array) -> Array:
        """Of a function that is linear on each segment, from age 0 to places that count in segments."""
        segments = np.minimum(places.astype(int), len(self.widths) - 1)
        whole, part = self.widths * (newer + older) / 2, (places - segments)[:, None]
        partial = part * newer[segments] + part**2 / 2 * (older - newer)[segments]
        return np.asarray((np.cumsum(whole, axis=0) - whole)[segments] + self.widths[segments] * partial)


def _nodes(a: Array, period: float, step: float) -> int:
    """In one period."""
    if step:
        return round(period / step)
    wanted = np.abs(np.linalg.eigvals(a)).max() * period / _TURN_A_NODE
    return int(2 ** math.ceil(math.log2(np.clip(wanted, _FEWEST_NODES, _MOST_NODES))))


def _weights(
    observer: Observer, jumps: Array, pieces: list[tuple[int, float]], discrete: bool
) -> list[Array]:
    """μ as [node, row, equation] on each piece, which has so many segments of this width, after its jump."""
    from scipy.linalg import expm

    n = len(observer.dynamics)
    a, unmixed, tables = observer.dynamics[:, :n], np.linalg.inv(observer.mixing), {}
    for count, width in set(pieces):
        node = np.eye(n) + width * a if discrete else expm(a * width)
        tables[count, width] = np.array(
            list(itertools.accumulate([node] * count, np.matmul, initial=np.eye(n)))
        )
    weights, latest = [], np.zeros((n, n))
    for jump, piece in zip(jumps, pieces, strict=True):
        weights.append((latest + jump) @ tables[piece])
        latest = weights[-1][-1]
    return [piece @ unmixed for piece in weights]


def _ends(pieces: list[Array], step: float) -> tuple[Array, Array]:
    """The values at the newer and the older end of every segment. In discrete time only the newer counts."""
    newer = np.concatenate([piece[:-1] for piece in pieces])
    return newer, newer if step else np.concatenate([piece[1:] for piece in pieces])


def _arithmetic_error(problem: Problem, model: Model, observer: Observer) -> Array:
    """That of float32 in the exports, and that of multiplying the gain by the rows here."""
    ranges = window_ranges(problem, model, observer)
    readings = ranges[list(observer.measured)] + np.outer(reading_noise(model, observer), (-1.0, 1.0))
    block = np.nextafter(np.vstack([readings, problem.limits]), (-np.inf, np.inf))

    history = np.tile(block, (observer.warm_up + 1, 1))
    resting = observer.resting(model.state_equilibrium, model.input_equilibrium)
    products = np.abs(observer.gain) @ np.abs(history - resting[:, None]).max(axis=1)
    # The estimate of a followed angle may land beyond the cut, where the controller wraps it.
    followed = np.isin(np.arange(len(ranges)), observer.followed)
    wrapped = np.where(followed, wrap_rounding(np.abs(ranges).max(axis=1)), 0.0)
    pull, shifted = observer.widths * CLIP_ROUNDING, shift_error(observer, block)
    rounded = product_rounding(observer.output, history, resting, pull, model.state_equilibrium, shifted)
    return np.asarray(
        rounded
        + wrapped
        + _ROUNDING * products
        + (0.0 if filter_fits(observer, history, resting) else np.inf)
    )


def filter_fits(observer: Observer, history: Array, rest: Array) -> bool:
    """Whether no filter can overflow in float32, and so pass a NaN through the clip of its pull."""
    if (kalman := observer.kalman) is None:
        return True
    clamp, zeros = np.full(len(kalman.widths), abs(kalman.clamp)), np.zeros(len(kalman.widths))
    near = np.full(len(rest), abs(kalman.reach))
    state = np.abs(kalman.update) @ np.concatenate([near, clamp])
    state += product_rounding(kalman.update, np.outer(near, (-1.0, 1.0)), 0 * rest, clamp, zeros)
    return bool(np.isfinite(product_rounding(kalman.gap, history, rest, 2 * state, zeros)).all())


def product_rounding(
    matrix: Array, history: Array, rest: Array, more: Array, centre: Array, shifted: Array | float = 0.0
) -> Array:
    """The float32 error of `centre` + `matrix` (h − `rest`, v), for any |v| ≤ `more`.

    h is within the rows of `history`, and off by a further `shifted`.
    """

    def product(algebra: Algebra, vector: Value) -> Value:
        offsets = vector - algebra.column(np.pad(rest, (0, len(more))))
        return algebra.column(centre) + algebra.matmul(matrix, offsets)

    box = np.vstack([history, np.outer(more, (-1.0, 1.0))])
    return evaluation_error(product, box, np.pad(shifted + 0 * rest, (0, len(more))))


def shift_error(observer: Observer, block: Array) -> Array:
    """How far each entry of the history is off, if the entries of a block are within these rows (low, high).

    Each update may move a followed angle's old readings by a turn. Then 2π and the sum round once each.
    """
    followed = np.zeros(len(block))
    followed[: len(observer.measured)] = np.isin(observer.measured, observer.followed)
    once = 1.01 * ROUNDOFF * (np.abs(block).max(axis=1) + TURN) * followed
    return np.outer(np.arange(observer.warm_up + 1), once).ravel().astype(float)
