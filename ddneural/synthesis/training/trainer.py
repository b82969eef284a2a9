"""The training loop: optimiser steps on the loss, against hard points that follow its violations."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import threadpool_limits

from ddneural.algebra import NUMPY, Array, Value
from ddneural.budget import Budget
from ddneural.proof.premises import has_persistent_errors
from ddneural.proof.region import Region
from ddneural.synthesis.level_search.valleys import into_valleys
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.recording.replay import Replay
from ddneural.synthesis.recording.traced import TRACING
from ddneural.synthesis.training.aim import Aim
from ddneural.synthesis.training.candidate import Candidate, Levels, deepened
from ddneural.synthesis.training.choice_of_condition import condition_for
from ddneural.synthesis.training.cost_term import CostTerm
from ddneural.synthesis.training.counterexamples import Adversary
from ddneural.synthesis.training.decrease import FITTED_UP_TO
from ddneural.synthesis.training.loss import SOFT_MAXIMUM_BIAS, Anchors, Settings, loss_terms
from ddneural.synthesis.training.optimiser import RotatedAdam, rate_factor
from ddneural.synthesis.training.recipe import Recipe, Round
from ddneural.synthesis.training.recorded_loss import RecordedLoss
from ddneural.synthesis.training.region_samples import REACH, RegionSamples
from ddneural.synthesis.training.violations import Violations
from ddneural.system.design import Design

# Samples of the region, and the unit in which each step draws from them. A rough cover of it is enough.
_PARTICLES, _BATCH, _COVER_BOXES = 2048, 256, 500
_STEPS_A_SWEEP = 10
"""The region moves little in so many steps, so samples and hard points are renewed no more often."""
_STEPS_A_ROLLOUT = 100
"""The inputs that would lower the cost stay good for so long, as in policy iteration."""
# Each of the prover's last faults becomes several hard points, since its worst unknowns are not known.
_FAULTS_KEPT, _COPIES_A_FAULT = 8, 16

# The levels start where most loops can meet them, and their logarithms are kept from running off.
_FIRST_DECAY, _FIRST_INNER, _FIRST_SETTLED, _LEAST_LEVEL = 0.1, 0.05, 0.07, 1e-3
# Training asks for more decay than the user does, and the proof for less than training has kept.
_DECAY_RESERVE, _PROVED_DECAY = 1.3, 0.5
# In a thin band no violation is deep, so none would be mended. These cap the inner level.
_MOST_INNER, _MOST_INNER_OVER_START = 0.45, 0.8
_DIVERGED = 0.4
"""A soft maximum above this is a fault deep inside the region."""

# Errors are scaled up only as fast as violations stay small, or the region would collapse. The scale changes
# by these amounts a step: while they are small, while the inner set is large, and while they are large.
_LEAST_SCALE, _QUICK_RISE, _CROWDED_RISE, _SLOW_RISE, _RETREAT = 0.02, 0.004, 0.001, 0.0005, -0.001
_CROWDED_INNER = 0.35
# Violations are small below the first, plus the soft maximum's bias, or the second; large above the third.
_SMALL_VIOLATION, _MOST_SMALL_VIOLATION, _LARGE_VIOLATION = 0.1, 0.2, 0.22
# The penalty grows while violations exceed this, and shrinks otherwise. With all errors it may grow further.
_BEARABLE, _PENALTY_GROWTH, _PENALTY_DECAY, _MOST_PENALTY, _MOST_FINAL_PENALTY = 0.15, 1.01, 0.995, 3.0, 6.0
_ALPHAS = 2.0 ** np.arange(-60, 60)
# Single precision must give V' to a hundredth, at so many points of a level near the equilibrium.
_NEAR_LEVEL, _NEAR_BOXES, _NEAR_POINTS, _SINGLE_ERROR = 1e-4, 100, 200, 0.01


class Snapshot(NamedTuple):
    design: Design
    levels: Levels


class Trainer:
    """Holds the design, its levels and its hard points from round to round.

    `slowest_decay` is the decay rate of the linearised loop's slowest mode, in 1/s. It is the unit of time.
    """

    def __init__(self, start: Design, recipe: Recipe, slowest_decay: float, seed: int) -> None:
        self.recipe, self.slowest_decay, self.condition = recipe, slowest_decay, condition_for(start)
        self._rng, self._dtype = np.random.default_rng(seed), _precision(start)
        particles = self._settle(start)
        self._violations = Violations(start, self.condition, slowest_decay)
        self.aim = Aim.of(start.problem, start.model)
        self._anchors = Anchors.of(start, self.aim, self._samples.shape().astype(float))
        self._penalty_factor, self._worst = 1.0, 0.0
        self.holds_controller = False
        """Whether V alone is trained, although the controller is one of ours."""
        self.error_scale = _LEAST_SCALE if self._violations.has_errors else 1.0
        """The fraction of the model's and the sensors' errors that training has taken on."""
        asked = _DECAY_RESERVE * (start.problem.synthesis.decay_rate or 0.0) / slowest_decay
        self._least_decay = max(_LEAST_LEVEL, asked)
        starts_low = start.loop.timing.longest_delay > 0 or start.storage is not None
        self.levels = Levels(
            decay=max(_FIRST_DECAY, self._least_decay),
            inner=_FIRST_INNER if has_persistent_errors(start) else None,
            start=self.condition.first_start_level if starts_low else None,
            settled=_FIRST_SETTLED if start.pending else None,
            alpha=_balanced_alpha(start, particles.T) if start.uses_alpha else None,
        )

    def snapshot(self) -> Snapshot:
        return Snapshot(self.design, self.levels)

    def go_back(self, snapshot: Snapshot) -> None:
        self._settle(snapshot.design)
        self.levels = snapshot.levels

    def _settle(self, design: Design) -> Array:
        """Take up a design, with fresh particles and hard points. Returns the particles."""
        particles = Region(design, REACH, most_boxes=_COVER_BOXES).sample(_PARTICLES, self._rng)
        particles = particles[self._rng.integers(len(particles), size=_PARTICLES)]
        self.design, self._samples = design, RegionSamples(design, particles, self._dtype, self._rng)
        self._adversary = Adversary(self._samples, _BATCH, self.condition.unknowns, design.pending_size)
        return particles

    @property
    def decay_rate(self) -> float:
        """A decay rate of V, in 1/s, that training has kept with room to spare."""
        return float(_PROVED_DECAY * self.levels.decay * self.slowest_decay)

    @property
    def diverged(self) -> bool:
        """Whether the last round ended with faults deep inside the region, which no error accounts for."""
        return self.levels.inner is None and self._worst > _DIVERGED

    def estimated_volume(self) -> float:
        """The volume that a proof would give if training had missed no fault."""
        return Region(self.design, self.levels.start or 1.0, most_boxes=_COVER_BOXES).volume()[0]

    def deepen(self, controller_layers: tuple[int, ...], lyapunov_layers: tuple[int, ...]) -> None:
        if self.design.storage is not None:  # Stored energy is reckoned in the argument of a linear law.
            controller_layers = ()
        self.design = deepened(self.design, controller_layers, lyapunov_layers, self._whiten(), self._rng)
        self._penalty_factor = 1.0

    def remember(self, states: Array) -> None:
        """Take in a state at which the prover failed, or several, one a row."""
        offsets = (np.atleast_2d(states)[-_FAULTS_KEPT:].T - self._samples.centre).repeat(_COPIES_A_FAULT, 1)
        self._adversary.hard[:, : offsets.shape[1]] = self._adversary.points(offsets)

    # More threads gain nothing on small matrices, and on a busy machine they wait for each other.
    @threadpool_limits.wrap(limits=1, user_api="blas")  # type: ignore[untyped-decorator]
    @np.errstate(all="ignore")
    def train(self, current: Round, budget: Budget, label: str) -> None:
        samples, adversary, (hottest, coldest) = self._samples, self._adversary, current.temperature
        candidate = Candidate(self.design, self._whiten(), self.levels, self._dtype, self.holds_controller)
        terms = loss_terms(self.recipe, self.design, self.levels, self._anchors, current.smoothing)
        optimiser, loss = RotatedAdam(candidate.weights), RecordedLoss(self._violations, terms, candidate)
        anchors, cost = self._anchors.offsets.astype(self._dtype), CostTerm(self.aim, self._rng)
        for step in range(current.steps):
            if budget.spent:
                break
            done = step / current.steps
            if step % _STEPS_A_SWEEP == 0:
                budget.report(f"{label}: step {step:,} of {current.steps:,}")
                samples.metropolis_sweep(loss.value)
                if step % self.condition.steps_between_fits == 0:
                    self._refit_condition(candidate)
                low = self._valley_offsets(candidate)
                adversary.challenge(lambda points: loss.violation(points, self.error_scale), loss.value, low)
            offsets = adversary.faces, samples.pick(2 * _BATCH), samples.inner(_BATCH), anchors
            points = np.concatenate([adversary.hard, adversary.points(np.concatenate(offsets, 1))], 1)
            sizes = [group.shape[1] for group in (adversary.hard, *offsets)]
            temperature = hottest * (coldest / hottest) ** done
            settings = Settings(self.error_scale, temperature, current.penalty * self._penalty_factor)
            worst, gradient, uphill = loss.slopes(points, sizes, settings)
            if any(current.cost_weight):
                if step % _STEPS_A_ROLLOUT == 0:
                    cost.renew(candidate.freeze()[0], samples.states_below(1.0))
                gradient += np.interp(done, (0, 1), current.cost_weight) * loss.cost_slopes(
                    cost.lessons(_BATCH)
                )
            self._worst = float(worst)
            self._take_on_errors(SOFT_MAXIMUM_BIAS * temperature, candidate.logs)
            optimiser.step(gradient, current.learning_rate * rate_factor(step, current.steps))
            self._confine(candidate.logs, current.most_decay)
            adversary.climb(uphill, current.ridge_points[done >= 0.5])
        self.design, self.levels = candidate.freeze()

    def _confine(self, logs: Levels, most_decay: float) -> None:
        _clamp(logs.decay, self._least_decay, max(self._least_decay, most_decay))
        _clamp(logs.start, self.condition.least_start_level, 1.0)
        start = 1.0 if logs.start is None else math.exp(logs.start[0])
        _clamp(logs.inner, _LEAST_LEVEL, min(_MOST_INNER, _MOST_INNER_OVER_START * start))
        _clamp(logs.settled, _LEAST_LEVEL, 1.0)

    def _take_on_errors(self, bias: float, logs: Levels) -> None:
        """Adjust the errors' scale and the penalty to the last soft maximum, which is `bias` too high."""
        worst, persistent = self._worst, logs.inner is not None
        if worst < min(_MOST_SMALL_VIOLATION, _SMALL_VIOLATION + bias):
            change = _CROWDED_RISE if persistent and math.exp(logs.inner[0]) > _CROWDED_INNER else _QUICK_RISE
        else:
            large = worst > max(_LARGE_VIOLATION, _SMALL_VIOLATION + bias)
            change = _RETREAT if persistent and large else _SLOW_RISE
        self.error_scale = min(max(self.error_scale + change, _LEAST_SCALE), 1.0)
        if self.recipe.raises_penalty and not self.design.lyapunov.network.layers:
            final = self.error_scale == 1
            bearable = min(_BEARABLE, bias) if final else _BEARABLE
            factor = self._penalty_factor * (_PENALTY_GROWTH if worst > bearable else _PENALTY_DECAY)
            self._penalty_factor = min(max(factor, 1.0), _MOST_FINAL_PENALTY if final else _MOST_PENALTY)

    def _valley_offsets(self, candidate: Candidate) -> Value:
        samples = self._samples
        if not (self.recipe.searches_valleys and self.design.lyapunov.network.layers):
            return None
        states = into_valleys(candidate.freeze()[0], (samples.pick(_BATCH) + samples.centre).T, self._rng)
        return states.T - samples.centre

    def _refit_condition(self, candidate: Candidate) -> None:
        """States move faster in a larger region, so the bounds on the motion between samples follow it."""
        if len(states := self._samples.states_below(FITTED_UP_TO)):
            with contextlib.suppress(NoProposal):
                self.condition.refit(candidate.freeze()[0], states, self._rng)

    def _whiten(self) -> Array:
        """From the networks' normalised state to coordinates in which the region is about the unit ball."""
        return np.linalg.inv(self.design.lyapunov.scaling.gain[:, None] * self._samples.shape())


def _clamp(log: Array | None, low: float, high: float) -> None:
    """Keep a level, if there is one, between these bounds. `log` is a view of its logarithm."""
    if log is not None:
        log[0] = min(max(log[0], math.log(low)), math.log(high))


def _balanced_alpha(design: Design, states: Array) -> float:
    """The α that makes Young's inequality tightest on average."""
    gradient = design.lyapunov.with_gradient(NUMPY, states)[1]
    terms = design.model.shifted_terms(NUMPY, states, design.controller.evaluate(NUMPY, states))
    excess = [np.nanmean(replace(design, alpha=a).uncertain_rate(NUMPY, gradient, terms)) for a in _ALPHAS]
    return float(_ALPHAS[np.argmin(excess)])


def _precision(design: Design) -> DTypeLike:
    """Single precision is faster, unless large offsets make it lose the motion near the equilibrium."""
    model, region = design.model, Region(design, _NEAR_LEVEL, most_boxes=_NEAR_BOXES)
    near = region.sample(_NEAR_POINTS, np.random.default_rng(0)).T

    def derivative(states: Value) -> list[Value]:
        control = design.controller.evaluate(TRACING, states)
        velocity = model.derivative(TRACING, states, control, model.middle(TRACING))
        if model.step is not None:  # A step is rounded together with the state that it is added to.
            velocity = (states + model.step * velocity) - states
        return [TRACING.total(design.lyapunov.with_gradient(TRACING, states)[1] * velocity)]

    (single,), (double,) = Replay(derivative, [near.shape], np.float32)(near), derivative(near)
    accurate = np.abs(single - double).max() < _SINGLE_ERROR * np.median(np.abs(double))
    return np.float32 if accurate else np.float64
