"""The default recipe: start from LQR, then train and prove in rounds for as long as the region grows.

Every decision rests on counts of steps and boxes, never on the clock, so a seed always takes the same path.
A time limit sets how much work is planned, and otherwise only cuts the run short.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate, Stage
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.region import Region
from ddneural.synthesis import lqr
from ddneural.synthesis.given_controller import box_price, first_design
from ddneural.synthesis.level_search.box_axes import search_frames
from ddneural.synthesis.level_search.certify import Attempt, best_of, certify, sampler_for
from ddneural.synthesis.level_search.proof_cost import Refuted, decrease_boxes
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.trainer import Round, Trainer
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop
from ddneural.system.model import Model
from ddneural.system.policy import Policy

# What two modest cores do in a second, with room to spare. These turn a time limit into a plan.
_STEPS_A_SECOND, _BOXES_A_SECOND = 130, 250_000
_QUICK_PROOF = 6e6
_MENDING = Round(200, 0.003, (0.015, 0.01), strictness=3.0)
_CRAWL = 0.004  # a decay rate, over the pace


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
            if problem.controller is not None and problem.deployment is None:  # V alone is quick to train
                plain = n <= 2 and problem.controller.onnx is None  # a law's region stalls for good
                return cls(5000 if n <= 2 else 12_000, 1e8, 0.02, 1 if plain else 2)
            if problem.step is not None and problem.deployment is None:  # its sets may fill the ranges
                return cls(12_000, 1e8, 0.02, 2)
            if problem.deployment:  # with a known timing, each step of training follows a whole hold
                return cls(14_000 if problem.deployment.jitter is None else 7400, 1e8, 0.02, 2)
            return cls(12_000, 1e8, 0.07, 1) if n <= 3 else cls(12_000, 1e8, 0.04, 1)
        steps = (0.8 if n <= 3 else 0.4) * seconds * _STEPS_A_SECOND / slowness
        return cls(int(steps), 0.4 * seconds * _BOXES_A_SECOND / slowness**2, 0.01, 2)

    def given(self, policy: Policy | None) -> "Plan":
        return replace(self, boxes=self.boxes / box_price(policy))


_BASELINE_PLAN = Plan(1500, _QUICK_PROOF / 2, 0.07, 1)


def train_default(
    problem: Problem,
    model: Model,
    budget: Budget,
    backend: Backend,
    policy: Policy | None = None,
    start: Design | None = None,
) -> Attempt:
    """With a `policy`, V alone is trained. A `start` takes the place of LQR, but for a proof step by step."""
    plan = Plan.of(problem).given(policy)
    return best_of(_attempts(_trainer(problem, model, policy, start), plan, budget, backend))


def certifies_early(
    problem: Problem, model: Model, budget: Budget, backend: Backend, policy: Policy | None
) -> bool:
    """Whether `train_default` has a certificate before it adds any layer. It takes the very same steps."""
    plan = Plan.of(problem).given(policy)
    return _first_attempt(_trainer(problem, model, policy), plan, budget, backend)[1].certified


def train_baseline(regulator: Design, budget: Budget, backend: Backend) -> Attempt:
    """A V for clipped LQR, by a short run of the same recipe."""
    problem, model = regulator.problem, regulator.model
    pace = lqr.slowest_decay(problem, model, lqr.lqr(problem, model)[0])
    trainer = Trainer(_levelled(regulator, pace), pace, problem.synthesis.seed)
    return best_of(_attempts(trainer, _BASELINE_PLAN, budget, backend))


def adapt_baseline(regulator: Design, proved: Design, budget: Budget, backend: Backend) -> Attempt:
    """A V for clipped LQR in a tenth of that time, from the V of another controller for the same loop."""
    problem, model = regulator.problem, regulator.model
    pace = lqr.slowest_decay(problem, model, lqr.lqr(problem, model)[0])
    lyapunov = replace(proved.lyapunov, scaling=regulator.lyapunov.scaling)
    start = replace(regulator, lyapunov=lyapunov, memory=proved.memory)
    trainer = Trainer(start, pace, problem.synthesis.seed)
    trainer.train(Round(200, 0.005, (0.015, 0.01)), budget, "adapting V")
    return trainer.design, certify(trainer.design, budget, backend, trainer.least_rate, _BASELINE_PLAN.boxes)


def _trainer(problem: Problem, model: Model, policy: Policy | None, start: Design | None = None) -> Trainer:
    design, pace = _regulator(problem, model) if policy is None else first_design(problem, model, policy)
    if start is not None and lqr.step_timing(problem, model) is None:
        design = start
    return Trainer(_levelled(design, pace), pace, problem.synthesis.seed)


def _first_attempt(trainer: Trainer, plan: Plan, budget: Budget, backend: Backend) -> Attempt:
    """An ellipsoid and a saturated linear law. Errors are taken on slowly, so they may need a second
    round.
    """

    def prove() -> Certificate:
        return certify(trainer.design, budget, backend, trainer.least_rate, min(plan.boxes, _QUICK_PROOF) / 3)

    _fit_ellipsoid(trainer, budget)
    hopeful = "inner" in trainer.auxiliaries and trainer.share > 0.4
    if not (certificate := prove()).certified and hopeful and not budget.spent:
        trainer.train(
            Round(600, 0.02, (0.05, 0.02), strictness=2.0), budget, "fitting an ellipsoid to the errors"
        )
        certificate = prove()
    return trainer.design, certificate


def _attempts(trainer: Trainer, plan: Plan, budget: Budget, backend: Backend) -> Iterator[Attempt]:
    problem = trainer.design.problem
    settings, n = problem.synthesis, len(problem.states)

    def prove(boxes: float, faults: list[Array] | None = None) -> Attempt:
        return trainer.design, certify(
            trainer.design, budget, backend, trainer.least_rate, boxes, faults=faults
        )

    yield (attempt := _first_attempt(trainer, plan, budget, backend))
    controller_width, lyapunov_width = (16, 32) if n <= 3 else (12, 24) if n == 4 else (8, 16)
    trainer.deepen(
        (controller_width,) if settings.controller_layers is None else settings.controller_layers,
        (lyapunov_width,) if settings.lyapunov_layers is None else settings.lyapunov_layers,
    )
    proved = _size(attempt[1])
    # In four states a set is often thin, and creeps outwards faster under a softer maximum.
    thin = n == 4 and problem.deployment is None
    smoothing, softness = 0.003 * 2.5 ** max(0, n - 3 - thin), (0.04, 0.025) if thin else (0.015, 0.01)
    current = Round(min(1000, max(200, plan.steps)), 0.01, (0.04, softness[0]), smoothing)
    if not proved and trainer.auxiliaries.get("inner", 0.0) > 0.4:
        # With so little room, long steps can flatten V until no fault seems deep.
        current = replace(current, rate=0.003, softness=(0.02, 0.015), strictness=2.5)
    done = stalls = failures = 0
    best: tuple[Design, dict[str, float]] | None = None
    record, postponed = 0.0, list[tuple[float, Design, dict[str, float]]]()
    while done < plan.steps and stalls < plan.patience and failures < 4 and not budget.spent:
        so_far = f"volume {proved:.4g} proved so far" if proved else "no proof yet"
        before, label = (trainer.design, trainer.auxiliaries), f"growing the region ({so_far})"
        trainer.train(current, budget, label)
        if not done and problem.step is not None and n <= 3 and plan.steps > 3 * current.steps:
            current = _crawl_if_it_pays(trainer, before, current, budget, label)
        done += current.steps
        promise, (reached, cost) = trainer.promise(), _forecast(trainer) if n > 3 else (0.0, 0.0)
        # A long proof waits for the last round; until then samples stand in for it.
        gains_little = problem.deployment is not None or (cost > _QUICK_PROOF / 10 and reached < 2 * proved)
        waits = cost > _QUICK_PROOF or (n > 3 and proved > 0 and gains_little)
        if waits:
            if not proved:  # a smaller level, so that a stop leaves something
                yield (attempt := prove(plan.boxes / 8))
                proved = _size(attempt[1])
        else:
            yield (attempt := prove(plan.boxes))
            reached, proved = attempt[1].volume, max(proved, _size(attempt[1]))
            if attempt[1].failed_at is not None:
                trainer.remember(attempt[1].failed_at)
        reached *= min(1.0, plan.boxes / max(cost, 1.0))
        steps = max(200, min(int(current.steps * 1.2), plan.steps - done))
        current = replace(current, steps=steps, softness=softness)
        if cost > plan.boxes:
            current = replace(current, smoothing=2 * current.smoothing)
            failures += 2 * (reached < 0.01 * proved)  # too far out of reach for smoothing to mend
        elif reached < 0.75 * promise:
            # Training left faults behind: go on more gently, and with more weight on them.
            failures += 1
            current = replace(current, rate=0.6 * current.rate, strictness=1.6 * current.strictness)
        elif best is not None and reached < (1 + plan.worthwhile) * record:
            stalls += 1
            current = replace(current, rate=0.6 * current.rate)
        if reached > record:
            best, record = (trainer.design, trainer.auxiliaries), reached
            postponed = [(record, *best), *postponed[:2]] if waits else []
        elif best is not None and (
            promise < 0.7 * record or (reached < 0.3 * record and promise > 1.5 * record)
        ):
            trainer.go_back(*best)
        if proved > (1 - 2.5 * plan.worthwhile) * np.prod(np.diff(problem.ranges)):
            break
    # Samples can miss a fault, so the rounds before the best one are there to fall back on.
    for k, (forecast, design, auxiliaries) in enumerate(postponed):
        if forecast > (1.3 if k else 0.01) * proved and not budget.spent:
            trainer.go_back(design, auxiliaries)
            yield (attempt := prove(plan.boxes, faults := list[Array]()))
            if not k and faults and attempt[1].volume < 0.75 * forecast:
                for _ in range(3):  # the hard points turn over, and would forget a narrow fault
                    trainer.remember(faults[0])
                    trainer.train(replace(_MENDING, smoothing=current.smoothing), budget, "mending a fault")
                proved = max(proved, _size(attempt[1]))
                yield (attempt := prove(plan.boxes))
            proved = max(proved, _size(attempt[1]))


def _fit_ellipsoid(trainer: Trainer, budget: Budget) -> None:
    start = trainer.design, trainer.auxiliaries
    for rate in (0.03, 0.01, 0.003):  # from a very thin start, long steps can make the loop unstable for good
        trainer.train(Round(300, rate, (0.1, 0.03), strictness=2.0), budget, "fitting an ellipsoid")
        if not trainer.gave_up or budget.spent:
            break
        trainer.go_back(*start)
    if trainer.auxiliaries["margin"] > 0.2 or "inner" in trainer.auxiliaries:
        return
    # Where the inputs barely win, asking for any speed walls the region in; see what lies beyond.
    brisk, volume = (trainer.design, trainer.auxiliaries), trainer.promise()
    trainer.train(Round(400, 0.02, (0.05, 0.02), most_margin=_CRAWL), budget, "fitting a slower ellipsoid")
    if trainer.gave_up or trainer.promise() < 1.3 * volume:
        trainer.go_back(*brisk)


def _crawl_if_it_pays(
    trainer: Trainer, before: tuple[Design, dict[str, float]], first: Round, budget: Budget, label: str
) -> Round:
    """The first round again, with almost no speed asked for: it may pass where the inputs barely win."""
    brisk, volume = (trainer.design, trainer.auxiliaries), trainer.promise()
    if "inner" in trainer.auxiliaries or 1.5 * volume > np.prod(np.diff(trainer.design.problem.ranges)):
        return first
    trainer.go_back(*before)
    trainer.train(crawl := replace(first, most_margin=_CRAWL / 2), budget, label)
    if not trainer.gave_up and trainer.promise() > 1.5 * volume:
        return crawl
    trainer.go_back(*brisk)
    return first


def _forecast(trainer: Trainer) -> tuple[float, float]:
    """The volume that samples promise, and the boxes that its proof would take; zeros if it would fail."""
    design, rate, floor = trainer.design, trainer.least_rate, trainer.auxiliaries.get("inner", 1e-4)
    sampler = sampler_for(design)
    loop = trainer.loop if isinstance(trainer.loop, HeldLoop) else sampler.exact
    if isinstance(loop, HeldLoop) and "inner" in trainer.auxiliaries:
        floor = min(1.5 * floor, 0.5)
    for slack in (0.01, 0.03, 0.1):
        try:
            top = sampler.band(sampler.highest_level(), loop, rate, floor).top * (1 - slack)
            frames = search_frames(design, top)
            boxes = min(decrease_boxes(design, f, top, Stage(floor), rate / 2, loop) for f in frames)
        except Refuted as failure:
            sampler.suspect(failure.state)
            trainer.remember(failure.state)
        except NoProposal:
            break
        else:
            return Region(design, top * trainer.auxiliaries.get("start", 1.0)).volume()[0], boxes
    return 0.0, 0.0


def _size(certificate: Certificate) -> float:
    return certificate.volume - certificate.inner_volume


def _regulator(problem: Problem, model: Model) -> tuple[Design, float]:
    """LQR, and its slowest mode's decay rate."""
    decay = 0.75 * (problem.synthesis.decay_rate or 0.0)
    try:
        pace = lqr.slowest_decay(problem, model, lqr.lqr(problem, model, decay)[0])
    except np.linalg.LinAlgError:
        decay, pace = 0.0, lqr.slowest_decay(problem, model, lqr.lqr(problem, model)[0])
    return lqr.lqr_design(problem, model, decay), pace


def _levelled(design: Design, pace: float) -> Design:
    """With V scaled so that V = 1 is about the largest ellipsoid on which it falls."""
    sampler = sampler_for(replace(design, model=design.model.smooth()))
    level = sampler.face_level()
    for _ in range(6):
        try:
            reached = sampler.band(level, sampler.exact, 1e-4 * pace, 1e-8 * level).top
        except NoProposal:
            reached = 1e-6 * level
        level, settled = reached, reached > 0.5 * level
        if settled:
            break
    root = replace(design.lyapunov.network, linear=design.lyapunov.network.linear / np.sqrt(level))
    memory = design.memory and replace(design.memory, weight=design.memory.weight / np.sqrt(level))
    return replace(design, lyapunov=replace(design.lyapunov, network=root), memory=memory)
