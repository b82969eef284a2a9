"""Our reading of a network, against onnxruntime's."""

from collections.abc import Sequence

import numpy as np

from ddneural.adapters.policies.onnx_graph import Graph, failing_as
from ddneural.algebra import NUMPY
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.system.policy import Layer
from ddneural.system.terms import Term

_POINTS = 256


def check_reading(
    graph: Graph, layers: Sequence[Layer], problem: Problem, observations: Sequence[Term]
) -> None:
    """At states all over the ranges and near their middle, both must give the same actions."""
    ranges = problem.ranges
    shares = np.random.default_rng(0).uniform(-0.5, 0.5, (len(ranges), _POINTS))
    states = ranges.mean(axis=1)[:, None] + np.diff(ranges) * shares * np.resize([1, 1, 0.3, 0.03], _POINTS)
    signals = dict(zip(problem.states, states, strict=True))
    fed = np.array([np.broadcast_to(term.evaluate(NUMPY, signals), _POINTS) for term in observations])
    ours = fed = fed.astype(np.float32).astype(float)
    for layer in layers:
        ours = layer.evaluate(NUMPY, ours)
    with failing_as("onnxruntime cannot run the file"):
        session = graph.session(graph.nodes, {**graph.weights, graph.input: graph.blank}, [graph.output])
        rows = fed.T.reshape(_POINTS, *graph.blank.shape).astype(graph.blank.dtype)
        theirs = np.array(
            [session.run(None, {**graph.weights, graph.input: row})[0].ravel() for row in rows]
        ).T
    if not (np.abs(theirs - ours) <= 1e-4 * (1 + np.abs(ours))).all():
        raise InputError("onnxruntime computes other actions than the layers that were read from it")
