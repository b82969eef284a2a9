"""Which comparison each equation must pass, in each scope, and what to say when it does not."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.proof.log_check.balance import Balance
from ddneural.proof.log_check.comparisons import (
    Comparison,
    at_samples,
    over_plain_windows,
    over_tapered_windows,
)
from ddneural.proof.log_check.timeline import SetAside, Timeline
from ddneural.runs import Recording
from ddneural.system.model import Model

MISSED_SHARE = 0.003
"""The share of windows or samples at which estimated bounds may fail."""
RATE_TOLERANCE = 0.05
"""How far a signal that is called a state's derivative may be from it, as a share, where no bound says."""
_ESTIMATED_RATE_TOLERANCE = 0.01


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
) -> LogCheck:
    """`windows` gives, for each fitted state, the seconds over which it was fitted; None at samples."""
    line = Timeline.of(problem, recordings, set_aside)
    judges = [_Judge(problem, name, windows.get(name), recordings) for name in model.states]
    stand_alone = all(judge.window is None for judge in judges)
    with np.errstate(all="ignore"):
        for block in line.blocks():
            balance = Balance(problem, model, block)
            if balance.undefined.any():
                at = int(balance.undefined.argmax())
                return LogCheck((f"{_place(recordings, block, at, at)}: the model is undefined there",), {})
            follows = balance.linked.any() and (not stand_alone or block.is_trajectory())
            for i, judge in enumerate(judges):
                judge.hear(balance, i, bool(follows))
    faults = [fault for judge in judges for fault in judge.faults()]
    mismatch = {j.name: math.sqrt(j.squares[0] / j.squares[1]) for j in judges if j.squares[1] > 0}
    if not any(judge.heard for judge in judges):
        faults.append("the logs hold no samples against which an equation can be checked")
    return LogCheck(tuple(faults), mismatch)


@dataclass
class _Judge:
    """Collects what the blocks show about one state's equation."""

    problem: Problem
    name: str
    window: float | None
    recordings: Sequence[Recording]
    heard: bool = False
    count: int = 0
    misses: int = 0
    worst: tuple[float, str] = (0.0, "")
    squares: Array = field(default_factory=lambda: np.zeros(2))
    motions: defaultdict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))
    largest: tuple[float, str] = (0.0, "")

    def hear(self, balance: Balance, i: int, follows: bool) -> None:
        state, settings = self.problem.states[self.name], self.problem.model
        bounded, estimated = self.problem.has_error_bounds, settings.uncertainty == "estimate"
        noise, doubt = state.derivative_noise or 0.0, 0.0
        if settings.energy_bound is not None:  # no one error exceeds the energy of all
            noise = math.hypot(*settings.energy_bound[i])
        stated = bounded and not estimated and settings.energy_bound is None
        if self.window is None and (not state.rate or state.derivative_column):
            samples = at_samples(balance, i, noise)
            self.note(samples, balance.line, stated or (bounded and not state.rate))
            doubt = 2 * math.sqrt(np.mean((samples.logged - samples.modelled) ** 2))
        if not follows or (state.rate and not self.problem.states[state.rate].measured):
            return
        if self.window is not None:
            # A derived velocity lags by a step or so, which would hide anything in a short window.
            least = 0.0 if state.measured else 24 * float(np.median(balance.steps[balance.linked]))
            tapered = over_tapered_windows(balance, i, max(self.window, least), state.noise or 0.0)
            self.note(tapered, balance.line, estimated)
        if stated or self.window is None:
            for length, plain in enumerate(over_plain_windows(balance, i)):
                self.note(plain, balance.line, stated, measures=bool(state.rate) and length == 1)
                if not stated:
                    tolerance = _ESTIMATED_RATE_TOLERANCE if estimated and state.rate else RATE_TOLERANCE
                    self.note_motion(plain, balance.line, length, tolerance, 0.0 if state.rate else doubt)

    def note(self, found: Comparison, line: Timeline, binding: bool, measures: bool = True) -> None:
        if not len(found.first):
            return
        self.heard = True
        if measures:
            self.squares += np.nansum(np.square([found.logged - found.modelled, found.logged]), axis=1)
        if not binding:
            return
        excess = found.excess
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
        return (
            f"{_place(self.recordings, line, found.first[k], found.last[k])}: {self.name}' is "
            f"{found.logged[k]:.4g} by the logs and {found.modelled[k]:.4g} by the model, which is "
            f"{excess:.3g} beyond the bounds"
        )

    def faults(self) -> Iterator[str]:
        estimated = self.problem.model.uncertainty == "estimate"
        if estimated and self.misses > MISSED_SHARE * self.count:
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
