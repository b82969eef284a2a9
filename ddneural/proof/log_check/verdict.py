"""Which comparison each equation must pass, in each scope, and what to say when it does not."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.log_check.balance import Balance
from ddneural.proof.log_check.comparisons import (
    Comparison,
    at_samples,
    over_plain_windows,
    over_tapered_windows,
)
from ddneural.proof.log_check.misfit import Misfit
from ddneural.proof.log_check.paths import MISSED_SHARE, Failure, PathCheck
from ddneural.proof.log_check.timeline import SetAside, Timeline
from ddneural.runs import Recording
from ddneural.system.model import Model

RATE_TOLERANCE = 0.05
"""How far a signal that is called a state's derivative may be from it, as a share, where no bound says."""
_ESTIMATED_RATE_TOLERANCE = 0.01
_GAIN_TOLERANCE = 0.25
_STEPS_A_WINDOW = 24


@dataclass(frozen=True)
class LogCheck:
    """`faults` is empty if the logs pass. `mismatch` is each equation's rms error over its rms in the
    logs.
    """

    faults: tuple[str, ...]
    mismatch: dict[str, float]


def check_logs(
    problem: Problem,
    model: Model,
    recordings: Sequence[Recording],
    windows: Mapping[str, float | None],
    set_aside: SetAside = (),
    misfits: Mapping[str, Misfit] | None = None,
    paths: PathCheck | None = None,
    own_logs: Collection[str] | None = None,
    budget: Budget | None = None,
) -> LogCheck:
    """`windows` gives, for each fitted state, the seconds over which it was fitted; None at samples.

    An equation of motion goes by the state of its row. `misfits` are what the fit left; without bounds,
    a log must not leave much more, unless it is among the fit's `own_logs`. None stands for all.
    With `paths`, estimated bounds are checked as they were made: by a path through the readings.
    Raises `Spent`.
    """
    budget = budget or Budget()
    line = Timeline.of(problem, recordings, set_aside, model.lag)
    if model.equation_rows and model.step is None:
        windows = _own_windows(model, line) | dict(windows)
    numbers = {model.states[row]: k + 1 for k, row in enumerate(model.equation_rows)}
    judges = [
        _Judge(problem, name, windows.get(name), recordings, numbers.get(name), (misfits or {}).get(name))
        for name in model.states
    ]
    for judge in judges:
        judge.by_path = paths is not None
    noise = np.array([state.derivative_noise or 0.0 for state in problem.states.values()])
    if problem.model.energy_bound is not None:  # no one error exceeds the energy of all
        noise = np.array([math.hypot(*row) for row in problem.model.energy_bound])
    stand_alone = all(judge.window is None for judge in judges)
    with np.errstate(all="ignore"):
        for block in line.blocks():
            budget.require()
            balance = Balance(problem, model, block)
            if balance.undefined.any():
                at = int(balance.undefined.argmax())
                return LogCheck((f"{_place(recordings, block, at, at)}: the model is undefined there",), {})
            follows = (
                model.step is None and balance.linked.any() and (not stand_alone or block.is_trajectory())
            )
            pointwise = model.step is not None or np.isfinite(block.derivatives).any()
            samples = at_samples(balance, noise) if pointwise else None
            for i, judge in enumerate(judges):
                judge.hear(balance, i, samples[i] if samples else None, bool(follows))
        faults = [fault for judge in judges for fault in judge.faults()]
        if not faults and own_logs is not None:
            new_logs = [log for log in dict.fromkeys(r.log for r in recordings) if log not in own_logs]
            faults = [fault for judge in judges for fault in judge.worse_than_its_fit(new_logs)]
        if paths is not None and (failure := paths.failure(problem, model, line)):
            share, miss = failure.share, _describe_miss(failure, recordings, len(model.states))
            faults.append(f"{miss}; they fail in {share:.1%} of the logs, and may in {MISSED_SHARE:.1%}")
    mismatch = {j.name: math.sqrt(j.squares[0] / j.squares[1]) for j in judges if j.squares[1] > 0}
    if not any(judge.heard for judge in judges):
        faults.append("the logs hold no samples against which an equation can be checked")
    return LogCheck(tuple(faults), mismatch)


def _describe_miss(failure: Failure, recordings: Sequence[Recording], first_bias: int) -> str:
    """The force that is furthest beyond its bound; if none is, the reading and the force at its limit."""
    model, line, path, noise = failure.model, failure.piece, failure.path, failure.noise

    def subject(i: int) -> str:
        rows = model.equation_rows
        if i >= first_bias:
            return f"the drift of {model.states[i]}"
        return f"in equation {rows.index(i) + 1}, the balance" if i in rows else f"{model.states[i]}'"

    shares = np.nan_to_num(np.abs(path.forces) / (path.allowed + path.blur))
    i, k = divmod(int(shares.argmax()), len(line.time))
    if shares[i, k] > 1.01:
        size = abs(path.forces[i, k])
        return (
            f"{_place(recordings, line, k, k + 1)}: {subject(i)} is off by {size:.4g} on the closest path, "
            f"which is {size - path.allowed[i, k]:.3g} beyond the bounds"
        )
    errors = np.nan_to_num(np.abs(line.states - path.states)) * line.logged
    i, k = divmod(int(np.nan_to_num(errors / noise[:, None]).argmax()), len(line.time))
    if errors[i, k] <= noise[i]:
        k = int(path.misses.argmax())
        return f"{_place(recordings, line, k, k)}: no path of the model within its bounds leads on from there"
    if i >= first_bias:
        return (
            f"{_place(recordings, line, k, k)}: {model.states[i]} is {path.states[i, k]:.4g} on the closest "
            f"path, which is {errors[i, k] - noise[i]:.3g} beyond the bounds"
        )
    strained = int(shares[:, max(k - _STEPS_A_WINDOW, 0) : k + _STEPS_A_WINDOW].mean(axis=1).argmax())
    return (
        f"{_place(recordings, line, k, k)}: {subject(strained)} is at its limit, and yet {model.states[i]} "
        f"is {line.states[i, k]:.6g} by the logs and {path.states[i, k]:.6g} on the closest path, which is "
        f"{errors[i, k] - noise[i]:.3g} beyond the bounds"
    )


def _own_windows(model: Model, line: Timeline) -> dict[str, float | None]:
    """For equations that were given without logs, and so come with no windows."""
    steps = np.diff(line.time)[line.linked[:-1]]
    if not len(steps) or np.isfinite(line.derivatives[list(model.equation_rows)]).any(axis=1).all():
        return {}
    return {model.states[row]: _STEPS_A_WINDOW * float(np.median(steps)) for row in model.equation_rows}


@dataclass
class _Judge:
    """Collects what the blocks show about one state's equation."""

    problem: Problem
    name: str
    window: float | None
    recordings: Sequence[Recording]
    equation: int | None
    misfit: Misfit | None
    by_path: bool = False
    heard: bool = False
    count: int = 0
    misses: int = 0
    worst: tuple[float, str] = (-math.inf, "")
    squares: Array = field(default_factory=lambda: np.zeros(2))
    motions: defaultdict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))
    largest: tuple[float, str] = (0.0, "")
    unbounded: list[Array] = field(default_factory=list)

    def hear(self, balance: Balance, i: int, samples: Comparison | None, follows: bool) -> None:
        state, settings, doubt = self.problem.states[self.name], self.problem.model, 0.0
        bounded, estimated = self.problem.bounds_the_logs, settings.uncertainty == "estimate"
        stated = self.problem.has_stated_bounds and settings.energy_bound is None
        if samples is not None and self.window is None and (not state.rate or state.derivative_column):
            self.note(samples, balance.line, stated or (bounded and not state.rate))
            doubt = 2 * math.sqrt(np.mean((samples.logged - samples.modelled) ** 2))
        if not follows or (state.rate and not self.problem.states[state.rate].measured):
            return
        if self.window is not None:
            # A derived velocity lags by a step or so, which would hide anything in a short window.
            moving = {i} | {entry.column for entry in balance.model.mass if entry.row == i}
            measured = balance.line.logged[list(moving)].any(axis=1).all()
            derived = not (measured or self.problem.hidden_states)
            least = _STEPS_A_WINDOW * float(np.median(balance.steps[balance.linked])) * derived
            tapered = over_tapered_windows(balance, i, max(self.window, least))
            self.note(tapered, balance.line, estimated)
        if stated or self.window is None:
            for length, plain in enumerate(over_plain_windows(balance, i)):
                self.note(plain, balance.line, stated, measures=bool(state.rate) and length == 1)
                if not stated:
                    tolerance = _ESTIMATED_RATE_TOLERANCE if estimated and state.rate else RATE_TOLERANCE
                    # Short windows in which the state clearly moves may be those that noise picked.
                    span = balance.line.time[plain.last] - balance.line.time[plain.first]
                    jitter = 2 * max(balance.roughness[i] - balance.noise[i], 0.0) / span
                    eased = replace(plain, allowed=plain.allowed + jitter * bool(state.rate))
                    self.note_motion(eased, balance.line, length, tolerance, 0.0 if state.rate else doubt)

    def note(self, found: Comparison, line: Timeline, binding: bool, measures: bool = True) -> None:
        if not len(found.first):
            return
        self.heard = True
        if measures:
            self.squares += np.nansum(np.square([found.logged - found.modelled, found.logged]), axis=1)
        excess = found.excess
        if measures and not self.problem.bounds_the_logs:
            rows = [found.logged, found.modelled, found.allowed, found.driven, found.freedom]
            table = np.array([*rows, line.recording[found.first]])
            self.unbounded.append(table[:, np.isfinite(table).all(axis=0)])
        elif self.by_path or not binding:
            return
        self.count, self.misses = self.count + len(excess), self.misses + int(np.count_nonzero(excess > 0))
        if excess[k := int(excess.argmax())] > self.worst[0]:
            self.worst = float(excess[k]), self.describe(found, line, k, excess[k])

    def note_motion(
        self, found: Comparison, line: Timeline, length: int, tolerance: float, doubt: float
    ) -> None:
        """Keep the windows in which the state clearly moves, by the logs or by the model."""
        state = self.problem.states[self.name]
        size = np.maximum(np.abs(found.logged), np.abs(found.modelled))
        clear = size * (line.time[found.last] - line.time[found.first]) > 0.005 * np.ptp(state.range)
        rest = 0.001 * np.ptp(self.problem.states[state.rate].range) if state.rate else doubt
        allowed = np.nan_to_num(found.allowed, nan=np.inf) + tolerance * found.activity + rest
        self.motions[length].append(np.array([size, found.logged, found.modelled, allowed])[:, clear])
        excess = np.where(clear, np.abs(found.logged - found.modelled) - allowed, 0.0)
        if excess[k := int(excess.argmax())] > self.largest[0]:
            self.largest = float(excess[k]), self.describe(found, line, k, excess[k])

    def describe(self, found: Comparison, line: Timeline, k: int, excess: float) -> str:
        subject = f"{self.name}'"
        if self.equation:
            subject = (
                f"in equation {self.equation}, {'the change' if self.problem.step else 'the side with der()'}"
            )
        return (
            f"{_place(self.recordings, line, found.first[k], found.last[k])}: {subject} is "
            f"{found.logged[k]:.4g} by the logs and {found.modelled[k]:.4g} by the model"
            + (f", which is {excess:.3g} beyond the bounds" if excess > 0 else "")
        )

    def wrong_gain(self) -> Iterator[str]:
        """Where nothing bounds the errors, only one that is large and follows the model refutes it."""
        logged, modelled, allowed, driven, freedom, _ = np.hstack(self.unbounded)
        if len(logged) < 16:
            return
        errors = logged - modelled
        # What fitting could not remove is no sign of a wrong parameter.
        fitted = self.misfit if self.problem.fitted_parameters else None
        excused = (fitted or Misfit()).excused(allowed, freedom)
        for cause, effect in (("the inputs act", driven), ("the plant responds", modelled)):
            if not effect.std() > 1e-9 * np.abs(effect).max():
                continue
            share = np.cov(errors, effect, bias=True)[0, 1] / effect.var()
            if abs(share) > _GAIN_TOLERANCE and abs(share) * effect.std() > max(excused, 0.7 * errors.std()):
                yield (
                    f"{self.worst[1]}; throughout the logs {cause} {1 + share:.2g} times as strongly as "
                    f"equation {self.equation} says, so check its parameters, and the signals' units"
                )
                return

    def worse_than_its_fit(self, logs: Collection[str]) -> Iterator[str]:
        if self.misfit is None or not self.unbounded:
            return
        logged, modelled, allowed, _, freedom, recording = np.hstack(self.unbounded)
        rows, names = (
            np.array([logged, modelled, allowed, freedom]),
            np.array([r.log for r in self.recordings]),
        )
        for log in logs:
            if error := self.misfit.exceeded(*rows[:, (names == log)[recording.astype(int)]]):
                subject = f"equation {self.equation}" if self.equation else f"{self.name}'"
                yield (
                    f"{log}: the model misses {subject} by about {error:.3g} where the plant moves, but by "
                    f"only {self.misfit.rms:.3g} rms in the logs that it was made from; the plant differs, "
                    "or the signals' units do"
                )

    def faults(self) -> Iterator[str]:
        estimated = self.problem.model.uncertainty == "estimate"
        if self.unbounded:
            yield from self.wrong_gain() if self.equation else ()
        elif estimated and self.misses > MISSED_SHARE * self.count:
            share = self.misses / self.count
            yield f"{self.worst[1]}; they fail in {share:.1%} of the logs, and may in {MISSED_SHARE:.1%}"
        elif self.misses and not estimated:
            yield self.worst[1]
        for parts in self.motions.values():
            size, *table = np.hstack(parts)
            if len(size) < 16:
                continue
            # Noise and lag err both ways. A wrong unit or sign errs one way, in nearly all large motions.
            logged, modelled, allowed = np.array(table)[:, size >= np.median(size)]
            ahead = (logged - modelled) * np.sign(np.where(modelled == 0, logged, modelled))
            if max(np.mean(ahead > allowed), np.mean(-ahead > allowed)) >= 0.9:
                source = self.problem.states[self.name].rate or "its derivative_column"
                yield (
                    f"{self.largest[1]}; {self.name} moves {np.median(logged / modelled):.3g} times as fast "
                    f"as {source} says, so check the units and signs of both, and the unit of time"
                )
                return


def _place(recordings: Sequence[Recording], line: Timeline, first: int, last: int) -> str:
    recording = recordings[line.recording[first]]
    start, end = (f"{line.time[k]:.10g}" for k in (first, last))
    when = f"row {start}" if not recording.timed else f"{start} s" if first == last else f"{start} to {end} s"
    return f"{recording.log}{recording.label} at {when}"
