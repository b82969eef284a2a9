"""A model at many states and inputs, and the forces that its bounds and its friction allow there."""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.system.mass_matrix import Factors
from ddneural.system.model import Model


class OperatingPoints:
    """One point a column. The parameters are nominal, and each sign() is held at its entry of `signs`."""

    def __init__(self, model: Model, states: Array, inputs: Array) -> None:
        self.model, self.states, self.inputs = model, states, inputs
        self.signs = np.sign(self.friction_speeds(states))
        self._entries = model.mass_entries(NUMPY, states, inputs, self.choice()) if model.mass else {}
        self._mass = np.repeat(np.eye(len(states))[..., None], states.shape[1], axis=2)
        for place, entry in self._entries.items():
            self._mass[place] = entry

    def choice(self, signs: Array | None = None) -> Array | None:
        nominal = np.zeros((self.model.parameter_unknowns, self.states.shape[1]))
        return np.vstack([nominal, self.signs if signs is None else signs]) if self.model.unknowns else None

    def slope(self, states: Array, signs: Array | None = None) -> Array:
        return np.asarray(self.model.derivative(NUMPY, states, self.inputs, self.choice(signs)))

    def friction_speeds(self, states: Array) -> Array:
        if not self.model.frictions:
            return states[:0]
        return np.asarray(self.model.friction_speeds(NUMPY, states, self.inputs))

    def force(self, rates: Array) -> Array:
        """The force in each row that adds these rates to x'."""
        return np.asarray(np.einsum("ijk,jk->ik", self._mass, rates))

    def inverse_mass(self) -> Array:
        """M⁻¹, of shape (points, states, states)."""
        factors, (n, count) = Factors(NUMPY, self._entries), self.states.shape
        return np.transpose([factors.solve(np.outer(unit, np.ones(count)), n) for unit in np.eye(n)])

    def friction_forces(self) -> Array:
        """For each friction, the size of its force in each row."""
        forces = np.zeros((len(self.signs), *self.states.shape))
        for k, own in enumerate(np.eye(len(self.signs), dtype=bool)[..., None]):
            ahead, behind = (self.slope(self.states, np.where(own, way, self.signs)) for way in (1.0, -1.0))
            forces[k] = np.abs(self.force(ahead - behind)) / 2
        return forces

    def freedom(self, model: Model) -> tuple[Array, Array]:
        """For a model with the same middle: what its set adds to each row alone, and to several at once."""
        bounds, point = model.bounds, (self.states, self.inputs)
        alone, together = np.zeros_like(self.states), []
        terms = model.shifted_terms(NUMPY, *point) if bounds.spreads else alone[:0]
        for spread in bounds.spreads:
            sizes = np.linalg.norm(spread.directions, axis=1), np.linalg.norm(spread.weights @ terms, axis=0)
            alone += np.outer(*sizes)
        if model.mass:
            together += [self._mass[:, i] * bounds.disturbance[i] for i in np.flatnonzero(bounds.disturbance)]
        else:
            alone += bounds.disturbance[:, None]
        signs = np.sign(self.friction_speeds(self.states))
        for generator in np.eye(model.parameter_unknowns):
            shares = np.outer(generator, np.ones(alone.shape[1]))
            ends = [model.derivative(NUMPY, *point, np.vstack([way * shares, signs])) for way in (-1.0, 1.0)]
            together.append(self.force(ends[1] - ends[0]) / 2)
        if bounds.forces is not None:
            alone += bounds.forces[:, None]
        return np.nan_to_num(alone), np.nan_to_num(np.reshape(together, (-1, *alone.shape)))
