"""Proposes a tracker: its feedback, then its path, then its governor and its set for the hand-over."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.gains.spans import joined
from ddneural.synthesis.tracking.entry_search import grown, largest, least_entries, resting_reach
from ddneural.synthesis.tracking.feedback_search import searched, tuned_feedback
from ddneural.synthesis.tracking.hand_over_set import tube
from ddneural.synthesis.tracking.linear_law import DelayedPlant, Tuning
from ddneural.synthesis.tracking.linearisation import gain_proof, mean_dynamics, zones_needed
from ddneural.synthesis.tracking.path_search import (
    crawling,
    fastest,
    fastest_of_any_bend,
    overloaded,
    path_cost,
    transit,
)
from ddneural.synthesis.tracking.rests import Rests, samples
from ddneural.synthesis.tracking.trials import Bench, Entry, Trial, guarded, usage
from ddneural.system.networks import Lyapunov
from ddneural.system.tracker import Governor, RestMap, Tracker

_FEW_CELLS, _CELLS, _FEW_ZONES = 12, 48, 3
_PATH = {"path_effort": 10.0, "path_others": 10.0, "smoothing": 2.5, "trailing": 2.5}
_BOTH = {"effort": 4.0, "others": 5.0, "integral": 2.0, "trust": 4.0} | {k: v**0.5 for k, v in _PATH.items()}
_SEARCHES = ((_PATH, 40), (_BOTH, 80), (_BOTH, 80))
"""The first strides and the trials of each search. The feedback competes with the path for the inputs."""
_WIDER = (0.85, 0.55, 0.3, 0.12, 0.04)
"""How far the goals may reach from the set points towards the ranges, in the order in which it is tried."""
_SLOWER = 1.02  # the time from end to end that a larger set may cost
_SMALL = 4  # states times zones, up to which the search can afford to watch two cells of the parameters
_LITTLE = 0.04  # of the cost: a search that gains less is the last
_WORTH_OF_REACH = 0.4  # of the cost
_FAR_TOO_FULL = 1.3  # a load that a further search will not bring below 1
_RETREATS = (1.0, 0.98, 0.9, 0.7, 0.4, 0.1)
_FEWEST_UPDATES = 20  # in a time constant, below which a lower rate would change the tuning
_SEARCH_WORK = 3e7  # in lags times the square of the loop's states, for one trial


def leaves_room(rests: Rests, budget: Budget) -> bool:
    """Whether a tuned feedback has bounds under the slowest governor."""
    entry, zones = least_entries(rests)[-1], zones_needed(rests)
    governor = crawling(_domain(rests, entry.halves), _cell_counts(rests, zones)[0])
    proof = gain_proof(rests, rests.held, min(zones, _FEW_ZONES))
    bench = Bench(_coarser(rests), rests.fitted(governor.domain), proof, governor, budget)
    return bench.trial(tuned_feedback(bench, governor, entry, budget), governor, entry).load().whole < 0.97


def proposed_trackers(rests: Rests, budget: Budget) -> list[tuple[Tracker, Lyapunov, GainProof]]:
    """The boldest first, since the search saw only some cells of the parameters.

    Raises `NoProof` if no tuning was found whose bounds leave any room.
    """
    *bolder, last = least_entries(rests)
    for entry in bolder:
        with suppress(NoProof):
            return _proposed(rests, entry, budget.share(0.6))
    return _proposed(rests, last, budget)


def _proposed(rests: Rests, entry: Entry, budget: Budget) -> list[tuple[Tracker, Lyapunov, GainProof]]:
    problem, zones = rests.problem, zones_needed(rests)
    wider = [entry.halves + share * (_room(rests) - entry.halves) for share in _WIDER]
    wider = [halves for halves in wider if rests.holdable(samples(_domain(rests, halves), 17), 0.02).all()]
    rest_map, domain = rests.fitted(_domain(rests, [*wider, entry.halves][0])), _domain(rests, entry.halves)
    (few, cells), coarse = _cell_counts(rests, zones), _coarser(rests)
    tuning, entry, reach, governor = _tuned(
        coarse, rest_map, crawling(domain, few), entry, min(zones, _FEW_ZONES), budget
    )

    budget.report("widening the set for the hand-over")
    bench = Bench(rests, rest_map, gain_proof(rests, rests.held, zones, reach), governor, budget)
    governor = replace(
        governor, steps=governor.steps * (problem.period or 1.0) / (coarse.problem.period or 1.0)
    )
    bench.watch_the_fullest(tuning, governor, entry, 2)
    slow = bench.trial(tuning, crawling(domain, cells), entry)
    if (trial := _proved_fastest(slow, budget)) is None:
        raise NoProof(crowded(slow))
    usual = transit(fastest(slow)[0].form.law, rests.targets)[0]
    allowed = _SLOWER * transit(trial.form.law, rests.targets)[0]
    for halves in wider:
        tried = slow.governed(crawling(_domain(rests, halves), cells), halves)
        # The search's own bounds are quicker, and rule most of these out.
        rough, scale = fastest(tried)
        if scale > 0 and transit(rough.form.law, rests.targets)[0] <= _SLOWER * usual:
            proved = _proved_fastest(tried, budget)
            if proved is not None and transit(proved.form.law, rests.targets)[0] <= allowed:
                trial = proved
                break
    law, entry = trial.form.law, trial.entry
    shape, least = _shape(bench, tuning), crawling(law.governor.domain, 1).steps[:, :1]

    def slowed(share: float) -> Governor:
        return replace(law.governor, steps=np.maximum(share / _SLOWER * law.governor.steps, least))

    # The governor gives up a little speed, and the offsets at the hand-over take the room that is left.
    def holds(size: float) -> bool:
        return bench.trial(tuning, slowed(1.0), grown(entry, shape, size)).holds(budget)

    size = largest(holds, 1e-3, 1.0, 6) if len(shape) else 0.0
    return [
        (
            replace(law, governor=slowed(share)),
            tube(problem, rest_map, entry.halves, grown(entry, shape, share**4 * size).spread),
            bench.proof,
        )
        for share in _RETREATS
    ]


def _tuned(
    rests: Rests, rest_map: RestMap, slow: Governor, entry: Entry, zones: int, budget: Budget
) -> tuple[Tuning, Entry, Array | None, Governor]:
    """With the entry's `reach`, the offsets that the linear plants suit, and about the fastest governor."""
    budget.report("tuning the feedback")
    bench, offsets = Bench(rests, rest_map, gain_proof(rests, rests.held, zones), slow, budget), None
    tuning = tuned_feedback(bench, slow, entry, budget.share(0.3))
    bench.watch_the_fullest(tuning, slow, entry, 2 if len(rests.model.states) * zones <= _SMALL else 1)
    entry = _with_reach(bench, tuning, slow, entry)
    budget.report("tuning the path to a set point")
    for number, (strides, trials) in enumerate(_SEARCHES):
        cost, share = path_cost(bench, slow, entry), budget.share(1 / (len(_SEARCHES) + 1 - number))
        trials = round(
            trials / (zones * len(bench.watched)) ** 0.25 / max(len(rests.model.states) / 6, 1) ** 0.5
        )
        before, tuning = guarded(cost, tuning), searched(cost, tuning, strides, trials, share)
        after, trial = guarded(cost, tuning), fastest(bench.trial(tuning, slow, entry))[0]
        if number and (before - after < _LITTLE or after > overloaded(_FAR_TOO_FULL)):
            break
        y = trial.loops[0].signals.split(trial.load().bounds[0])
        wider = 1.2 * np.nan_to_num(joined(y["tube"], y["felt"]).size.max(axis=0), nan=np.inf).clip(
            max=rests.sizes / 2
        )
        other = Bench(rests, rest_map, gain_proof(rests, rests.held, zones, wider), slow, budget)
        other.watched = bench.watched
        if guarded(path_cost(other, slow, entry), tuning) < after:
            bench, offsets = other, wider
    return tuning, entry, offsets, trial.form.law.governor


def _with_reach(bench: Bench, tuning: Tuning, slow: Governor, entry: Entry) -> Entry:
    """The most of a resting plant's input that the hand-over can follow at little cost.

    Under a slew it can take over only from near that, so there it pays more.
    """
    entries = [replace(entry, reach=reach) for reach in np.outer((1.0, 0.5, 0.0), resting_reach(bench.rests))]
    costs = np.array([guarded(path_cost(bench, slow, each), tuning) for each in entries])
    worth = _WORTH_OF_REACH * (5 if "slew" in bench.rests.problem.demands else 1)
    return entries[int(np.argmax(costs <= costs.min() + worth))]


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

    return at(largest(holds, 0.75, 1.4, 5) or largest(holds, 0.01, 0.75, 5))


def crowded(trial: Trial) -> str:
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


def _coarser(rests: Rests) -> Rests:
    """A tuning has no units, so a large loop at a high rate can be tuned at a lower one."""
    problem, deployment = rests.problem, rests.problem.deployment
    if deployment is None:
        return rests
    plant = DelayedPlant.of(rests, mean_dynamics(rests, rests.targets))
    updates, n, factor = plant.regulator(Tuning().effort, Tuning().others)[2], len(rests.model.states), 1
    while (
        10 * updates / factor * (3 * n + 3 * (len(plant.a) - n) / factor) ** 2 * 10 > _SEARCH_WORK
        and updates > _FEWEST_UPDATES * factor
    ):
        factor *= 2
    slower = deployment.model_copy(update={"period": factor * deployment.period})
    return replace(rests, problem=problem.model_copy(update={"deployment": slower}))
