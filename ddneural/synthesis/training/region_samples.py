"""States spread evenly over the region as it grows, and random states to test it with."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ddneural.algebra import Array, Value
from ddneural.system.design import Design

REACH = 1.4
"""The samples fill {V ≤ REACH}, so that they lie on both sides of the region's edge, V = 1."""


class RegionSamples:
    """The particles of a Metropolis sampler, one a column, as offsets from the equilibrium."""

    def __init__(self, design: Design, states: Array, dtype: DTypeLike, rng: np.random.Generator) -> None:
        self.rng, self.centre = rng, design.centre[:, None]
        self.low, self.high = ((end[:, None] - self.centre).astype(dtype) for end in design.problem.ranges.T)
        self.particles: Value = np.ascontiguousarray(states.T - self.centre, dtype)
        self.values = np.zeros_like(self.particles[0])

    def uniform(self, *shape: int) -> Value:
        return self.rng.random(shape, self.particles.dtype)

    def signs(self, rows: int, columns: int) -> Value:
        bits = np.unpackbits(np.frombuffer(self.rng.bytes(rows * columns // 8 + 1), np.uint8))
        return (2 * bits[: rows * columns].astype(self.particles.dtype) - 1).reshape(rows, columns)

    def pick(self, count: int) -> Value:
        return self.particles.take(
            (self.uniform(count) * self.particles.shape[1]).astype(int), 1, mode="clip"
        )

    def states_below(self, level: float) -> Array:
        """The particles at which V was last at most this, as states, one a row."""
        return np.asarray((self.particles[:, self.values <= level] + self.centre).T)

    def anywhere(self, count: int) -> Value:
        return self.low + (self.high - self.low) * self.uniform(len(self.low), count)

    def confined(self, offsets: Value) -> Value:
        return np.minimum(np.maximum(offsets, self.low), self.high)

    def metropolis_sweep(self, value: Callable[[Value], Value]) -> None:
        """`value` gives V at offsets. Steps are differences of particles, so they suit the region's shape."""
        count = self.particles.shape[1]
        trials = self.particles + (self.pick(count) - self.pick(count)) * self.uniform(count) ** 2
        values, trial_values = value(self.particles), value(trials)
        moves = (trial_values <= REACH) & ((self.low <= trials) & (trials <= self.high)).all(0)
        self.particles = np.where(moves, trials, self.particles)
        self.values = np.where(moves, trial_values, values)
        stranded = ~(self.values <= REACH)
        if len(inside := np.flatnonzero(~stranded)) < count // 8:
            self.particles = self.particles * 0.7
        else:
            twins = inside[self.rng.integers(len(inside), size=count - len(inside))]
            self.particles[:, stranded], self.values[stranded] = self.particles[:, twins], self.values[twins]

    def shape(self) -> Value:
        """The matrix that takes the unit ball to an ellipsoid with the samples' second moments."""
        n, count = self.particles.shape
        sizes = (self.high - self.low).astype(float)
        unit = self.particles / sizes
        moments = unit @ unit.T * ((n + 2) / count)
        root = sizes * np.linalg.cholesky(moments + 1e-12 * moments.trace() * np.eye(n))
        return root.astype(self.particles.dtype)

    def inner(self, count: int) -> Value:
        """Particles drawn towards the equilibrium, some of them very near to it."""
        drawn = self.uniform(count)
        return self.pick(count) * (0.004 + 0.996 * drawn * np.sqrt(drawn))

    def probes(self, count: int) -> Value:
        """A mixture for finding trouble: the region, its inside, and the whole box for stray islands."""
        rest = count - count // 2 - count // 4
        return np.concatenate([self.pick(count // 2), self.inner(count // 4), self.anywhere(rest)], 1)

    def on_faces(self, count: int) -> tuple[Value, Value]:
        """Offsets on the faces of the ranges, and for each a 0 at the coordinate that is pinned."""
        rays = self.pick(count)
        rays = rays / np.maximum(rays / self.high, rays / self.low).max(0).clip(min=1e-12)
        offsets: Value = np.where(self.uniform(count) < 0.7, rays, self.anywhere(count))
        nearness = np.maximum(offsets / self.high, offsets / self.low)
        nearness += 0.7 * (self.uniform(*offsets.shape) ** 2) ** 2
        pinned = nearness == nearness.max(0)
        faces = np.where(pinned, np.where(offsets > 0, self.high, self.low), offsets)
        return faces, (~pinned).astype(rays.dtype)
