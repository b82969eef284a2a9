"""A routine as C99 statements: plain loops over constant tables, in float only."""

import math
import textwrap
from collections.abc import Generator, Iterable
from typing import Any, TypeAlias

import numpy as np

from ddneural.algebra import Array
from ddneural.elementary import RUNTIMES
from ddneural.export.embedded.operations import Operation
from ddneural.export.embedded.routines import Block

_Call: TypeAlias = Generator[Any, Any, str]

_INFIX = {"add": "+", "subtract": "-", "multiply": "*"}
LIBRARY = {name: calls.c for name, calls in RUNTIMES.items()}
_CALLS = LIBRARY | {"floor": "round_down", "larger": "larger", "sign": "sign"}
_UNARY = {"negate": "(-{})", "reciprocal": "(1.0f / {})", "relu": "larger({}, 0.0f)"}


# A matrix with no more entries than this, zeros aside, is cheaper as statements than as a table.
_FEW_ENTRIES = 24


class Tables:
    """The constants of a whole file, each once. `rom` qualifies them, where flash is read unlike RAM."""

    def __init__(self, rom: str = "") -> None:
        self._rom, self._known = rom, dict[str, tuple[str, Array]]()

    def name(self, values: Array) -> str:
        return self._known.setdefault(float_list(values.flat), (f"table{len(self._known)}", values))[0]

    @property
    def declarations(self) -> list[str]:
        return [_declaration(name, values, self._rom, "") for name, values in self._known.values()]

    @property
    def size(self) -> int:
        return sum(values.size for _, values in self._known.values())


def statements(block: Block, shared: Tables | None = None) -> str:
    """The inside of a function that reads its ports as arrays, `obs` as `state`, and fills the target.

    It declares its own tables, unless they are `shared`.
    """
    body = _Body(block, shared)
    _run(body.fill(block.target, block.value))
    counter = ["    int i;"] if any(line.startswith("    for") for line in body.loops) else []
    return "\n".join([*body.tables, *body.arrays, *counter, "", *body.loops]).lstrip("\n")


def float_literal(value: float) -> str:
    """Nine digits name one float32."""
    with np.errstate(over="ignore"):
        single = float(np.float32(value))
    if not math.isfinite(single):
        return "NAN" if math.isnan(single) else "INFINITY" if single > 0 else "-INFINITY"
    digits = f"{single:.9g}"
    return f"{digits}f" if "." in digits or "e" in digits else f"{digits}.0f"


def float_list(values: Iterable[float]) -> str:
    return ", ".join(map(float_literal, values))


def string_literal(text: str) -> str:
    """UTF-8, with octal escapes for whatever could end the string, form a trigraph or upset a compiler."""
    plain = set(range(32, 127)) - set(b'"\\?')
    return '"' + "".join(chr(byte) if byte in plain else f"\\{byte:03o}" for byte in text.encode()) + '"'


def _run(call: _Call) -> None:
    """Run each call that is yielded, and send its answer back to the caller."""
    stack, answer = [call], None
    while stack:
        try:
            stack.append(stack[-1].send(answer))
            answer = None
        except StopIteration as finished:
            stack.pop()
            answer = finished.value


class _Body:
    """An operation gets an array of its own only if it is read whole or more than once.

    The methods call each other by yielding to `_run`, as a deep network exceeds Python's limit on recursion.
    """

    def __init__(self, block: Block, shared: Tables | None) -> None:
        self.uses, self.dot, self.compact = block.value.uses(), block.dot, block.compact
        self.shared = shared
        self.tables: list[str] = []
        self.arrays: list[str] = []
        self.loops: list[str] = []
        self.names: dict[Operation, str] = {}

    def fill(self, target: str, operation: Operation) -> _Call:
        if operation.kind == "join":
            # Written out, since a compiler would turn a loop of copies into a call of memcpy.
            sources = []
            for part in operation.operands:
                name = yield self.array(part)
                sources += [f"{name}[{k}]" for k in range(part.size)]
            self.loops += [f"    {target}[{k}] = {source};" for k, source in enumerate(sources)]
        elif self.is_written_out(operation):
            name = yield self.array(operation.operands[0])
            for k, row in enumerate(operation.values):
                terms = [
                    f"{float_literal(c)} * " * int(c != 1) + f"{name}[{j}]" for j, c in enumerate(row) if c
                ]
                self.loops.append(f"    {target}[{k}] = {' + '.join(terms) or '0.0f'};")
        else:
            self.loop(target, operation.size, (yield self.formula(operation)))
        return target

    def is_written_out(self, operation: Operation) -> bool:
        entries = int(np.count_nonzero(operation.values))
        few = entries <= max(_FEW_ENTRIES, operation.values.size // 4)
        return self.compact and operation.kind == "matmul" and entries > 0 and few

    def loop(self, target: str, size: int, formula: str) -> None:
        self.loops.append(f"    for (i = 0; i < {size}; ++i) {{\n        {target}[i] = {formula};\n    }}")

    def array(self, operation: Operation) -> _Call:
        if operation.kind == "port":
            return "state" if operation.name == "obs" else operation.name
        if operation not in self.names:
            self.names[operation] = name = f"v{len(self.names)}"
            self.arrays.append(f"    float {name}[{operation.size}];")
            yield self.fill(name, operation)
        return self.names[operation]

    def element(self, operation: Operation) -> _Call:
        whole = operation.kind in ("port", "join") or self.is_written_out(operation)
        if whole or (self.uses[operation] > 1 and operation.operands):
            return f"{(yield self.array(operation))}[i]"
        formula = yield self.formula(operation)
        return f"({formula})" if operation.kind in _INFIX else formula

    def formula(self, operation: Operation) -> _Call:
        """Component i."""
        kind, operands, values = operation.kind, operation.operands, operation.values
        match kind:
            case "port":
                return f"{(yield self.array(operation))}[i]"
            case "constant" if self.compact and (values == values[0]).all():
                return f"({float_literal(values[0])})"
            case "constant":
                return f"{self.table(values)}[i]"
            case "matmul":
                width, table = operands[0].size, self.table(values)
                return f"{self.dot}(&{table}[{width} * i], {(yield self.array(operands[0]))}, {width})"
            case "pick":
                return f"{(yield self.array(operands[0]))}[{int(values[0])}]"
            case "repeat":
                return f"{(yield self.array(operands[0]))}[0]"
            case "part":
                return f"{(yield self.array(operands[0]))}[{int(values[0])} + i]"
            case "lookup":
                row = yield self.array(operands[0])
                return f"{self.table(values)}[{operation.size} * (int){row}[0] + i]"
            case "finite":
                return f"are_finite({(yield self.array(operands[0]))}, {operands[0].size})"
            case "zero":
                return f"({(yield self.element(operands[0]))} == 0.0f ? 1.0f : 0.0f)"
            case "choose":
                test, fallback = (yield self.array(operands[0])), (yield self.element(operands[1]))
                return f"({test}[0] > 0.5f ? {(yield self.element(operands[2]))} : {fallback})"
            case "clip":
                return f"clip({(yield self.element(operands[0]))}, &{self.table(values)}[2 * i])"
            case "finite_or":
                return f"finite_or({(yield self.element(operands[0]))}, {self.table(values)}[i])"
            case "negate" | "reciprocal" | "relu":
                return _UNARY[kind].format((yield self.element(operands[0])))
            case "within":
                name = yield self.array(operands[0])
                return f"within({name}, {self.table(values)}, {operands[0].size})"
        parts = []
        for operand in operands:
            parts.append((yield self.element(operand)))
        return f" {_INFIX[kind]} ".join(parts) if kind in _INFIX else f"{_CALLS[kind]}({', '.join(parts)})"

    def table(self, values: Array) -> str:
        if self.shared is not None:
            return self.shared.name(values)
        self.tables.append(_declaration(f"k{len(self.tables)}", values, "", "    "))
        return f"k{len(self.tables) - 1}"


def _declaration(name: str, values: Array, rom: str, margin: str) -> str:
    indent = margin + "    "
    rows = textwrap.fill(
        float_list(values.flat), 100, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )
    return f"{margin}static const {rom}float {name}[{values.size}] = {{\n{rows}\n{margin}}};"
