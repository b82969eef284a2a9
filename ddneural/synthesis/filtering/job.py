"""From LQR to a proved safety filter: train and prove in rounds for as long as the set grows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.chain import Verdict, check
from ddneural.proof.filtering.claims import BACKUP
from ddneural.proof.filtering.part import filter_of
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.methods.by_barrier import filter_flaw
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import certificate_from
from ddneural.proof.region import Region
from ddneural.proof.rounding.error_algebra import UnboundedError
from ddneural.result import CAUTION, Result
from ddneural.synthesis import lqr
from ddneural.synthesis.filtering.margins import FilterSampler, kept_level
from ddneural.synthesis.filtering.outlook import Outlook
from ddneural.synthesis.filtering.training import FilterTrainer, Round
from ddneural.synthesis.level_search.certify import Attempt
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
_FAULTS_KEPT, _GAIN_FOR_A_RETRY = 32, 0.05
_SHARE_POINTS, _LEAST_SHARE, _CRAMPED = 20_000, 1e-4, 0.25
_MOST_BOXES = 30_000_000
_MANY_STATES = 3
"""From here on, a proof costs more than a round, so only the first and the best sets are proved."""


def synthesize_filter(problem: Problem, model: Model, backend: Backend, budget: Budget) -> Result:
    if reason := filter_flaw(problem, model):
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    if isinstance(backend, NativeBackend):
        backend = replace(backend, max_boxes=_MOST_BOXES)
    trainer, attempts = FilterTrainer(_regulator(problem, model)), list[Attempt]()
    try:
        for attempt in _attempts(trainer, backend, budget):
            attempts.insert(0, attempt)
    except NoProposal as failure:
        attempts.insert(0, (trainer.design, Certificate(problem.scope, reason=str(failure))))
    except np.linalg.LinAlgError:
        reason = f"the filter's set shrank to nothing in training{_ADVICE}"
        attempts.insert(0, (trainer.design, Certificate(problem.scope, reason=reason)))
    if budget.spent:  # That, and no flaw of the loop, is then why there may be no proof.
        attempts.insert(0, (trainer.design, Certificate(problem.scope, reason=budget.cause)))
    design, certificate = max(attempts, key=lambda pair: _merit(pair[0], pair[1].witness))  # or else the last
    warnings = []
    if certificate.witness and (share := _open_share(design, certificate.witness)) < _CRAMPED:
        warnings.append(
            f"{CAUTION}The filter's margins leave only {share:.0%} of its set open to commands{_ADVICE}."
        )
    return Result(problem, model, design, certificate, warnings=tuple(warnings))


def certify_filter(design: Design, level: float, backend: Backend, budget: Budget) -> Certificate:
    """Prove a filter at this level or a little below it."""
    scope, verdict, suspects = design.problem.scope, Verdict(False), np.empty((0, len(design.centre)))
    for slack in _SLACKS:
        if budget.spent:
            return Certificate(scope, reason=budget.cause)
        try:
            lower = level * (1 - slack * max(1, len(design.centre) - 1))
            require_start(design, lower)
            witness = _witness(design, lower, suspects, slack)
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


class _Grown(NamedTuple):
    """A design after a round, the level that it seems to keep, and the `_merit` that a proof would have."""

    merit: float
    design: Design
    level: float


def _rounds(trainer: FilterTrainer, budget: Budget, faults: list[Array]) -> Iterator[_Grown]:
    """Until the set stops growing. `faults` holds the states at which the backup was seen to fail."""
    synthesis, n = trainer.design.problem.synthesis, len(trainer.design.centre)

    def known() -> Array:
        return np.reshape(faults[-_FAULTS_KEPT:], (-1, n))

    def outlook() -> Outlook:
        """States move faster in a larger set, so the bounds on the motion follow it."""
        return Outlook.of(trainer.design, *FilterSampler(trainer.design, 1.0, known()[:0]).motion(_SLACKS[1]))

    trainer.train(_ELLIPSOID, outlook(), known(), budget, "fitting an ellipsoid")
    layers = zip((synthesis.controller_layers, synthesis.lyapunov_layers), _WIDTHS, strict=True)
    trainer.deepen(*((width,) if given is None else given for given, width in layers))
    current, stalls, best = _FIRST, 0, _Grown(0.0, trainer.design, 0.0)
    for count in range(_MOST_ROUNDS):
        trainer.train(current, outlook(), known(), budget, f"growing the filter's set, round {count + 1}")
        design, (level, found) = trainer.design, kept_level(outlook(), known())
        faults += list(found)
        merit = _merit(design, _witness(design, level, known()[:0], _SLACKS[0])) if level else 0.0
        yield (grown := _Grown(merit, design, level))
        if not merit > (1 + _LEAST_GAIN) * best.merit:
            current, stalls = current._replace(learning_rate=_GENTLER * current.learning_rate), stalls + 1
        if not level:  # The set has swollen past what the backup keeps, and no gradient leads back.
            trainer.take_up(best.design)
            current = current._replace(penalty=2 * current.penalty)
        elif not best.level:
            current = _LATER._replace(penalty=current.penalty)
        best = grown if merit > best.merit else best
        if stalls > _PATIENCE or budget.spent:
            break


def _attempts(trainer: FilterTrainer, backend: Backend, budget: Budget) -> Iterator[Attempt]:
    faults, waiting, proved = list[Array](), list[_Grown](), 0.0

    def attempt(grown: _Grown) -> Attempt:
        nonlocal proved
        certificate = certify_filter(grown.design, grown.level, backend, budget)
        proved = max(proved, _merit(grown.design, certificate.witness))
        faults.extend([] if certificate.failed_at is None else [certificate.failed_at])
        return grown.design, certificate

    # A time limit would leave no time for a proof that had been put off.
    patient = len(trainer.design.centre) >= _MANY_STATES and not trainer.design.problem.synthesis.time_limit
    for grown in _rounds(trainer, budget, faults):
        if not grown.level:
            yield grown.design, _unkept(grown.design, faults[-1])
        elif patient and proved:
            waiting.append(grown)
        elif grown.merit > (1 + _LEAST_GAIN) * proved:
            yield attempt(grown)
    for k, grown in enumerate(sorted(waiting, key=lambda grown: -grown.merit)):
        if grown.merit > (1 + (_GAIN_FOR_A_RETRY if k else _LEAST_GAIN)) * proved and not budget.spent:
            yield attempt(grown)


def _merit(design: Design, witness: Witness | None) -> float:
    """The geometric mean of the set's volume, and of the volume in which the filter can pass or take over."""
    if witness is None:
        return 0.0
    volume = Region(design, witness.level).volume()[0]
    return volume * math.sqrt(_open_share(design, witness) + _LEAST_SHARE)


def _open_share(design: Design, witness: Witness) -> float:
    """The share of the set that lies below both margins for V."""
    guard = filter_of(design, witness)
    assert guard is not None
    states = Region(design, witness.level).sample(_SHARE_POINTS, np.random.default_rng(0))
    return float(
        np.mean(design.lyapunov(states) + max(guard.margins[0], guard.entry_margins[0]) < guard.level)
    )
