"""Puts a whole witness together for a design."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof import premises
from ddneural.proof.certificate import Core, Stage, Witness
from ddneural.proof.local import smooth_pieces
from ddneural.synthesis.level_search import observer_bounds
from ddneural.synthesis.level_search.box_axes import search_frames
from ddneural.synthesis.level_search.demanded_levels import require_start
from ddneural.synthesis.level_search.levels import LevelSampler, Loop
from ddneural.synthesis.level_search.local_sdp import propose_core
from ddneural.synthesis.level_search.proof_cost import decrease_boxes
from ddneural.synthesis.level_search.proposers import Proposer
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design

_SMALL_ENOUGH = 1e-4
"""An inner level below this share of the outer, about 1% in radius, is not worth a further stage."""
_FAR_INSIDE = 0.3  # of the local ball's radius: V must still fall outside the innermost level


@dataclass(frozen=True)
class ProofTargets:
    """What to propose: V' ≤ −least_rate · V, a proof of about `most_boxes`, and at most so many stages."""

    least_rate: float
    most_boxes: float
    most_stages: int


def propose_witness(proposer: Proposer[Any, Any], targets: ProofTargets, budget: Budget) -> Witness:
    sampler, slack, design = proposer.sampler, proposer.slack, proposer.sampler.design
    asked = design.specification.decay_rate
    targets = replace(targets, least_rate=max(targets.least_rate, asked * (1.05 + slack)))
    budget.report("searching for the largest level")
    top = guard = sampler.highest_level() * (1 - slack)
    require_start(design, top)
    converges, settles = premises.converges_exactly(design), premises.has_persistent_errors(design)
    core, final_error = _local_condition(proposer, top) if converges and not settles else (None, None)
    stages: list[Stage] = []
    loops, rates, stepping = [sampler.exact], list[float](), proposer.inner_set(None, 0.0)[1]
    if core is None:  # errors persist, or a slight drift is more than the local condition bears
        guard, stages, loops, rates = _descent(proposer, top, targets, budget)
        _require_time(budget)
        inner, stepping = proposer.inner_set(loops[-1], top := stages[-1].floor)
        final_error = _final_error(LevelSampler(design, sampler.rng), inner, slack)
        core = _local_condition(proposer, top)[0] if converges and settles else None
    if core is not None:
        band = sampler.band(top, sampler.exact, targets.least_rate, core.level)
        rates.append(band.decay_rate)
        guard = guard if stages else band.top * (1 - slack)
    # Claiming less than was sampled leaves the prover a margin, which costs more the more variables it has.
    variables = sampler.n * (2 if design.loop.timing.deployed else 1) + design.model.unknowns
    decay_rate = max(asked, min(rates) * (0.9 if variables <= 3 else 0.5) * (1 - slack))
    witness = Witness(
        guard, guard, decay_rate, search_frames(design, guard)[0], tuple(stages), core, final_error, stepping
    )
    if variables > 3:
        witness = _affordable(design, witness, loops[0], targets.most_boxes, budget)
    _require_time(budget)
    witness = proposer.with_start(witness, loops)
    require_start(design, witness.level)
    if stages and not witness.level > max(stages[0].floor, witness.inner_level):
        raise NoProposal("the errors leave no room between the inner set and the edge of the region")
    return replace(witness, estimate_level=observer_bounds.estimate_level(design, witness.level, slack))


def _require_time(budget: Budget) -> None:
    if budget.spent:
        raise NoProposal(budget.cause)


def _local_condition(proposer: Proposer[Any, Any], top: float) -> tuple[Core | None, Array | None]:
    """With how far a slight drift can move the rest. There is none if that is not far inside its ball."""
    design = proposer.sampler.design
    core = propose_core(design, proposer.local_level(top), proposer.sampler.rng)
    core = replace(core, level=core.level * (1 - proposer.slack) ** 4)
    if design.model.drift != "slight":
        return core, None
    radius = max(
        piece.rest_radius(core, piece.curvatures(core.matrix, [core.radius])[0])
        for piece in smooth_pieces(design, core.frame)
    )
    if not radius < _FAR_INSIDE * core.radius:
        return None, None
    return core, 1.001 * radius * np.abs(core.frame).sum(axis=1)


def proof_size(design: Design, witness: Witness, loop: Loop) -> float:
    """About how many boxes the decrease condition will take on its outermost band."""
    stage = witness.stages[0] if witness.stages else Stage(witness.core.level if witness.core else 0.0)
    return decrease_boxes(design, witness.frame, witness.guard_level, stage, witness.decay_rate, loop)


def _affordable(design: Design, witness: Witness, loop: Loop, most_boxes: float, budget: Budget) -> Witness:
    """Take the cheaper frame, then lower the level until the proof fits its allowance."""
    budget.report("estimating the size of the proof")
    options = [replace(witness, frame=frame) for frame in search_frames(design, witness.guard_level)]
    size, witness = min(
        ((proof_size(design, option, loop), option) for option in options), key=lambda pair: pair[0]
    )
    lowest = 4 * (witness.stages[0].floor if witness.stages else witness.core.level if witness.core else 0.0)
    for _ in range(8):
        guard = witness.guard_level * min(0.9, max(0.2, (most_boxes / size) ** (2 / len(witness.frame))))
        if size <= most_boxes or guard < lowest or budget.spent:
            break
        witness = replace(witness, guard_level=guard)
        size = proof_size(design, witness, loop)
    if design.loop.timing.deployed and size > 1.5 * most_boxes:
        raise NoProposal("the proof would take too long, and the errors leave no room for a smaller region")
    return witness


def _descent(
    proposer: Proposer[Any, Any], top: float, targets: ProofTargets, budget: Budget
) -> tuple[float, list[Stage], list[Loop], list[float]]:
    """The outer level, the stages below it, and the loop and the decay rate of each.

    A smaller set moves more slowly, so the errors of sampling are smaller and a further stage can go lower.
    """
    sampler, slack, timing = proposer.sampler, proposer.slack, proposer.sampler.design.loop.timing

    def stage_below(top: float, above: Loop | None) -> tuple[float, Stage, Loop, float]:
        stage, loop = proposer.stage(top, above)
        band = sampler.band(top, loop, targets.least_rate, None)
        # With more states, samples miss more of the floor, and a little of a wide band is cheap to give up.
        lift = max(
            1 + 2 * slack + 0.01 * sampler.unknowns(loop), (band.top / band.floor) ** (0.05 * (sampler.n - 2))
        )
        floor = proposer.lasting_floor(loop, max(band.floor * lift, 1e-4 * top))
        return band.top, replace(stage, floor=floor), loop, band.decay_rate

    reached, stage, loop, rate = stage_below(top, None)
    if timing.deployed and reached < 0.8 * top:
        reached, stage, loop, rate = stage_below(min(top, 1.1 * reached), None)
    guard, stages, loops, rates = reached * (1 - slack), [stage], [loop], [rate]
    while timing.deployed and len(stages) < targets.most_stages and not budget.spent:
        budget.report("shrinking the inner set")
        if (top := stage.floor) < _SMALL_ENOUGH * guard:
            break
        try:
            reached, stage, loop, rate = stage_below(top, loop)
        except NoProposal:
            break
        if reached < top or stage.floor > 0.85 * top:
            break
        stages.append(stage)
        loops.append(loop)
        rates.append(rate)
    return guard, stages, loops, rates


def _final_error(sampler: LevelSampler, inner_level: float, slack: float) -> Array:
    points, centre = sampler.points(inner_level, 0), sampler.design.specification.goal

    def distance(i: int, trial: Array) -> Array:
        offsets: Array = np.abs(trial[:, i] - centre[i])
        return offsets

    reach = [sampler.greatest(partial(distance, i), points, inner_level) for i in range(sampler.n)]
    return np.array([value * (1.01 + slack) for value in reach])
