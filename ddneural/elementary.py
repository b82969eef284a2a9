"""The elementary functions, each with what the algebras need to know of it.

The prover's compiled kernel and the dReal back end have rules of their own, so that one fault cannot be in
both. A function that is not defined everywhere is written with log, sqrt and reciprocal, as asin is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np


class Scalars(Protocol):
    """The part of an algebra with which one function is written in terms of others."""

    def number(self, value: float) -> Any: ...

    def apply(self, function: str, value: Any) -> Any: ...


DerivativeBounds: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]


class Runtimes(NamedTuple):
    """How the exports call a function."""

    c: str
    onnx: str
    avr_cycles: int | None = None
    """With avr-libc's floating point."""


@dataclass(frozen=True)
class Elementary:
    """A field that is None makes the step that needs it refuse the function."""

    evaluate: Callable[[Any], Any]
    slope: Callable[[Scalars, Any, Any], Any] | None = None
    """f'(a) with no rounding, from a and f(a)."""
    at_zero: int | None = None
    derivative_bounds: DerivativeBounds | None = None
    """On |f'| and |f''| between two ends."""
    steepest: Callable[[Any, Any], Any] | None = None
    """For a monotonic function: a bound on |f'|, from a lower bound on |a| and an upper bound on a."""
    runtimes: Runtimes | None = None
    smtlib: str | None = None
    """Where SMT-LIB does not know it by its name."""
    in_terms: bool = False
    """Whether the user's terms may call it."""


def nearest_zero(low: Any, high: Any) -> Any:
    return np.maximum(np.maximum(low, -high), 0.0)


def _erf(value: Any) -> Any:
    from scipy.special import erf  # The import is late, so that the commands start at once.

    return erf(value)


def _erf_slope(algebra: Scalars, argument: Any, _: Any) -> Any:
    # The factor 2 / √π is no double, but it is exactly 1 / √(atan 1).
    root = algebra.apply("sqrt", algebra.apply("atan", algebra.number(1.0)))
    return algebra.apply("reciprocal", root) * algebra.apply("exp", -(argument * argument))


def _softplus_slope(algebra: Scalars, argument: Any, _: Any) -> Any:
    half = algebra.number(0.5)
    return half + half * algebra.apply("tanh", half * argument)


def _wave(slope: Callable[[Any], Any]) -> DerivativeBounds:
    return lambda low, high: (np.minimum(np.abs(slope((low + high) / 2)) + (high - low) / 2, 1.0), np.ones(1))


def _tan(low: Any, high: Any) -> tuple[Any, Any]:
    one_branch = np.floor(low / np.pi + 0.5) == np.floor(high / np.pi + 0.5)
    largest = np.where(one_branch, np.maximum(np.abs(np.tan(low)), np.abs(np.tan(high))), np.inf)
    return 1 + largest**2, 2 * largest * (1 + largest**2)


def _atan(low: Any, high: Any) -> tuple[Any, Any]:
    slope = 1 / (1 + nearest_zero(low, high) ** 2)
    return slope, np.minimum(2 * slope**1.5, 0.65)


def _tanh(low: Any, high: Any) -> tuple[Any, Any]:
    slope = 1 / np.cosh(nearest_zero(low, high)) ** 2
    return slope, np.minimum(2 * slope, 0.77)


def _power(exponent: float, slope: float, bend: float) -> DerivativeBounds:
    def bounds(low: Any, high: Any) -> tuple[Any, Any]:
        nearest = nearest_zero(low, high)
        return slope * nearest ** (exponent - 1), bend * nearest ** (exponent - 2)

    return bounds


def _asin(algebra: Scalars, sine: Any) -> Any:
    """By the half angle, which has no pole at ±1."""
    one = algebra.number(1.0)
    cosine = algebra.apply("sqrt", (one - sine) * (one + sine))
    return algebra.number(2.0) * algebra.apply("atan", sine * algebra.apply("reciprocal", one + cosine))


# The exported C lists the library's functions in this order, so a new one goes last.
ELEMENTARY: dict[str, Elementary] = {
    "tanh": Elementary(
        np.tanh,
        slope=lambda algebra, a, _: algebra.apply("tanh_slope", a),
        at_zero=0,
        derivative_bounds=_tanh,
        steepest=lambda gap, _: np.cosh(np.minimum(gap, 30.0)) ** -2,
        runtimes=Runtimes("tanhf", "Tanh", 500),
        in_terms=True,
    ),
    "sin": Elementary(
        np.sin,
        slope=lambda algebra, a, _: algebra.apply("cos", a),
        at_zero=0,
        derivative_bounds=_wave(np.cos),
        runtimes=Runtimes("sinf", "Sin", 1700),
        in_terms=True,
    ),
    "cos": Elementary(
        np.cos,
        slope=lambda algebra, a, _: -algebra.apply("sin", a),
        at_zero=1,
        derivative_bounds=_wave(np.sin),
        runtimes=Runtimes("cosf", "Cos", 1700),
        in_terms=True,
    ),
    "tan": Elementary(np.tan, derivative_bounds=_tan, in_terms=True),
    "exp": Elementary(
        np.exp,
        slope=lambda _, a, value: value,
        at_zero=1,
        derivative_bounds=lambda _, high: (np.exp(high), np.exp(high)),
        steepest=lambda _, most: np.exp(most),
        runtimes=Runtimes("expf", "Exp", 2700),
        in_terms=True,
    ),
    "log": Elementary(
        np.log,
        slope=lambda algebra, a, _: algebra.apply("reciprocal", a),
        derivative_bounds=_power(0.0, 1.0, 1.0),
        steepest=lambda gap, _: 1 / gap,
        runtimes=Runtimes("logf", "Log", 2400),
        in_terms=True,
    ),
    "sqrt": Elementary(
        np.sqrt,
        slope=lambda algebra, _, root: algebra.number(0.5) * algebra.apply("reciprocal", root),
        at_zero=0,
        derivative_bounds=_power(0.5, 0.5, 0.25),
        steepest=lambda gap, _: 0.5 / np.sqrt(gap),
        runtimes=Runtimes("sqrtf", "Sqrt", 500),
        in_terms=True,
    ),
    "atan": Elementary(
        np.arctan,
        # This is 1 / (1 + a²), with no divisor whose enclosure could reach zero.
        slope=lambda algebra, _, angle: algebra.apply("cos", angle) * algebra.apply("cos", angle),
        at_zero=0,
        derivative_bounds=_atan,
        steepest=lambda gap, _: 1 / (1 + gap**2),
        runtimes=Runtimes("atanf", "Atan", 2800),
        smtlib="(arctan {0})",
        in_terms=True,
    ),
    "erf": Elementary(
        _erf,
        slope=_erf_slope,
        at_zero=0,
        steepest=lambda gap, _: 2 / np.sqrt(np.pi) * np.exp(-(np.minimum(gap, 9.0) ** 2)),
        runtimes=Runtimes("erff", "Erf"),
    ),
    "abs": Elementary(
        np.abs,
        # a / |a| has a pole at the kink, so no enclosure of it passes over one.
        slope=lambda algebra, a, size: a * algebra.apply("reciprocal", size),
        at_zero=0,
        derivative_bounds=lambda low, high: (np.ones(1), np.where(nearest_zero(low, high) > 0, 0.0, np.inf)),
        runtimes=Runtimes("fabsf", "Abs"),
        in_terms=True,
    ),
    "sign": Elementary(np.sign, smtlib="(ite (> {0} 0.0) 1.0 (ite (< {0} 0.0) (- 1.0) 0.0))", in_terms=True),
    "relu": Elementary(lambda value: np.maximum(value, 0.0)),
    "softplus": Elementary(
        lambda value: np.logaddexp(value, 0.0), slope=_softplus_slope, smtlib="(log (+ 1.0 (exp {0})))"
    ),
    "reciprocal": Elementary(
        lambda value: 1.0 / value,
        slope=lambda _, a, value: -(value * value),
        derivative_bounds=_power(-1.0, 1.0, 2.0),
        steepest=lambda gap, _: gap**-2,
        smtlib="(/ 1.0 {0})",
    ),
    "tanh_slope": Elementary(
        lambda value: 1.0 - np.tanh(value) ** 2,
        slope=lambda algebra, a, value: algebra.number(-2.0) * (algebra.apply("tanh", a) * value),
        smtlib="(- 1.0 (* (tanh {0}) (tanh {0})))",
    ),
}
COMPOSED: dict[str, Callable[[Scalars, Any], Any]] = {"asin": _asin}
"""The functions for terms that are written with the elementary ones, so that no algebra meets them."""
RUNTIMES = {name: function.runtimes for name, function in ELEMENTARY.items() if function.runtimes}


class _Calls(set[str]):
    """An algebra that only notes which functions it is asked for."""

    def number(self, value: float) -> float:
        return value

    def apply(self, function: str, value: float) -> float:
        self.add(function)
        return value


def elementary_parts(name: str) -> set[str]:
    """The elementary functions that a runtime calls to compute this one."""
    if name not in COMPOSED:
        return {name}
    COMPOSED[name](calls := _Calls(), 0.0)
    return set(calls)
