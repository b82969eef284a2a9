"""Other people's simulators, behind one small interface."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError


@dataclass(frozen=True, eq=False)
class Simulator:
    """`step(x, u)` is the state `period` seconds after x, with u held. It depends on nothing else.

    `states` and `inputs` name the components.
    """

    name: str
    step: Callable[[Array, Array], ArrayLike]
    period: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]

    def step_rows(self, states: Array, controls: Array) -> Array:
        """`step` on one point a row."""
        ends = [self.step(state, control) for state, control in zip(states, controls, strict=True)]
        return np.array(ends, dtype=float).reshape(states.shape)


def mujoco_simulator(model: Any) -> Simulator:
    """A MuJoCo model, or the path of its XML file, with hinge and slide joints.

    The state is every joint's position, then every joint's velocity, then the actuators' activations.
    They are called JOINT, JOINT_velocity and activation0, ...; the inputs are called as the actuators.
    """
    mujoco = _import_extra("mujoco")
    name = "the MuJoCo model"
    if isinstance(model, str | Path):
        name = f"{Path(model).name} in MuJoCo"
        try:
            model = mujoco.MjModel.from_xml_path(str(model))
        except ValueError as error:
            raise InputError(f"{model}: MuJoCo cannot load it: {error}") from error
    if model.nq != model.nv:
        raise InputError(f"{name} has a ball or free joint; only hinge and slide joints are supported")
    data, size = mujoco.MjData(model), model.nq

    def step(state: Array, control: Array) -> Array:
        data.qpos, data.qvel, data.act = state[:size], state[size : 2 * size], state[2 * size :]
        data.ctrl, data.time = control, 0.0
        mujoco.mj_step(model, data)
        if any(data.warning.number):
            # After a blow-up MuJoCo resets the state, which could pass for convergence.
            mujoco.mj_resetData(model, data)
            return np.full(len(state), np.nan)
        return np.concatenate([data.qpos, data.qvel, data.act])

    joints = [model.joint(i).name or f"joint{i}" for i in range(model.njnt)]
    states = (*joints, *(f"{joint}_velocity" for joint in joints), *_numbered("activation", model.na))
    inputs = tuple(model.actuator(i).name or f"actuator{i}" for i in range(model.nu))
    return Simulator(name, step, float(model.opt.timestep), states, inputs)


def gymnasium_simulator(
    environment: Any,
    *,
    period: float | None = None,
    read: Callable[[Any], ArrayLike] | None = None,
    write: Callable[[Any, Array], None] | None = None,
) -> Simulator:
    """A Gymnasium environment with continuous actions, or its id. Rewards and episode ends are ignored.

    The state is the environment's own (`state`, or MuJoCo's positions and velocities), not the
    observation. For any other, give `read(unwrapped)` and `write(unwrapped, state)`.
    `period` is the seconds that one step takes; by default the environment's `dt`.
    """
    gymnasium = _import_extra("gymnasium")
    if isinstance(environment, str):
        try:
            environment = gymnasium.make(environment, disable_env_checker=True)
        except (gymnasium.error.Error, ImportError) as error:
            raise InputError(f"Gymnasium cannot make {environment!r}: {error}") from error
    core, space = environment.unwrapped, environment.action_space
    name = f"{environment.spec.id if environment.spec else type(core).__name__} in Gymnasium"
    if not isinstance(space, gymnasium.spaces.Box):
        raise InputError(f"{name} takes the actions {space}; a continuous Box is needed")
    period = getattr(core, "dt", None) if period is None else period
    if period is None or not period > 0:
        raise InputError(f"{name} does not say how long a step takes; give gymnasium_simulator a period")
    environment.reset(seed=0)
    if (read is None) != (write is None):
        raise InputError(f"{name}: give gymnasium_simulator both read and write, or neither")
    get, put = (read, write) if read and write else _state_access(core, name)

    def step(state: Array, control: Array) -> Array:
        put(core, state.copy())
        environment.step(control.astype(space.dtype).reshape(space.shape))
        return np.array(get(core), dtype=float).ravel()

    states, inputs = _numbered("x", np.size(get(core))), _numbered("u", int(np.prod(space.shape)))
    return Simulator(name, step, float(period), states, inputs)


def _state_access(core: Any, name: str) -> tuple[Callable[[Any], ArrayLike], Callable[[Any, Array], None]]:
    if hasattr(core, "state_vector") and hasattr(core, "set_state"):
        size = core.model.nq
        return lambda env: env.state_vector(), lambda env, state: env.set_state(state[:size], state[size:])
    if getattr(core, "state", None) is not None:
        return lambda env: env.state, lambda env, state: setattr(env, "state", state)
    raise InputError(f"{name} has no `state` to set; give gymnasium_simulator read and write")


def _numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{i}" for i in range(count))


def _import_extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"this plant needs {name} ({error}): pip install 'ddneural[{name}]'") from error
