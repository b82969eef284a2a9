"""controller.c and controller.h, and the test vectors as a C program and as JSON."""

import math
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2

from ddneural.algebra import Array
from ddneural.export.embedded.c_source import LIBRARY, Tables, float_list, statements, string_literal
from ddneural.export.embedded.metadata import headline
from ddneural.export.embedded.routines import Routine, Vector
from ddneural.export.interface import required_design
from ddneural.export.stored.storage import json_bytes
from ddneural.proof.float32 import TANH_ERROR
from ddneural.proof.rounding.accuracy import FUNCTION_ERROR
from ddneural.result import Result
from ddneural.system.policy import Policy


def c_files(
    result: Result,
    routines: Sequence[Routine],
    signals: Mapping[str, Any] | None,
    version: int,
    rom: str = "",
) -> dict[str, bytes]:
    """`signals` gives the header each signal's column, scale and offset. `rom` qualifies the tables.

    The template of each routine sets its `constants` and `declarations` for the header, its `definitions`,
    and the `table` and `test` of its vectors. The templates of the three files put these in their places.
    """
    blocks = {name: block for routine in routines for name, block in routine.blocks.items()}
    # The helpers that are needed. A block with a `dot` of its own is a clipped linear map, and needs none.
    kinds = {part.kind for block in blocks.values() if block.dot == "dot" for part in block.value.uses()}
    design = required_design(result)
    has_terms = design.law is not None or isinstance(design.controller, Policy)
    # A filter uses the same weights many times, and an AVR's linker warns of two tables that are equal.
    tables = Tables(rom)
    code = {
        name: statements(block, tables if rom or block.compact else None) for name, block in blocks.items()
    }
    if not any(re.search(r"\bdot\(", text) for text in code.values()):
        kinds.discard("matmul")
    values: dict[str, Any] = {
        "headline": headline(result),
        "units": {
            kind: [signals[name] | {"column": signals[name]["column"] or ""} for name in names]
            for kind, names in (("STATE", result.model.states), ("INPUT", result.model.inputs))
            if signals
        },
        "timing": design.loop.timing,
        "tanh_error": TANH_ERROR,
        "function_error": min(TANH_ERROR, FUNCTION_ERROR),
        "library": [call for kind, call in LIBRARY.items() if kind in kinds] if has_terms else None,
        "kinds": kinds,
        "code": code,
        "version": version,
        "rom": rom,
        "tables": tables.declarations,
    }
    table: dict[str, Any] = {}
    for routine in routines:
        values |= {**routine.constants, **routine.signals, **routine.vectors}
        table |= {key: list(names) for key, names in routine.signals.items()}
        table |= {key: list(map(_as_json, vectors)) for key, vectors in routine.vectors.items()}

    environment = templates("ddneural.export.embedded")
    # The vectors are numbered through all routines, and each test that passes goes on to the next.
    parts, count, templated = [], 0, [routine for routine in routines if routine.template]
    next_tests = [f"test_{routine.call or routine.template}()" for routine in templated[1:]] + ["0"]
    for routine, next_test in zip(templated, next_tests, strict=True):
        template = environment.get_template(f"{routine.template}.j2")
        place = {"earlier": count, "next_test": next_test, "routine": routine}
        parts.append(template.make_module({**values, **routine.constants, **place}))
        count += sum(map(len, routine.vectors.values()))
    files = {
        name: environment.get_template(f"{name}.j2").render(values, parts=parts, count=count).encode()
        for name in ("controller.h", "controller.c", "test_vectors.c")
    }
    return files | {"test_vectors.json": json_bytes(table)}


def templates(package: str) -> jinja2.Environment:
    """The templates that lie in this package, with the filters that spell numbers and text in C."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (resources.files(package) / name).read_text("utf-8")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
        autoescape=jinja2.select_autoescape(["xml.j2"]),
    )
    environment.filters |= {"floats": float_list, "doubles": _doubles, "strings": _strings, "row": _row}
    return environment


def _doubles(values: Sequence[float]) -> str:
    return ", ".join(repr(float(value)) for value in values)


def _strings(texts: Sequence[str]) -> str:
    return ", ".join(map(string_literal, texts))


def _arrays(vector: Vector) -> dict[str, Array]:
    return {**vector.given, "low": vector.bounds[:, 0], "high": vector.bounds[:, 1]}


def _row(vector: Vector) -> str:
    return ", ".join(f"{{ {float_list(array)} }}" for array in _arrays(vector).values())


def _as_json(vector: Vector) -> dict[str, Any]:
    arrays = _arrays(vector).items()
    numbers = {key: [x if math.isfinite(x) else str(x) for x in array.tolist()] for key, array in arrays}
    return {**numbers, **vector.verdicts}
