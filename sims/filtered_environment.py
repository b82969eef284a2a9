"""A Gymnasium environment whose actions go through a folder's safety filter."""

from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.export.folder.result_folder import load_result
from ddneural.proof.filtering.part import filter_of
from ddneural.sims.plants.gymnasium_plant import Read
from ddneural.sims.plants.simulators import import_extra
from ddneural.sims.runtimes import onnx_certified_set, onnx_filter

_MOST_RESETS = 1000


def filtered_environment(environment: Any, directory: str | Path, *, read: Read | None = None) -> Any:
    """Wrap an environment, so that any policy can act or learn in it behind the folder's filter.onnx.

    `reset` draws again until the filter may take over. Each step's `info` gains "action", the one that was
    applied, and "overridden". The claim holds only if the environment is a plant of the certified model set.

    Args:
        environment: A Gymnasium environment. Its actions are the problem's inputs, and a step is one period.
        directory: The folder of a result that was certified with `deployment.filter`.
        read: `read(unwrapped)` gives the filter's `obs`, of shape (states,), in the problem's units. By
            default it is the environment's `state`. With an observer, it must give the estimate.
    """
    gymnasium, result = import_extra("gymnasium"), load_result(Path(directory))
    problem, core = result.problem, environment.unwrapped
    if filter_of(result.design, result.certificate.witness) is None:
        raise InputError(f"{directory} holds no proved filter; synthesize with deployment.filter = true")
    space, count = environment.action_space, len(problem.inputs)
    if not isinstance(space, gymnasium.spaces.Box) or space.low.size != count:
        raise InputError(f"the environment takes the actions {space}; a continuous Box of {count} is needed")
    if (space.low.ravel() > problem.limits[:, 0] + 1e-6).any() or (
        space.high.ravel() < problem.limits[:, 1] - 1e-6
    ).any():
        raise InputError(f"the environment's actions, {space}, do not span the limits that the filter needs")
    run, inside = onnx_filter(directory, problem), onnx_certified_set(directory, problem)

    def obs() -> Array:
        state = np.asarray(read(core) if read else getattr(core, "state", ()), dtype=float).reshape(1, -1)
        if state.size != len(problem.states):
            raise InputError(
                f"the filter needs {', '.join(problem.states)}, but the environment gives {state.size} "
                "values; give filtered_environment a `read`"
            )
        return state

    class Filtered(gymnasium.Wrapper):  # type: ignore[misc, name-defined]
        def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
            self._last = result.model.input_equilibrium[None]
            for attempt in range(_MOST_RESETS):
                answer = self.env.reset(seed=None if attempt else seed, options=options)
                if inside(obs())[0]:
                    return answer
            raise InputError(f"{_MOST_RESETS} resets gave no state in the filter's set; narrow the starts")

        def step(self, action: Any) -> Any:
            with np.errstate(over="ignore"):
                proposed = np.asarray(action, dtype=np.float32).reshape(1, count)
            self._last = run(obs(), proposed.astype(float), self._last)
            applied = self._last.astype(space.dtype).reshape(space.shape)
            *outcome, info = self.env.step(applied)
            return *outcome, info | {"action": applied, "overridden": bool((self._last != proposed).any())}

    return Filtered(environment)
