"""Every logged instant of every recording, end to end, with a straight line between a signal's samples."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.problem import Problem, State
from ddneural.runs import Recording, Track

Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
SetAside: TypeAlias = Sequence[tuple[str, float, float]]
"""Stretches that the certificate leaves out: the run's name, the first time and the last."""

_BLOCK, _OVERLAP = 60_000, 5000


@dataclass(frozen=True, eq=False)
class Timeline:
    """One instant a column. A signal is NaN where the logs say nothing about it.

    `logged` marks each state's own samples, and `linked` the instants from which every signal is known up
    to the next one. `inputs` are those just after each instant, and `ending` those just before the next.
    """

    time: Array
    recording: Indices
    linked: Mask
    logged: Mask
    states: Array
    inputs: Array
    ending: Array
    derivatives: Array

    @classmethod
    def of(
        cls, problem: Problem, recordings: Sequence[Recording], set_aside: SetAside, lag: Array
    ) -> "Timeline":
        """The inputs are those that the plant felt, `lag` seconds after they were logged."""
        recordings = [_felt(problem, recording, lag) for recording in recordings]
        parts = [_columns(problem, recording, k, set_aside) for k, recording in enumerate(recordings)]
        return cls(*(np.concatenate(tables, axis=-1) for tables in zip(*parts, strict=True)))

    def blocks(self) -> Iterator["Timeline"]:
        """Overlapping pieces, which keep the memory constant."""
        for start in range(0, max(len(self.time) - _OVERLAP, 1), _BLOCK - _OVERLAP):
            yield self._between(start, start + _BLOCK)

    def pieces(self, length: int) -> list["Timeline"]:
        """Each recording in equal parts of at most so many instants, without those in which nothing moves."""
        pieces, known = [], np.asarray(np.isfinite(self.states).any(axis=0))
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(self.recording)) + 1), len(self.time)]):
            if self.linked[start:end].any():
                used = start + np.flatnonzero(known[start:end])
                parts = np.array_split(np.arange(used[0], used[-1] + 1), math.ceil(len(used) / length))
                pieces += [self._between(part[0], part[-1] + 1) for part in parts]
        return [piece for piece in pieces if piece.linked.any()]

    def _between(self, start: int, end: int) -> "Timeline":
        part = Timeline(*(table[..., start:end].copy() for table in vars(self).values()))
        part.linked[-1] = False
        return part

    @classmethod
    def joined(cls, pieces: Sequence["Timeline"]) -> "Timeline":
        return cls(*(np.concatenate([getattr(p, f.name) for p in pieces], axis=-1) for f in fields(cls)))

    @property
    def readings(self) -> Mask:
        """Where each state has a sample of its own that counts."""
        return self.logged & np.isfinite(self.states)

    def with_zeros(self, count: int) -> "Timeline":
        """With so many more states, which read zero wherever anything is read."""
        more = np.tile(self.readings.any(axis=0), (count, 1))
        return replace(
            self,
            logged=np.vstack([self.logged, more]),
            states=np.vstack([self.states, np.where(more, 0.0, np.nan)]),
            derivatives=np.vstack([self.derivatives, np.full(more.shape, np.nan)]),
        )

    def is_trajectory(self) -> bool:
        """Whether neighbouring samples are near each other. Rows with derivatives may be unrelated."""
        for values, logged in zip(self.states, self.logged, strict=True):
            own = np.flatnonzero(logged & np.isfinite(values))
            steps = np.diff(values[own])[self.linked[own[:-1]]]
            if len(steps) and np.median(np.abs(steps)) > 0.5 * values[own].std():
                return False
        return bool(self.linked.any())


def _felt(problem: Problem, recording: Recording, lag: Array) -> Recording:
    inputs = dict(recording.inputs)
    for j in np.flatnonzero(lag).tolist():
        track = inputs[j]
        if problem.step is None:
            inputs[j] = replace(track, time=track.time + lag[j])
        elif rows := round(lag[j] / problem.step):  # by rows, since the stamps may jitter
            values = np.roll(track.values, rows)
            for start in (0, *(track.breaks + 1)):
                values[start : start + rows] = np.nan
            inputs[j] = replace(track, values=values)
    return replace(recording, inputs=inputs)


def _columns(problem: Problem, recording: Recording, number: int, set_aside: SetAside) -> list[NDArray[Any]]:
    tracks = [*recording.states.values(), *recording.inputs.values(), *recording.derivatives.values()]
    time = max((track.time for track in recording.states.values()), key=len)
    slack = 1e-4 * float(np.median(np.diff(time[:20_000]))) if len(time) > 1 else 0.0
    if any(track.time is not time for track in tracks):
        time = np.unique(np.concatenate([track.time for track in tracks]))
        time = time[np.diff(time, prepend=-np.inf) > slack]
    n, held = len(problem.states), problem.holds_inputs
    linked = np.arange(len(time)) < (len(time) - 1 if recording.timed or problem.step else 0)
    logged, (states, derivatives) = np.zeros((n, len(time)), bool), np.full((2, n, len(time)), np.nan)
    inputs = np.empty((len(problem.inputs), len(time)))

    def place(track: Track) -> Indices:
        return (
            np.arange(len(time)) if track.time is time else time.searchsorted(track.time + slack, "right") - 1
        )

    for i, state in enumerate(problem.states.values()):
        if state.measured:
            track = recording.states[i]
            own = place(track)
            logged[i, own] = True
            states[i], known = _spread(
                time, own, _unwrapped(track, state, problem.rows_stand_alone), track.breaks, False
            )
            linked &= known
        if i in recording.derivatives:
            derivatives[i, place(recording.derivatives[i])] = recording.derivatives[i].values
    for j, track in recording.inputs.items():
        inputs[j], known = _spread(time, place(track), track.values, track.breaks, held)
        if held and problem.data.max_gap:  # an input that is logged only when it changes
            tail = (track.time[-1] - slack <= time) & (time < track.time[-1] + problem.data.max_gap - slack)
            inputs[j, tail], known[tail] = track.values[-1], True
        linked &= known
    unused = ~problem.data.in_windows(time, slack) & recording.timed
    name = recording.log + recording.label
    for run, start, end in set_aside:
        if run == name or run.startswith(f"{name}, part "):
            unused |= (start - slack <= time) & (time <= end + slack)
    states[:, unused], derivatives[:, unused] = np.nan, np.nan
    linked &= ~(unused | np.roll(unused, -1)) & np.isfinite(inputs).all(axis=0)
    ending = inputs if held else np.roll(inputs, -1, axis=1)
    return [time, np.full(len(time), number), linked, logged, states, inputs, ending, derivatives]


def _spread(time: Array, own: Indices, values: Array, breaks: Indices, held: bool) -> tuple[Array, Mask]:
    """A signal at every instant, and the instants from which it is known up to the next."""
    leads_on = np.append(np.ones(len(own) - 1, bool), False)
    leads_on[breaks] = False
    if len(own) == len(time):
        return values, leads_on
    before = own.searchsorted(np.arange(len(time)), "right") - 1
    known = leads_on[before]  # −1, before the first sample, picks the last, which leads nowhere
    spread = np.where(known, values[before] if held else np.interp(time, time[own], values), np.nan)
    spread[own] = values
    return spread, known


def _unwrapped(track: Track, state: State, stand_alone: bool) -> Array:
    """As docs/logs.md says an angle is read. Which turn a run starts in matters only to a term like a
    spring.
    """
    if not state.angle:
        return track.values
    (low, high), pieces = state.range, []
    jumps = np.abs(np.diff(track.values)).max(initial=0.0) > math.pi
    for piece in np.split(track.values, track.breaks + 1) if jumps else [track.values]:
        home = np.where((low <= piece) & (piece <= high), 0.0, np.round((state.rest - piece) / math.tau))
        turns = -np.cumsum(np.round(np.diff(piece, prepend=piece[0]) / math.tau))
        if stand_alone and len(piece) > 1 and np.mean(np.cos(np.diff(piece)) < 0.7) > 0.1:
            turns = home * (np.ptp(piece) <= 1.001 * math.tau)
        elif turns.any() or not (((low <= piece) & (piece <= high)).any() or np.abs(piece).max() > math.tau):
            turns += home[0]
        pieces.append(piece + math.tau * turns)
    return np.concatenate(pieces)
