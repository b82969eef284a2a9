"""The parameters with the least equation errors, found from a poor start or from none."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification import regression
from ddneural.identification.equations.lumps import Lumps
from ddneural.identification.equations.motion import Values, fit_ends
from ddneural.identification.regression import Rows
from ddneural.problem import Problem

_STARTS = 40
_AGREEING = 4  # starts that must find the same best point
_INNER_STARTS = 30
_APPROACH = 0.9  # of the way to a limit, in one step
_AT_LIMIT = 1e-4  # of the error: what the rest of that way could change
_EXACT = 1e-9  # a relative error that counts as none


@dataclass(frozen=True, eq=False)
class Errors:
    """Each equation's error over its size, and the slopes of that: one row for each parameter.

    `reach` is how large the slopes would be if nothing in them cancelled.
    """

    shares: list[Array]
    slopes: list[Array]
    reach: list[Array]

    @property
    def levels(self) -> Array:
        return np.array([np.linalg.norm(share) for share in self.shares]) + _EXACT

    @property
    def cost(self) -> float:
        """Each equation has an error level of its own, so the likelihood is that of their product."""
        return float(np.nan_to_num(np.log(self.levels).sum(), nan=math.inf))


class Search:
    """`rows` gives each equation's lumps along the logs, at some values of the inner parameters.

    An equation that an input drives keeps its own units. Any other could be made true by shrinking all its
    parameters, so its error is divided by the size of its inertial terms.
    """

    def __init__(self, problem: Problem, lumps: Lumps, rows: Callable[[Values], list[Rows]]) -> None:
        self.lumps, self.rows, self.names = lumps, rows, problem.fitted_parameters
        self.unguessed = [name for name in self.names if problem.parameters[name] == "fit"]
        self.inner = [name for name in self.names if name in lumps.inner]
        self.outer = [name for name in self.names if name not in lumps.inner]
        self._outer_ends, self._inner_ends = fit_ends(problem, self.outer), fit_ends(problem, self.inner)
        self._inertial = [np.array([lump.state is not None for lump in own]) for own in lumps.equations]
        self._driving = [
            np.array(
                [
                    lump.state is None
                    and not (lump.factor.names | dict(lump.product).keys()) & {*self.names, *lumps.functions}
                    and not lump.factor.names.isdisjoint(problem.inputs)
                    for lump in own
                ]
            )
            for own in lumps.equations
        ]

    def from_scratch(self, values: Values) -> Values:
        inner = [name for name in self.inner if name in self.unguessed]
        found = [self._best_outer(values, _STARTS)]
        if inner:
            from scipy.stats import qmc

            powers = -4 + 9 * qmc.Halton(len(inner), seed=0).random(_INNER_STARTS * min(len(inner), 3))
            signs = np.where(np.arange(len(powers)) % 5 == 4, -1.0, 1.0)
            for start in signs[:, None] * 10.0**powers:
                found.append(self._best_outer(values | dict(zip(inner, start.tolist(), strict=True)), 3))
        best = sorted(found, key=lambda pair: pair[0])[:3]
        polished = [self.polish(start) for _, start in best]
        return self._preferred([(self.errors(v, self._tables(v), []).cost, v) for v in polished])[1]

    def polish(self, values: Values, inner: bool = True) -> Values:
        """Variable projection: at each value of the inner parameters, the others take their best."""
        from scipy.optimize import least_squares

        for _ in range(2 if self.names else 0):
            tables = self._tables(values)
            weights = 1 / self.errors(values, tables, []).levels
            if not np.isfinite(weights).all():
                break
            values = self._descend(values, _reduced(tables), weights)
            if self.inner and inner:
                scales = np.array([abs(values[name]) or 1.0 for name in self.inner])
                arguments = (values, scales, weights)
                start = np.array([values[name] for name in self.inner]) / scales
                found = least_squares(
                    lambda *a: self._projected(*a)[0],
                    start,
                    bounds=self._inner_ends / scales,
                    args=arguments,
                    diff_step=1e-5,
                    max_nfev=30,
                    ftol=1e-6,
                )
                values = self._projected(found.x, *arguments)[1]
        return values

    def errors(self, values: Values, tables: Sequence[Array], names: list[str]) -> Errors:
        """The slopes leave out what a parameter does inside a factor."""
        lumps, found = self.lumps, Errors([], [], [])
        coefficients = np.split(lumps.coefficients(values), lumps.edges)
        slopes = np.split(lumps.slopes(values, names), lumps.edges, axis=1)
        for e, (table, c, slope) in enumerate(zip(tables, coefficients, slopes, strict=True)):
            squares = np.einsum("ij,ij->i", table, table)
            counted = squares * (
                self._driving[e] if (squares * self._driving[e]).any() else self._inertial[e]
            )
            size = np.sqrt(counted @ c**2) or 1.0
            share = c @ table / size
            found.shares.append(share)
            found.slopes.append(slope @ table / size - np.outer(slope @ (counted * c) / size**2, share))
            found.reach.append(np.abs(slope) @ np.sqrt(squares) / size)
        return found

    def linearised(self, values: Values) -> tuple[Rows, Array]:
        """All equations, each over its error level, as rows in the parameters; and each term's `reach`."""
        rows = self.rows(values)
        errors = self.errors(values, [r.terms * r.weight for r in rows], self.names)
        for name in self.inner:
            k, step = self.names.index(name), 1e-5 * abs(values[name]) or 1e-9
            moved = ({**values, name: values[name] + s} for s in (step, -step))
            ahead, behind = (self.errors(v, self._tables(v), []).shares for v in moved)
            for e, slopes in enumerate(errors.slopes):
                slopes[k] = (ahead[e] - behind[e]) / (2 * step)
                errors.reach[e][k] += np.linalg.norm(slopes[k])
        weights = np.sqrt([len(r) / r.overlap for r in rows]) / np.maximum(errors.levels, 1e-7)
        weights = np.minimum(weights, 1e3 * weights.min())  # an exact equation must not drown the others
        terms = np.hstack([w * slopes for w, slopes in zip(weights, errors.slopes, strict=True)])
        misfit = np.concatenate([w * share for w, share in zip(weights, errors.shares, strict=True)])
        first, last = np.concatenate([r.first for r in rows]), np.concatenate([r.last for r in rows])
        joint = Rows(terms, -misfit, first, last, np.ones(len(first)), max(r.overlap for r in rows))
        reach = np.linalg.norm(weights[:, None] * np.array(errors.reach), axis=0)
        return joint.select(np.argsort(first, kind="stable")), reach

    def covariance(self, values: Values, rows: Rows | None = None) -> Array:
        if not self.names:
            return np.zeros((0, 0))
        rows = self.linearised(values)[0] if rows is None else rows
        solution = regression.solve(rows)
        if not solution.determined:
            return np.diag(np.full(len(self.names), np.inf))
        return regression.covariance(rows, replace(solution, coefficients=np.zeros(len(self.names))))

    def _tables(self, values: Values) -> list[Array]:
        return [rows.terms * rows.weight for rows in self.rows(values)]

    def _projected(
        self, shares: Array, values: Values, scales: Array, weights: Array
    ) -> tuple[Array, Values]:
        values = values | dict(zip(self.inner, (shares * scales).tolist(), strict=True))
        tables = self._tables(values)
        values = self._descend(values, _reduced(tables), weights)
        return _joined(self.errors(values, tables, []).shares, weights), values

    def _best_outer(self, values: Values, most: int) -> tuple[float, Values]:
        tables, found = _reduced(self._tables(values)), []
        for start in itertools.islice(self._starts(values), most):
            end = self._descend(start, tables, np.ones(len(tables)))
            found.append((self.errors(end, tables, []).cost, end))
            least, best = self._preferred(found)
            agreeing = sum(cost < least + 1e-3 for cost, _ in found)
            if agreeing >= _AGREEING * (1 if min(best[name] for name in self.names) > 0 else 3):
                break
        return self._preferred(found)

    def _preferred(self, found: list[tuple[float, Values]]) -> tuple[float, Values]:
        """Of equally good points, such as l and −l, the one with the fewest negative parameters."""
        least = min(cost for cost, _ in found)
        good = [pair for pair in found if pair[0] <= least + 1e-3]
        return min(good, key=lambda pair: sum(pair[1][name] < 0 for name in self.names))

    def _starts(self, values: Values) -> Iterator[Values]:
        yield values
        rng, names = np.random.default_rng(0), [name for name in self.outer if name in self.unguessed]
        for k in itertools.count() if names else ():
            signs = np.where(rng.random(len(names)) < 0.3 * (k % 3 == 2), -1.0, 1.0)
            sizes = 10 ** (rng.uniform(-2, 1, len(names)) * (1 + k % 2))
            yield values | dict(zip(names, (signs * sizes).tolist(), strict=True))

    def _descend(self, values: Values, tables: Sequence[Array], weights: Array) -> Values:
        """Levenberg-Marquardt in the outer parameters. One that is pressed against a limit stays there."""
        damping, names, (low, high) = 1e-6, self.outer, self._outer_ends
        for _ in range(100 if names else 0):
            errors = self.errors(values, tables, names)
            misfit = _joined(errors.shares, weights)
            scales = np.linalg.norm(weights[:, None] * np.array(errors.reach), axis=0)
            scales[scales == 0] = 1.0
            slopes = _joined(errors.slopes, weights).T / scales
            if not np.isfinite(slopes).all():
                break
            here, rising = np.array([values[name] for name in names]), misfit @ slopes
            ends = np.where(rising > 0, low, high)
            slopes[:, (np.abs(ends - here) * scales <= _AT_LIMIT * np.linalg.norm(misfit))] = 0.0
            left, singular, right = np.linalg.svd(slopes, full_matrices=False)
            pull, cost = left.T @ misfit * (singular > 1e-9), misfit @ misfit
            if pull @ pull <= 1e-12 * cost:
                break
            while damping < 1e6:
                steps = right.T @ (pull * singular / (singular**2 + damping)) / scales
                trial = values | dict(
                    zip(names, _short_of(here, here - steps, low, high).tolist(), strict=True)
                )
                if np.sum(_joined(self.errors(trial, tables, []).shares, weights) ** 2) < cost:
                    break
                damping *= 10
            else:
                break
            values, damping = trial, max(damping / 30, 1e-20)
        return values


def _short_of(start: Array, end: Array, low: Array, high: Array) -> Array:
    """A step stops a little before a limit, on which a mass or a divisor may vanish."""
    return np.asarray(np.clip(end, start + _APPROACH * (low - start), start + _APPROACH * (high - start)))


def _reduced(tables: Sequence[Array]) -> list[Array]:
    """Small tables that give every combination of the lumps the same length."""
    return [regression.triangle(table).T for table in tables]


def _joined(parts: Sequence[Array], weights: Array) -> Array:
    joined = np.concatenate([weight * part for weight, part in zip(weights, parts, strict=True)], axis=-1)
    return np.asarray(np.nan_to_num(joined, nan=1e50).clip(-1e50, 1e50))
