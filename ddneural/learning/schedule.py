"""The default recipe: start from LQR, then train and prove in rounds for as long as the region grows.

Every decision rests on counts of steps and boxes, never on the clock, so a seed always takes the same path.
A time limit sets how much work is planned, and otherwise only cuts the run short.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddneural import lqr
from ddneural.budget import Budget
from ddneural.certificate import Certificate, Stage
from ddneural.certify import Attempt, best_of, certify
from ddneural.design import Design
from ddneural.learning.growth import Growth, Round
from ddneural.learning.tensors import one_thread
from ddneural.model import Model
from ddneural.problem import Problem
from ddneural.proposal.cost import Refuted, decrease_boxes
from ddneural.proposal.frames import search_frames
from ddneural.proposal.levels import Survey
from ddneural.proposal.search import NoProposal
from ddneural.prover.claim import Backend
from ddneural.region import Region

# What two modest cores do in a second, with room to spare. These turn a time limit into a plan.
_STEPS_A_SECOND, _BOXES_A_SECOND = 130, 250_000
_QUICK_PROOF = 6e6


@dataclass(frozen=True)
class Plan:
    """Rounds go on, up to `steps` in all, until `patience` of them have added less than `worthwhile`."""

    steps: int
    boxes: float
    worthwhile: float
    patience: int

    @classmethod
    def of(cls, problem: Problem) -> "Plan":
        # A sampled loop trains more slowly, and its region keeps growing for longer.
        slowness, n = (2 if problem.deployment else 1), len(problem.states)
        if (seconds := problem.synthesis.time_limit) is None:
            return cls(14_000, 1e8, 0.02, 2) if problem.deployment else cls(12_000, 1e8, 0.07, 1)
        steps = (0.8 if n <= 3 else 0.4) * seconds * _STEPS_A_SECOND / slowness
        return cls(int(steps), 0.4 * seconds * _BOXES_A_SECOND / slowness**2, 0.01, 2)


def train_default(problem: Problem, model: Model, budget: Budget, backend: Backend) -> Attempt:
    with one_thread():
        return best_of(_attempts(problem, model, budget, backend))


def _attempts(problem: Problem, model: Model, budget: Budget, backend: Backend) -> Iterator[Attempt]:
    settings, n, plan = problem.synthesis, len(model.states), Plan.of(problem)
    growth = Growth(*_start(problem, model), settings.seed)

    def prove(boxes: float) -> Attempt:
        return growth.design, certify(growth.design, budget, backend, growth.least_rate, boxes)

    _fit_ellipsoid(growth, budget)
    yield (attempt := prove(min(plan.boxes, _QUICK_PROOF) / 3))
    controller_width, lyapunov_width = (16, 32) if n <= 3 else (12, 24) if n == 4 else (8, 16)
    growth.deepen(
        (controller_width,) if settings.controller_layers is None else settings.controller_layers,
        (lyapunov_width,) if settings.lyapunov_layers is None else settings.lyapunov_layers,
    )
    proved = _size(attempt[1])
    current = Round(min(1000, max(200, plan.steps)), 0.01, (0.04, 0.015), 0.003 * 2.5 ** max(0, n - 3))
    done = stalls = failures = 0
    best: tuple[Design, dict[str, float]] | None = None
    record, postponed = 0.0, False
    while done < plan.steps and stalls < plan.patience and failures < 4 and not budget.spent:
        so_far = f"volume {proved:.4g} proved so far" if proved else "no proof yet"
        growth.train(current, budget, f"growing the region ({so_far})")
        done += current.steps
        promise, (reached, cost) = growth.promise(), _forecast(growth) if n > 3 else (0.0, 0.0)
        # A long proof waits for the last round; until then samples stand in for it.
        waits = cost > _QUICK_PROOF or (n > 3 and problem.deployment is not None and proved > 0)
        if waits:
            if not proved:  # a smaller level, so that a stop leaves something
                yield (attempt := prove(plan.boxes / 8))
                proved = _size(attempt[1])
        else:
            yield (attempt := prove(plan.boxes))
            reached, proved = attempt[1].volume, max(proved, _size(attempt[1]))
            if attempt[1].failed_at is not None:
                growth.remember(attempt[1].failed_at)
        reached *= min(1.0, plan.boxes / max(cost, 1.0))
        steps = max(200, min(int(current.steps * 1.2), plan.steps - done))
        current = replace(current, steps=steps, softness=(0.015, 0.01))
        if cost > plan.boxes:
            current = replace(current, smoothing=2 * current.smoothing)
        elif reached < 0.75 * promise:
            # Training left faults behind: go on more gently, and with more weight on them.
            failures += 1
            current = replace(current, rate=0.6 * current.rate, strictness=1.6 * current.strictness)
        elif best is not None and reached < (1 + plan.worthwhile) * record:
            stalls += 1
            current = replace(current, rate=0.6 * current.rate)
        if reached > record:
            best, record, postponed = (growth.design, growth.knobs), reached, waits
        elif best is not None and promise < 0.7 * record:
            growth.go_back(*best)
        if proved > (1 - 2.5 * plan.worthwhile) * np.prod(np.diff(problem.ranges)):
            break
    if best is not None and postponed and not budget.spent:
        growth.go_back(*best)
        yield prove(plan.boxes)


def _fit_ellipsoid(growth: Growth, budget: Budget) -> None:
    growth.train(Round(300, 0.03, (0.1, 0.03), strictness=2.0), budget, "fitting an ellipsoid")
    if growth.knobs["margin"] > 0.2 or "inner" in growth.knobs:
        return
    # Where the inputs barely win, asking for any speed walls the region in; see what lies beyond.
    brisk, volume = (growth.design, growth.knobs), growth.promise()
    growth.train(Round(400, 0.02, (0.05, 0.02), most_margin=0.004), budget, "fitting a slower ellipsoid")
    if growth.promise() < 1.3 * volume:
        growth.go_back(*brisk)


def _forecast(growth: Growth) -> tuple[float, float]:
    """The volume that samples promise, and the boxes that its proof would take; zeros if it would fail."""
    design, rate, floor = growth.design, growth.least_rate, growth.knobs.get("inner", 1e-4)
    survey = Survey(design, np.random.default_rng(0))
    for room in (0.01, 0.03, 0.1):
        try:
            top = survey.band(survey.face_level(), survey.exact, rate, floor).top * (1 - room)
            frames = search_frames(design, top)
            boxes = min(decrease_boxes(design, f, top, Stage(floor), rate / 2, exact=True) for f in frames)
        except Refuted as failure:
            survey.suspect(failure.state)
            growth.remember(failure.state)
        except NoProposal:
            break
        else:
            return Region(design, top * growth.knobs.get("start", 1.0)).volume()[0], boxes
    return 0.0, 0.0


def _size(certificate: Certificate) -> float:
    return certificate.volume - certificate.inner_volume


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
