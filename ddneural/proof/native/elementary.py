"""For each function f, a parabola that stays close to f(centre + radius · s) for all |s| ≤ 1.

A rule returns (c0, c1, c2, error, middle, half, c3, finer), for three enclosures of f:

    middle ± half,    c0 + c1 s + c2 s² ± error,    c0 + c1 s + c2 s² + c3 (s³ − 3s/4) ± finer.

If f is undefined anywhere in the range, none of `half`, `error` and `finer` is finite.
"""

import math
from typing import TypeAlias

from ddneural.proof.native.simd import (
    Lanes,
    cos,
    exp,
    fma,
    from_library,
    kernel,
    larger,
    log,
    magnitude,
    sin,
    smaller,
    splat,
    sqrt,
    where,
    with_sign,
)

Fit: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

atan, erf, log1p = map(from_library, ("atan", "erf", "log1p"))

NAMES = (
    "tanh",
    "tanh_slope",
    "sin",
    "cos",
    "exp",
    "log",
    "sqrt",
    "reciprocal",
    "abs",
    "atan",
    "erf",
    "softplus",
)
TANH, TANH_SLOPE, SIN, COS, EXP, LOG, SQRT, RECIPROCAL, ABS, ATAN, ERF, SOFTPLUS = range(len(NAMES))

# The relative error allowed to one function value: 512 unit roundoffs. `tanh` below needs 40, and the
# C library's sin, cos, atan, exp, log, log1p and erf are trusted to need fewer than 100 (they need about 2).
VALUE_ERROR = 2.0**-44
_NODE = math.sqrt(3.0) / 2
_NAN = math.nan
_ERF_SLOPE = 2.0 / math.sqrt(math.pi)
_EXPM1 = tuple(1.0 / math.factorial(k) for k in range(8, 0, -1))


@kernel
def tanh(x: Lanes) -> Lanes:
    """m / (m + 2) with m = e^(2|x|) − 1, from a series at 1/64 of the argument and six doublings.

    Every term is positive, and a relative error in any m acts as one no larger in x, which tanh does not
    amplify. The series' tail moves the result by under 1e-15, and tanh(20) is within 1e-17 of 1.
    """
    y = smaller(20.0, magnitude(x)) * (1.0 / 32.0)
    m = splat(0.0)
    for coefficient in _EXPM1:
        m = fma(m, y, coefficient)
    m = m * y
    for _ in range(6):
        m = m * (m + 2.0)
    return with_sign(m / (m + 2.0), x)


@kernel
def _value(function: int, x: Lanes) -> Lanes:
    if function in (TANH, TANH_SLOPE):
        value = tanh(x)
        return value if function == TANH else 1.0 - value * value
    if function == SIN:
        return sin(x)
    if function == COS:
        return cos(x)
    if function == EXP:
        return exp(x)
    if function == LOG:
        return log(x)
    if function == ATAN:
        return atan(x)
    if function == ERF:
        return erf(x)
    if function == SOFTPLUS:  # Neither term is negative, and log1p does not amplify a relative error.
        return larger(x, 0.0) + log1p(exp(0.0 - magnitude(x)))
    return sqrt(x) if function == SQRT else 1.0 / x


@kernel
def _value_and_derivative(function: int, x: Lanes) -> tuple[Lanes, Lanes]:
    if function in (TANH, TANH_SLOPE):
        value = tanh(x)
        slope = 1.0 - value * value
        return (value, slope) if function == TANH else (slope, -2.0 * value * slope)
    value = _value(function, x)
    if function == SIN:
        return value, _value(COS, x)
    if function == COS:
        return value, 0.0 - _value(SIN, x)
    if function == EXP:
        return value, value
    if function == LOG:
        return value, 1.0 / x
    if function == ATAN:
        return value, 1.0 / (1.0 + x * x)
    if function == ERF:
        return value, _ERF_SLOPE * exp(0.0 - x * x)
    if function == SOFTPLUS:
        return value, 1.0 / (1.0 + exp(0.0 - x))
    return value, 0.5 / value if function == SQRT else 0.0 - value * value


@kernel
def _tanh_shape(function: int, low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The least and greatest value on [low, high], and bounds on the third and fourth derivative there."""
    first, last = tanh(low), tanh(high)
    near = larger(larger(first, 0.0 - last), 0.0)
    far = larger(magnitude(first), magnitude(last))
    # The fourth derivatives are 1 − t² times 8t (2 − 3t²) and 8 (2 − 15t² + 15t⁴); the first peaks at 4.086.
    steepest = 1.0 - near * near + VALUE_ERROR
    if function == TANH:
        # With t = |tanh|, (1 − t²) |6t² − 2| falls from t = 0 and has one more peak, 2/3 at t² = 2/3.
        square = near * near
        third = larger((1.0 - square) * magnitude(6.0 * square - 2.0), where(square < 0.667, 0.667, 0.0))
        return first, last, third + 64.0 * VALUE_ERROR, smaller(4.09, 8.0 * steepest)
    # 8t (1 − t²) |2 − 3t²| rises to its peak at t = 0.39803, and has one more, 0.6102 at t = 0.9174.
    t = larger(near, smaller(far, 0.3980318))
    third = 8.0 * t * (1.0 - t * t) * magnitude(2.0 - 3.0 * t * t)
    third = larger(third, where(far > 0.8, where(near < 0.918, 0.611, 0.0), 0.0))
    third = third + where(near < 0.4, 1e-6, 64.0 * VALUE_ERROR)
    return 1.0 - far * far, 1.0 - near * near, third, 16.0 * steepest


@kernel
def _fading_derivatives(function: int, gap: Lanes) -> tuple[Lanes, Lanes]:
    """For atan, erf and softplus: bounds on the third and fourth derivative wherever |x| ≥ `gap`.

    The constants are rounded up by far more than these lines round, and 1e-300 covers an underflow.
    """
    if function == ATAN:
        # The derivative of order n is (n − 1)! / (1 + x²)^(n/2) times a sine.
        slope = 1.0 / (1.0 + gap * gap)
        return 2.0001 * slope * sqrt(slope) + 1e-300, 6.0001 * slope * slope + 1e-300
    if function == ERF:
        # They are 2/√π e^(−x²) times Hermite's H₂ and H₃, and peak at 2.2568 and 4.4048.
        # By Cramér's inequality, |Hₙ| ≤ √(2ⁿ n!) e^(x²/2).
        bell = exp(-0.5 * gap * gap) + 1e-300
        return smaller(2.257, 3.192 * bell), smaller(4.405, 7.818 * bell)
    # With the sigmoid σ and s = σ (1 − σ) < e^(−|x|), they are s (1 − 2σ) and s (1 − 6s).
    # These peak at 0.09623 and 1/8.
    tail = 1.0001 * exp(0.0 - gap) + 1e-300
    return smaller(0.0963, tail), smaller(0.1251, tail)


@kernel
def _shape(
    function: int, value: Lanes, low: Lanes, high: Lanes, radius: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """On [low, high]: bounds on f from below and above, on |f'|, on |f'''| radius³ and on |f''''| radius⁴."""
    volume = radius * radius * radius
    if function in (TANH, TANH_SLOPE):
        least, greatest, third, fourth = _tanh_shape(function, low, high)
        return least, greatest, splat(1.0), third * volume, fourth * volume * radius
    if function in (SIN, COS):
        # |f'''| = |f'| is √(1 − f²) at the centre, and changes by at most the distance from there.
        reach = (high - low) * 0.5
        slope = smaller(sqrt(larger(1.0 - value * value, 0.0) + 4.0 * VALUE_ERROR) + reach, 1.0)
        least, greatest = larger(value - slope * reach, -1.0), smaller(value + slope * reach, 1.0)
        return least, greatest, splat(1.0), slope * volume, volume * radius
    first, last = _value(function, low), _value(function, high)
    if function >= ATAN:  # These rise everywhere, with a slope below that of erf at zero.
        third, fourth = _fading_derivatives(function, larger(larger(low, 0.0 - high), 0.0))
        return first, last, splat(1.13), third * volume, fourth * volume * radius
    if function == EXP:
        steepest = last + 1e-300  # `last` may have underflowed
        cubic = steepest * radius * radius * radius
        return first, last, steepest, cubic, cubic * radius
    # The other three are monotonic, steepest at the end nearest to zero, and undefined if that is passed.
    near = where(
        low > 0.0, low, where(high < 0.0, 0.0 - high, _NAN) if function == RECIPROCAL else splat(_NAN)
    )
    ratio = radius / near
    cubed = ratio * ratio * ratio
    if function == LOG:
        return first + 0.0 * near, last, 1.0 / near, 2.0 * cubed, 6.0 * cubed * ratio
    if function == SQRT:
        return first + 0.0 * near, last, 0.5 / first, 0.375 * first * cubed, 0.9375 * first * cubed * ratio
    return (
        last + 0.0 * near,
        first,
        1.0 / near / near + 1e-300,
        6.0 * cubed / near,
        24.0 * cubed * ratio / near,
    )


@kernel
def _fit_abs(centre: Lanes, radius: Lanes) -> Fit:
    """|x| lies under its secant, by at most `gap`, which is zero when x keeps its sign."""
    size = magnitude(centre)
    slope = with_sign(smaller(size, radius), centre)
    gap = radius - slope * (slope / radius)
    rounding = VALUE_ERROR * (size + radius)
    top, error = larger(size, radius), 0.5 * gap + rounding
    return top - 0.5 * gap, slope, splat(0.0), error, size, radius + rounding, splat(0.0), error


@kernel
def fit(function: int, centre: Lanes, radius: Lanes) -> Fit:
    """Interpolate at Chebyshev's three nodes, where the error is at most max|f'''| radius³ / 24.

    The cubic also has f's slope at the centre. Its error is at most max|f''''| radius⁴ / 24 times
    |s² (s² − 3/4)|, which is at most 1/4.
    """
    if function == ABS:
        return _fit_abs(centre, radius)
    # Rounding moves a node or an end by far less than this.
    drift = (magnitude(centre) + radius) * 2.0**-48
    value, derivative = _value_and_derivative(function, centre)
    left, right = _value(function, centre - _NODE * radius), _value(function, centre + _NODE * radius)
    least, greatest, slope, cubic, quartic = _shape(
        function, value, centre - radius - drift, centre + radius + drift, radius
    )
    size = magnitude(least) + magnitude(greatest)
    # 1 − tanh² cancels, so its error is absolute; the same allowance does no harm to sin and cos.
    rounding = VALUE_ERROR * (size + (1.0 if TANH_SLOPE <= function <= COS else 0.0))
    # An error in the three values moves the parabola by at most 5/3 as much.
    error = cubic * (1.0001 / 24.0) + 2.0 * (rounding + slope * drift)
    linear, square = (right - left) * (0.5 / _NODE), ((right - value) + (left - value)) * (2.0 / 3.0)
    # Through c3 they move the cubic by 2/5 as much again, and an error in the derivative by radius / 3.
    finer = quartic * (1.0001 / 96.0) + 3.0 * (rounding + slope * (drift + VALUE_ERROR * radius))
    twist = (linear - derivative * radius) * (4.0 / 3.0)
    middle, half = 0.5 * (least + greatest), 0.5 * (greatest - least) + rounding
    return value, linear, square, error, middle, half, twist, finer
