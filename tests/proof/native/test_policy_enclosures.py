"""The prover's enclosures of a ReLU and of a policy's layers, against their definitions in Arb."""

import numpy as np
import pytest
from flint import arb, ctx

from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import enclose
from ddneural.system.policy import Layer

ctx.prec = 300
ALPHA, LOW, HIGH = 0.3, -0.4, 0.7
DEFINITIONS = {
    "none": lambda v: v,
    "tanh": arb.tanh,
    "sigmoid": lambda v: 1 / (1 + (-v).exp()),
    "erf": arb.erf,
    "softplus": lambda v: v.exp().log1p(),
    "relu": lambda v: v if v > 0 else arb(0),
    "leaky_relu": lambda v: v if v > 0 else ALPHA * v,
    "elu": lambda v: v if v > 0 else ALPHA * v.expm1(),
    "clip": lambda v: arb(LOW) if v < LOW else arb(HIGH) if v > HIGH else v,
}


def assert_encloses(output, definition, boxes):
    for box, (low, high) in zip(boxes, enclose([output], boxes)[:, 0], strict=True):
        shares = np.vstack([[(0, 0), (0, 1), (1, 0), (1, 1)], np.random.default_rng(0).random((5, 2))])
        points = box[:, 0] * (1 - shares) + box[:, 1] * shares
        for point in np.clip([*points, (0.0, 0.0)], *box.T):
            assert arb(low) <= definition(*map(arb, point)) <= arb(high), (box, point)


def random_boxes(centres, radii):
    """Some have the origin on a corner, and some are one point."""
    rng = np.random.default_rng(1)
    centre = rng.choice((-1, 1), (96, 2)) * 10 ** rng.uniform(*centres, (96, 2))
    radius = 10 ** rng.uniform(*radii, (96, 2))
    radius[:16], radius[16:24] = np.abs(centre[:16]), 0.0
    return np.stack([centre - radius, centre + radius], axis=2)


@pytest.mark.parametrize(
    ("centres", "radii"), [((-1.5, 0.7), (-2, 0.7)), ((-17, 1), (-17, -2)), ((-300, 100), (-300, 100))]
)
def test_relu_on_either_side_of_its_kink_and_across_it(centres, radii):
    graph, boxes, relu = Graph(), random_boxes(centres, radii), DEFINITIONS["relu"]
    x, y = graph.variables(2)
    assert_encloses(graph.apply("relu", x), lambda x, y: relu(x), boxes)
    assert_encloses(graph.apply("relu", x * y - x), lambda x, y: relu(x * y - x), boxes)
    # The difference cancels, so the rule must be right point by point and not just in its range.
    assert_encloses(graph.apply("relu", x - y) - x + y, lambda x, y: relu(y - x), boxes)


def test_relu_loses_nothing_on_one_side_of_its_kink():
    graph = Graph()
    x = graph.variables(1)[0]
    relu = graph.apply("relu", x)
    assert np.abs(enclose([relu], np.array([[[-3.0, -1.0]]]))).max() < 1e-12
    assert np.abs(enclose([relu - x], np.array([[[1.0, 3.0]]]))).max() < 1e-12


@pytest.mark.parametrize("activation", DEFINITIONS)
@pytest.mark.parametrize("radii", [(-2, -0.3), (-16, -3)])
def test_two_layers(activation, radii):
    graph, rng = Graph(), np.random.default_rng(2)
    layers = [
        Layer(rng.normal(size=shape), rng.normal(size=shape[0]) / 3, activation, ALPHA, bounds)
        for shape in ((4, 2), (1, 4))
        for bounds in [np.tile((LOW, HIGH), (shape[0], 1))]
    ]

    def definition(*hidden):
        for layer in layers:
            rows = zip(layer.weight.tolist(), layer.bias.tolist(), strict=True)
            sums = [sum((w * h for w, h in zip(row, hidden, strict=True)), arb(b)) for row, b in rows]
            hidden = list(map(DEFINITIONS[activation], sums))
        return hidden[0]

    output = layers[1].evaluate(graph, layers[0].evaluate(graph, graph.variables(2)))[0]
    assert_encloses(output, definition, random_boxes((-1.5, 0), radii))
