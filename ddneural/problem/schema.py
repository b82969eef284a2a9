"""The problem: which signals, where the equilibrium is, what the limits are."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from ddneural.algebra import Array
from ddneural.errors import InputError, suggest
from ddneural.problem.tables import (
    ControllerSettings,
    Data,
    Definition,
    Deployment,
    Guess,
    Input,
    ModelSettings,
    Parameter,
    State,
    Synthesis,
)
from ddneural.problem.validation import Place, SettingError, Table

Scope = Literal["nominal", "robust", "deployed"]
AnyTable = TypeVar("AnyTable", bound=Table)


class Problem(Table):
    """A problem file. The order of `states` and `inputs` is the order of the vectors."""

    data: Data = Data()
    states: dict[str, State]
    inputs: dict[str, Input]
    model: ModelSettings = ModelSettings()
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    definitions: dict[str, Definition] = Field(default_factory=dict)
    constraints: dict[str, str] | None = None
    controller: ControllerSettings | None = None
    deployment: Deployment | None = None
    synthesis: Synthesis = Synthesis()
    source: Path | None = Field(None, exclude=True)

    @field_validator("states", mode="before")
    @classmethod
    def _rests_follow_from_set_points(cls, states: Any) -> Any:
        """With set points, a state whose range leaves out the default of zero needs no `equilibrium`."""
        tables = states if isinstance(states, Mapping) else {}
        if not any(
            isinstance(keys, Mapping) and keys.get("set_points") is not None for keys in tables.values()
        ):
            return states
        return {
            name: {"equilibrium": "solve", **keys} if _leaves_out_zero(keys) else keys
            for name, keys in tables.items()
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_across_tables(self)
        return self

    @property
    def scope(self) -> Scope:
        if self.deployment is not None:
            return "deployed"
        return "robust" if self.has_error_bounds else "nominal"

    @property
    def has_error_bounds(self) -> bool:
        intervals = any(isinstance(value, tuple) for value in self.parameters.values())
        late = any(state.lag for state in self.states.values())
        return self.bounds_the_logs or intervals or late or bool(self.biases.any())

    @property
    def bounds_the_logs(self) -> bool:
        """Whether anything bounds, or asks to estimate, the errors with which the plant was logged."""
        bounds = [b for s in self.states.values() for b in (s.derivative_noise, s.noise, s.disturbance)]
        model = self.model
        return any(
            b is not None for b in (*bounds, model.uncertainty, model.energy_bound, model.disturbances)
        )

    @property
    def has_stated_bounds(self) -> bool:
        """Whether the bounds on the logs are the user's guarantee, and no estimate."""
        return self.bounds_the_logs and self.model.uncertainty is None

    @property
    def fitted_parameters(self) -> list[str]:
        return [name for name, value in self.parameters.items() if value == "fit" or isinstance(value, Guess)]

    @property
    def needs_logs(self) -> bool:
        """Whether anything is to be fitted or estimated."""
        given = self.model.equations or self.model.robot
        lags = "fit" in [s.lag for s in self.states.values()] + [u.lag for u in self.inputs.values()]
        return bool(not given or lags or self.fitted_parameters or self.model.uncertainty)

    @property
    def step(self) -> float | None:
        """The seconds of one step of a discrete-time plant; None in continuous time."""
        discrete = any(re.search(r"\bnext\s*\(", text) for text in self.model.equations)
        return (self.model.step or 1.0) if discrete else None

    @property
    def hidden_states(self) -> list[str]:
        """Those that are neither measured nor the rate of a measured state."""
        derived = {state.rate for state in self.states.values() if state.measured}
        return [name for name, state in self.states.items() if not state.measured and name not in derived]

    def at_equilibrium(self, equilibrium: Array) -> "Problem":
        """The problem with each `equilibrium = "solve"` replaced by the value that was found.

        With set points every value is, since a stated one only picks among the rests.
        """
        states = {
            name: state.model_copy(update={"equilibrium": float(value)})
            if state.equilibrium == "solve" or self.tracked
            else state
            for (name, state), value in zip(self.states.items(), equilibrium, strict=True)
        }
        return self if states == self.states else self.model_copy(update={"states": states})

    @property
    def rows_stand_alone(self) -> bool:
        """Whether each row of a log is a sample of the dynamics by itself."""
        return all(s.measured and (s.rate or s.derivative_column) for s in self.states.values())

    @property
    def equilibrium(self) -> Array:
        return np.array([state.rest for state in self.states.values()])

    @property
    def ranges(self) -> Array:
        """One row (low, high) for each state."""
        return np.array([state.range for state in self.states.values()])

    @property
    def limits(self) -> Array:
        """One row (low, high) for each input; infinite where it is unbounded."""
        return np.array([entry.limits or (-np.inf, np.inf) for entry in self.inputs.values()])

    @property
    def tracked(self) -> list[int]:
        """The states that have set points, by their place in the vector."""
        return [i for i, state in enumerate(self.states.values()) if state.set_points]

    @property
    def set_points(self) -> Array:
        """One row (low, high) for each of the `tracked` states."""
        return np.reshape([state.set_points for state in self.states.values() if state.set_points], (-1, 2))

    @property
    def start(self) -> Array | None:
        """One row (low, high) for each state, if the certified set must hold such a box."""
        rows = [state.start for state in self.states.values() if state.start]
        return np.array(rows) if rows else None

    @property
    def biases(self) -> Array:
        """The stated bound on each input's bias."""
        return np.array([entry.bias or 0.0 for entry in self.inputs.values()])

    @property
    def slews(self) -> Array:
        """How fast each input may change, per second; infinite where nothing limits that."""
        return np.array([entry.slew or np.inf for entry in self.inputs.values()])

    @property
    def tolerances(self) -> Array:
        """The largest final error of each state and then each input; infinite where any will do."""
        signals: list[State | Input] = [*self.states.values(), *self.inputs.values()]
        return np.array([signal.tolerance or np.inf for signal in signals])

    @property
    def period(self) -> float | None:
        """The seconds between updates; None if the controller acts continuously."""
        return self.deployment.period if self.deployment else self.step

    @property
    def has_observer(self) -> bool:
        return bool(self.deployment and self.deployment.observer)

    @property
    def memory_keys(self) -> list[Place]:
        """The keys for which the controller must remember something from one update to the next."""
        keys: list[Place] = [
            ("states", name, "set_points") for name, s in self.states.items() if s.set_points
        ]
        keys += [("inputs", name, "slew") for name, entry in self.inputs.items() if entry.slew]
        keys += [("controller", "memory")] * bool(self.controller and self.controller.memory)
        return keys + [("synthesis", "manoeuvre")] * self.synthesis.manoeuvre

    @property
    def demands(self) -> list[str]:
        """The keys that ask for more than a region about the equilibrium."""
        return [key for key in _DEMANDS if self.without(key) is not self]

    def without(self, *keys: str) -> "Problem":
        """The problem without these `demands`, for a step that leaves them to a later one."""
        return _cleared(self, [_DEMANDS[key] for key in keys])


_DEMANDS = {
    "set_points": "set_points",
    "bias": "bias",
    "slew": "slew",
    "controller.memory": "memory",
    "tolerance": "tolerance",
    "start": "start",
    "constraints": "constraints",
    "deployment.filter": "filter",
    "synthesis.manoeuvre": "manoeuvre",
}
"""Each demand, and the field that holds it in whichever table has one."""


def _cleared(table: AnyTable, names: list[str]) -> AnyTable:
    """A copy in which the fields of these names have their defaults, in the tables within it too."""
    changes = {}
    for name, value in table:
        if name in names and value:
            changes[name] = type(table).model_fields[name].default
        elif isinstance(value, Table):
            changes[name] = _cleared(value, names)
        elif name in ("states", "inputs"):
            changes[name] = {key: _cleared(signal, names) for key, signal in value.items()}
    changes = {name: value for name, value in changes.items() if value != getattr(table, name)}
    return table.model_copy(update=changes) if changes else table


def parse_problem(mapping: Mapping[str, Any], source: Path | None = None) -> Problem:
    """A problem from nested dictionaries shaped like the file. Logs are relative to `source`."""
    if not isinstance(mapping, Mapping) or not all(isinstance(key, str) for key in mapping):
        raise InputError("a problem is a dictionary of tables, with 'states' and 'inputs' among them")
    if "source" in mapping:
        raise SettingError(("source",), f"unknown key; {suggest('source', list(Problem.model_fields)[:-1])}")
    return Problem(**mapping, source=None if source is None else Path(source))


def _leaves_out_zero(keys: Any) -> bool:
    try:
        return not keys["range"][0] < 0 < keys["range"][1]
    except (LookupError, TypeError):  # the table's own check says what is wrong
        return False


def _check_across_tables(problem: Problem) -> None:
    _check_names(problem)
    _check_definitions(problem)
    _check_kinematics(problem)
    _check_derivatives(problem)
    _check_form(problem)
    _check_steps(problem)
    _check_observer(problem)
    _check_controller(problem)
    _check_demands(problem)
    for key, known in (("state_weights", problem.states), ("input_weights", problem.inputs)):
        for name in getattr(problem.synthesis, key) or ():
            if name not in known:
                cause = f"there is no such {key.split('_')[0]}; {suggest(name, known)}"
                raise SettingError(("synthesis", key, name), cause)


def _check_names(problem: Problem) -> None:
    for table, signals in (("states", problem.states), ("inputs", problem.inputs)):
        if not signals:
            raise SettingError((table,), f"at least one [{table}.NAME] table is required")
        for name in signals:
            if not name.strip() or "`" in name or not name.isprintable():
                raise SettingError((table,), f"the name {name!r} must be printable text with no backtick")
            if name.replace(".", "", 1).isdigit():
                cause = f"a term would take this name for a number; rename it and set column = {name!r}"
                raise SettingError((table, name), cause)
    for name in problem.inputs:
        if name in problem.states:
            raise SettingError(("inputs", name), "a state has the same name")


def _check_definitions(problem: Problem) -> None:
    taken = dict.fromkeys(problem.states, "a state") | dict.fromkeys(problem.inputs, "an input")
    taken |= dict.fromkeys(problem.parameters, "a parameter")
    for name in problem.definitions:
        place = ("definitions", name)
        if not re.fullmatch(r"[^\W\d]\w*", name):
            cause = "a definition takes no arguments, and its name is made of letters, digits and _"
            raise SettingError(place, f"{cause}, with no digit first")
        if name in taken:
            raise SettingError(place, f"{taken[name]} has the same name")
        if name == "pi" or (problem.controller and re.fullmatch(r"action\d+", name)):
            raise SettingError(place, "this name has a meaning already; choose another")


def _check_kinematics(problem: Problem) -> None:
    states = problem.states
    owners: dict[str, str] = {}
    for name, state in states.items():
        if state.rate is None:
            continue
        place = ("states", name, "rate")
        others = [other for other in states if other != name]
        if state.rate not in others:
            raise SettingError(place, f"{state.rate!r} is not another state; {suggest(state.rate, others)}")
        if state.rate in owners:
            raise SettingError(place, f"{state.rate!r} is already the rate of {owners[state.rate]!r}")
        if states[state.rate].equilibrium not in (0, "solve"):
            cause = f"must be 0, since {state.rate!r} is the rate of {name!r}, which is then at rest"
            raise SettingError(("states", state.rate, "equilibrium"), cause)
        owners[state.rate] = name
    if not any(state.measured for state in states.values()):
        raise SettingError(("states", next(iter(states)), "measured"), "at least one state must be measured")
    for name in problem.hidden_states if problem.needs_logs and not problem.model.equations else ():
        cause = (
            f"a library cannot fit a state that nothing measures; give the state whose rate it is "
            f"rate = {name!r}, or write model.equations"
        )
        raise SettingError(("states", name, "measured"), cause)


def _check_derivatives(problem: Problem) -> None:
    # With no logs listed the runs come from Python, where they may carry their own derivatives.
    for name, state in problem.states.items():
        if problem.data.logs and state.derivative_noise is not None and state.derivative_column is None:
            cause = "bounds a logged derivative, but there is no 'derivative_column'; did you mean 'noise'?"
            raise SettingError(("states", name, "derivative_noise"), cause)


def _check_form(problem: Problem) -> None:
    """A model is a library, equations or a robot file, and each has keys of its own."""
    model = problem.model
    forms = [key for key in ("equations", "robot", "library") if getattr(model, key)]
    if len(forms) > 1:
        raise SettingError(("model", forms[1]), f"stands in place of model.{forms[0]}; remove one of the two")
    if model.equations or model.robot:
        for name in (name for name, state in problem.states.items() if state.library is not None):
            raise SettingError(("states", name, "library"), f"has no meaning beside model.{forms[0]}")
        for key in ("sparse", "energy_bound", "model_set"):
            if getattr(model, key) != type(model).model_fields[key].default:
                raise SettingError(("model", key), f"is for a library, and cannot apply to model.{forms[0]}")
    elif model.disturbances is not None:
        raise SettingError(
            ("model", "disturbances"), "is for equations; give a state a 'disturbance' instead"
        )
    if problem.parameters and not model.equations:
        cause = "nothing uses them, since there are no model.equations"
        raise SettingError(("parameters",), f"{cause}; a known number can be named in [definitions]")
    for name in problem.parameters:
        if name in problem.states or name in problem.inputs:
            raise SettingError(("parameters", name), "a state or an input has the same name")
    for table, signals in (("states", problem.states), ("inputs", problem.inputs)):
        for name in (name for name, signal in signals.items() if signal.joint and not model.robot):
            raise SettingError((table, name, "joint"), "names a joint, but there is no model.robot")
    if model.step is not None and problem.step is None:
        raise SettingError(("model", "step"), "is for equations in next(STATE), and there are none")


def _check_steps(problem: Problem) -> None:
    """In discrete time, everything happens at the steps."""
    if (step := problem.step) is None:
        return
    if problem.synthesis.preset == "paper":
        raise SettingError(
            ("synthesis", "preset"), "the paper's recipe is for continuous time, not next(STATE)"
        )
    times: dict[tuple[str, ...], object] = {("inputs", k, "lag"): u.lag for k, u in problem.inputs.items()}
    times |= {("states", k, "lag"): state.lag for k, state in problem.states.items()}
    if (deployment := problem.deployment) is not None:
        times |= {("deployment", "period"): deployment.period, ("deployment", "delay"): deployment.delay}
        if deployment.jitter:
            raise SettingError(
                ("deployment", "jitter"), "has no meaning for a discrete-time plant; remove it"
            )
    for place, seconds in times.items():
        if isinstance(seconds, float) and not math.isclose(
            seconds, step * round(seconds / step), rel_tol=1e-9
        ):
            raise SettingError(place, f"{seconds:g} s is no whole number of the plant's steps of {step:g} s")


def _check_observer(problem: Problem) -> None:
    if (deployment := problem.deployment) is None or not deployment.observer:
        return
    if deployment.jitter is None and problem.step is None:
        cause = (
            "needs to know when the samples are taken; add jitter = 0, or the seconds by which they "
            "may be off"
        )
        raise SettingError(("deployment", "observer"), cause)
    for name, entry in problem.inputs.items():
        if entry.limits is None:
            raise SettingError(("inputs", name), "needs limits, for the observer's error to be bounded")
    for name, state in problem.states.items():
        if not state.measured and state.noise is not None:
            raise SettingError(
                ("states", name, "noise"), "has no meaning, since the observer estimates this state"
            )


def _check_demands(problem: Problem) -> None:
    """What is asked of the loop beyond coming to rest."""
    for place in problem.memory_keys:
        if problem.period is None:
            raise SettingError(place, "needs a loop with updates; add [deployment] with its period")
        if problem.synthesis.preset == "paper":
            raise SettingError(place, 'the paper\'s recipe has no such controller; remove preset = "paper"')
    filters = [("deployment", "filter")] * ("deployment.filter" in problem.demands)
    for place in (*problem.memory_keys, *filters):
        for name in (name for name, entry in problem.inputs.items() if entry.limits is None):
            raise SettingError(("inputs", name), f"needs limits, since there is {'.'.join(map(str, place))}")
    tracked = [name for name, state in problem.states.items() if state.set_points]
    if len(tracked) > len(problem.inputs):
        cause = (
            f"{len(tracked)} states have set points ({', '.join(tracked)}), but {len(problem.inputs)} "
            "input(s) can hold only one state each"
        )
        raise SettingError(("states", tracked[-1], "set_points"), cause)
    for name, state in problem.states.items():
        if state.rate in tracked:
            cause = f"it is the rate of {name!r}, which would never rest; leave {name!r} out of the states"
            raise SettingError(("states", str(state.rate), "set_points"), cause)
        if state.start is None and problem.start is not None:
            raise SettingError(("states", name, "start"), "is required, since another state has one")
    if problem.synthesis.manoeuvre and problem.start is None:
        raise SettingError(("synthesis", "manoeuvre"), "needs a 'start' for every state, to plan from")


def _check_controller(problem: Problem) -> None:
    if (controller := problem.controller) is None:
        return
    for name in (name for name in controller.laws or () if name not in problem.inputs):
        raise SettingError(
            ("controller", "laws", name), f"there is no such input; {suggest(name, problem.inputs)}"
        )
    if controller.laws and (missing := [name for name in problem.inputs if name not in controller.laws]):
        raise SettingError(("controller", "laws"), f"has none for {', '.join(missing)}")
    for key in ("controller_layers", "preset"):
        if getattr(problem.synthesis, key) != type(problem.synthesis).model_fields[key].default:
            raise SettingError(
                ("synthesis", key), "is for a controller that is trained, and [controller] gives one"
            )
