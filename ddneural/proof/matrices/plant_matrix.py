"""Every plant of the model set as x' = J(p) (x − x*, u − u*, d), and enclosures of J over cells of p."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import NUMPY, Array, Value
from ddneural.proof.inequalities.graph import Graph, Node, ancestors
from ddneural.proof.matrices.norms import as_sizes, norms_at
from ddneural.proof.matrices.secants import secants
from ddneural.proof.native.program import affine_bounds, compile_program
from ddneural.proof.rest.drift import drift_bound
from ddneural.system.mass_matrix import Factors
from ddneural.system.model import Model

_FIRST_UNKNOWN = 10**6  # beyond every box, so such a variable is enclosed as anywhere in [−1, 1]


class PlantMatrix:
    """`entries` is J, a matrix of nodes. Each |d_k| ≤ 1 is a friction, a force or a disturbance.

    The variables are numbered: x − x*, then u − u*, then the model's choice. `nonlinear` lists those in p.
    """

    def __init__(self, model: Model) -> None:
        graph = self.graph = Graph()
        n, m, indices = len(model.states), len(model.inputs), itertools.count(_FIRST_UNKNOWN)

        def unknown() -> Node:
            variable: Node = graph.variables(1, first=next(indices))[0]
            return variable

        self.variables = graph.variables(n + m + model.unknowns)
        offsets, pushes, choice = np.split(self.variables, [n, n + m])
        point = (
            graph.column(model.state_equilibrium) + offsets,
            graph.column(model.input_equilibrium) + pushes,
            choice if model.unknowns else None,
        )
        terms, mass = model.term_values(graph, *point), model.mass_entries(graph, *point)
        forces = graph.matmul(model.coefficients, terms)
        for spread in model.bounds.spreads:
            # No entry of a matrix exceeds its spectral norm.
            sizes = graph.matmul(spread.weights, terms)
            parts = [graph.total([unknown() * size for size in sizes]) for _ in spread.directions.T]
            forces = forces + graph.matmul(spread.directions, graph.stack(parts))
        signs = dict(zip(choice[model.parameter_unknowns :], _resting_signs(model), strict=True))
        rest = dict.fromkeys([*offsets, *pushes], 0.0) | signs
        at_rest = {variable: graph.number(value) for variable, value in rest.items()}
        norms = {norm: as_sizes(parts, unknown()) for norm, parts in norms_at(forces, at_rest).items()}
        forces = graph.substitute(forces, norms)
        rows = secants(
            forces,
            at_rest,
            unknown,
            free=ancestors(mass.values()),
            shunned={*pushes, *signs},
        )
        # A sign that rests at ±1 can move by 2.
        columns = [
            graph.stack([graph.number(1 + abs(value)) * row.get(variable, graph.number(0.0)) for row in rows])
            for variable, value in rest.items()
        ]
        missed = model.bounds.force
        if model.drift == "lasting":  # the secants leave it out
            missed = (drift_bound(model) + missed) * (1 + 2.0**-50)
        columns += _axes(graph, missed)
        if mass:
            factors = Factors(graph, mass)
            columns = [factors.solve(column, n) for column in columns]
        self.entries = np.column_stack(columns + _axes(graph, model.bounds.disturbance))
        self.pushes = self.entries.shape[1] - n - m
        # J can be defined where the model is not, so the model's own partial functions are enclosed too.
        sources = ancestors([*forces, *mass.values()])
        self.guards = [node for node in sources if node.kind in ("log", "sqrt", "reciprocal")]
        used = set(ancestors([*self.entries.flat, *self.guards]))
        self.nonlinear = tuple(k for k, variable in enumerate(self.variables) if variable in used)

    @property
    def varying(self) -> NDArray[np.bool_]:
        """Which entries of J are not the same for every plant and state."""
        kinds = [{part.kind for part in ancestors([node])} for node in self.entries.flat]
        return np.reshape(["variable" in found for found in kinds], self.entries.shape)

    def in_terms_of(self, values: Mapping[int, Node], dimension: int) -> "Enclosure":
        """`values` gives each nonlinear variable by the graph's first `dimension` variables."""
        replacements = {self.variables[k]: values[k] for k in self.nonlinear}
        nodes = self.graph.substitute([*self.entries.flat, *self.guards], replacements)
        return Enclosure(nodes, self.entries.shape, dimension)


class CellMatrices(NamedTuple):
    """On each cell, J is within `errors` of centres + Σ δ_k slopes[k] for some |δ_k| ≤ 1. NaN: no bound.

    `bends`, shaped like `slopes`, says how much of `errors` each side causes. It only guides the cuts.
    """

    centres: Array
    slopes: Array
    errors: Array
    bends: Array


class Enclosure:
    def __init__(self, nodes: Sequence[Node], shape: tuple[int, ...], dimension: int) -> None:
        distinct = {node: k for k, node in enumerate(dict.fromkeys(nodes))}
        self._places = np.reshape([distinct[node] for node in nodes[: shape[0] * shape[1]]], shape)
        self._program = compile_program(list(distinct), dimension)

    def __call__(self, cells: Array) -> CellMatrices:
        centres, slopes, errors, bends = affine_bounds(self._program, cells)
        errors[~np.isfinite(errors).all(axis=1)] = np.nan
        return CellMatrices(*(part[..., self._places] for part in (centres, slopes, errors, bends)))


def _resting_signs(model: Model) -> list[float]:
    """As the model's shift has them."""
    if not model.frictions:
        return []
    speeds = model.friction_speeds(NUMPY, model.state_equilibrium[:, None], model.input_equilibrium[:, None])
    return [float(sign) for sign in np.sign(speeds[:, 0])]


def _axes(graph: Graph, bounds: Array) -> list[Value]:
    return [graph.column(axis) for axis in np.diag(bounds) if axis.any()]
