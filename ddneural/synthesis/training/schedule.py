"""The default learner: start from LQR, then train and prove in rounds for as long as the region grows.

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
from ddneural.proof.certificate import Certificate
from ddneural.proof.inequalities.claim import Backend
from ddneural.synthesis.level_search.certify import Attempt, Worthwhile, best_of, can_engage, certify
from ddneural.synthesis.level_search.demanded_levels import start_peak
from ddneural.synthesis.training.cost_rounds import cheaper
from ddneural.synthesis.training.first_fit import (
    first_trainer,
    fit_ellipsoid,
    normalised,
    pretrained_without_delay,
    slowest_lqr_decay,
    try_round,
)
from ddneural.synthesis.training.forecast import forecast
from ddneural.synthesis.training.plan import Plan
from ddneural.synthesis.training.recipe import (
    ADAPTATION,
    ADAPTATION_TO_TIMING,
    ELLIPSOID_WITH_ERRORS,
    REPAIR,
    SLOW_DECAY,
    Recipe,
    Round,
)
from ddneural.synthesis.training.trainer import Snapshot, Trainer
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.policy import Policy

_QUICK_PROOF = 6e6
"""A proof of more boxes takes longer than a round, so it is postponed until the last one."""
# Above this many boxes, a proof is worth its time only if it multiplies the proved volume by the factor.
_CHEAP_PROOF, _GAIN_FOR_A_PROOF = _QUICK_PROOF / 10, 2.0
# The ellipsoid's proof, one between rounds and one to fall back on are soon superseded, so their boxes are
# divided by these.
_ELLIPSOID_THRIFT, _INTERIM_THRIFT, _FALLBACK_THRIFT = 3, 4, 8
_OVERDRAFT = 1.6
"""A postponed proof may exceed the plan by this factor: estimates scatter, and a lower level saves little."""
# LQR is only there for comparison, so it gets one round. It gets another V if it ends below this fraction.
_BASELINE_PLAN, _FAIR_BASELINE = Plan(steps=1000, boxes=_QUICK_PROOF / 2, least_gain=0.07), 0.7

_HOPEFUL_ERROR_SCALE = 0.4
"""A fit that has taken on less of the errors would not reach them all in one more round."""
_TOLERATED_LOSS = 0.75
"""A proof that keeps less than this fraction of the estimated volume has met a fault that training missed."""
# A slow first round gives up nearly all decay, so it must gain much, and the plan must have room for it.
_SLOW_ROUND_GAIN, _ROOM_IN_ROUNDS = 1.5, 3
_MOST_FAILURES, _NEARER = 4, 0.97
_FULL = 2.5
"""Rounds end when no more than so many times the plan's least gain is left of the ranges."""
# After a stall or a missed fault the learning rate is lowered, and after the fault the penalty is raised.
_GENTLER, _STRICTER = 0.6, 1.6
# A proof beyond the plan raises the smoothing and caps the learning rate, since large steps add roughness.
_SMOOTHER, _SMOOTH_LEARNING_RATE = 2, 0.01
_NEGLIGIBLE = 0.01
"""A volume below this fraction of the proved one is not worth further work."""
# Training returns to its best round if the estimate shrinks below that, or if it swells while proofs fail.
_SHRUNK, _COLLAPSED, _SWOLLEN = 0.7, 0.3, 1.5
# So many of the best rounds may be proved at the end. All but the first must be estimated to gain so much.
_LAST_CANDIDATES, _GAIN_FOR_A_RETRY = 3, 1.3
_ROUNDS_A_REPAIR = 3
"""Hard points turn over and would lose a narrow fault, so it is put back before each short round."""


def train_default(
    problem: Problem,
    model: Model,
    budget: Budget,
    backend: Backend,
    policy: Policy | None = None,
    start: Design | None = None,
) -> Attempt:
    """With a `policy`, V alone is trained. A `start` takes the place of LQR, but for a proof step by step."""
    schedule = Schedule(first_trainer(problem, model, policy, start), budget, backend)
    return schedule.with_lower_cost(best_of(schedule.attempts()))


def train_baseline(regulator: Design, proved: Attempt, budget: Budget, backend: Backend) -> Attempt:
    """A V for clipped LQR, by a short run of the same recipe. `proved` is another controller for the loop.

    Its V is adapted too if that run ends far below it, since LQR should not lose for want of a good V.
    """
    decay = slowest_lqr_decay(regulator.problem, regulator.model)
    trainer = _baseline_trainer(normalised(regulator, decay), decay)
    fit_ellipsoid(trainer, budget)
    attempts = list(Schedule(trainer, budget, backend).with_layers())
    if not budget.spent and all(_size(own) < _FAIR_BASELINE * _size(proved[1]) for _, own in attempts):
        attempts.append(adapt_baseline(regulator, proved[0], budget, backend))
    return best_of(attempts or [(regulator, Certificate(regulator.problem.scope, reason=budget.cause))])


def adapt_baseline(regulator: Design, proved: Design, budget: Budget, backend: Backend) -> Attempt:
    """A V for clipped LQR in a third of that time, from the V of another controller for the same loop."""
    lyapunov = replace(proved.lyapunov, scaling=regulator.lyapunov.scaling)
    start = replace(regulator, lyapunov=lyapunov, pending=proved.pending)
    trainer = _baseline_trainer(start, slowest_lqr_decay(regulator.problem, regulator.model))
    trainer.train(ADAPTATION, budget, "adapting V")
    return trainer.design, certify(trainer.design, budget, backend, trainer.decay_rate, _BASELINE_PLAN.boxes)


def adapt_lyapunov(design: Design, budget: Budget) -> Design:
    """The same controller, with a V that was trained for another timing and now suits this one."""
    trainer = _baseline_trainer(design, slowest_lqr_decay(design.problem, design.model))
    trainer.holds_controller = True
    trainer.train(ADAPTATION_TO_TIMING, budget, "adapting V")
    return trainer.design


def _baseline_trainer(start: Design, slowest_decay: float) -> Trainer:
    recipe = replace(Recipe.of(start), plan=_BASELINE_PLAN)
    return Trainer(start, recipe, slowest_decay, start.problem.synthesis.seed)


@dataclass(frozen=True)
class Outcome:
    """After a round: the volume that is proved or, if the proof is `postponed`, that samples foretell.

    It is `unusable` if it is proved, but its exports can never engage. One that is `among_forecasts` is
    judged as they are, or none of them could beat it.
    """

    volume: float
    boxes: float
    postponed: bool
    snapshot: Snapshot
    unusable: bool = False
    among_forecasts: bool = False

    @property
    def merit(self) -> float:
        """Of two sets of one size, that with the smaller inner set is better."""
        inner = (self.snapshot.levels.inner or 0.0) * (self.postponed or self.among_forecasts)
        return float(self.volume * (1 - inner**0.5))

    def beats(self, other: "Outcome", factor: float = 1.0) -> bool:
        """By more than this factor, unless only one of the two can be used."""
        if self.merit > 0 and self.unusable != other.unusable:
            return other.unusable
        return self.merit > factor * other.merit


class Schedule:
    """Decides from each round's outcome what to train and to prove next, by the trainer's recipe."""

    def __init__(self, trainer: Trainer, budget: Budget, backend: Backend) -> None:
        self._trainer, self._budget, self._backend = trainer, budget, backend
        self._recipe, self._plan, self._problem = trainer.recipe, trainer.recipe.plan, trainer.design.problem
        self._proved, self._stalls, self._failures = 0.0, 0, 0
        self._steps_left = 0
        self._start_gap = np.inf
        """The highest V in the start over the level, after the last round."""
        self._usable = 0.0
        """Like `_proved`, of the results that can engage. No other ends the search or spares a proof."""
        self._records: list[Outcome] = []
        """The rounds that beat all before them, the best first."""

    def attempts(self) -> Iterator[Attempt]:
        """The first is of an ellipsoid and a saturated linear law."""
        yield self._ellipsoid()
        yield from self.with_layers()

    def with_layers(self) -> Iterator[Attempt]:
        self._add_layers()
        trainer, plan, left = self._trainer, self._plan, self._plan.steps
        current = self._recipe.first_round
        while left > 0 and self._stalls < plan.patience and self._failures < _MOST_FAILURES:
            if self._budget.spent:
                break
            current = self._train(current, first=left == plan.steps)
            left -= current.steps
            estimate = trainer.estimated_volume()
            outcome = yield from self._assess()
            current = self._recipe.round_after(current, left)
            if not self._nears_start():
                current = self._adjusted(current, outcome, estimate)
            self._keep_or_undo(outcome, estimate)
            if self._usable > (1 - _FULL * plan.least_gain) * np.prod(np.diff(self._problem.ranges)):
                break
        self._steps_left = left
        yield from self._postponed_proofs(current.smoothing)

    def with_lower_cost(self, proved: Attempt) -> Attempt:
        """Under a time limit, these rounds get only the steps that the region has left."""
        steps = self._steps_left if self._problem.synthesis.time_limit else self._plan.steps
        return cheaper(
            self._trainer,
            proved,
            steps,
            lambda worth: self._prove(self._plan.boxes, worth=worth),
            self._budget,
        )

    def _prove(
        self,
        boxes: float,
        faults: list[Array] | None = None,
        too_deep: float = 0.0,
        worth: Worthwhile = lambda witness: True,
    ) -> Attempt:
        design, decay = self._trainer.design, self._trainer.decay_rate
        bands = self._recipe.most_bands(design)
        certificate = certify(
            design,
            self._budget,
            self._backend,
            decay,
            boxes,
            bands,
            faults=faults,
            too_deep=too_deep,
            worthwhile=worth,
        )
        self._proved = max(self._proved, _size(certificate))
        if can_engage(design, certificate):
            self._usable = max(self._usable, _size(certificate))
        return design, certificate

    def _ellipsoid(self) -> Attempt:
        trainer, budget = self._trainer, self._budget
        fit_ellipsoid(trainer, budget)
        boxes = min(self._plan.boxes, _QUICK_PROOF) / _ELLIPSOID_THRIFT
        hopeful = self._recipe.refits_with_errors and trainer.error_scale > _HOPEFUL_ERROR_SCALE
        if (attempt := self._prove(boxes))[1].certified or not hopeful or budget.spent:
            return attempt
        trainer.train(ELLIPSOID_WITH_ERRORS, budget, "fitting an ellipsoid to the errors")
        return self._prove(boxes)

    def _add_layers(self) -> None:
        settings, (controller_width, lyapunov_width) = self._problem.synthesis, self._recipe.widths
        layers = (
            (controller_width,) if settings.controller_layers is None else settings.controller_layers,
            (lyapunov_width,) if settings.lyapunov_layers is None else settings.lyapunov_layers,
        )
        if self._recipe.pretrains_without_delay:
            self._trainer = pretrained_without_delay(self._trainer, layers, self._budget)
        else:
            self._trainer.deepen(*layers)

    def _train(self, current: Round, first: bool) -> Round:
        """Returns the round that was kept."""
        trainer, before = self._trainer, self._trainer.snapshot()
        so_far = f"volume {self._proved:.4g} proved so far" if self._proved else "no proof yet"
        trainer.train(current, self._budget, label := f"growing the region ({so_far})")
        if first and self._recipe.slow_first_round and self._plan.steps > _ROOM_IN_ROUNDS * current.steps:
            slow = replace(current, most_decay=SLOW_DECAY / 2)
            if try_round(trainer, slow, _SLOW_ROUND_GAIN, self._budget, label, before):
                return slow
        return current

    def _assess(self) -> Generator[Attempt, None, Outcome]:
        """A long proof waits for the last round; until then samples stand in for it."""
        trainer, allowed, proved = self._trainer, self._plan.boxes, self._proved
        forecasts = self._recipe.forecasts_proofs and not self._budget.spent
        few = allowed if proved and self._recipe.postpones_all_proofs else _CHEAP_PROOF
        volume, boxes = forecast(trainer, few) if forecasts else (0.0, 0.0)
        wanted = proved * (_GAIN_FOR_A_PROOF if boxes > _CHEAP_PROOF else 1.0)
        can_wait = self._recipe.postpones_all_proofs or 0 < volume < wanted
        is_long = boxes > min(_QUICK_PROOF, allowed / _INTERIM_THRIFT)
        postponed, unusable = is_long or (proved > 0 and can_wait), False
        if not postponed:
            yield (attempt := self._prove(allowed))
            volume, unusable = attempt[1].volume, attempt[1].certified and not can_engage(*attempt)
            if attempt[1].failed_at is not None:
                trainer.remember(attempt[1].failed_at)
        elif not proved:  # A smaller level is proved now, so that an interrupted run has a result.
            yield self._prove(allowed / _FALLBACK_THRIFT)
        affordable = volume * min(1.0, allowed / max(boxes, 1.0))
        among_forecasts = self._recipe.postpones_all_proofs
        return Outcome(affordable, boxes, postponed, trainer.snapshot(), unusable, among_forecasts)

    def _nears_start(self) -> bool:
        """Whether the region is still growing towards the start. Its lack of a proof is then no failure."""
        trainer, before = self._trainer, self._start_gap
        self._start_gap = start_peak(trainer.design)[0] / (trainer.levels.start or 1.0)
        return 1 < self._start_gap < _NEARER * before

    def _adjusted(self, following: Round, outcome: Outcome, estimate: float) -> Round:
        """The next round, in the light of this outcome. Also counts the failures and the stalls."""
        learning_rate = following.learning_rate
        if outcome.boxes > self._plan.boxes:
            if outcome.volume < _NEGLIGIBLE * self._proved:  # Smoothing is unlikely to close such a gap.
                self._failures += _MOST_FAILURES // 2
            learning_rate = min(learning_rate, _SMOOTH_LEARNING_RATE)
            return replace(following, learning_rate=learning_rate, smoothing=_SMOOTHER * following.smoothing)
        if outcome.volume < _TOLERATED_LOSS * estimate:
            if following.most_decay <= SLOW_DECAY:  # So slight a decay is often missed while a region grows.
                return following
            self._failures += 1
            return replace(
                following, learning_rate=_GENTLER * learning_rate, penalty=_STRICTER * following.penalty
            )
        if self._records and not outcome.beats(self._records[0], 1 + self._plan.least_gain):
            self._stalls += 1
            return replace(following, learning_rate=_GENTLER * learning_rate)
        return following

    def _keep_or_undo(self, outcome: Outcome, estimate: float) -> None:
        best = self._records[0].volume if self._records else 0.0
        swollen = outcome.volume < _COLLAPSED * best and estimate > _SWOLLEN * best
        if outcome.merit > 0 and (not self._records or outcome.beats(self._records[0])):
            self._records.insert(0, outcome)
        elif best and (estimate < _SHRUNK * best or swollen):
            self._trainer.go_back(self._records[0].snapshot)

    def _postponed_proofs(self, smoothing: float) -> Iterator[Attempt]:
        """Samples can miss a fault, so the rounds before the best one are there to fall back on."""
        trainer, budget, boxes = self._trainer, self._budget, _OVERDRAFT * self._plan.boxes
        for k, outcome in enumerate(takewhile(lambda best: best.postponed, self._records[:_LAST_CANDIDATES])):
            if outcome.volume <= (_GAIN_FOR_A_RETRY if k else _NEGLIGIBLE) * self._usable or budget.spent:
                continue
            trainer.go_back(outcome.snapshot)
            (repairs, too_deep), faults = (0, 0.0) if k else self._recipe.repairs, list[Array]()
            for left in range(repairs, -1, -1):
                known = len(faults)
                yield (attempt := self._prove(boxes, faults, too_deep if left else 0.0))
                if not left or len(faults) == known or attempt[1].volume >= _TOLERATED_LOSS * outcome.volume:
                    break
                for _ in range(_ROUNDS_A_REPAIR):
                    trainer.remember(np.array(faults))
                    trainer.train(replace(REPAIR, smoothing=smoothing), budget, "mending a fault")


def _size(certificate: Certificate) -> float:
    return certificate.volume - certificate.inner_volume
