"""Checks of a new job that go beyond the schema. A stored problem is not put through them."""

import math
import re
from collections.abc import Iterator

from ddneural.algebra import Array
from ddneural.problem.remedies import remedy_for_path
from ddneural.problem.schema import Problem
from ddneural.problem.validation import Place, SettingError, Table
from ddneural.problem.words import model_texts, used_definitions

_NO_ROOM = 1e-6  # of the width of the limits
_LITTLE_ROOM = 1e-2


def check_paths(problem: Problem) -> None:
    """Refuse a path in which a backslash was read as an escape."""
    paths: list[tuple[Place, str]] = [(("data", "logs", k), path) for k, path in problem.data.paths]
    for place, path in [*paths, (("model", "robot"), problem.model.robot or "")]:
        if remedy := remedy_for_path(path):
            raise SettingError(place, remedy)


def idle_keys(problem: Problem, has_logs: bool) -> Iterator[str]:
    """A warning for keys that cannot act in this job. Raises `SettingError` if one is an error bound."""
    used = used_definitions(problem)
    if unused := [name for name in problem.definitions if name not in used]:
        yield f"No term uses these definitions, so they have no effect: {', '.join(unused)}."
    if has_logs:
        if problem.model.window and problem.rows_stand_alone:
            yield "model.window has no effect, since every fitted state has a derivative_column."
        return
    for name in (name for name, state in problem.states.items() if state.derivative_noise is not None):
        cause = "bounds a logged derivative, but there are no logs; did you mean 'noise' or 'disturbance'?"
        raise SettingError(("states", name, "derivative_noise"), cause)
    idle = _changed("data", problem.data, tuple(type(problem.data).model_fields))
    idle += _changed("model", problem.model, ("window", "glitches"))
    for name, state in problem.states.items():
        idle += _changed(f"states.{name}", state, ("column", "derivative_column"))
    for name, entry in problem.inputs.items():
        idle += _changed(f"inputs.{name}", entry, ("column",))
    if idle:
        yield f"There are no logs, so these keys have no effect: {', '.join(idle)}."


def assumptions_without_logs(problem: Problem) -> Iterator[str]:
    for name in problem.derived_states:
        yield f"{name} is not measured; the running loop must supply it."


def ranges_in_degrees(problem: Problem) -> Iterator[str]:
    """A warning for each angle whose range spans more than two turns, or four with a manoeuvre."""
    most_turns = 4 if problem.synthesis.manoeuvre else 2
    texts = " ".join([*model_texts(problem), *problem.definitions.values()]).replace("`", "")
    for name, state in problem.states.items():
        (low, high), summand = state.range, rf"(?:[^()*/]*[-+,])?\s*{re.escape(name)}\s*(?:[-+,][^()*/]*)?"
        is_angle = state.angle or re.search(rf"\b(?:sin|cos|tan|trig)\s*\({summand}\)", texts)
        if is_angle and high - low > most_turns * math.tau:
            keys = f"range = [{math.radians(low):.6g}, {math.radians(high):.6g}]"
            if state.equilibrium not in (0, "solve"):
                keys += f" and equilibrium = {math.radians(state.rest)!r}"
            yield (
                f"The range of {name}, [{low:g}, {high:g}], spans {(high - low) / math.tau:.1f} turns, as "
                f"angles are in radians. If it is meant in degrees, write {keys}; if the log is in degrees "
                f"too, add scale = {math.radians(1)!r}."
            )


def input_room(problem: Problem, equilibrium: Array) -> Iterator[str]:
    """A warning for each input that rests beside a limit. Raises `SettingError` if it rests on one."""
    for name, rest, (low, high) in zip(problem.inputs, equilibrium, problem.limits, strict=True):
        if math.isinf(low):
            continue
        side, limit = ("below", low) if rest - low < high - rest else ("above", high)
        share = abs(rest - limit) / (high - low)
        remedy = f"extend the limits {side} {limit:g}, or choose an equilibrium that takes another {name}"
        if share <= _NO_ROOM:
            cause = (
                f"{name} has no room on one side: holding the equilibrium takes {name} = {limit:g}, which is "
                f"its limit, and the controller must be able to go {side} that; {remedy}"
            )
            raise SettingError(("inputs", name, "limits"), cause)
        if share < _LITTLE_ROOM:
            yield (
                f"{name} has almost no room on one side: holding the equilibrium takes {name} = {rest:.4g}, "
                f"beside its limit. If the certified set is too small, {remedy}."
            )


def _changed(prefix: str, table: Table, keys: tuple[str, ...]) -> list[str]:
    fields = type(table).model_fields
    return [f"{prefix}.{key}" for key in keys if getattr(table, key) != fields[key].default]
