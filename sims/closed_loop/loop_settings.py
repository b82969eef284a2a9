"""What a result says about its own loop: the plant, the size of the errors and the time scales."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.result import Result
from ddneural.sims.integrate import Dynamics
from ddneural.sims.runtimes import onnx_controller
from ddneural.system.design import Design
from ddneural.system.model import Model


def controller_of(design: Design, directory: str | Path | None) -> Callable[[Array], Array]:
    return design.controller if directory is None else onnx_controller(directory, design.problem)


def shifted_terms(model: Model) -> Dynamics:
    """Z(x, u) − Z(x*, u*) on one point a row, with the second half worked out once."""
    rest = model.term_values(NUMPY, model.state_equilibrium[:, None], model.input_equilibrium[:, None]).T
    return lambda state, control: np.asarray(model.term_values(NUMPY, state.T, control.T).T - rest)


def error_bounds(result: Result, own_plant: bool) -> tuple[Array, Array]:
    """The bounds on the sensors' error and on the disturbance.

    A true plant brings its own drift and fitting error, so it gets only the disturbance that was stated.
    """
    states, uncertainty = result.problem.states.values(), result.model.uncertainty
    stated = np.array([state.disturbance or 0.0 for state in states])
    if uncertainty is None:
        return np.array([state.noise or 0.0 for state in states]), stated
    return uncertainty.noise, stated if own_plant else uncertainty.disturbance


def poles(model: Model, controller: Callable[[Array], Array], scale: Array) -> Array:
    """The eigenvalues of the closed loop at the equilibrium, from central differences."""
    steps = 1e-6 * scale
    points = model.state_equilibrium + np.vstack([np.diag(steps), -np.diag(steps)])
    ahead, behind = np.split(model(points, controller(points)), 2)
    return np.asarray(np.linalg.eigvals(np.nan_to_num((ahead - behind).T / (2 * steps))))
