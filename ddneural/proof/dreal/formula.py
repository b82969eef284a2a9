"""Expressions in a form that dReal's symbolic layer cannot round. Only the child process imports this.

That layer folds in plain doubles: it multiplies nested coefficients, adds constants and merges like
terms. So all of this is done here first, in interval arithmetic, and dReal gets sums of distinct
terms that hold no factor of their own. A number that is not a double becomes a variable that ranges
over its enclosure; an over-approximation, so "unsat" carries over to the exact expression.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import dreal

Interval: TypeAlias = Any
Expression: TypeAlias = Any
Step: TypeAlias = tuple[str, Sequence[int], Sequence[float], float, int]
"""A node of the graph: kind, the places of its operands, weights, constant and variable index."""

_WITHIN_ONE = ("sin", "cos", "tanh", "sign")
# Up to this size of a term, moving its coefficient's rounding into the constant loses nothing that matters.
_MODEST = 1e3


class Undefined(Exception):
    """A constant overflows, or may lie outside the domain of the function that is applied to it."""


@dataclass(frozen=True, eq=False)
class Term:
    """An expression that is no sum and has no constant factor. Its size is at most `bound`."""

    expression: Expression
    bound: float = math.inf

    @cached_property
    def text(self) -> str:
        return str(self.expression)

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        # The text rounds its numbers, so ask dReal itself whether it would merge the two.
        return isinstance(other, Term) and str(self.expression - other.expression) == "0"


@dataclass(eq=False)
class Form:
    """constant + Σ coefficient · term."""

    constant: Interval
    terms: dict[Term, Interval]
    expression: Expression = None


class Change(NamedTuple):
    """The solver's variable is not y but the step at `place`, which is scale · y + shift."""

    place: int
    scale: Interval
    shift: Interval


class Translator:
    """Holds the solver's variables with their ranges. A box of one point folds to plain intervals."""

    def __init__(self, box: Sequence[Sequence[float]], changes: Mapping[int, Change]) -> None:
        self.ranges: list[tuple[Any, float, float]] = []
        self.coordinates = [Form(exact(low), {}) for low, _ in box]
        self._known: dict[int, Form] = {}
        for index, (low, high) in enumerate(box):
            if low < high:
                place, scale, shift = changes.get(index, (-1, exact(1.0), exact(0.0)))
                span = finite(scale * dreal.Interval(low, high) + shift)
                variable = dreal.Expression(self._variable(span.lb(), span.ub()))
                self._known[place] = form = _single(Term(variable, span.mag()))
                inverse = image("reciprocal", scale)
                self.coordinates[index] = _combine(-shift * inverse, [inverse], [form])

    def forms(self, steps: Sequence[Step]) -> list[Form]:
        forms: list[Form] = []
        for kind, places, weights, constant, index in steps:
            operands = [forms[place] for place in places]
            if len(forms) in self._known:
                forms.append(self._known[len(forms)])
            elif kind == "variable":
                forms.append(self.coordinates[index])
            elif kind == "sum":
                forms.append(_combine(exact(constant), [*map(exact, weights)], operands))
            elif kind == "product":
                forms.append(self._product(*operands))
            else:
                forms.append(self._apply(kind, operands[0]))
        return forms

    def point(self, model: Any) -> list[float]:
        """The claim's variables in the middle of dReal's box."""
        middles = {str(variable): model[variable].mid() for variable, _, _ in self.ranges}
        return [
            form.constant.mid() + sum(scale.mid() * middles[term.text] for term, scale in form.terms.items())
            for form in self.coordinates
        ]

    def expression(self, form: Form) -> Expression:
        if form.expression is None:
            constant, total = form.constant, dreal.Expression(0.0)
            for term, coefficient in form.terms.items():
                if term.bound <= _MODEST:
                    middle = finite(coefficient).mid()
                    constant = constant + (coefficient - middle) * dreal.Interval(-term.bound, term.bound)
                    coefficient = exact(middle)
                total = total + self._number(coefficient) * term.expression
            form.expression = total + self._number(constant)
        return form.expression

    def _variable(self, low: float, high: float) -> Any:
        variable = dreal.Variable(f"v{len(self.ranges)}")
        self.ranges.append((variable, low, high))
        return variable

    def _number(self, value: Interval) -> Expression:
        low, high = finite(value).lb(), value.ub()
        return dreal.Expression(low if low == high else self._variable(low, high))

    def _factor(self, form: Form) -> tuple[Interval, Expression, float]:
        """A form as coefficient · factor, with a bound on the factor. No constant hides in the factor."""
        if len(form.terms) == 1 and _is_zero(form.constant):
            ((term, coefficient),) = form.terms.items()
            return coefficient, term.expression, term.bound
        return exact(1.0), self.expression(form), math.inf

    def _product(self, first: Form, second: Form) -> Form:
        for scale, other in ((first, second), (second, first)):
            if not scale.terms:
                return _combine(exact(0.0), [scale.constant], [other])
        (a, left, left_bound), (b, right, right_bound) = self._factor(first), self._factor(second)
        bound = 1.0 if max(left_bound, right_bound) <= 1.0 else math.inf
        return _single(Term(left * right, bound), a * b)

    def _apply(self, function: str, argument: Form) -> Form:
        if function == "tanh_slope":
            squashed = self._apply("tanh", argument)
            return _combine(exact(1.0), [exact(-1.0)], [self._product(squashed, squashed)])
        if function == "softplus":
            return self._apply("log", _combine(exact(1.0), [exact(1.0)], [self._apply("exp", argument)]))
        if not argument.terms:
            return Form(image(function, argument.constant), {})
        if function == "reciprocal":
            coefficient, factor, _ = self._factor(argument)
            # A numerator of its own, so that dReal cancels nothing against the denominator.
            return _single(Term(self._variable(1.0, 1.0) / factor), image(function, coefficient))
        inner = self.expression(argument)
        if function == "sign":
            value = dreal.if_then_else(inner > 0, 1.0, dreal.if_then_else(inner < 0, -1.0, 0.0))
        else:
            value = _function(function)(inner)
        return _single(Term(value, 1.0 if function in _WITHIN_ONE else math.inf))


def most_used_coordinates(steps: Sequence[Step], box: Sequence[Sequence[float]]) -> dict[int, Change]:
    """For each variable, its multiple with the most uses: as a rule, the input of the networks.

    In those the weights stay exact doubles, which spares dReal a variable for every neuron.
    """
    trial = Translator(box, {})
    forms = trial.forms(steps)
    indices = {term: index for index, form in enumerate(trial.coordinates) for term in form.terms}
    changes: dict[int, Change] = {}
    for place, _ in Counter(place for step in steps for place in step[1]).most_common():
        if len(forms[place].terms) == 1:
            ((term, scale),) = forms[place].terms.items()
            if term in indices and not scale.contains(0.0):
                changes.setdefault(indices[term], Change(place, scale, forms[place].constant))
    return changes


def _function(name: str) -> Any:
    return abs if name == "abs" else getattr(dreal, name)


def exact(value: float) -> Interval:
    if not math.isfinite(value):
        raise Undefined
    return dreal.Interval(value)


def finite(value: Interval) -> Interval:
    if value.is_empty() or value.is_unbounded():
        raise Undefined
    return value


def _is_zero(value: Interval) -> bool:
    return bool(value.lb() == 0.0 == value.ub())


def _single(term: Term, coefficient: Interval = None) -> Form:
    return Form(exact(0.0), {term: exact(1.0) if coefficient is None else finite(coefficient)})


def _combine(constant: Interval, weights: Sequence[Interval], forms: Sequence[Form]) -> Form:
    terms: dict[Term, Interval] = {}
    for weight, form in zip(weights, forms, strict=True):
        constant = finite(constant + weight * form.constant)
        for term, coefficient in form.terms.items():
            terms[term] = finite(
                terms[term] + weight * coefficient if term in terms else weight * coefficient
            )
    return Form(constant, {term: value for term, value in terms.items() if not _is_zero(value)})


def image(function: str, value: Interval) -> Interval:
    outside = {"reciprocal": value.contains(0.0), "log": value.lb() <= 0.0, "sqrt": value.lb() < 0.0}
    if outside.get(function, False):
        raise Undefined
    if function == "softplus":
        return image("log", image("exp", value) + exact(1.0))
    if function == "sign":
        return dreal.Interval(*(float((end > 0) - (end < 0)) for end in (value.lb(), value.ub())))
    return finite(exact(1.0) / value if function == "reciprocal" else _function(function)(value))
