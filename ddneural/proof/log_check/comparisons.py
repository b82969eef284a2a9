"""One equation against the logs: at single samples, over plain windows, and over tapered ones."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.log_check.balance import Balance
from ddneural.proof.log_check.plants import ROUNDING
from ddneural.proof.log_check.timeline import Indices


@dataclass(frozen=True, eq=False)
class Comparison:
    """M x' by the logs and by the model, from instant `first` to `last`; they may be `allowed` apart.

    `activity` is the mean size of the model's, and `driven` the part of it that the inputs give.
    `freedom` is the part of `allowed` that the other plants of the set account for.
    """

    first: Indices
    last: Indices
    logged: Array
    modelled: Array
    allowed: Array
    activity: Array
    driven: Array
    freedom: Array

    @property
    def excess(self) -> Array:
        """NaN, where the logs say too little, is no excess."""
        return np.nan_to_num(np.abs(self.logged - self.modelled) - self.allowed, nan=-np.inf)


def at_samples(balance: Balance, noise: Array) -> list[Comparison]:
    """Each row against the logged derivatives, which are within `noise`; in discrete time, the next row."""
    rates, noise, step = balance.line.derivatives, noise[:, None], balance.model.step
    if step is not None:
        rates = np.where(balance.linked, balance.change / step, np.nan)
        noise = np.roll(balance.error, -1, axis=1) / step
    found = []
    for i, (logged, modelled, allowed) in enumerate(zip(*balance.at_instants(rates, noise), strict=True)):
        at = np.flatnonzero(np.isfinite(logged + modelled))
        driven = balance.driven[i, at] if balance.model.equation_rows else np.zeros(len(at))
        last = at + (step is not None)
        found.append(
            Comparison(
                at, last, logged[at], modelled[at], allowed[at], np.abs(modelled[at]), driven, allowed[at]
            )
        )
    return found


def over_plain_windows(balance: Balance, i: int) -> Iterator[Comparison]:
    """Between the state's own samples: each and the next, then four apart, then sixteen, and so on."""
    logged = balance.line.logged[i]
    own = np.flatnonzero(logged) if logged.any() else np.arange(len(logged))
    totals = np.cumsum(np.pad(_integrals(balance, i), ((0, 0), (1, 0))), axis=1)
    breaks, apart = np.cumsum(np.append(0, ~balance.linked)), 1
    errors = balance.reach(balance.error)[i]
    while apart < len(own):
        first, last = own[: -apart : max(apart // 4, 1)], own[apart :: max(apart // 4, 1)]
        whole = breaks[first] == breaks[last]
        if not whole.any():
            return
        first, last = first[whole], last[whole]
        ends = errors[first] + errors[last] + 1e-13 * totals[3, last]
        yield _compare(balance, i, first, last, totals[:, last] - totals[:, first], ends)
        apart *= 4


def over_tapered_windows(balance: Balance, i: int, duration: float) -> Comparison:
    """Means under a sin² bump, four deep. The state's jitter, beyond its noise, is in the mean."""
    from scipy.sparse import csr_array

    clock = np.append(0.0, np.cumsum(np.where(balance.linked, balance.steps, 0.0)))
    stops = np.flatnonzero(~balance.linked)
    first = np.flatnonzero(balance.linked)
    stop = stops[stops.searchsorted(first)]
    opens = ~np.roll(balance.linked, 1)[first]
    fits = clock[first] + duration <= clock[stop] + 1e-6 * duration
    chosen = opens | (fits & (np.diff(np.floor(4 * clock[first] / duration), prepend=-1) > 0))
    first, stop = first[chosen], stop[chosen]
    last = np.clip(((clock[:-1] + clock[1:]) / 2).searchsorted(clock[first] + duration), first + 1, stop)
    offsets, span = np.append(0, np.cumsum(last - first)), clock[last] - clock[first]
    window = np.repeat(np.arange(len(first)), last - first)
    step = np.arange(offsets[-1]) - offsets[window] + first[window]
    bump = np.sin(np.pi * ((clock[step] + clock[step + 1]) / 2 - clock[first][window]) / span[window]) ** 2
    sums = (csr_array((bump, step, offsets), shape=(len(first), len(clock) - 1)) @ _integrals(balance, i).T).T
    # The bump rises by at most 1 and falls again, so an error e of the state adds at most 2 e.
    errors = balance.reach(balance.noise[:, None] + balance.lag + ROUNDING * np.abs(balance.states))
    errors = np.append(errors[i], 0.0)
    ends = 2 * np.fmax.reduceat(errors, np.column_stack([first, last + 1]).ravel())[::2]
    # Bounds were estimated with less weight on a window that a short run cuts.
    ends += balance.pushed[i] * sums[0] * (np.maximum(0.8 * duration / span, 1.0) ** 1.5 - 1)
    return _compare(balance, i, first, last, sums, ends)


def _integrals(balance: Balance, i: int) -> Array:
    """Over each step: time, motion by the logs and by the model, its size, its doubt and its driven part.

    Below these, what the inputs' bias can do, what each generator of the parameters does, and the terms.
    """
    slope, steps = balance.modelled[i], balance.steps
    driven = balance.driven[i] if balance.model.equation_rows else np.zeros(len(steps))
    means = [slope, np.abs(slope), balance.doubt[i], driven, balance.biased[i]]
    means += [*balance.parameters.linear[:, i], *balance.terms]
    return np.where(balance.linked, np.vstack([steps, balance.moved[i], np.array(means) * steps]), 0.0)


def _compare(balance: Balance, i: int, first: Indices, last: Indices, sums: Array, ends: Array) -> Comparison:
    _, logged, modelled, activity, doubt, driven = means = sums[:6] / sums[0]
    # Stamps are rounded too, the more the later they are.
    stamps = 1e-15 * np.abs(balance.line.time[last]) * np.abs(means[1]) / sums[0]
    parameters, terms = np.split(sums[6:] / sums[0], [1 + balance.model.parameter_unknowns])
    freedom = balance.start.coefficient_freedom(i, terms) + np.abs(parameters).sum(axis=0)
    allowed = balance.pushed[i] + doubt + ends / sums[0] + freedom + stamps
    return Comparison(first, last, logged, modelled, balance.slack * allowed, activity, driven, freedom)
