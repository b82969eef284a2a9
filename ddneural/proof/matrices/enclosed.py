"""A function's distance from a linear one, and its slopes, enclosed over boxes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.inequalities.graph import Graph, Node, ancestors
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import between, ends, hull_of_cells
from ddneural.proof.native.program import affine_bounds, bounds, compile_program
from ddneural.proof.native.taylor import Program

_BOXES = 128
"""The boxes of one enclosure: all the cells, each cut into equal parts."""
_GAIN_OF_A_CUT = 3  # between that for a product of two sides and that for a square


class Enclosed:
    """`outputs` in the graph's first `sides` variables. Any further variable is anywhere in [−1, 1]."""

    def __init__(self, graph: Graph, outputs: Sequence[Node], sides: int) -> None:
        self.graph, self.outputs, self.sides = graph, list(outputs), sides
        self._slopes: dict[tuple[Node, ...], list[Node]] = {}
        self._compiled: dict[tuple[Node, ...], Enclosed] = {}

    @cached_property
    def _program(self) -> Program:
        return compile_program(self.outputs, max(self.sides, 1))

    @cached_property
    def _is_affine(self) -> bool:
        return all(node.kind in ("sum", "variable") for node in ancestors(self.outputs))

    @cached_property
    def _kinks(self) -> list[Node]:
        return [node for node in ancestors(self.outputs) if node.kind == "abs"]

    def over(self, boxes: Ball) -> Ball:
        """One row for each box. NaN means no bound."""
        cells = np.stack(ends(boxes), axis=-1) if self.sides else np.zeros((len(boxes.middle), 1, 2))
        for side in self._sides_to_cut(cells):
            lower, upper = cells.copy(), cells.copy()
            lower[:, side, 1] = upper[:, side, 0] = cells[:, side].mean(axis=1)
            cells = np.concatenate([lower, upper])
        found = bounds(self._program, cells).reshape(-1, len(boxes.middle), len(self.outputs), 2)
        return between(found[..., 0].min(axis=0), found[..., 1].max(axis=0))

    def slopes_near(self, point: Array, widths: Array) -> Array:
        """About the Jacobian, from a box of these half-widths. It only proposes."""
        box = np.stack([point - widths, point + widths], axis=-1)[None]
        return np.asarray(affine_bounds(self._program, box)[1][0].T / widths)

    def less(self, linear: Array) -> "Enclosed":
        """The outputs minus `linear` times the first variables."""
        part = self.graph.matmul(linear, self.graph.variables(linear.shape[1]))
        return Enclosed(self.graph, [a - b for a, b in zip(self.outputs, part, strict=True)], self.sides)

    def steepness(self, boxes: Ball, variables: Value) -> Array:
        """[box, output, variable]: bounds on the slopes' sizes, which bound the change within a box."""
        key = tuple(variables)
        if key not in self._slopes:
            self._slopes[key] = [node for v in variables for node in self.graph.derivatives(self.outputs, v)]
        if (nodes := tuple(self._over_kinks(self._slopes[key], boxes))) not in self._compiled:
            self._compiled[nodes] = Enclosed(self.graph, nodes, self.sides)
        slopes = self._compiled[nodes]
        sizes = slopes.over(boxes).size if key else np.zeros((len(boxes.middle), 0))
        return sizes.reshape(len(sizes), len(key), len(self.outputs)).swapaxes(1, 2)

    def _over_kinks(self, slopes: list[Node], boxes: Ball) -> list[Node]:
        """The slope of |a| is anywhere in [−1, 1] if a may be zero."""
        graph, kinks = self.graph, self._kinks
        if not kinks:
            return slopes
        low, high = ends(
            hull_of_cells(Enclosed(graph, [k.operands[0] for k in kinks], self.sides).over(boxes))
        )
        free = graph.variables(len(kinks), 1 + max([self.sides, *(node.index for node in ancestors(slopes))]))
        signs = {
            kink.operands[0] * graph.apply("reciprocal", kink): (
                graph.number(1.0) if least > 0 else graph.number(-1.0) if most < 0 else any_slope
            )
            for kink, least, most, any_slope in zip(kinks, low, high, free, strict=True)
        }
        return graph.substitute(slopes, signs)

    def _sides_to_cut(self, cells: Array) -> list[int]:
        """The choice changes only how tight the enclosure is."""
        if self._is_affine:
            return []
        widest = cells[[np.argmax(np.nan_to_num(np.diff(cells, axis=-1)).sum(axis=(1, 2)))]]
        bends = np.nan_to_num(affine_bounds(self._program, widest)[3][0], nan=1.0, posinf=1.0)
        scores = (bends / (bends.sum(axis=0) + 1e-300)).sum(axis=1)
        sides: list[int] = []
        while scores.any() and len(cells) * 2 ** (len(sides) + 1) <= _BOXES:
            sides.append(int(np.argmax(scores)))
            scores[sides[-1]] /= _GAIN_OF_A_CUT
        return sides
