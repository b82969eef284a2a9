"""Without integral action, an input's bias is one more bounded force on a plant that has none."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import BiasForces
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.inequalities.graph import Graph, ancestors
from ddneural.proof.matrices.enclosed import Enclosed
from ddneural.proof.matrices.spans import of_rows
from ddneural.proof.methods.method import Method
from ddneural.system.design import Design
from ddneural.system.model import Model

_SLACK = 1 + 1e-9  # outweighs the roundings of sums that have no negative term


def bias_flaw(problem: Problem, model: Model) -> str | None:
    """Why forces cannot stand for the bias."""
    if problem.synthesis.manoeuvre:
        return "no proof covers synthesis.manoeuvre together with bias; remove one of the two"
    biased = [name for name, size in zip(model.inputs, model.bias_bound(problem), strict=True) if size]
    parts = [*(sign.names for sign in model.frictions), *(entry.term.names for entry in model.mass)]
    for name in biased:
        if any(name in names for names in parts):
            return f"no proof covers a bias of {name} beside a sign() or a factor of der() that holds {name}"
    return None


@np.errstate(all="ignore")
def bias_forces(problem: Problem, model: Model) -> Array:
    """For each row, a bound on what the bias changes of its forces, within the ranges and the limits.

    That is the bias times the steepest slope, for every plant of the set. It is not finite if there is none.
    """
    graph, n, m, bias = Graph(), len(model.states), len(model.inputs), model.bias_bound(problem)
    state, control, choice = np.split(graph.variables(n + m + model.unknowns), [n, n + m])
    terms, spreads = (
        model.term_values(graph, state, control, choice if len(choice) else None),
        model.bounds.spreads,
    )
    rows = np.vstack([model.coefficients, *(spread.weights for spread in spreads)])
    outputs, biased = list(graph.matmul(rows, terms)), np.flatnonzero(bias)
    slopes = [graph.derivatives(outputs, control[k]) for k in biased]
    limited = np.isfinite(problem.limits[:, 0])
    if not set(control[~limited]).isdisjoint(ancestors(node for nodes in slopes for node in nodes)):
        return np.full(n, np.inf)
    felt = np.nextafter(problem.limits + np.outer(bias, (-1.0, 1.0)), (-np.inf, np.inf))
    box = of_rows(np.vstack([problem.ranges, np.where(limited[:, None], felt, (-1.0, 1.0))]))
    steepest = Enclosed(graph, outputs, n + m).steepness(box[None], control[biased])[0]
    untouched = np.array([[node.literal == 0.0 for node in nodes] for nodes in slopes], bool)
    changes = np.where(untouched.T, 0.0, steepest) @ bias[biased]
    forces, *parts = np.split(changes, np.cumsum([n, *(len(spread.weights) for spread in spreads)])[:-1])
    for spread, part in zip(spreads, parts, strict=True):  # no entry of E exceeds 1
        forces = forces + np.abs(spread.directions).sum(axis=1) * part.sum()
    return np.asarray(forces * _SLACK)


def unbiased(problem: Problem, model: Model, forces: Array) -> tuple[Problem, Model]:
    """The plant with these forces more, and no bias. A disturbance of 0 rules out the nominal scope."""
    bounds, (name, state) = (
        replace(model.bounds, bias=None, bias_rate=None),
        next(iter(problem.states.items())),
    )
    if model.equation_rows:
        bounds = replace(bounds, forces=(bounds.force + forces) * _SLACK)
    else:
        bounds = replace(bounds, disturbance=(bounds.disturbance + forces) * _SLACK)
    states = problem.states | {name: state.model_copy(update={"disturbance": state.disturbance or 0.0})}
    return problem.without("bias").model_copy(update={"states": states}), replace(model, uncertainty=bounds)


class ByForces(Method):
    def design_below(self) -> Design:
        problem, model = unbiased(self.design.problem, self.design.model, self._forces)
        return replace(self.design, problem=problem, model=model)

    def proves(self) -> set[str]:
        return {"bias"}

    def bears(self) -> set[str]:
        return {"start", "constraints", "deployment.filter", "final_input_error"}

    def flaw(self) -> str | None:
        if "bias" not in self.design.problem.demands:
            return "forces stand for a bias, but the problem has none"
        return bias_flaw(self.design.problem, self.design.model)

    def matrix_inequalities(self, budget: Budget) -> Answer:
        if (bias_forces(self.design.problem, self.design.model) <= self._forces).all():
            return Answer("proved")
        return Answer("undecided", reason="the bias can do more than the forces that stand for it")

    def claims(self) -> list[Claim]:
        return []

    @property
    def _forces(self) -> Array:
        part = self.witness.part(BiasForces)
        assert part is not None
        return part.forces
