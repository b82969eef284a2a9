"""Where nothing bounds the errors of a model, a new log is judged by how well the model fitted its own."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array

_BEYOND_THE_FIT = 2.0
_BEYOND_ITS_SHARE = 1.5
_LEAST_SHARE = 0.02  # of the motion
_USUAL_NOISE = 0.2
_FEW_ROWS = 4  # where only so many count, chance may double what the fit left


@dataclass(frozen=True)
class Misfit:
    """The `rms` error that a fit left in one equation, and that as a `share` of the motion."""

    rms: float = 0.0
    share: float = 0.0

    def excused(self, allowed: Array, freedom: Array) -> float:
        """The usual error that is no sign of another plant. `freedom` is the intervals' part of `allowed`."""
        # All else is allowed for at its worst, which noise is far from reaching on average.
        doubt = float(np.sqrt(np.mean(freedom**2)) + _USUAL_NOISE * np.median(allowed - freedom))
        return max(doubt, _BEYOND_THE_FIT * self.rms)

    def exceeded(self, logged: Array, modelled: Array, allowed: Array, freedom: Array) -> float | None:
        """The usual error of these rows, if it is clearly larger both in size and as a share of the motion.

        Larger motions have larger errors, and calm ones larger shares. Rows count by their motion, so that
        a long rest hides nothing; and by their median, so that a push or a hand refutes nothing.
        """
        weights = np.abs(logged * modelled)
        if not weights.any():
            return None

        def usual(values: Array) -> float:
            return float(np.quantile(np.abs(values), 0.5, weights=weights, method="inverted_cdf"))

        error, share = usual(logged - modelled), max(_BEYOND_ITS_SHARE * self.share, _LEAST_SHARE)
        chance = 1 + _FEW_ROWS * np.sum(weights**2) / np.sum(weights) ** 2
        fitted = chance * max(_BEYOND_THE_FIT * self.rms, share * usual(logged))
        return error if error > max(fitted, self.excused(allowed, freedom), usual(freedom)) else None
