"""The plant with each input's bias as one more state, so that a path through a log can carry it."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem, State
from ddneural.system.expressions import Expression, joined, substituted
from ddneural.system.model import Model, Spread, Uncertainty
from ddneural.system.terms import Term


def with_bias_states(problem: Problem, model: Model, biased: list[int]) -> tuple[Problem, Model]:
    """The plant feels each of the inputs `biased` plus a new state, which only `bias_rate` moves.

    The new states come last, and count as measured: a reading of zero, with the bound on the bias as its
    `noise`, says all that is known of them.
    """
    # No name in a problem has a backtick, so these are free.
    names = {model.inputs[j]: f"the bias of `{model.inputs[j]}`" for j in biased}
    bounds, count = model.bounds, len(biased)

    def felt(node: Expression) -> Expression | None:
        if node.kind != "name" or node.name not in names:
            return None
        return joined("+", node, Expression("name", name=names[node.name]))

    def term(old: Term) -> Term:
        return Term(old.text, substituted(old.expression, felt))

    def padded(table: Array) -> Array:
        return np.concatenate([table, np.zeros((count, *table.shape[1:]))])

    widths = np.ptp(model.signal_box(problem.ranges, problem.limits), axis=1)[len(model.states) :]
    states = {names[model.inputs[j]]: State(range=(-widths[j] / 2, widths[j] / 2)) for j in biased}
    uncertainty = Uncertainty(
        tuple(Spread(padded(one.directions), one.weights) for one in bounds.spreads),
        np.append(bounds.disturbance, model.bias_rate[biased]),
        np.append(bounds.noise, model.bias_bound(problem)[biased]),
        None if bounds.forces is None else padded(bounds.forces),
        bounds.parameter_spread,
    )
    return problem.model_copy(update={"states": problem.states | states}), replace(
        model,
        states=(*model.states, *states),
        terms=tuple(map(term, model.terms)),
        mass=tuple(replace(entry, term=term(entry.term)) for entry in model.mass),
        coefficients=padded(model.coefficients),
        state_equilibrium=padded(model.state_equilibrium),
        uncertainty=uncertainty,
        observer=None,
    )
