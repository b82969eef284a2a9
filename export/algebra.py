"""What an exported function may do beyond the proof's algebra: wrap, clip, and test for NaN."""

from typing import Protocol

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.rounding.policies import ClippingAlgebra, ClippingNumpy
from ddneural.system.memory import MEMORY_NUMPY


class ExportAlgebra(ClippingAlgebra, Protocol):
    def floor(self, value: Value) -> Value: ...

    def join(self, *vectors: Value) -> Value:
        """The vectors end to end."""

    def lookup(self, table: Array, index: Value) -> Value:
        """The row of the table whose number is the scalar `index`, rounded down and held within the table."""

    def filled(self, value: float, size: int) -> Value:
        """A fallback with this value in every component."""

    def finite(self, *vectors: Value, given: Value = None) -> Value:
        """The test that no component is NaN or infinite, and that the earlier test `given` holds too."""

    def choose(self, test: Value, value: Value, fallback: Value) -> Value: ...

    def unless(self, alarm: Value, value: Value, fallback: Value) -> Value:
        """`value` if the number `alarm` is 0, and `fallback` if it is positive."""

    def finite_or(self, value: Value, fallback: Array) -> Value:
        """Each component, or its fallback if it is NaN or infinite."""


class NumpyExport(ClippingNumpy):
    def floor(self, value: Value) -> Value:
        return np.floor(value)

    def join(self, *vectors: Value) -> Value:
        return MEMORY_NUMPY.join(*vectors)

    def lookup(self, table: Array, index: Value) -> Value:
        return table[np.clip(np.nan_to_num(np.ravel(index)), 0, len(table) - 1).astype(int)].T

    def filled(self, value: float, size: int) -> Value:
        return value

    def finite(self, *vectors: Value, given: Value = True) -> Value:
        return given & np.isfinite(self.join(*vectors)).all(axis=0)

    def choose(self, test: Value, value: Value, fallback: Value) -> Value:
        return np.where(test, value, fallback)

    def unless(self, alarm: Value, value: Value, fallback: Value) -> Value:
        return np.where(alarm > 0, fallback, value)

    def finite_or(self, value: Value, fallback: Array) -> Value:
        return np.where(np.isfinite(value), value, fallback[:, None])


NUMPY_EXPORT = NumpyExport()
