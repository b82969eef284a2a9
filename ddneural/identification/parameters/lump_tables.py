"""The lumps of each equation along the logs: at samples, or as means over windows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.equations.lumps import Lump, Lumps, sample_rows
from ddneural.identification.equations.motion import CHUNK, Motion
from ddneural.identification.equations.velocities import with_velocities
from ddneural.identification.parameters.weak_form import weak_rows
from ddneural.identification.regression import Rows, rms
from ddneural.identification.samples import Indices, Samples, chunks
from ddneural.problem import Problem
from ddneural.system.expressions import Evaluation


class Tables:
    """`samples` has the missing velocities filled in. A `motion` makes them, and the integrals, exacter."""

    def __init__(self, problem: Problem, lumps: Lumps, samples: Samples, motion: Motion | None) -> None:
        self.problem, self.lumps = problem, lumps
        self.at_samples = [sample_rows(problem, samples, own) for own in lumps.equations]
        self.weak = [e for e, index in enumerate(self.at_samples) if index is None]
        self.samples, self._sharp = with_velocities(problem, samples, motion)
        parts = chunks(len(samples) - 1, CHUNK) if self.weak else ()
        points = ((part, list(self._quadrature(motion, part))) for part in parts)
        # Only inner parameters need the points twice, and they take more memory than the tables do.
        self._points = list(points) if lumps.inner else points
        self._tables: list[Array] = []
        self._inner: list[float] = []
        self._last_rows: tuple[object, list[Rows]] = None, []

    def rows(self, values: Mapping[str, float], windows: Sequence[float], trial: bool = False) -> list[Rows]:
        """For each equation, rows with one term for each of its lumps, and no target."""
        asked = [values[name] for name in sorted(self.lumps.inner)], list(windows), trial
        if asked != self._last_rows[0]:  # a fit asks for the same rows several times over
            self._last_rows = asked, self._rows(values, windows, trial)
        return list(self._last_rows[1])

    def _rows(self, values: Mapping[str, float], windows: Sequence[float], trial: bool) -> list[Rows]:
        samples, found = self.samples, []
        for table, index, window in zip(self.at(values), self.at_samples, windows, strict=True):
            if index is None:
                found.append(weak_rows(samples, np.zeros(len(samples)), table, window, trial))
            else:
                last = index + bool(self.problem.step)
                found.append(Rows(table, np.zeros(len(index)), index, last, np.ones(len(index))))
        return found

    def sides(self, values: Mapping[str, float], windows: Sequence[float]) -> list[Rows]:
        """For each equation, its terms in der() or next() as the target, and all the others as one term."""
        lumps, sides = self.lumps, []
        coefficients = np.split(lumps.coefficients(values), lumps.edges)
        for own, c, rows in zip(lumps.equations, coefficients, self.rows(values, windows), strict=True):
            inertial = c * [lump.state is not None for lump in own]
            sides.append(
                replace(rows, terms=((inertial - c) @ rows.terms)[None], target=inertial @ rows.terms)
            )
        return sides

    def undefined(self, values: Mapping[str, float]) -> Iterator[tuple[int, Lump, int]]:
        """Equations, each with a lump and a sample at which that is undefined."""
        for e, (table, index) in enumerate(zip(self.at(values), self.at_samples, strict=True)):
            for k, j in np.argwhere(~np.isfinite(table**2).T)[:1]:
                yield e, self.lumps.equations[e][j], int(k if index is None else index[k])

    def at(self, values: Mapping[str, float]) -> list[Array]:
        """Each lump at the samples, or its mean over each step. Only inner parameters change these."""
        inner = [values[name] for name in sorted(self.lumps.inner)]
        if self._tables and inner == self._inner:
            return self._tables
        samples, tables, chosen = self.samples, [], []
        for e, (own, index) in enumerate(zip(self.lumps.equations, self.at_samples, strict=True)):
            chosen.append([k for k, lump in enumerate(own) if lump.inner or not self._tables])
            count = len(samples) - 1 if index is None else len(index)
            tables.append(self._tables[e].copy() if self._tables else np.empty((len(own), count)))
            if index is not None:
                lumps = [own[k] for k in chosen[e]]
                tables[e][chosen[e]] = self._evaluate(lumps, values, samples.signals(index), self._of(index))
        for part, points in self._points:
            for e in self.weak:
                lumps = [self.lumps.equations[e][k] for k in chosen[e]]
                means = sum(weight * self._evaluate(lumps, values, *point) for weight, *point in points)
                tables[e][chosen[e], part] = np.where(samples.steps[part] > 0, means, 0.0)
        self._tables, self._inner = tables, inner
        return tables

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

    def _quadrature(self, motion: Motion | None, part: slice) -> Iterator[tuple[float, Array, Array]]:
        """Weights, signals and derivatives: the trapezoid rule, or Simpson's on the cubic that a model gives.

        The mean derivative of a step is always the logged one. The model only says how it is shared out.
        """
        samples, steps = self.samples, self.samples.steps[part]
        start, end = samples.step_ends(part)
        mean = np.diff(self._sharp[:, part.start : part.stop + 1]) / np.where(steps > 0, steps, 1.0)
        if motion is None:
            yield from ((0.5, start, mean), (0.5, end, mean))
            return
        before, after = motion.at_step_ends(samples, part)
        middle = (start + end) / 2
        middle[: len(mean)] += (before - after) * steps / 8
        halfway = motion.at(middle)
        middle = np.where(np.isfinite(halfway).all(axis=0), middle, start)
        halfway = np.where(np.isfinite(halfway), halfway, 0.0)
        mean -= (before + 4 * halfway + after) / 6
        yield from (
            (1 / 6, start, mean + before),
            (4 / 6, middle, mean + halfway),
            (1 / 6, end, mean + after),
        )


def misfit(sides: Rows) -> float:
    """An equation's error, as a share of its larger side."""
    return rms(sides.residual(np.ones(1))) / (max(rms(sides.target), rms(sides.terms)) or 1.0)
