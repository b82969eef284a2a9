"""controller.c and controller.h, and the test vectors as a C program and as JSON."""

import math
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2

from ddneural.algebra import Array
from ddneural.export.embedded.c_source import LIBRARY, float_list, statements, string_literal
from ddneural.export.embedded.metadata import headline
from ddneural.export.embedded.routines import Routine, Vector
from ddneural.export.interface import required_design
from ddneural.export.stored.storage import json_bytes
from ddneural.proof.float32 import TANH_ERROR
from ddneural.proof.rounding.accuracy import FUNCTION_ERROR
from ddneural.result import Result
from ddneural.system.policy import Policy


def c_files(
    result: Result, routines: Sequence[Routine], signals: Mapping[str, Any] | None
) -> dict[str, bytes]:
    """`signals` gives the header each signal's column, scale and offset.

    The template of each routine sets its `constants` and `declarations` for the header, its `definitions`,
    and the `table` and `test` of its vectors. The templates of the three files put these in their places.
    """
    blocks = {name: block for routine in routines for name, block in routine.blocks.items()}
    # The helpers that are needed. A block with a `dot` of its own is a clipped linear map, and needs none.
    kinds = {part.kind for block in blocks.values() if block.dot == "dot" for part in block.value.uses()}
    is_policy = isinstance(required_design(result).controller, Policy)
    values: dict[str, Any] = {
        "headline": headline(result),
        "units": {
            kind: [signals[name] | {"column": signals[name]["column"] or ""} for name in names]
            for kind, names in (("STATE", result.model.states), ("INPUT", result.model.inputs))
            if signals
        },
        "deployment": result.problem.deployment,
        "tanh_error": TANH_ERROR,
        "function_error": min(TANH_ERROR, FUNCTION_ERROR),
        "library": [call for kind, call in LIBRARY.items() if kind in kinds] if is_policy else None,
        "kinds": kinds,
        "code": {name: statements(block.value, block.target, block.dot) for name, block in blocks.items()},
    }
    table: dict[str, Any] = {}
    for routine in routines:
        values |= {**routine.constants, **routine.signals, **routine.vectors}
        table |= {key: list(names) for key, names in routine.signals.items()}
        table |= {key: list(map(_as_json, vectors)) for key, vectors in routine.vectors.items()}

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"floats": float_list, "strings": _strings, "row": _row}
    # The vectors are numbered through all routines, and each test that passes goes on to the next.
    parts, count, templated = [], 0, [routine for routine in routines if routine.template]
    next_tests = [f"test_{routine.template}()" for routine in templated[1:]] + ["0"]
    for routine, next_test in zip(templated, next_tests, strict=True):
        template = environment.get_template(f"{routine.template}.j2")
        parts.append(template.make_module(values | {"earlier": count, "next_test": next_test}))
        count += sum(map(len, routine.vectors.values()))
    files = {
        name: environment.get_template(f"{name}.j2").render(values, parts=parts, count=count).encode()
        for name in ("controller.h", "controller.c", "test_vectors.c")
    }
    return files | {"test_vectors.json": json_bytes(table)}


def _template(name: str) -> str:
    return resources.files("ddneural.export.embedded").joinpath(name).read_text(encoding="utf-8")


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
