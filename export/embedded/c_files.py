"""controller.c and controller.h, and the test vectors as a C program and as JSON."""

import math
from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2

from ddneural.export.embedded.c_source import float_list, statements, string_literal
from ddneural.export.embedded.metadata import headline
from ddneural.export.embedded.operations import Routine
from ddneural.export.embedded.vectors import Vector, vectors
from ddneural.export.stored.storage import json_bytes
from ddneural.export.symbolic import required_design
from ddneural.proof.float32 import TANH_ERROR
from ddneural.result import Result


def c_files(
    result: Result, control: Routine, inside: Routine | None, signals: Mapping[str, Any] | None
) -> dict[str, bytes]:
    """`signals` gives the header each signal's column, scale and offset."""
    model = result.model
    cases = vectors(required_design(result), result.certificate.level, control)
    outputs = [control.output, *([inside.output] if inside else [])]
    values = {
        "headline": headline(result),
        "states": [string_literal(name) for name in model.states],
        "inputs": [string_literal(name) for name in model.inputs],
        "units": {
            kind: [
                signals[name] | {"column": string_literal(signals[name]["column"] or "")} for name in names
            ]
            for kind, names in (("STATE", model.states), ("INPUT", model.inputs))
            if signals
        },
        "deployment": result.problem.deployment,
        "tanh_error": TANH_ERROR,
        "kinds": {operation.kind for output in outputs for operation in output.uses()},
        "control": statements(control.output, "input"),
        "fallback": control.fallback,
        "limits": control.output.values,
        "inside": statements(inside.output, "answer") if inside else None,
        "cases": cases,
    }
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["floats"] = float_list
    files = {}
    for name in ("controller.h", "controller.c", "test_vectors.c"):
        template = (
            resources.files("ddneural.export.embedded").joinpath(f"{name}.j2").read_text(encoding="utf-8")
        )
        files[name] = environment.from_string(template).render(values).encode()
    table = {
        "states": list(model.states),
        "inputs": list(model.inputs),
        "vectors": list(map(_as_json, cases)),
    }
    return files | {"test_vectors.json": json_bytes(table)}


def _as_json(case: Vector) -> dict[str, Any]:
    state = [value if math.isfinite(value) else str(value) for value in case.state.tolist()]
    low, high = case.inputs.T.tolist()
    return {"state": state, "low": low, "high": high, "inside": case.inside}
