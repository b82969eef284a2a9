"""The tables of a problem, each with the checks that need no other."""

import codecs
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    AllowInfNan,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PlainSerializer,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from ddneural.algebra import Array
from ddneural.problem.paper_settings import PaperSettings
from ddneural.problem.validation import SettingError, Table

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"must be [low, high] with low below high, not {list(pair)}")
    if not np.isfinite(pair[1] - pair[0]):
        raise ValueError(f"{list(pair)} is too wide for floating point")
    return pair


Interval = Annotated[tuple[float, float], AfterValidator(_ordered)]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _two_ends(value: Any) -> Any:
    if _is_number(value):
        raise ValueError(f"must be [low, high]; for one value, write {[value, value]}")
    return value


Span = Annotated[
    tuple[float, float],
    BeforeValidator(_two_ends),
    AfterValidator(lambda pair: pair if pair[0] == pair[1] else _ordered(pair)),
]
"""An interval that may be a single value."""


def _number_or(word: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if not (_is_number(value) or (isinstance(value, str) and value == word)):
            shown = str(value).lower() if isinstance(value, bool) else repr(value)
            raise ValueError(f'must be a number or "{word}", not {shown:.80}')
        return value

    return BeforeValidator(check)


def _unbounded_by_name(ends: Any) -> Any:
    """JSON has no infinity, so a stored problem spells it."""
    return (
        tuple(float(end) if end in ("inf", "-inf") else end for end in ends)
        if isinstance(ends, tuple)
        else ends
    )


End = Annotated[float, AllowInfNan(), PlainSerializer(lambda end: end if math.isfinite(end) else str(end))]


class Guess(Table):
    """A parameter that is fitted, starting from this value and staying `within` an interval."""

    guess: float
    within: Annotated[tuple[End, End], BeforeValidator(_unbounded_by_name)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.within or (-math.inf, math.inf)
        if not low < high:
            raise SettingError(("within",), f"must be [low, high] with low below high, not {[low, high]}")
        if not low <= self.guess <= high:
            raise SettingError(("guess",), f"{self.guess:g} must lie within [{low:g}, {high:g}]")
        return self


def _parameter(value: Any) -> Any:
    if isinstance(value, Mapping):
        return Guess(**value)
    if isinstance(value, tuple) and len(value) == 2 and all(map(_is_number, value)):
        return _ordered((float(value[0]), float(value[1])))
    if not (_is_number(value) or isinstance(value, Guess) or value == "fit"):
        raise ValueError(f'must be a number, [low, high], "fit" or {{ guess = NUMBER }}, not {value!r:.80}')
    return value


Parameter = Annotated[float | tuple[float, float] | Literal["fit"] | Guess, BeforeValidator(_parameter)]


def _log_entry(value: Any) -> Any:
    if not all(isinstance(path, str) for path in (value if isinstance(value, tuple) and value else [value])):
        raise ValueError(f"must be a path in quotes, or a list of paths that are one run, not {value!r:.80}")
    return value


def _windows(value: Any) -> Any:
    is_list = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
    for window in value if is_list else [value]:
        if not (isinstance(window, tuple) and len(window) == 2 and all(map(_is_number, window))):
            raise ValueError("must be two numbers, [low, high], or a list of such windows")
        _ordered(window)
    return value


def _number_as_term(value: Any) -> Any:
    return repr(value) if _is_number(value) else value


Definition = Annotated[str, BeforeValidator(_number_as_term)]


class Data(Table):
    logs: tuple[Annotated[str | tuple[str, ...], BeforeValidator(_log_entry)], ...] = ()
    time: str | None = Field(None, min_length=1)
    period: float | None = Field(None, gt=0)
    run: str | None = Field(None, min_length=1)
    input_interpolation: Literal["hold", "linear"] = "hold"
    time_unit: TimeUnit | None = None
    time_format: str | None = Field(None, min_length=1)
    stamps: Literal["header", "received"] = "header"
    window: Annotated[Interval | tuple[Interval, ...], BeforeValidator(_windows)] | None = None
    max_gap: float | None = Field(None, gt=0)
    sheet: str | None = Field(None, min_length=1)
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @field_validator("logs", mode="before")
    @classmethod
    def _one_log_needs_no_list(cls, logs: Any) -> Any:
        return (str(logs),) if isinstance(logs, str | Path) else logs

    @property
    def paths(self) -> list[tuple[int, str]]:
        """Every path, with the index of its entry in `logs`."""
        entries = ((entry,) if isinstance(entry, str) else entry for entry in self.logs)
        return [(index, path) for index, entry in enumerate(entries) for path in entry]

    def in_windows(self, time: Array, slack: float) -> NDArray[np.bool_]:
        """Which of these times are to be used."""
        inside = np.full(len(time), self.window is None)
        for start, end in np.reshape(self.window or (), (-1, 2)):
            inside |= (start - slack <= time) & (time <= end + slack)
        return inside

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("time", "time_unit", "time_format"):
            if self.period is not None and getattr(self, key) is not None:
                raise SettingError(("period",), f"is for a log with no clock; remove it or {key!r}")
        if self.time_unit is not None and self.time_format is not None:
            raise SettingError(("time_unit",), "is for numbers and 'time_format' for dates; remove one")
        if self.delimiter in ("\n", "\r", '"') or not (self.delimiter or "").isascii():
            raise SettingError(("delimiter",), f"{self.delimiter!r} cannot separate columns")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                cause = f"{self.encoding!r} is no known encoding; try 'utf-8', 'cp1252' or 'shift_jis'"
                raise SettingError(("encoding",), cause) from None
        return self


class Signal(Table):
    column: str | None = Field(None, min_length=1)
    scale: float = 1.0
    offset: float = 0.0
    joint: str | None = Field(None, min_length=1)

    @field_validator("scale")
    @classmethod
    def _scale_keeps_the_signal(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0")
        return scale


class State(Signal):
    range: Interval
    equilibrium: Annotated[float | Literal["solve"], _number_or("solve")] = 0.0
    rate: str | None = None
    derivative_column: str | None = Field(None, min_length=1)
    library: tuple[str, ...] | None = None
    angle: bool = False
    measured: bool = True
    derivative_noise: float | None = Field(None, ge=0)
    noise: float | None = Field(None, ge=0)
    disturbance: float | None = Field(None, ge=0)
    lag: Annotated[float | Literal["fit"], _number_or("fit")] | None = None
    set_points: Span | None = None
    start: Span | None = None
    tolerance: float | None = Field(None, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _rests_amid_its_set_points(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping) or keys.get("equilibrium", "solve") != "solve":
            return keys
        ends = keys.get("set_points")
        ends = ends.tolist() if isinstance(ends, np.ndarray) else ends
        if isinstance(ends, list | tuple) and len(ends) == 2 and all(map(_is_number, ends)):
            return {**keys, "equilibrium": float(ends[0] / 2 + ends[1] / 2)}
        return keys

    @property
    def rest(self) -> float:
        """The equilibrium; the middle of the range while that is still to be solved."""
        return sum(self.range) / 2 if self.equilibrium == "solve" else self.equilibrium

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.range
        if self.set_points and not low < self.set_points[0] <= self.set_points[1] < high:
            cause = f"{list(self.set_points)} must lie strictly inside the range {[low, high]}"
            raise SettingError(("set_points",), cause)
        if self.start and not low <= self.start[0] <= self.start[1] <= high:
            raise SettingError(("start",), f"{list(self.start)} must lie within the range {[low, high]}")
        if self.equilibrium != "solve":
            _require_inside(self.equilibrium, self.range, "range")
        if self.rate is not None and self.library is not None:
            raise SettingError(("library",), "a state with a 'rate' is not fitted; remove one of the two")
        if isinstance(self.lag, float) and self.lag < 0:
            raise SettingError(("lag",), f"must not be negative, as {self.lag:g} is")
        for key in ("column", "scale", "offset", "angle", "lag"):
            if not self.measured and getattr(self, key) != State.model_fields[key].default:
                raise SettingError((key,), "has no meaning with measured = false; remove one of the two")
        return self


class Input(Signal):
    limits: Interval | None = None
    equilibrium: float | None = None
    lag: Annotated[float | Literal["fit"], _number_or("fit")] | None = None
    bias: float | None = Field(None, ge=0)
    slew: float | None = Field(None, gt=0)
    tolerance: float | None = Field(None, gt=0)

    @field_validator("equilibrium", mode="before")
    @classmethod
    def _solve_is_the_default(cls, value: Any) -> Any:
        return None if isinstance(value, str) and value == "solve" else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.lag, float) and self.lag < 0:
            raise SettingError(("lag",), f"must not be negative, as {self.lag:g} is")
        if self.limits is not None and self.equilibrium is not None:
            _require_inside(self.equilibrium, self.limits, "limits")
        return self


def _require_inside(equilibrium: float, interval: tuple[float, float], key: str) -> None:
    if not interval[0] < equilibrium < interval[1]:
        raise SettingError(
            ("equilibrium",), f"{equilibrium:g} must lie strictly inside the {key} {list(interval)}"
        )


class ModelSettings(Table):
    library: tuple[str, ...] = ()
    uncertainty: Literal["estimate"] | None = None
    model_set: Literal["pointwise", "energy"] = "pointwise"
    energy_bound: tuple[tuple[float, ...], ...] | None = None
    sparse: bool = False
    glitches: Literal["drop", "keep"] | None = None
    equations: tuple[str, ...] = ()
    disturbances: tuple[NonNegativeFloat, ...] | None = None
    robot: str | None = Field(None, min_length=1)
    window: float | None = Field(None, gt=0)
    step: float | None = Field(None, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _auto_lists_no_terms(cls, keys: Any) -> Any:
        if not (isinstance(keys, Mapping) and isinstance(library := keys.get("library"), str)):
            return keys
        if library != "auto":
            raise SettingError(("library",), f'must be "auto" or a list of terms, such as ["{library:.80}"]')
        for form in (form for form in ("equations", "robot") if keys.get(form)):
            raise SettingError(("library",), f"stands in place of model.{form}; remove one of the two")
        return {**keys, "library": ()}

    @field_validator("robot", mode="before")
    @classmethod
    def _path_as_text(cls, robot: Any) -> Any:
        return str(robot) if isinstance(robot, Path) else robot


class Deployment(Table):
    period: float = Field(gt=0)
    delay: float = Field(0.0, ge=0)
    jitter: float | None = Field(None, ge=0)
    observer: bool = False
    filter: bool = Field(False, exclude_if=lambda asked: not asked)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.jitter is not None and self.jitter >= self.period:
            cause = (
                f"{self.jitter:g} s must be less than the period of {self.period:g} s; both are in seconds"
            )
            raise SettingError(("jitter",), cause)
        return self


class ControllerSettings(Table):
    """The user's own controller, in place of a trained one."""

    onnx: str | None = Field(None, min_length=1)
    observations: tuple[str, ...] | None = None
    laws: dict[str, str] | None = None
    output: str | None = Field(None, min_length=1)
    memory: dict[str, Definition] | None = None

    @field_validator("onnx", mode="before")
    @classmethod
    def _path_as_text(cls, path: Any) -> Any:
        return str(path) if isinstance(path, Path) else path

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.onnx is None and self.observations is not None:
            raise SettingError(("observations",), "says what an 'onnx' file is fed, and there is none")
        if self.onnx is None and self.output is not None:
            raise SettingError(("output",), "picks an output of an 'onnx' file, and there is none")
        if self.onnx is None and not self.laws:
            raise SettingError(("laws",), "is required where there is no 'onnx' file")
        return self


class Synthesis(Table):
    seed: int = Field(0, ge=0, lt=2**63)
    time_limit: float | None = Field(None, gt=0)
    preset: Literal["default", "paper"] = "default"
    decay_rate: float | None = Field(None, gt=0)
    settling_time: float | None = Field(None, gt=0)
    manoeuvre: bool = Field(False, exclude_if=lambda asked: not asked)
    state_weights: dict[str, PositiveFloat] | None = None
    input_weights: dict[str, PositiveFloat] | None = None
    lyapunov_layers: tuple[PositiveInt, ...] | None = None
    controller_layers: tuple[PositiveInt, ...] | None = None
    backend: Literal["native", "dreal"] = "native"
    cluster: str | None = None
    paper: PaperSettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.paper is not None and self.preset != "paper":
            raise SettingError(("paper",), 'applies only with preset = "paper"')
        return self
