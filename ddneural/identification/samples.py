"""All runs laid end to end, so that the work does not depend on how many there are."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import NUMPY, Array
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.runs import Run
from ddneural.system.model import Model
from ddneural.system.terms import Term

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

_CHUNK = 16384
_CLOCK_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Samples:
    """Signals have one sample a column. Step k leads from sample k to sample k + 1.

    `derivatives` has the states whose derivative is logged, with NaN where it is not. Samples that are not
    `kept` take no part in any fit. `interpolated` marks where a state lies between its own samples.
    """

    names: tuple[str, ...]
    states: Array
    inputs: Array
    derivatives: dict[int, Array]
    time: Array | None
    run: Indices
    run_names: tuple[str, ...]
    held: bool
    kept: Mask
    interpolated: Mask | None = None

    def __len__(self) -> int:
        return len(self.run)

    @cached_property
    def steps(self) -> Array:
        """Each step's duration; zero between runs, and beside a sample that is left out."""
        if self.time is None:
            return np.zeros(len(self) - 1)
        joined = (self.run[1:] == self.run[:-1]) & self.kept[1:] & self.kept[:-1]
        return np.where(joined, np.diff(self.time), 0.0)

    @cached_property
    def clock(self) -> Array:
        """The time of each sample, with the runs laid end to end."""
        return np.concatenate([[0.0], np.cumsum(self.steps)])

    @cached_property
    def halfway(self) -> Array:
        return (self.clock[:-1] + self.clock[1:]) / 2

    @cached_property
    def usual_step(self) -> float:
        return float(np.median(self.steps[self.steps > 0]))

    @cached_property
    def stretches(self) -> tuple[Indices, Indices]:
        """The first and the last sample of each unbroken stretch."""
        edges = np.diff((self.steps > 0).astype(np.int8), prepend=0, append=0)
        return np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)

    @cached_property
    def follows_motion(self) -> bool:
        """Whether neighbouring samples are near each other. Rows with derivatives may be unrelated."""
        if not (joined := self.steps > 0).any():
            return False
        needs_clock = not self.derivatives or not np.isfinite(self.states[:, 0]).all()
        return needs_clock or all(np.median(np.abs(np.diff(x))[joined]) <= 0.5 * x.std() for x in self.states)

    def own_samples(self, i: int) -> tuple[Indices, Indices]:
        """For each sample, state i's own samples at or before it and at or after it; −1 beyond its
        stretch.
        """
        index = np.arange(len(self))
        if self.interpolated is None:
            return index, index
        before = np.maximum.accumulate(np.where(self.interpolated[i], -1, index))
        after = np.minimum.accumulate(np.where(self.interpolated[i], len(self), index)[::-1])[::-1]
        first, last = self.neighbours(len(self))
        enclosed = (first <= before) & (after <= last)
        return np.where(enclosed, before, -1), np.where(enclosed, after, -1)

    def own_spans(self, i: int) -> Array:
        """For each step, the time between the two samples of state i around it; the step's own if unknown."""
        before, after = self.own_samples(i)
        known = (before[:-1] >= 0) & (after[1:] >= 0)
        return np.where(known, self.clock[after[1:]] - self.clock[before[:-1]], self.steps)

    def neighbours(self, reach: int) -> tuple[Indices, Indices]:
        """For each sample, those `reach` before and after it, or the ends of its stretch."""
        index = np.arange(len(self))
        breaks = self.steps == 0
        first = np.maximum.accumulate(np.where(np.append(True, breaks), index, 0))
        last = np.minimum.accumulate(np.where(np.append(breaks, True), index, len(self))[::-1])[::-1]
        return np.maximum(index - reach, first), np.minimum(index + reach, last)

    def step_ends(self, part: slice) -> tuple[Array, Array]:
        """The states, and below them the inputs, at the start and at the end of some steps."""
        following = slice(part.start + 1, part.stop + 1)
        start = np.vstack([self.states[:, part], self.inputs[:, part]])
        return start, np.vstack([self.states[:, following], self.inputs[:, part if self.held else following]])

    def with_derivative(self, i: int) -> Indices:
        """The kept samples at which state i's derivative is logged."""
        return np.flatnonzero(self.kept & np.isfinite(self.derivatives[i]))

    def signals(self, part: slice | Indices = slice(None)) -> Array:
        return np.vstack([self.states[:, part], self.inputs[:, part]])

    def part(self, at: Indices) -> "Samples":
        """These samples alone. A new run begins after each gap, so its name no longer applies."""
        return replace(
            self,
            states=self.states[:, at],
            inputs=self.inputs[:, at],
            derivatives={i: logged[at] for i, logged in self.derivatives.items()},
            time=None if self.time is None else self.time[at],
            run=self.run[at] + np.cumsum(np.diff(at, prepend=-1) > 1),
            kept=self.kept[at],
            interpolated=None,
        )

    def stamp(self, sample: int) -> float:
        """The sample's time, or its row number within its run."""
        if self.time is None:
            return float(sample - np.searchsorted(self.run, self.run[sample]) + 1)
        return float(self.time[sample])

    def moments(self, first: int, last: int) -> str:
        stamps = (self.stamp(first), self.stamp(last))
        if self.time is None:
            start, end = (f"{stamp:.0f}" for stamp in stamps)
            return f"row {start}" if start == end else f"rows {start} to {end}"
        steps = np.abs(np.diff(self.time[max(first - 1, 0) : first + 2]))
        step = min(steps[steps > 0], default=1.0)
        digits = int(np.clip(np.log10(max(abs(stamps[1]), step) / step) + 2, 4, 15))
        start, end = (f"{stamp:.{digits}g}" for stamp in stamps)
        return f"{start} s" if start == end else f"{start} to {end} s"

    def place(self, first: int, last: int) -> str:
        return f"{self.run_names[self.run[first]]} at {self.moments(first, last)}"


def chunks(count: int, size: int = _CHUNK) -> Iterator[slice]:
    """Pieces that fit the cache, which also keeps the memory for temporaries constant."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def term_values(terms: Sequence[Term], names: Sequence[str], signals: Array) -> Array:
    """One term a row, at each column of `signals`."""
    values = np.empty((len(terms), signals.shape[1]))
    for part in chunks(signals.shape[1]):
        named = dict(zip(names, signals[:, part], strict=True))
        for row, term in zip(values, terms, strict=True):
            row[part] = term.evaluate(NUMPY, named)
    return values


def derived_velocities(problem: Problem) -> dict[int, int]:
    """For each velocity that the logs lack, the measured position whose rate it is."""
    names, states = list(problem.states), problem.states
    return {
        names.index(state.rate): i
        for i, state in enumerate(states.values())
        if state.measured and state.rate and not states[state.rate].measured
    }


def with_span(model: Model, samples: Samples) -> Model:
    """The model with each input's largest distance from its equilibrium in the logs."""
    span = np.abs(samples.inputs[:, samples.kept].T - model.input_equilibrium).max(axis=0)
    return replace(model, input_span=np.where(span > 0, span, 1.0))


def with_hidden_states(run: Run, count: int) -> Run:
    """The run of a problem that has gained states, which come last and are not measured."""

    def padded(table: Any, value: float) -> Any:
        widths = (0, 0), (0, count - run.states.shape[1])
        return None if table is None else np.pad(table, widths, constant_values=value)

    states, derivatives = padded(run.states.astype(float), np.nan), padded(run.derivatives, np.nan)
    return replace(run, states=states, derivatives=derivatives, interpolated=padded(run.interpolated, 0))


def gather(problem: Problem, runs: Sequence[Run]) -> Samples:
    runs = [run for run in runs if len(run.states)]
    if not runs:
        raise InputError("the logs have too few rows: there are none")
    for run in runs:
        _check(problem, run)
    if problem.step is not None:
        runs = [_in_steps(problem, run, problem.step) for run in runs]
    derivatives = {}
    if any(run.derivatives is not None for run in runs):
        logged = _joined(
            [run.states * np.nan if run.derivatives is None else run.derivatives for run in runs]
        )
        for i, state in enumerate(problem.states.values()):
            present = np.isfinite(logged[i])
            if present.any() if state.derivative_column else (state.rate is None and present.all()):
                derivatives[i] = np.where(present, logged[i], np.nan)
    interpolated = None
    if any(run.interpolated is not None for run in runs):
        marks = [np.zeros(run.states.shape) if run.interpolated is None else run.interpolated for run in runs]
        interpolated = np.concatenate(marks).T.astype(bool)
    times = [run.time for run in runs if run.time is not None]
    for i, (name, state) in enumerate(problem.states.items()):
        if len(times) < len(runs) and not (state.measured and (state.rate or i in derivatives)):
            untimed = next(run.name for run in runs if run.time is None)
            raise InputError(f"{untimed}: state {name!r} needs a clock; set data.time or data.period")
    run_index = np.repeat(np.arange(len(runs)), [len(run.states) for run in runs])
    return Samples(
        names=(*problem.states, *problem.inputs),
        states=_joined([run.states for run in runs]),
        inputs=_joined([run.inputs for run in runs]),
        derivatives=derivatives,
        time=np.concatenate(times, dtype=float) if len(times) == len(runs) else None,
        run=run_index,
        run_names=tuple(run.name for run in runs),
        held=problem.holds_inputs,
        kept=np.ones(len(run_index), dtype=bool),
        interpolated=interpolated,
    )


def _in_steps(problem: Problem, run: Run, step: float) -> Run:
    """The rows of a discrete-time plant are one step apart, whether or not they have a clock."""
    for name in (name for name, state in problem.states.items() if state.derivative_column):
        cause = "a discrete-time plant has no derivative; the next row gives its next state"
        raise SettingError(("states", name, "derivative_column"), cause)
    if run.interpolated is not None and run.interpolated.any():
        raise InputError(f"{run.name}: a discrete-time plant needs every measured state in every row")
    if run.time is None:
        return replace(run, time=step * (np.arange(len(run.states)) + 1.0), derivatives=None)
    steps = np.diff(run.time)
    if len(steps) and abs(np.median(steps) / step - 1) > _CLOCK_TOLERANCE:
        cause = (
            f"it is {step:g} s, but the rows of {run.name} are {np.median(steps):.6g} s apart; each row "
            "must be one step, so correct it or the log's unit of time"
        )
        raise SettingError(("model", "step"), cause)
    for k in np.flatnonzero(np.abs(steps / step - 1) >= 0.5)[:1]:
        raise InputError(
            f"{run.name} at {run.time[k]:.10g} s: the next row follows after {steps[k]:.6g} s, which is not "
            f"one step of {step:g} s; set data.max_gap = {1.4 * step:.6g} to split the log at its gaps"
        )
    return replace(run, time=run.time[0] + step * np.arange(len(run.time)), derivatives=None)


def _joined(tables: Sequence[Array]) -> Array:
    return np.ascontiguousarray(np.concatenate(tables, dtype=float).T)


def _check(problem: Problem, run: Run) -> None:
    rows, states = len(run.states), len(problem.states)
    shapes = {"states": (rows, states), "inputs": (rows, len(problem.inputs)), "time": (rows,)}
    for field, shape in (shapes | {"derivatives": (rows, states)}).items():
        array = getattr(run, field)
        if array is not None and np.shape(array) != shape:
            raise InputError(f"{run.name}: {field} has the shape {np.shape(array)}, not {shape}")
    needed = [state.measured for state in problem.states.values()] + [True] * len(problem.inputs)
    missing = ~np.isfinite(np.hstack([run.states, run.inputs])) & needed
    if missing.any():
        row, column = np.argwhere(missing)[0]
        name = [*problem.states, *problem.inputs][column]
        raise InputError(f"{run.name} at row {row + 1}: {name!r} is not a finite number")
    if run.time is not None and not (np.isfinite(run.time).all() and (np.diff(run.time) > 0).all()):
        raise InputError(f"{run.name}: the time stamps must be finite and increasing")


def place_windows(
    samples: Samples, duration: float, overlap: int, most: int | None = None
) -> tuple[Indices, Indices, int]:
    """The first and last samples of windows that cover every stretch, `overlap` deep.

    To stay within `most`, only every so many are placed; that number comes third.
    """
    starts, ends = samples.stretches
    clock = samples.clock
    spare_time = np.maximum(clock[ends] - clock[starts] - duration, 0.0)
    counts = np.minimum(np.ceil(spare_time / duration * overlap).astype(np.intp) + 1, ends - starts)
    totals = np.cumsum(counts)
    skip = math.ceil(totals[-1] / most) if most else 1
    number = np.arange(0, totals[-1], skip)
    if skip > 1:  # an even stride could fall in step with the runs, or with the input
        number = np.minimum(
            number + np.random.default_rng(0).integers(skip, size=len(number)), totals[-1] - 1
        )
    stretch = np.searchsorted(totals, number, side="right")
    number -= (totals - counts)[stretch]
    begin = clock[starts][stretch] + number * (spare_time / np.maximum(counts - 1, 1))[stretch]
    first = np.clip(np.searchsorted(samples.halfway, begin), starts[stretch], ends[stretch] - 1)
    last = np.clip(np.searchsorted(samples.halfway, begin + duration), first + 1, ends[stretch])
    fresh = np.append(True, np.diff(first) > 0)
    return first[fresh], last[fresh], skip
