"""A record of operations on matrices, in which nothing is computed twice."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, int]
Corner: TypeAlias = tuple[int, int]
"""The first row and column of a block."""

VIEWS = ("block", "transpose", "broadcast", "fixed")
"""These compute nothing: they read their operand's memory in another way."""


@dataclass(eq=False, slots=True)
class Entry:
    """A matrix. `operation` is a NumPy ufunc, or else the name of the method of `Tape` that made it."""

    operation: Any
    operands: tuple["Entry", ...]
    shape: Shape
    detail: Any
    order: int
    number: float | None = None
    """For a constant whose elements are all the same."""


class Tape:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._known: dict[Hashable, Entry] = {}

    def _enter(self, operation: Any, operands: Sequence[Entry], shape: Shape, detail: Any = None) -> Entry:
        key = operation, tuple(operands), shape, detail
        if (entry := self._known.get(key)) is None:
            entry = self._known[key] = Entry(operation, key[1], shape, detail, len(self.entries))
            self.entries.append(entry)
        return entry

    def argument(self, shape: Shape) -> Entry:
        return self._enter("argument", (), shape, len(self.entries))

    def constant(self, values: Any) -> Entry:
        array = np.array(values, dtype=float, ndmin=2)
        entry = self._enter("constant", (), (array.shape[0], array.shape[1]), data := array.tobytes())
        if data == data[:8] * array.size:
            entry.number = float(array[0, 0])
        return entry

    def unary(self, function: np.ufunc, operand: Entry) -> Entry:
        return self._enter(function, (operand,), operand.shape)

    def binary(self, function: np.ufunc, a: Entry, b: Entry) -> Entry:
        shape = max(a.shape[0], b.shape[0]), max(a.shape[1], b.shape[1])
        if any(size not in (1, full) for size, full in zip(a.shape + b.shape, 2 * shape, strict=True)):
            raise ValueError(f"the shapes {a.shape} and {b.shape} do not broadcast")
        if function is np.add or function is np.multiply:
            a, b = (b, a) if (b.number is None, -b.order) > (a.number is None, -a.order) else (a, b)
        if b.number == _NEUTRAL.get(function, np.nan):
            return self.broadcast(a, shape)
        return self._enter(function, (a, b), shape)

    def matmul(self, a: Entry, b: Entry) -> Entry:
        if a.shape[1] != b.shape[0]:
            raise ValueError(f"the shapes {a.shape} and {b.shape} do not multiply")
        if a.shape[1] == 1:
            return self.binary(np.multiply, a, b)
        return self._enter("matmul", (a, b), (a.shape[0], b.shape[1]))

    def summed(self, entry: Entry, shape: Shape) -> Entry:
        """Along each axis on which `shape` is 1."""
        if shape[1] != entry.shape[1]:
            entry = self.matmul(entry, self.constant(np.ones((entry.shape[1], 1))))
        if shape[0] != entry.shape[0]:
            entry = self.matmul(self.constant(np.ones((1, entry.shape[0]))), entry)
        return entry

    def block(self, entry: Entry, corner: Corner, shape: Shape) -> Entry:
        if shape == entry.shape:
            return entry
        if entry.operation == "block":
            row, column = entry.detail
            return self.block(entry.operands[0], (row + corner[0], column + corner[1]), shape)
        if entry.operation == "assembled":  # a component of a stack is what was stacked
            touched = [
                (part, at)
                for part, at in zip(entry.operands, entry.detail, strict=True)
                if all(at[k] < corner[k] + shape[k] and corner[k] < at[k] + part.shape[k] for k in (0, 1))
            ]
            if len(touched) == 1 and (touched[0][0].shape, touched[0][1]) == (shape, corner):
                return touched[0][0]
        return self._enter("block", (entry,), shape, corner)

    def transpose(self, entry: Entry) -> Entry:
        if entry.operation == "transpose":
            return entry.operands[0]
        return self._enter("transpose", (entry,), (entry.shape[1], entry.shape[0]))

    def broadcast(self, entry: Entry, shape: Shape) -> Entry:
        return entry if shape == entry.shape else self._enter("broadcast", (entry,), shape)

    def reshape(self, entry: Entry, shape: Shape) -> Entry:
        if 1 not in (entry.shape[0], shape[0]) and shape != entry.shape:
            raise ValueError("a recording reshapes only from one row, or to one")
        return entry if shape == entry.shape else self._enter("reshape", (entry,), shape)

    def fixed(self, entry: Entry) -> Entry:
        """The same values, but no gradient passes."""
        return self._enter("fixed", (entry,), entry.shape)

    def assembled(self, parts: Sequence[tuple[Entry, Corner]], shape: Shape) -> Entry:
        """Zeros, to which each part is added at its corner."""
        if len(parts) == 1 and parts[0][0].shape == shape:
            return parts[0][0]
        return self._enter("assembled", [part for part, _ in parts], shape, tuple(at for _, at in parts))

    def defined(self, entry: Entry, otherwise: float) -> Entry:
        """With `otherwise` for NaN, and a huge number for infinity."""
        return self._enter("defined", (entry, self.constant(otherwise)), entry.shape)

    def opaque(self, function: Callable[[Any], Any], entry: Entry, shape: Shape) -> Entry:
        """Any function of an array. No gradient passes."""
        return self._enter("opaque", (entry,), shape, function)


_NEUTRAL: dict[np.ufunc, float] = {np.add: 0.0, np.subtract: 0.0, np.multiply: 1.0, np.divide: 1.0}
