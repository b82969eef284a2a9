"""Proposes a tracker: a tuning, then the fastest governor and the widest set for the hand-over that hold."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.responses import NoProof
from ddneural.synthesis.tracking.entry_search import grown, largest, least_entries
from ddneural.synthesis.tracking.feedback_search import tuned_feedback
from ddneural.synthesis.tracking.hand_over_set import tube
from ddneural.synthesis.tracking.linear_law import Tuning
from ddneural.synthesis.tracking.linearisation import gain_proof, zones_needed
from ddneural.synthesis.tracking.path_search import crawling, fastest, fastest_of_any_bend, transit
from ddneural.synthesis.tracking.rests import Rests, samples
from ddneural.synthesis.tracking.trials import Bench, Entry, Trial, usage
from ddneural.synthesis.tracking.tuning import quick_bench, tuned
from ddneural.system.networks import Lyapunov
from ddneural.system.tracker import Governor, Tracker

Proposal = tuple[Tracker, Lyapunov, GainProof]

_FEW_CELLS, _CELLS = 12, 48
_WIDER = (0.85, 0.55, 0.3, 0.12, 0.04)
"""How far the goals may reach from the set points towards the ranges, in the order in which it is tried."""
_SLOWER = 1.02  # the time from end to end that a larger set may cost
_RETREATS = (1.0, 0.98, 0.9, 0.7, 0.4, 0.1)


def leaves_room(rests: Rests, budget: Budget) -> bool:
    """Whether a tuned feedback has bounds under the slowest governor, in every cell of the parameters."""
    entry, zones = least_entries(rests)[-1], zones_needed(rests)
    slow = crawling(_domain(rests, entry.halves), _cell_counts(rests, zones)[0])
    bench = quick_bench(rests, rests.fitted(slow.domain), slow, zones, budget)
    tuning = tuned_feedback(bench, slow, entry, budget)
    bench.watch_the_fullest(tuning, slow, entry, 1)
    return bench.trial(tuning, slow, entry).load().whole < 0.97


def proposed_trackers(rests: Rests, budget: Budget) -> list[Proposal]:
    """The boldest first, since the search saw only some cells of the parameters.

    Raises `NoProof` if no tuning was found whose bounds leave any room.
    """
    *bolder, last = least_entries(rests)
    for entry in bolder[:1]:
        with suppress(NoProof):
            return _proposed(rests, entry, budget.share(0.7))
    # If the barest entry has no room then none has, so it goes before those in between.
    barest = _proposed(rests, last, budget.share(0.5) if bolder[1:] else budget)
    for entry in bolder[1:]:
        with suppress(NoProof):
            return _proposed(rests, entry, budget)
    return barest


def _proposed(rests: Rests, entry: Entry, budget: Budget) -> list[Proposal]:
    zones, domain = zones_needed(rests), _domain(rests, entry.halves)
    wider = [entry.halves + share * (_room(rests) - entry.halves) for share in _WIDER]
    wider = [halves for halves in wider if rests.holdable(samples(_domain(rests, halves), 17), 0.02).all()]
    rest_map, (few, cells) = (
        rests.fitted(_domain(rests, [*wider, entry.halves][0])),
        _cell_counts(rests, zones),
    )
    tuning, entry, offsets, governor = tuned(
        rests, rest_map, crawling(domain, few), entry, zones, budget.share(0.65)
    )

    budget.report("widening the set for the hand-over")
    bench = Bench(rests, rest_map, gain_proof(rests, rests.held, zones, offsets), governor, budget)
    bench.watch_the_fullest(tuning, governor, entry, 2)
    slow = bench.trial(tuning, crawling(domain, cells), entry)
    if (trial := _proved_fastest(slow, budget)) is None:
        raise NoProof(budget.cause if budget.spent else _crowded(slow))
    trial = _widest(rests, slow, trial, wider, budget)
    law, entry, shape = trial.form.law, trial.entry, _shape(bench, tuning)

    def slowed(share: float) -> Governor:
        least = crawling(law.governor.domain, 1).steps[:, :1]
        return replace(law.governor, steps=np.maximum(share / _SLOWER * law.governor.steps, least))

    # The governor gives up a little speed, and the offsets at the hand-over take the room that is left.
    def holds(size: float) -> bool:
        with suppress(NoProof):
            return bench.trial(tuning, slowed(1.0), grown(entry, shape, size)).holds(budget)
        return False

    size = largest(holds, 1e-3, 1.0, 6) if len(shape) else 0.0
    sets = (
        tube(rests.problem, rest_map, entry.halves, grown(entry, shape, share**4 * size).spread)
        for share in _RETREATS
    )
    return [
        (replace(law, governor=slowed(share)), each, bench.proof)
        for share, each in zip(_RETREATS, sets, strict=True)
    ]


def _widest(rests: Rests, slow: Trial, fast: Trial, wider: list[Array], budget: Budget) -> Trial:
    """The first of the `wider` halves that costs the `fast` trial little time; else that trial."""

    def updates(trial: Trial) -> float:
        return transit(trial.form.law, rests.targets)[0]

    usual = updates(fastest(slow)[0]) if wider and not budget.spent else 0.0
    for halves in (halves for halves in wider if not budget.spent):
        tried = slow.governed(crawling(_domain(rests, halves), len(slow.form.roaming)), halves)
        # The search's own bounds are quicker, and rule most of these out.
        rough, scale = fastest(tried)
        if scale > 0 and updates(rough) <= _SLOWER * usual:
            proved = _proved_fastest(tried, budget)
            if proved is not None and updates(proved) <= _SLOWER * updates(fast):
                return proved
    return fast


def _cell_counts(rests: Rests, zones: int) -> tuple[int, int]:
    """For the search and for the proof. With several goals, the room depends on more than the first."""
    return (_FEW_CELLS, _CELLS) if len(rests.held) == 1 else (2 * zones - 1, 2 * zones - 1)


def _proved_fastest(slow: Trial, budget: Budget) -> Trial | None:
    if not slow.holds(budget):
        return None
    governor, steps = slow.form.law.governor, fastest_of_any_bend(slow).form.law.governor.steps

    def at(scale: float) -> Trial:
        return slow.governed(replace(governor, steps=np.maximum(scale * steps, governor.steps)))

    def holds(scale: float) -> bool:
        return at(scale).holds(budget)

    # Once the time is up nothing more holds, and the retreats make up for a guess.
    return at(largest(holds, 0.75, 1.4, 5) or largest(holds, 0.01, 0.75, 5) or 0.7 * budget.spent)


def _crowded(trial: Trial) -> str:
    """What stands in the way of even the slowest governor."""
    bounds = trial.load().bounds
    used = np.max([usage(loop, own) for loop, own in zip(trial.loops, bounds, strict=True)], axis=0)
    if not 0.9 < used.max() < 10:
        return "no feedback was found under which the model's errors and its nonlinearity stay bounded"
    limit = ("the inputs' limits", "the slew", "the ranges and constraints")[int(np.argmax(used))]
    return (
        f"under the best feedback that was found, the bias, the errors and the hand-over alone may take "
        f"{used.max():.0%} of the room that {limit} leave{'s' * (limit == 'the slew')} at some rest"
    )


def _shape(bench: Bench, tuning: Tuning) -> Array:
    """The offsets of the states that are not held which cost the path alike; they reach one half-range."""
    rests = bench.rests
    others = np.delete(np.arange(len(rests.model.states)), rests.held)
    cost = bench.plant.regulator(tuning.path_effort, tuning.path_others)[1]
    shape = np.linalg.inv(cost[np.ix_(others, others)])
    return np.asarray(
        shape / np.diag(shape).max(initial=0.0) * np.outer(rests.sizes[others], rests.sizes[others])
    )


def _room(rests: Rests) -> Array:
    held = list(rests.held)
    return np.asarray(np.abs(rests.problem.ranges[held] - rests.middle[held, None]).min(axis=1))


def _domain(rests: Rests, halves: Array) -> Array:
    """The goals hold the set points, and the held states at the hand-over."""
    middle, (low, high) = rests.middle[list(rests.held)], rests.targets.T
    return np.column_stack(
        [np.minimum(low, middle - 1.0001 * halves), np.maximum(high, middle + 1.0001 * halves)]
    )
