"""Centred forms on one piece of a claim's box, in IBEX's intervals. Only the child process imports this.

dReal's own enclosures are of first order and cannot see that the neurons of a network nearly cancel.
Taylor's theorem about the piece's centre shows it. Nothing here comes from the native prover, so that
one fault cannot be in both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import dreal

from ddneural.proof.dreal.formula import Interval, Step, Undefined, exact, finite, image

Monomial: TypeAlias = tuple[int, ...]
"""The sorted indices of the variables that are multiplied; () is the constant 1."""

_ZERO, _ONE = dreal.Interval(0.0), dreal.Interval(1.0)
_UNIT, _SQUARE = dreal.Interval(-1.0, 1.0), dreal.Interval(0.0, 1.0)


@dataclass(eq=False)
class Centred:
    """A quadratic: at each t of [−1, 1]ⁿ, the value lies in Σ coefficient · monomial(t) + rest."""

    terms: dict[Monomial, Interval]
    rest: Interval

    @cached_property
    def parts(self) -> list[Interval]:
        """The range of the terms of degree 0, 1 and 2."""
        parts = [_ZERO] * 3
        for monomial, coefficient in self.terms.items():
            parts[len(monomial)] = parts[len(monomial)] + coefficient * span(monomial)
        return parts

    @cached_property
    def polynomial_range(self) -> Interval:
        return self.parts[0] + self.parts[1] + self.parts[2]

    @cached_property
    def range(self) -> Interval:
        return self.polynomial_range + self.rest


def span(monomial: Monomial) -> Interval:
    if not monomial:
        return _ONE
    return _SQUARE if len(monomial) == 2 and monomial[0] == monomial[1] else _UNIT


def centred_forms(steps: Sequence[Step], box: Sequence[Sequence[float]]) -> Iterator[Centred | None]:
    """Each step's form, with t running over the box. None where it may be undefined or overflow."""
    forms: list[Centred | None] = []
    for kind, places, weights, constant, index in steps:
        operands = [form for place in places if (form := forms[place]) is not None]
        try:
            if len(operands) < len(places):
                raise Undefined
            if kind == "variable":
                form = _coordinate(index, *box[index])
            elif kind == "sum":
                form = _combine(exact(constant), [*map(exact, weights)], operands)
            elif kind == "product":
                form = _multiply(*operands)
            else:
                form = _apply(kind, operands[0])
            finite(form.range)
        except Undefined:
            form = None
        forms.append(form)
        yield form


def _coordinate(index: int, low: float, high: float) -> Centred:
    if low == high:
        return Centred({(): exact(low)}, _ZERO)
    start, end = exact(low), exact(high)
    return Centred({(): (start + end) * 0.5, (index,): (end - start) * 0.5}, _ZERO)


def _combine(constant: Interval, weights: Sequence[Interval], forms: Sequence[Centred]) -> Centred:
    terms: dict[Monomial, Interval] = {(): constant}
    rest = _ZERO
    for weight, form in zip(weights, forms, strict=True):
        if form.rest is not _ZERO:
            rest = rest + weight * form.rest
        for monomial, coefficient in form.terms.items():
            share = weight * coefficient
            terms[monomial] = terms[monomial] + share if monomial in terms else share
    return Centred(terms, rest)


def _multiply(first: Centred, second: Centred) -> Centred:
    terms: dict[Monomial, Interval] = {}
    for left, a in first.terms.items():
        for right, b in second.terms.items():
            if len(left) + len(right) <= 2:
                monomial = tuple(sorted(left + right))
                terms[monomial] = terms[monomial] + a * b if monomial in terms else a * b
    (_, line, curve), (_, other_line, other_curve) = first.parts, second.parts
    higher = line * other_curve + curve * (other_line + other_curve)
    return Centred(terms, higher + first.rest * second.range + first.polynomial_range * second.rest)


def _apply(function: str, argument: Centred) -> Centred:
    reach = argument.range
    if function == "abs":
        return _absolute(argument)
    values = image(function, reach) if function != "tanh_slope" else _derivatives(function, reach)[0]
    if len(argument.terms) == 1 and argument.rest is _ZERO:
        return Centred({(): values}, _ZERO)
    middle = exact(values.mid())
    flat = Centred({(): middle}, values - middle)
    if function == "sign" or (function == "sqrt" and reach.lb() <= 0.0):
        return flat
    # f(c + d) = f(c) + f'(c) d + f''(c) d² / 2 + f'''(ξ) d³ / 6, and both c and ξ lie within `reach`.
    centre = exact(min(max(argument.terms[()].mid(), reach.lb()), reach.ub()))
    step = _combine(-centre, [_ONE], [argument])
    value, slope, bend, _ = _derivatives(function, centre)
    form = _combine(value, [slope, bend * 0.5], [step, _multiply(step, step)])
    offset = reach - centre
    rest = form.rest + _derivatives(function, reach)[3] * offset * _square(offset) / 6.0
    return Centred(form.terms, rest) if finite(rest).diam() < values.diam() else flat


def _absolute(argument: Centred) -> Centred:
    low, high = argument.range.lb(), argument.range.ub()
    if low >= 0.0 or high <= 0.0:
        return argument if low >= 0.0 else _combine(_ZERO, [-_ONE], [argument])
    # For any slope, |a| − slope · a is linear on each side of 0, so it is extreme at 0 or at an end.
    slope = exact((high + low) / (high - low))
    ends = [finite(exact(abs(end)) - slope * end) for end in (low, high)]
    excess = dreal.Interval(min(0.0, *(end.lb() for end in ends)), max(0.0, *(end.ub() for end in ends)))
    middle = exact(excess.mid())
    form = _combine(middle, [slope], [argument])
    return Centred(form.terms, form.rest + (excess - middle))


def _square(value: Interval) -> Interval:
    size = abs(value)
    return size * size


def _derivatives(function: str, x: Interval) -> Sequence[Interval]:
    """The function and its first three derivatives over x."""
    if function in ("tanh", "tanh_slope"):
        t = image("tanh", x)
        square = _square(t)
        s = _ONE - square
        series = (t, s, t * s * -2.0, s * (square * 6.0 - 2.0), t * s * (square * -24.0 + 16.0))
        return series[:4] if function == "tanh" else series[1:]
    if function in ("sin", "cos"):
        sine, cosine = image("sin", x), image("cos", x)
        return (sine, cosine, -sine, -cosine) if function == "sin" else (cosine, -sine, -cosine, sine)
    value = image(function, x)
    if function == "exp":
        return (value,) * 4
    if function == "softplus":  # Its slope is (1 + tanh(x / 2)) / 2.
        t, slope, bend, _ = _derivatives("tanh", x * 0.5)
        return value, (_ONE + t) * 0.5, slope * 0.25, bend * 0.125
    if function == "atan":
        r = image("reciprocal", _ONE + _square(x))
        return value, r, x * _square(r) * -2.0, _square(r) * (r * -8.0 + 6.0)
    r = image("reciprocal", x)
    square = _square(r)
    if function == "log":
        return value, r, -square, r * square * 2.0
    if function == "sqrt":
        return value, value * r * 0.5, value * square * -0.25, value * r * square * 0.375
    if function == "reciprocal":
        return r, -square, r * square * 2.0, square * square * -6.0
    raise Undefined
