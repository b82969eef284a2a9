"""The values in result.json: how each kind is written, how it is read, and how a flaw in it is named.

A file is read with a dictionary as pydantic's context. Its first problem is noted there, since that gives the
names in terms and the sizes of arrays.
"""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import PurePosixPath, PureWindowsPath
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from pydantic import AfterValidator, PlainValidator, Strict, ValidationError, ValidationInfo
from pydantic_core import PydanticCustomError

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Problem, parse_problem
from ddneural.system.definitions import definitions_of
from ddneural.system.terms import Term, parse_term

Shape: TypeAlias = tuple[int | None, ...]
"""None stands for any length but zero."""
Entry = TypeVar("Entry")


def plain(value: Any) -> Any:
    """Free-form data as JSON types, with null for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def problem_data(problem: Problem) -> dict[str, Any]:
    """The tables of the problem file, whose keys are public."""
    tables = problem.model_dump(mode="json", exclude_none=True)
    tables["data"]["logs"] = [
        _portable(log) if isinstance(log, str) else [*map(_portable, log)] for log in problem.data.logs
    ]
    if not problem.definitions:
        del tables["definitions"]
    if problem.controller and problem.controller.onnx:
        tables["controller"]["onnx"] = _portable(problem.controller.onnx)
    return tables


def term_data(term: Term, signals: Collection[str]) -> str | dict[str, Any]:
    """The text alone, if it reads back the same with the names of the states and inputs."""
    hides_pi = "pi" in signals and "pi" not in term.names and "pi" in term.text
    if term.names.issubset(signals) and not hides_pi:
        return term.text
    return {"text": term.text, "names": sorted(term.names)}


def flaw(cause: str) -> PydanticCustomError:
    return PydanticCustomError("flaw", "{cause}", {"cause": cause})


def explain(error: ValidationError, place: str) -> str:
    """The first flaw, with its path from `place`."""
    details = error.errors()[0]
    path = list(details["loc"])
    cause = details["msg"].replace("Input should", "must")
    if details["type"] in ("missing", "extra_forbidden"):
        what = "has the unknown key" if details["type"] == "extra_forbidden" else "lacks the key"
        cause = f"{what} {path.pop()!r}"
    elif details["type"] == "model_type":
        cause = "must be a valid dictionary"
    elif details["type"] != "flaw" and not cause.startswith("must"):
        cause = f"is wrong: {cause}"
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return f"{place}{''.join(steps)} {cause}"


def shape_fault(value: Any, shape: Shape) -> str | None:
    found = np.shape(value)
    fits = len(found) == len(shape) and all(
        length > 0 if wanted is None else length == wanted
        for length, wanted in zip(found, shape, strict=True)
    )
    return None if fits else f"has the shape {found}, not {str(shape).replace('None', 'any')}"


def shaped(shape: Callable[[int, int], Shape]) -> AfterValidator:
    """Requires the shape that is given as a function of the numbers of states and of inputs."""

    def check(value: Any, info: ValidationInfo) -> Any:
        problem = _problem(info)
        if fault := shape_fault(value, shape(len(problem.states), len(problem.inputs))):
            raise flaw(fault)
        return value

    return AfterValidator(check)


def _portable(log: str) -> str:
    """A stored result needs no logs, and should not tell where its author keeps them."""
    absolute = PurePosixPath(log).is_absolute() or PureWindowsPath(log).is_absolute()
    return PureWindowsPath(log).name if absolute else log


def _problem(info: ValidationInfo) -> Problem:
    if not info.context:
        raise flaw("cannot be read without the problem")
    problem: Problem = info.context["problem"]
    return problem


def _read_problem(data: Any, info: ValidationInfo) -> Problem:
    assert info.context is not None
    try:
        problem = parse_problem(data)
    except InputError as error:
        raise flaw(f"is wrong: {error}") from None
    info.context.setdefault("problem", problem)
    return problem


def _read_term(data: Any, info: ValidationInfo) -> Term:
    problem = _problem(info)
    try:
        match data:
            case str():
                return parse_term(data, (*problem.states, *problem.inputs), math.inf, definitions_of(problem))
            case {"text": str(text), "names": list(names)} if all(isinstance(name, str) for name in names):
                return parse_term(text, names, math.inf, definitions_of(problem))
    except InputError as error:
        raise flaw(f"is wrong: {error}") from None
    raise flaw("must be the text of a term")


def _read_array(data: Any) -> Array:
    try:
        if isinstance(data, dict) and 0 in data["shape"]:
            return np.zeros(data["shape"])
        entries = np.array(data, dtype=object)
        if all(type(entry) in (int, float) for entry in entries.flat):
            return entries.astype(float)
    except (KeyError, TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise flaw("must hold finite numbers, in rows of equal length")


def _unwrapped(array: Array) -> Array | float:
    return array if array.ndim else float(array)


def _read_intervals(data: Any) -> Array:
    """Rows (low, high), in which null stands for an end that is open."""
    if not (isinstance(data, list) and all(isinstance(row, list) and len(row) == 2 for row in data)):
        raise flaw("must hold rows of two numbers")
    return _read_array(
        [[-math.inf if low is None else low, math.inf if high is None else high] for low, high in data]
    )


# A tuple is not read strictly, so that a JSON list makes one. Its entries still are.
Many: TypeAlias = Annotated[tuple[Entry, ...], Strict(False)]
Pair: TypeAlias = Annotated[tuple[Entry, Entry], Strict(False)]
StoredProblem: TypeAlias = Annotated[Problem, PlainValidator(_read_problem)]
StoredTerm: TypeAlias = Annotated[Term, PlainValidator(_read_term)]
Intervals: TypeAlias = Annotated[Array, PlainValidator(_read_intervals)]
Numbers: TypeAlias = Annotated[Array, PlainValidator(_read_array)]
NumberOrNumbers: TypeAlias = Annotated[Any, PlainValidator(_read_array), AfterValidator(_unwrapped)]
PerState: TypeAlias = Annotated[Numbers, shaped(lambda n, m: (n,))]
PerInput: TypeAlias = Annotated[Numbers, shaped(lambda n, m: (m,))]
RowPerState: TypeAlias = Annotated[Numbers, shaped(lambda n, m: (n, None))]
StateMatrix: TypeAlias = Annotated[Numbers, shaped(lambda n, m: (n, n))]
StateBox: TypeAlias = Annotated[Numbers, shaped(lambda n, m: (n, 2))]
