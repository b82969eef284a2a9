"""Stand-ins for NumPy arrays of up to two dimensions, which write what is done with them on a tape."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ddneural.algebra import NumpyAlgebra, Value, Weights
from ddneural.synthesis.recording.entries import Entry, Shape, Tape


class Traced(NDArrayOperatorsMixin):
    """On the tape, a vector is one row. A comparison gives zeros and ones."""

    def __init__(self, tape: Tape, entry: Entry, ndim: int) -> None:
        self.tape, self.entry, self.ndim = tape, entry, ndim
        self.shape = entry.shape[2 - ndim :]

    # Code that is written over an algebra may ask whether a value is a plain number, and keep values by key.
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__
    __iadd__, __isub__, __imul__ = (getattr(NDArrayOperatorsMixin, f"__{n}__") for n in ("add", "sub", "mul"))

    def __bool__(self) -> bool:
        raise TypeError("a recording cannot branch on a value")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Value]:
        return (self[k] for k in range(len(self)))

    def __pow__(self: Value, power: int) -> Value:
        if power < 0:
            return np.reciprocal(self) ** -power
        return self if power == 1 else self * self ** (power - 1)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **keys: Any) -> Value:
        if method != "__call__" or keys:
            return NotImplemented
        tape, ndim = self.tape, max(map(_ndim, operands))
        if function is np.matmul:
            a, b = operands
            if 0 in a.shape:
                return np.zeros(a.shape[:-1] + b.shape[1:])
            if b.ndim == 1:
                return (a @ b[:, None])[:, 0]
            return Traced(tape, tape.matmul(self._entry(a), self._entry(b)), a.ndim)
        if any(isinstance(operand, np.ndarray) and not operand.size for operand in operands):
            return np.zeros(np.broadcast_shapes(*(operand.shape for operand in operands)))
        if function is np.negative:
            return self * -1.0
        if function is np.greater:
            function, operands = np.less, operands[::-1]
        make = tape.unary if len(operands) == 1 else tape.binary
        return Traced(tape, make(function, *map(self._entry, operands)), ndim)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keys: Any) -> Value:
        if function is np.concatenate and not keys and all(part.ndim == 1 for part in arguments[0]):
            parts, size = [], 0
            for part in filter(len, arguments[0]):
                parts.append((self._entry(part), (0, size)))
                size += len(part)
            return Traced(self.tape, self.tape.assembled(parts, (1, size)), 1)
        return NotImplemented

    def __getitem__(self, index: Any) -> Value:
        index = index if isinstance(index, tuple) else (index,)
        if index == (slice(None), None) and self.ndim == 1:
            return Traced(self.tape, self.tape.transpose(self.entry), 2)
        index = (0,) * (2 - self.ndim) + index + (slice(None),) * (self.ndim - len(index))
        rows, columns = (range(size)[i] for size, i in zip(self.entry.shape, index, strict=True))
        kept = [span for span in (rows, columns) if isinstance(span, range)]
        if not all(kept):
            return np.zeros([len(span) for span in kept])
        if any(span.step != 1 for span in kept):
            raise IndexError("a recording takes only contiguous slices")
        a, b = (span if isinstance(span, range) else [span] for span in (rows, columns))
        entry = self.tape.block(self.entry, (a[0], b[0]), (len(a), len(b)))
        return Traced(
            self.tape, self.tape.transpose(entry) if len(kept) == 1 and len(a) > 1 else entry, len(kept)
        )

    @property
    def T(self) -> "Traced":
        return Traced(self.tape, self.tape.transpose(self.entry), 2) if self.ndim == 2 else self

    def reshape(self, shape: tuple[int, ...]) -> "Traced":
        return Traced(self.tape, self.tape.reshape(self.entry, as_matrix(shape)), len(shape))

    def sum(self, axis: int | None = None) -> "Traced":
        if axis is None or self.ndim < 2:
            return Traced(self.tape, self.tape.summed(self.entry, (1, 1)), 0)
        entry = (self.T if axis else self).entry
        return Traced(self.tape, self.tape.summed(entry, (1, entry.shape[1])), 1)

    def mean(self) -> Value:
        return self.sum() * (1 / (self.entry.shape[0] * self.entry.shape[1]))

    def clip(self: Value, min: Value = None, max: Value = None) -> Value:
        raised = self if min is None else np.maximum(self, min)
        return raised if max is None else np.minimum(raised, max)

    def _entry(self, value: Value) -> Entry:
        return value.entry if isinstance(value, Traced) else self.tape.constant(value)


def as_matrix(shape: tuple[int, ...]) -> Shape:
    *_, rows, columns = 1, 1, *shape
    return rows, columns


def _ndim(value: Value) -> int:
    return getattr(value, "ndim", 0)


def fixed(value: Value) -> Value:
    """The same values, but no gradient passes."""
    if not isinstance(value, Traced):
        return value
    return Traced(value.tape, value.tape.fixed(value.entry), value.ndim)


def defined(value: Value, otherwise: float) -> Value:
    """With `otherwise` for NaN, and a huge number for infinity."""
    if not isinstance(value, Traced):
        return np.nan_to_num(value, nan=otherwise)
    return Traced(value.tape, value.tape.defined(value.entry, otherwise), value.ndim)


def opaque(function: Callable[[Any], Any], value: Value, shape: tuple[int, ...]) -> Value:
    """Any function of an array, with an answer of this shape. No gradient passes."""
    if not isinstance(value, Traced):
        return function(value)
    return Traced(value.tape, value.tape.opaque(function, value.entry, as_matrix(shape)), len(shape))


class TracingAlgebra(NumpyAlgebra):
    """Values and weights may be traced. Whatever involves only arrays is computed at once."""

    def number(self, value: Value) -> Value:
        return value.reshape((1,)) if isinstance(value, Traced) else super().number(value)

    def column(self, values: Weights) -> Value:
        return values[:, None] if isinstance(values, Traced) else super().column(values)

    def stack(self, scalars: Sequence[Value]) -> Value:
        if (some := next((scalar for scalar in scalars if isinstance(scalar, Traced)), None)) is None:
            return super().stack(scalars)
        tape, count = some.tape, max(map(len, scalars))
        parts = [(tape.broadcast(some._entry(s), (1, count)), (k, 0)) for k, s in enumerate(scalars)]
        return Traced(tape, tape.assembled(parts, (len(scalars), count)), 2)


TRACING = TracingAlgebra()
