"""Puts a whole witness together for a design."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.certificate import Stage, Witness
from ddneural.design import Design
from ddneural.proposal import timing
from ddneural.proposal.core import propose_core
from ddneural.proposal.cost import decrease_boxes
from ddneural.proposal.frames import search_frames
from ddneural.proposal.levels import Survey
from ddneural.proposal.search import NoProposal
from ddneural.prover import premises
from ddneural.sensing import Sensing, oldest_sample

_SMALL_ENOUGH = 1e-4
"""An inner level below this share of the outer, about 1% in radius, is not worth a further stage."""


@dataclass(frozen=True)
class Wishes:
    """What to propose: V' ≤ −least_rate · V, a proof of about `most_boxes`, and at most so many stages."""

    least_rate: float
    most_boxes: float
    most_stages: int


def propose_witness(survey: Survey, wishes: Wishes, room: float, budget: Budget) -> Witness:
    """`room` is the share by which every sampled bound is widened, so that the prover can confirm it."""
    design = survey.design
    asked = design.problem.synthesis.decay_rate or 0.0
    wishes = replace(wishes, least_rate=max(wishes.least_rate, asked * (1.05 + room)))
    budget.report("searching for the largest level")
    top = guard = survey.face_level() * (1 - room)
    stages: list[Stage] = []
    rates: list[float] = []
    core = final_error = None
    if premises.has_persistent_errors(design.problem, design.model):
        guard, stages, rates = _descent(survey, top, wishes, room, budget)
        top = stages[-1].floor
        final_error = _final_error(survey, top, room)
    if premises.converges_exactly(design.problem, design.model):
        core = propose_core(design, top, survey.rng)
        core = replace(core, level=core.level * (1 - room) ** 4)
        band = survey.band(top, survey.exact, wishes.least_rate, core.level)
        rates.append(band.decay_rate)
        guard = guard if stages else band.top * (1 - room)
    # Claiming less than was sampled leaves the prover a margin, which costs more the more variables it has.
    variables = survey.n * (2 if design.problem.deployment else 1)
    decay_rate = max(asked, min(rates) * (0.9 if variables <= 3 else 0.5) * (1 - room))
    witness = Witness(
        guard, guard, decay_rate, search_frames(design, guard)[0], tuple(stages), core, final_error
    )
    if variables > 3:
        witness = _affordable(design, witness, wishes.most_boxes, budget)
    level = timing.start_level(survey, witness.guard_level, room)
    if stages and not level > stages[0].floor:
        raise NoProposal("the errors leave no room between the inner set and the edge of the region")
    return replace(witness, level=level)


def proof_size(design: Design, witness: Witness) -> float:
    """About how many boxes link 2 will take on its outermost band."""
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
    survey: Survey, top: float, wishes: Wishes, room: float, budget: Budget
) -> tuple[float, list[Stage], list[float]]:
    """The outer level, the stages below it, and the decay rate of each.

    A smaller set moves more slowly, so its samples are less stale and a further stage can go lower.
    """
    design, deployment = survey.design, survey.design.problem.deployment

    def stage_below(top: float, inputs: Array) -> tuple[float, Stage, float]:
        stage = Stage(0.0)
        if deployment:
            stage = timing.motion(
                design, oldest_sample(deployment), inputs, timing.searched(survey, top), room
            )
        sensing = Sensing.of(design.model, deployment, stage)
        band = survey.band(top, sensing, wishes.least_rate, None)
        # With more states, samples miss more of the floor, and a little of a wide band is cheap to give up.
        lift = max(1 + 2 * room + 0.01 * sensing.unknowns, (band.top / band.floor) ** (0.05 * (survey.n - 2)))
        return band.top, replace(stage, floor=max(band.floor * lift, 1e-4 * top)), band.decay_rate

    reached, stage, rate = stage_below(top, design.problem.limits)
    if deployment and reached < 0.8 * top:
        reached, stage, rate = stage_below(min(top, 1.1 * reached), design.problem.limits)
    guard, stages, rates = reached * (1 - room), [stage], [rate]
    while deployment and len(stages) < wishes.most_stages and not budget.spent:
        budget.report("shrinking the inner set")
        if (top := stages[-1].floor) < _SMALL_ENOUGH * guard:
            break
        try:
            reached, stage, rate = stage_below(top, timing.input_bounds(survey, top, room))
        except NoProposal:
            break
        if reached < top or stage.floor > 0.85 * top:
            break
        stages.append(stage)
        rates.append(rate)
    return guard, stages, rates


def _final_error(survey: Survey, inner_level: float, room: float) -> Array:
    points, centre = survey.points(inner_level, 0), survey.design.model.state_equilibrium

    def distance(i: int, trial: Array) -> Array:
        offsets: Array = np.abs(trial[:, i] - centre[i])
        return offsets

    reach = [survey.greatest(partial(distance, i), points, inner_level) for i in range(survey.n)]
    return np.array([value * (1.01 + room) for value in reach])
