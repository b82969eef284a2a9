"""The searches that tune a tracker, on a bench that is quicker than the proof."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.matrices.spans import joined
from ddneural.synthesis.tracking.entry_search import resting_reach
from ddneural.synthesis.tracking.feedback_search import searched, tuned_feedback
from ddneural.synthesis.tracking.linear_law import DelayedPlant, Tuning
from ddneural.synthesis.tracking.linearisation import gain_proof, mean_dynamics
from ddneural.synthesis.tracking.path_search import fastest, overloaded, path_cost
from ddneural.synthesis.tracking.rests import Rests
from ddneural.synthesis.tracking.trials import Bench, Entry, guarded
from ddneural.system.tracker import Governor, RestMap

_PATH = {"path_effort": 10.0, "path_others": 10.0, "smoothing": 2.5, "trailing": 2.5}
_BOTH = {"effort": 4.0, "others": 5.0, "integral": 2.0, "trust": 4.0} | {k: v**0.5 for k, v in _PATH.items()}
_SEARCHES = ((_PATH, 40), (_BOTH, 80), (_BOTH, 80))
"""The first strides and the trials of each search. The feedback competes with the path for the inputs."""
_TOO_FULL = (4.0, 1.3, 1.0)  # after each search, a load that the later ones will not bring below 1
_LITTLE = 0.04  # of the cost: a search that gains less is the last
_WORTH_OF_REACH = 0.4  # of the cost
_ZONES = 3
_LONGEST = 60  # of LQR's time constants, for a response to die out
_SMALL = 4  # states times zones, up to which the search can afford to watch two cells of the parameters
_FEWEST_UPDATES = 20  # in a time constant, below which a lower rate would change the tuning
_WORK = 3e5  # the updates in a time constant times the square of the loop's states, for one trial


class Tuned(NamedTuple):
    """The linear plants should suit these `offsets` (x, u). The `governor` is about the fastest."""

    tuning: Tuning
    entry: Entry
    offsets: Array | None
    governor: Governor


def quick_bench(
    rests: Rests, rest_map: RestMap, slow: Governor, zones: int, budget: Budget, offsets: Array | None = None
) -> Bench:
    """It refuses a tuning that is far slower than LQR, whose sums would also take long."""
    bench = Bench(
        _coarser(rests), rest_map, gain_proof(rests, rests.held, min(zones, _ZONES), offsets), slow, budget
    )
    updates = bench.plant.regulator(Tuning().effort, Tuning().others)[2]
    bench.analysis.horizon = bench.analysis.horizon._replace(
        most=int(_LONGEST * max(updates, _FEWEST_UPDATES))
    )
    return bench


def tuned(rests: Rests, rest_map: RestMap, slow: Governor, entry: Entry, zones: int, budget: Budget) -> Tuned:
    """The best that was found when the searches or the `budget` ended."""
    budget.report("tuning the feedback")
    bench, n, zones = (
        quick_bench(rests, rest_map, slow, zones, budget),
        len(rests.model.states),
        min(zones, _ZONES),
    )
    best = Tuned(tuned_feedback(bench, slow, entry, budget.share(0.3)), entry, None, slow)
    with suppress(NoProof):
        bench.watch_the_fullest(best.tuning, slow, entry, 2 if n * zones <= _SMALL else 1)
        entry = _with_reach(bench, best.tuning, slow, entry)
        budget.report("tuning the path to a set point")
        slowness = (zones * len(bench.watched)) ** 0.25 * max(n / 6, 1) ** 0.5  # of one trial
        for number, ((strides, trials), too_full) in enumerate(zip(_SEARCHES, _TOO_FULL, strict=False)):
            cost, share = path_cost(bench, slow, entry), budget.share(1 / (len(_SEARCHES) + 0.3 - number))
            before, tuning = (
                guarded(cost, best.tuning),
                searched(cost, best.tuning, strides, round(trials / slowness), share),
            )
            if (after := guarded(cost, tuning)) < before or not number:
                trial = fastest(bench.trial(tuning, slow, entry))[0]
                steps = (
                    trial.form.law.governor.steps
                    * (rests.problem.period or 1.0)
                    / (bench.rests.problem.period or 1.0)
                )
                best = Tuned(tuning, entry, best.offsets, replace(slow, steps=steps))
            if (number and before - after < _LITTLE) or after > overloaded(too_full):
                break
            # A remainder is least about a plant that suits the whole motion, which the next search adds to.
            y = trial.loops[0].signals.split(trial.load().bounds[0])
            offsets = 1.2 * np.fmin(joined(y["tube"], y["felt"]).size.max(axis=0), rests.sizes / 2)
            other = quick_bench(rests, rest_map, slow, zones, budget, offsets)
            other.watched = bench.watched
            if guarded(path_cost(other, slow, entry), tuning) < after:
                bench, best = other, best._replace(offsets=offsets)
    return best


def _with_reach(bench: Bench, tuning: Tuning, slow: Governor, entry: Entry) -> Entry:
    """The most of a resting plant's input that the hand-over can follow at little cost.

    Under a slew it can take over only from near that, so there it pays more.
    """
    entries = [replace(entry, reach=reach) for reach in np.outer((1.0, 0.5, 0.0), resting_reach(bench.rests))]
    costs = np.array([guarded(path_cost(bench, slow, each), tuning) for each in entries])
    worth = _WORTH_OF_REACH * (5 if "slew" in bench.rests.problem.demands else 1)
    return entries[int(np.argmax(costs <= costs.min() + worth))]


def _coarser(rests: Rests) -> Rests:
    """A tuning has no units, so a large loop at a high rate can be tuned at a lower one."""
    problem, deployment, n = rests.problem, rests.problem.deployment, len(rests.model.states)
    if deployment is None:
        return rests
    plant, factor = DelayedPlant.of(rests, mean_dynamics(rests, rests.targets)), 1
    updates, waiting = plant.regulator(Tuning().effort, Tuning().others)[2], len(plant.a) - n
    # The plant, the path and the filter each have the states and the inputs on their way.
    while _FEWEST_UPDATES < updates / factor > _WORK / (3 * (n + waiting / factor)) ** 2:
        factor *= 2
    slower = deployment.model_copy(update={"period": factor * deployment.period})
    return replace(rests, problem=problem.model_copy(update={"deployment": slower}))
