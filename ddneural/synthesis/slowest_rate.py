"""The slowest control rate at which a given controller can be certified."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget, Spent
from ddneural.problem import Deployment, Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.angle_windows import window_flaw
from ddneural.proof.certificate import Certificate
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import confirmed
from ddneural.proof.region import Region
from ddneural.synthesis.final_error import sharpened
from ddneural.synthesis.given_controller import box_price
from ddneural.synthesis.level_search import sampling_bounds, step_bounds
from ddneural.synthesis.level_search.certify import can_engage, certify, local_decay_rate, sampler_for
from ddneural.synthesis.level_search.levels import LevelSampler, Loop, StepSampler
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.lqr import linearised_loop
from ddneural.synthesis.observer_design import with_observer
from ddneural.synthesis.sampled_lqr import SampledSystem
from ddneural.synthesis.training.schedule import adapt_lyapunov
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.timing import Holds

Retime = Callable[[Problem, Model], Model]
"""The model as identification would give it for a problem with another period: its noise may depend on
that.
"""

# A rate counts only if it leaves the controller useful: the outer level keeps this share of the one that
# an instant loop has, and the inner level is at most this share of the outer.
_KEPT = _INNER = 0.5
_MOST_PROOFS = 10


def unchanged(problem: Problem, model: Model) -> Model:
    return model


def slowest_period(
    design: Design, budget: Budget, most_boxes: float = 2e8, retime: Retime = unchanged, level: float = 0.0
) -> float | None:
    """The longest period proved for a certified design, with the problem's delay and jitter if it gives them.

    In discrete time, with an observer and with stored energy, each trial is a whole proof. Those loops are
    searched only if the certificate's `level` is given. An observer is designed anew for each period.
    """
    loop, boxes = design.loop, most_boxes / box_price(design.controller)
    periods = [loop.timing.period] * loop.timing.deployed
    if np.isfinite(design.problem.limits).all():
        budget.report("searching for the slowest control rate")
        if not (loop.timing.step or loop.estimator.local or design.storage is not None):
            periods += _proved_period(design, budget, boxes, retime)
        elif level:
            periods += _by_whole_proofs(design, level, budget, boxes, retime)
    return max(periods, default=None)


def _by_whole_proofs(
    design: Design, level: float, budget: Budget, boxes: float, retime: Retime
) -> list[float]:
    """Doubles the period while that is proved, and then bisects.

    A V for stored energy is tight for its own period, so where it fails it is trained on.
    """
    timing, decay = design.loop.timing, local_decay_rate(design)
    least_volume = _KEPT ** (len(design.centre) / 2) * Region(design, level).volume()[0]

    def is_useful(slower: Design, adapted: bool) -> bool:
        found = certify(slower, budget, NativeBackend(max_boxes=int(boxes)), 1e-3 * decay, most_stages=1)
        large = found.volume >= least_volume if adapted else found.level >= _KEPT * level
        useful = large and found.inner_level <= _INNER * found.level
        return useful and can_engage(slower, found) and _holds(slower, found, budget)

    def is_proved(period: float) -> bool:
        activity = f"searching for the slowest control rate: trying a period of {period:g} s"
        budget.report(activity)
        if _loses_rest(design, period) or (slower := _at_period(design, period, retime, budget)) is None:
            return False
        return is_useful(slower, adapted=False) or (
            design.storage is not None
            and is_useful(adapt_lyapunov(slower, budget.labelled(activity)), adapted=True)
        )

    works, fails = timing.period, np.inf
    for _ in range(_MOST_PROOFS):
        period = max(2 * works, timing.step) if fails == np.inf else np.sqrt(works * fails)
        period = timing.time_base.typed(period)
        if budget.spent or not works < period < fails or fails < 1.15 * works:
            break
        works, fails = (period, fails) if is_proved(period) else (works, period)
    return [works] if works > timing.period else []


@np.errstate(all="ignore")
def _loses_rest(design: Design, period: float) -> bool:
    """Whether holding the input so long makes a loop unstable at rest that was not.

    A plant whose own motion is bounded, as by a limit cycle, has an inner set at any period. That is true,
    but owes nothing to the controller.
    """
    a, b, gain = linearised_loop(
        design.problem, design.model.smooth(at_rest=False), design.controller, design.centre
    )
    if not np.isfinite(closed := a - b @ gain).all() or np.linalg.eigvals(closed).real.max() >= 0:
        return False
    system = SampledSystem(a, b, Holds(period), design.model.time_base)
    return not (np.isfinite(system.closed(gain)[0]).all() and system.radius(gain) <= 1)


def _holds(design: Design, region: Certificate, budget: Budget) -> bool:
    """Whether this region is proved for the design, and within its tolerances."""
    asks = "tolerance" in design.problem.demands
    return confirmed(design, sharpened(design, region, budget) if asks else region, budget).certified


def _at_period(design: Design, period: float, retime: Retime, budget: Budget) -> Design | None:
    """The same controller and V; None if no observer suits that period."""
    own = design.problem.deployment or Deployment(period=period)
    problem = design.problem.model_copy(update={"deployment": own.model_copy(update={"period": period})})
    try:
        model = with_observer(problem, retime(problem, design.model), budget)
    except (SettingError, Spent):
        return None
    slower, m = replace(design, problem=problem, model=model), len(model.inputs)
    if design.storage is not None:  # The best weight on the sample's age is inversely as that age.
        storage = np.array(design.storage)
        storage[1 : 1 + m] *= design.loop.timing.staleness_gain / slower.loop.timing.staleness_gain
        slower = replace(slower, storage=storage)
    return None if window_flaw(problem, model) else slower


def _proved_period(design: Design, budget: Budget, most_boxes: float, retime: Retime) -> list[float]:
    """Search by samples, then prove."""
    own, decay = design.problem.deployment, local_decay_rate(design)
    delay, jitter = (own.delay, own.jitter) if own else (0.0, None)

    def sampled(period: float) -> Design:
        problem = design.problem.model_copy(
            update={"deployment": Deployment(period=period, delay=delay, jitter=jitter)}
        )
        return replace(design, problem=problem, model=retime(problem, design.model) if own else design.model)

    try:
        longest = _longest_period(sampled, design, own.period if own else 0.0, decay, budget)
    except NoProposal:
        return []
    for share in (0.85, 0.65, 0.4):
        period = float(f"{share * (longest + delay) - delay:.2g}")
        if period <= (own.period if own else 0.0) or budget.spent:
            break
        backend = NativeBackend(max_boxes=int(most_boxes))
        certificate = certify(slower := sampled(period), budget, backend, 1e-3 * decay, most_stages=1)
        if _holds(slower, certificate, budget):
            return [period]
        if certificate.boxes >= most_boxes:
            break
    return []


def _longest_period(
    sampled: Callable[[float], Design], design: Design, works: float, decay: float, budget: Budget
) -> float:
    """Going by samples, to within 10%. `works` is a period that is known to, or zero."""
    plain = LevelSampler(design, np.random.default_rng(0))
    top = plain.band(plain.face_level(), plain.exact, 1e-3 * decay, None).top
    plain_points = cache(partial(plain.points, top))

    def roughly(function: Callable[[Array], Array], unknowns: int) -> float:
        return float(np.max(function(plain_points(unknowns)[::4])))

    def useful(period: float) -> bool:
        if _loses_rest(design, period):
            return False
        sampler = sampler_for(trial := sampled(period))
        loop: Loop
        if isinstance(sampler, StepSampler):
            points = sampler.points(top, step_bounds.spare_unknowns(trial, sampler.loop))
            loop = step_bounds.best_integration(
                trial, sampler.loop, points[sampler.heights(points) <= top][::8]
            )
        else:
            age = trial.loop.timing.oldest_sample
            stage = sampling_bounds.motion(trial, age, trial.problem.limits, roughly, 0.1)
            loop = trial.loop.sensing(stage.inputs, stage.strays)
            points = plain_points(sampler.unknowns(loop))
        band = sampler.sampled_band(points, top, loop, 1e-3 * decay)
        return band.top >= _KEPT * top and band.floor <= _INNER * band.top

    fails, period = np.inf, 2 * works or 0.01 / decay
    # A proof step by step can hold at periods at which the plain one has long failed, so start there.
    longer = period * 1.25 ** np.arange(16)
    period = next((float(p) for p in longer if isinstance(sampler_for(sampled(p)), StepSampler)), period)
    for _ in range(12):
        if budget.spent or fails < 1.1 * works:
            break
        try:
            works, fails = (period, fails) if useful(period) else (works, period)
        except NoProposal:
            fails = period
        period = works * 4 if fails == np.inf else fails / 4 if works == 0 else float(np.sqrt(works * fails))
    return works
