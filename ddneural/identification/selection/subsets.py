"""Of many terms, the few that best predict the rows of a regression that they were not fitted to."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.regression import Rows

Subset = tuple[int, ...]

FLOOR = 0.003
"""Of the derivative. A smaller error may be that of integrating, and is not worth a term."""
_FOLDS, _BLOCKS = 5, 20
_PRICE = 0.05  # the share by which a plain term must lower the error
_MOST_TERMS = 12


class Subsets:
    """Each fifth of the `rows` is predicted from the others. `prices` has one for each term."""

    def __init__(self, rows: Rows, prices: Array) -> None:
        table = np.vstack([rows.terms, rows.target]) * rows.weight
        table /= np.maximum(np.linalg.norm(table, axis=1, keepdims=True), 1e-300)
        fold = np.arange(len(rows)) * _BLOCKS // len(rows) % _FOLDS
        self._unseen = np.array([table[:, fold == k] @ table[:, fold == k].T for k in range(_FOLDS)])
        self._seen = self._unseen.sum(axis=0) - self._unseen
        # Among few independent rows, the best of many terms gains this much by chance.
        chance = math.log(len(rows) * len(prices)) * rows.overlap / len(rows)
        self.price = max(_PRICE, chance)
        self._prices = self.price * prices

    def errors(self, subsets: Sequence[Subset]) -> Array:
        """As shares of the derivative. All subsets must be of one size."""
        chosen = np.array(subsets, dtype=np.intp)
        square = slice(None), chosen[:, :, None], chosen[:, None, :]
        normal = self._seen[square] + 1e-13 * np.eye(chosen.shape[1])
        fitted = np.linalg.solve(normal, self._seen[:, chosen, -1][..., None])[..., 0]
        left = np.einsum("fsi,fsij,fsj->s", fitted, self._unseen[square], fitted)
        left += self._unseen[:, -1, -1].sum() - 2 * np.einsum(
            "fsi,fsi->s", fitted, self._unseen[:, chosen, -1]
        )
        return np.asarray(np.sqrt(np.maximum(left, 0.0)))

    def costs(self, subsets: Sequence[Subset]) -> Array:
        misfit = np.log(self.errors(subsets) ** 2 + FLOOR**2) / 2
        return np.asarray(misfit + self._prices[np.array(subsets)].sum(axis=1))

    def best(self, starts: Sequence[Subset]) -> Subset:
        """A term may pay only beside another, so each start also goes on from a set that is too large."""
        ends = [self._descend(begin) for start in starts for begin in (start, self._grown(start))]
        return min(ends, key=lambda subset: self.costs([subset])[0])

    def rivals(self, chosen: Subset) -> Iterator[tuple[int, int]]:
        """Each term for which another does nearly as well, and the best such other."""
        limit = math.hypot(self.errors([chosen])[0], FLOOR) * (1 + self.price)
        for term in chosen:
            others = self._others(chosen)
            swaps = [(*(k for k in chosen if k != term), other) for other in others]
            costs = np.where(np.hypot(self.errors(swaps), FLOOR) <= limit, self.costs(swaps), np.inf)
            if np.isfinite(costs).any():
                yield term, others[int(costs.argmin())]

    def _others(self, chosen: Subset) -> list[int]:
        return [k for k in range(len(self._prices)) if k not in chosen]

    def _grown(self, chosen: Subset) -> Subset:
        for _ in range(min(_MOST_TERMS // 2, len(self._others(chosen)) - 1)):
            larger = [(*chosen, other) for other in self._others(chosen)]
            chosen = larger[int(self.costs(larger).argmin())]
        return chosen

    def _descend(self, chosen: Subset) -> Subset:
        """Drop, swap or add one term, or put one in the place of two, while that lowers the cost."""
        cost = self.costs([chosen])[0]
        while True:
            others = self._others(chosen)
            fewer = [chosen[:k] + chosen[k + 1 :] for k in range(len(chosen))]
            merged = [less[:k] + less[k + 1 :] for n, less in enumerate(fewer) for k in range(n, len(less))]
            moves = [fewer if len(chosen) > 1 else []]
            for bases in ([chosen] * (len(chosen) < _MOST_TERMS), fewer, merged):
                moves.append([(*base, other) for base in bases for other in others])
            least, best = min(
                (float(costs.min()), subsets[int(costs.argmin())])
                for subsets in moves
                if subsets
                for costs in [self.costs(subsets)]
            )
            if not least < cost - 1e-6:
                return tuple(sorted(chosen))
            cost, chosen = least, best
