"""Errors at their bounds: in half of the runs of the sign that raises V fastest, in the others constant."""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.sims.attack.typed_plants import TypedPlants
from ddneural.sims.integrate import Rows
from ddneural.system.design import Design


class Adversary:
    """Plays the plants of all runs. Its errors last until it is next asked to `choose`."""

    def __init__(self, design: Design, plants: TypedPlants, random: np.random.Generator) -> None:
        self._design, self._plants, self._all = design, plants, np.arange(len(plants.forces))
        self._fixed = random.choice((-1.0, 1.0), (3, *plants.forces.shape))
        self._adaptive = (self._all % 2 == 0)[:, None]
        self._forces = self._disturbances = 0 * plants.forces
        self._may_stick = ~plants.frictions.any(axis=0)  # elsewhere, friction at rest is its true sign
        self.evaluations = 0

    def __call__(self, state: Array, control: Array, rows: Rows) -> Array:
        """x', under the present errors."""
        self.evaluations += 1
        return np.asarray(
            self._plants.rates(state, control, rows, self._forces[rows]) + self._disturbances[rows]
        )

    def choose(self, state: Array, control: Array) -> Array:
        """Returns the sensors' errors."""
        plants, signs = self._plants, self._fixed
        if not (
            plants.forces.any() or plants.disturbances.any() or plants.noise.any() or plants.frictions.size
        ):
            return plants.noise
        gradient = np.broadcast_to(self._design.lyapunov.with_gradient(NUMPY, state.T)[1].T, state.shape)
        if plants.frictions.size:
            self._choose_friction(state, control, gradient)
        leverage = plants.leverage(state, control, gradient) if plants.forces.any() else gradient
        worst = np.sign([leverage, gradient, self._harm_of_noise(state, gradient)])
        signs = np.where(self._adaptive & (np.abs(worst) == 1), worst, signs)
        self._forces, self._disturbances = signs[0] * plants.forces, signs[1] * plants.disturbances
        return np.asarray(signs[2] * plants.noise)

    def first_inputs(self, state: Array) -> Array:
        """Before the first update, each input sits at the limit that raises V faster."""
        limits = self._design.problem.limits
        gradient = self._design.lyapunov.with_gradient(NUMPY, state.T)[1].T
        control = np.tile(self._design.model.input_equilibrium, (len(state), 1))
        for i in np.flatnonzero(np.isfinite(limits).all(axis=1)):
            lower, upper = control.copy(), control.copy()
            lower[:, i], upper[:, i] = limits[i]
            low, high = (self._rise(state, trial, gradient) for trial in (lower, upper))
            control[:, i] = np.where(high > low, limits[i, 1], limits[i, 0])
        return control

    def _rise(self, state: Array, control: Array, gradient: Array) -> Array:
        return np.asarray((gradient * self._plants.rates(state, control, self._all)).sum(axis=1))

    def _choose_friction(self, state: Array, control: Array, gradient: Array) -> None:
        plants = self._plants
        plants.frictions = true = plants.true_frictions(state, control)
        rise = self._rise(state, control, gradient)
        for flip in 1 - 2 * np.eye(true.shape[1])[self._may_stick]:
            plants.frictions = true * flip
            flipped = self._rise(state, control, gradient)
            worse = self._adaptive[:, 0] & (flipped > rise)
            true, rise = np.where(worse[:, None], true * flip, true), np.where(worse, flipped, rise)
        plants.frictions = true

    def _harm_of_noise(self, state: Array, gradient: Array) -> Array:
        """How an error of each reading changes V', through the observer's newest sample if there is one."""
        design, noise, harm = self._design, self._plants.noise[0], np.zeros_like(state)
        if not noise.any():
            return harm
        effects = design.loop.estimator.of_readings * noise[:, None]
        sensors = np.flatnonzero(noise)
        seen = state + np.vstack([0 * noise, effects[sensors]])[:, None]
        control = design.controller(seen.reshape(-1, len(noise)))
        rates = self._plants.rates(np.tile(state, (len(seen), 1)), control, np.tile(self._all, len(seen)))
        rises = (gradient * rates.reshape(seen.shape)).sum(axis=2)
        harm[:, sensors] = (rises[1:] - rises[0]).T
        return harm
