"""Solve M y = b over any algebra, for a mass matrix whose entries are expressions."""

from collections.abc import Mapping, Sequence

from ddneural.algebra import Algebra, Value


class Factors:
    """M = L U by elimination in the order of the rows. A row that `entries` leaves out is a unit row.

    Each pivot enters through its reciprocal. So wherever a proof finds a solution defined, M is regular.
    """

    def __init__(self, algebra: Algebra, entries: Mapping[tuple[int, int], Value]) -> None:
        self.algebra, self.rows = algebra, sorted({row for row, _ in entries})
        self.entries, self.inverse_pivots = dict(entries), {}
        for k in self.rows:
            self.inverse_pivots[k] = algebra.apply("reciprocal", self.entries[k, k])
            for i in self._after(k, column=True):
                factor = self.entries[i, k] = self.entries[i, k] * self.inverse_pivots[k]
                for j in self._after(k, column=False):
                    change = factor * self.entries[k, j]
                    self.entries[i, j] = self.entries[i, j] - change if (i, j) in self.entries else -change

    def solve(self, vector: Value, size: int) -> Value:
        """M⁻¹ vector."""
        parts = [vector[i] for i in range(size)]
        for k in self.rows:
            for i in self._after(k, column=True):
                parts[i] = parts[i] - self.entries[i, k] * parts[k]
        for k in reversed(self.rows):
            for j in self._after(k, column=False):
                parts[k] = parts[k] - self.entries[k, j] * parts[j]
            parts[k] = parts[k] * self.inverse_pivots[k]
        return self.algebra.stack(parts)

    def solve_transposed(self, vector: Value, size: int) -> Value:
        """M⁻ᵀ vector."""
        parts = [vector[i] for i in range(size)]
        for k in self.rows:
            parts[k] = parts[k] * self.inverse_pivots[k]
            for j in self._after(k, column=False):
                parts[j] = parts[j] - self.entries[k, j] * parts[k]
        for k in reversed(self.rows):
            for i in self._after(k, column=True):
                parts[k] = parts[k] - self.entries[i, k] * parts[i]
        return self.algebra.stack(parts)

    def _after(self, k: int, column: bool) -> Sequence[int]:
        """The places below the pivot, or to its right, that hold an entry."""
        return [i for i in self.rows if i > k and ((i, k) if column else (k, i)) in self.entries]
