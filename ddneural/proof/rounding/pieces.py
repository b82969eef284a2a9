"""A network's float32 bound, with an activation of several steps bounded on short pieces of its argument.

On a wide box, the bound of x · sigmoid(x) takes the largest x together with the sigmoid's steepest slope,
though they lie far apart. Over a few layers that would cost a factor of thousands.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import add, mul

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.rounding.error_algebra import Cells, UnboundedError
from ddneural.system.policy import Layer, through_layers

_PIECES = 256


def bounded_network(layers: Sequence[Layer], fed: Cells, bound: Callable[[Layer, Cells], Cells]) -> Cells:
    """The last layer's output. `bound` gives that of one layer."""

    def step(layer: Layer, hidden: _Units) -> _Units:
        on_boxes = bound(layer, hidden.on_boxes)
        if layer.weight.ndim == 1 and hidden.on_pieces is not None:
            with suppress(UnboundedError):
                return _Units(on_boxes, bound(layer, hidden.on_pieces), hidden.argument)
        return _Units.cut(on_boxes)

    if not any(layer.sources for layer in layers):
        whole: Cells = through_layers(layers, fed, bound)
    else:
        whole = through_layers(layers, _Units.cut(fed), step).on_boxes
    return whole


@dataclass(frozen=True, eq=False)
class _Argument:
    """An earlier output, with the `edges` of the pieces into which each unit's whole range is cut."""

    on_boxes: Cells
    edges: Array

    def greatest(self, on_pieces: Array) -> Array:
        """For each unit and box, the largest value on the pieces that together cover the box's range."""
        rows = []
        every = np.broadcast_to(on_pieces, (len(self.edges), _PIECES))
        for edges, low, high, values in zip(
            self.edges, self.on_boxes.low, self.on_boxes.high, every, strict=True
        ):
            first, last = np.searchsorted(edges[1:-1], (low, high))
            # Of the runs between these indices, every second one is a box's. The last index must exist.
            rows.append(
                np.maximum.reduceat(np.append(values, 0.0), np.column_stack([first, last + 1]).ravel())[::2]
            )
        return np.array(rows)


@dataclass(frozen=True, eq=False)
class _Units:
    """Two bounds of one vector. If there are pieces, each unit depends only on its own of `argument`."""

    on_boxes: Cells
    on_pieces: Cells | None = None
    argument: _Argument | None = None

    @classmethod
    def cut(cls, cells: Cells) -> "_Units":
        """The pieces are shortest near zero, where activations bend. Each has the errors of the worst box."""
        low, high = cells.low.min(axis=1), cells.high.max(axis=1)
        edges = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _PIECES + 1, axis=1))
        edges = np.sort(np.clip(edges, low[:, None], high[:, None]))
        edges[:, 0], edges[:, -1] = low, high
        error, mass = (part.max(axis=1, keepdims=True) for part in (cells.error, cells.mass))
        pieces = Cells(edges[:, :-1], edges[:, 1:], error, mass, np.max(cells.roundings))
        return cls(cells, pieces, _Argument(cells, edges))

    def __add__(self, other: "_Units") -> "_Units":
        return self._joined(add, other)

    def __mul__(self, other: "_Units") -> "_Units":
        return self._joined(mul, other)

    def _joined(self, join: Callable[[Cells, Cells], Cells], other: "_Units") -> "_Units":
        boxes, argument = join(self.on_boxes, other.on_boxes), self.argument
        if argument is None or argument is not other.argument:
            return _Units(boxes)
        assert self.on_pieces is not None and other.on_pieces is not None
        pieces = join(self.on_pieces, other.on_pieces)
        # Both bound the same value and the same terms of its open sum, so the better of each part holds.
        boxes = replace(
            boxes,
            low=np.maximum(boxes.low, -argument.greatest(-pieces.low)),
            high=np.minimum(boxes.high, argument.greatest(pieces.high)),
            error=np.minimum(boxes.error, argument.greatest(pieces.error)),
            mass=np.minimum(boxes.mass, argument.greatest(pieces.mass)),
        )
        return _Units(boxes, pieces, argument)
