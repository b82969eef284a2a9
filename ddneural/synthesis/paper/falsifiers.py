"""The paper's three searches for counterexamples. Points are normalised states, one a column."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from ddneural.budget import Budget
from ddneural.problem.paper_settings import PaperSettings, Search

Violation: TypeAlias = Callable[[Tensor], Tensor]
"""One differentiable number a point, positive at a counterexample."""

_GAN_WIDTH = 32
_GAN_LEARNING_RATE = 0.03


@dataclass(frozen=True, eq=False)
class Domain:
    """The box between the columns `low` and `high`, without the open ball of this radius."""

    low: Tensor
    high: Tensor
    radius: float
    generator: torch.Generator

    def uniform(self, count: int) -> Tensor:
        return self.project(self.low + (self.high - self.low) * self.random(len(self.low), count))

    def hybrid(self, count: int, near_share: float) -> Tensor:
        """Uniform points, and a share of them just outside the ball."""
        near = round(count * near_share)
        direction = self.normal(len(self.low), near)
        shell = direction / _length(direction) * self.radius * (1 + self.random(1, near) ** 2)
        return torch.cat([self.uniform(count - near), self.project(shell)], dim=1)

    def around(self, point: Tensor, count: int) -> Tensor:
        """The point itself and its neighbours, from a thousandth to a tenth of its length away."""
        spread = 10 ** (2 * self.random(1, count - 1) - 3) * _length(point)
        return self.project(torch.cat([point, point + spread * self.normal(len(point), count - 1)], dim=1))

    def project(self, points: Tensor) -> Tensor:
        inside = torch.clamp(points, self.low, self.high)
        return torch.clamp(inside * torch.clamp(self.radius / _length(inside), min=1.0), self.low, self.high)

    def random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator)


class Worst:
    """The worst place that each of a search's candidates has visited."""

    def __init__(self, points: Tensor) -> None:
        self.points, self.values = points.detach(), torch.full(points.shape[1:], -math.inf)

    def update(self, points: Tensor, values: Tensor) -> None:
        better = values.detach() > self.values  # never true of NaN
        self.points = torch.where(better, points.detach(), self.points)
        self.values = torch.where(better, values.detach(), self.values)


def find_counterexamples(
    violation: Violation, domain: Domain, settings: PaperSettings, budget: Budget
) -> Tensor:
    """What the chosen searches find, together."""
    results = [_SEARCHES[name](violation, domain, settings, budget) for name in settings.searches]
    return torch.cat([worst.points[:, worst.values > 0] for worst in results], dim=1)


def _gradient_search(violation: Violation, domain: Domain, settings: PaperSettings, budget: Budget) -> Worst:
    """PGD: z ← Π(z + κ sign ∇violation)."""
    points = domain.hybrid(settings.pgd_points, settings.near_share)
    worst = Worst(points)
    for _ in range(settings.search_steps):
        if budget.spent:
            break
        values = violation(points.requires_grad_())
        (slope,) = torch.autograd.grad(values.sum(), points)
        worst.update(points, values)
        points = domain.project(points.detach() + settings.pgd_step * slope.nan_to_num().sign())
    return worst


def _generator_search(violation: Violation, domain: Domain, settings: PaperSettings, budget: Budget) -> Worst:
    """GAN: a network learns to map hybrid samples and Gaussian noise to the largest violation."""
    n, count = len(domain.low), settings.gan_points
    first = (domain.normal(_GAN_WIDTH, 2 * n) / math.sqrt(n)).requires_grad_()
    bias, last = domain.normal(_GAN_WIDTH, 1).requires_grad_(), torch.zeros(n, _GAN_WIDTH, requires_grad=True)
    keep, shift = torch.ones(n, 1, requires_grad=True), torch.zeros(n, 1, requires_grad=True)
    weights = [first, bias, last, keep, shift]
    optimiser = torch.optim.Adam(weights, lr=_GAN_LEARNING_RATE)
    worst = Worst(torch.zeros(n, count))
    for _ in range(settings.search_steps):
        if budget.spent:
            break
        start = domain.hybrid(count, settings.near_share)
        hidden = torch.tanh(first @ torch.cat([start, domain.normal(n, count)]) + bias)
        points = domain.project(keep * start + shift + _length(start) * (last @ hidden))
        values = violation(points)
        worst.update(points, values)
        for weight, slope in zip(weights, torch.autograd.grad(-values.mean(), weights), strict=True):
            weight.grad = slope.nan_to_num()
        optimiser.step()
    return worst


@torch.no_grad()
def _swarm_search(violation: Violation, domain: Domain, settings: PaperSettings, budget: Budget) -> Worst:
    """PSO: each particle is drawn to its own worst place and to the swarm's."""
    points = domain.hybrid(settings.pso_points, settings.near_share)
    worst, velocity = Worst(points), torch.zeros_like(points)
    for _ in range(settings.search_steps):
        if budget.spent:
            break
        worst.update(points, violation(points))
        leader = worst.points[:, worst.values.argmax(), None]
        velocity = settings.pso_inertia * velocity
        velocity += settings.pso_own_gain * domain.random(*points.shape) * (worst.points - points)
        velocity += settings.pso_swarm_gain * domain.random(*points.shape) * (leader - points)
        points = domain.project(points + velocity)
    return worst


def _length(points: Tensor) -> Tensor:
    return torch.sqrt((points * points).sum(dim=0, keepdim=True) + 1e-30)


_SEARCHES: dict[Search, Callable[[Violation, Domain, PaperSettings, Budget], Worst]] = {
    "pgd": _gradient_search,
    "gan": _generator_search,
    "pso": _swarm_search,
}
