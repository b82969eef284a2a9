"""The base of every table in a problem: strict types, and errors that name the key."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, field_validator
from pydantic_core import ErrorDetails

from ddneural.errors import InputError, suggest
from ddneural.problem.remedies import remedy_for_key

Place = tuple[str | int, ...]

_EXPECTED = {
    "float_type": "a number",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
    "dict_type": "a table",
    "model_type": "a table",
}


class SettingError(InputError):
    """A bad key or value. `place` is the path of tables that leads to it."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(place, cause)
        self.place, self.cause = place, cause

    def __str__(self) -> str:
        path = "".join(f" (entry {p + 1})" if isinstance(p, int) else f".{p}" for p in self.place)
        return f"{path[1:]}: {self.cause}" if path else self.cause


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _explain(error, type(self)) from None

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        try:
            return super().model_validate(obj, **options)
        except ValidationError as error:
            raise _explain(error, cls) from None

    @field_validator("*", mode="before")
    @classmethod
    def _as_plain_values(cls, value: Any) -> Any:
        return _plain(value)


def _plain(value: Any) -> Any:
    """Lists, NumPy values and paths as the types that strict validation takes."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(os.fspath(v) if isinstance(v, os.PathLike) else _plain(v) for v in value)
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    return value


def _explain(error: ValidationError, table: type[Table]) -> SettingError:
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    details = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    place = tuple(details["loc"])
    inner = details.get("ctx", {}).get("error")
    if isinstance(inner, SettingError):
        return SettingError((*place, *inner.place), inner.cause)
    if len(place) == 1 and (remedy := remedy_for_key(table.__name__, str(place[0]), details["input"])):
        return SettingError(place, remedy)
    if details["type"] == "extra_forbidden":
        return SettingError(place, _unknown_key(str(place[-1]), table))
    if details["type"] == "missing" and place and isinstance(place[-1], int):
        return SettingError(place[:-1], "must be two numbers, [low, high]")
    return SettingError(place, str(inner) if inner else _cause(details))


def _cause(details: ErrorDetails) -> str:
    kind, value = details["type"], details["input"]
    if kind == "missing":
        return "is required but missing"
    if kind == "too_long" and details["ctx"]["max_length"] == 2:
        return "must be two numbers, [low, high]"
    if kind == "string_too_short":
        return "must not be empty"
    shown = str(value).lower() if isinstance(value, bool) else repr(value)[:80]
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind]}, not {shown}"
    return f"{details['msg'].replace('Input should', 'must')}, not {shown}"


def _unknown_key(key: str, table: type[Table]) -> str:
    cause = f"unknown key; {suggest(key.lower(), _keys(table))}"
    return f"{cause} ({key!r} belongs in another table)" if _is_key_below(key, Table) else cause


def _is_key_below(key: str, base: type[Table]) -> bool:
    return any(key in _keys(table) or _is_key_below(key, table) for table in base.__subclasses__())


def _keys(table: type[Table]) -> Iterable[str]:
    return [name for name, field in table.model_fields.items() if not field.exclude]
