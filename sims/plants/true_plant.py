"""Whatever a user calls a plant, as equations or as a simulator, in the problem's order."""

import itertools
import runpy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError, suggest
from ddneural.problem import Problem
from ddneural.sims.excitation import uniform
from ddneural.sims.integrate import Dynamics, RowDynamics, Rows
from ddneural.sims.plants.builtin import PLANTS, Plant
from ddneural.sims.plants.gymnasium_plant import gymnasium_simulator
from ddneural.sims.plants.mujoco_plant import mujoco_simulator
from ddneural.sims.plants.simulators import Simulator, Step
from ddneural.system.model import Model

_SPELLINGS = "a built-in plant's name, MODEL.xml for MuJoCo, gym:ID, or FILE.py:NAME"


@dataclass(frozen=True, eq=False)
class Equations:
    """A plant as a function: x' or, with a `period`, the next state.

    `states` and `inputs` name the components. `by_row` replaces the function where each run has a plant of
    its own.
    """

    name: str
    derivative: Dynamics
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    period: float | None = None
    by_row: RowDynamics | None = None

    @classmethod
    def of_rates(cls, name: str, model: Model, rates: RowDynamics) -> "Equations":
        """With the model's signals, in its kind of time. A step of discrete time adds its length times x'."""
        step = model.step or 0.0

        def stepped(state: Array, control: Array, rows: Rows) -> Array:
            return state + step * rates(state, control, rows)

        return cls(name, model, model.states, model.inputs, model.step, stepped if step else rates)

    def __call__(self, state: Array, control: Array, rows: Rows) -> Array:
        return self.derivative(state, control) if self.by_row is None else self.by_row(state, control, rows)


def true_plant(plant: Any, problem: Problem) -> Equations | Simulator:
    """Signals are matched by name when the plant has the problem's names, and otherwise by position."""
    found = _recognise(plant, problem)
    states = _positions(found.name, "states", found.states, list(problem.states))
    inputs = _positions(found.name, "inputs", found.inputs, list(problem.inputs))
    own_states, own_inputs = np.argsort(states), np.argsort(inputs)
    if isinstance(found, Equations):
        derivative = found.derivative
        return replace(
            found, derivative=lambda x, u: derivative(x[:, own_states], u[:, own_inputs])[:, states]
        )
    new_run, rest = found.new_run, problem.equilibrium
    angles = np.array([s.angle and s.range[1] - s.range[0] < 2 * np.pi for s in problem.states.values()])

    def ordered(step: Step) -> Step:
        def ordered_step(state: Array, control: Array) -> Array:
            end = np.asarray(step(state[own_states], control[own_inputs]), dtype=float).ravel()[states]
            if angles.any():  # the simulator may wrap its angles elsewhere
                end = np.where(angles, end - 2 * np.pi * np.round((end - state) / (2 * np.pi)), end)
            return end

        return ordered_step

    _try_once(found.name, found.step, rest[own_states], _some_input(problem)[own_inputs])
    return replace(
        found,
        step=ordered(found.step),
        new_run=None if new_run is None else lambda: ordered(new_run()),
        delays=None if found.delays is None else found.delays[inputs],
        limits=None if found.limits is None else found.limits[inputs],
    )


@np.errstate(all="ignore")
def has_jumps(plant: Equations | Simulator, problem: Problem) -> bool:
    """Whether x' jumps where a state passes zero or its equilibrium, as it does under Coulomb friction."""
    if isinstance(plant, Simulator) or plant.period:
        return False
    width, count = np.ptp(problem.ranges, axis=1), 8 * len(problem.states)
    moved = np.resize(np.eye(len(width), dtype=bool), (count, len(width)))
    places = np.where(np.arange(count)[:, None] < count // 2, 0.0, problem.equilibrium)
    states = np.where(moved, places, uniform(problem.ranges, count, np.random.default_rng(0)))
    control = np.tile(_some_input(problem), (count, 1))
    near, far = (
        np.abs(plant.derivative(states + step, control) - plant.derivative(states - step, control))
        for step in (1e-9 * width * moved, 1e-7 * width * moved)
    )
    size = np.nan_to_num(np.abs(plant.derivative(states, control))).max(axis=0)
    return bool(((near > 0.5 * far) & (near > 1e-6 * size)).any())


def _recognise(plant: Any, problem: Problem) -> Equations | Simulator:
    libraries = {kind.__module__.partition(".")[0] for kind in type(plant).__mro__}
    if isinstance(plant, str | Path):
        return _from_text(str(plant), problem)
    if isinstance(plant, Simulator):
        return plant
    if isinstance(plant, Plant):
        return Equations("the true plant", plant.derivative, tuple(plant.states), tuple(plant.inputs))
    if "mujoco" in libraries and hasattr(plant, "nq"):
        return mujoco_simulator(plant)
    if "gymnasium" in libraries:
        return gymnasium_simulator(plant)
    if "control" in libraries:
        return _from_control(plant, problem)
    if callable(plant):
        name = f"the function {getattr(plant, '__name__', type(plant).__name__)}"
        return Equations(
            name, _on_rows(name, plant, problem), tuple(problem.states), tuple(problem.inputs), problem.step
        )
    raise InputError(
        f"a {type(plant).__name__} is no plant; give a function (x, u) -> x', a python-control system, "
        f"a MuJoCo model, a Gymnasium environment, {_SPELLINGS}"
    )


def _from_text(text: str, problem: Problem) -> Equations | Simulator:
    if text in PLANTS:
        return replace(_recognise(PLANTS[text], problem), name=f"the built-in {text}")
    if text.startswith("gym:"):
        return gymnasium_simulator(text.removeprefix("gym:"))
    if text.lower().endswith(".xml"):
        return mujoco_simulator(text)
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"unknown plant {text!r}; {suggest(text, PLANTS)} (give {_SPELLINGS})")
    try:
        names = runpy.run_path(file)
    except Exception as error:
        raise InputError(f"{file}: running it failed: {type(error).__name__}: {error}") from error
    if name not in names:
        public = [known for known in names if not known.startswith("_")]
        raise InputError(f"{file} does not define {name!r}; {suggest(name, public)}")
    return replace(_recognise(names[name], problem), name=f"{name} in {Path(file).name}")


def _from_control(system: Any, problem: Problem) -> Equations | Simulator:
    name = "the python-control system"
    if not getattr(system, "nstates", None):
        raise InputError(f"{name} has no states; give it in state-space form, with the problem's states")
    states, inputs = tuple(system.state_labels), tuple(system.input_labels)

    def update(state: Array, control: Array, time: float = 0.0) -> Array:
        return np.asarray(system.dynamics(time, state, control), dtype=float)

    def new_run() -> Step:
        steps = itertools.count()
        return lambda state, control: update(state, control, next(steps) * system.dt)

    if system.dt is True:
        raise InputError(f"{name} is discrete but has no period; set its dt in seconds")
    if system.dt:
        return Simulator(name, update, float(system.dt), states, inputs, new_run)
    if hasattr(system, "A"):
        return Equations(name, lambda x, u: x @ system.A.T + u @ system.B.T, states, inputs)
    # Equations have no clock, so one that reads it would be frozen at t = 0.
    point = uniform(problem.ranges, 1, np.random.default_rng(0))[
        :, _positions(name, "states", states, list(problem.states)).argsort()
    ]
    control = np.ones((1, len(inputs)))
    first, *later = (
        _row_by_row(name, partial(update, time=time))(point, control)
        for time in (0.0, *np.geomspace(1e-3, 1e4, 30))
    )
    if not all(np.array_equal(first, slope, equal_nan=True) for slope in later):
        raise InputError(
            f"{name} changes with time; give it as a discrete system with a dt, whose clock runs"
        )
    return Equations(name, _row_by_row(name, update), states, inputs)


def _on_rows(name: str, function: Callable[[Array, Array], Any], problem: Problem) -> Dynamics:
    """A function of one point; called on many at once if it proves to give the same answers then."""
    control = _some_input(problem)
    _try_once(name, function, problem.equilibrium, control)
    slow = _row_by_row(name, function)
    random = np.random.default_rng(0)
    count = 16 + len(problem.states) + len(control)
    states = uniform(problem.ranges, count, random)
    controls = np.clip(control + random.normal(size=(count, len(control))), *problem.limits.T)
    try:
        with np.errstate(all="ignore"):
            together = np.asarray(function(states.copy(), controls.copy()), dtype=float)
            same = together.shape == states.shape and np.allclose(together, slow(states, controls), atol=0)
    except Exception:
        return slow
    return (lambda x, u: np.asarray(function(x, u), dtype=float)) if same else slow


def _row_by_row(name: str, function: Callable[[Array, Array], Any]) -> Dynamics:
    def one(state: Array, control: Array) -> Array:
        try:
            return np.asarray(function(state, control), dtype=float).reshape(state.shape)
        except (ArithmeticError, ValueError):  # a trial step outside the function's domain
            return np.full(state.shape, np.nan)
        except Exception as error:
            raise InputError(f"{name} failed at x = {state}: {type(error).__name__}: {error}") from error

    return lambda states, controls: np.array(list(map(one, states, controls))).reshape(states.shape)


def _try_once(name: str, function: Callable[[Array, Array], Any], state: Array, control: Array) -> None:
    try:
        answer = np.asarray(function(state.copy(), control.copy()), dtype=float)
    except Exception as error:
        raise InputError(f"{name} failed on (x, u) at rest: {type(error).__name__}: {error}") from error
    if answer.size != state.size or not np.isfinite(answer).all():
        raise InputError(f"{name} gives {answer} at rest; {state.size} finite numbers are needed")


def _some_input(problem: Problem) -> Array:
    stated = [entry.equilibrium or 0.0 for entry in problem.inputs.values()]
    return np.asarray(np.clip(stated, *problem.limits.T))


def _positions(name: str, kind: str, offered: Sequence[str], wanted: Sequence[str]) -> Rows:
    if len(offered) != len(wanted):
        raise InputError(
            f"{name} has {len(offered)} {kind} ({', '.join(offered)}), "
            f"but the problem has {len(wanted)} ({', '.join(wanted)})"
        )
    if set(offered) == set(wanted):
        return np.array([offered.index(signal) for signal in wanted])
    return np.arange(len(wanted))
