"""The rows of the report's tables for a model that is given as equations of motion."""

from dataclasses import dataclass
from typing import Any

from ddneural.problem.words import used_definitions
from ddneural.result import Result


@dataclass(frozen=True)
class EquationRow:
    """`missed` bounds what the equation misses, in its own units. `fit` is its fit to the logs."""

    text: str
    missed: float | None
    fit: dict[str, Any] | None


@dataclass(frozen=True)
class ParameterRow:
    name: str
    source: str
    value: float
    error: float | None
    interval: tuple[float, float] | None


def equation_rows(result: Result) -> list[EquationRow]:
    """In the order in which they were typed."""
    model = result.model
    forces = model.bounds.forces
    fits = {entry.get("equation"): entry for entry in result.fit.get("fit", {}).values()}
    pairs = zip(result.problem.model.equations, model.equation_rows, strict=True)
    return [
        EquationRow(text, None if forces is None else float(forces[row]), fits.get(number))
        for number, (text, row) in enumerate(pairs, start=1)
    ]


def definition_rows(result: Result) -> list[tuple[str, str]]:
    """The names and texts of those that the model or the controller uses."""
    return list(used_definitions(result.problem).items())


def parameter_rows(result: Result) -> list[ParameterRow]:
    problem, model, rows = result.problem, result.model, []
    for name, value in model.parameters.items():
        stated, found = problem.parameters.get(name), result.fit.get("parameters", {}).get(name, {})
        interval = stated if isinstance(stated, tuple) else None
        source = "fitted" if name in problem.fitted_parameters else "stated interval" if interval else "known"
        if "low" in found:
            interval = found["low"], found["high"]
        rows.append(ParameterRow(name, source, value, model.parameter_error.get(name), interval))
    return rows
