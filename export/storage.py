"""A whole result as plain, versioned JSON. The layout follows the fields of the core's dataclasses."""

import dataclasses
import json
import math
import types
import typing
from collections.abc import Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.certificate import Result
from ddneural.errors import InputError
from ddneural.export.consistency import check_consistency
from ddneural.model import Model
from ddneural.problem import Problem, parse_problem
from ddneural.terms import Term, parse_term

FORMAT_VERSION = 1

# A design or a baseline leaves these out where they equal those of the result around it.
_INHERITED = ("problem", "model")


class NewerFormatError(InputError):
    """The file is from a later version of the package."""


def result_to_json(result: Result) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **_encode(result, {})}


def result_from_json(data: Mapping[str, Any]) -> Result:
    fields = {key: value for key, value in data.items() if key != "format_version"}
    result: Result = _decode(Result, fields, "result", {})
    check_consistency(result)
    return result


def json_bytes(data: Any) -> bytes:
    """Strict JSON, with each innermost list on one line. Floats read back exactly."""
    return f"{_layout(data, '')}\n".encode(errors="backslashreplace")


def read_versioned(path: Path) -> dict[str, Any]:
    """The content of one of our JSON files, if its format is one that this version reads."""
    try:
        data = json.loads(path.read_bytes(), parse_float=_finite, parse_constant=_finite)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    version = data.get("format_version") if isinstance(data, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: has no valid format_version, so it is damaged or not from ddneural")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path}: has format version {version}, which is newer than the version {FORMAT_VERSION} that "
            "this ddneural reads; upgrade ddneural"
        )
    return dict(data)


def plain(value: Any) -> Any:
    """Free-form data as JSON types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _layout(data: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = [f"{inner}{_layout(key, inner)}: {_layout(value, inner)}" for key, value in data.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(data, list) and any(isinstance(entry, dict | list | str) for entry in data):
        return "[\n" + ",\n".join(inner + _layout(entry, inner) for entry in data) + f"\n{indent}]"
    return json.dumps(data, ensure_ascii=False, allow_nan=False)


def _encode(value: Any, outer: Mapping[str, Any]) -> Any:
    if isinstance(value, Problem):
        tables = value.model_dump(mode="json", exclude_none=True)
        tables["data"]["logs"] = [_portable(log) for log in value.data.logs]
        return tables
    if isinstance(value, Term):
        return value.text
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        own = {name: _encode(getattr(value, name), {}) for name in _INHERITED if name in names}
        return {
            name: own[name] if name in own else _encode(getattr(value, name), {**outer, **own})
            for name in names
            if name not in own or own[name] != outer.get(name)
        }
    if isinstance(value, np.ndarray) and value.size == 0:
        return {"shape": list(value.shape)}
    if isinstance(value, tuple):
        return [_encode(entry, outer) for entry in value]
    return plain(value)


def _portable(log: str) -> str:
    """A stored result needs no logs, and should not tell where its author keeps them."""
    absolute = PurePosixPath(log).is_absolute() or PureWindowsPath(log).is_absolute()
    return PureWindowsPath(log).name if absolute else log


def _decode(kind: Any, data: Any, place: str, outer: Mapping[str, Any]) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        (present,) = (part for part in parts if part is not type(None))
        return None if data is None else _decode(present, data, place, outer)
    if kind is Any or kind == Array:
        array = _decode_array(data, place)
        return float(array) if kind is Any and array.ndim == 0 else array
    if kind is float:
        return float(_expect(_decode(Any, data, place, outer), float, place))
    if origin is typing.Literal:
        if data not in parts:
            raise InputError(f"{place} must be one of {', '.join(map(repr, parts))}")
        return data
    if origin is tuple:
        entries = _expect(data, list, place)
        kinds = parts[:1] * len(entries) if parts[-1] is ... else parts
        if len(kinds) != len(entries):
            raise InputError(f"{place} must have {len(kinds)} entries")
        return tuple(_decode(kinds[i], entry, f"{place}[{i}]", outer) for i, entry in enumerate(entries))
    if kind is Problem:
        return parse_problem(_expect(data, dict, place))
    if kind is Term:
        return parse_term(_expect(data, str, place), (*outer["states"], *outer["inputs"]))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return _decode_fields(kind, _expect(data, dict, place), place, outer)
    return _expect(data, origin or kind, place)


def _decode_fields(kind: type, data: Mapping[str, Any], place: str, outer: Mapping[str, Any]) -> Any:
    hints = typing.get_type_hints(kind)
    values: dict[str, Any] = {}
    if unknown := sorted(data.keys() - hints.keys()):
        raise InputError(f"{place} has the unknown key {unknown[0]!r}")
    for field in dataclasses.fields(kind):
        name = field.name
        if name in data:
            # A model's terms are parsed over its own signals, which come before them.
            known = {**outer, **values} if kind in (Result, Model) else outer
            values[name] = _decode(hints[name], data[name], f"{place}.{name}", known)
        elif name in _INHERITED and name in outer:
            values[name] = outer[name]
        elif field.default is field.default_factory:  # both are MISSING
            raise InputError(f"{place} lacks the key {name!r}")
    return kind(**values)


def _decode_array(data: Any, place: str) -> Array:
    try:
        if isinstance(data, dict) and 0 in data["shape"]:
            return np.zeros(data["shape"])
        entries = np.array(data, dtype=object)
        if all(type(entry) in (int, float) for entry in entries.flat):
            return entries.astype(float)
    except (KeyError, TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise InputError(f"{place} must hold finite numbers, in rows of equal length")


def _expect(data: Any, kind: type, place: str) -> Any:
    if type(data) is not kind:
        raise InputError(f"{place} must be of type {kind.__name__}, not {type(data).__name__}")
    return data
