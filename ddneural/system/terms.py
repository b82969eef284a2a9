"""Terms and equations: a small arithmetic language that is parsed, never run as Python."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ddneural.algebra import NUMPY, Algebra, Value
from ddneural.errors import InputError, suggest
from ddneural.system.expressions import (
    LIMITERS,
    TERM_FUNCTIONS,
    Evaluation,
    Expression,
    joined,
    substituted,
    turns_of,
)

MAX_LENGTH = 2000
MAX_NESTING = 100

Definitions = Mapping[str, Expression]
"""What a name stands for where it is no signal: a definition, or the value of a known parameter."""

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<symbol>\*\*|\S))"
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED, "0123456789")
_HINTS = {
    "^": "write powers with **",
    "'": "write a derivative as der(STATE), with a state of its own for each speed",
    **dict.fromkeys("·×", "write products with *"),
    **dict.fromkeys("−–", "use a plain minus sign"),
}


class UnknownNameError(InputError):
    """`name` is the word that is no signal."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


@dataclass(frozen=True)
class Term:
    """One function of the states and inputs, with its text as the user spelled it."""

    text: str
    expression: Expression

    @property
    def names(self) -> frozenset[str]:
        return self.expression.names

    @property
    def functions(self) -> frozenset[str]:
        return frozenset(node.kind for node in self.expression.walk() if node.kind in TERM_FUNCTIONS)

    def is_periodic(self, name: str) -> bool:
        """Whether a whole turn of this signal surely changes nothing.

        That is so if it occurs only in whole multiples inside sin, cos and tan, or not at all.
        """
        return turns_of(self.expression, name) == 0

    def evaluate(self, algebra: Algebra, signals: Mapping[str, Value]) -> Value:
        return Evaluation(algebra, signals).value(self.expression)


def parse_term(
    text: str, names: Collection[str], longest: float = MAX_LENGTH, definitions: Definitions | None = None
) -> Term:
    """Parse a term over the given signals. A name that is no identifier goes between backticks."""
    if text in names:
        return Term(text, Expression("name", name=text))
    if len(text) > longest:
        cause = f"is longer than {longest} characters; name parts of it in [definitions]"
        raise InputError(f"term {text[:40]!r}... {cause}")
    return Term(text, _Parser(text, names, definitions or {}).parse())


def parse_equation(
    text: str, names: Collection[str], unknowns: Collection[str], definitions: Definitions | None = None
) -> Expression:
    """The left side less the right. `der(x)` and `next(x)`, for x among `unknowns`, become names spelt so."""
    return _Parser(text, names, definitions or {}, unknowns).parse()


class _Parser:
    """Recursive descent with Python's precedence."""

    def __init__(
        self,
        text: str,
        names: Collection[str],
        definitions: Definitions,
        unknowns: Collection[str] | None = None,
    ) -> None:
        self.text, self.names, self.definitions, self.unknowns = text, names, definitions, unknowns
        self.tokens = [(str(m.lastgroup), m.group(str(m.lastgroup))) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", ""))
        self.position = self.nesting = 0

    def parse(self) -> Expression:
        node = self.sum()
        if self.unknowns is not None:
            if self.tokens[self.position][0] == "end":
                raise self.error("it has no '='; write it as LEFT = RIGHT")
            if self.accept("="):
                node = joined("-", node, self.sum())
        if self.tokens[self.position][0] != "end":
            raise self.unexpected()
        return node

    def sum(self) -> Expression:
        node = self.product()
        while operator := self.accept("+", "-"):
            node = joined(operator, node, self.product())
        return node

    def product(self) -> Expression:
        node = self.factor()
        while operator := self.accept("*", "/"):
            node = joined(operator, node, self.factor())
        return node

    def factor(self) -> Expression:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            cause = f"brackets, signs and powers are nested more than {MAX_NESTING} deep"
            raise self.error(f"{cause}; name the inner parts in [definitions]")
        if sign := self.accept("+", "-"):
            node = self.factor() if sign == "+" else joined("negate", self.factor())
        else:
            node = self.atom()
            if self.accept("**"):
                node = joined("**", node, self.factor())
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
            if token in ("der", "next"):
                return self.unknown(token)
            if token in LIMITERS:
                return self.limiter(token)
            if token not in TERM_FUNCTIONS and token in self.definitions:
                raise self.error(f"{token} takes no arguments; write it alone, or a product as {token}*(...)")
            if token not in TERM_FUNCTIONS:
                raise self.error(
                    f"unknown function {token!r}; {suggest(token, [*TERM_FUNCTIONS, *LIMITERS])}"
                )
            return joined(token, self.bracketed())
        if token in self.names:
            return Expression("name", name=token)
        if token == "pi":
            return Expression("number", number=math.pi)
        if token in self.definitions:
            return self.defined(token)
        kinds = "neither a state nor an input" if self.unknowns is None else "no state, input or parameter"
        raise UnknownNameError(f"{self.error(f'{token!r} is {kinds}')}; {self.remedy(token)}", token)

    def limiter(self, function: str) -> Expression:
        operands, wanted = [self.sum()], LIMITERS[function]
        while self.accept(","):
            operands.append(self.sum())
        if not self.accept(")"):
            raise self.unexpected()
        form = f"{function}({', '.join(wanted)})"
        if len(operands) != len(wanted):
            raise self.error(f"{form} takes {len(wanted)} arguments, not {len(operands)}")
        if function == "clip" and not any(end.names for end in operands[1:]):
            low, high = (float(Evaluation(NUMPY, {}).value(end)[0]) for end in operands[1:])
            if low > high:
                raise self.error(f"in {form}, low is {low:g} and high only {high:g}")
        return joined(function, *operands)

    def defined(self, token: str) -> Expression:
        node = self.definitions[token]
        foreign = node.names.difference(self.names)
        for name in sorted(foreign.difference(self.definitions)):
            cause = f"the definition of {token} holds {name!r}, which cannot stand here"
            raise self.error(f"{cause}; only {', '.join(list(self.names)[:20])} and known numbers can")
        if not foreign:
            return node
        return substituted(node, lambda part: self.definitions[part.name] if part.name in foreign else None)

    def remedy(self, token: str) -> str:
        known = list(dict.fromkeys([*self.names, *self.definitions]))
        if odd := next((n for n in known if not n.isidentifier() and token in n and n in self.text), None):
            return f"a name such as this goes between backticks: `{odd}`"
        if self.accept("."):
            return f"leave out '{token}.'"
        if (stem := token.rstrip(_RAISED)) in known:
            return f"write powers with **: {stem}**{token[len(stem) :].translate(_LOWERED)}"
        return suggest(token, known)

    def unknown(self, operator: str) -> Expression:
        if self.unknowns is None:
            raise self.error(f"{operator}() belongs in model.equations")
        state = self.bracketed()
        if state.name not in self.unknowns:
            cause = f"{operator}() takes a state that has no 'rate', not {str(state)!r}"
            raise self.error(f"{cause}; {suggest(str(state), self.unknowns)}")
        return Expression("name", name=f"{operator}({state.name})")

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

    def unexpected(self) -> InputError:
        kind, token = self.tokens[self.position]
        if kind == "end":
            return self.error("it ends too early")
        before = self.tokens[self.position - 1][1]
        hint = _HINTS.get(token, "")
        if self.position and (kind != "symbol" or token == "("):
            hint = f"write a product with *: {before}*{token}"
        return self.error(f"unexpected {token!r}" + (f"; {hint}" if hint else ""))

    def error(self, cause: str) -> InputError:
        return InputError(f"{'term' if self.unknowns is None else 'equation'} {self.text[:200]!r}: {cause}")
