"""The linearised plant and its LQR: the start of training, and the baseline to beat."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import value_bounds
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling


def term_slopes(model: Model) -> Array:
    """∂Z/∂(x, u) at the equilibrium, one row a term; midway between the sides of a kink, NaN at a pole."""
    graph = Graph()
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
    variables = graph.variables(len(rest))
    terms = list(model.term_values(graph, variables[: len(model.states)], variables[len(model.states) :]))
    point = dict(zip(variables, graph.column(rest), strict=True))
    terms = graph.substitute(terms, dict.fromkeys(graph.kinks(terms, point), graph.number(0.0)))
    slopes = [node for v in variables for node in graph.substitute(graph.derivatives(terms, v), point)]
    return np.reshape(value_bounds(slopes).mean(axis=1), (len(rest), len(terms))).T


def linearise(model: Model) -> tuple[Array, Array]:
    """(A, B) at the equilibrium, in the user's units."""
    used = model.coefficients.any(axis=0)
    slopes = model.coefficients[:, used] @ term_slopes(model)[used]
    return slopes[:, : len(model.states)], slopes[:, len(model.states) :]


def scales(problem: Problem, model: Model) -> tuple[Array, Array]:
    """The natural size of each state and each input."""
    half = np.diff(problem.limits, axis=1)[:, 0] / 2
    free = np.where(model.input_span > 0, model.input_span, 1.0)
    return 1.0 / Scaling.of_ranges(problem.equilibrium, problem.ranges).gain, np.where(
        np.isfinite(half), half, free
    )


def cost_weights(problem: Problem, model: Model) -> tuple[Array, Array]:
    """(Q, R): the user's weights, and Bryson's rule for the signals that have none."""
    given = problem.synthesis.state_weights or {}, problem.synthesis.input_weights or {}
    q, r = (
        np.diag([weights.get(name, size**-2.0) for name, size in zip(names, sizes, strict=True)])
        for weights, names, sizes in zip(
            given, (model.states, model.inputs), scales(problem, model), strict=True
        )
    )
    return q, r


def lqr(problem: Problem, model: Model, decay: float = 0.0) -> tuple[Array, Array]:
    """(K, P) for u = u* − K (x − x*), with every pole to the left of −decay.

    Raises `LinAlgError` when there is no such K. Solved in scaled units, where it is well conditioned.
    """
    from scipy.linalg import solve_continuous_are

    (a, b), (q, r), (x, u) = linearise(model), cost_weights(problem, model), scales(problem, model)
    a, b = a * x / x[:, None] + decay * np.eye(len(x)), b * u / x[:, None]
    q, r, speed = q * np.outer(x, x), r * np.outer(u, u), np.abs(np.hstack([a, b])).max()
    if not 0 < speed < np.inf:
        raise np.linalg.LinAlgError("the linearisation is zero or undefined")
    p = solve_continuous_are(a / speed, b / speed, q, r) / speed
    gain = np.linalg.solve(r, b.T @ p)
    if not np.linalg.eigvals(a - b @ gain).real.max() < 0:
        raise np.linalg.LinAlgError("no stabilising solution")
    return gain * u[:, None] / x, p / np.outer(x, x)


def slowest_decay(model: Model, gain: Array) -> float:
    """The decay rate of the linearised loop's slowest mode, in 1/s."""
    a, b = linearise(model)
    return float(-np.linalg.eigvals(a - b @ gain).real.max())


def lqr_design(problem: Problem, model: Model, decay: float = 0.0, clipped: bool = False) -> Design:
    """LQR, clipped or through the neural controller's tanh, with V = (x − x*)ᵀ P (x − x*)."""
    gain, riccati = lqr(problem, model, decay)
    scaling, (x, u) = Scaling.of_ranges(problem.equilibrium, problem.ranges), scales(problem, model)
    saturation = replace(Saturation.of_limits(model.input_equilibrium, problem.limits, u), clipped=clipped)
    slope = saturation.span * (1.0 if clipped else 1.0 - np.tanh(saturation.bias) ** 2)
    law = Network(-gain * x / slope[:, None], (), np.zeros((len(u), 0)))
    root = Network(np.linalg.cholesky(riccati * np.outer(x, x)).T, (), np.zeros((len(x), 0)))
    return Design(problem, model, Controller(scaling, law, saturation), Lyapunov(scaling, root))
