"""A controller without hidden layers, or an affine law of the user, as u* + span · σ(K e + offset)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Graph, ancestors
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.native.program import value_bounds
from ddneural.proof.rest.exact_rest import rests_exactly
from ddneural.system.networks import Controller, Saturation
from ddneural.system.policy import Policy


class LinearLaw(NamedTuple):
    """`offset` bounds the argument at rest. A policy's own clip gives at least as much as `saturation`."""

    gain: Ball
    offset: Array
    saturation: Saturation


@np.errstate(all="ignore")
def linear_law_of(controller: Controller | Policy, centre: Array) -> LinearLaw | None:
    """For e = x − `centre`. None if the controller is of another kind."""
    if isinstance(controller, Policy):
        return _of_policy(controller, centre)
    if controller.network.layers:
        return None
    gain = Ball.exactly(controller.network.linear) * Ball.exactly(controller.scaling.gain)
    return LinearLaw(gain, np.zeros(len(gain.middle)), controller.saturation)


def _of_policy(policy: Policy, centre: Array) -> LinearLaw | None:
    graph, rest, limits = Graph(), policy.equilibrium, policy.limits
    state = graph.variables(len(centre))
    pushes = list(policy.command(graph, state) - graph.column(rest))
    slopes = [slope for variable in state for slope in graph.derivatives(pushes, variable)]
    # A slope can be constant where the law is undefined, so only sums and products may hold a state.
    moving = [node for node in ancestors(pushes) if not set(state).isdisjoint(ancestors([node]))]
    if any(node.kind not in ("variable", "sum", "product") for node in moving):
        return None
    if not set(state).isdisjoint(ancestors(slopes)):
        return None
    saturation = replace(Saturation.of_limits(rest, limits, np.ones(len(rest))), clipped=True)
    span, resting = graph.column(saturation.span), graph.apply("tanh", graph.column(saturation.bias))
    low, high = (
        value_bounds(list(graph.column(rest) + span * (graph.number(end) - resting))) for end in (-1.0, 1.0)
    )
    if not ((limits[:, 0] <= low[:, 0]) & (high[:, 1] <= limits[:, 1])).all():
        return None
    at_rest = graph.substitute(pushes, dict(zip(state, graph.column(centre), strict=True)))
    ends = value_bounds([*slopes, *at_rest]).reshape(len(centre) + 1, len(rest), 2).swapaxes(0, 1)
    halves = Ball.exactly(ends / 2)
    parts = Ball(
        ends.mean(axis=2), (halves[..., 1] - halves[..., 0]).size + np.spacing(np.abs(ends).max(axis=2))
    )
    parts = parts / Ball.exactly(saturation.span[:, None])
    return LinearLaw(parts[:, :-1], parts[:, -1].size * (not rests_exactly(policy, centre)), saturation)
