"""The default recipe: start from LQR, then train and prove in rounds for as long as the region grows.

Every decision rests on counts of steps and boxes, never on the clock, so a seed always takes the same path.
A time limit sets how much work is planned, and otherwise only cuts the run short.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate, Stage
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.region import Region
from ddneural.synthesis.level_search.box_axes import search_frames
from ddneural.synthesis.level_search.certify import Attempt, best_of, can_engage, certify, sampler_for
from ddneural.synthesis.level_search.proof_cost import Refuted, decrease_boxes
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.first_fit import (
    CRAWL,
    LAX,
    crawl_if_it_pays,
    first_trainer,
    fit_ellipsoid,
    grown_without_delay,
    levelled,
    lqr_pace,
)
from ddneural.synthesis.training.plan import Plan
from ddneural.synthesis.training.trainer import Round, Snapshot, Trainer
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop
from ddneural.system.model import Model
from ddneural.system.policy import Policy

_QUICK_PROOF = 6e6
_BASELINE_PLAN = Plan(1000, _QUICK_PROOF / 2, 0.07, 1)
_MENDING = Round(200, 0.003, (0.015, 0.01), strictness=3.0)
_LONGEST_ROUND = 4000
# A proof that was put off may exceed the plan by so much: estimates scatter, and a lower level saves little.
_OVERDRAFT = 1.6


def train_default(
    problem: Problem,
    model: Model,
    budget: Budget,
    backend: Backend,
    policy: Policy | None = None,
    start: Design | None = None,
) -> Attempt:
    """With a `policy`, V alone is trained. A `start` takes the place of LQR, but for a proof step by step."""
    trainer = first_trainer(problem, model, policy, start)
    return best_of(Schedule(trainer, Plan.of(problem).given(policy), budget, backend).attempts())


def certifies_early(
    problem: Problem, model: Model, budget: Budget, backend: Backend, policy: Policy | None
) -> bool:
    """Whether `train_default` has a certificate before it adds any layer. It takes the very same steps."""
    trainer = first_trainer(problem, model, policy)
    return next(Schedule(trainer, Plan.of(problem).given(policy), budget, backend).attempts())[1].certified


def train_baseline(regulator: Design, proved: Attempt, budget: Budget, backend: Backend) -> Attempt:
    """A V for clipped LQR, by a short run of the same recipe. `proved` is another controller for the loop.

    Its V is adapted too if that run ends far below it, since LQR should not lose for want of a good V.
    """
    pace = lqr_pace(regulator.problem, regulator.model)
    trainer = Trainer(levelled(regulator, pace), pace, regulator.problem.synthesis.seed)
    fit_ellipsoid(trainer, budget)
    attempts = list(Schedule(trainer, _BASELINE_PLAN, budget, backend).with_layers())
    if not budget.spent and all(_size(certificate) < 0.7 * _size(proved[1]) for _, certificate in attempts):
        attempts.append(adapt_baseline(regulator, proved[0], budget, backend))
    return best_of(attempts or [(regulator, Certificate(regulator.problem.scope, reason=budget.cause))])


def adapt_baseline(regulator: Design, proved: Design, budget: Budget, backend: Backend) -> Attempt:
    """A V for clipped LQR in a third of that time, from the V of another controller for the same loop."""
    lyapunov = replace(proved.lyapunov, scaling=regulator.lyapunov.scaling)
    start = replace(regulator, lyapunov=lyapunov, memory=proved.memory)
    trainer = Trainer(start, lqr_pace(regulator.problem, regulator.model), regulator.problem.synthesis.seed)
    trainer.train(Round(600, 0.015, (0.04, 0.01), 0.003), budget, "adapting V")
    return trainer.design, certify(trainer.design, budget, backend, trainer.least_rate, _BASELINE_PLAN.boxes)


@dataclass(frozen=True)
class Outcome:
    """After a round: the volume that is proved or, if the proof `waits`, that samples foretell.

    It is `unusable` if it is proved, but its exports can never engage.
    """

    volume: float
    boxes: float
    waits: bool
    snapshot: Snapshot
    unusable: bool = False

    @property
    def merit(self) -> float:
        """Of two sets of one size, that with the smaller inner set is better."""
        return float(self.volume * (1 - self.snapshot.auxiliaries.get("inner", 0.0) ** 0.5 * self.waits))

    def beats(self, other: "Outcome", factor: float = 1.0) -> bool:
        """By more than this factor, unless only one of the two can be used."""
        if self.merit > 0 and self.unusable != other.unusable:
            return other.unusable
        return self.merit > factor * other.merit


class Schedule:
    def __init__(self, trainer: Trainer, plan: Plan, budget: Budget, backend: Backend) -> None:
        self._trainer, self._plan, self._budget, self._backend = trainer, plan, budget, backend
        self._problem, self._n = trainer.design.problem, len(trainer.design.problem.states)
        self._proved, self._stalls, self._failures = 0.0, 0, 0
        self._usable = 0.0
        """Like `_proved`, of the results that can engage. No other ends the search or spares a proof."""
        self._starts_grown = self._n >= 4 and bool(
            trainer.design.memory and trainer.design.trained_controller
        )
        self._records: list[Outcome] = []
        """The rounds that beat all before them, the best first."""

    def attempts(self) -> Iterator[Attempt]:
        """The first is of an ellipsoid and a saturated linear law."""
        yield self._ellipsoid()
        yield from self.with_layers()

    def with_layers(self) -> Iterator[Attempt]:
        self._add_layers()
        trainer, plan, budget = self._trainer, self._plan, self._budget
        (current, softness, lengthening), done = self._first_round(), 0
        whole = np.prod(np.diff(self._problem.ranges))
        while done < plan.steps and self._stalls < plan.patience and self._failures < 4 and not budget.spent:
            current = self._train(current, first=not done)
            done += current.steps
            promise = trainer.promise()
            outcome = yield from self._assess()
            steps = max(200, min(int(current.steps * lengthening), _LONGEST_ROUND, plan.steps - done))
            current = self._adjusted(replace(current, steps=steps, softness=softness), outcome, promise)
            self._keep_or_undo(outcome, promise)
            if self._usable > (1 - 2.5 * plan.worthwhile) * whole:
                break
        yield from self._postponed_proofs(current.smoothing)

    def _prove(self, boxes: float, faults: list[Array] | None = None, too_deep: float = 0.0) -> Attempt:
        design, rate = self._trainer.design, self._trainer.least_rate
        stages = 2 if self._starts_grown and design.lyapunov.network.layers else 4
        certificate = certify(
            design, self._budget, self._backend, rate, boxes, stages, faults=faults, too_deep=too_deep
        )
        self._proved = max(self._proved, _size(certificate))
        if can_engage(design, certificate):
            self._usable = max(self._usable, _size(certificate))
        return design, certificate

    def _ellipsoid(self) -> Attempt:
        """Errors are taken on slowly, so they may need a second round."""
        trainer, budget, boxes = self._trainer, self._budget, min(self._plan.boxes, _QUICK_PROOF) / 3
        fit_ellipsoid(trainer, budget)
        hopeful = "inner" in trainer.auxiliaries and trainer.share > 0.4
        if (attempt := self._prove(boxes))[1].certified or not hopeful or budget.spent:
            return attempt
        trainer.train(
            Round(600, 0.02, (0.05, 0.02), strictness=2.0), budget, "fitting an ellipsoid to the errors"
        )
        return self._prove(boxes)

    def _add_layers(self) -> None:
        settings, n = self._problem.synthesis, self._n
        controller_width, lyapunov_width = (16, 32) if n <= 3 else (12, 24) if n == 4 else (8, 16)
        layers = (
            (controller_width,) if settings.controller_layers is None else settings.controller_layers,
            (lyapunov_width,) if settings.lyapunov_layers is None else settings.lyapunov_layers,
        )
        if self._starts_grown:
            self._trainer = grown_without_delay(self._trainer, layers, self._budget)
        else:
            self._trainer.deepen(*layers)

    def _first_round(self) -> tuple[Round, tuple[float, float], float]:
        """With the softness of the later ones, and the factor by which each is longer than the last."""
        n, auxiliaries, deployed = self._n, self._trainer.auxiliaries, self._problem.deployment is not None
        if self._starts_grown:  # the start is what binds, and a soft maximum would leave it too much room
            return (
                Round(min(2000, max(200, self._plan.steps)), 0.003, (0.01, 0.007), 0.005),
                (0.01, 0.007),
                1.0,
            )
        # From four states on a set is often thin. It creeps outwards faster under a softer maximum, and in
        # long rounds, since each starts and ends slowly.
        thin = n >= 4 and not deployed
        softness = (0.04, 0.015) if thin else (0.015, 0.01)
        smoothing = 0.003 if thin and n == 4 else 0.003 * 2.5 ** max(0, n - 3)
        bold = thin and "inner" not in auxiliaries
        steps = min(2000 if bold or (deployed and n >= 4) else 1000, max(200, self._plan.steps))
        first = Round(steps, 0.02 if bold else 0.01, (0.04, softness[0]), smoothing)
        if not self._proved and auxiliaries.get("inner", 0.0) > 0.4:
            # With so little room, long steps can flatten V until no fault seems deep.
            first = replace(first, rate=0.006, softness=(0.03, 0.015), strictness=2.5)
        if self._trainer.steps_from_a_delay:
            first = replace(first, tracking=LAX)
        return first, softness, 2.0 if bold else 1.2

    def _train(self, current: Round, first: bool) -> Round:
        """Returns the round that was kept."""
        trainer, before = self._trainer, self._trainer.snapshot()
        so_far = f"volume {self._proved:.4g} proved so far" if self._proved else "no proof yet"
        trainer.train(current, self._budget, label := f"growing the region ({so_far})")
        if first and self._problem.step is not None and self._n <= 3 and self._plan.steps > 3 * current.steps:
            crawl = replace(current, most_margin=CRAWL / 2)
            if crawl_if_it_pays(trainer, crawl, 1.5, self._budget, label, before):
                return crawl
        return current

    def _assess(self) -> Generator[Attempt, None, Outcome]:
        """A long proof waits for the last round; until then samples stand in for it."""
        trainer, allowed, proved = self._trainer, self._plan.boxes, self._proved
        volume, boxes = _forecast(trainer) if self._n > 3 else (0.0, 0.0)
        wanted = proved * (2.0 if boxes > _QUICK_PROOF / 10 else 1.0)
        gains_little = self._problem.deployment is not None or 0 < volume < wanted
        waits = boxes > _QUICK_PROOF or (self._n > 3 and proved > 0 and gains_little)
        unusable = False
        if not waits:
            yield (attempt := self._prove(allowed))
            volume, unusable = attempt[1].volume, attempt[1].certified and not can_engage(*attempt)
            if attempt[1].failed_at is not None:
                trainer.remember(attempt[1].failed_at)
        elif not proved:  # a smaller level, so that a stop leaves something
            yield self._prove(allowed / 8)
        return Outcome(
            volume * min(1.0, allowed / max(boxes, 1.0)), boxes, waits, trainer.snapshot(), unusable
        )

    def _adjusted(self, following: Round, outcome: Outcome, promise: float) -> Round:
        """Also counts the failures and the stalls."""
        if outcome.boxes > self._plan.boxes:
            self._failures += 2 * (outcome.volume < 0.01 * self._proved)  # too far for smoothing to mend
            return replace(following, smoothing=2 * following.smoothing, rate=min(following.rate, 0.01))
        if following.most_margin <= CRAWL and outcome.volume < 0.75 * promise:
            return following  # so slight a margin is often missed, and the region is still creeping outwards
        if outcome.volume < 0.75 * promise:
            # Training left faults behind: go on more gently, and with more weight on them.
            self._failures += 1
            return replace(following, rate=0.6 * following.rate, strictness=1.6 * following.strictness)
        if self._records and not outcome.beats(self._records[0], 1 + self._plan.worthwhile):
            self._stalls += 1
            return replace(following, rate=0.6 * following.rate)
        return following

    def _keep_or_undo(self, outcome: Outcome, promise: float) -> None:
        record = self._records[0].volume if self._records else 0.0
        if outcome.merit > 0 and (not self._records or outcome.beats(self._records[0])):
            self._records.insert(0, outcome)
        elif record and (
            promise < 0.7 * record or (outcome.volume < 0.3 * record and promise > 1.5 * record)
        ):
            self._trainer.go_back(self._records[0].snapshot)

    def _postponed_proofs(self, smoothing: float) -> Iterator[Attempt]:
        """Samples can miss a fault, so the rounds before the best one are there to fall back on."""
        trainer, budget, boxes = self._trainer, self._budget, _OVERDRAFT * self._plan.boxes
        for k, outcome in enumerate(takewhile(lambda record: record.waits, self._records[:3])):
            if outcome.volume <= (1.3 if k else 0.01) * self._usable or budget.spent:
                continue
            trainer.go_back(outcome.snapshot)
            # A fault that would cost a quarter of the volume is mended first, which saves a long proof.
            too_deep = 0.0 if k or self._problem.deployment else 0.75 ** (2 / self._n)
            mendings, faults = 0 if k else 1, list[Array]()
            if self._starts_grown and not k:  # there a lower level costs far more, through the start
                too_deep, mendings = 0.93, 4
            for left in range(mendings, -1, -1):
                known = len(faults)
                yield (attempt := self._prove(boxes, faults, too_deep if left else 0.0))
                if not left or len(faults) == known or attempt[1].volume >= 0.75 * outcome.volume:
                    break
                for _ in range(3):  # the hard points turn over, and would forget a narrow fault
                    trainer.remember(np.array(faults))
                    trainer.train(replace(_MENDING, smoothing=smoothing), budget, "mending a fault")


def _forecast(trainer: Trainer) -> tuple[float, float]:
    """The volume that samples promise, and the boxes that its proof would take; zeros if it would fail."""
    design, rate, floor = trainer.design, trainer.least_rate, trainer.auxiliaries.get("inner", 1e-4)
    sampler = sampler_for(design)
    sampled = design.problem.deployment is not None or isinstance(trainer.loop, HeldLoop)
    loop = trainer.loop if sampled else sampler.exact
    stage, searched = trainer.stage if sampled else Stage(0.0), sampled and "inner" in trainer.auxiliaries
    for slack in (0.01, 0.03, 0.1):
        try:
            band = sampler.band(sampler.highest_level(), loop, rate, None if searched else floor)
            top = band.top * (1 - slack)
            stage = replace(
                stage, floor=min((1.2 + 5 * slack) * band.floor, 0.9 * top) if searched else floor
            )
            frames = search_frames(design, top)
            boxes = min(decrease_boxes(design, f, top, stage, rate / 2, loop) for f in frames)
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
