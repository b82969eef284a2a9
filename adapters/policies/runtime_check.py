"""Our reading of a network, against onnxruntime's."""

import numpy as np

from ddneural.adapters.policies.onnx_graph import Graph, failing_as
from ddneural.algebra import NUMPY, Array
from ddneural.errors import InputError
from ddneural.proof.rounding.policies import network_at
from ddneural.system.policy import Policy

_POINTS = 256


def check_reading(graph: Graph, policy: Policy, ranges: Array) -> None:
    """At states all over the ranges and near their middle, both must give the same actions."""
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, (len(ranges), _POINTS))
    states = ranges.mean(axis=1)[:, None] + np.diff(ranges) * shares * np.resize([1, 1, 0.3, 0.03], _POINTS)
    signals = dict(zip(policy.states, states, strict=True))
    fed = np.array([np.broadcast_to(term.evaluate(NUMPY, signals), _POINTS) for term in policy.observations])
    fed = fed.astype(np.float32).astype(float)
    ours, error = network_at(policy.layers, fed)
    with failing_as("onnxruntime cannot run the file"):
        session = graph.session(graph.nodes, {**graph.weights, graph.input: graph.blank}, [graph.output])
        rows = fed.T.reshape(_POINTS, *graph.blank.shape).astype(graph.blank.dtype)
        theirs = np.array(
            [session.run(None, {**graph.weights, graph.input: row})[0].ravel() for row in rows]
        ).T
    # The runtime's own Sigmoid and BatchNormalization round otherwise than the exported ones.
    if theirs.shape != ours.shape or not (np.abs(theirs - ours) <= 4 * error).all():
        raise InputError("onnxruntime computes other actions than the layers that were read from it")
