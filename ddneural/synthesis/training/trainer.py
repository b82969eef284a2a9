"""The training loop of the default recipe."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.proof.region import Region
from ddneural.synthesis.level_search import sampling_bounds, step_bounds
from ddneural.synthesis.level_search.certify import sampler_for
from ddneural.synthesis.level_search.levels import Loop, StepSampler
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.candidate import Candidate, widen
from ddneural.synthesis.training.counterexamples import Adversary
from ddneural.synthesis.training.loss import Auxiliaries, Objective, central_slopes, flatness, roughness
from ddneural.synthesis.training.optimiser import RotatedAdam
from ddneural.synthesis.training.region_samples import REACH, RegionSamples
from ddneural.synthesis.training.tensors import TorchAlgebra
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


class Trainer:
    """Holds the design, and the points that know its weak spots, from round to round."""

    def __init__(self, start: Design, pace: float, seed: int) -> None:
        problem, model, n = start.problem, start.model, len(start.model.states)
        self._rng, self._generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
        self._algebra = TorchAlgebra(_precision(start))
        sampler = sampler_for(start)
        sensing: Loop = Sensing.of(model, problem.deployment, problem.limits, np.zeros(n))
        if isinstance(sampler, StepSampler):
            sensing = sampler.loop
        self._unknowns = sampler.unknowns(sensing)
        if isinstance(sensing, HeldLoop) and sensing.timing.wait:
            self._unknowns = max(self._unknowns, start.memory_size + sensing.unknowns(start, starting=True))
        particles = self._settle(start)
        self._objective = Objective(start, pace, self._samples.shape().double().numpy(), self._algebra)
        self._objective.sensing, self._alarm, self._worst = sensing, 1.0, 0.0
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

    def go_back(self, design: Design, auxiliaries: dict[str, float]) -> None:
        self._settle(design)
        self.auxiliaries = dict(auxiliaries)

    def _settle(self, design: Design) -> Array:
        """Take up a design, with fresh particles and hard points. Returns the particles."""
        particles = Region(design, REACH, most_boxes=500).sample(_PARTICLES, self._rng)
        particles = particles[self._rng.integers(len(particles), size=_PARTICLES)]
        self.design, self._samples = design, RegionSamples(design, particles, self._algebra, self._generator)
        self._adversary = Adversary(self._samples, _BATCH, self._unknowns, design.memory_size)
        return particles

    @property
    def loop(self) -> Loop:
        return self._objective.sensing

    @property
    def least_rate(self) -> float:
        """A decay rate, in 1/s, that training has kept with room to spare."""
        return 0.5 * self.auxiliaries["margin"] * self._objective.pace

    @property
    def share(self) -> float:
        """How much of the errors training has taken on."""
        return self._objective.share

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

    def remember(self, state: Array) -> None:
        """Take in a state at which the prover failed."""
        offset = self._algebra.column(state) - self._samples.centre
        self._adversary.hard[:, :16] = self._adversary.points(offset.expand(-1, 16))

    def train(self, plan: Round, budget: Budget, label: str) -> None:
        samples, adversary, objective = self._samples, self._adversary, self._objective
        candidate = Candidate(self.design, self._whiten(), self.auxiliaries, self._algebra.dtype)
        optimiser = RotatedAdam(candidate.weights)
        for step in range(plan.steps):
            if budget.spent:
                break
            done = step / plan.steps
            design, auxiliaries, networks = candidate.unpack()
            if step % 10 == 0:
                budget.report(f"{label}: step {step:,} of {plan.steps:,}")
                self._refresh(candidate, design, auxiliaries, step)
            offsets = (
                adversary.faces,
                samples.pick(2 * _BATCH),
                samples.inner(_BATCH),
                objective.anchors,
            )
            points = torch.cat([adversary.hard, adversary.points(torch.cat(offsets, 1))], 1).requires_grad_()
            sizes = [group.shape[1] for group in (adversary.hard, *offsets)]
            softness = plan.softness[0] * (plan.softness[1] / plan.softness[0]) ** done
            readings = objective.read(design, auxiliaries, points, anchored=True)
            loss, worst = objective.loss(
                readings, sizes, auxiliaries, softness, plan.strictness * self._alarm
            )
            if plan.smoothing:
                slopes = central_slopes(networks[-1], self._algebra)
                loss = (
                    loss + 0.3 * flatness(slopes) + plan.smoothing * roughness(networks, slopes, auxiliaries)
                )
            self._worst = worst
            self._take_on_errors(worst, softness, auxiliaries)
            gradient, uphill = torch.autograd.grad(loss, (candidate.weights, points))
            optimiser.step(gradient, plan.rate * min(1.0, (step + 1) / 60, 0.01 + 1.6 * (1.0 - done)))
            candidate.clamp("margin", self._least_margin, max(self._least_margin, plan.most_margin))
            if objective.persistent:
                # In a thin band no violation is deep, so none would be mended.
                start = float(auxiliaries["start"].detach().exp()) if "start" in auxiliaries else 1.0
                candidate.clamp("inner", 1e-3, min(0.45, 0.8 * start))
            if "settled" in auxiliaries:
                candidate.clamp("settled", 1e-3, 1.0)
            if "start" in auxiliaries:
                candidate.clamp("start", 0.3 if objective.start is None else 0.05, 1.0)
            adversary.climb(uphill)
        self.design, self.auxiliaries = candidate.freeze()

    @torch.no_grad()
    def _take_on_errors(self, worst: float, softness: float, auxiliaries: Auxiliaries) -> None:
        """Only as fast as they can be borne. With too many the region collapses, or gives up on holding."""
        objective = self._objective
        crowded = objective.persistent and auxiliaries["inner"] > np.log(0.35)
        if worst < min(0.2, 0.1 + 4 * softness):
            change = 0.001 if crowded else 0.004
        else:
            change = -0.001 if objective.persistent and worst > max(0.22, 0.1 + 4 * softness) else 0.0005
        objective.share = float(np.clip(objective.share + change, 0.02, 1.0))
        if objective.persistent:
            # A violation costs only so much, so a large region that fails could beat a small one that holds.
            self._alarm = float(np.clip(self._alarm * (1.01 if worst > 0.15 else 0.995), 1.0, 3.0))

    @torch.no_grad()
    def _refresh(self, candidate: Candidate, design: Design, auxiliaries: Auxiliaries, step: int) -> None:
        self._samples.metropolis_sweep(design)
        if step % (250 if isinstance(self.loop, HeldLoop) else 100) == 0:
            self._update_sensing(candidate)
        self._adversary.challenge(
            lambda points: self._objective.read(design, auxiliaries, points).violation,
            lambda offsets: design.lyapunov.evaluate(self._algebra, offsets + self._samples.centre),
        )

    def _update_sensing(self, candidate: Candidate) -> None:
        """A larger region moves faster, so its samples go stale sooner."""
        design, deployment = self.design, self.design.problem.deployment
        states = (
            (self._samples.particles[:, self._samples.values <= 1.15] + self._samples.centre)
            .T.double()
            .numpy()
        )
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
            stage = sampling_bounds.motion(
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
        return np.linalg.inv(
            self.design.lyapunov.scaling.gain[:, None] * self._samples.shape().double().numpy()
        )


def _balanced_alpha(design: Design, states: Array) -> float:
    """The α that makes Young's inequality tightest on average."""
    gradient = design.lyapunov.with_gradient(NUMPY, states)[1]
    terms = design.model.shifted_terms(NUMPY, states, design.controller.evaluate(NUMPY, states))
    trials = 2.0 ** np.arange(-60, 60)
    excess = [np.nanmean(replace(design, alpha=a).uncertain_rate(NUMPY, gradient, terms)) for a in trials]
    return float(trials[np.argmin(excess)])


def _precision(design: Design) -> torch.dtype:
    """Single precision is faster, unless large offsets make it lose the motion near the equilibrium."""
    near = Region(design, 1e-4, most_boxes=100).sample(200, np.random.default_rng(0)).T
    rates = []
    for algebra in (TorchAlgebra(torch.float32), TorchAlgebra(torch.float64)):
        states = torch.as_tensor(near, dtype=algebra.dtype)
        control = design.controller.evaluate(algebra, states)
        velocity = design.model.derivative(algebra, states, control, design.model.middle(algebra))
        if design.model.step is not None:  # a step is told from the state that it is added to
            velocity = (states + design.model.step * velocity) - states
        rates.append(algebra.total(design.lyapunov.with_gradient(algebra, states)[1] * velocity))
    close = (rates[0] - rates[1]).abs().max() < 0.01 * rates[1].abs().median()
    return torch.float32 if close else torch.float64
