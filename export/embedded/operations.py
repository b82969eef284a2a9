"""An algebra that records float32 vector operations, for the ONNX and C writers to spell out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ddneural.algebra import FUNCTIONS, Array, Weights
from ddneural.elementary import RUNTIMES

EXPORTED = (*RUNTIMES, "relu", "reciprocal", "sign")


@dataclass(frozen=True, eq=False)
class Operation:
    """A vector of `size` floats, made from `operands`. `values` holds the constants, not yet rounded.

    | kind | result |
    |---|---|
    | port, constant | the argument called `name`; `values` |
    | add, subtract, multiply, larger, negate, floor, and each of `EXPORTED` | element by element |
    | finite_or | each component, or its entry of `values` if it is NaN or infinite |
    | matmul | the matrix `values` times the operand |
    | pick, part | the component number `values[0]`; `size` components from there on |
    | repeat | a scalar in every component; only as the operand of an operation on two vectors |
    | lookup | the row of `values` whose number is the operand |
    | join | the operands end to end |
    | clip | the operand held within the rows (low, high) of `values` |
    | within | 1 if every component is within its row of `values`, else (also for NaN) 0 |
    | finite, zero | the test that the operand is finite; that it is 0 |
    | choose | of a test, a fallback and a value, the value if the test holds |
    """

    kind: str
    size: int
    operands: tuple["Operation", ...] = ()
    values: Array = field(default_factory=lambda: np.zeros(0))
    name: str = ""

    @property
    def is_zero(self) -> bool:
        return self.kind == "constant" and not self.values.any()

    def __add__(self, other: "Operation") -> "Operation":
        if self.size == other.size and (self.is_zero or other.is_zero):
            return other if self.is_zero else self
        return self.paired("add", other)

    def __sub__(self, other: "Operation") -> "Operation":
        return self if other.is_zero and other.size <= self.size else self.paired("subtract", other)

    def __mul__(self, other: "Operation") -> "Operation":
        return self.paired("multiply", other)

    def __neg__(self) -> "Operation":
        if self.kind == "constant":
            return Operation("constant", self.size, values=-self.values)
        return Operation("negate", self.size, (self,))

    def __getitem__(self, index: int | slice) -> "Operation":
        if isinstance(index, slice):
            start, end, stride = index.indices(self.size)
            if stride != 1:
                return RECORDER.stack([self[k] for k in range(start, end, stride)])
            return Operation("part", end - start, (self,), np.array([start], dtype=float))
        place = range(self.size)[index]
        return self if self.size == 1 else Operation("pick", 1, (self,), np.array([place], dtype=float))

    def paired(self, kind: str, other: "Operation") -> "Operation":
        """An operation on both, element by element. A scalar meets every component of a vector."""
        size = max(self.size, other.size)
        if {self.size, other.size} - {1, size}:
            raise ValueError(f"cannot {kind} vectors of {self.size} and {other.size} components")
        operands = (v if v.size == size else Operation("repeat", size, (v,)) for v in (self, other))
        return Operation(kind, size, tuple(operands))

    def uses(self) -> "Counter[Operation]":
        """How often each operation that leads to this one is an operand."""
        counts, pending = Counter([self]), [self]
        while pending:
            for operand in pending.pop().operands:
                counts[operand] += 1
                if counts[operand] == 1:
                    pending.append(operand)
        return counts


class Recorder:
    def number(self, value: float) -> Operation:
        return self.column([value])

    def column(self, values: Weights) -> Operation:
        return Operation("constant", len(values), values=np.asarray(values, dtype=float))

    def stack(self, scalars: Sequence[Operation]) -> Operation:
        return self.join(*scalars)

    def join(self, *vectors: Operation) -> Operation:
        vectors = tuple(vector for vector in vectors if vector.size)
        return vectors[0] if len(vectors) == 1 else Operation("join", sum(v.size for v in vectors), vectors)

    def matmul(self, matrix: Weights, vector: Operation) -> Operation:
        return Operation("matmul", len(matrix), (vector,), np.asarray(matrix, dtype=float))

    def total(self, vector: Operation) -> Operation:
        return self.matmul(np.ones((1, vector.size)), vector)

    def apply(self, function: str, value: Operation) -> Operation:
        if function == "tan":
            return self.apply("sin", value) * self.apply("reciprocal", self.apply("cos", value))
        if function not in EXPORTED:
            raise ValueError(f"{function} cannot be exported in float32")
        if value.kind == "constant":
            return self.column(FUNCTIONS[function](value.values))
        return Operation(function, value.size, (value,))

    def larger(self, first: Operation, second: Operation) -> Operation:
        return first.paired("larger", second)

    def clip(self, value: Operation, bounds: Array) -> Operation:
        largest = float(np.finfo(np.float32).max)
        return Operation("clip", value.size, (value,), np.clip(bounds, -largest, largest))

    def floor(self, value: Operation) -> Operation:
        return Operation("floor", value.size, (value,))

    def lookup(self, table: Array, index: Operation) -> Operation:
        row = self.floor(self.clip(self.finite_or(index, np.zeros(1)), np.array([[0.0, len(table) - 1.0]])))
        return Operation("lookup", table.shape[1], (row,), np.asarray(table, dtype=float))

    def filled(self, value: float, size: int) -> Operation:
        return self.column(np.full(size, value))

    def finite(self, *vectors: Operation, given: Operation | None = None) -> Operation:
        return Operation("finite", 1, (self.join(*vectors, *(given.operands if given else ())),))

    def choose(self, test: Operation, value: Operation, fallback: Operation) -> Operation:
        return Operation("choose", value.size, (test, fallback, value))

    def unless(self, alarm: Operation, value: Operation, fallback: Operation) -> Operation:
        return self.choose(Operation("zero", 1, (alarm,)), value, fallback)

    def finite_or(self, value: Operation, fallback: Array) -> Operation:
        return Operation("finite_or", value.size, (value,), fallback)


RECORDER = Recorder()
