"""The plant's matrix at points of an ellipsoid, with its slopes as that ellipsoid changes."""

import numpy as np
import torch

from ddneural.algebra import Array
from ddneural.proof.matrices.matrix_conditions import variable_ranges
from ddneural.proof.matrices.plant_matrix import PlantMatrix
from ddneural.system.design import Design

_MOST_CUTS = 4  # a further one costs the proof about ten times as much
_STEP = 1e-6


class PlantSamples:
    """A *point* has a coordinate for each variable in `cut`: the states in the unit ball, the others in ±1.

    The nonlinear variables that are not cut are enclosed over their whole range, as the proof will do.
    `frame` is F in x − x* = F z, for the ellipsoid ‖z‖ ≤ 1.
    """

    def __init__(self, design: Design, plant: PlantMatrix, frame: Array, input_sizes: Array) -> None:
        self.plant, self._n, self._order = plant, len(frame), list(plant.nonlinear)
        sides = plant.graph.variables(max(1, len(self._order)))
        self._enclosure = plant.in_terms_of(dict(zip(self._order, sides, strict=False)), len(sides))
        ranges = variable_ranges(design, np.linalg.norm(frame, axis=1))[self._order].reshape(-1, 2)
        self._middles, self._halves = ranges.mean(axis=1), np.diff(ranges)[:, 0] / 2
        self.cut = self._worth_cutting(frame, input_sizes)
        self._round = [k for k in self.cut if k < self._n]
        self._is_cut = np.isin(self._order, self.cut)

    def _worth_cutting(self, frame: Array, input_sizes: Array) -> tuple[int, ...]:
        """The few variables that move J most; none if most of the movement would still be left."""
        if not self._order:
            return ()
        boxes = self._middles[:, None] + np.diag(self._halves / 2)[..., None] * (-1, 1)
        found = self._enclosure(boxes)
        columns = np.concatenate([np.linalg.norm(frame, axis=1), input_sizes, np.ones(self.plant.pushes)])
        weights = np.outer(np.linalg.norm(np.linalg.inv(frame), axis=0), columns)
        moves = ((np.abs(found.slopes) + 4 * found.bends).sum(axis=1) * weights).sum(axis=(1, 2))
        moves = np.nan_to_num(moves, nan=np.nanmax(moves, initial=1.0))
        best = [k for k in np.argsort(-moves, kind="stable")[:_MOST_CUTS] if moves[k] > 1e-3 * moves.max()]
        return tuple(sorted(self._order[k] for k in best)) if moves[best].sum() > 0.55 * moves.sum() else ()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Mostly on the edge, where the worst points tend to be."""
        points = rng.standard_normal((count if self.cut else 1, len(self.cut)))
        points[::4] /= 2 * np.sqrt(len(self.cut) + 1)
        points[1::4] *= 8
        points[2::4] *= 8
        return self.confined(points)

    def confined(self, points: Array) -> Array:
        states, others = np.split(points, [len(self._round)], axis=1)
        return np.hstack(
            [states / np.linalg.norm(states, axis=1, keepdims=True).clip(min=1), others.clip(-1, 1)]
        )

    def at(self, frame: torch.Tensor, points: Array) -> tuple[torch.Tensor, torch.Tensor]:
        """The centres and the errors of J, one of each for each point."""
        spread, round_ = frame @ frame.T, self._round
        states = (
            torch.as_tensor(points[:, : len(round_)]) @ torch.linalg.cholesky(spread[round_][:, round_]).T
        )
        reach, others = spread.diagonal().sqrt(), iter(points[:, len(round_) :].T)
        # A cut variable's position, or another's half-width.
        columns = []
        for k, middle, half in zip(self._order, self._middles, self._halves, strict=True):
            if k in round_:
                columns.append(states[:, round_.index(k)])
            elif k in self.cut:
                columns.append(torch.as_tensor(middle + half * next(others)))
            else:
                columns.append((reach[k] if k < self._n else torch.tensor(half)).expand(len(points)))
        settings = torch.stack(columns, dim=1) if columns else torch.zeros(len(points), 0, dtype=frame.dtype)
        plain = settings.detach().numpy()
        moving = [j for j, k in enumerate(self._order) if k < self._n and settings.requires_grad]
        steps = _STEP * self._halves[moving]
        nudges = np.vstack([np.zeros(len(self._order)), np.eye(len(self._order))[moving] * steps[:, None]])
        values = self._matrices(plain + nudges[:, None])
        found = torch.as_tensor(values[:, 0])
        if moving:
            slopes = torch.as_tensor((values[:, 1:] - values[:, :1]) / steps[:, None, None, None])
            change = (settings - settings.detach())[:, moving]
            found = found + (slopes * change.T[:, :, None, None]).sum(dim=1)
        return found[0], found[1]

    def _matrices(self, settings: Array) -> Array:
        flat = settings.reshape(settings.shape[0] * settings.shape[1], -1)
        boxes = np.where(self._is_cut, flat, self._middles)[..., None] + (flat * ~self._is_cut)[..., None] * (
            -1,
            1,
        )
        found = self._enclosure(boxes if self._order else np.zeros((len(flat), 1, 2)))
        both = np.stack([found.centres, found.errors + np.abs(found.slopes).sum(axis=1)])
        return both.reshape(2, *settings.shape[:2], *both.shape[2:])
