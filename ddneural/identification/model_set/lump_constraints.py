"""The inequalities that the true lumps of an equation of motion satisfy, given the stated bounds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.form import stated, stated_forces
from ddneural.identification.equations.lumps import Lump, Product
from ddneural.identification.equations.motion import CHUNK, Box, Motion
from ddneural.identification.model_set.constraints import Constraints
from ddneural.identification.model_set.contraction import product_range
from ddneural.identification.model_set.interpolation_error import (
    INTERPOLANTS,
    Interpolant,
    named_interpolants,
)
from ddneural.identification.model_set.signal_errors import SignalErrors
from ddneural.identification.samples import Indices, Samples, chunks, place_windows
from ddneural.problem import Problem
from ddneural.system.expressions import Evaluation

_MOST_WINDOWS = 100_000  # of one duration
_STEP_UP = 3.0


class LumpBounds:
    """Each lump's value along the logs, with all that noise, disturbance and integrating can do to it."""

    def __init__(self, problem: Problem, motion: Motion, samples: Samples) -> None:
        self.problem, self.values = problem, motion.model.parameters
        self.disturbance, forces = stated(problem, "disturbance"), np.zeros(len(problem.states))
        forces[list(motion.model.equation_rows)] = stated_forces(problem)
        self.errors = SignalErrors(problem, motion, samples, forces)
        self.samples = self.errors.samples

    def constraints(self, lumps: Sequence[Lump], index: Indices | None, force: float = 0.0) -> Constraints:
        """At the samples `index`, or else over windows. Each has a term for every lump, and no target."""
        if index is None:
            first, last = self._windows({lump.state for lump in lumps if lump.state is not None})
            span = self.samples.clock[last] - self.samples.clock[first]
            terms, doubt = (table / span for table in self._over_windows(lumps, first, last))
            assert self.samples.time is not None
            doubt += (
                1e-15 * np.abs(terms) * (np.abs(self.samples.time[last]) + self.samples.clock[last]) / span
            )
        else:
            first, last, span = index, index + bool(self.problem.step), np.zeros(len(index))
            terms, doubt = self._at_samples(lumps, first, last)
        return Constraints(terms, doubt, np.zeros(len(span)), np.full(len(span), force), first, last, span)

    def _windows(self, moving: set[int]) -> tuple[Indices, Indices]:
        """Windows of all lengths: long ones dilute the sensor's noise, short ones see the extremes."""
        samples, (starts, ends) = self.samples, self.samples.stretches
        longest = float(np.max(samples.clock[ends] - samples.clock[starts]))
        duration, placed = max(samples.usual_step, samples.clock[-1] / _MOST_WINDOWS), []
        while True:
            overlap = int(np.clip(_MOST_WINDOWS * duration / samples.clock[-1] / 4, 1, 8))
            placed.append(
                place_windows(samples, duration, overlap if len(samples) < _MOST_WINDOWS else 1)[:2]
            )
            if duration >= longest:
                break
            duration *= _STEP_UP
        first, last = map(np.concatenate, zip(*placed, strict=True))
        if len(moving) == 1:  # the ends then lie on that state's own samples, and not between them
            before, after = samples.own_samples(*moving)
            first, last = before[first], after[last]
        usable = (first >= 0) & (last >= 0)
        return first[usable], last[usable]

    def _evaluation(self, signals: Interpolant) -> Evaluation:
        numbers = {name: INTERPOLANTS.number(value) for name, value in self.values.items()}
        return Evaluation(INTERPOLANTS, numbers | named_interpolants(self.samples.names, signals))

    def _at_samples(self, lumps: Sequence[Lump], first: Indices, last: Indices) -> Array:
        samples, tables = self.samples, np.empty((2, len(lumps), len(first)))
        noise, logs = stated(self.problem, "derivative_noise"), samples.derivatives
        if self.problem.step:
            noise, logs = self.errors.sensor_noise, dict(enumerate(samples.states))
        for part in chunks(len(first), CHUNK):
            evaluation = self._evaluation(self.errors.at_samples(first[part]))
            for k, lump in enumerate(lumps):
                value = evaluation.value(lump.factor)
                if (i := lump.state) is not None:
                    logged = logs[i][last[part]]
                    value = value * Interpolant(logged, logged, noise[i] + self.disturbance[i])
                tables[0, k, part], tables[1, k, part] = value.start, value.error
        return tables

    def _over_windows(self, lumps: Sequence[Lump], first: Indices, last: Indices) -> Array:
        """∫ g dv = ∫ ĝ dv̂ + [ĝ (v − v̂)] − ∫ (v − v̂) dĝ + ∫ (g − ĝ) dv.

        ĝ and v̂ are the lines through the logs. So the noise of v counts at the window's ends and where g
        changes, and not at every step.
        """
        samples, noise = self.samples, self.errors.noise
        values, doubt, start, end = np.zeros((4, len(lumps), len(samples)))
        for part in chunks(len(samples) - 1, CHUNK):
            signals, variation = self.errors.within_steps(part)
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


def in_products(rows: Constraints, lumps: Sequence[Lump], products: list[Product], given: Box) -> Constraints:
    """One term for each of `products`. What is known, or within a given interval, goes into the target."""
    chosen = np.array([[lump.product == product for lump in lumps] for product in products], dtype=float)
    known = [all(name in given for name, _ in lump.product) for lump in lumps]
    low, high = np.transpose(
        [
            product_range(lump.product, given) if k else (0.0, 0.0)
            for lump, k in zip(lumps, known, strict=True)
        ]
    )
    middle, radius = (low + high) / 2, (high - low) / 2
    sizes = np.abs(rows.terms)
    bound = rows.bound + radius @ sizes + (np.abs(middle) + radius) @ (rows.doubt + 1e-10 * sizes)
    merged = replace(rows, terms=chosen @ rows.terms, doubt=chosen @ rows.doubt, target=-middle @ rows.terms)
    return replace(merged, bound=bound).with_rounding()
