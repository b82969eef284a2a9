"""Inequalities that the true parameters must satisfy."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.regression import Rows
from ddneural.identification.samples import Indices, Mask

ROUNDING = 1e-10  # of each number in a row: room for the arithmetic of whoever wrote the log, and for ours


@dataclass(frozen=True, eq=False)
class Constraints:
    """|target − a @ terms| ≤ bound + |a| @ doubt, in each column.

    `doubt` bounds the errors of `terms`. A column spans the samples `first` to `last`, and is a mean over
    `span` seconds, or one sample where that is zero.
    """

    terms: Array
    doubt: Array
    target: Array
    bound: Array
    first: Indices
    last: Indices
    span: Array

    def __len__(self) -> int:
        return len(self.target)

    def select(self, chosen: Mask | Indices | slice) -> "Constraints":
        return Constraints(*(getattr(self, field.name)[..., chosen] for field in fields(self)))

    def as_rows(self, weight: Array) -> Rows:
        return Rows(self.terms, self.target, self.first, self.last, weight)

    def allowance(self, coefficients: Array) -> Array:
        allowance: Array = self.bound + np.abs(coefficients) @ self.doubt
        return allowance

    def misfit(self, coefficients: Array) -> Array:
        misfit: Array = np.abs(self.target - coefficients @ self.terms)
        return misfit

    def with_rounding(self) -> "Constraints":
        """Also without the columns that say nothing, such as those beside a pole of a term."""
        usable = np.isfinite(self.bound + self.doubt.sum(axis=0) + self.terms.sum(axis=0))
        kept = self if usable.all() else self.select(usable)
        if not len(kept):
            return kept
        doubt = np.abs(kept.terms)
        doubt += doubt.mean(axis=1, keepdims=True)
        doubt *= ROUNDING
        doubt += kept.doubt
        size = np.abs(kept.target) + (np.abs(kept.target).mean() or 1.0) + kept.bound
        return replace(kept, doubt=doubt, bound=kept.bound + ROUNDING * size)
