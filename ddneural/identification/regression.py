"""Least squares on the rows of one equation, and how far to trust the answer."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.samples import Indices, Mask

DEPENDENT = 1e-9  # smallest singular value, with columns of unit length, that still counts
_FOLDS = 5
_CLUSTERS = 20


@dataclass(frozen=True, eq=False)
class Rows:
    """target ≈ coefficients @ terms: the derivative and the terms, at samples or as means over windows.

    A row spans the samples `first` to `last`. `weight` is below 1 for a window that had to be shortened.
    About `overlap` neighbouring rows share their errors.
    """

    terms: Array
    target: Array
    first: Indices
    last: Indices
    weight: Array
    overlap: float = 1.0
    window: float | None = None

    def __len__(self) -> int:
        return len(self.target)

    def select(self, chosen: Mask | Indices) -> "Rows":
        fields = {name: getattr(self, name)[..., chosen] for name in ("terms", "target", "first", "last")}
        return replace(self, weight=self.weight[chosen], **fields)

    def thinned(self, most: int) -> "Rows":
        return self.select(np.arange(0, len(self), -(-len(self) // most)))

    def residual(self, coefficients: Array) -> Array:
        residual: Array = (self.target - coefficients @ self.terms) * self.weight
        return residual


@dataclass(frozen=True, eq=False)
class Solution:
    """`frame` turns the weighted terms into orthonormal ones; it lacks a column for each dependence."""

    coefficients: Array
    frame: Array

    @property
    def determined(self) -> bool:
        return len(self.frame.T) == len(self.coefficients)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def triangle(columns: Array) -> Array:
    """R of the QR decomposition of `columns.T`, piece by piece so that the rows are never copied."""
    upper = np.zeros((len(columns), len(columns)))
    for start in range(0, columns.shape[1], 8192):
        upper = np.asarray(np.linalg.qr(np.vstack([upper, columns[:, start : start + 8192].T]), mode="r"))
    return upper


def solve(rows: Rows) -> Solution:
    columns = np.vstack([rows.terms, rows.target])
    columns *= rows.weight
    upper = triangle(columns)
    lengths = np.linalg.norm(upper[:-1, :-1], axis=0)
    lengths[lengths == 0] = 1.0
    left, singular, right = np.linalg.svd(upper[:-1, :-1] / lengths)
    seen = singular > DEPENDENT
    frame = right[seen].T / singular[seen] / lengths[:, None]
    return Solution(frame @ (left[:, seen].T @ upper[:-1, -1]), frame)


def dependent_terms(rows: Rows, share: float = DEPENDENT) -> Indices:
    """The terms in those combinations that are smaller than `share` of their parts."""
    upper = triangle(rows.terms * rows.weight)
    lengths = np.linalg.norm(upper, axis=0)
    _, singular, right = np.linalg.svd(upper / np.where(lengths > 0, lengths, 1.0))
    return np.flatnonzero(np.linalg.norm(right[singular <= share], axis=0) > max(share, 1e-4))


def covariance(rows: Rows, solution: Solution) -> Array:
    """The larger, direction by direction, of the classical estimate and one from long blocks of rows."""
    residual = rows.residual(solution.coefficients)
    count = len(solution.coefficients)
    scores = solution.frame.T @ rows.terms
    scores *= rows.weight * residual
    edges = np.unique(np.linspace(0, len(rows), _CLUSTERS, endpoint=False).astype(int))
    blocks = np.add.reduceat(scores, edges, axis=1)
    variances, axes = np.linalg.eigh(blocks @ blocks.T)
    classical = rows.overlap * np.sum(residual**2) / max(len(rows) - count * rows.overlap, 1.0)
    rounding = (1e-14 * np.linalg.norm(np.abs(solution.coefficients) @ np.abs(rows.terms))) ** 2
    spread = solution.frame @ axes * np.sqrt(np.maximum(variances, classical) + rounding)
    result: Array = spread @ spread.T
    return result


def held_out_error(rows: Rows) -> float | None:
    """The rms error on each fifth of the logs in turn, of a fit to the rows that share no sample with it."""
    solution = solve(rows)
    basis = solution.frame.T @ rows.terms * rows.weight
    residual = rows.residual(solution.coefficients)
    errors = []
    for fold in np.array_split(np.arange(len(rows)), min(_FOLDS, len(rows))):
        apart = (rows.last < rows.first[fold].min()) | (rows.first > rows.last[fold].max())
        rest = basis[:, apart]
        change, _, rank, _ = np.linalg.lstsq(rest @ rest.T, rest @ residual[apart], rcond=1e-12)
        if rank == len(basis):
            errors.append(residual[fold] - change @ basis[:, fold])
    return rms(np.concatenate(errors)) if errors else None


def lively(rows: Rows, coefficients: Array) -> Mask:
    """The rows in which both the model and the logs show motion."""
    motion = np.minimum(np.abs(coefficients @ rows.terms), np.abs(rows.target))
    return motion >= 0.3 * rms(motion)


def typical_residual(rows: Rows, coefficients: Array) -> float:
    """Its standard deviation, were it normal: blind to the largest fifth, and not lulled by long rests."""
    residual = np.abs(rows.residual(coefficients))
    return (
        max(float(np.quantile(part, 0.8)) for part in (residual, residual[lively(rows, coefficients)])) / 1.28
    )


def solve_trimmed(rows: Rows) -> Solution:
    """Least squares that a few wild rows cannot drag along. It starts without those of wild terms."""
    solution = solve(rows)
    sizes = np.abs(rows.terms)
    ordinary = np.all(sizes <= 20 * np.quantile(sizes, 0.95, axis=1, keepdims=True), axis=0)
    if not ordinary.all() and (tame := solve(rows.select(ordinary))).frame.shape == solution.frame.shape:
        everywhere = [np.quantile(np.abs(rows.residual(s.coefficients)), 0.8) for s in (tame, solution)]
        if everywhere[0] < everywhere[1] / 2:
            solution = tame
    for number in range(8):
        limit = 3 * typical_residual(rows, solution.coefficients)
        previous, ordinary = ordinary, np.abs(rows.residual(solution.coefficients)) <= limit
        if ordinary.all() or (number > 0 and np.mean(previous != ordinary) < 0.001):
            break
        trimmed = solve(rows.select(ordinary))
        if trimmed.frame.shape != solution.frame.shape:
            break
        solution = trimmed
    return solution
