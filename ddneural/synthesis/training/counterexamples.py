"""Two sets of hard points, in the region and on the faces, kept hard by PGD and by random challengers."""

import math
from collections.abc import Callable

import torch

from ddneural.synthesis.training.region_samples import RegionSamples

Score = Callable[[torch.Tensor], torch.Tensor]


class Adversary:
    """The first `memory` of a point's unknowns stand for η, whose worst values do not lie at the corners."""

    def __init__(self, samples: RegionSamples, size: int, unknowns: int, memory: int = 0) -> None:
        self.memory = memory
        self.samples, self.unknowns, self.n = samples, unknowns, len(samples.low)
        self.hard = self.points(samples.probes(2 * size))
        self.faces, self._free = samples.on_faces(size)
        self._shape = self._unshape = torch.eye(self.n, dtype=self.hard.dtype)

    def points(self, offsets: torch.Tensor) -> torch.Tensor:
        """The offsets, each with a random corner of the unknowns."""
        if not self.unknowns:
            return offsets
        drawn = 2 * self.samples.uniform(self.unknowns, offsets.shape[1]) - 1
        return torch.cat(
            [
                offsets,
                drawn[: self.memory].sign() * (1.3 * drawn[: self.memory].abs() - 0.3).relu().square(),
                drawn[self.memory :].sign(),
            ]
        )

    @torch.no_grad()
    def climb(self, uphill: torch.Tensor) -> None:
        """One projected step along the loss's gradient, which the training step has already paid for."""
        samples, n, count = self.samples, self.n, self.hard.shape[1]
        pull = uphill[:n, : count + self.faces.shape[1]].nan_to_num(0.0)
        pull[:, count:] *= self._free
        white = self._shape.T @ (pull / (pull.abs().amax(0) + 1e-36))
        stride = 0.1 * 0.02 ** samples.uniform(pull.shape[1])
        moves = self._shape @ (white * (stride / (white.square().sum(0).sqrt() + 1e-30)))
        reach = (self._unshape @ self.hard[:n]).square().sum(0).sqrt()
        moved = self.hard[:n] + moves[:, :count] * reach.clamp(max=1.0)
        # Too near the equilibrium, V'/V is only rounding.
        self.hard[:n] = torch.clamp(
            moved * (0.004 / (reach + 1e-12)).clamp(1.0, 2.0), samples.low, samples.high
        )
        self.faces = torch.clamp(self.faces + moves[:, count:] * self._free, samples.low, samples.high)
        if self.unknowns:
            moves = 0.5 * uphill[n:, :count].nan_to_num(0.0).sign()
            moves[: self.memory] *= 0.3 * samples.uniform(self.memory, count).square()
            self.hard[n:] = (self.hard[n:] + moves).clamp(-1.0, 1.0)

    @torch.no_grad()
    def challenge(self, violation: Score, value: Score) -> None:
        """Each kept point meets a few fresh ones, and the hardest stays."""
        samples, count = self.samples, self.faces.shape[1]
        self._shape = samples.shape()
        self._unshape = torch.linalg.inv(self._shape)
        fresh = samples.probes(8 * count)[:, torch.randperm(8 * count, generator=samples.generator)]
        rivals = torch.cat([self.hard, self.points(fresh)], 1)
        self.hard = rivals[:, self._winners(violation(rivals), 2 * count)]
        faces, free = (
            torch.cat(pair, 1)
            for pair in zip((self.faces, self._free), samples.on_faces(3 * count), strict=True)
        )
        winners = self._winners(-value(faces), count)
        self.faces, self._free = faces[:, winners], free[:, winners]

    def _winners(self, scores: torch.Tensor, count: int) -> torch.Tensor:
        scores = scores.view(-1, count)
        scores[0, self.samples.uniform(count) < 0.04] = -math.inf  # turnover keeps the set varied
        return scores.argmax(0) * count + torch.arange(count)
