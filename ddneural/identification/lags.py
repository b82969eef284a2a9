"""Inputs that the plant feels late."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.samples import Indices, Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError

_SAME_MOMENT = 1e-6  # of a step


def stated_lags(problem: Problem) -> Array:
    """Seconds for each input; zero where none is stated, or where it is to be fitted."""
    return np.array([0.0 if entry.lag in (None, "fit") else entry.lag for entry in problem.inputs.values()])


class InputHistory:
    """The logged inputs as functions of time. Before a run begins they have its first value."""

    def __init__(self, samples: Samples) -> None:
        assert samples.time is not None
        self.inputs, self.held, self.stamps = samples.inputs, samples.held, samples.time
        self.extremes = self.inputs.min(axis=1), self.inputs.max(axis=1)
        self.starts = np.flatnonzero(np.diff(samples.run, prepend=-1))
        steps = np.diff(samples.time)
        steps[self.starts[1:] - 1] = samples.usual_step
        self.clock = np.concatenate([[0.0], np.cumsum(steps)])
        means = self.inputs[:, :-1] if self.held else (self.inputs[:, :-1] + self.inputs[:, 1:]) / 2
        self.integrals = np.pad(np.cumsum(means * steps, axis=1), ((0, 0), (1, 0)))

    def age(self, index: Indices) -> Array:
        """The seconds since each sample's run began."""
        age: Array = self.clock[index] - self.clock[self._run_start(index)]
        return age

    def value(self, j: int, index: Indices, moment: Array) -> Array:
        """Input j at moments of `clock` that belong to the runs of the samples `index`."""
        before, elapsed, slope = self._locate(j, index, moment)
        value: Array = self.inputs[j, before] + slope * elapsed
        return value

    def mean(self, j: int, index: Indices, start: Array, end: Array) -> Array:
        mean: Array = (self._integral(j, index, end) - self._integral(j, index, start)) / (end - start)
        low, high = self.extremes
        return np.asarray(np.clip(mean, low[j], high[j]))  # rounding must not leave a term's domain

    def _integral(self, j: int, index: Indices, moment: Array) -> Array:
        before, elapsed, slope = self._locate(j, index, moment)
        total: Array = self.integrals[j, before] + elapsed * (self.inputs[j, before] + slope * elapsed / 2)
        return total

    def _locate(self, j: int, index: Indices, moment: Array) -> tuple[Indices, Array, Array]:
        before = np.maximum(np.searchsorted(self.clock, moment, side="right") - 1, self._run_start(index))
        elapsed = moment - self.clock[before]
        if self.held:
            return before, elapsed, np.zeros(len(before))
        after = np.minimum(before + 1, len(self.clock) - 1)
        span = np.where(after > before, self.clock[after] - self.clock[before], 1.0)
        return before, elapsed, (self.inputs[j, after] - self.inputs[j, before]) / span * (elapsed > 0)

    def _run_start(self, index: Indices) -> Indices:
        return self.starts[np.searchsorted(self.starts, index, side="right") - 1]


def delayed(samples: Samples, lag: Array, exactly: bool = False) -> Samples:
    """The samples with the inputs as the plant felt them. Those that an unlogged input drove are not kept.

    A lag of part of a step makes an input change between two samples. A held input then gets its mean over
    the step, which is good enough for a fit. Bounds need it `exactly`: each such change becomes a sample,
    at which the states are marked as interpolated.
    """
    if not lag.any():
        return samples
    history, index = InputHistory(samples), np.arange(len(samples))
    rounding = 4 * float(np.spacing(max(np.abs(history.stamps).max(), history.clock[-1])))
    slack = rounding if exactly else max(rounding, _SAME_MOMENT * samples.usual_step)
    kept = samples.kept & (history.age(index) >= lag.max() - slack)
    felt, moments = replace(samples, kept=kept), history.clock
    if exactly:
        felt, index, moments = _with_changes(felt, history, lag, slack)
    steps = np.append(np.diff(moments), samples.usual_step)
    inputs = felt.inputs.copy()
    for j in np.flatnonzero(lag).tolist():
        start = moments - lag[j]
        if not samples.held:
            inputs[j] = history.value(j, index, start)
        elif exactly or samples.derivatives:
            inputs[j] = history.value(j, index, start + np.minimum(slack, steps / 2))
        else:
            inputs[j] = history.mean(j, index, start, start + steps)
    return replace(felt, inputs=inputs)


def _with_changes(
    samples: Samples, history: InputHistory, lag: Array, slack: float
) -> tuple[Samples, Indices, Array]:
    """Also, for each new sample, the old one at or before it, and its moment on the history's clock."""
    clock, found = history.clock, []
    for j in np.flatnonzero(lag):
        changes = np.flatnonzero(np.diff(samples.inputs[j])) + 1 if samples.held else np.arange(len(samples))
        found.append(clock[changes] + lag[j])
    new = np.sort(np.concatenate(found))
    new = new[(np.diff(new, prepend=-np.inf) > slack) & (new < clock[-1])]
    step = np.searchsorted(clock, new, side="right") - 1
    inside = (samples.steps[step] > 0) & (new - clock[step] > slack) & (clock[step + 1] - new > slack)
    if not inside.any():
        return samples, np.arange(len(samples)), clock
    moments = np.insert(clock, step[inside] + 1, new[inside])
    index = np.searchsorted(clock, moments, side="right") - 1
    added, after = moments > clock[index], np.minimum(index + 1, len(samples) - 1)
    share = np.where(added, (moments - clock[index]) / np.where(added, clock[after] - clock[index], 1.0), 0.0)

    def between(table: Array) -> Array:
        return np.where(
            added, table[..., index] + share * (table[..., after] - table[..., index]), table[..., index]
        )

    marks = added & np.isfinite(samples.states[:, index])
    richer = replace(
        samples,
        states=between(samples.states),
        inputs=samples.inputs[:, index] if samples.held else between(samples.inputs),
        derivatives={i: np.where(added, np.nan, logged[index]) for i, logged in samples.derivatives.items()},
        time=between(history.stamps),
        run=samples.run[index],
        kept=samples.kept[index],
        interpolated=marks if samples.interpolated is None else marks | samples.interpolated[:, index],
    )
    return richer, index, moments


def require_usable_lags(problem: Problem, samples: Samples) -> None:
    for name, entry in ((name, entry) for name, entry in problem.inputs.items() if entry.lag):
        place, (starts, ends) = ("inputs", name, "lag"), samples.stretches
        if not len(starts):
            remedy = "set data.time or data.period, or count the lag in deployment.delay"
            raise SettingError(place, f"needs logs with a clock; {remedy}")
        if isinstance(entry.lag, float) and entry.lag >= np.max(samples.clock[ends] - samples.clock[starts]):
            cause = f"{entry.lag:g} s is longer than any run of the logs; a lag is in seconds"
            raise SettingError(place, cause)
