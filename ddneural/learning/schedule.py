"""The default recipe: start from LQR, then train and prove in rounds for as long as the region grows.

Every decision rests on counts of steps and boxes, never on the clock, so a seed always takes the same path.
A time limit sets how much work is planned, and otherwise only cuts the run short.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from ddneural import lqr
from ddneural.budget import Budget
from ddneural.certificate import Certificate, Stage
from ddneural.certify import Attempt, best_of, certify
from ddneural.design import Design
from ddneural.learning.growth import Growth, Round
from ddneural.model import Model
from ddneural.problem import Problem
from ddneural.proposal.cost import estimate_boxes
from ddneural.proposal.frames import search_frames
from ddneural.proposal.levels import Survey
from ddneural.proposal.search import NoProposal
from ddneural.prover import conditions
from ddneural.prover.claim import Backend
from ddneural.region import Region

# What two modest cores do in a second, with room to spare. These turn a time limit into a plan.
_STEPS_A_SECOND, _BOXES_A_SECOND = 130, 250_000
_QUICK_PROOF = 6e6


@dataclass(frozen=True)
class Plan:
    """Rounds go on while one adds more than `worthwhile` of the volume, up to `steps` in all."""

    steps: int
    boxes: float
    worthwhile: float

    @classmethod
    def of(cls, problem: Problem) -> "Plan":
        if (seconds := problem.synthesis.time_limit) is None:
            return cls(16_000, 2.5e8, 0.06)
        training = 0.8 if len(problem.states) <= 3 else 0.4
        return cls(int(training * seconds * _STEPS_A_SECOND), 0.4 * seconds * _BOXES_A_SECOND, 0.01)


def train_default(problem: Problem, model: Model, budget: Budget, backend: Backend) -> Attempt:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the tensors are too small to share, and one thread is reproducible
    try:
        return best_of(_attempts(problem, model, budget, backend))
    finally:
        torch.set_num_threads(threads)


def _attempts(problem: Problem, model: Model, budget: Budget, backend: Backend) -> Iterator[Attempt]:
    settings, n, plan = problem.synthesis, len(model.states), Plan.of(problem)
    growth = Growth(*_start(problem, model), settings.seed)

    def prove(boxes: float) -> Attempt:
        return growth.design, certify(growth.design, budget, backend, growth.least_rate, boxes)

    growth.train(Round(400, 0.03, (0.1, 0.03)), budget, "fitting an ellipsoid")
    yield (attempt := prove(min(plan.boxes, _QUICK_PROOF) / 3))
    growth.deepen(
        settings.controller_layers or (12 if n <= 4 else 8,),
        settings.lyapunov_layers or (24 if n <= 4 else 16,),
    )
    proved = _size(attempt[1])
    current = Round(min(1200, max(200, plan.steps)), 0.01, (0.05, 0.01), 0.003 * 2.5 ** max(0, n - 3))
    done = stalls = failures = 0
    promise, unproved = 0.0, False
    while done < plan.steps and stalls < 2 and failures < 4 and not budget.spent:
        so_far = f"volume {proved:.4g} proved so far" if proved else "no proof yet"
        growth.train(current, budget, f"growing the region ({so_far})")
        done += current.steps
        before, promise = promise, Region(growth.design, 1.0).volume()[0]
        cost = _proof_size(growth) if n > 3 else 0.0
        unproved, sound = cost > _QUICK_PROOF, True
        if not unproved:
            yield (attempt := prove(plan.boxes))
            if attempt[1].failed_at is not None:
                growth.remember(attempt[1].failed_at)
            sound = attempt[1].volume > (0.5 if problem.deployment else 0.8) * promise
            proved = max(proved, _size(attempt[1]))
        if not sound:
            # Training left faults behind: go on more gently, and with more weight on them.
            failures += 1
            current = replace(current, rate=current.rate * 0.6, strictness=current.strictness * 1.5)
            continue
        if promise < (1 + plan.worthwhile) * before:
            stalls += 1 if settings.time_limit else 2
        if proved > (1 - 2.5 * plan.worthwhile) * np.prod(np.diff(problem.ranges)):
            break
        steps = max(200, min(int(current.steps * 1.3), plan.steps - done))
        smoothing = current.smoothing * (2.0 if cost > plan.boxes else 1.0)
        current = replace(current, steps=steps, smoothing=smoothing, rate=min(0.01, current.rate * 1.2))
    if unproved and not budget.spent:
        yield prove(plan.boxes)


def _size(certificate: Certificate) -> float:
    return certificate.volume - certificate.inner_volume


def _proof_size(growth: Growth) -> float:
    design = growth.design
    stage, frame = Stage(growth.knobs.get("inner", 1e-4)), search_frames(design, 1.0)[0]
    return estimate_boxes(conditions.decrease(design, frame, 1.0, stage, growth.least_rate / 2, exact=True))


def _start(problem: Problem, model: Model) -> tuple[Design, float]:
    """LQR with V scaled so that V = 1 is about its largest ellipsoid, and its slowest mode's decay rate."""
    decay = 0.75 * (problem.synthesis.decay_rate or 0.0)
    try:
        pace = lqr.slowest_decay(model, lqr.lqr(problem, model, decay)[0])
    except np.linalg.LinAlgError:
        decay, pace = 0.0, lqr.slowest_decay(model, lqr.lqr(problem, model)[0])
    design = lqr.lqr_design(problem, model, decay)
    survey = Survey(replace(design, model=replace(model, uncertainty=None)), np.random.default_rng(0))
    level = survey.face_level()
    for _ in range(6):
        try:
            reached = survey.band(level, survey.exact, 1e-4 * pace, 1e-8 * level).top
        except NoProposal:
            reached = 1e-6 * level
        level, settled = reached, reached > 0.5 * level
        if settled:
            break
    root = replace(design.lyapunov.network, linear=design.lyapunov.network.linear / np.sqrt(level))
    return replace(design, lyapunov=replace(design.lyapunov, network=root)), pace
