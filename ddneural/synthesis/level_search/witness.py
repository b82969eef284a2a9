"""Puts a whole witness together for a design."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof import premises
from ddneural.proof.certificate import Core, Stage, Stepping, Witness
from ddneural.proof.local import smooth_pieces
from ddneural.synthesis.level_search import observer_bounds, sampling_bounds, step_bounds
from ddneural.synthesis.level_search.box_axes import search_frames
from ddneural.synthesis.level_search.levels import LevelSampler, Loop, StepSampler
from ddneural.synthesis.level_search.local_sdp import propose_core
from ddneural.synthesis.level_search.proof_cost import decrease_boxes, tying_pays
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop

_SMALL_ENOUGH = 1e-4
"""An inner level below this share of the outer, about 1% in radius, is not worth a further stage."""
_FAR_INSIDE = 0.3  # of the local ball's radius: V must still fall outside the innermost level


@dataclass(frozen=True)
class ProofTargets:
    """What to propose: V' ≤ −least_rate · V, a proof of about `most_boxes`, and at most so many stages."""

    least_rate: float
    most_boxes: float
    most_stages: int


def propose_witness(sampler: LevelSampler, targets: ProofTargets, slack: float, budget: Budget) -> Witness:
    """`slack` is the share by which every sampled bound is widened, so that the prover can confirm it."""
    design = sampler.design
    asked = design.specification.decay_rate
    targets = replace(targets, least_rate=max(targets.least_rate, asked * (1.05 + slack)))
    budget.report("searching for the largest level")
    top = guard = sampler.highest_level() * (1 - slack)
    bands: list[tuple[Stage, Loop]] = []
    rates: list[float] = []
    core = final_error = stepping = None
    converges, settles = premises.converges_exactly(design), premises.has_persistent_errors(design)
    if design.model.drift == "slight" and converges and not _local_condition(sampler, top, slack)[0]:
        converges, settles = False, True
    if settles:
        guard, bands, rates = _descent(sampler, top, targets, slack, budget)
        inner = top = bands[-1][0].floor
        if isinstance(sampler, StepSampler) and isinstance(last := bands[-1][1], HeldLoop):
            inner = step_bounds.inner_level(sampler, last, top, slack)
            stepping = Stepping(last.integration, inner_level=inner)
        final_error = _final_error(LevelSampler(design, sampler.rng), inner, slack)
    elif isinstance(sampler, StepSampler):
        stepping = Stepping(sampler.loop.integration)
    stages, outer = [stage for stage, _ in bands], bands[0][1] if bands else sampler.exact
    if converges:
        core, beside = _local_condition(sampler, top, slack)
    if core is not None:
        final_error = final_error if stages else beside
        band = sampler.band(top, sampler.exact, targets.least_rate, core.level)
        rates.append(band.decay_rate)
        guard = guard if stages else band.top * (1 - slack)
    # Claiming less than was sampled leaves the prover a margin, which costs more the more variables it has.
    variables = sampler.n * (2 if design.problem.deployment else 1) + design.model.unknowns
    decay_rate = max(asked, min(rates) * (0.9 if variables <= 3 else 0.5) * (1 - slack))
    witness = Witness(
        guard, guard, decay_rate, search_frames(design, guard)[0], tuple(stages), core, final_error, stepping
    )
    if variables > 3:
        witness = _affordable(design, witness, outer, targets.most_boxes, budget)
    if stepping is not None and isinstance(outer, HeldLoop):
        witness = _with_cheaper_tubes(design, witness, [loop for _, loop in bands])
        level, tube = step_bounds.start_level(design, outer, witness.guard_level, slack)
        witness = replace(witness, stepping=replace(stepping, start_tube=tube))
    else:
        level = sampling_bounds.start_level(sampler, witness.guard_level, slack)
    if stages and not level > max(stages[0].floor, witness.inner_level):
        raise NoProposal("the errors leave no room between the inner set and the edge of the region")
    return replace(witness, level=level, estimate_level=observer_bounds.estimate_level(design, level, slack))


def _local_condition(sampler: LevelSampler, top: float, slack: float) -> tuple[Core | None, Array | None]:
    """With how far a slight drift can move the rest. There is none if that is not far inside its ball."""
    design = sampler.design
    level = min(top, sampler.face_level()) if isinstance(sampler, StepSampler) else top
    core = propose_core(design, level, sampler.rng)
    core = replace(core, level=core.level * (1 - slack) ** 4)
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
    if design.problem.deployment and size > 1.5 * most_boxes:
        raise NoProposal("the proof would take too long, and the errors leave no room for a smaller region")
    return witness


def _with_cheaper_tubes(design: Design, witness: Witness, loops: list[Loop]) -> Witness:
    """On the first band, which is wide, tying always pays."""
    stages = list(witness.stages)
    for k, loop in enumerate(loops):
        if k and isinstance(loop, HeldLoop) and design.model.step is None:
            stages[k] = replace(stages[k], tied=tying_pays(design, witness.frame, loop, stages[k - 1].floor))
    return replace(witness, stages=tuple(stages))


def _descent(
    sampler: LevelSampler, top: float, targets: ProofTargets, slack: float, budget: Budget
) -> tuple[float, list[tuple[Stage, Loop]], list[float]]:
    """The outer level, the stages below it with the loop that each has, and the decay rate of each.

    A smaller set moves more slowly, so the errors of sampling are smaller and a further stage can go lower.
    """
    design = sampler.design
    shrinks = design.problem.deployment is not None and design.model.step is None

    def stage_below(top: float, above: Loop | None) -> tuple[float, Stage, Loop, float]:
        stage, loop = _sampling(sampler, top, above, slack)
        band = sampler.band(top, loop, targets.least_rate, None)
        # With more states, samples miss more of the floor, and a little of a wide band is cheap to give up.
        lift = max(
            1 + 2 * slack + 0.01 * sampler.unknowns(loop), (band.top / band.floor) ** (0.05 * (sampler.n - 2))
        )
        floor = max(band.floor * lift, 1e-4 * top)
        if isinstance(sampler, StepSampler) and isinstance(loop, HeldLoop):
            floor = step_bounds.lasting_floor(sampler, loop, floor * (1 + 0.1 * max(0, sampler.n - 2)), slack)
        return band.top, replace(stage, floor=floor), loop, band.decay_rate

    reached, stage, loop, rate = stage_below(top, None)
    if design.problem.deployment and reached < 0.8 * top:
        reached, stage, loop, rate = stage_below(min(top, 1.1 * reached), None)
    guard, bands, rates = reached * (1 - slack), [(stage, loop)], [rate]
    while shrinks and len(bands) < targets.most_stages and not budget.spent:
        budget.report("shrinking the inner set")
        if (top := stage.floor) < _SMALL_ENOUGH * guard:
            break
        try:
            reached, stage, loop, rate = stage_below(top, loop)
        except NoProposal:
            break
        if reached < top or stage.floor > 0.85 * top:
            break
        bands.append((stage, loop))
        rates.append(rate)
    return guard, bands, rates


def _sampling(sampler: LevelSampler, top: float, above: Loop | None, slack: float) -> tuple[Stage, Loop]:
    """What sampling does below `top`. `above` is the loop of the band above, if there is one."""
    design, timing = sampler.design, sampler.design.loop.timing
    if isinstance(sampler, StepSampler):
        loop = above if isinstance(above, HeldLoop) else sampler.loop
        loop = step_bounds.searched_flow(sampler, loop, top, slack, choose=above is None)
        if above is None and loop.timing.slip and loop.timing.wait:
            start = step_bounds.searched_flow(LevelSampler(design, sampler.rng), loop, top, slack)
            loop = replace(loop, speeds=np.maximum(loop.speeds, start.speeds))
        if isinstance(above, HeldLoop) and not loop.timing.depth:
            loop = replace(loop, speeds=np.maximum(loop.speeds, above.speeds))
        tube = loop.tube if design.model.step is None else None
        return Stage(0.0, speeds=loop.speeds if loop.timing.slip else None, tube=tube), loop
    stage = Stage(0.0)
    if timing.oldest_sample:
        inputs = design.problem.limits if above is None else sampling_bounds.input_bounds(sampler, top, slack)
        age, greatest = timing.oldest_sample, sampling_bounds.searched(sampler, top)
        stage = sampling_bounds.motion(design, age, inputs, greatest, slack)
    return stage, design.loop.sensing(stage.inputs, stage.drifts)


def _final_error(sampler: LevelSampler, inner_level: float, slack: float) -> Array:
    points, centre = sampler.points(inner_level, 0), sampler.design.model.state_equilibrium

    def distance(i: int, trial: Array) -> Array:
        offsets: Array = np.abs(trial[:, i] - centre[i])
        return offsets

    reach = [sampler.greatest(partial(distance, i), points, inner_level) for i in range(sampler.n)]
    return np.array([value * (1.01 + slack) for value in reach])
