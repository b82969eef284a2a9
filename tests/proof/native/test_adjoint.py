"""The Lagrangian's model after the backward pass, against Arb, and what is concluded from it."""

import itertools

import numpy as np
import pytest
from exact_graphs import exact, polynomial
from flint import arb

from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native import kernels
from ddneural.proof.native.elementary import NAMES
from ddneural.proof.native.program import compile_program
from ddneural.proof.native.simd import LANES
from ddneural.proof.native.taylor import ERROR, NOTE_ROWS, REACH, SIZE, TARGET


def judged(program, boxes):
    """The scratch rows after one batch."""
    scratch, stack = kernels.Scratch.for_program(program), np.concatenate([boxes] * 3)
    kernels.explore(program, scratch, stack, LANES, np.ones(program.dimension), 1)
    return scratch


def assert_holds(goal, boxes, given=(), slight=0, shares=(0.0, 0.25, 0.5, 0.75, 1.0)):
    """Returns, for each box, the error as a share of the forward pass's, and the sum of the multipliers."""
    program = compile_program([*given, goal], boxes.shape[1])
    scratch, width = judged(program, boxes), program.width
    errors = scratch.memory[width + ERROR]
    multipliers = scratch.notes[program.output_steps[:-1] * NOTE_ROWS + REACH]  # nothing else reads a given
    for lane in np.flatnonzero(np.isfinite(errors)):
        box = boxes[lane]
        sides = [np.clip(low + (high - low) * np.array(shares), low, high) for low, high in box]
        for point in itertools.product(*sides, *[(-1.0, 1.0)] * slight):
            truth = exact(goal, point)
            for node, multiplier in dict(zip(given, multipliers[:, lane], strict=True)).items():
                truth -= arb(multiplier) * exact(node, point)
            assert abs(truth - polynomial(scratch.memory[:width, lane], box, point)) <= errors[lane], (
                box,
                point,
            )
    return errors / scratch.memory[program.output_rows[-1] + width + ERROR], multipliers.sum(axis=0)


def boxes_about(rng, centres, radii, sides=1):
    centre, radius = rng.uniform(*centres, (LANES, sides)), 10 ** rng.uniform(*radii, (LANES, sides))
    return np.stack([centre - radius, centre + radius], axis=-1)


def gains_beside_noise(node, noise, boxes, shares):
    """With a term that cancels, the forward error is so large that the backward pass's is always taken."""
    graph = node.graph
    wide = graph.apply("abs", graph.variables(1)[0] * noise)
    return assert_holds(graph.sum((1.0, 1e3, -1e3), (node, wide, wide)), boxes, slight=1, shares=shares)[0]


def part(graph, rng, x, noise):
    """A quadratic with an error. Some terms are left out, so that each allowance is somewhere the largest."""
    weights = rng.choice([0, 0, 0.1, 1], 4) * rng.uniform(0.5, 1, 4)
    return graph.sum((1e-3 + weights[0], *weights[1:]), (x, x * x, noise, graph.number(1.0)))


@pytest.mark.parametrize("name", ["product", *NAMES])
def test_the_backward_pass_holds_where_every_term_has_one_sign(name):
    """There a bound is reached at a corner, and nothing hides a missing term."""
    rng, taken = np.random.default_rng(0), 0
    for _ in range(60 if name in ("product", "exp") else 8):
        graph = Graph()
        x, noise = graph.variables(2)
        a, b, c = (part(graph, rng, x, noise) for _ in range(3))
        inner = a * b if name == "product" else graph.apply(name, a + graph.number(0.5))
        for node in (inner, inner * c, inner * x):
            boxes = boxes_about(rng, (0, rng.choice([0, 0.5])), (-2, 0))
            taken += (gains_beside_noise(node, noise, boxes, (0.0, 0.25, 0.75, 1.0)) < 0.9).sum()
    assert taken > 50


@pytest.mark.parametrize("seed", range(3))
def test_the_backward_pass_holds_for_each_cubic_in_three_sides(seed):
    graph, rng = Graph(), np.random.default_rng(seed)
    *sides, noise = graph.variables(4)
    a, b, c = (graph.sum(rng.normal(size=3), sides) for _ in range(3))
    cubics = [x * y * z for x, y, z in itertools.product(sides, repeat=3)][seed::3]
    for node in (*cubics, a * b * c, graph.apply("tanh", a), graph.apply("exp", a + b * c)):
        boxes = boxes_about(rng, (0, 0.01), (-1.5, -1), 3)
        assert (gains_beside_noise(node, noise, boxes, (0, 0.75, 1)) < 0.9).all()


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_backward_pass_holds_for_a_lagrangian_and_lets_a_networks_errors_cancel(repeats):
    graph, rng = Graph(), np.random.default_rng(0)
    x = graph.variables(2)
    hidden = graph.apply("tanh", graph.matmul(rng.normal(size=(6, 2)), x) + graph.column(rng.normal(size=6)))
    features = graph.matmul(rng.normal(size=(2, 6)), hidden)
    value, used = graph.total(features * features), 0
    for _ in range(4):
        boxes = boxes_about(rng, (0.3, 0.31), (-2, -1), 2)
        level = graph.number(float(exact(value, (0.3, 0.3))))
        gains, multipliers = assert_holds(value + graph.sum((0.01,), x[:1]), boxes, [value - level] * repeats)
        assert (gains[multipliers > 0] < 0.2).all()
        used += (multipliers > 0).sum()
    assert used > LANES


@pytest.mark.parametrize("name", ["log", "sqrt", "reciprocal"])
def test_the_backward_pass_holds_at_extreme_scales(name):
    graph = Graph()
    node = graph.apply(name, graph.variables(1)[0])
    boxes = 10.0 ** np.array([-150, -55, -20, 20, 55, 100, 200, 300])[:, None, None] * [[0.9, 1.1]]
    assert np.isfinite(assert_holds(graph.sum((2.0, -1.0), (node, node)), boxes)[0]).sum() >= 6


def test_the_backward_pass_does_not_cancel_a_pole():
    graph = Graph()
    pole = graph.apply("reciprocal", graph.variables(1)[0])
    program = compile_program([pole - pole], 1)
    assert not np.isfinite(
        judged(program, np.tile([-1.0, 2.0], (LANES, 1, 1))).memory[program.width + ERROR]
    ).any()


def test_the_backward_pass_allows_for_rounding():
    """Each allowance, at a slack large enough to see. x is nearly 3, and the multiplier nearly 6."""
    graph, slack = Graph(), 2.0**-30
    x, y, noise = graph.variables(3)
    wide = graph.apply("abs", x + noise)
    goal = graph.sum((1.0, 1.0, 1.0, -1.0), (x * x, graph.apply("abs", y), wide, wide))
    program = compile_program([x - graph.number(3.0), goal], 2)._replace(slack=slack)
    scratch = judged(program, np.tile([[3 - 1e-6, 3 + 1e-6], [2, 4]], (LANES, 1, 1)))
    summaries, (given, last) = program.steps[:, TARGET] + program.width, program.output_steps
    errors, sizes = scratch.memory[summaries + ERROR, 0], scratch.memory[summaries + SIZE, 0]
    reaches = scratch.notes[REACH::NOTE_ROWS, 0]
    flat = reaches[:2] @ errors[:2] + reaches[given] * errors[given]
    rules = 9 + 1 + (9 + 4 + 2 * 4) + sizes[last]  # the product, |y|, the sum and the Lagrangian
    closing = reaches @ sizes + 9 + 4
    passing = (len(program.steps) + len(program.weights)) * (errors[last] + reaches @ errors)
    expected = flat + slack * (rules + closing + passing)
    assert scratch.memory[program.width + ERROR, 0] == pytest.approx(expected, rel=1e-3)


def test_judging_a_batch_keeps_every_point_that_breaks_the_claim():
    graph, rng, kept = Graph(), np.random.default_rng(0), 0
    x, y = graph.variables(2)
    program = compile_program([x * x + y * y - graph.number(1.0), x + x * y - graph.number(0.2)], 2)
    for _ in range(40):
        boxes, deltas = boxes_about(rng, (-1.2, 1.2), (-1.5, -0.3), 2), rng.uniform(-1, 1, (200, 2))
        scratch = judged(program, boxes)
        for lane, box in enumerate(boxes):
            a, b = (box.mean(axis=1) + deltas * np.diff(box)[:, 0] / 2).T
            breaking = deltas[(a * a + b * b < 1) & (a + a * b > 0.2)]
            assert not (len(breaking) and scratch.findings[0, lane] == kernels._SETTLED)
            assert ((scratch.window[:2, lane] <= breaking) & (breaking <= scratch.window[2:, lane])).all()
            kept += len(breaking)
    assert kept > 5000
