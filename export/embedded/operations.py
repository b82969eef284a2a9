"""An algebra that records float32 vector operations, for the ONNX and C writers to spell out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ddneural.algebra import Array, Weights


@dataclass(frozen=True, eq=False)
class Operation:
    """A vector of `size` floats, made from `operands`. `values` holds the constants, not yet rounded.

    | kind | result |
    |---|---|
    | state, constant | the function's argument; `values` |
    | port | the argument called `name`, where there are several |
    | add, subtract, multiply, larger, tanh, floor | element by element |
    | matmul | the matrix `values` times the operand |
    | pick, join | the component number `values[0]`; the operands end to end |
    | clip | the operand held within the rows (low, high) of `values` |
    | within | 1 if every component is within its row of `values`, else (also for NaN) 0 |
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
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        return Operation("add", self.size, (self, other))

    def __sub__(self, other: "Operation") -> "Operation":
        return self if other.is_zero else Operation("subtract", self.size, (self, other))

    def __mul__(self, other: "Operation") -> "Operation":
        return Operation("multiply", self.size, (self, other))

    def __getitem__(self, index: int) -> "Operation":
        return self if self.size == 1 else Operation("pick", 1, (self,), np.array([index], dtype=float))

    def floor(self) -> "Operation":
        return Operation("floor", self.size, (self,))

    def uses(self) -> "Counter[Operation]":
        """How often each operation that leads to this one is an operand."""
        counts, pending = Counter([self]), [self]
        while pending:
            for operand in pending.pop().operands:
                counts[operand] += 1
                if counts[operand] == 1:
                    pending.append(operand)
        return counts


@dataclass(frozen=True, eq=False)
class Routine:
    """An exported function of the state. It returns `fallback` for a state that is not finite."""

    output: Operation
    fallback: Array


class Recorder:
    def number(self, value: float) -> Operation:
        return self.column([value])

    def column(self, values: Weights) -> Operation:
        return Operation("constant", len(values), values=np.asarray(values, dtype=float))

    def stack(self, scalars: Sequence[Operation]) -> Operation:
        if len(scalars) == 1:
            return scalars[0]
        return Operation("join", sum(part.size for part in scalars), tuple(scalars))

    def matmul(self, matrix: Weights, vector: Operation) -> Operation:
        return Operation("matmul", len(matrix), (vector,), np.asarray(matrix, dtype=float))

    def total(self, vector: Operation) -> Operation:
        return self.matmul(np.ones((1, vector.size)), vector)

    def apply(self, function: str, value: Operation) -> Operation:
        if function != "tanh":
            raise ValueError(f"{function} cannot be exported in float32")
        if value.kind == "constant":
            return self.column(np.tanh(value.values))
        return Operation("tanh", value.size, (value,))


RECORDER = Recorder()
