"""A whole result as plain, versioned JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ddneural.errors import InputError
from ddneural.export.stored.consistency import check_consistency
from ddneural.export.stored.conversion import result_data, to_result
from ddneural.export.stored.records import FileRecord
from ddneural.export.stored.values import explain
from ddneural.result import Result

FORMAT_VERSION = 3


class NewerFormatError(InputError):
    """The file is from a later version of the package."""


def result_to_json(result: Result) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **result_data(result)}


def result_from_json(data: Mapping[str, Any]) -> Result:
    fields = {key: value for key, value in data.items() if key != "format_version"}
    try:
        record = FileRecord.model_validate(fields, context={})
    except ValidationError as error:
        raise InputError(explain(error, "result")) from None
    check_consistency(record)
    return to_result(record)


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
