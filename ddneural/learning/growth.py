"""Grows the region {V ≤ 1}: the most volume for which V still decreases inside and exceeds 1 on the faces."""

import itertools
import math
import os
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import solve_continuous_lyapunov

from ddneural import lqr
from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.design import Design
from ddneural.learning.candidate import Candidate, widen
from ddneural.learning.cloud import REACH, Cloud
from ddneural.learning.optimiser import RotatedAdam
from ddneural.learning.tensors import TorchAlgebra
from ddneural.networks import Network
from ddneural.prover import conditions, premises
from ddneural.region import Region


def H(name, default):
    return float(os.environ.get(name, default))


@dataclass(frozen=True)
class Round:
    """A stretch of training. `softness` is the width of the soft maximum over violations, from start to end."""

    steps: int
    rate: float
    softness: tuple[float, float]
    smoothing: float = 0.0
    ramp: bool = False


class Growth:
    """A *point* is a column: an offset from the equilibrium, then the sensing error in [−1, 1] if there is any."""

    def __init__(self, start: Design, pace: float, seed: int) -> None:
        problem, model = start.problem, start.model
        self.design, self.pace, self.n = start, pace, len(model.states)
        self.rng = np.random.default_rng(seed)
        self.dtype = _precision(start)
        self.algebra = TorchAlgebra(self.dtype)
        walkers = Region(start, REACH, most_boxes=500).sample(2048, self.rng)
        walkers = walkers[self.rng.integers(len(walkers), size=2048)]
        self.cloud = Cloud(start, walkers, self.algebra, torch.Generator().manual_seed(seed))
        self.persistent = premises.has_persistent_errors(problem, model)
        self.missenses = problem.deployment is not None or bool(conditions.sensor_noise(start).any())
        self.least_margin = max(1e-3, 1.3 * (problem.synthesis.decay_rate or 0.0) / pace)
        self.knobs = {"margin": max(0.1, self.least_margin)} | ({"inner": 0.05} if self.persistent else {})
        if model.uncertainty and any(s.weights.shape[0] * s.directions.shape[1] > 1 for s in model.uncertainty.spreads):
            self.knobs["alpha"] = float(start.alpha)
        self.error = torch.zeros(self.n, 1, dtype=self.dtype)
        self.batch = int(H("BATCH", 128)) * (1 + self.n // 4)
        self.hard = self._with_errors(self.cloud.probes(2 * self.batch))
        self.faces, self.free = self.cloud.on_faces(self.batch)
        self._anchor_to_lqr()
        self.log_volume = -math.inf

    @property
    def least_rate(self) -> float:
        """The decay rate, in 1/s, that training aimed for with room to spare."""
        return 0.5 * self.knobs["margin"] * self.pace

    def deepen(self, controller_layers: tuple[int, ...], lyapunov_layers: tuple[int, ...]) -> None:
        design, whiten = self.design, self._whiten()
        controller = replace(design.controller, network=widen(design.controller.network, controller_layers, whiten, self.rng))
        lyapunov = replace(design.lyapunov, network=widen(design.lyapunov.network, lyapunov_layers, whiten, self.rng))
        self.design = replace(design, controller=controller, lyapunov=lyapunov)

    def remember(self, state: Array) -> None:
        """Take in a state at which the prover failed."""
        offset = self.algebra.column(state) - self.cloud.centre
        self.hard[:, :16] = self._with_errors(offset.expand(-1, 16))

    def train(self, plan: Round, budget: Budget, label: str) -> None:
        candidate = Candidate(self.design, self._whiten(), self.knobs, self.dtype)
        optimiser = RotatedAdam(candidate.weights)
        for step in range(plan.steps):
            if budget.spent:
                break
            done = step / plan.steps
            softness = plan.softness[0] * (plan.softness[1] / plan.softness[0]) ** done
            trouble = min(1.0, 0.02 + 2.0 * done) if plan.ramp else 1.0
            design, logs, networks = candidate.unpack()
            if step % 10 == 0:
                budget.report(f"{label}: step {step:,} of {plan.steps:,}")
                self._refresh(design, logs, trouble)
            loss, points = self._loss(design, logs, softness, trouble)
            if plan.smoothing and design.lyapunov.network.layers:
                loss = loss + plan.smoothing * self._roughness(networks, logs)
            gradient, uphill = torch.autograd.grad(loss, (candidate.weights, points))
            optimiser.step(gradient, plan.rate * min(1.0, (step + 1) / 60, 0.01 + 1.6 * (1.0 - done)))
            candidate.clamp("margin", self.least_margin, max(self.least_margin, 1.0))
            if self.persistent:
                candidate.clamp("inner", 1e-4, 0.7)
            self._climb(uphill)
        self.design, self.knobs = candidate.freeze()

    def _violations(
        self, design: Design, logs: dict[str, torch.Tensor], points: torch.Tensor, trouble: float
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
        """How badly each point fails (positive if it does), and its log V, V'/V in units of the pace, and input."""
        algebra, states = self.algebra, points[: self.n] + self.cloud.centre
        value, gradient = design.lyapunov.with_gradient(algebra, states)
        value = value + 1e-12
        height, sensed = value.log(), states
        depth = -height
        if self.persistent:
            above = height - logs["inner"]
            felt = torch.ones_like(above)
            if premises.converges_exactly(design.problem, design.model):
                felt = (above > -0.3).to(self.dtype)  # further in, the noise-free loop must converge
            above = torch.where(felt > 0, above, 1.0)
            depth = torch.minimum(depth, above)
            if self.missenses:
                sensed = states + self.error * (trouble * felt) * points[self.n :]
        control = design.controller.evaluate(algebra, sensed)
        terms = design.model.shifted_terms(algebra, states, control)
        rate = algebra.total(gradient * algebra.matmul(design.model.coefficients, terms))
        if design.model.uncertainty:
            rate = rate + trouble * design.uncertain_rate(algebra, gradient, terms, disturbed=True)
        rate = rate / (value * self.pace)
        margin = logs["margin"].exp()
        excess = (rate + margin) * (H("KAPPA", 0.3) / (margin.detach() + H("M0", 0.1)))
        # Where the model is undefined, the only cure is to leave the point outside.
        return torch.minimum(excess.nan_to_num(10.0), depth), height, rate, control

    def _loss(
        self, design: Design, logs: dict[str, torch.Tensor], softness: float, trouble: float
    ) -> tuple[torch.Tensor, torch.Tensor]:
        cloud, n, batch = self.cloud, self.n, self.batch
        groups = [self.hard, *map(self._with_errors, (self.faces, cloud.pick(2 * batch), cloud.inner(batch))), self.anchors]
        sizes = [group.shape[1] for group in groups]
        points = torch.cat(groups, 1).requires_grad_()
        violation, height, rate, control = self._violations(design, logs, points, trouble)
        _, on_faces, in_cloud, further_in, _ = height.split(sizes)
        violations = torch.cat([violation[: -sizes[-1]], -on_faces, height.new_zeros(1)])
        penalty = H("MU", 2.0) * (n + 1) * softness * torch.logsumexp(violations / softness, 0)
        log_volume = torch.sigmoid(in_cloud * -12.0).mean().add(1e-4).log()
        inside = slice(sum(sizes[:2]), sum(sizes[:4]))
        counted = height[inside].detach() < 0
        if self.persistent:
            counted &= height[inside].detach() > logs["inner"].detach()
        lag = (torch.nn.functional.softplus(rate[inside].nan_to_num(0.0).clamp(max=1.0) + 1.0, 3.0) * counted).mean()
        mismatch = ((control[:, -sizes[-1] :] - self.anchor_inputs) * self.anchor_weights).square().sum()
        loss = penalty - log_volume - H("WM", 0.02) * n * logs["margin"] + H("WL", 0.2) * lag + H("WK", 0.05) * mismatch.log1p()
        if self.persistent:
            # Lowering the inner level, or raising V around it, shrinks the inner set.
            gap = torch.cat([in_cloud, further_in]) - logs["inner"]
            shell = torch.softmax(-8.0 * gap.detach().square(), 0)
            share = math.exp(float(logs["inner"].detach()) * n / 2)
            loss = loss - (H("WI", 0.1) + H("WI2", 3.0) * share) * n / 2 * (shell * gap).sum()
        return loss, points

    def _roughness(self, networks: list[Network], logs: dict[str, torch.Tensor]) -> torch.Tensor:
        """The logarithm of the prover's third-order error over the margin, which sets the size of its boxes."""
        total = torch.ones(())
        for network in networks:
            if network.layers:
                slopes, bends = (network.layers[0][0].square().sum(1) + 1e-8).sqrt(), torch.zeros(())
                bends = slopes**3
                for weight, _ in network.layers[1:]:
                    slopes, bends = weight.abs() @ slopes, weight.abs() @ bends
                    bends = bends + slopes**3
                total = total + ((network.output.square().sum(0) + 1e-6).sqrt() * bends).sum()
        return total.log() - logs["margin"]

    @torch.no_grad()
    def _climb(self, uphill: torch.Tensor) -> None:
        """One step of projected gradient ascent for the hard points and the face points, at no extra pass."""
        cloud, n, count = self.cloud, self.n, self.hard.shape[1]
        pull = uphill[:n, : count + self.batch].nan_to_num(0.0)
        pull[:, count:] *= self.free
        white = self.shape.T @ (pull / (pull.abs().amax(0) + 1e-36))
        stride = 0.1 * 0.02 ** cloud.uniform(pull.shape[1])
        moves = self.shape @ (white * (stride / (white.square().sum(0).sqrt() + 1e-30)))
        reach = (self.unshape @ self.hard[:n]).square().sum(0).sqrt()
        moved = self.hard[:n] + moves[:, :count] * reach.clamp(max=1.0)
        self.hard[:n] = torch.clamp(moved * (0.01 / (reach + 1e-12)).clamp(1.0, 2.0), cloud.low, cloud.high)
        self.faces = torch.clamp(self.faces + moves[:, count:] * self.free, cloud.low, cloud.high)
        if self.missenses:
            self.hard[n:] = (self.hard[n:] + 0.5 * uphill[n:, :count].nan_to_num(0.0).sign()).clamp(-1.0, 1.0)

    @torch.no_grad()
    def _refresh(self, design: Design, logs: dict[str, torch.Tensor], trouble: float) -> None:
        """Move the cloud, and let fresh random points challenge the hard ones."""
        cloud = self.cloud
        cloud.walk(design)
        self.shape = cloud.shape()
        self.unshape = torch.linalg.inv(self.shape)
        if self.missenses:
            self.error = self._sensing_error(design)
        rounds, count = 4, self.hard.shape[1]
        rivals = torch.cat([self.hard, self._with_errors(cloud.probes(rounds * count)[:, self._shuffle(rounds * count)])], 1)
        scores = self._violations(design, logs, rivals, trouble)[0].view(-1, count)
        scores[0, cloud.uniform(count) < 0.03] = -math.inf  # turnover keeps the pool varied
        self.hard = rivals[:, scores.argmax(0) * count + torch.arange(count)]
        faces, free = (torch.cat(pair, 1) for pair in zip((self.faces, self.free), cloud.on_faces(3 * self.batch), strict=True))
        values = design.lyapunov.evaluate(self.algebra, faces + cloud.centre).view(-1, self.batch)
        values[0, cloud.uniform(self.batch) < 0.05] = math.inf
        winners = values.argmin(0) * self.batch + torch.arange(self.batch)
        self.faces, self.free = faces[:, winners], free[:, winners]

    def _shuffle(self, count: int) -> torch.Tensor:
        return torch.randperm(count, generator=self.cloud.generator)

    def _sensing_error(self, design: Design) -> torch.Tensor:
        error: torch.Tensor = self.algebra.column(conditions.sensor_noise(design))
        if (deployment := design.problem.deployment) is None:
            return error
        states = self.cloud.walkers[:, self.cloud.values <= 1.15] + self.cloud.centre
        if not states.shape[1]:
            return self.error
        corners = itertools.product(*design.problem.limits)
        speeds = [design.model.derivative(self.algebra, states, self.algebra.column(c)).nan_to_num(0.0).abs().amax(1) for c in corners]
        speed = torch.stack(speeds).amax(0)[:, None]
        if design.model.uncertainty:
            speed = speed + self.algebra.column(design.model.uncertainty.disturbance)
        return error + 1.1 * (deployment.period + deployment.delay) * speed

    def _with_errors(self, offsets: torch.Tensor) -> torch.Tensor:
        return torch.cat([offsets, (self.cloud.uniform(*offsets.shape) - 0.5).sign()]) if self.missenses else offsets

    def _whiten(self) -> Array:
        """From the networks' normalised state to coordinates in which the region is about the unit ball."""
        return np.linalg.inv(self.design.lyapunov.scaling.gain[:, None] * self.cloud.shape().double().numpy())

    def _anchor_to_lqr(self) -> None:
        """Points near the equilibrium at which the squared distance from LQR's input is the relative extra cost."""
        problem, model = self.design.problem, self.design.model
        (a, b), (gain, riccati), (_, r) = lqr.linearise(model), lqr.lqr(problem, model), lqr.cost_weights(problem, model)
        sizes = lqr.scales(problem, model)[0]
        starts = (self.cloud.shape().double().numpy()) / sizes[:, None]
        visits = solve_continuous_lyapunov((a - b @ gain) * sizes / sizes[:, None], -starts @ starts.T)
        spread, axes = np.linalg.eigh(visits)
        directions = sizes[:, None] * axes * np.sqrt(np.maximum(spread, 0.0))
        cost = np.trace((riccati * np.outer(sizes, sizes)) @ starts @ starts.T)
        shrink = 0.05 / np.linalg.norm(np.linalg.solve(starts * sizes[:, None], directions), axis=0).max()
        offsets = torch.as_tensor(shrink * directions, dtype=self.dtype)
        self.anchors = torch.cat([offsets, torch.zeros_like(offsets)]) if self.missenses else offsets
        self.anchor_inputs = torch.as_tensor(model.input_equilibrium[:, None] - shrink * gain @ directions, dtype=self.dtype)
        self.anchor_weights = self.algebra.column(np.sqrt(np.diag(r) / cost) / shrink)


def _precision(design: Design) -> torch.dtype:
    """Single precision is twice as fast, unless large offsets make it lose the motion near the equilibrium."""
    rng, model = np.random.default_rng(0), design.model
    near = Region(design, 1e-4, most_boxes=100).sample(200, rng).T
    rates = []
    for algebra in (TorchAlgebra(torch.float32), TorchAlgebra(torch.float64)):
        states = torch.as_tensor(near, dtype=algebra.dtype)
        gradient = design.lyapunov.with_gradient(algebra, states)[1]
        rates.append(algebra.total(gradient * model.derivative(algebra, states, design.controller.evaluate(algebra, states))))
    close = (rates[0] - rates[1]).abs().max() < 0.01 * rates[1].abs().median()
    return torch.float32 if close else torch.float64
