"""A Numba type for `LANES` doubles that move through the vector unit together, one box in each lane.

Every operation is IEEE 754's, rounded to nearest. Only `fma` may fuse, which rounds less, never more.
"""

import hashlib
import operator
from collections.abc import Callable, Collection
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

from ddneural.algebra import Array

LANES = 8

Lanes: TypeAlias = Any
"""One double for each box, in compiled code."""
Function = TypeVar("Function", bound=Callable[..., Any])

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
# Kernels allocate nothing, so they do without reference counts; a division by zero gives inf or NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_COMPILED = ("simd", "elementary", "taylor", "bounds", "quadratic", "adjoint", "splitting", "kernels")
SOURCE_HASH = hashlib.sha256(
    b"".join(Path(__file__).with_stem(n).read_bytes() for n in _COMPILED)
).hexdigest()
"""Numba notices edits only in an entry point's own file; closing over this makes it notice them all."""


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call. `njit` would do so anew for each literal argument."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A kernel so short that passing it its arguments would take longer than running it."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep the result on disk where there is a place for it."""
    try:
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, njit(**_OPTIONS)(function))


def allocate(rows: int) -> Array:
    """Zeroed rows of lanes that start on a cache line."""
    raw = np.zeros(rows * LANES + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + rows * LANES].reshape(rows, LANES)


def allocate_all(counts: Collection[int]) -> list[Array]:
    """The same for several arrays, in one piece."""
    rows = allocate(sum(counts))
    return [rows[end - count : end] for count, end in zip(counts, accumulate(counts), strict=True)]


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str) -> None:
        super().__init__(name)


_lanes, _mask = LanesType("lanes"), LanesType("mask")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == _lanes else _FLAGS)


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code for an operation on lanes and masks. A number among its arguments is copied to every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        spread = []
        for value, kind in zip(values, signature.args, strict=True):
            if isinstance(kind, types.Number):
                number = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_DOUBLES(None), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
            spread.append(value)
        return emit(builder, *spread)

    return generate


def _operation(result: Any, emit: Callable[..., Any]) -> Any:
    generate = _generator(emit)
    typers = (
        lambda _, a: (result(a), generate),
        lambda _, a, b: (result(a, b), generate),
        lambda _, a, b, c: (result(a, b, c), generate),
    )
    return intrinsic(typers[emit.__code__.co_argcount - 2])


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values
    )


def from_library(name: str) -> Any:
    """A function of the C library for which LLVM has no vector form, called on one lane after another."""

    def emit(builder: Any, lanes: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.call(function, [builder.extract_element(lanes, lane)])
            lanes = builder.insert_element(lanes, value, lane)
        return lanes

    return _operation(_lanes, emit)


def _overload(symbol: Any, result: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    type_callable(symbol)(lambda _: lambda a, b: result if _lanes in (a, b) else None)
    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(symbol, *kinds)(_generator(emit))


_overload(operator.add, _lanes, lambda builder, a, b: builder.fadd(a, b))
_overload(operator.sub, _lanes, lambda builder, a, b: builder.fsub(a, b))
_overload(operator.mul, _lanes, lambda builder, a, b: builder.fmul(a, b))
_overload(operator.truediv, _lanes, lambda builder, a, b: builder.fdiv(a, b))
# Comparisons are false for NaN, so "proved when bound < 0" can never pass on one.
_overload(operator.lt, _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_overload(operator.gt, _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))

splat = _operation(_lanes, lambda builder, a: a)
magnitude = _operation(_lanes, lambda builder, a: _call(builder, "fabs", a))
sqrt = _operation(_lanes, lambda builder, a: _call(builder, "sqrt", a))
sin = _operation(_lanes, lambda builder, a: _call(builder, "sin", a))
cos = _operation(_lanes, lambda builder, a: _call(builder, "cos", a))
exp = _operation(_lanes, lambda builder, a: _call(builder, "exp", a))
log = _operation(_lanes, lambda builder, a: _call(builder, "log", a))
with_sign = _operation(_lanes, lambda builder, a, b: _call(builder, "copysign", a, b))
fma = _operation(_lanes, lambda builder, a, b, c: _call(builder, "fmuladd", a, b, c))
where = _operation(_lanes, lambda builder, mask, a, b: builder.select(mask, a, b))
# Both give their second argument when either is NaN.
larger = _operation(_lanes, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _operation(_lanes, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
anywhere = _operation(
    types.boolean,
    lambda builder, mask: builder.icmp_unsigned(
        "!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0)
    ),
)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [index])


def _load(_: Any, memory: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=8)

    return _lanes(memory, row), generate


def _store(_: Any, memory: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row(context, builder, signature, values), align=8)

    return types.void(memory, row, _lanes), generate


def _item(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        )

    return array.dtype(array, types.intp), generate


item = intrinsic(_item)
"""array[index], without the test for a negative index that slows an inner loop."""
load = intrinsic(_load)
store = intrinsic(_store)
