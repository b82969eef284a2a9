"""From LQR to a proved safety filter: train and prove in rounds for as long as the set grows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.chain import Verdict, check
from ddneural.proof.filtering.claims import BACKUP
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.methods.by_barrier import filter_flaw
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import certificate_from
from ddneural.proof.region import Region
from ddneural.proof.rounding.error_algebra import UnboundedError
from ddneural.result import Result
from ddneural.synthesis import lqr
from ddneural.synthesis.filtering.margins import FilterSampler, kept_level
from ddneural.synthesis.filtering.outlook import Outlook
from ddneural.synthesis.filtering.training import FilterTrainer, Round
from ddneural.synthesis.level_search.certify import Attempt, best_of
from ddneural.synthesis.level_search.demanded_levels import require_start
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.first_fit import normalised, slowest_lqr_decay
from ddneural.system.constraints import state_text
from ddneural.system.design import Design
from ddneural.system.model import Model

# The set first grows without errors, since a small one could not bear them.
_ELLIPSOID = Round(300, 0.03, (0.1, 0.03), error_scale=(0.0, 0.0))
_FIRST = Round(1500, 0.02, (0.04, 0.02), 0.002, error_scale=(0.0, 1.0))
_LATER = Round(1500, 0.01, (0.02, 0.007), 0.002)
_WIDTHS, _MOST_ROUNDS, _PATIENCE, _LEAST_GAIN, _GENTLER = (16, 24), 10, 2, 0.005, 0.6
_SLACKS = (0.003, 0.01, 0.03, 0.1)
"""Each failed attempt leaves more room between the sampled bounds and the ones to prove."""
_ADVICE = "; smaller errors, a shorter period or delay, or wider limits leave a filter more room"
_MOST_BOXES = 30_000_000
_MANY_STATES = 3
"""From here on, a proof costs more than a round, so only the first and the best sets are proved."""


def synthesize_filter(problem: Problem, model: Model, backend: Backend, budget: Budget) -> Result:
    if reason := filter_flaw(problem, model):
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    if isinstance(backend, NativeBackend):
        backend = replace(backend, max_boxes=_MOST_BOXES)
    trainer = FilterTrainer(_regulator(problem, model))
    try:
        design, certificate = best_of(_attempts(trainer, backend, budget))
    except NoProposal as failure:
        design, certificate = trainer.design, Certificate(problem.scope, reason=str(failure))
    return Result(problem, model, design, certificate)


def certify_filter(design: Design, level: float, backend: Backend, budget: Budget) -> Certificate:
    """Prove a filter at this level or a little below it."""
    scope, verdict, suspects = design.problem.scope, Verdict(False), np.empty((0, len(design.centre)))
    for slack in _SLACKS:
        if budget.spent:
            return Certificate(scope, reason=budget.cause)
        try:
            witness = _witness(design, level * (1 - slack * max(1, len(design.centre) - 1)), suspects, slack)
        except NoProposal as failure:
            return Certificate(scope, reason=str(failure), failed_at=failure.state)
        if (verdict := check(design, witness, backend, budget)).proved:
            return certificate_from(design, witness, verdict)
        if verdict.claim is None:
            break
        if verdict.state is not None:
            suspects = np.vstack([suspects, verdict.state])
            if verdict.claim.name.startswith(BACKUP):
                level = min(level, float(design.lyapunov(verdict.state)))
    return Certificate(scope, reason=verdict.reason + _ADVICE * bool(verdict.claim), failed_at=verdict.state)


def _unkept(design: Design, state: Array) -> Certificate:
    place = state_text(design.model.states, state)
    reason = f"no set was found that a backup law keeps; the last fails at {place}"
    return Certificate(design.problem.scope, reason=reason + _ADVICE, failed_at=state)


def _witness(design: Design, level: float, suspects: Array, slack: float) -> Witness:
    require_start(design, level)
    try:
        barrier = FilterSampler(design, level, suspects).barrier(slack)
    except UnboundedError as error:
        raise NoProposal(
            f"the filter's test has no bound on its float32 error, since {error} near the ranges"
        ) from None
    engages = (barrier.filter(design, level).entry(NUMPY, design.centre[:, None]) < 0).all()
    estimate_level = (
        float(level - barrier.entry_margins[0]) if engages and design.loop.estimator.local else 0.0
    )
    return Witness(
        level, level, 0.0, np.eye(len(design.centre)), estimate_level=estimate_level, parts=(barrier,)
    )


def _regulator(problem: Problem, model: Model) -> Design:
    """LQR for the plant without its timing, with about its largest ellipsoid."""
    plain, plant = (
        problem.model_copy(update={"deployment": None}),
        replace(model, observer=None, input_lag=None),
    )
    design = normalised(lqr.lqr_design(plain, plant), slowest_lqr_decay(plain, plant))
    return replace(design, problem=problem, model=model)


def _attempts(trainer: FilterTrainer, backend: Backend, budget: Budget) -> Iterator[Attempt]:
    problem, faults = trainer.design.problem, np.empty((0, len(trainer.design.centre)))

    def outlook() -> Outlook:
        """States move faster in a larger set, so the bounds on the motion follow it."""
        return Outlook.of(trainer.design, *FilterSampler(trainer.design, 1.0, faults[:0]).motion(_SLACKS[1]))

    trainer.train(_ELLIPSOID, outlook(), faults, budget, "fitting an ellipsoid")
    layers = problem.synthesis.controller_layers, problem.synthesis.lyapunov_layers
    trainer.deepen(
        *((width,) if given is None else given for given, width in zip(layers, _WIDTHS, strict=True))
    )
    current, stalls, proved, best = _FIRST, 0, 0.0, 0.0
    waiting: list[tuple[float, Design, float]] = []
    for _ in range(_MOST_ROUNDS):
        so_far = f"volume {proved:.4g} proved so far" if proved else "no proof yet"
        trainer.train(current, outlook(), faults, budget, f"growing the filter's set ({so_far})")
        design, (level, faults) = trainer.design, kept_level(outlook(), faults)
        volume = Region(design, level).volume()[0] if level else 0.0
        if not level:
            yield design, _unkept(design, faults[-1])
        elif volume > best and proved and len(design.centre) >= _MANY_STATES:
            waiting.insert(0, (volume, design, level))
        elif volume > best or not proved:
            yield design, (certificate := certify_filter(design, level, backend, budget))
            volume, proved = certificate.volume, max(proved, certificate.volume)
            faults = faults if certificate.failed_at is None else np.vstack([faults, certificate.failed_at])
        current = _LATER if current is _FIRST else current
        if best and volume < (1 + _LEAST_GAIN) * best:
            current, stalls = current._replace(learning_rate=_GENTLER * current.learning_rate), stalls + 1
        best = max(best, volume)
        if stalls > _PATIENCE or budget.spent:
            break
    for volume, design, level in waiting:
        if volume > 1.05 * proved and not budget.spent:
            yield design, (certificate := certify_filter(design, level, backend, budget))
            proved = max(proved, certificate.volume)
