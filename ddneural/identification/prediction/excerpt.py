"""The part of the logs that a predictor runs on, so that its work does not grow with their length."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.lags import InputHistory
from ddneural.identification.samples import Indices, Mask, Samples

_PIECES = 8
_STEPS_A_MOTION = 40  # more than so many are skipped, if the logs are too long to be used whole
_HELD_OUT = ((0.3, 0.4), (0.8, 0.9))
_LONGEST_HORIZON = 100
_PAIRS = 4000


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The samples `index`, one a column. `steps` lead to the next, and are zero at the end of a piece.

    `seen` marks the true readings among `states`. Predictions are shown `horizon` steps ahead.
    """

    index: Indices
    steps: Array
    states: Array
    seen: Mask
    held_out: Mask
    horizon: int
    history: InputHistory

    def __len__(self) -> int:
        return len(self.index)

    @property
    def usual_step(self) -> float:
        return float(np.median(self.steps[self.steps > 0]))

    def training_part(self, most: int) -> "Excerpt":
        """A few pieces on which to search, where the whole would take too long."""
        if len(self) <= 1.5 * most:
            return self
        chosen = np.flatnonzero(~self.held_out)
        chosen = chosen[
            _lively_pieces(self.states[self.seen.any(axis=1)][:, chosen], _PIECES, most // _PIECES)
        ]
        steps = np.where(np.append(np.diff(chosen) == 1, False), self.steps[chosen], 0.0)
        tables = {name: getattr(self, name)[..., chosen] for name in ("index", "states", "seen", "held_out")}
        return replace(self, steps=steps, **tables)

    def inputs(self, lag: Array) -> Array:
        """What the plant feels early in each step, and below that late in it."""
        history, index, rows = self.history, self.index, []
        steps = np.where(self.steps > 0, self.steps, self.usual_step)
        for j, seconds in enumerate(lag):
            start, middle, end = (history.clock[index] - seconds + share * steps for share in (0, 0.5, 1))
            if history.held:
                rows.append([history.mean(j, index, start, middle), history.mean(j, index, middle, end)])
            else:
                rows.append([history.value(j, index, start), history.value(j, index, end)])
        return np.concatenate(np.swapaxes(rows, 0, 1))

    def restarts(self, lag: Array) -> Mask:
        """Where a predictor knows nothing: a piece begins, or an input from before the log was acting."""
        blind = self.history.age(self.index) < lag.max() - 1e-6 * self.usual_step
        restarts: Mask = np.append(True, (self.steps[:-1] == 0) | blind[:-1])
        return restarts


def held_out_samples(samples: Samples) -> Mask:
    """A fifth of the kept samples, in two blocks. Every prediction is judged on these."""
    share = np.cumsum(samples.kept) / np.count_nonzero(samples.kept)
    return np.asarray(np.any([(low < share) & (share <= high) for low, high in _HELD_OUT], axis=0))


def take_excerpt(samples: Samples, measured: Mask, most: int) -> Excerpt:
    starts = samples.stretches[0]
    joined = np.flatnonzero(np.append(samples.steps > 0, False) | np.append(False, samples.steps > 0))
    stretch = np.searchsorted(starts, joined, side="right") - 1
    motion = _steps_of_a_motion(samples, samples.states[measured])
    stride = 1
    if len(joined) > most:
        slowest = min(motion, _steps_of_a_motion(samples, samples.inputs))
        stride = max(1, min(slowest // _STEPS_A_MOTION, math.ceil(len(joined) / most)))
    chosen = np.flatnonzero((joined - starts[stretch]) % stride == 0)
    held_out = held_out_samples(samples)
    if len(chosen) > 1.2 * most:
        readings, judged = samples.states[measured], held_out[joined[chosen]]
        parts = ((chosen[~judged], _PIECES), (chosen[judged], _PIECES // 4))
        picks = [part[_lively_pieces(readings[:, joined[part]], count, most // 10)] for part, count in parts]
        chosen = np.sort(np.concatenate(picks))
    index, stretch = joined[chosen], stretch[chosen]
    follows = (np.diff(index) == stride) & (np.diff(stretch) == 0)
    seen = np.repeat(measured[:, None], len(index), axis=1)
    if samples.interpolated is not None and stride == 1:
        seen &= ~samples.interpolated[:, index]
    return Excerpt(
        index=index,
        steps=np.append(np.where(follows, np.diff(samples.clock[index]), 0.0), 0.0),
        states=samples.states[:, index],
        seen=seen,
        held_out=held_out[index],
        horizon=int(np.clip(motion // stride, 1, _LONGEST_HORIZON)),
        history=InputHistory(samples),
    )


def _steps_of_a_motion(samples: Samples, signals: Array) -> int:
    """The steps in which the fastest signal moves by half its standard deviation, apart from its noise."""
    starts, ends = samples.stretches
    first = np.flatnonzero(samples.steps > 0)
    first = first[np.sort(np.random.default_rng(0).integers(len(first), size=_PAIRS))]
    room = ends[np.searchsorted(starts, first, side="right") - 1] - first

    def change(steps: int) -> Array:
        inside = first[room >= steps]
        change: Array = np.mean((signals[:, inside + steps] - signals[:, inside]) ** 2, axis=1)
        return change

    variance, jitter, steps = signals[:, first].var(axis=1), change(1), 1
    if (jitter > 1.5 * variance).all():
        return 1
    while (longer := math.ceil(1.3 * steps)) <= np.median(room) / 2:
        steps = longer
        if (change(steps) - jitter > np.maximum(variance - jitter / 2, 0.2 * variance) / 4).any():
            break
    return steps


def _lively_pieces(states: Array, wanted: int, length: int) -> Indices:
    """From each part of the logs, the piece in which the states move most."""
    if (count := states.shape[1] // length) <= wanted:
        return np.arange(states.shape[1])
    pieces = states[:, : count * length].reshape(len(states), count, length).std(axis=2)
    motion = np.sum(pieces / np.maximum(pieces.mean(axis=1, keepdims=True), 1e-300), axis=0)
    best = [part[motion[part].argmax()] for part in np.array_split(np.arange(count), wanted)]
    return np.concatenate([np.arange(length) + piece * length for piece in best])
