"""A Gymnasium environment as a simulator."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.sims.plants.mujoco_plant import Memory, input_delays
from ddneural.sims.plants.simulators import Simulator, first_step, import_extra, numbered

Read: TypeAlias = Callable[[Any], ArrayLike]
Write: TypeAlias = Callable[[Any, Array], None]

_SHARED = {"spec", "_cached_spec", "_saved_kwargs", "metadata", "mujoco_renderer", "screen", "clock", "surf"}
"""Gymnasium's attributes for descriptions and for drawing, which hold nothing of a run."""


def gymnasium_simulator(
    environment: Any, *, period: float | None = None, read: Read | None = None, write: Write | None = None
) -> Simulator:
    """A Gymnasium environment with continuous actions, or its id. Rewards and episode ends are ignored.

    The state is the environment's own (`state`, or MuJoCo's positions and velocities), not the
    observation. For any other, give `read` and `write`.

    Args:
        environment: The environment, or its id.
        period: Seconds that one step takes; by default the environment's `dt`, times the number of steps
            for which its wrappers repeat an action.
        read: `read(unwrapped)` gives the state, of shape (states,), in the problem's units.
        write: `write(unwrapped, state)` sets such a state, of shape (states,) and in those units.
    """
    gymnasium = import_extra("gymnasium")
    if isinstance(environment, str):
        try:
            environment = gymnasium.make(environment, disable_env_checker=True)
        except (gymnasium.error.Error, ImportError) as error:
            raise InputError(f"Gymnasium cannot make {environment!r}: {error}") from error
    core, space = environment.unwrapped, environment.action_space
    name = f"{environment.spec.id if environment.spec else type(core).__name__} in Gymnasium"
    if isinstance(environment, gymnasium.vector.VectorEnv):
        raise InputError(f"{name} is a vector of environments; give a single one")
    if not isinstance(space, gymnasium.spaces.Box):
        raise InputError(f"{name} takes the actions {space}; a continuous Box is needed")
    seconds = getattr(core, "dt", None) if period is None else period
    if seconds is None or not seconds > 0:
        raise InputError(f"{name} does not say how long a step takes; give gymnasium_simulator a period")
    environment.reset(seed=0)
    if (read is None) != (write is None):
        raise InputError(f"{name}: give gymnasium_simulator both read and write, or neither")
    get, put = (read, write) if read and write else _state_access(core, name)
    origin, state = _Origin(environment, name), np.array(get(core), dtype=float).ravel()
    limits = np.column_stack([space.low.ravel(), space.high.ravel()]).astype(float)

    def new_run() -> _Run:
        return _Run(origin, get, put)

    if period is None:
        trial = new_run()
        trial(state, np.clip(0.0, *limits.T))
        seconds *= max(1, trial.inner_steps)
    direct = origin.physics and core.model.nu == len(limits)
    delays = input_delays(core.model) if direct else np.zeros(len(limits))
    states, inputs = numbered("x", len(state)), numbered("u", len(limits))
    step = first_step(new_run, seconds, delays)
    return Simulator(name, step, float(seconds), states, inputs, new_run, delays, limits)


class _Origin:
    """The attributes of an environment and of its wrappers just after a reset, from which each run starts.

    A copy of the environment itself would not do: many are rebuilt from their constructor's arguments,
    and so lose every later change.
    """

    def __init__(self, environment: Any, name: str) -> None:
        self.layers = [environment]
        while self.layers[-1] is not environment.unwrapped:
            self.layers.append(self.layers[-1].env)
        model, data = (getattr(environment.unwrapped, key, None) for key in ("model", "data"))
        is_mujoco = type(data).__module__.startswith("mujoco.")
        self.physics = (model, copy.copy(data), data) if is_mujoco else None
        self._shared = {id(value): value for value in (*self.layers, *((model, data) if is_mujoco else ()))}
        space = import_extra("gymnasium").Space
        for key, value in (item for layer in self.layers for item in vars(layer).items()):
            if key in _SHARED or isinstance(value, space):
                self._shared[id(value)] = value
        for key, value in (item for layer in self.layers for item in vars(layer).items()):
            try:
                copy.deepcopy(value, dict(self._shared))
            except Exception:  # each kind of handle refuses in its own way
                self._shared[id(value)] = value
                warnings.warn(
                    f"{name}: `{key}` cannot be copied, so all runs share it; "
                    "whatever it remembers must be part of the state",
                    stacklevel=3,
                )
        self._attributes = copy.deepcopy([vars(layer) for layer in self.layers], dict(self._shared))

    def attributes(self) -> list[dict[str, Any]]:
        return copy.deepcopy(self._attributes, dict(self._shared))


class _Run:
    """Lends the environment this run's attributes for the length of each step."""

    def __init__(self, origin: _Origin, read: Read, write: Write) -> None:
        self._layers, self._attributes = origin.layers, origin.attributes()
        self._read, self._write = read, write
        self._memory = Memory(*origin.physics) if origin.physics else None
        if self._memory:
            self._attributes[-1]["data"] = self._memory.data
        for layer, attributes in zip(self._layers, self._attributes, strict=True):
            attributes["step"] = self._endless(layer)
        self._last: Array | None = None
        self.inner_steps = 0

    def _endless(self, layer: Any) -> Callable[[Any], tuple[Any, ...]]:
        """No layer hears that an episode has ended, so none resets the state or cuts a step short."""
        inner = layer.step

        def step(action: Any) -> tuple[Any, ...]:
            self.inner_steps += layer is self._layers[-1]
            observation, reward, *_, info = inner(action)
            return observation, reward, False, False, info

        return step

    def __call__(self, state: Array, control: Array) -> Array:
        outer, core = self._layers[0], self._layers[-1]
        own = [vars(layer) for layer in self._layers]
        self._lend(self._attributes)
        try:
            if self._memory:
                self._memory.restore()
            if self._memory or self._last is None or not np.array_equal(state, self._last):
                self._write(core, state.copy())
            outer.step(control.astype(outer.action_space.dtype).reshape(outer.action_space.shape))
            self._last = np.array(self._read(core), dtype=float).ravel()
        finally:
            self._lend(own)
        sound = self._memory is None or self._memory.save()
        return self._last.copy() if sound else np.full(len(state), np.nan)

    def _lend(self, attributes: list[dict[str, Any]]) -> None:
        for layer, values in zip(self._layers, attributes, strict=True):
            layer.__dict__ = values


def _state_access(core: Any, name: str) -> tuple[Read, Write]:
    if hasattr(core, "state_vector") and hasattr(core, "set_state"):
        size = core.model.nq
        return lambda env: env.state_vector(), lambda env, state: env.set_state(state[:size], state[size:])
    if getattr(core, "state", None) is not None:
        return lambda env: env.state, lambda env, state: setattr(env, "state", state)
    raise InputError(f"{name} has no `state` to set; give gymnasium_simulator read and write")
