"""Once a region is proved, further rounds lower the cost of its transients, and keep nearly all of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.region import Region
from ddneural.synthesis.final_error import tolerance_excess
from ddneural.synthesis.level_search.certify import Attempt, Worthwhile, can_engage
from ddneural.synthesis.training.recipe import AFTER_COST, FOR_COST, FOR_MUCH_COST, SHORTEST_ROUND, Round
from ddneural.synthesis.training.trainer import Snapshot, Trainer
from ddneural.synthesis.training.transients import Transients, transients
from ddneural.system.design import Design

_STARTS = 192
_LEAST_SAVING, _LONG_PROOF = 0.05, 6e5
"""A round follows if it may save this much of the cost, and as much again for each such proof of boxes."""
_LARGE_SAVING = 0.3
"""So much is not saved without a new shape of V, which takes a long round."""
_LEAST_GAIN, _PATIENCE = 0.03, 2
_KEPT_VOLUME, _FINAL_ERROR_GROWTH = 0.955, 1.1


def cheaper(
    trainer: Trainer, proved: Attempt, steps: int, prove: Callable[[Worthwhile], Attempt], budget: Budget
) -> Attempt:
    """`proved`, or a result with a lower cost that took at most so many `steps` more."""
    design, certificate = best = proved
    if budget.spent or not certificate.certified or design.trained_controller is None or design.pending:
        return proved
    starts = Region(design, certificate.level, most_boxes=500).sample(_STARTS, np.random.default_rng(0))
    starts = starts[(starts != design.centre).any(axis=1)][:_STARTS]
    first = transients(design, trainer.aim, starts) if len(starts) else None
    if first is None or (usual := _worthwhile_round(first, proved)) is None:
        return proved
    trainer.go_back(Snapshot(design, trainer.levels))
    current, least, failures = usual, 1.0, 0
    while steps >= SHORTEST_ROUND and failures < _PATIENCE and not budget.spent:
        # Some steps are kept back, in case the volume must be won again.
        length = min(current.steps, steps if current is AFTER_COST else max(2 * steps // 3, SHORTEST_ROUND))
        trainer.train(replace(current, steps=length), budget, "lowering the cost")
        steps -= length
        ratios = (runs := transients(trainer.design, trainer.aim, starts)).costs / first.costs
        shared = np.isfinite(ratios) & (trainer.design.lyapunov(starts) <= 1)
        cost = float(np.exp(np.log(ratios[shared]).mean())) if shared.any() else np.inf
        if not cost < least * (1 - _LEAST_GAIN / 3):
            break
        if not _keeps_claim(attempt := prove(partial(_keeps_sets, trainer.design, certificate)), proved):
            current, failures = AFTER_COST, failures + 1
            continue
        best, gain, least = attempt, 1 - cost / least, cost
        if gain < _LEAST_GAIN or (usual := _worthwhile_round(runs, best)) is None:
            break
        current = usual
    return best


def _worthwhile_round(runs: Transients, proved: Attempt) -> Round | None:
    saving = runs.possible_saving(proved[0].problem.limits)
    if not saving > _LEAST_SAVING * (1 + proved[1].boxes / _LONG_PROOF):
        return None
    return FOR_MUCH_COST if saving > _LARGE_SAVING else FOR_COST


def _keeps_sets(design: Design, before: Certificate, witness: Witness) -> bool:
    """The room between the two sets, and the final errors. A proposal shows both before its long proof."""
    inner = Region(design, witness.inner_level).volume()[0] if witness.stages else 0.0
    room = Region(design, witness.level).volume()[0] - inner
    new, old = (0.0 if each.final_error is None else each.final_error for each in (witness, before))
    return room >= _KEPT_VOLUME * (before.volume - before.inner_volume) and bool(
        np.all(new <= _FINAL_ERROR_GROWTH * old)
    )


def _keeps_claim(after: Attempt, before: Attempt) -> bool:
    return (
        after[1].witness is not None
        and _keeps_sets(after[0], before[1], after[1].witness)
        and can_engage(*before) <= can_engage(*after)
        and tolerance_excess(*after) <= tolerance_excess(*before)
    )
