"""States spread evenly over the region as it grows, and random states to test it with."""

import torch

from ddneural.algebra import Algebra, Array
from ddneural.system.design import Design

REACH = 1.4
"""The samples fill {V ≤ REACH}, so that they lie on both sides of the region's edge, V = 1."""


class RegionSamples:
    """The particles of a Metropolis sampler, one a column, as offsets from the equilibrium."""

    def __init__(self, design: Design, states: Array, algebra: Algebra, generator: torch.Generator) -> None:
        self.algebra, self.generator = algebra, generator
        centre = design.centre
        self.centre = algebra.column(centre)
        self.low, self.high = (algebra.column(end - centre) for end in design.problem.ranges.T)
        self.particles: torch.Tensor = algebra.column(states.ravel()).view(states.shape).T - self.centre
        self.values = torch.zeros_like(self.particles[0])

    def uniform(self, *shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=self.generator, dtype=self.particles.dtype)

    def pick(self, count: int) -> torch.Tensor:
        return self.particles[:, torch.randint(self.particles.shape[1], (count,), generator=self.generator)]

    def anywhere(self, count: int) -> torch.Tensor:
        offsets: torch.Tensor = self.low + (self.high - self.low) * self.uniform(len(self.low), count)
        return offsets

    @torch.no_grad()
    def metropolis_sweep(self, design: Design) -> None:
        """One Metropolis sweep. Steps are differences of particles, so they suit the region's shape."""
        count = self.particles.shape[1]
        trials = self.particles + (self.pick(count) - self.pick(count)) * self.uniform(count).square()
        both = design.lyapunov.evaluate(self.algebra, torch.cat([self.particles, trials], 1) + self.centre)
        values, trial_values = both.split(count)
        moves = (trial_values <= REACH) & ((self.low <= trials) & (trials <= self.high)).all(0)
        self.particles, self.values = (
            torch.where(moves, trials, self.particles),
            torch.where(moves, trial_values, values),
        )
        stranded = ~(self.values <= REACH)
        if (inside := (~stranded).nonzero()[:, 0]).numel() < count // 8:
            self.particles = self.particles * 0.7
        else:
            twins = inside[torch.randint(len(inside), (int(stranded.sum()),), generator=self.generator)]
            self.particles[:, stranded], self.values[stranded] = self.particles[:, twins], self.values[twins]

    def shape(self) -> torch.Tensor:
        """The matrix that takes the unit ball to an ellipsoid with the samples' second moments."""
        n, count = self.particles.shape
        sizes = (self.high - self.low).double()
        unit = self.particles.double() / sizes
        moments = unit @ unit.T * ((n + 2) / count)
        root: torch.Tensor = sizes * torch.linalg.cholesky(moments + 1e-12 * moments.trace() * torch.eye(n))
        return root.to(self.particles.dtype)

    def inner(self, count: int) -> torch.Tensor:
        """Particles drawn towards the equilibrium, some of them very near to it."""
        return self.pick(count) * (0.004 + 0.996 * self.uniform(count) ** 1.5)

    def probes(self, count: int) -> torch.Tensor:
        """A mixture for finding trouble: the region, its inside, and the whole box for stray islands."""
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
