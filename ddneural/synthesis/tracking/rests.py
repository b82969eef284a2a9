"""The family of states at which the plant can rest, found from its model."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.proof.gains.resting_plant import constant_count
from ddneural.system.model import Model
from ddneural.system.networks import Network
from ddneural.system.tracker import RestMap

_DIFFERENCE = 1e-6
_STAGES, _NEWTON_STEPS = 8, 3
_SINGULAR = 1e-7
_STATES_ARE_CHEAP = 100.0  # where several rests would do, the one with the least input is taken
_UNITS_A_STATE = 8
_STRAIGHT = 1e-6  # a family that is this near a plane, as a share of the ranges, needs no tanh units
_MOST_CORNERS = 32


@dataclass(frozen=True, eq=False)
class Rests:
    """Points (x, u), one a row, for given values of the `held` states. Friction is left out."""

    problem: Problem
    model: Model
    held: tuple[int, ...]

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Rests":
        """Beside those with set points, a state is held if it could rest anywhere, as a heading can.

        With no set points, each input holds one state at its equilibrium.
        """
        rests, n = cls(problem, model, tuple(problem.tracked)), len(model.states)
        measured = np.array([state.measured for state in problem.states.values()])
        while len(rests.held) < len(model.inputs):
            system = rests._system(rests.jacobians(rests.middle[None])[0])
            _, sizes, right = np.linalg.svd(system[:, :n] if problem.tracked else system)
            free = right[int((sizes > _SINGULAR).sum()) :, :n]
            freedom = np.linalg.norm(free, axis=0) * np.where(measured, 1.0, 1e-3)
            if not freedom.max() > _SINGULAR:
                break
            rests = cls(problem, model, (*rests.held, int(np.argmax(freedom))))
        return rests

    @property
    def middle(self) -> Array:
        return np.concatenate([self.model.state_equilibrium, self.model.input_equilibrium])

    @property
    def box(self) -> Array:
        return np.vstack([self.problem.ranges, self.problem.limits])

    @property
    def sizes(self) -> Array:
        return np.asarray(np.ptp(self.box, axis=1) / 2)

    @property
    def targets(self) -> Array:
        """Rows (low, high) for the held states."""
        kept = self.middle[list(self.held[len(self.problem.tracked) :])]
        return np.vstack([self.problem.set_points, np.column_stack([kept, kept])])

    def rates(self, points: Array, unknowns: Array | None = None) -> Array:
        """x' for these unknown constants of the model set; by default, of the nominal plant."""
        model, n, count = self.model, len(self.model.states), self.model.parameter_unknowns
        unknowns = np.zeros(constant_count(model)) if unknowns is None else unknowns
        choice = np.concatenate([unknowns[:count], np.zeros(len(model.frictions))])[:, None]
        coefficients = model.coefficients + sum(
            size * np.outer(spread.directions[:, 0], spread.weights[0])
            for size, spread in zip(unknowns[count:], model.bounds.spreads, strict=True)
        )
        with np.errstate(all="ignore"):
            terms, mass = model.sides(NUMPY, points.T[:n], points.T[n:], choice if model.unknowns else None)
            rates = coefficients @ terms if mass is None else mass.solve(coefficients @ terms, n)
        return np.asarray(np.broadcast_to(rates, (n, len(points))).T)

    def jacobians(self, points: Array, unknowns: Array | None = None) -> Array:
        steps = _DIFFERENCE * np.diag(self.sizes)
        ahead, behind = (
            self.rates((points[:, None] + side * steps).reshape(-1, len(steps)), unknowns) for side in (1, -1)
        )
        change = (ahead - behind).reshape(len(points), len(steps), -1).swapaxes(1, 2)
        return np.nan_to_num(change / (2 * _DIFFERENCE * self.sizes), posinf=0.0, neginf=0.0)

    def at(self, values: Array, unknowns: Array | None = None) -> Array:
        """Newton's method follows the family from the equilibrium. NaN where it finds no rest."""
        held, points = list(self.held), np.tile(self.middle, (len(values), 1))
        free = np.delete(np.arange(len(self.middle)), held)
        weights = (
            self.sizes * np.where(np.arange(len(self.middle)) < len(self.model.states), _STATES_ARE_CHEAP, 1)
        )[free]
        rows = self._row_sizes(self.jacobians(points[:1], unknowns)[0])
        for share in [*np.repeat(np.linspace(0, 1, _STAGES + 1)[1:], _NEWTON_STEPS), *[1.0] * _NEWTON_STEPS]:
            points[:, held] = self.middle[held] + share * (values - self.middle[held])
            slopes = self.jacobians(points, unknowns)[:, :, free] * weights / rows[:, None]
            left = np.nan_to_num(self.rates(points, unknowns) / rows, posinf=0.0, neginf=0.0)
            step = weights * np.einsum("pij,pj->pi", np.linalg.pinv(slopes, 1e-11), left)
            points[:, free] -= step / np.maximum(
                np.abs(step / self.sizes[free]).max(axis=1, keepdims=True), 1.0
            )
        found = (np.abs(self.rates(points, unknowns) / rows) < _SINGULAR).all(axis=1)
        return np.where(np.reshape(found, (-1, 1)), points, np.nan)

    def without_steady_gain(self) -> str | None:
        """A state with set points that no constant input can move."""
        jacobian, n = self.jacobians(self.middle[None])[0], len(self.model.states)
        for count, state in enumerate(self.problem.tracked, start=1):
            system = Rests(self.problem, self.model, self.held[:count])._system(jacobian)
            if np.linalg.svd(system, compute_uv=False)[n + count - 1] < _SINGULAR:
                return self.model.states[state]
        return None

    def corners(self) -> list[Array | None]:
        """Of the unknown constants; of many, a few."""
        count = constant_count(self.model)
        if 2**count <= _MOST_CORNERS:
            return [np.array(corner) for corner in itertools.product((-1.0, 1.0), repeat=count)]
        return list(np.random.default_rng(0).choice((-1.0, 1.0), (_MOST_CORNERS, count)))

    def holdable(self, values: Array, room: float = 0.0) -> NDArray[np.bool_]:
        """[point, signal]: whether it is within its range, or its limits by this share, for every plant."""
        n, inside = len(self.model.states), np.ones((len(values), len(self.middle)), dtype=bool)
        margin = np.concatenate([np.zeros(n), self.model.bias_bound(self.problem) + room * self.sizes[n:]])
        for corner in self.corners():
            points = self.at(values, corner)
            inside &= (self.box[:, 0] + margin < points) & (points < self.box[:, 1] - margin)
        return inside

    def fitted(self, domain: Array) -> RestMap:
        """The network that gives the nominal rests over these rows (low, high) of the held states."""
        held, rng = list(self.held), np.random.default_rng(0)
        points = self.at(samples(domain))
        offsets = ((points - self.middle) / self.sizes)[np.isfinite(points).all(axis=1)]
        values, halves = offsets[:, held] * self.sizes[held], np.ptp(domain, axis=1) / 2
        linear = np.linalg.lstsq(values, offsets, rcond=None)[0]
        bent = np.abs(offsets - values @ linear).max(axis=0) > _STRAIGHT
        layers, output = (), np.zeros((len(self.middle), 0))
        if bent.any():
            count = _UNITS_A_STATE * len(held)
            axes = rng.standard_normal((count, len(held)))
            axes[: count // 2 + 1] = np.eye(len(held))[np.arange(count // 2 + 1) % len(held)]
            weight = 1.5 * axes / np.linalg.norm(axes, axis=1, keepdims=True) / halves
            bias = rng.permutation(np.linspace(-1.8, 1.8, count)) - weight @ (
                domain.mean(axis=1) - self.middle[held]
            )
            features = np.hstack([values / halves, np.tanh(values @ weight.T + bias) - np.tanh(bias)])
            # Large weights would multiply the rounding of each tanh.
            ridge = 1e-7 * len(values) * np.eye(features.shape[1])
            solution = np.linalg.solve(features.T @ features + ridge, features.T @ offsets) * bent
            linear = np.where(bent, solution[: len(held)] / halves[:, None], linear)
            layers, output = ((weight, bias),), solution[len(held) :].T * self.sizes[:, None]  # type: ignore[assignment]
        linear = np.where(np.abs(linear * halves[:, None]) > 1e-10, linear, 0.0).T * self.sizes[:, None]
        linear[held], output[held] = np.eye(len(held)), 0.0
        return RestMap(self.held, self.middle, Network(linear, layers, output))

    def _row_sizes(self, jacobian: Array) -> Array:
        return np.asarray(np.abs(jacobian * self.sizes).max(axis=1).clip(1e-300))

    def _system(self, jacobian: Array) -> Array:
        """The conditions for a rest with given held states, in units in which all are of size 1."""
        rows = jacobian * self.sizes / self._row_sizes(jacobian)[:, None]
        return np.vstack([rows, np.eye(len(self.sizes))[list(self.held)]])


def samples(rows: Array, count: int = 65) -> Array:
    """Seeded points of a box, one a row: its corners and, along one side, an even grid."""
    if len(rows) == 1:
        return np.linspace(rows[:, 0], rows[:, 1], count).astype(float)
    corners = list(itertools.islice(itertools.product(*rows), 2 * _MOST_CORNERS))
    return np.vstack(
        [corners, np.random.default_rng(0).uniform(rows[:, 0], rows[:, 1], (count * len(rows), len(rows)))]
    )
