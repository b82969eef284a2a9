"""What a result says about its own loop: the plant, the size of the errors and the time scales."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ddneural.algebra import NUMPY, Array, Value, on_rows
from ddneural.result import Result
from ddneural.sims.closed_loop.loop import Push
from ddneural.sims.integrate import Mask, Rows
from ddneural.sims.plants.true_plant import Equations
from ddneural.sims.runtimes import onnx_controller
from ddneural.system.design import Design
from ddneural.system.mass_matrix import Factors
from ddneural.system.model import Model

_FRICTION_BAND = 1e-3  # of the largest speed


def controller_of(design: Design, directory: str | Path | None) -> Callable[[Array], Array]:
    return design.controller if directory is None else onnx_controller(directory, design.problem)


def as_typed(result: Result) -> Result:
    """With equations of motion as they were typed, even if the stored model is shifted to rest."""
    if not result.model.equation_rows or result.model.drift != "removed":
        return result
    return replace(result, model=replace(result.model, drift="lasting"))


def model_plant(
    result: Result, coefficients: Array | None = None, parameters: Array | None = None
) -> Equations:
    """The model as a plant. Each run may have `coefficients`, and a choice of `parameters`, of its own.

    Friction rises within a thin band of speeds, since an integrator cannot follow its jump.
    """
    model, (low, high) = result.model, result.problem.ranges.T
    size, resting = len(model.states), model.resting_terms(NUMPY)
    if model.frictions:
        states = np.random.default_rng(0).uniform(low, high, (200, size)).T
        speeds = model.friction_speeds(NUMPY, states, (model.input_equilibrium + model.input_span)[:, None])
        band = _FRICTION_BAND * np.abs(speeds).max(axis=1, keepdims=True) + 1e-300

    def plant(state: Array, control: Array, rows: Rows) -> Array:
        choice = (
            np.zeros((model.parameter_unknowns, len(state))) if parameters is None else parameters[:, rows]
        )
        if model.frictions:
            choice = np.vstack([choice, np.tanh(model.friction_speeds(NUMPY, state.T, control.T) / band)])
        shift = resting if parameters is None else None
        terms, mass = model.sides(NUMPY, state.T, control.T, choice if len(choice) else None, shift)
        forces = (
            model.coefficients @ terms
            if coefficients is None
            else np.einsum("rnt,tr->nr", coefficients[rows], terms)
        )
        return np.asarray(forces if mass is None else mass.solve(forces, size)).T

    name = "the identified model" if result.logs or result.problem.needs_logs else "the given model"
    return Equations.of_rates(name, model, plant)


@dataclass(frozen=True, eq=False)
class ErrorBounds:
    """On the sensors' error, on the disturbance of x', and on the force in each equation.

    `parameters` is each run's choice of them, where the runs differ.
    """

    model: Model
    noise: Array
    disturbance: Array
    forces: Array
    parameters: Array | None = None

    @classmethod
    def of(cls, result: Result, own_plant: bool) -> "ErrorBounds":
        """A true plant brings its own fitting error, so it gets only stated disturbances."""
        model, states = result.model, result.problem.states.values()
        if not own_plant:
            return cls(model, model.bounds.noise, model.bounds.disturbance, model.bounds.force)
        forces = np.zeros(len(states))
        forces[list(model.equation_rows)] = result.problem.model.disturbances or 0.0
        disturbance = np.array([state.disturbance or 0.0 for state in states]) / (model.step or 1.0)
        return cls(model, model.bounds.noise, disturbance, forces)

    @property
    def disturbed(self) -> bool:
        return bool(self.disturbance.any() or self.forces.any())

    def push(self, disturbance: Array, forces: Array) -> Push:
        """For so large a share of each bound, one loop a row. A force acts through the mass of the moment."""
        disturbance, forces = disturbance * self.disturbance, forces * self.forces
        if not self.forces.any():
            return lambda states, rows: disturbance[rows]
        return lambda states, rows: disturbance[rows] + self.through_mass(states, rows, forces[rows])

    def through_mass(self, states: Array, rows: Rows, vectors: Array, transposed: bool = False) -> Array:
        """M⁻¹ or M⁻ᵀ times each row of `vectors`, at the states of these loops."""
        model, choice = self.model, None
        if not (model.mass and self.forces.any()):
            return vectors
        if self.parameters is not None:
            choice = np.vstack([self.parameters[:, rows], np.zeros((len(model.frictions), len(rows)))])
        with np.errstate(all="ignore"):
            entries = model.mass_entries(NUMPY, states.T, model.input_equilibrium[:, None], choice)
            mass = Factors(NUMPY, entries)
            solve = mass.solve_transposed if transposed else mass.solve
            return np.asarray(solve(vectors.T, len(model.states)).T)


@dataclass(eq=False)
class Biases:
    """What each run's plant adds to its inputs: a constant within `bounds`, and a part that drifts.

    That part moves to and fro within `drifts`, at the `rates` a second, from where its `phases` put it.
    """

    bounds: Array
    constants: Array
    drifts: Array
    rates: Array
    phases: Array

    @classmethod
    def extreme(cls, result: Result, count: int, random: np.random.Generator) -> "Biases":
        """Three runs of four are at a bound."""
        stated, estimated = result.problem.biases, result.model.bounds
        size, rates = (0 * stated if part is None else part for part in (estimated.bias, estimated.bias_rate))
        drifts = np.where(rates > 0, size, 0.0)
        bounds, shape = stated + size - drifts, (count, len(stated))
        shares = random.uniform(-4, 4, shape).clip(-1, 1)
        return cls(bounds, shares * bounds, drifts, rates * (drifts > 0), random.uniform(0, 4, shape))

    def at(self, time: float) -> Array:
        if not self.rates.any():
            return self.constants
        turned = self.phases + time * self.rates / np.where(self.drifts > 0, self.drifts, 1.0)
        return np.asarray(self.constants + self.drifts * (np.abs(turned % 4 - 2) - 1))

    def step(self, runs: Mask) -> None:
        """The constants of these runs go to their far bound."""
        far = np.where(self.constants > 0, -self.bounds, self.bounds)
        self.constants = np.where(runs[:, None], far, self.constants)


def poles(model: Model, controller: Callable[[Array], Array], scale: Array) -> Array:
    """The eigenvalues of the closed loop at the equilibrium, in 1/s, from central differences."""
    steps = 1e-6 * scale
    points = model.state_equilibrium + np.vstack([np.diag(steps), -np.diag(steps)])
    ahead, behind = np.split(on_rows(model.smooth().derivative, points, controller(points)), 2)
    rates: Value = np.linalg.eigvals(np.nan_to_num((ahead - behind).T / (2 * steps)))
    return np.asarray(
        model.time_base.poles(rates, least=0.3)
    )  # a mode that one step ends still takes that step
