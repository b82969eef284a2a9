"""Parsed arithmetic: its value over any algebra, its text, and what a whole turn does to it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from ddneural.algebra import NUMPY, Algebra, Value

TERM_FUNCTIONS = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "sign")
MAX_WHOLE_POWER = 1024

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "**": 4}


@dataclass(frozen=True)
class Expression:
    """A node of a parsed term: "number", "name", an operator, "negate" or a function."""

    kind: str
    operands: tuple["Expression", ...] = ()
    number: float = 0.0
    name: str = ""
    depth: int = 1

    def walk(self) -> list["Expression"]:
        return [self, *(node for operand in self.operands for node in operand.walk())]

    @property
    def names(self) -> frozenset[str]:
        return frozenset(node.name for node in self.walk() if node.kind == "name")

    @cached_property
    def whole_number(self) -> int | None:
        if self.names:
            return None
        value = float(Evaluation(NUMPY, {}).value(self)[0])
        return int(value) if abs(value) <= MAX_WHOLE_POWER and value.is_integer() else None

    def __str__(self) -> str:
        """Text that parses to this very expression."""
        if self.kind == "number":
            return repr(self.number).removesuffix(".0")
        if self.kind == "name":
            return self.name if re.fullmatch(r"[^\W\d]\w*", self.name) else f"`{self.name}`"
        if self.kind in TERM_FUNCTIONS:
            return f"{self.kind}({self.operands[0]})"
        binding, power = _BINDING[self.kind], self.kind == "**"
        least = (binding + power, binding + (not power))
        parts = [
            str(part) if _BINDING.get(part.kind, 5) >= needed else f"({part})"
            for part, needed in zip(self.operands, least, strict=False)
        ]
        return (
            f"-{parts[0]}"
            if len(parts) == 1
            else (f" {self.kind} " if binding == 1 else self.kind).join(parts)
        )


def joined(kind: str, *operands: Expression) -> Expression:
    return Expression(kind, operands, depth=1 + max(operand.depth for operand in operands))


def shared(roots: Sequence[Expression]) -> list[Expression]:
    """The same expressions, with equal parts made one object, so that each is evaluated once."""
    known: dict[tuple[object, ...], Expression] = {}

    def share(node: Expression) -> Expression:
        operands = tuple(map(share, node.operands))
        key = (node.kind, node.number, node.name, *map(id, operands))
        return known[key] if key in known else known.setdefault(key, replace(node, operands=operands))

    return [share(root) for root in roots]


def without_signs(node: Expression) -> Expression:
    """With zero in the place of each sign()."""
    return (
        Expression("number")
        if node.kind == "sign"
        else replace(node, operands=tuple(map(without_signs, node.operands)))
    )


class Evaluation:
    """Values of expressions at one set of signals. `given` replaces the value of some of their parts."""

    def __init__(
        self, algebra: Algebra, signals: Mapping[str, Value], given: Iterable[tuple[Expression, Value]] = ()
    ) -> None:
        self.algebra, self._signals = algebra, signals
        self._values = {id(node): value for node, value in given}

    def value(self, node: Expression) -> Value:
        if node.kind == "name":
            return self._signals[node.name]
        if (key := id(node)) not in self._values:
            self._values[key] = self._compute(node)
        return self._values[key]

    def _compute(self, node: Expression) -> Value:
        algebra = self.algebra
        if node.kind == "number":
            return algebra.number(node.number)
        first = self.value(node.operands[0])
        if node.kind == "negate":
            return -first
        if node.kind in TERM_FUNCTIONS:
            return algebra.apply(node.kind, first)
        if node.kind == "**" and (power := node.operands[1].whole_number) is not None:
            base = algebra.apply("reciprocal", first) if power < 0 else first
            return _whole_power(base, abs(power)) if power else algebra.number(1.0)
        second = self.value(node.operands[1])
        match node.kind:
            case "+":
                return first + second
            case "-":
                return first - second
            case "*":
                return first * second
            case "/":
                return first * algebra.apply("reciprocal", second)
        return algebra.apply("exp", second * algebra.apply("log", first))


def turns_of(node: Expression, name: str) -> Fraction | None:
    """The k by which the node grows by exactly 2πk when `name` grows by 2π; None if none is known."""
    if not node.operands:
        return Fraction(node.kind == "name" and node.name == name)
    turns = [k for operand in node.operands if (k := turns_of(operand, name)) is not None]
    if len(turns) < len(node.operands):
        return None
    if not any(turns):
        return Fraction(0)
    match node.kind:
        case "sin" | "cos" | "tan" if turns[0].denominator == 1:
            return Fraction(0)
        case "negate":
            return -turns[0]
        case "+":
            return turns[0] + turns[1]
        case "-":
            return turns[0] - turns[1]
        case "*" if (factor := _literal(node.operands[1 if turns[0] else 0])) is not None:
            return (turns[0] + turns[1]) * factor
        case "/" if divisor := _literal(node.operands[1]):
            return turns[0] / divisor
    return None


def _literal(node: Expression) -> Fraction | None:
    if node.kind == "negate" and (value := _literal(node.operands[0])) is not None:
        return -value
    return Fraction(node.number) if node.kind == "number" else None


def _whole_power(base: Value, power: int) -> Value:
    if power == 1:
        return base
    root = _whole_power(base, power // 2)
    return root * root * base if power % 2 else root * root
