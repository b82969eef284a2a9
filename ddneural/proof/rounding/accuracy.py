"""What is assumed of a float32 runtime, and the error of a cast, a product and a sum that follows from it.

One operation returns r (1 + δ) + η for the exact r, with |δ| ≤ `ROUNDOFF` and |η| ≤ `TINY`; η covers a
denormal that is rounded, flushed to zero or later read as zero.
"""

from collections.abc import Callable, Iterable

from ddneural.algebra import Array, Value
from ddneural.elementary import RUNTIMES, elementary_parts

ROUNDOFF = 2.0**-24
TINY = 2.0**-126
TANH_ERROR = 1e-6
FUNCTION_ERROR = 1e-6
LARGEST_ANGLE = 1e4

_OVERFLOW = 2.0**127
_MOST_ROUNDINGS = 2**20
SLACK = 2.0**-30
"""Far above the float64 rounding of a sum of `_MOST_ROUNDINGS` terms, and of NumPy's functions."""

POLICY_ASSUMPTION = (
    f"Where the controller uses them, the runtime's sin and cos are within {FUNCTION_ERROR:g} of the true "
    f"ones for angles up to {LARGEST_ANGLE:g} rad; its exp, sqrt and reciprocal are within that share of "
    "the true value, but for underflow; and its log is within that share of the true value or of 1, "
    "whichever is larger."
)
_COMMON_FUNCTIONS = ("tanh", "sin", "cos", "exp", "log", "sqrt", "abs")
RARE_FUNCTIONS = tuple(name for name in RUNTIMES if name not in _COMMON_FUNCTIONS)
"""Each is assumed to be within `FUNCTION_ERROR`, which a certificate says only where it is used."""


def function_assumptions(names: Iterable[str]) -> list[str]:
    """A sentence for each rare function that the runtime calls to compute these."""
    used = {part for name in names for part in elementary_parts(name)}
    rare = (name for name in RARE_FUNCTIONS if name in used)
    return [f"The runtime's {name} is within {FUNCTION_ERROR:g} of the true one." for name in rare]


def up(value: Value) -> Array:
    """At least the exact value of the sum of products of non-negative numbers that gave `value`.

    Float64 underflow loses far less than the `TINY` that each float32 operation is allowed.
    """
    result: Array = value * (1 + SLACK)
    return result


def cast_error(size: Array, error: Array | float = 0.0) -> Array:
    """Of a real number of at most this size that is off by `error`, and is then rounded to float32."""
    return up(ROUNDOFF * size + TINY + error)


def product_error(times: Callable[[Array, Array], Array], a: Value, b: Value) -> Array:
    """Before its own rounding. Each factor has bounds on its exact size, `reach`, and on its `error`."""
    # With â = a + α and b̂ = b + β: â b̂ − a b = α (b + β) + a β.
    return up(times(a.error, b.reach + b.error) + times(a.reach, b.error))


def sum_error(error: Array, size: Array, k: Value) -> tuple[Array, Value]:
    """The error of a sum in any order, and where that holds because nothing can overflow.

    The float32 terms' errors add up to at most `error`, and their sizes to at most `size`. No term goes
    through more than `k` roundings.
    """
    # k factors (1 + δ) stay within γ = k u / (1 − k u) of 1. There are at most 2 k operations, and
    # those that follow at most double an η. A fused multiply-add only leaves roundings out.
    bound = up(error + k * ROUNDOFF / (1 - k * ROUNDOFF) * size + 4 * k * TINY)
    # No partial sum exceeds twice `size`. A NaN fails this test too.
    return bound, (2 * size < _OVERFLOW) & (k < _MOST_ROUNDINGS)
