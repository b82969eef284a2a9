"""Readings and inputs, as the search for a path takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.glitches import Glitch, without_glitches
from ddneural.identification.lags import delayed
from ddneural.identification.samples import Indices, Mask, gather
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.system.model import Model


@dataclass(frozen=True, eq=False)
class Trace:
    """One instant a column. `logged` marks the readings among the `states`, which are NaN where unknown.

    A step leads on from each instant that is `linked`. Over it the plant feels inputs that move in a
    straight line from `inputs` to `ending`.
    """

    time: Array
    recording: Indices
    linked: Mask
    logged: Mask
    states: Array
    inputs: Array
    ending: Array

    @classmethod
    def of(cls, problem: Problem, runs: Sequence[Run], glitches: Sequence[Glitch], lag: Array) -> "Trace":
        """The runs without the spikes that were left out. Each input acts `lag` seconds after its stamp."""
        felt = delayed(gather(problem, runs), lag, exactly=problem.step is None)
        felt = without_glitches(felt, glitches)
        assert felt.time is not None
        measured = np.array([[state.measured] for state in problem.states.values()])
        known = measured & felt.kept
        return cls(
            felt.time,
            felt.run,
            np.append(felt.steps > 0, False),
            known if felt.interpolated is None else known & ~felt.interpolated,
            np.where(known, felt.states, np.nan),
            felt.inputs,
            felt.inputs if felt.held else np.roll(felt.inputs, -1, axis=1),
        )

    @classmethod
    def joined(cls, pieces: Sequence["Trace"]) -> "Trace":
        tables = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return cls(*(np.concatenate(parts, axis=-1) for parts in tables))

    @property
    def samples(self) -> int:
        """How many instants have a reading."""
        return int(np.count_nonzero(self.logged.any(axis=0)))

    @property
    def duration(self) -> float:
        return float(np.diff(self.time)[self.linked[:-1]].sum())

    def usual_step(self, model: Model) -> float:
        return model.step or float(np.median(np.diff(self.time)[self.linked[:-1]]))

    def with_zeros(self, count: int) -> "Trace":
        """With so many more states, which read zero wherever anything is read."""
        more = np.tile(self.logged.any(axis=0), (count, 1))
        states = np.vstack([self.states, np.where(more, 0.0, np.nan)])
        return replace(self, logged=np.vstack([self.logged, more]), states=states)

    def pieces(self, length: int) -> list["Trace"]:
        """Each run in equal parts of at most so many known instants; only those that hold a step."""
        known, pieces = np.flatnonzero(np.isfinite(self.states).any(axis=0)), []
        for own in np.split(known, np.flatnonzero(np.diff(self.recording[known])) + 1):
            for part in np.array_split(np.arange(own[0], own[-1] + 1), math.ceil(len(own) / length)):
                pieces.append(Trace(*(table[..., part] for table in vars(self).values())))
                pieces[-1].linked[-1] = False
        return [piece for piece in pieces if piece.linked.any()]
