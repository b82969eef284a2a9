"""V for a loop with memory: a tube about the rests, in which the controller may take over."""

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.system.networks import Lyapunov, Network, Scaling
from ddneural.system.tracker import RestMap


def tube(problem: Problem, rests: RestMap, halves: Array, spread: Array) -> Lyapunov:
    """At level 1 the held states reach `halves` from their middle.

    There the offsets of the other states from their rest fill the ellipsoid whose covariance is `spread`.
    """
    n, held, network = len(problem.states), list(rests.held), rests.network
    scaling, others = Scaling.of_ranges(rests.middle[:n], problem.ranges), np.delete(np.arange(n), held)
    picks, root = np.eye(n)[held], np.linalg.inv(np.linalg.cholesky(spread)) if len(others) else spread
    offsets = root @ (np.eye(n) - network.linear[:n] @ picks)[others]
    linear = np.vstack([picks / halves[:, None], offsets]) / scaling.gain
    output = np.vstack([0 * network.output[held], -root @ network.output[others]])
    if not output.any():
        return Lyapunov(scaling, Network(linear, (), np.zeros((n, 0))))
    ((weight, bias),) = network.layers
    return Lyapunov(scaling, Network(linear, ((weight @ picks / scaling.gain, bias),), output))
