"""Puts a whole witness together for a design."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof import premises
from ddneural.proof.certificate import Stage, Witness
from ddneural.synthesis.level_search import sampling_bounds
from ddneural.synthesis.level_search.box_axes import search_frames
from ddneural.synthesis.level_search.levels import LevelSampler
from ddneural.synthesis.level_search.local_sdp import propose_core
from ddneural.synthesis.level_search.proof_cost import decrease_boxes
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design
from ddneural.system.sensing import Sensing, oldest_sample

_SMALL_ENOUGH = 1e-4
"""An inner level below this share of the outer, about 1% in radius, is not worth a further stage."""


@dataclass(frozen=True)
class ProofTargets:
    """What to propose: V' ≤ −least_rate · V, a proof of about `most_boxes`, and at most so many stages."""

    least_rate: float
    most_boxes: float
    most_stages: int


def propose_witness(sampler: LevelSampler, targets: ProofTargets, slack: float, budget: Budget) -> Witness:
    """`slack` is the share by which every sampled bound is widened, so that the prover can confirm it."""
    design = sampler.design
    asked = design.problem.synthesis.decay_rate or 0.0
    targets = replace(targets, least_rate=max(targets.least_rate, asked * (1.05 + slack)))
    budget.report("searching for the largest level")
    top = guard = sampler.face_level() * (1 - slack)
    stages: list[Stage] = []
    rates: list[float] = []
    core = final_error = None
    if premises.has_persistent_errors(design.problem, design.model):
        guard, stages, rates = _descent(sampler, top, targets, slack, budget)
        top = stages[-1].floor
        final_error = _final_error(sampler, top, slack)
    if premises.converges_exactly(design.problem, design.model):
        core = propose_core(design, top, sampler.rng)
        core = replace(core, level=core.level * (1 - slack) ** 4)
        band = sampler.band(top, sampler.exact, targets.least_rate, core.level)
        rates.append(band.decay_rate)
        guard = guard if stages else band.top * (1 - slack)
    # Claiming less than was sampled leaves the prover a margin, which costs more the more variables it has.
    variables = sampler.n * (2 if design.problem.deployment else 1)
    decay_rate = max(asked, min(rates) * (0.9 if variables <= 3 else 0.5) * (1 - slack))
    witness = Witness(
        guard, guard, decay_rate, search_frames(design, guard)[0], tuple(stages), core, final_error
    )
    if variables > 3:
        witness = _affordable(design, witness, targets.most_boxes, budget)
    level = sampling_bounds.start_level(sampler, witness.guard_level, slack)
    if stages and not level > stages[0].floor:
        raise NoProposal("the errors leave no room between the inner set and the edge of the region")
    return replace(witness, level=level)


def proof_size(design: Design, witness: Witness) -> float:
    """About how many boxes the decrease condition will take on its outermost band."""
    stage = witness.stages[0] if witness.stages else Stage(witness.core.level if witness.core else 0.0)
    top, exact = witness.guard_level, not witness.stages
    return decrease_boxes(design, witness.frame, top, stage, witness.decay_rate, exact)


def _affordable(design: Design, witness: Witness, most_boxes: float, budget: Budget) -> Witness:
    """Take the cheaper frame, then lower the level until the proof fits its allowance."""
    budget.report("estimating the size of the proof")
    options = [replace(witness, frame=frame) for frame in search_frames(design, witness.guard_level)]
    size, witness = min(
        ((proof_size(design, option), option) for option in options), key=lambda pair: pair[0]
    )
    lowest = 4 * (witness.stages[0].floor if witness.stages else witness.core.level if witness.core else 0.0)
    for _ in range(8):
        guard = witness.guard_level * min(0.9, max(0.2, (most_boxes / size) ** (2 / len(witness.frame))))
        if size <= most_boxes or guard < lowest or budget.spent:
            break
        witness = replace(witness, guard_level=guard)
        size = proof_size(design, witness)
    return witness


def _descent(
    sampler: LevelSampler, top: float, targets: ProofTargets, slack: float, budget: Budget
) -> tuple[float, list[Stage], list[float]]:
    """The outer level, the stages below it, and the decay rate of each.

    A smaller set moves more slowly, so its samples are less stale and a further stage can go lower.
    """
    design, deployment = sampler.design, sampler.design.problem.deployment

    def stage_below(top: float, inputs: Array) -> tuple[float, Stage, float]:
        stage = Stage(0.0)
        if deployment:
            stage = sampling_bounds.motion(
                design, oldest_sample(deployment), inputs, sampling_bounds.searched(sampler, top), slack
            )
        sensing = Sensing.of(design.model, deployment, stage.inputs, stage.drifts)
        band = sampler.band(top, sensing, targets.least_rate, None)
        # With more states, samples miss more of the floor, and a little of a wide band is cheap to give up.
        lift = max(
            1 + 2 * slack + 0.01 * sensing.unknowns, (band.top / band.floor) ** (0.05 * (sampler.n - 2))
        )
        return band.top, replace(stage, floor=max(band.floor * lift, 1e-4 * top)), band.decay_rate

    reached, stage, rate = stage_below(top, design.problem.limits)
    if deployment and reached < 0.8 * top:
        reached, stage, rate = stage_below(min(top, 1.1 * reached), design.problem.limits)
    guard, stages, rates = reached * (1 - slack), [stage], [rate]
    while deployment and len(stages) < targets.most_stages and not budget.spent:
        budget.report("shrinking the inner set")
        if (top := stages[-1].floor) < _SMALL_ENOUGH * guard:
            break
        try:
            reached, stage, rate = stage_below(top, sampling_bounds.input_bounds(sampler, top, slack))
        except NoProposal:
            break
        if reached < top or stage.floor > 0.85 * top:
            break
        stages.append(stage)
        rates.append(rate)
    return guard, stages, rates


def _final_error(sampler: LevelSampler, inner_level: float, slack: float) -> Array:
    points, centre = sampler.points(inner_level, 0), sampler.design.model.state_equilibrium

    def distance(i: int, trial: Array) -> Array:
        offsets: Array = np.abs(trial[:, i] - centre[i])
        return offsets

    reach = [sampler.greatest(partial(distance, i), points, inner_level) for i in range(sampler.n)]
    return np.array([value * (1.01 + slack) for value in reach])
