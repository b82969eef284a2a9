"""How far the plants of a set differ from its middle: by parameters, by friction and by forces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.proof.log_check.timeline import Mask
from ddneural.system.expressions import Evaluation
from ddneural.system.mass_matrix import Factors
from ddneural.system.model import Model

Point = tuple[Array, Array]
"""States and inputs, one instant a column."""

ROUNDING = 1e-9
_CORNERS = 6


@dataclass(frozen=True, eq=False)
class Mass:
    """M at many instants. A row without entries is a unit row, as all are for a library."""

    entries: dict[tuple[int, int], Array]

    @classmethod
    def mean(cls, masses: Sequence["Mass"], weights: Sequence[float]) -> "Mass":
        pairs = list(zip(masses, weights, strict=True))
        return cls({key: np.asarray(sum(w * m.entries[key] for m, w in pairs)) for key in masses[0].entries})

    def times(self, vector: Array, unit: float = 1.0) -> Array:
        """`unit` is the factor in the rows without entries."""
        result = unit * vector
        result[list({i for i, _ in self.entries})] = 0.0
        for (i, j), entry in self.entries.items():
            result[i] += entry * vector[j]
        return result

    def reach(self, errors: Array) -> Array:
        """|M| errors."""
        return Mass({key: np.abs(entry) for key, entry in self.entries.items()}).times(errors)

    def apart(self, other: "Mass", errors: Array) -> Array:
        """|M − other| errors."""
        gaps = {key: np.abs(entry - other.entries[key]) for key, entry in self.entries.items()}
        return Mass(gaps).times(errors, unit=0.0) if gaps else np.zeros_like(errors)

    def response(self, forces: Array) -> Array:
        """|M⁻¹| forces, for one force in each row."""
        factors, response = Factors(NUMPY, self.entries), np.zeros((len(forces), 1))
        for force in np.diag(forces)[forces > 0]:
            response = response + np.abs(factors.solve(force[:, None], len(forces)))
        return response


class Plants:
    """At some instants. Each sign() keeps the value that it has there, so that slopes are finite."""

    def __init__(self, model: Model, point: Point) -> None:
        self.model, self.point = model, point
        self.arguments = self._arguments(point[0])
        middle = np.zeros((model.parameter_unknowns, point[0].shape[1]))
        self.choice = np.vstack([middle, np.sign(self.arguments)])
        self.slope, self.mass = self.slope_at(), self.mass_at()

    def slope_at(self, states: Array | None = None, choice: Array | None = None) -> Array:
        states, choice = self.point[0] if states is None else states, self._chosen(choice)
        return np.asarray(self.model.derivative(NUMPY, states, self.point[1], choice))

    def mass_at(self, choice: Array | None = None) -> Mass:
        return Mass(
            self.model.mass_entries(NUMPY, *self.point, self._chosen(choice)) if self.model.mass else {}
        )

    def changes(self, j: int, error: Array) -> Iterator[Array]:
        """How x' moves when state j is off by `error`: one way, then the other."""
        for sign in (-1.0, 1.0):
            states = self.point[0].copy()
            states[j] += sign * error
            change = self.slope_at(states) - self.slope
            if self.model.step is not None:  # x' is taken from the same state
                change[j] += sign * error / self.model.step
            yield change

    def bias_effect(self, sizes: Array) -> tuple[Array, Array]:
        """What inputs that are off by so much can do to x', and to the equations."""
        rates, forces = np.zeros((2, *self.slope.shape))
        for bias in np.diag(sizes)[sizes > 0]:
            felt = (self.point[1] + way * bias[:, None] for way in (-1.0, 1.0))
            changes = [Plants(self.model, (self.point[0], inputs)).slope - self.slope for inputs in felt]
            rates += np.nan_to_num(np.fmax(*np.abs(changes)))
            forces += np.nan_to_num(np.fmax(*np.abs([self.mass.times(change) for change in changes])))
        return rates, forces

    def argument_doubt(self, errors: Array) -> Array:
        """What errors of the states can do to the argument of each sign()."""
        doubt = np.zeros_like(self.arguments)
        for j, error in enumerate(errors if len(doubt) else ()):
            states = self.point[0].copy()
            states[j] += error
            doubt += np.abs(self._arguments(states) - self.arguments)
        return doubt

    def friction(self, loose: Array | Mask) -> tuple[Array, Array]:
        """What friction of any sign, where it is `loose`, can do to x' and to the equations."""
        rates, forces = np.zeros((2, *self.slope.shape))
        for k in np.flatnonzero(loose.any(axis=1)) + self.model.parameter_unknowns:
            ends = [self.choice.copy(), self.choice.copy()]
            ends[0][k], ends[1][k] = -1.0, 1.0
            jump = self.slope_at(choice=ends[1]) - self.slope_at(choice=ends[0])
            jump *= loose[k - self.model.parameter_unknowns]
            rates, forces = rates + np.abs(jump), forces + np.abs(self.mass.times(jump))
        return rates, forces

    def coefficient_freedom(self, i: int, terms: Array) -> Array:
        """How far the models of the set differ in state i's equation, for these columns of terms."""
        freedom = ROUNDING * np.abs(self.model.coefficients[i]) @ np.abs(terms)
        for spread in self.model.bounds.spreads:
            if size := np.linalg.norm(spread.directions[i]):
                freedom = freedom + size * np.linalg.norm(spread.weights @ terms, axis=0)
        return np.asarray(freedom)

    def at_parameters(self, shares: Array) -> tuple[Array, Mass]:
        choice = self.choice.copy()
        choice[: len(shares)] = shares[:, None]
        return self.slope_at(choice=choice), self.mass_at(choice)

    def _chosen(self, choice: Array | None) -> Array | None:
        return (self.choice if choice is None else choice) if self.model.unknowns else None

    def _arguments(self, states: Array) -> Array:
        model = self.model
        signals = dict(zip((*model.states, *model.inputs), (*states, *self.point[1]), strict=True))
        evaluation = Evaluation(
            NUMPY, signals | {name: NUMPY.number(v) for name, v in model.parameters.items()}
        )
        arguments = np.empty((len(model.frictions), states.shape[1]))
        for row, sign in zip(arguments, model.frictions, strict=True):
            row[:] = evaluation.value(sign.operands[0])
        return arguments


class ParameterFreedom:
    """What the parameters can do to F − M x', as a weighted mean over some points, for the logged x'.

    `linear` has the part that is linear in each generator, and `rest` bounds all else. `rates` bounds what
    they do to x' itself, and `masses` has each generator's mass matrix.
    """

    def __init__(self, points: Sequence[Plants], weights: Sequence[float], logged: Array) -> None:
        middle, count = points[len(points) // 2], points[0].model.parameter_unknowns
        self.linear = np.zeros((count, *logged.shape))
        self.rest, self.rates = np.zeros((2, *logged.shape))
        self.mass, self.masses = middle.mass, []
        slopes = np.zeros_like(self.linear)
        for k, generator in enumerate(np.eye(count)):
            for sign in (-1.0, 1.0):
                rates, masses = zip(*(point.at_parameters(sign * generator) for point in points), strict=True)
                mean = sum(weight * rate for weight, rate in zip(weights, rates, strict=True))
                self.linear[k] += sign / 2 * Mass.mean(masses, weights).times(mean - logged)
                rate, mass = rates[len(points) // 2], masses[len(points) // 2]
                slopes[k] += sign / 2 * mass.times(rate - middle.slope)
                self.rates += np.abs(rate - middle.slope) / 2
            self.masses.append(mass)
        corners = np.sign(np.random.default_rng(0).normal(size=(_CORNERS, count)))
        for corner in (np.ones(count), -np.ones(count), *corners) if count else ():
            rate, mass = middle.at_parameters(corner)
            curved = mass.times(rate - middle.slope) - np.tensordot(corner, slopes, 1)
            self.rest = np.maximum(self.rest, 2 * np.abs(curved))  # doubled for the corners left out
            self.rates = np.maximum(self.rates, np.abs(rate - middle.slope))

    def mass_reach(self, errors: Array) -> Array:
        """What the parameters add to |M| errors."""
        return sum((self.mass.apart(mass, errors) for mass in self.masses), np.zeros_like(errors))
