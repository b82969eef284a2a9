"""controller.c and controller.h, and the test vectors as a C program and as JSON."""

import math
from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.c_source import LIBRARY, float_list, statements, string_literal
from ddneural.export.embedded.metadata import headline
from ddneural.export.embedded.observer_routine import ObserverRoutine
from ddneural.export.embedded.observer_vectors import Update, observer_vectors
from ddneural.export.embedded.operations import Routine
from ddneural.export.embedded.routines import rounded_inward, tested_level
from ddneural.export.embedded.vectors import Vector, vectors
from ddneural.export.stored.storage import json_bytes
from ddneural.export.symbolic import required_design
from ddneural.proof.float32 import TANH_ERROR
from ddneural.proof.rounding.accuracy import FUNCTION_ERROR
from ddneural.result import Result
from ddneural.system.policy import Policy
from ddneural.system.sensing import lead


def c_files(
    result: Result,
    control: Routine,
    inside: Routine | None,
    observer: ObserverRoutine | None,
    signals: Mapping[str, Any] | None,
) -> dict[str, bytes]:
    """`signals` gives the header each signal's column, scale and offset."""
    model = result.model
    cases = vectors(required_design(result), tested_level(result), control)
    updates = observer_vectors(observer.estimation) if observer else []
    outputs = [control.output, *([inside.output] if inside else []), *([observer.block] if observer else [])]
    outputs += [observer.crossing] if observer and observer.crossing else []
    kinds = {operation.kind for output in outputs for operation in output.uses()}
    is_policy = isinstance(required_design(result).controller, Policy)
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
        "function_error": min(TANH_ERROR, FUNCTION_ERROR),
        "library": [call for kind, call in LIBRARY.items() if kind in kinds] if is_policy else None,
        "kinds": kinds,
        "control": statements(control.output, "input"),
        "fallback": control.fallback,
        "limits": control.output.values,
        "inside": statements(inside.output, "answer") if inside else None,
        "cases": cases,
        "observer": _observer_values(observer) if observer else None,
        "updates": updates,
    }
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_template),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["floats"] = float_list
    files = {}
    for name in ("controller.h", "controller.c", "test_vectors.c"):
        files[name] = environment.get_template(f"{name}.j2").render(values).encode()
    table: dict[str, Any] = {
        "states": list(model.states),
        "inputs": list(model.inputs),
        "vectors": list(map(_as_json, cases)),
    }
    if observer:
        table |= {"sensors": observer.estimation.sensors, "updates": list(map(_update_as_json, updates))}
    return files | {"test_vectors.json": json_bytes(table)}


def _template(name: str) -> str:
    return resources.files("ddneural.export.embedded").joinpath(name).read_text(encoding="utf-8")


def _observer_values(routine: ObserverRoutine) -> dict[str, Any]:
    estimation, error = routine.estimation, routine.estimation.observer.error
    return {
        "sensors": [string_literal(name) for name in estimation.sensors],
        "warm_up": estimation.observer.warm_up,
        "error": rounded_inward(np.column_stack([error, error]))[:, 0],  # rounded up
        "ahead": lead(estimation.problem.deployment, estimation.model),
        "memory_size": estimation.memory_size,
        "clamp": routine.clamp,
        "block": statements(routine.block, "block"),
        "in_range": statements(routine.in_range, "answer"),
        "followed": statements(routine.followed, "history") if routine.followed else None,
        "crossing": statements(routine.crossing, "answer") if routine.crossing else None,
        "estimate": statements(routine.estimate, "estimate", dot="long_dot"),
    }


def _numbers(values: Array) -> list[float | str]:
    return [value if math.isfinite(value) else str(value) for value in values.tolist()]


def _update_as_json(update: Update) -> dict[str, Any]:
    low, high = map(_numbers, update.estimate.T)
    given = {"sensors": _numbers(update.sensors), "last_actions": _numbers(update.last_actions)}
    return given | {"low": low, "high": high, "status": update.status}


def _as_json(case: Vector) -> dict[str, Any]:
    low, high = case.inputs.T.tolist()
    return {"state": _numbers(case.state), "low": low, "high": high, "inside": case.inside}
