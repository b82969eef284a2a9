"""Parsed arithmetic: its value over any algebra, its text, and what a whole turn does to it.

A definition is one node with many users, and a long sum is as deep as it is long. So whatever goes through
an expression visits each node once, and does not recurse without a bound.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

from ddneural.algebra import NUMPY, Algebra, Value
from ddneural.elementary import COMPOSED, ELEMENTARY

TERM_FUNCTIONS = (*(name for name, entry in ELEMENTARY.items() if entry.in_terms), *COMPOSED)
LIMITERS = {"min": ("a", "b"), "max": ("a", "b"), "clip": ("value", "low", "high")}
"""The functions of several arguments, with the names that a message gives those."""
MAX_WHOLE_POWER = 2**53  # From here on, every float is whole.

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "**": 4}
_DEEPEST_RECURSION = 100
_PICKLED_LEVELS = 32


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A node of a parsed term: "number", "name", an operator, "negate" or a function.

    `label` is the name of the definition that the node is. It stands for the node in text, and has no
    other effect. `names` are those of all the signals and parameters below the node.
    """

    kind: str
    operands: tuple["Expression", ...] = ()
    number: float = 0.0
    name: str = ""
    label: str = ""
    names: frozenset[str] = field(init=False)
    depth: int = field(init=False)
    _hash: int = field(init=False)

    def __post_init__(self) -> None:
        names, depth = frozenset([self.name] if self.kind == "name" else []), 0
        for operand in self.operands:
            if not operand.names <= names:
                names = operand.names if names <= operand.names else names | operand.names
            depth = max(depth, operand.depth)
        vars(self).update(names=names, depth=depth + 1, _hash=hash((*self._own, *self.operands)))

    @property
    def _own(self) -> tuple[str, float, str]:
        return self.kind, self.number, self.name

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Expression):
            return NotImplemented
        waiting, seen = [(self, other)], set()
        while waiting:
            first, second = waiting.pop()
            if first is not second and (pair := (id(first), id(second))) not in seen:
                if first._hash != second._hash or first._own != second._own:
                    return False
                seen.add(pair)
                waiting += zip(first.operands, second.operands, strict=True)
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle recurses, so it is handed the deep parts first. A hash holds only in its own process."""
        below = [] if self.depth % _PICKLED_LEVELS else bottom_up(self.operands)
        first = [node for node in below if node.depth % _PICKLED_LEVELS == 0]
        return _unpickled, (first, self.kind, self.operands, self.number, self.name, self.label)

    def walk(self) -> Iterator["Expression"]:
        """Each node once, in the order in which they begin in the text."""
        waiting, seen = [self], set()
        while waiting:
            if id(node := waiting.pop()) not in seen:
                seen.add(id(node))
                yield node
                waiting += reversed(node.operands)

    @cached_property
    def whole_number(self) -> int | None:
        if self.names:
            return None
        value = float(Evaluation(NUMPY, {}).value(self)[0])
        return int(value) if abs(value) <= MAX_WHOLE_POWER and value.is_integer() else None

    def __repr__(self) -> str:
        return f"Expression({str(self)!r})"

    def __str__(self) -> str:
        """Text that parses to this very expression, given the definitions that it was parsed with."""
        waiting: list[Expression | str] = [self]
        text = []
        while waiting:
            if isinstance(piece := waiting.pop(), str):
                text.append(piece)
            else:
                waiting += reversed(piece._pieces())
        return "".join(text)

    def _pieces(self) -> list["Expression | str"]:
        if name := self.label or self.name:
            return [name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"]
        if self.kind == "number":
            return [repr(self.number).removesuffix(".0")]
        if self.kind in (*TERM_FUNCTIONS, *LIMITERS):
            return [f"{self.kind}(", *[piece for part in self.operands for piece in (", ", part)][1:], ")"]
        binding, power = _BINDING[self.kind], self.kind == "**"
        parts: list[list[Expression | str]] = [
            [part] if part.label or _BINDING.get(part.kind, 5) >= needed else ["(", part, ")"]
            for part, needed in zip(self.operands, (binding + power, binding + (not power)), strict=False)
        ]
        if len(parts) == 1:
            return ["-", *parts[0]]
        return [*parts[0], f" {self.kind} " if binding == 1 else self.kind, *parts[1]]


def _unpickled(_: object, *fields: Any) -> Expression:
    return Expression(*fields)


def joined(kind: str, *operands: Expression) -> Expression:
    return Expression(kind, operands)


def bottom_up(
    roots: Sequence[Expression], skip: Callable[[Expression], bool] | None = None
) -> Iterator[Expression]:
    """Each node once, after its operands. A node to `skip` is left out, and not entered."""
    waiting, seen = [(root, False) for root in reversed(roots)], set()
    while waiting:
        node, entered = waiting.pop()
        if entered:
            yield node
        elif id(node) not in seen and not (skip and skip(node)):
            seen.add(id(node))
            waiting.append((node, True))
            waiting += [(operand, False) for operand in reversed(node.operands)]


def shared(roots: Sequence[Expression]) -> list[Expression]:
    """The same expressions, with equal parts made one object, so that each is evaluated once."""
    known: dict[tuple[object, ...], Expression] = {}
    new: dict[int, Expression] = {}
    for node in bottom_up(roots):
        operands = tuple(new[id(operand)] for operand in node.operands)
        if (key := (node.kind, node.number, node.name, *map(id, operands))) not in known:
            same = all(a is b for a, b in zip(operands, node.operands, strict=True))
            known[key] = node if same else replace(node, operands=operands)
        new[id(node)] = known[key]
    return [new[id(root)] for root in roots]


def substituted(root: Expression, instead: Callable[[Expression], Expression | None]) -> Expression:
    """With each node for which `instead` gives another replaced by that."""
    new: dict[int, Expression] = {}
    for node in bottom_up([root]):
        if (other := instead(node)) is not None:
            new[id(node)] = other
        elif any(id(operand) in new for operand in node.operands):
            new[id(node)] = joined(node.kind, *(new.get(id(part), part) for part in node.operands))
    return new.get(id(root), root)


def without_signs(root: Expression) -> Expression:
    """With zero in the place of each sign()."""
    return substituted(root, lambda node: Expression("number") if node.kind == "sign" else None)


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
            if node.depth > _DEEPEST_RECURSION:
                for part in bottom_up(node.operands, self._is_near):
                    self._values[id(part)] = self._compute(part)
            self._values[key] = self._compute(node)
        return self._values[key]

    def _is_near(self, node: Expression) -> bool:
        return node.depth <= _DEEPEST_RECURSION or id(node) in self._values

    def _compute(self, node: Expression) -> Value:
        algebra = self.algebra
        if node.kind == "number":
            return algebra.number(node.number)
        first = self.value(node.operands[0])
        if node.kind == "negate":
            return -first
        if node.kind in COMPOSED:
            return COMPOSED[node.kind](algebra, first)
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
            case "max":
                return algebra.larger(first, second)
            case "min":
                return -algebra.larger(-first, -second)
            case "clip":
                return algebra.larger(-algebra.larger(-first, -self.value(node.operands[2])), second)
        return algebra.apply("exp", second * algebra.apply("log", first))


def turns_of(root: Expression, name: str) -> Fraction | None:
    """The k by which the root grows by exactly 2πk when `name` grows by 2π; None if none is known."""
    found: dict[int, Fraction | None] = {}
    zero = Fraction(0)
    for node in bottom_up([root], lambda node: name not in node.names):
        turns = [k for operand in node.operands if (k := found.get(id(operand), zero)) is not None]
        found[id(node)] = _turns(node, turns) if node.operands else Fraction(1)
    return found.get(id(root), zero)


def _turns(node: Expression, turns: list[Fraction]) -> Fraction | None:
    """`turns` has those of the operands, as far as they are known."""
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
    sign = 1
    while node.kind == "negate":
        sign, node = -sign, node.operands[0]
    return sign * Fraction(node.number) if node.kind == "number" else None


def _whole_power(base: Value, power: int) -> Value:
    if power == 1:
        return base
    root = _whole_power(base, power // 2)
    return root * root * base if power % 2 else root * root
