"""How much energy the hold, the delay and an observer can add to the argument of a linear law."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import ROUND_UP, Array
from ddneural.problem import Problem
from ddneural.proof.observer.observer_error import ErrorBound, error_bound
from ddneural.system.model import Model
from ddneural.system.timing import Timing, timing_of

_SLACK = 1e-7  # outweighs the rounding of sums of fewer than 10⁷ terms, and that of the segments' ages
_SPANS = 4


@dataclass(frozen=True, eq=False)
class LoopGains:
    """The law is given x(t) − ∫ x' + e + r, where the integral is over the sample's age and |r| ≤ `noise`.

    That integral has at most `staleness` times the L2 norm of x', and reaches back `age` seconds.

    e is what an observer makes of w = `mixing` (x' − `dynamics` (x − x*, u − u*)), over the last `memory`
    seconds. For any σ > 0 and N = Σ σ_j `spreads`[j], ∫ eᵀN⁻¹e ≤ ∫ Σ w_j² / σ_j + Σ `past`_j / σ_j, where
    both integrals start at the first update. Without an observer, w has no rows.

    `past` is a sum over spans of the window, which end at the `past_ages`: their `past_seconds` times w².
    """

    staleness: float
    age: float
    noise: Array
    memory: float
    mixing: Array
    dynamics: Array
    spreads: Array
    past: Array
    past_ages: Array
    past_seconds: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "LoopGains":
        timing, (n, m) = timing_of(problem, model), (len(model.states), len(model.inputs))
        age, blank = timing.oldest_sample, (np.zeros((0, n)), np.zeros((n, n + m)), np.zeros((0, n, n)))
        no_past = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        direct = cls(timing.staleness_gain, age, model.bounds.noise, age, *blank, *no_past)
        if (observer := model.observer) is None:
            return direct
        bound, forces = error_bound(problem, model, observer), observer.residuals.forces
        ages = bound.ages[-1] * np.linspace(0.0, 1.0, _SPANS + 1)[1:]
        spreads, seconds = _spreads(bound, timing, ages, observer.error)
        return replace(
            direct,
            noise=bound(replace(observer.residuals, forces=np.zeros(n))),
            memory=(age + bound.ages[-1]) * (1 + _SLACK),
            mixing=observer.mixing,
            dynamics=observer.dynamics,
            spreads=spreads,
            past=seconds.sum(axis=0) * forces**2 * ROUND_UP,
            past_ages=ages,
            past_seconds=seconds,
        )


def uncovered_timing(problem: Problem, model: Model) -> str | None:
    """What of the loop these gains do not cover."""
    if problem.has_observer and len(set(model.lag.tolist())) > 1:
        return "an observer beside inputs whose lags differ"
    return None


@np.errstate(all="ignore")
def _spreads(bound: ErrorBound, timing: Timing, ages: Array, errors: Array) -> tuple[Array, Array]:
    """With the seconds for which each force from before the first update counts, in spans up to `ages`.

    The window is cut into bins of ages, so short that one instant falls in a bin for at most one update.
    Cauchy-Schwarz over the bins holds for any positive `shares` of a force that add up to 1.
    """
    older, window = bound.ages, bound.ages[-1]
    newer, length = np.append(0.0, older[:-1]), timing.shortest_interval / ROUND_UP
    starts = length * np.arange(int(window * (1 + _SLACK) / length) + 1)[:, None]
    doubt = 1e-11 * window
    overlaps = np.minimum(older, starts + length) - np.maximum(newer, starts) + doubt
    # The kernel is linear on a segment, so its square lies below the chord, and below the sum of both ends.
    weights = overlaps.clip(0.0, (older - newer + doubt) / 2)
    squares = np.einsum("esaj,esbj->sjab", bound.kernel, bound.kernel)
    grams = np.tensordot(weights, squares, 1)
    shares = np.sqrt(np.einsum("ljaa,a->lj", grams, errors**-2.0))
    shares = np.nan_to_num(shares / shares.sum(axis=0), nan=1.0) + 1e-5
    shares /= shares.sum(axis=0)
    spreads = timing.longest_hold * np.einsum("lj,ljab->jab", 1 / shares, grams)
    # An entry errs by a share of the root of its two diagonal entries, so this much more covers them all.
    spreads = (spreads + spreads.swapaxes(1, 2)) / 2 * (1 + len(errors) * _SLACK * np.eye(len(errors)))
    # A bin reaches back before the first update by as much as its age.
    firsts = np.append(0.0, ages[:-1])
    seconds = (np.minimum(starts + length, ages) - firsts + doubt).clip(min=0.0).T @ shares
    seconds[0] += 0.0 if timing.acts_at_once else timing.longest_delay
    return spreads * (1 + _SLACK), seconds * (1 + _SLACK)
