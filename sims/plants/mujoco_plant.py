"""A MuJoCo model as a simulator."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.sims.plants.simulators import Simulator, Step, first_step, import_extra, numbered


class Memory:
    """All that MuJoCo keeps of one run: the clock, past inputs, the solver's warm start and so on.

    An MjData reserves megabytes, so runs take turns on one. Only sleep and plugins keep state that
    mj_getState may miss; with them a run has its own.
    """

    def __init__(self, model: Any, origin: Any, shared: Any) -> None:
        self._mujoco = mujoco = import_extra("mujoco")
        self._model, self._parts = model, mujoco.mjtState.mjSTATE_INTEGRATION
        sleeps = model.opt.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0))
        self.data = copy.copy(origin) if sleeps or model.nplugin else shared
        self._state = np.empty(mujoco.mj_stateSize(model, self._parts))
        mujoco.mj_getState(model, origin, self._state, self._parts)

    def restore(self) -> None:
        self._mujoco.mj_setState(self._model, self.data, self._state, self._parts)

    def save(self) -> bool:
        """False after a blow-up, at which MuJoCo resets the state; that could pass for convergence."""
        if any(self.data.warning.number):
            self._mujoco.mj_resetData(self._model, self.data)
            return False
        self._mujoco.mj_getState(self._model, self.data, self._state, self._parts)
        return True


def mujoco_simulator(model: Any) -> Simulator:
    """A MuJoCo model, or the path of its XML file, with hinge and slide joints.

    The state is every joint's position, then every joint's velocity, then the actuators' activations.
    They are called JOINT, JOINT_velocity and activation0, ...; the inputs are called as the actuators,
    or ACTUATOR_pos, ACTUATOR_vel and so on where one has several.

    Args:
        model: An `MjModel`, or the path of its XML file. Hinges are in radians, and slides in its unit of
            length.
    """
    mujoco = import_extra("mujoco")
    name = "the MuJoCo model"
    if isinstance(model, str | Path):
        name = f"{Path(model).name} in MuJoCo"
        try:
            model = mujoco.MjModel.from_xml_path(str(model))
        except ValueError as error:
            raise InputError(f"{model}: MuJoCo cannot load it: {error}") from error
    if model.nq != model.nv:
        raise InputError(f"{name} has a ball or free joint; only hinge and slide joints are supported")
    origin, shared, size = mujoco.MjData(model), mujoco.MjData(model), model.nq

    def new_run() -> Step:
        memory = Memory(model, origin, shared)
        data = memory.data

        def step(state: Array, control: Array) -> Array:
            memory.restore()
            data.qpos, data.qvel, data.act = state[:size], state[size : 2 * size], state[2 * size :]
            data.ctrl = control
            mujoco.mj_step(model, data)
            end = np.concatenate([data.qpos, data.qvel, data.act])
            return end if memory.save() else np.full(len(state), np.nan)

        return step

    joints = [model.joint(i).name or f"joint{i}" for i in range(model.njnt)]
    states = (*joints, *(f"{joint}_velocity" for joint in joints), *numbered("activation", model.na))
    period, delays = float(model.opt.timestep), input_delays(model)
    clamps = not model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    limited = model.actuator_ctrllimited.astype(bool)[:, None] & clamps
    limits = np.where(limited, model.actuator_ctrlrange, [-np.inf, np.inf])
    step = first_step(new_run, period, delays)
    return Simulator(name, step, period, states, _input_names(model), new_run, delays, limits)


def input_delays(model: Any) -> Array:
    """Seconds for each input. A history that is not interpolated makes that a whole number of steps."""
    if not hasattr(model, "actuator_delay"):
        return np.zeros(model.nu)
    steps = model.actuator_delay / model.opt.timestep
    samples, interpolation = model.actuator_history.T
    steps = np.minimum(np.where(interpolation == 0, np.ceil(steps - 1e-9), steps), samples)
    return np.repeat(steps * model.opt.timestep, getattr(model, "actuator_ctrlnum", 1))


def _input_names(model: Any) -> tuple[str, ...]:
    """An actuator may have no input or several; in older versions of MuJoCo each has one."""
    mujoco = import_extra("mujoco")
    names = []
    for i, count in enumerate(getattr(model, "actuator_ctrlnum", [1] * model.nu)):
        actuator = mujoco.mj_id2name(model, mujoco.mjtObj.mjOBJ_ACTUATOR, i) or f"actuator{i}"
        if count == 1:
            names.append(actuator)
        else:
            names += [f"{actuator}_{mujoco.mj_actuatorInputName(model, i, k) or k}" for k in range(count)]
    return tuple(names)
