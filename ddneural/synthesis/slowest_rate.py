"""The slowest control rate at which a given controller can be certified."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Deployment
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.synthesis.level_search import sampling_bounds
from ddneural.synthesis.level_search.certify import certify, local_pace
from ddneural.synthesis.level_search.levels import LevelSampler
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design
from ddneural.system.sensing import Sensing

# A rate counts only if it leaves the controller useful: the outer level keeps this share of the one that
# an instant loop has, and the inner level is at most this share of the outer.
_KEPT = _INNER = 0.5


def slowest_period(design: Design, budget: Budget, most_boxes: float = 2e8) -> float | None:
    """The longest period proved for a certified design, with the problem's delay if it gives one."""
    own = design.problem.deployment
    found = working_deployment(design, own.delay if own else 0.0, 0.0, budget, most_boxes)
    return max((deployment.period for deployment in (found, own) if deployment), default=None)


def working_deployment(
    design: Design, delay: float, delay_periods: float, budget: Budget, most_boxes: float
) -> Deployment | None:
    """Search by samples, then prove. The delay is `delay` seconds plus `delay_periods` periods."""
    if not np.isfinite(design.problem.limits).all():
        return None
    budget.report("searching for the slowest control rate")
    pace = local_pace(design)
    try:
        age = _longest_age(design, pace, budget)
    except NoProposal:
        return None
    for share in (0.85, 0.65, 0.4):
        period = float(f"{(share * age - delay) / (1 + delay_periods):.2g}")
        if period <= 0 or budget.spent:
            break
        deployment = Deployment(period=period, delay=delay + delay_periods * period)
        sampled = replace(design, problem=design.problem.model_copy(update={"deployment": deployment}))
        backend = NativeBackend(max_boxes=int(most_boxes))
        certificate = certify(sampled, budget, backend, 1e-3 * pace, most_stages=1)
        if certificate.certified:
            return deployment
        if certificate.boxes >= most_boxes:
            break
    return None


def _longest_age(design: Design, pace: float, budget: Budget) -> float:
    """How old a sample may be, going by samples, to within 10%."""
    sampler = LevelSampler(design, np.random.default_rng(0))
    top = sampler.band(sampler.face_level(), sampler.exact, 1e-3 * pace, None).top
    points = cache(partial(sampler.points, top))

    def roughly(function: Callable[[Array], Array], unknowns: int) -> float:
        return float(np.max(function(points(unknowns)[::4])))

    works, fails, age = 0.0, np.inf, 0.01 / pace
    for _ in range(12):
        if budget.spent or fails < 1.1 * works:
            break
        try:
            stage = sampling_bounds.motion(design, age, design.problem.limits, roughly, 0.1)
            sensing = Sensing.of(design.model, Deployment(period=age), stage.inputs, stage.drifts)
            band = sampler.sampled_band(points(sampler.unknowns(sensing)), top, sensing, 1e-3 * pace)
            useful = band.top >= _KEPT * top and band.floor <= _INNER * band.top
        except NoProposal:
            useful = False
        works, fails = (age, fails) if useful else (works, age)
        age = works * 4 if fails == np.inf else fails / 4 if works == 0 else float(np.sqrt(works * fails))
    return works
