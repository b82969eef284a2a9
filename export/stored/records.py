"""Dataclasses as plain JSON data and back. pydantic checks the data against the fields' annotations.

A field may be a number, text, an array, a term, a table of the problem, another dataclass, or a tuple,
dictionary or union of these. A bare `Any` is `Weights`; `dict[str, Any]` is free-form JSON.
"""

import dataclasses
import functools
import math
import operator
import types
import typing
from collections.abc import Callable, Mapping
from pathlib import PurePosixPath, PureWindowsPath
from typing import Annotated, Any, NotRequired, TypeVar

import numpy as np
from pydantic import ConfigDict, PlainValidator, Strict, TypeAdapter, ValidationError, ValidationInfo
from pydantic_core import PydanticCustomError
from typing_extensions import TypedDict  # before Python 3.12, pydantic takes no other

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Problem, parse_problem
from ddneural.problem.validation import Table
from ddneural.system.definitions import definitions_of
from ddneural.system.policy import Layer, Policy
from ddneural.system.terms import Term, parse_term

Record = TypeVar("Record")

# A design or a baseline leaves these out where they equal those of the result around it.
_INHERITED = ("problem", "model")
# Names the class, in a field that admits several.
_CLASS = "@class"
# Rows (low, high), in which null stands for an end that is open.
_INTERVALS = ((Policy, "limits"), (Layer, "bounds"))
_CONFIG = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


def to_data(record: Any) -> dict[str, Any]:
    return dict(_write(record, {}))


def from_data(kind: type[Record], data: Any, place: str) -> Record:
    """`InputError` names the first flaw, by its path from `place`."""
    try:
        return typing.cast(Record, _read_record(kind, data, {}))
    except PydanticCustomError as error:
        raise InputError(f"{place} {error}") from None
    except ValidationError as error:
        raise InputError(_explain(error, place)) from None


def plain(value: Any) -> Any:
    """Free-form data as JSON types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write(value: Any, outer: Mapping[str, Any], name_class: bool = False) -> Any:
    if isinstance(value, Table):
        tables = value.model_dump(mode="json", exclude_none=True)
        if isinstance(value, Problem):
            tables["data"]["logs"] = [
                _portable(log) if isinstance(log, str) else [*map(_portable, log)] for log in value.data.logs
            ]
            if not value.definitions:
                del tables["definitions"]
            if value.controller and value.controller.onnx:
                tables["controller"]["onnx"] = _portable(value.controller.onnx)
        return tables
    if isinstance(value, Term):
        signals = _signals(outer)
        hides_pi = "pi" in signals and "pi" not in value.names and "pi" in value.text
        if value.names.issubset(signals) and not hides_pi:
            return value.text
        return {"text": value.text, "names": sorted(value.names)}
    if dataclasses.is_dataclass(value):
        kind: Any = type(value)
        hints = _hints(kind)
        inner = {**outer, **{name: getattr(value, name) for name in _INHERITED if name in hints}}
        data = {_CLASS: kind.__name__} if name_class else {}
        for name, hint in hints.items():
            data[name] = _write(getattr(value, name), inner, len(_classes(hint)) > 1)
            if name in outer and data[name] == _write(outer[name], outer):
                del data[name]
        return data
    if isinstance(value, np.ndarray) and value.size == 0:
        return {"shape": list(value.shape)}
    if isinstance(value, Mapping):
        return {str(key): _write(entry, outer, name_class) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_write(entry, outer, name_class) for entry in value]
    return plain(value)


def _portable(log: str) -> str:
    """A stored result needs no logs, and should not tell where its author keeps them."""
    absolute = PurePosixPath(log).is_absolute() or PureWindowsPath(log).is_absolute()
    return PureWindowsPath(log).name if absolute else log


def _signals(outer: Mapping[str, Any]) -> tuple[str, ...]:
    return (*outer["problem"].states, *outer["problem"].inputs) if "problem" in outer else ()


@functools.cache
def _hints(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}


def _classes(hint: Any) -> set[Any]:
    if dataclasses.is_dataclass(hint):
        return {hint}
    return {kind for part in typing.get_args(hint) for kind in _classes(part)}


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    keys = {}
    for field in dataclasses.fields(kind):
        if field.init:
            required = field.default is field.default_factory  # both are MISSING
            stored = _stored(_hints(kind)[field.name])
            if (kind, field.name) in _INTERVALS:
                stored = _read_by(lambda data, outer: _read_intervals(data))
            keys[field.name] = stored if required and field.name not in _INHERITED else NotRequired[stored]
    table = typing.cast(Any, TypedDict)(kind.__name__, keys)
    table.__pydantic_config__ = _CONFIG
    return TypeAdapter(table)


def _stored(hint: Any) -> Any:
    """The annotation with which pydantic reads a field of this type."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any or hint == Array:
        return _read_by(lambda data, outer: _read_array(data, scalar=hint is Any))
    if hint is Term:
        return _read_by(_read_term)
    if dataclasses.is_dataclass(hint):
        return _read_by(functools.partial(_read_record, hint))
    if origin is None and isinstance(hint, type) and issubclass(hint, Table):
        read = parse_problem if hint is Problem else hint.model_validate
        return _read_by(lambda data, outer: read(data))
    if origin in (typing.Union, types.UnionType):
        return functools.reduce(operator.or_, map(_stored, parts))
    if (origin in (tuple, list, dict, Mapping) and parts[-1:] != (Any,)) or origin is tuple:
        # Not strict, so that a JSON list makes a tuple. The entries still are.
        return Annotated[(dict if origin is Mapping else origin)[tuple(map(_stored, parts))], Strict(False)]
    return hint


def _read_by(read: Callable[[Any, Mapping[str, Any]], Any]) -> Any:
    def validate(data: Any, info: ValidationInfo) -> Any:
        earlier = info.data or {}
        outer = {**(info.context or {}), **{name: earlier[name] for name in _INHERITED if name in earlier}}
        try:
            return read(data, outer)
        except InputError as error:
            raise _flaw(f"is wrong: {error}") from None

    return Annotated[object, PlainValidator(validate)]


def _read_record(kind: Any, data: Any, outer: Mapping[str, Any]) -> Any:
    if isinstance(data, dict) and _CLASS in data:
        if data[_CLASS] != kind.__name__:
            raise PydanticCustomError("other_class", "names a class that does not belong there")
        data = {key: value for key, value in data.items() if key != _CLASS}
    inherited = {name: outer.get(name) for name in _INHERITED if name in _hints(kind)}
    for name in inherited:
        if isinstance(data, dict) and name not in data and name not in outer:
            raise _flaw(f"lacks the key {name!r}")
    return kind(**inherited | _adapter(kind).validate_python(data, context=dict(outer)))


def _read_term(data: Any, outer: Mapping[str, Any]) -> Term:
    definitions = definitions_of(outer["problem"]) if "problem" in outer else None
    match data:
        case str():
            return parse_term(data, _signals(outer), math.inf, definitions)
        case {"text": str(text), "names": list(names)} if all(isinstance(name, str) for name in names):
            return parse_term(text, names, math.inf, definitions)
    raise _flaw("must be the text of a term")


def _read_array(data: Any, scalar: bool) -> Array | float:
    try:
        if isinstance(data, dict) and 0 in data["shape"]:
            return np.zeros(data["shape"])
        entries = np.array(data, dtype=object)
        if all(type(entry) in (int, float) for entry in entries.flat):
            return float(entries) if scalar and entries.ndim == 0 else entries.astype(float)
    except (KeyError, TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise _flaw("must hold finite numbers, in rows of equal length")


def _read_intervals(data: Any) -> Array | float | None:
    if data is None:
        return None
    if not (isinstance(data, list) and all(isinstance(row, list) and len(row) == 2 for row in data)):
        raise _flaw("must hold rows of two numbers")
    rows = [[-math.inf if low is None else low, math.inf if high is None else high] for low, high in data]
    return _read_array(rows, scalar=False)


def _flaw(cause: str) -> PydanticCustomError:
    return PydanticCustomError("flaw", "{cause}", {"cause": cause})


def _explain(error: ValidationError, place: str) -> str:
    # Of a union's members, the one that the data names has the flaw that matters.
    details = min(error.errors(), key=lambda entry: entry["type"] == "other_class")
    path = [step for step in details["loc"] if not str(step).startswith("function-plain[")]
    cause = details["msg"].replace("Input should", "must")
    if details["type"] in ("missing", "extra_forbidden"):
        what = "has the unknown key" if details["type"] == "extra_forbidden" else "lacks the key"
        cause = f"{what} {path.pop()!r}"
    elif details["type"] not in ("flaw", "other_class") and not cause.startswith("must"):
        cause = f"is wrong: {cause}"
    return (
        place + "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path) + f" {cause}"
    )
