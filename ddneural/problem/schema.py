"""The problem: which signals, where the equilibrium is, what the limits are."""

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
from ddneural.problem.across_tables import check_across_tables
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
from ddneural.time_base import TimeBase, time_base_of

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
        check_across_tables(self)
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
    def time_base(self) -> TimeBase:
        return time_base_of(self.step)

    @property
    def holds_inputs(self) -> bool:
        """Whether a logged input keeps its value until the next sample."""
        return self.data.input_interpolation == "hold" or self.step is not None

    @property
    def derived_states(self) -> list[str]:
        """Those that nothing measures or estimates, so that the running loop must supply them."""
        return [name for name, state in self.states.items() if not (state.measured or self.has_observer)]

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
    def delay(self) -> float:
        """The seconds from a sample until its input is applied."""
        return self.deployment.delay if self.deployment else 0.0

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
