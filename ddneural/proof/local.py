"""The local condition's analytic half: zᵀ P z decreases on a ball around x*, for every model of the set.

With x = x* + frame · z the loop is z' = g(z) + Σ_b D_b E_b h_b(z), ‖E_b‖ ≤ 1, and g(0) = h_b(0) = 0 exactly.
If the linearisation gives (zᵀPz)' ≤ −γ ‖z‖² and H_i bounds the Hessian of z'_i on the ball, then
(zᵀPz)' ≤ −(γ − K ‖z‖) ‖z‖² with K = Σ_i ‖P_i‖ H_i, so any radius below the threshold γ / K will do.

An |a| with a(0) = 0 is a or −a at each point, so one P is checked for the loops with every choice of signs.
Uncertain parameters are further variables: g(0) = 0 for each value, and the bounds hold over all of them.

With a step h (0 in continuous time), z⁺ = z + h g(z), and the change of zᵀPz over h is 2 zᵀP g + h gᵀP g.
With g = J z + r the linear part gains h JᵀP J, and K = Σ_i ‖((I + h J)ᵀP)_i‖ H_i + h ‖P‖ ‖H‖² ‖z‖ / 4.

Under a slight drift, g(0) and h_b(0) add up to a push of at most e. All of the above holds for the loop less
that push, so with μ = γ − K ‖z‖ the norm √(zᵀPz) ends below 2 ‖P‖^(3/2) e / μ. The Jacobian strays twice as
fast as the secant, so within half the ball any two solutions approach each other: they converge to one rest.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.certificate import Core
from ddneural.proof.inequalities.graph import Graph, Node
from ddneural.proof.native.program import enclose, value_bounds
from ddneural.system.design import Design

_MOST_KINKS = 6
_MOST_CELLS = 20_000
_CURVATURE_HALVINGS = 4


def smooth_pieces(design: Design, frame: Array) -> list["LocalLoop"]:
    """Loops that agree at the equilibrium, such that at every point one of them is the closed loop."""
    whole = LocalLoop(design, frame)
    if not 0 < len(whole.kinks) <= _MOST_KINKS:
        return [whole]
    choices = itertools.product((1.0, -1.0), repeat=len(whole.kinks))
    return [LocalLoop(design, frame, signs) for signs in choices]


class LocalLoop:
    """The closed loop in a lower triangular frame, with its first and second derivatives.

    With `signs`, each |a| that has its kink at the equilibrium is replaced by its sign times a.
    """

    def __init__(self, design: Design, frame: Array, signs: Sequence[float] = ()) -> None:
        graph = self.graph = Graph()
        model, self.frame = design.model, frame
        self.z = graph.variables(len(frame))
        state = graph.column(model.state_equilibrium) + graph.matmul(frame, self.z)
        self.step, self.parameters = (
            design.loop.timing.step,
            graph.variables(model.unknowns, first=len(frame)),
        )
        control = design.controller.evaluate(graph, state)
        terms, mass = model.sides(graph, state, control, self.parameters if model.unknowns else None)
        forces = graph.matmul(model.coefficients, terms)
        spreads = model.bounds.spreads
        self.directions = [
            np.column_stack([self._solve(graph.column(c)) for c in s.directions.T]) for s in spreads
        ]
        parts = [self._solve(forces if mass is None else mass.solve(forces, len(frame)))]
        parts += [graph.matmul(spread.weights, terms) for spread in spreads]
        self._cuts = np.cumsum([len(part) for part in parts])[:-1]
        self._values = list(np.concatenate(parts))
        origin = dict.fromkeys(self.z, graph.number(0.0))
        self.kinks = graph.kinks(self._values, origin)
        sides = {
            kink: graph.sum([sign], kink.operands) for kink, sign in zip(self.kinks, signs, strict=False)
        }
        self._values = graph.substitute(self._values, sides)
        self._slopes = [graph.derivatives(self._values, variable) for variable in self.z]
        at_origin = np.column_stack(
            [graph.stack(graph.substitute(slopes, origin)) for slopes in self._slopes]
        )
        self._drifts = graph.substitute(self._values, origin) if model.drift != "removed" else []
        self.jacobian, *self.sensitivities = np.split(at_origin, self._cuts)

    def _solve(self, vector: Value) -> Value:
        """frame⁻¹ vector, by forward substitution."""
        graph, solved = self.graph, list[Node]()
        for i, row in enumerate(self.frame):
            pivot = graph.apply("reciprocal", graph.number(row[i]))
            solved.append((vector[i] - graph.sum(row[:i], solved)) * pivot)
        return graph.stack(solved)

    def curvatures(self, matrix: Array, radii: Sequence[float]) -> Array:
        """An upper bound on K for each radius; NaN where the loop is not twice differentiable that far."""
        graph, n = self.graph, len(self.z)
        seconds = [graph.derivatives(self._slopes[i], self.z[j]) for i in range(n) for j in range(i, n)]
        repeats = [1.0 if i == j else 2.0 for i in range(n) for j in range(i, n)]
        cells = _cells(len(self.parameters))
        cubes = np.array([[*[(-radius, radius)] * n, *cell] for radius in radii for cell in cells])
        # The values and slopes are enclosed only to show that they are defined on the whole cube.
        groups = [*seconds, self._values, *self._slopes]
        sizes = np.abs(enclose([node for group in groups for node in group], cubes)).max(axis=-1)
        sizes = sizes.reshape(len(radii), len(cells), len(groups), -1).max(axis=1)
        weights = _constants(graph, matrix)
        if self.step:
            reach = weights + _times(weights, self.jacobian) * graph.number(self.step)
            reach = np.abs(enclose(list(reach.flat), self.at(cells))).max(axis=(0, 2))
            weights = _constants(graph, np.nan_to_num(reach, nan=1e150).reshape(n, n))
        totals = []
        for radius, cube in zip(radii, sizes, strict=True):
            if not np.isfinite(cube).all():
                totals.append(graph.apply("log", graph.number(-1.0)))
                continue
            # The Frobenius norm bounds the spectral one.
            norms = graph.stack([self._norm(graph.column(e), repeats) for e in cube[: len(seconds)].T])
            hessians, *uncertain = np.split(norms, self._cuts)
            for directions, norms in zip(self.directions, uncertain, strict=True):
                hessians = hessians + graph.stack(
                    [self._norm(row) * graph.total(norms) for row in directions]
                )
            total = graph.total(graph.stack([self._norm(row) for row in weights]) * hessians)
            size = self._norm(graph.column(matrix.ravel())) * graph.total(hessians * hessians)
            totals.append(total + size * graph.number(self.step) * graph.number(radius / 4))
        return value_bounds(totals)[:, 1]

    def at(self, cells: Array) -> Array:
        """Boxes at the equilibrium, for these cells of the parameters."""
        return np.concatenate([np.zeros((len(cells), len(self.z), 2)), cells], axis=1)

    def _positive_definite(self, matrix: Value) -> bool:
        """For a symmetric matrix: whether every pivot of its elimination is enclosed above zero."""
        graph, pivots = self.graph, []
        while len(matrix):
            pivots.append(matrix[0, 0])
            column = matrix[1:, :1]
            matrix = matrix[1:, 1:] - column * column.T * graph.apply("reciprocal", matrix[0, 0])
        count = len(self.parameters)
        cells = np.tile((-1.0, 1.0), (1, count, 1))
        for side in range(30 * count + 1):
            ends = enclose(pivots, self.at(cells))
            cells = cells[~(ends[..., 0] > 0).all(axis=1)]
            if not (count and 0 < len(cells) < _MOST_CELLS) or (ends[..., 1] < 0).any():
                break
            cells = _halved(cells, side % count)
        return not len(cells)

    def _norm(self, vector: Value, repeats: Sequence[float] | None = None) -> Node:
        """Slightly more than the 2-norm, which keeps the root away from zero."""
        graph = self.graph
        squares = graph.sum(repeats or [1.0] * len(vector), vector * vector)
        root: Node = graph.apply("sqrt", squares + graph.number(1e-20))
        return root

    def rest_radius(self, core: Core, curvature: float) -> float:
        """A bound on ‖z‖ at the state of rest, for K ≤ `curvature` < γ / σ. It holds if it is below σ / 2."""
        graph, number = self.graph, self.graph.number
        if not self._drifts:
            return 0.0
        sizes = np.abs(enclose(self._drifts, self.at(_cells(len(self.parameters))))).max(axis=(0, 2))
        if not np.isfinite(sizes).all():
            return np.inf
        push, *uncertain = (graph.total(graph.column(part)) for part in np.split(sizes, self._cuts))
        for directions, size in zip(self.directions, uncertain, strict=True):
            push = push + self._norm(directions.ravel()) * size
        # The least eigenvalue of P is above size / σ².
        largest = self._norm(graph.column(core.matrix.ravel()))
        spread = graph.apply("sqrt", largest * graph.apply("reciprocal", number(core.size)))
        reach, radius = number(2.0) * largest * push * spread * number(core.radius), core.radius
        for _ in range(3):  # once the state stays in a smaller ball, μ is larger
            margin = number(core.margin) - number(curvature) * number(radius)
            radius = float(np.fmin(radius, value_bounds([reach * graph.apply("reciprocal", margin)])[0, 1]))
        return radius

    def failure(self, core: Core, final_error: Array | None = None) -> str | None:
        """Why P does not prove convergence from its ellipsoid to a rest within `final_error`, or None."""
        graph, n = self.graph, len(self.z)
        matrix, identity = _constants(graph, core.matrix), _constants(graph, np.eye(n))
        radius, margin = graph.number(core.radius), graph.number(core.margin)
        if not self._positive_definite(matrix * (radius * radius) - identity * graph.number(core.size)):
            return "the local ellipsoid does not lie in its ball"
        drift = _times(matrix, self.jacobian)
        bound = drift + drift.T + identity * margin
        bound = bound + _times(self.jacobian.T, drift) * graph.number(self.step)
        for weight, directions, slope in zip(
            core.multipliers, self.directions, self.sensitivities, strict=True
        ):
            # Young: 2 zᵀ P D E J z ≤ ‖Dᵀ P z‖² / φ + φ ‖J z‖².
            reach, multiplier = _times(matrix, directions), graph.number(weight)
            bound = bound + _times(reach, reach.T) * graph.apply("reciprocal", multiplier)
            bound = bound + _times(slope.T, slope) * multiplier
        if not self._positive_definite(-bound):
            return "the local quadratic function does not decrease along the linearised loop"
        (curvature,) = self.curvatures(core.matrix, [core.radius])
        if not value_bounds([radius * graph.number(curvature) - margin])[0, 1] < 0:
            return "the local ball is beyond the threshold that the loop's curvature allows"
        if not (beside := self.rest_radius(core, curvature)) < core.radius / 2:
            return "the force that is left at the equilibrium can move the state out of the local ball"
        if final_error is not None:
            rows = (graph.total(graph.column(np.abs(row))) * graph.number(beside) for row in self.frame)
            if not (value_bounds(list(rows))[:, 1] <= final_error).all():
                return "the final error does not hold the state of rest"
        return None


def _constants(graph: Graph, matrix: Array) -> Value:
    return np.vstack([graph.column(row) for row in matrix])


def _times(left: Value, right: Value) -> Value:
    graph = left[0, 0].graph
    return np.vstack([graph.stack([graph.total(row * column) for column in right.T]) for row in left])


def _halved(cells: Array, side: int) -> Array:
    lower, upper = cells.copy(), cells.copy()
    lower[:, side, 1] = upper[:, side, 0] = cells[:, side].mean(axis=1)
    return np.concatenate([lower, upper])


def _cells(count: int) -> Array:
    """A few boxes that cover [−1, 1] in so many dimensions."""
    cells = np.tile((-1.0, 1.0), (1, count, 1))
    for side in range(_CURVATURE_HALVINGS if count else 0):
        cells = _halved(cells, side % count)
    return cells
