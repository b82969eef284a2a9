"""The training loop of the default recipe."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import threadpool_limits

from ddneural.algebra import NUMPY, Array, Value
from ddneural.budget import Budget
from ddneural.proof.certificate import Stage
from ddneural.proof.region import Region
from ddneural.synthesis.level_search import sampling_bounds, step_bounds
from ddneural.synthesis.level_search.certify import sampler_for
from ddneural.synthesis.level_search.levels import Loop, StepSampler
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.recording.replay import Replay
from ddneural.synthesis.recording.traced import TRACING
from ddneural.synthesis.training.candidate import Candidate, widen
from ddneural.synthesis.training.counterexamples import Adversary
from ddneural.synthesis.training.loss import Objective
from ddneural.synthesis.training.optimiser import RotatedAdam
from ddneural.synthesis.training.recorded_loss import RecordedLoss
from ddneural.synthesis.training.region_samples import REACH, RegionSamples
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop
from ddneural.system.sensing import Sensing, longest_delay, oldest_sample

_PARTICLES, _BATCH = 2048, 256


@dataclass(frozen=True)
class Round:
    """A stretch of training.

    `softness` is the width of the soft maximum over violations, at the start and at the end.
    `smoothing` is the weight on what the proof will cost, and `strictness` the one on violations.
    `most_margin` caps the decay rate that is asked for, over the pace.
    """

    steps: int
    rate: float
    softness: tuple[float, float]
    smoothing: float = 0.0
    strictness: float = 1.0
    most_margin: float = 1.0
    tracking: tuple[float, float] = (0.25, 0.8)
    """The share of hard points that follow ridges, in each half. With fewer, the region grows faster."""


class Snapshot(NamedTuple):
    design: Design
    auxiliaries: dict[str, float]


class Trainer:
    """Holds the design, and the points that know its weak spots, from round to round."""

    def __init__(self, start: Design, pace: float, seed: int) -> None:
        problem, model, n = start.problem, start.model, len(start.model.states)
        self._rng, self._dtype = np.random.default_rng(seed), _precision(start)
        sampler = sampler_for(start)
        sensing: Loop = Sensing.of(model, problem.deployment, problem.limits, np.zeros(n))
        if isinstance(sampler, StepSampler):
            sensing = sampler.loop
        self._unknowns = sampler.unknowns(sensing)
        if isinstance(sensing, HeldLoop) and sensing.timing.wait:
            self._unknowns = max(self._unknowns, start.memory_size + sensing.unknowns(start, starting=True))
        particles = self._settle(start)
        self._objective = Objective(start, pace, self._samples.shape().astype(float))
        self._objective.sensing, self._alarm, self._worst = sensing, 1.0, 0.0
        self.share = 0.02 if self._objective.has_errors else 1.0
        """How much of the errors training has taken on."""
        self.stage = Stage(0.0, problem.limits, np.zeros(n), np.zeros(n))
        """How far a sampled loop moves between samples, as training counts it."""
        self._least_margin = max(1e-3, 1.3 * (problem.synthesis.decay_rate or 0.0) / pace)
        self.auxiliaries = {"margin": max(0.1, self._least_margin)}
        if self._objective.persistent:
            self.auxiliaries["inner"] = 0.05
        if problem.deployment and longest_delay(problem.deployment, model) > 0:
            self.auxiliaries["start"] = 0.9
            if isinstance(sensing, HeldLoop):
                self.auxiliaries["start"], self._objective.start = 0.7, sensing
        if start.memory is not None:
            self.auxiliaries["settled"] = 0.07
        if start.uses_alpha:
            self.auxiliaries["alpha"] = _balanced_alpha(start, particles.T)

    def snapshot(self) -> Snapshot:
        return Snapshot(self.design, self.auxiliaries)

    def go_back(self, snapshot: Snapshot) -> None:
        self._settle(snapshot.design)
        self.auxiliaries = dict(snapshot.auxiliaries)

    def _settle(self, design: Design) -> Array:
        """Take up a design, with fresh particles and hard points. Returns the particles."""
        particles = Region(design, REACH, most_boxes=500).sample(_PARTICLES, self._rng)
        particles = particles[self._rng.integers(len(particles), size=_PARTICLES)]
        self.design, self._samples = design, RegionSamples(design, particles, self._dtype, self._rng)
        self._adversary = Adversary(self._samples, _BATCH, self._unknowns, design.memory_size)
        return particles

    @property
    def loop(self) -> Loop:
        return self._objective.sensing

    @property
    def steps_from_a_delay(self) -> bool:
        """Whether the loop is proved step by step, and has a time before its first update."""
        return self._objective.start is not None

    @property
    def pace(self) -> float:
        return self._objective.pace

    @property
    def least_rate(self) -> float:
        """A decay rate, in 1/s, that training has kept with room to spare."""
        return 0.5 * self.auxiliaries["margin"] * self._objective.pace

    @property
    def gave_up(self) -> bool:
        """Whether the last round ended with faults deep inside the region, which no error accounts for."""
        return not self._objective.persistent and self._worst > 0.4

    def promise(self) -> float:
        """The volume that training believes it has."""
        return Region(self.design, self.auxiliaries.get("start", 1.0), most_boxes=500).volume()[0]

    def deepen(self, controller_layers: tuple[int, ...], lyapunov_layers: tuple[int, ...]) -> None:
        design, whiten = self.design, self._whiten()
        if (controller := design.trained_controller) is not None:
            network = widen(controller.network, controller_layers, whiten, self._rng)
            design = replace(design, controller=replace(controller, network=network))
        network = widen(design.lyapunov.network, lyapunov_layers, whiten, self._rng)
        self.design = replace(design, lyapunov=replace(design.lyapunov, network=network))

    def remember(self, states: Array) -> None:
        """Take in a state at which the prover failed, or several, one a row."""
        offsets = (np.atleast_2d(states)[-8:].T - self._samples.centre).repeat(16, 1)
        self._adversary.hard[:, : offsets.shape[1]] = self._adversary.points(offsets)

    # More threads gain nothing on small matrices, and on a busy machine they wait for each other.
    @threadpool_limits.wrap(limits=1, user_api="blas")  # type: ignore[untyped-decorator]
    @np.errstate(all="ignore")
    def train(self, plan: Round, budget: Budget, label: str) -> None:
        samples, adversary, objective = self._samples, self._adversary, self._objective
        candidate = Candidate(self.design, self._whiten(), self.auxiliaries, self._dtype)
        optimiser, loss = RotatedAdam(candidate.weights), RecordedLoss(objective, candidate, plan.smoothing)
        anchors = objective.anchors.astype(self._dtype)
        for step in range(plan.steps):
            if budget.spent:
                break
            done = step / plan.steps
            if step % 10 == 0:
                budget.report(f"{label}: step {step:,} of {plan.steps:,}")
                samples.metropolis_sweep(loss.value)
                if step % (250 if isinstance(self.loop, HeldLoop) else 100) == 0:
                    self._update_sensing(candidate)
                adversary.challenge(lambda points: loss.violation(points, self.share), loss.value)
            offsets = adversary.faces, samples.pick(2 * _BATCH), samples.inner(_BATCH), anchors
            points = np.concatenate([adversary.hard, adversary.points(np.concatenate(offsets, 1))], 1)
            sizes = [group.shape[1] for group in (adversary.hard, *offsets)]
            softness = plan.softness[0] * (plan.softness[1] / plan.softness[0]) ** done
            worst, gradient, uphill = loss.slopes(
                points, sizes, self.share, softness, plan.strictness * self._alarm
            )
            self._worst = float(worst)
            self._take_on_errors(softness, candidate)
            optimiser.step(gradient, plan.rate * min(1.0, (step + 1) / 60, 0.01 + 1.6 * (1.0 - done)))
            self._confine(candidate, plan.most_margin)
            adversary.climb(uphill, plan.tracking[done >= 0.5])
        self.design, self.auxiliaries = candidate.freeze()

    def _confine(self, candidate: Candidate, most_margin: float) -> None:
        candidate.clamp("margin", self._least_margin, max(self._least_margin, most_margin))
        start = 1.0
        if "start" in self.auxiliaries:
            candidate.clamp("start", 0.3 if self._objective.start is None else 0.05, 1.0)
            start = candidate.auxiliary("start")
        if "inner" in self.auxiliaries:  # in a thin band no violation is deep, so none would be mended
            candidate.clamp("inner", 1e-3, min(0.45, 0.8 * start))
        if "settled" in self.auxiliaries:
            candidate.clamp("settled", 1e-3, 1.0)

    def _take_on_errors(self, softness: float, candidate: Candidate) -> None:
        """Only as fast as they can be borne. With too many the region collapses, or gives up on holding."""
        worst, persistent = self._worst, self._objective.persistent
        crowded = persistent and candidate.auxiliary("inner") > 0.35
        if worst < min(0.2, 0.1 + 4 * softness):
            change = 0.001 if crowded else 0.004
        else:
            change = -0.001 if persistent and worst > max(0.22, 0.1 + 4 * softness) else 0.0005
        self.share = min(max(self.share + change, 0.02), 1.0)
        if persistent:
            # A violation costs only so much, so a large region that fails could beat a small one that holds.
            bearable, most = (min(0.15, 4 * softness), 6.0) if self.share == 1 else (0.15, 3.0)
            self._alarm = min(max(self._alarm * (1.01 if worst > bearable else 0.995), 1.0), most)

    def _update_sensing(self, candidate: Candidate) -> None:
        """A larger region moves faster, so its samples go stale sooner."""
        design, deployment = self.design, self.design.problem.deployment
        states = (self._samples.particles[:, self._samples.values <= 1.15] + self._samples.centre).T
        if deployment is None or not len(states):
            return
        if isinstance(self.loop, HeldLoop):
            with contextlib.suppress(NoProposal):
                self._update_flow(candidate.freeze()[0], self.loop)
            return

        def greatest(function: Callable[[Array], Array], unknowns: int) -> float:
            return float(
                np.max(function(np.hstack([states, self._rng.choice((-1.0, 1.0), (len(states), unknowns))])))
            )

        try:
            self.stage = stage = sampling_bounds.motion(
                design, oldest_sample(deployment, design.model), design.problem.limits, greatest, 0.1
            )
        except NoProposal:
            return
        self._objective.sensing = Sensing.of(design.model, deployment, stage.inputs, stage.drifts)

    def _update_flow(self, design: Design, loop: HeldLoop) -> None:
        if design.model.step is not None:
            return
        sampler = StepSampler(design, self._rng)
        points = sampler.points(1.1, step_bounds.spare_unknowns(design, loop))
        points = self._rng.permutation(points[sampler.heights(points) <= 1.1])[:600]
        points[:, -1] = self._rng.uniform(-1, 2, len(points)).clip(max=1)
        loop = step_bounds.best_integration(design, loop, points)
        self._objective.sensing = loop = replace(loop, tube=1.2 * loop.tube, rounding=sampler.loop.rounding)
        if self._objective.start is not None:
            self._objective.start = replace(
                loop, tube=1.1 * step_bounds.fit_flow(design, loop, points, True, 0.0).tube
            )

    def _whiten(self) -> Array:
        """From the networks' normalised state to coordinates in which the region is about the unit ball."""
        return np.linalg.inv(self.design.lyapunov.scaling.gain[:, None] * self._samples.shape())


def _balanced_alpha(design: Design, states: Array) -> float:
    """The α that makes Young's inequality tightest on average."""
    gradient = design.lyapunov.with_gradient(NUMPY, states)[1]
    terms = design.model.shifted_terms(NUMPY, states, design.controller.evaluate(NUMPY, states))
    trials = 2.0 ** np.arange(-60, 60)
    excess = [np.nanmean(replace(design, alpha=a).uncertain_rate(NUMPY, gradient, terms)) for a in trials]
    return float(trials[np.argmin(excess)])


def _precision(design: Design) -> DTypeLike:
    """Single precision is faster, unless large offsets make it lose the motion near the equilibrium."""
    model, near = design.model, Region(design, 1e-4, most_boxes=100).sample(200, np.random.default_rng(0)).T

    def rate(states: Value) -> list[Value]:
        control = design.controller.evaluate(TRACING, states)
        velocity = model.derivative(TRACING, states, control, model.middle(TRACING))
        if model.step is not None:  # a step is told from the state that it is added to
            velocity = (states + model.step * velocity) - states
        return [TRACING.total(design.lyapunov.with_gradient(TRACING, states)[1] * velocity)]

    (single,), (double,) = Replay(rate, [near.shape], np.float32)(near), rate(near)
    return np.float32 if np.abs(single - double).max() < 0.01 * np.median(np.abs(double)) else np.float64
