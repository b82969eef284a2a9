"""States spread evenly over the region as it grows, and random states to test it with."""

import torch

from ddneural.algebra import Algebra, Array
from ddneural.design import Design

REACH = 1.4
"""The cloud fills {V ≤ REACH}, so that it lies on both sides of the region's edge, V = 1."""


class Cloud:
    """Random walkers, one a column, as offsets from the equilibrium."""

    def __init__(self, design: Design, states: Array, algebra: Algebra, generator: torch.Generator) -> None:
        self.algebra, self.generator = algebra, generator
        centre = design.model.state_equilibrium
        self.centre = algebra.column(centre)
        self.low, self.high = (algebra.column(end - centre) for end in design.problem.ranges.T)
        self.walkers: torch.Tensor = algebra.column(states.ravel()).view(states.shape).T - self.centre
        self.values = torch.zeros_like(self.walkers[0])

    def uniform(self, *shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=self.generator, dtype=self.walkers.dtype)

    def pick(self, count: int) -> torch.Tensor:
        return self.walkers[:, torch.randint(self.walkers.shape[1], (count,), generator=self.generator)]

    def anywhere(self, count: int) -> torch.Tensor:
        offsets: torch.Tensor = self.low + (self.high - self.low) * self.uniform(len(self.low), count)
        return offsets

    @torch.no_grad()
    def walk(self, design: Design) -> None:
        """One Metropolis sweep. Steps are differences of walkers, so they suit the region's shape."""
        count = self.walkers.shape[1]
        trials = self.walkers + (self.pick(count) - self.pick(count)) * self.uniform(count).square()
        both = design.lyapunov.evaluate(self.algebra, torch.cat([self.walkers, trials], 1) + self.centre)
        values, trial_values = both.split(count)
        moves = (trial_values <= REACH) & ((self.low <= trials) & (trials <= self.high)).all(0)
        self.walkers, self.values = (
            torch.where(moves, trials, self.walkers),
            torch.where(moves, trial_values, values),
        )
        stranded = ~(self.values <= REACH)
        if (inside := (~stranded).nonzero()[:, 0]).numel() < count // 8:
            self.walkers = self.walkers * 0.7
        else:
            twins = inside[torch.randint(len(inside), (int(stranded.sum()),), generator=self.generator)]
            self.walkers[:, stranded], self.values[stranded] = self.walkers[:, twins], self.values[twins]

    def shape(self) -> torch.Tensor:
        """The matrix that takes the unit ball to an ellipsoid with the cloud's second moments."""
        n, count = self.walkers.shape
        sizes = (self.high - self.low).double()
        unit = self.walkers.double() / sizes
        moments = unit @ unit.T * ((n + 2) / count)
        root: torch.Tensor = sizes * torch.linalg.cholesky(moments + 1e-12 * moments.trace() * torch.eye(n))
        return root.to(self.walkers.dtype)

    def inner(self, count: int) -> torch.Tensor:
        """Walkers drawn towards the equilibrium, some of them very near to it."""
        return self.pick(count) * (0.004 + 0.996 * self.uniform(count) ** 1.5)

    def probes(self, count: int) -> torch.Tensor:
        """A mixture for finding trouble: the cloud, its inside, and the whole box for stray islands."""
        return torch.cat(
            [self.pick(count // 2), self.inner(count // 4), self.anywhere(count - count // 2 - count // 4)], 1
        )

    def on_faces(self, count: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Offsets on the faces of the ranges, and for each a 0 at the coordinate that is pinned."""
        rays = self.pick(count)
        rays = rays / torch.maximum(rays / self.high, rays / self.low).amax(0).clamp_min(1e-12)
        offsets = torch.where(self.uniform(count) < 0.7, rays, self.anywhere(count))
        nearness = (
            torch.maximum(offsets / self.high, offsets / self.low) + 0.7 * self.uniform(*offsets.shape) ** 4
        )
        pinned = nearness == nearness.amax(0)
        return torch.where(pinned, torch.where(offsets > 0, self.high, self.low), offsets), (~pinned).to(
            rays.dtype
        )
