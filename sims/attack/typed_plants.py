"""Extreme plants of a result's set, computed from the equations as they were typed or printed.

Nothing here calls the model's own dynamics, so a force that those lose still acts on these plants.
"""

import itertools

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.export.folder.faults import assumed_at_rest
from ddneural.problem import Problem
from ddneural.result import Result
from ddneural.sims.excitation import uniform
from ddneural.sims.integrate import Mask, Rows
from ddneural.system.equations import parse_equations
from ddneural.system.expressions import Evaluation, Expression, shared
from ddneural.system.model import Model

_FRICTION_BAND = 1e-4  # of the largest speed


class TypedPlants:
    """One plant for each of `count` runs: M x' = F + force, and x' gains a disturbance.

    `forces`, `disturbances` and `noise` are bounds, one run a row. Each run's sign() has the value in
    `frictions`, which may be changed at any time.
    """

    def __init__(self, result: Result, count: int, random: np.random.Generator) -> None:
        problem, model = result.problem, result.model
        self.problem, self.names = problem, (*problem.states, *problem.inputs)
        self._size, self._all = len(problem.states), np.arange(count)
        places, mass, terms = self._expressions(model)
        roots = shared([*terms, *mass])
        self._terms, self._mass = roots[: len(terms)], dict(zip(places, roots[len(terms) :], strict=True))
        signs = (node for root in roots for node in root.walk() if node.kind == "sign")
        self._signs = list({id(node): node for node in signs}.values())
        self._parameters = _corner_parameters(problem, model, count, random)
        at_printed_ends = np.zeros(count, dtype=bool)
        for name, ends in _printed_interval(result).items():
            at_printed_ends = random.random(count) < 0.5
            self._parameters[name][at_printed_ends] = random.choice(ends, at_printed_ends.sum())
        self._coefficients = None if problem.model.equations else _corner_coefficients(model, count, random)
        self._constant = np.zeros((count, self._size))
        self._bands: Array | None = None

        rest = np.tile(model.state_equilibrium, (count, 1)), np.tile(model.input_equilibrium, (count, 1))
        self.frictions = np.zeros((count, len(self._signs)))
        self.frictions = self.true_frictions(*rest)
        drifts = self._sides(*rest, self._all)[0]
        prints_a_constant = model.uncertainty is None and not problem.model.equations
        self._constant = -drifts * (prints_a_constant | np.array(assumed_at_rest(model)))
        self.left_at_rest = drifts + self._constant
        """What each plant's equations leave at the equilibrium."""
        self.forces, self.disturbances, self.noise = self._bounds(model, at_printed_ends)

    def _expressions(self, model: Model) -> tuple[list[tuple[int, int]], list[Expression], list[Expression]]:
        """The places and the entries of M, and the terms. Equations have one term for each state."""
        problem = self.problem
        if not problem.model.equations:
            return [], [], [term.expression for term in model.terms]
        states, rows = (
            list(problem.states),
            dict(zip(model.equation_rows, parse_equations(problem), strict=True)),
        )
        mass = {(i, states.index(name)): entry for i, row in rows.items() for name, entry in row.mass.items()}
        terms = [
            Expression("name", name=state.rate) if state.rate else rows[i].force
            for i, state in enumerate(problem.states.values())
        ]
        return list(mass), list(mass.values()), terms

    def _bounds(self, model: Model, stated_only: Mask) -> tuple[Array, Array, Array]:
        """What the problem states, or more if the model counts on more."""
        problem, states = self.problem, self.problem.states.values()
        stated = np.zeros((3, self._size))
        stated[0, list(model.equation_rows)] = problem.model.disturbances or 0.0
        stated[1] = [(state.disturbance or 0.0) / (problem.step or 1.0) for state in states]
        stated[2] = [state.noise or 0.0 for state in states]
        counted = np.zeros((3, len(self._all), self._size))
        counted[0], counted[1], counted[2] = model.bounds.force, model.bounds.disturbance, model.bounds.noise
        if model.drift == "removed":  # such a model's bound stands for what is left at rest too
            counted[0 if problem.model.equations else 1] -= np.abs(self.left_at_rest)
        counted[0, stated_only] = 0.0
        forces, disturbances, noise = np.maximum(stated[:, None], counted)
        return forces, disturbances, noise

    def rates(self, state: Array, control: Array, rows: Rows, forces: Array | float = 0.0) -> Array:
        """x' of the plants of these runs, one a row. In discrete time it is (next state − x) / step."""
        total, mass = self._sides(state, control, rows)
        return _solved(mass, total + forces)

    def leverage(self, state: Array, control: Array, direction: Array) -> Array:
        """What a unit force in each equation adds to direction · x', for every run."""
        mass = self._sides(state, control, self._all)[1]
        return _solved(None if mass is None else mass.swapaxes(1, 2), direction)

    def let_friction_oppose(self) -> None:
        """From now on each sign() follows its argument, through a thin band that an integrator can cross."""
        box = np.nan_to_num(np.vstack([self.problem.ranges, self.problem.limits]), posinf=1.0, neginf=-1.0)
        points = uniform(box, len(self._all), np.random.default_rng(0))
        values = self._evaluation(points[:, : self._size], points[:, self._size :], self._all)
        sizes = [np.abs(values.value(sign.operands[0])).max() for sign in self._signs]
        self._bands = _FRICTION_BAND * np.array(sizes) + 1e-300

    def true_frictions(self, state: Array, control: Array) -> Array:
        """The sign of each sign()'s argument, for every run."""
        values, signs = self._evaluation(state, control, self._all), np.zeros_like(self.frictions)
        for k, sign in enumerate(self._signs):
            signs[:, k] = np.sign(values.value(sign.operands[0]))
        return signs

    def _evaluation(self, state: Array, control: Array, rows: Rows) -> Evaluation:
        signals = dict(zip(self.names, (*state.T, *control.T), strict=True))
        signals |= {name: values[rows] for name, values in self._parameters.items()}
        frictions = list(self.frictions[rows].T)
        if self._bands is not None:
            plain, pairs = Evaluation(NUMPY, signals), zip(self._signs, self._bands, strict=True)
            frictions = [np.clip(plain.value(sign.operands[0]) / band, -1, 1) for sign, band in pairs]
        return Evaluation(NUMPY, signals, zip(self._signs, frictions, strict=True))

    def _sides(self, state: Array, control: Array, rows: Rows) -> tuple[Array, Array | None]:
        values, terms = self._evaluation(state, control, rows), np.empty((len(rows), len(self._terms)))
        for k, term in enumerate(self._terms):
            terms[:, k] = values.value(term)
        if self._coefficients is not None:
            return (self._coefficients[rows] @ terms[..., None])[..., 0] + self._constant[rows], None
        mass = np.zeros((len(rows), self._size, self._size))
        for i, entry in enumerate(self.problem.states.values()):
            mass[:, i, i] = bool(entry.rate)
        for (i, j), factor in self._mass.items():
            mass[:, i, j] = values.value(factor)
        return terms, mass


def _solved(matrices: Array | None, vectors: Array) -> Array:
    if matrices is None:
        return vectors
    try:
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])
    except np.linalg.LinAlgError:  # only a run that has left the certified set can get to such a state
        return np.asarray((np.linalg.pinv(np.nan_to_num(matrices)) @ vectors[..., None])[..., 0])


def _corners(dimension: int, count: int, random: np.random.Generator) -> Array:
    """Every corner of [−1, 1] in turn if they are few, so that none is left to chance."""
    if 2**dimension > count // 4:
        return random.choice((-1.0, 1.0), (count, dimension))
    every = np.reshape(list(itertools.product((-1.0, 1.0), repeat=dimension)), (2**dimension, dimension))
    return random.permutation(every[np.arange(count) % len(every)])


def _corner_parameters(
    problem: Problem, model: Model, count: int, random: np.random.Generator
) -> dict[str, Array]:
    """What the problem states is read from the problem. The fitted ones move along the model's generators."""
    spread = model.parameter_spread
    offsets = spread @ _corners(spread.shape[1], count, random).T
    values = {}
    for (name, fitted), offset in zip(model.parameters.items(), offsets, strict=True):
        given = problem.parameters.get(name)
        if isinstance(given, tuple):
            values[name] = np.where((offset if offset.any() else random.normal(size=count)) > 0, *given[::-1])
        else:
            values[name] = np.full(count, given) if isinstance(given, float) else fitted + offset
    return values


def _printed_interval(result: Result) -> dict[str, tuple[float, float]]:
    """That of a lone fitted parameter; several err together, so that their corners are no plants of the set.

    An estimated force may stand for a part of this interval, so a plant at its end does not get that force.
    """
    match result.problem.fitted_parameters, result.fit.get("parameters"):
        case [name], dict(printed) if isinstance(entry := printed.get(name), dict):
            ends = entry.get("low"), entry.get("high")
            if isinstance(ends[0], float) and isinstance(ends[1], float):
                return {name: (ends[0], ends[1])}
    return {}


def _corner_coefficients(model: Model, count: int, random: np.random.Generator) -> Array:
    coefficients = np.tile(model.coefficients, (count, 1, 1))
    for spread in model.bounds.spreads:
        shape = (count, spread.directions.shape[1], len(spread.weights))
        left, _, right = np.linalg.svd(random.normal(size=shape), full_matrices=False)
        coefficients += spread.directions @ left @ right @ spread.weights
    return coefficients
