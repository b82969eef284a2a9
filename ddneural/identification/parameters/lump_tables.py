"""The lumps of each equation along the logs: at samples, or as means over windows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.least_squares import integrals
from ddneural.identification.least_squares.regression import Rows
from ddneural.identification.least_squares.weak_form import weak_rows
from ddneural.identification.parameters.at_parameters import CHUNK, Motion
from ddneural.identification.parameters.lumps import Lump, Lumps
from ddneural.identification.samples import Indices, Samples, chunks, derived_velocities
from ddneural.problem import Problem
from ddneural.system.expressions import Evaluation


def sample_rows(problem: Problem, samples: Samples, lumps: Sequence[Lump]) -> Indices | None:
    """The samples that each give this equation by themselves; None if it needs the weak form."""
    if problem.step is not None:
        return np.flatnonzero(samples.steps > 0)
    states = {lump.state for lump in lumps if lump.state is not None}
    if not states <= set(samples.derivatives):
        return None
    logged = np.isfinite([samples.derivatives[i] for i in states]).all(axis=0)
    return np.flatnonzero(samples.kept & logged)


class Tables:
    """`samples` has the missing velocities filled in. A `motion` makes them, and the integrals, exacter."""

    def __init__(self, problem: Problem, lumps: Lumps, samples: Samples, motion: Motion | None) -> None:
        self.problem, self.lumps = problem, lumps
        self.at_samples = [sample_rows(problem, samples, own) for own in lumps.equations]
        self.weak = [e for e, index in enumerate(self.at_samples) if index is None]
        self.samples, self._sharp = samples, samples.states.copy()
        if positions := derived_velocities(problem):
            slopes, states = self._end_slopes(motion), samples.states.copy()
            for i, position in positions.items():
                self._sharp[i], states[i] = integrals.velocities(samples, states[position], slopes[:, i])
            self.samples = replace(samples, states=states)
        self._points = list(self._quadrature(motion)) if self.weak else []
        self._tables: list[Array] = []
        self._inner: list[float] = []

    def rows(self, values: Mapping[str, float], duration: float, trial: bool = False) -> list[Rows]:
        """For each equation, rows with one term for each of its lumps, and no target."""
        samples, found = self.samples, []
        for table, index in zip(self._at(values), self.at_samples, strict=True):
            if index is None:
                found.append(weak_rows(samples, np.zeros(len(samples)), table, duration, trial))
            else:
                last = index + (self.problem.step is not None)
                found.append(Rows(table, np.zeros(len(index)), index, last, np.ones(len(index))))
        return found

    def undefined(self, values: Mapping[str, float]) -> Iterator[tuple[int, int]]:
        """Equations, each with a sample at which it is undefined."""
        for e, (table, index) in enumerate(zip(self._at(values), self.at_samples, strict=True)):
            for k in np.flatnonzero(~np.isfinite(table**2).all(axis=0))[:1]:
                yield e, int(k if index is None else index[k])

    def _at(self, values: Mapping[str, float]) -> list[Array]:
        """Only the lumps with inner parameters are ever computed again."""
        inner, fresh = [values[name] for name in sorted(self.lumps.inner)], not self._tables
        if fresh or inner != self._inner:
            samples, tables = self.samples, []
            for e, (own, index) in enumerate(zip(self.lumps.equations, self.at_samples, strict=True)):
                chosen = [k for k, lump in enumerate(own) if fresh or lump.inner]
                points = self._points if index is None else [(1.0, samples.signals(index), self._of(index))]
                table = np.empty((len(own), points[0][1].shape[1])) if fresh else self._tables[e].copy()
                table[chosen] = sum(
                    weight * self._evaluate([own[k] for k in chosen], values, *point)
                    for weight, *point in points
                )
                tables.append(table if index is not None else np.where(samples.steps > 0, table, 0.0))
            self._tables, self._inner = tables, inner
        return self._tables

    def _of(self, index: Indices) -> Array:
        """What stands for der() or next() at some samples."""
        samples = self.samples
        if self.problem.step is not None:
            return samples.states[:, index + 1]
        return np.array([samples.derivatives.get(i, x)[index] for i, x in enumerate(samples.states)])

    def _evaluate(
        self, lumps: Sequence[Lump], values: Mapping[str, float], signals: Array, rates: Array
    ) -> Array:
        table = np.empty((len(lumps), signals.shape[1]))
        numbers = {name: NUMPY.number(value) for name, value in values.items()}
        for part in chunks(signals.shape[1], CHUNK):
            evaluation = Evaluation(
                NUMPY, numbers | dict(zip(self.samples.names, signals[:, part], strict=True))
            )
            for row, lump in zip(table, lumps, strict=True):
                row[part] = evaluation.value(lump.factor)
                if lump.state is not None:
                    row[part] *= rates[lump.state, part]
        return table

    def _end_slopes(self, motion: Motion | None) -> Array:
        samples = self.samples
        if motion is None:
            return np.zeros((2, len(samples.states), len(samples) - 1))
        slopes = np.array([motion.at(ends) for ends in samples.step_ends(slice(0, len(samples) - 1))])
        return np.where(np.isfinite(slopes).all(axis=0) & (samples.steps > 0), slopes, 0.0)

    def _quadrature(self, motion: Motion | None) -> Iterator[tuple[float, Array, Array]]:
        """Weights, signals and derivatives: the trapezoid rule, or Simpson's on the cubic that a model gives.

        The mean derivative of a step is always the logged one. The model only says how it is shared out.
        """
        samples = self.samples
        start, end = samples.step_ends(slice(0, len(samples) - 1))
        mean = np.diff(self._sharp) / np.where(samples.steps > 0, samples.steps, 1.0)
        if motion is None:
            yield from ((0.5, start, mean), (0.5, end, mean))
            return
        before, after = self._end_slopes(motion)
        middle = (start + end) / 2
        middle[: len(mean)] += (before - after) * samples.steps / 8
        halfway = motion.at(middle)
        middle = np.where(np.isfinite(halfway).all(axis=0), middle, start)
        halfway = np.where(np.isfinite(halfway), halfway, 0.0)
        mean -= (before + 4 * halfway + after) / 6
        yield from (
            (1 / 6, start, mean + before),
            (4 / 6, middle, mean + halfway),
            (1 / 6, end, mean + after),
        )
