"""Library terms: a small arithmetic language that is parsed, never run as Python."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction

from ddneural.algebra import NUMPY, Algebra, Value
from ddneural.errors import InputError, suggest

TERM_FUNCTIONS = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "sign")
MAX_LENGTH = 2000
MAX_NESTING = 100
MAX_WHOLE_POWER = 1024

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<symbol>\*\*|\S))"
)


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


@dataclass(frozen=True)
class Term:
    """One function of the states and inputs, with its text as the user spelled it."""

    text: str
    expression: Expression

    @property
    def names(self) -> frozenset[str]:
        return frozenset(node.name for node in self.expression.walk() if node.kind == "name")

    @property
    def functions(self) -> frozenset[str]:
        return frozenset(node.kind for node in self.expression.walk() if node.kind in TERM_FUNCTIONS)

    def is_periodic(self, name: str) -> bool:
        """Whether a whole turn of this signal surely changes nothing.

        That is so if it occurs only in whole multiples inside sin, cos and tan, or not at all.
        """
        return _turns(self.expression, name) == 0

    def evaluate(self, algebra: Algebra, signals: Mapping[str, Value]) -> Value:
        return _evaluate(self.expression, algebra, signals)


def parse_term(text: str, names: Collection[str]) -> Term:
    """Parse a term over the given signals. A name that is no identifier goes between backticks."""
    if text in names:
        return Term(text, Expression("name", name=text))
    if len(text) > MAX_LENGTH:
        raise InputError(f"term {text[:40]!r}... is longer than {MAX_LENGTH} characters")
    return Term(text, _Parser(text, names).parse())


def _evaluate(node: Expression, algebra: Algebra, signals: Mapping[str, Value]) -> Value:
    if node.kind == "number":
        return algebra.number(node.number)
    if node.kind == "name":
        return signals[node.name]
    first = _evaluate(node.operands[0], algebra, signals)
    if node.kind == "negate":
        return -first
    if node.kind in TERM_FUNCTIONS:
        return algebra.apply(node.kind, first)
    if node.kind == "**" and (power := _whole_number(node.operands[1])) is not None:
        base = algebra.apply("reciprocal", first) if power < 0 else first
        return _whole_power(base, abs(power)) if power else algebra.number(1.0)
    second = _evaluate(node.operands[1], algebra, signals)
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


def _turns(node: Expression, name: str) -> Fraction | None:
    """The k by which the node grows by exactly 2πk when `name` grows by 2π; None if none is known."""
    if not node.operands:
        return Fraction(node.kind == "name" and node.name == name)
    turns = [k for operand in node.operands if (k := _turns(operand, name)) is not None]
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


def _whole_number(node: Expression) -> int | None:
    if any(part.kind == "name" for part in node.walk()):
        return None
    value = float(_evaluate(node, NUMPY, {})[0])
    return int(value) if abs(value) <= MAX_WHOLE_POWER and value.is_integer() else None


def _whole_power(base: Value, power: int) -> Value:
    if power == 1:
        return base
    root = _whole_power(base, power // 2)
    return root * root * base if power % 2 else root * root


class _Parser:
    """Recursive descent with Python's precedence."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text, self.names = text, names
        self.tokens = [(str(m.lastgroup), m.group(str(m.lastgroup))) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", ""))
        self.position = self.nesting = 0

    def parse(self) -> Expression:
        node = self.sum()
        if self.tokens[self.position][0] != "end":
            raise self.unexpected()
        return node

    def sum(self) -> Expression:
        node = self.product()
        while operator := self.accept("+", "-"):
            node = self.join(operator, node, self.product())
        return node

    def product(self) -> Expression:
        node = self.factor()
        while operator := self.accept("*", "/"):
            node = self.join(operator, node, self.factor())
        return node

    def factor(self) -> Expression:
        self.nesting += 1
        self.limit(self.nesting)
        if sign := self.accept("+", "-"):
            node = self.factor() if sign == "+" else self.join("negate", self.factor())
        else:
            node = self.atom()
            if self.accept("**"):
                node = self.join("**", node, self.factor())
        self.nesting -= 1
        return node

    def atom(self) -> Expression:
        if self.accept("("):
            return self.bracketed()
        kind, token = self.tokens[self.position]
        if kind in ("symbol", "end"):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            if not math.isfinite(float(token)):
                raise self.error(f"{token} is too large")
            return Expression("number", number=float(token))
        if kind == "name" and self.accept("("):
            if token not in TERM_FUNCTIONS:
                raise self.error(f"unknown function {token!r}; {suggest(token, TERM_FUNCTIONS)}")
            return self.join(token, self.bracketed())
        if token in self.names:
            return Expression("name", name=token)
        if token == "pi":
            return Expression("number", number=math.pi)
        raise self.error(f"{token!r} is neither a state nor an input; {suggest(token, self.names)}")

    def bracketed(self) -> Expression:
        node = self.sum()
        if not self.accept(")"):
            raise self.unexpected()
        return node

    def accept(self, *symbols: str) -> str | None:
        kind, token = self.tokens[self.position]
        if kind != "symbol" or token not in symbols:
            return None
        self.position += 1
        return token

    def join(self, kind: str, *operands: Expression) -> Expression:
        depth = 1 + max(operand.depth for operand in operands)
        self.limit(depth)
        return Expression(kind, operands, depth=depth)

    def limit(self, depth: int) -> None:
        if depth > MAX_NESTING:
            raise self.error(f"nested more than {MAX_NESTING} deep")

    def unexpected(self) -> InputError:
        kind, token = self.tokens[self.position]
        if kind == "end":
            return self.error("it ends too early")
        return self.error(f"unexpected {token!r}" + ("; write powers with **" if token == "^" else ""))

    def error(self, cause: str) -> InputError:
        return InputError(f"term {self.text[:200]!r}: {cause}")
