"""Samples and sizes of a sublevel set {x within the ranges : V(x) ≤ level}. Nothing here is a proof."""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import bounds, compile_program
from ddneural.system.design import Design

_CHUNK = 4096


class Region:
    """The set, covered by small boxes, so that it can be sampled evenly however thin or bent it is."""

    def __init__(self, design: Design, level: float, most_boxes: int = 2000) -> None:
        self.design, self.level = design, level
        n, centre, ranges = len(design.model.states), design.centre, design.problem.ranges
        self.frame = round_frame(design)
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
        ranges, kept = self.design.problem.ranges, []
        for first in range(0, count, _CHUNK):
            # Every box has the same size, and takes its turn.
            turns = np.arange(first, min(first + _CHUNK, count)) + rng.random()
            boxes = self.boxes[np.minimum((turns * len(self.boxes) / count).astype(int), len(self.boxes) - 1)]
            states = self.design.centre + rng.uniform(boxes[..., 0], boxes[..., 1]) @ self.frame.T
            states = states[((ranges[:, 0] <= states) & (states <= ranges[:, 1])).all(axis=1)]
            kept.append(states[self.design.lyapunov(states) <= self.level])
        return np.concatenate(kept)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """About `count` states spread evenly over the set, in random order; never none."""
        share = max(len(self.draw(_CHUNK, rng)) / _CHUNK, 0.02)
        states = np.vstack([self.draw(int(count / share), rng), self.design.centre])
        return rng.permutation(states)

    def volume(self) -> tuple[float, float]:
        """The size in the user's units, and a standard error that errs on the large side."""
        count = 40_000 * max(1, len(self.frame) - 1)
        share = len(self.draw(count, np.random.default_rng(0))) / count
        whole = abs(np.linalg.det(self.frame)) * np.prod(np.diff(self.boxes[0], axis=1)) * len(self.boxes)
        return float(whole * share), float(whole * np.sqrt(share * (1 - share) / count))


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
