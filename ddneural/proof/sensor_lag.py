"""A sensor that reports L seconds late errs by at most L times the fastest that its state can move."""

import numpy as np

from ddneural.algebra import ROUND_UP, Array
from ddneural.problem import Problem
from ddneural.proof.inequalities.graph import Graph, ancestors
from ddneural.proof.rest.drift import sizes_in_cube
from ddneural.system.model import Model


def reading_lags(problem: Problem) -> Array:
    """Seconds for each state. A speed that the loop takes from a late position is as late."""
    lags = {
        name: np.nan if state.lag == "fit" else state.lag or 0.0 for name, state in problem.states.items()
    }
    for name, state in problem.states.items():
        if state.rate in problem.derived_states:
            lags[state.rate] = lags[name]
    return np.array(list(lags.values()))


def lag_errors(problem: Problem, model: Model) -> Array:
    """While the state keeps its ranges and the inputs their limits. It is not finite where none is found."""
    lags = reading_lags(problem)
    errors = np.zeros(len(lags))
    if len(late := np.flatnonzero(lags)):
        errors[late] = lags[late] * _fastest(problem, model, late.tolist()) * ROUND_UP
    return errors


def lag_flaw(problem: Problem, model: Model) -> str | None:
    stated = np.array([state.noise or 0.0 for state in problem.states.values()])
    errors = lag_errors(problem, model)
    for i in np.flatnonzero((errors != 0) & ~(model.bounds.noise >= (stated + errors) * ROUND_UP)):
        return f"the model's noise on {model.states[i]} does not cover what its sensor's lag can do"
    return None


def _fastest(problem: Problem, model: Model, rows: list[int]) -> Array:
    """A bound on |x'| in these rows, for every plant of the set. An input without limits may be anything."""
    graph, bounds, n, m = Graph(), model.bounds, len(model.states), len(model.inputs)
    count = 2 * n + m + model.unknowns
    signals, choice, pushes = np.split(graph.variables(count), [n + m, count - n])
    box = np.vstack([problem.ranges, problem.limits + np.outer(model.bias_bound(problem), (-1.0, 1.0))])
    unlimited, box = ~np.isfinite(box).all(axis=1), np.where(np.isfinite(box), box, 0.0)
    middle = box.mean(axis=1)
    reach = (np.abs(box.T - middle).max(axis=0) + np.spacing(np.abs(box).max(axis=1))) * ROUND_UP
    point = graph.column(middle) + graph.column(reach) * signals
    terms, mass = model.sides(graph, point[:n], point[n:], choice if model.unknowns else None)
    forces = graph.matmul(model.coefficients, terms) + graph.column(bounds.force) * pushes
    rates = forces if mass is None else mass.solve(forces, n)
    fastest = []
    for i in rows:
        # Only rows of the unit matrix have spreads, and no entry of their E exceeds 1.
        spreads = (np.abs(one.directions[i]).sum() * ROUND_UP * one.weights for one in bounds.spreads)
        nodes = [
            rates[i],
            *(node for weights in spreads if weights.any() for node in graph.matmul(weights, terms)),
        ]
        free = not set(signals[unlimited]).isdisjoint(ancestors(nodes))
        fastest.append(np.inf if free else sizes_in_cube(nodes, count).sum() + bounds.disturbance[i])
    return np.asarray(np.array(fastest) * (1 + 1e-9))  # outweighs the roundings of that sum
