"""The linear plant and the linear law that fit a set best, and bounds on what each leaves out there."""

import numpy as np

from ddneural.algebra import NUMPY, Array, exact_inverse
from ddneural.proof.final_error.enclosure import Enclosure
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import joined
from ddneural.proof.native.program import enclose
from ddneural.system.design import Design

_SAMPLES = 400
_LEAST_SPAN = 1e-6  # of the largest that was seen: over less, a fit would show mostly rounding


def box_about(centre: Array, sizes: Array, within: Array) -> Array:
    """The rows (low, high) that hold centre ± sizes, as far as that is `within`."""
    ends = np.nextafter(centre[:, None] + np.outer(sizes, (-1.0, 1.0)), (-np.inf, np.inf))
    return np.column_stack([np.maximum(ends[:, 0], within[:, 0]), np.minimum(ends[:, 1], within[:, 1])])


def enclosed_inverse(matrix: Array) -> Ball:
    middle = exact_inverse(matrix).astype(float)
    return Ball(middle, np.abs(np.spacing(middle)))


class PlantRemainder:
    """x' = A (x − x*) + B (u − u*) + `columns` w, with one w for each equation, state and spread.

    An equation's w goes through the inverse of the mass matrix at rest, so that it keeps its direction.
    """

    def __init__(self, design: Design) -> None:
        self._model = model = design.model
        n, m, frictions = len(model.states), len(model.inputs), len(model.frictions)
        self._rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
        self._within = np.vstack([design.problem.ranges, design.problem.limits])
        self._mixing = np.eye(n)
        x, u = np.split(self._rest[:, None], [n])
        for place, entry in model.mass_entries(NUMPY, x, u, model.middle(NUMPY)).items():
            self._mixing[place] = entry[0]
        directions = (Ball.exactly(spread.directions) for spread in model.bounds.spreads)
        self.columns = joined(enclosed_inverse(self._mixing), Ball.exactly(np.eye(n)), *directions, axis=1)

        graph, dimension = Graph(), n + m + model.unknowns + frictions
        variables = graph.variables(dimension)
        state, control, choice, steady = np.split(variables, [n, n + m, dimension - frictions])
        nominal, signs = graph.column(np.zeros(model.parameter_unknowns)), choice[model.parameter_unknowns :]
        smooth, rough, true = (
            graph.matmul(self._mixing, model.derivative(graph, state, control, pick if len(pick) else None))
            for pick in (np.concatenate([nominal, steady]), np.concatenate([nominal, signs]), choice)
        )
        plant = choice if len(choice) else None
        terms, mass = model.sides(graph, state, control, plant)
        forces = graph.column(np.zeros(n))
        for force in filter(np.any, np.diag(model.bounds.force)):
            push = graph.column(force) if mass is None else mass.solve(graph.column(force), n)
            forces = forces + graph.apply("abs", graph.matmul(self._mixing, push))
        zero = graph.number(0.0)
        outputs = [*(variables[: n + m] - graph.column(self._rest)), *smooth]
        for first, second in ((rough, smooth), (true, rough)):
            outputs += [zero if a is b else a - b for a, b in zip(first, second, strict=True)]
        outputs += [
            *forces,
            *(a for spread in model.bounds.spreads for a in graph.matmul(spread.weights, terms)),
        ]
        self._enclosure, self._outputs = Enclosure(outputs, dimension), len(outputs)
        self._speeds = list(model.friction_speeds(graph, state, control, plant)) if frictions else []

    def fitted(self, sizes: Array) -> Array:
        """[A B], where the states and then the inputs are within these sizes."""
        model, box = self._model, self._box(sizes)
        room = np.minimum(self._within[:, 1] - self._rest, self._rest - self._within[:, 0])
        spans = np.minimum(np.maximum(sizes, _LEAST_SPAN * np.where(room < np.inf, room, 1.0)), room)
        offsets = _spread_out(len(sizes))
        signs = box[len(box) - len(model.frictions) :, 0]
        choice = np.concatenate([np.zeros(model.parameter_unknowns), signs])[:, None]
        x, u = np.split(self._rest[:, None] + spans[:, None] * offsets, [len(model.states)])
        rates = model.derivative(NUMPY, x, u, choice if len(choice) else None)
        return np.asarray(np.linalg.lstsq(offsets.T, np.nan_to_num(rates.T))[0].T / spans)

    def bounds(self, sizes: Array, dynamics: Array) -> dict[str, Array]:
        """On |w| for each cause, where the states and then the inputs are within these sizes."""
        n, spreads = len(dynamics), self._model.bounds.spreads
        linear = Ball.exactly(self._mixing) @ Ball.exactly(dynamics)
        rows = np.eye(self._outputs)[len(sizes) :]
        rows[:n, : len(sizes)] = -linear.middle
        found = self._enclosure.largest(self._box(sizes), rows)
        ends = np.cumsum([n] * 4 + [len(spread.weights) for spread in spreads])
        curved, friction, parameters, forces, *terms = np.split(found, ends[:-1])
        # No entry of E H Z exceeds the length of H Z.
        lengths = [
            np.full(spread.directions.shape[1], np.linalg.norm(part) * SLACK)
            for spread, part in zip(spreads, terms, strict=True)
        ]
        parts = {
            "nonlinearity": [curved + linear.radius @ sizes],
            "friction": [friction],
            "model": [parameters, np.zeros(n), *lengths],
            "disturbance": [forces, self._model.bounds.disturbance],
        }
        flat = {cause: np.concatenate(blocks) for cause, blocks in parts.items()}
        return {cause: np.pad(w, (0, self.columns.middle.shape[1] - len(w))) for cause, w in flat.items()}

    def _box(self, sizes: Array) -> Array:
        """A friction whose argument keeps its sign in the set is that constant."""
        model, count = self._model, len(self._speeds)
        box = box_about(self._rest, sizes, self._within)
        box = np.vstack([box, np.tile((-1.0, 1.0), (model.unknowns, 1)), np.zeros((count, 2))])
        if count:
            low, high = enclose(self._speeds, box[None])[0].T
            steady = (1.0 * (low > 0) - (high < 0))[:, None]
            box[-2 * count : -count] = np.where(steady, steady, box[-2 * count : -count])
            box[-count:] = steady
        return box


class LawRemainder:
    """u − u* = K y + ρ, where y is what the controller is given, less x*.

    y lies in a box, and so does `directions` y. The second box is thin where the feedback is strong.
    """

    def __init__(self, design: Design, directions: Array) -> None:
        self._design, self._frame = design, np.linalg.inv(directions).astype(float)
        self._misfit = (enclosed_inverse(self._frame) - Ball.exactly(directions)).size
        graph, n = Graph(), len(directions)
        offset = graph.matmul(self._frame, graph.variables(n))
        deviation = design.controller.deviation(graph, graph.column(design.model.state_equilibrium) + offset)
        self._enclosure = Enclosure([*offset, *deviation], n)
        self._inputs = len(deviation)

    def fitted(self, sizes: Array, along: Array) -> Array:
        """K."""
        design = self._design
        spans = along * max(1.0, _LEAST_SPAN / (sizes / np.ptp(design.problem.ranges, axis=1)).max())
        shares = _spread_out(len(sizes))
        offsets = self._frame @ (along[:, None] * shares)
        shares = shares / np.maximum(1.0, np.abs(offsets / sizes[:, None]).max(axis=0))
        seen = design.model.state_equilibrium[:, None] + self._frame @ (spans[:, None] * shares)
        slopes = np.linalg.lstsq(shares.T, np.nan_to_num(design.controller.deviation(NUMPY, seen).T))[0].T
        return np.asarray(slopes / spans @ np.linalg.inv(self._frame))

    def bounds(self, sizes: Array, along: Array, gain: Array) -> Array:
        """On |ρ|, where |y| ≤ `sizes` and |`directions` y| ≤ `along`."""
        box = np.outer((along + self._misfit @ sizes) * SLACK, (-1.0, 1.0))
        limits = np.concatenate([sizes, np.full(self._inputs, np.inf)])
        return self._enclosure.largest(box, np.hstack([-gain, np.eye(self._inputs)]), limits)


def _spread_out(dimension: int) -> Array:
    """Points of the unit cube, one a column, in opposite pairs. Many lie on its faces, where errors peak."""
    points = np.random.default_rng(0).uniform(-1.3, 1.3, (dimension, _SAMPLES)).clip(-1, 1)
    return np.hstack([points, -points])
