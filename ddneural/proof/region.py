"""Samples and sizes of a sublevel set {x within the ranges : V(x) ≤ level}. Nothing here is a proof."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import NUMPY, Array
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import bounds, compile_program
from ddneural.proof.sampling import lyapunov_at
from ddneural.system.design import Design

_CHUNK = 4096
_MOST_COVERED = 6  # above this many states, next to nothing of a cover by boxes lies in the set
_RAYS = 20_000
_LEAST_FILLED = 0.02  # of a cover; an emptier one yields fewer samples than are asked for


class Region:
    """The set, which can be sampled evenly and measured in any dimension."""

    def __init__(self, design: Design, level: float, most_boxes: int = 2000) -> None:
        self.design, self.level, self._most_boxes = design, level, most_boxes

    @cached_property
    def _cover(self) -> "BoxCover | RayCover":
        if len(self.design.centre) > _MOST_COVERED:
            return RayCover(self.design, self.level)
        cover = BoxCover(self.design, self.level, self._most_boxes)
        if len(cover.draw(_CHUNK, np.random.default_rng(0))) > _LEAST_FILLED * _CHUNK:
            return cover
        # A large set may have bent far away from its shape near the equilibrium.
        upright = BoxCover(self.design, self.level, self._most_boxes, along_states=True)
        return min(cover, upright, key=lambda each: each.size)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """About `count` states spread evenly over the set, in random order; never none."""
        return rng.permutation(np.vstack([self._cover.sample(count, rng), self.design.centre]))

    def volume(self) -> tuple[float, float]:
        """The size in the user's units, and its standard error: zero for an ellipsoid within the ranges."""
        if (frame := self._ellipsoid()) is not None:
            return _ball_volume(frame), 0.0
        return self._cover.volume()

    def reach(self) -> Array:
        """Rows (low, high): how far each state goes in the set. Exact for an ellipsoid, else from samples."""
        if (frame := self._ellipsoid()) is not None:
            return np.asarray(self.design.centre[:, None] + np.outer(np.linalg.norm(frame, axis=1), (-1, 1)))
        states = self.sample(4000, np.random.default_rng(0))
        # Even samples of many dimensions keep far from the ends, which lie along the columns of their spread.
        offsets = states - self.design.centre
        rays = np.vstack([offsets.T @ offsets, -offsets.T @ offsets]) / (
            1e-300 + np.abs(offsets).sum(axis=0).max()
        )
        ends = self.design.centre + rays * _ray_lengths(self.design, self.level, rays)[:, None]
        states = np.vstack([states, ends])
        return np.column_stack([states.min(axis=0), states.max(axis=0)])

    def _ellipsoid(self) -> Array | None:
        """The F for which the set is centre + F · unit ball, if there is one."""
        lyapunov, centre = self.design.lyapunov, self.design.centre
        if (
            lyapunov.form != "squares"
            or lyapunov.network.layers
            or "deployment.filter" in self.design.problem.demands
        ):
            return None
        try:
            frame = np.linalg.inv(np.linalg.qr(lyapunov.network.linear, mode="r"))
        except np.linalg.LinAlgError:
            return None
        frame = math.sqrt(self.level) * frame / lyapunov.scaling.gain[:, None]
        room = np.abs(self.design.problem.ranges - centre[:, None]).min(axis=1)
        return frame if (np.linalg.norm(frame, axis=1) <= room).all() else None


class RayCover:
    """The set as seen along rays from its centre, in a frame in which it is about round.

    A part that lies behind a gap may be left out, so the volume errs on the small side if it is biased.
    """

    def __init__(self, design: Design, level: float) -> None:
        self.design, self.level, self.frame = design, level, round_frame(design)
        rng, n = np.random.default_rng(1), len(self.frame)
        for _ in range(5):
            # The rays' ends, weighted by the volume of their cones, have the set's own shape.
            ends, logs = self._ends(200 * n, rng)
            weights = np.exp((logs - logs.max()) * min(1.0, 1.5 / (logs.std() + 1e-300)))
            self.frame = np.linalg.cholesky(n * (ends.T * weights) @ ends / weights.sum())

    def _ends(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Where rays leave the set, as offsets, and the log of each cone's volume over the unit ball's."""
        rays = rng.standard_normal((count, len(self.frame)))
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ self.frame.T
        lengths = _ray_lengths(self.design, self.level, rays)
        return rays * lengths[:, None], len(self.frame) * np.log(lengths)

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A state in each cone, and its weight: zero outside the set."""
        ends, logs = self._ends(count, rng)
        states = self.design.centre + ends * rng.random((count, 1)) ** (1 / len(self.frame))
        return states, np.exp(logs) * _contains(self.design, self.level, states)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        states, weights = self._draw(4 * count, rng)
        with np.errstate(divide="ignore"):  # a weighted choice without repeats
            order = np.argsort(rng.exponential(size=len(weights)) / weights)[:count]
        return np.asarray(states[order[weights[order] > 0]])

    def volume(self) -> tuple[float, float]:
        sizes = _ball_volume(self.frame) * self._draw(_RAYS, np.random.default_rng(0))[1]
        return float(sizes.mean()), float(sizes.std() / math.sqrt(_RAYS) + 1e-4 * sizes.mean())


class BoxCover:
    """The set, covered by small boxes, so that it can be sampled evenly however thin or bent it is."""

    def __init__(
        self, design: Design, level: float, most_boxes: int = 2000, along_states: bool = False
    ) -> None:
        self.design, self.level = design, level
        n, centre, ranges = len(design.model.states), design.centre, design.problem.ranges
        self.frame = np.diag(np.ptp(ranges, axis=1)) if along_states else round_frame(design)
        graph = Graph()
        state = graph.column(centre) + graph.matmul(self.frame, graph.variables(n))
        program = compile_program([*state, *design.lyapunov.features(graph, state)], n)
        corners = np.linalg.inv(self.frame)[:, :, None] * (ranges - centre[:, None])
        boxes = np.stack([corners.min(axis=2).sum(axis=1), corners.max(axis=2).sum(axis=1)], axis=1)[None]
        for _ in range(60 * n):
            if len(boxes) >= most_boxes * max(1, n - 2) ** 2:
                break
            side = np.argmax(boxes[0, :, 1] - boxes[0, :, 0])
            lower, upper = boxes.copy(), boxes.copy()
            lower[:, side, 1] = upper[:, side, 0] = boxes[:, side].mean(axis=1)
            boxes = np.concatenate([lower, upper])
            ends, features = np.split(bounds(program, boxes), [n], axis=1)
            least = features[:, 0, 0]
            if design.lyapunov.form == "squares":
                least = (np.clip(0.0, features[..., 0], features[..., 1]) ** 2).sum(axis=1)
            outside = (ends[..., 0] > ranges[:, 1]) | (ends[..., 1] < ranges[:, 0])
            boxes = boxes[~(outside.any(axis=1) | (least > level))]
        self.boxes = boxes

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Those of `count` even draws from the cover that fall in the set, one a row."""
        kept = []
        for first in range(0, count, _CHUNK):
            # Every box has the same size, and takes its turn.
            turns = np.arange(first, min(first + _CHUNK, count)) + rng.random()
            boxes = self.boxes[np.minimum((turns * len(self.boxes) / count).astype(int), len(self.boxes) - 1)]
            states = self.design.centre + rng.uniform(boxes[..., 0], boxes[..., 1]) @ self.frame.T
            kept.append(states[_contains(self.design, self.level, states)])
        return np.concatenate(kept)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        share = max(len(self.draw(_CHUNK, rng)) / _CHUNK, _LEAST_FILLED)
        return self.draw(int(count / share), rng)

    def volume(self) -> tuple[float, float]:
        """The size in the user's units, and a standard error that errs on the large side."""
        count = 40_000 * max(1, len(self.frame) - 1)
        share = len(self.draw(count, np.random.default_rng(0))) / count
        return self.size * share, self.size * math.sqrt(share * (1 - share) / count)

    @property
    def size(self) -> float:
        """The volume of all the boxes."""
        each = abs(np.linalg.det(self.frame)) * np.prod(np.diff(self.boxes[0], axis=1))
        return float(each * len(self.boxes))


def round_frame(design: Design) -> Array:
    """A lower triangular F for which V(x* + F z) ≈ ‖z‖² near the equilibrium, if V has a minimum there."""
    sizes, step = 1.0 / design.lyapunov.scaling.gain, 1e-5
    offsets = step * np.diag(sizes)
    centre = design.centre[:, None]
    ahead, behind = (design.lyapunov.with_gradient(NUMPY, centre + sign * offsets)[1] for sign in (1, -1))
    half_hessian = sizes[:, None] * (ahead - behind) / (4 * step)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(half_hessian + half_hessian.T) / 2)
    if not curvatures[0] > 1e-9 * curvatures[-1] > 0:
        return np.diag(sizes)
    frame: Array = sizes[:, None] * np.linalg.cholesky(axes / curvatures @ axes.T)
    return frame


def _ball_volume(frame: Array) -> float:
    n = len(frame)
    return math.exp(np.linalg.slogdet(frame)[1] + n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1))


def _contains(design: Design, level: float, states: Array) -> NDArray[np.bool_]:
    """The constraints cut the set of a filter. Any other certified set lies within them."""
    with np.errstate(all="ignore"):
        safe = (np.array(design.specification.safe(NUMPY, states.T)) <= 0).all(axis=0)
    return np.asarray(safe & (lyapunov_at(design, states) <= level))


def _ray_lengths(design: Design, level: float, rays: Array) -> Array:
    """The multiple of each ray at which it leaves the set, by bisection on its logarithm."""
    room = design.problem.ranges - design.centre[:, None]
    longest = 1 / (np.maximum(rays / room[:, 0], rays / room[:, 1]).max(axis=1) + 1e-300)
    lengths = longest * 2.0**-32
    for octaves in 2.0 ** np.arange(4, -20, -1):
        trial = lengths * 2.0**octaves
        lengths = np.where(_contains(design, level, design.centre + rays * trial[:, None]), trial, lengths)
    return np.asarray(lengths)
