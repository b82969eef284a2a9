"""The inequalities that the true lumps of an equation of motion satisfy, given the stated bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.identification.least_squares.fitting import Fit
from ddneural.identification.library import Library
from ddneural.identification.model_set.constraints import Constraints, StatedBounds, stated
from ddneural.identification.model_set.interpolation_error import (
    INTERPOLANTS,
    Interpolant,
    named_interpolants,
)
from ddneural.identification.parameters.at_parameters import CHUNK, Motion
from ddneural.identification.parameters.lumps import Lump
from ddneural.identification.samples import Indices, Samples, chunks
from ddneural.problem import Problem
from ddneural.system.expressions import Evaluation, Expression
from ddneural.system.terms import Term


@dataclass(frozen=True, kw_only=True)
class _Rate(Term):
    """One state's fitted derivative, so that the motion between samples is bounded as for a library."""

    motion: Motion
    state: int

    @property
    def names(self) -> frozenset[str]:
        return frozenset((*self.motion.model.states, *self.motion.model.inputs))

    def evaluate(self, algebra: Algebra, signals: Mapping[str, Value]) -> Value:
        return self.motion.rate(algebra, signals)[self.state]


class LumpBounds:
    """Each lump's value along the logs, with all that noise, disturbance and integrating can do to it."""

    def __init__(self, problem: Problem, motion: Motion, samples: Samples, forces: Array) -> None:
        self.problem, self.values = problem, motion.model.parameters
        self.disturbance = stated(problem, "disturbance")
        rates = tuple(
            _Rate(name, Expression("number"), motion=motion, state=i) for i, name in enumerate(problem.states)
        )
        fit = Fit(Library(rates, {}), samples, (), np.eye(len(rates)), ())
        self.bounds = StatedBounds(problem, fit, self.disturbance + motion.largest_response(samples, forces))
        self.samples = self.bounds.samples

    def constraints(self, lumps: Sequence[Lump], index: Indices | None, force: float) -> Constraints:
        """At the samples `index`, or else over windows. Each has a term for every lump, and no target."""
        if index is None:
            first, last = self.bounds.windows()
            span = self.samples.clock[last] - self.samples.clock[first]
            terms, doubt = (table / span for table in self._over_windows(lumps, first, last))
            assert self.samples.time is not None
            doubt += (
                1e-15 * np.abs(terms) * (np.abs(self.samples.time[last]) + self.samples.clock[last]) / span
            )
        else:
            first, last, span = index, index + (self.problem.step is not None), np.zeros(len(index))
            terms, doubt = self._at_samples(lumps, first, last)
        return Constraints(terms, doubt, np.zeros(len(span)), np.full(len(span), force), first, last, span)

    def _evaluation(self, signals: Interpolant) -> Evaluation:
        numbers = {name: INTERPOLANTS.number(value) for name, value in self.values.items()}
        return Evaluation(INTERPOLANTS, numbers | named_interpolants(self.samples.names, signals))

    def _at_samples(self, lumps: Sequence[Lump], first: Indices, last: Indices) -> Array:
        samples, bounds, tables = self.samples, self.bounds, np.empty((2, len(lumps), len(first)))
        for part in chunks(len(first), CHUNK):
            signals = samples.signals(first[part])
            evaluation = self._evaluation(Interpolant(signals, signals, bounds.signal_errors(first[part])))
            for k, lump in enumerate(lumps):
                value = evaluation.value(lump.factor)
                if (i := lump.state) is not None:
                    discrete = self.problem.step is not None
                    logged = (samples.states[i] if discrete else samples.derivatives[i])[last[part]]
                    noise = (bounds.sensor_noise if discrete else bounds.derivative_noise)[i]
                    value = value * Interpolant(logged, logged, noise + self.disturbance[i])
                tables[0, k, part], tables[1, k, part] = value.start, value.error
        return tables

    @cached_property
    def _steps(self) -> list[tuple[slice, Interpolant, Array]]:
        return [(part, *self.bounds.within_steps(part)) for part in chunks(len(self.samples) - 1, CHUNK)]

    def _over_windows(self, lumps: Sequence[Lump], first: Indices, last: Indices) -> Array:
        """∫ g dv = ∫ ĝ dv̂ + [ĝ (v − v̂)] − ∫ (v − v̂) dĝ + ∫ (g − ĝ) dv.

        ĝ and v̂ are the lines through the logs. So the noise of v counts at the window's ends and where g
        changes, and not at every step.
        """
        samples, noise = self.samples, self.bounds.noise
        values, doubt, start, end = np.zeros((4, len(lumps), len(samples)))
        for part, signals, variation in self._steps:
            evaluation, steps = self._evaluation(signals), samples.steps[part]
            for k, lump in enumerate(lumps):
                factor = evaluation.value(lump.factor)
                start[k, part], end[k, part], mean = factor.start, factor.end, (factor.start + factor.end) / 2
                if (i := lump.state) is None:
                    values[k, part], doubt[k, part] = mean * steps, factor.error * steps
                    continue
                change = signals.end[i] - signals.start[i]
                travel = np.abs(change) + noise[i][part] + noise[i][1:][part] + variation[i] * steps
                values[k, part] = mean * change
                doubt[k, part] = (
                    factor.error * travel
                    + factor.rise * signals.error[i]
                    + (factor.size + factor.error) * self.disturbance[i] * steps
                )
        edges, tables = np.column_stack([first, last]).ravel(), np.empty((2, len(lumps), len(first)))
        for k, lump in enumerate(lumps):
            ends = np.zeros(len(first))
            if (i := lump.state) is not None:
                jumps = np.abs(start[k, 1:-1] - end[k, :-2]) * noise[i][1:-1]  # where a held input changes
                doubt[k, :-2] += np.where(samples.steps[1:] > 0, jumps, 0.0)
                errors = noise[i] + 1e-15 * np.abs(samples.states[i])
                ends = np.abs(start[k, first]) * errors[first] + np.abs(end[k, last - 1]) * errors[last]
            tables[:, k] = (
                np.add.reduceat(values[k], edges)[::2],
                np.add.reduceat(doubt[k], edges)[::2] + ends,
            )
        return tables
