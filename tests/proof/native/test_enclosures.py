"""Every enclosure rule against Arb, on random and on extreme boxes."""

import itertools

import numpy as np
import pytest
from exact_graphs import exact, polynomial
from flint import arb
from hypothesis import given, settings
from hypothesis import strategies as st

from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native import elementary, taylor
from ddneural.proof.native.kernels import enclose_boxes
from ddneural.proof.native.program import compile_program, enclose, value_bounds
from ddneural.proof.native.simd import LANES, allocate


def models(output, boxes):
    """The Taylor model's coefficients and error on each box."""
    program = compile_program([output], boxes.shape[1])
    for first in range(0, len(boxes), LANES):
        batch, memory = np.ascontiguousarray(boxes[first : first + LANES]), allocate(program.rows)
        scratch = allocate(len(program.steps) * taylor.NOTE_ROWS), allocate(2 * program.dimension)
        enclose_boxes(program, memory, *scratch, batch, np.empty((len(batch), 1, 2)))
        rows = memory[program.output_rows[0] :][: program.width + taylor.SUMMARY_ROWS]
        for lane in range(len(batch)):
            yield rows[: program.width, lane], rows[program.width + taylor.ERROR, lane]


def assert_encloses(output, boxes, rng, draws=4):
    """Both the model, point by point, and its range hold the exact value. Returns how many were finite."""
    boxes = np.asarray(boxes, dtype=float)
    n, finite = boxes.shape[1], 0
    ranges = enclose([output], boxes)[:, 0]
    for box, (low, high), (coefficients, error) in zip(boxes, ranges, models(output, boxes), strict=True):
        if not np.isfinite(error):
            assert np.isnan([low, high]).all()
            continue
        finite += 1
        shares = [
            *itertools.product((0.0, 1.0), repeat=n),
            [0.25] * n,
            [0.5] * n,
            [0.75] * n,
            *rng.random((draws, n)),
        ]
        for share in np.array(shares):
            point = np.clip(box[:, 0] * (1 - share) + box[:, 1] * share, *box.T)
            truth = exact(output, point)
            assert abs(truth - polynomial(coefficients, box, point)) <= arb(error), (box, point)
            assert np.isnan(low) or arb(low) <= truth <= arb(high), (box, point)
    return finite


def intervals(rng, count, centres, radii):
    centre = rng.choice((-1, 1), count) * 10 ** rng.uniform(*centres, count)
    radius = 10 ** rng.uniform(*radii, count) * (rng.random(count) < 0.9)
    return np.stack([centre - radius, centre + radius], axis=1)[:, None]


@pytest.mark.parametrize("name", elementary.NAMES)
@pytest.mark.parametrize(
    ("centres", "radii"),
    [
        ((-1.5, 0.7), (-2, 0.7)),
        ((-3, 1.5), (-17, -2)),
        ((1, 2.9), (-14, 1)),
        ((3, 18), (-3, 17)),
        ((-300, 300), (-300, 300)),
    ],
)
def test_function(name, centres, radii):
    graph, rng = Graph(), np.random.default_rng(1)
    finite = assert_encloses(
        graph.apply(name, graph.variables(1)[0]), intervals(rng, 160, centres, radii), rng
    )
    assert finite >= 16


@pytest.mark.parametrize("name", elementary.NAMES)
def test_function_of_a_curved_and_uncertain_argument(name):
    graph, rng = Graph(), np.random.default_rng(2)
    x, y = graph.variables(2)
    boxes = np.concatenate([intervals(rng, 100, (-1.5, 0.3), (-2, 0)) for _ in range(2)], axis=1)
    for argument in (x * y + graph.number(1.5), x + y * y, x * x * x + graph.number(0.7), x + y * y * y):
        assert assert_encloses(graph.apply(name, argument), boxes, rng) >= 10


@pytest.mark.parametrize(
    ("centres", "radii"), [((-2, 1), (-2, 1)), ((-1, 9), (-18, -8)), ((-160, 100), (-160, 100))]
)
def test_sums_and_products(centres, radii):
    graph, rng = Graph(), np.random.default_rng(3)
    x, y, z = graph.variables(3)
    boxes = np.concatenate([intervals(rng, 64, centres, radii) for _ in range(3)], axis=1)
    mixed = graph.sum((0.1, -1 / 3, 7.0), (x, y, z)) + graph.number(0.3)
    cubic = x * y * z
    for output in (
        x,
        mixed,
        x * x,
        mixed * y,
        cubic,
        z * z * z,
        (x * y) * (y * z),
        cubic * x,
        (y + z) * (z + cubic),
        mixed + cubic,
    ):
        assert assert_encloses(output, boxes, rng) >= 16


def test_cancellation_keeps_its_rounding_error():
    graph, rng = Graph(), np.random.default_rng(4)
    x, y = graph.variables(2)
    points = rng.uniform(1, 2, (64, 1, 1)) * np.ones((1, 2, 2)) * [[1e8], [1e8 / 3]]
    big = graph.sum((0.1, 0.2), (graph.number(1e16), graph.number(3.0))) - graph.number(1e15)
    for output in (graph.sum((1 / 3, -1.0), (x, y)), big + graph.sum((1e-30,), (x,))):
        assert assert_encloses(output, points, rng) == 64
    for ends in ([1e8, 1e8 + 1.5e-8], [1.0, 1.0 + 2.0**-52], [-1e-310, 3e-310], [-1.0, 1e-20]):
        assert assert_encloses(x - graph.number(ends[0]), np.array([[ends, ends]]), rng) == 1


def expressions(graph):
    def grow(children):
        return st.one_of(
            st.builds(graph.apply, st.sampled_from([*elementary.NAMES, "tan"]), children),
            st.builds(graph.product, children, children),
            st.builds(
                lambda a, b, w: graph.sum((w, 1.0), (a, b)),
                children,
                children,
                st.sampled_from([-1.0, 1.0, 0.3]),
            ),
        )

    leaves = st.sampled_from([*graph.variables(2), graph.number(0.7), graph.number(-2.0)])
    return st.recursive(leaves, grow, max_leaves=8)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(expressions(Graph()), st.integers(0, 1000))
def test_random_expressions(output, seed):
    rng = np.random.default_rng(seed)
    boxes = np.concatenate([intervals(rng, 16, (-1, 0.5), (-3, 0)) for _ in range(2)], axis=1)
    assert_encloses(output, boxes, rng, draws=1)


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("reciprocal", (-1.0, 2.0)),
        ("reciprocal", (0.0, 1.0)),
        ("reciprocal", (-1.0, 0.0)),
        ("log", (0.0, 1.0)),
        ("log", (-2.0, -1.0)),
        ("sqrt", (-1e-9, 1.0)),
        ("tan", (1.5, 1.6)),
        ("exp", (700.0, 720.0)),
        ("sin", (np.nan, 1.0)),
        ("tanh", (0.0, np.inf)),
    ],
)
@pytest.mark.parametrize("outer", [None, "tanh", "tanh_slope", "sin", "abs"])
def test_a_pole_an_overflow_or_a_nan_has_no_enclosure_however_it_is_wrapped(name, ends, outer):
    graph = Graph()
    output = graph.apply(name, graph.variables(1)[0])
    output = graph.apply(outer, output) if outer else output
    assert np.isnan(enclose([output], np.array([[ends]]))).all()


def test_enclosures_are_tight():
    graph = Graph()
    x = graph.variables(1)[0]
    for name in set(elementary.NAMES) - {"abs"}:
        errors = [
            next(models(graph.apply(name, x), np.array([[[1.3 - r, 1.3 + r]]])))[1] for r in (1e-1, 1e-2)
        ]
        assert errors[1] < 1e-6 and errors[1] < 2e-3 * errors[0]
    low, high = value_bounds([graph.apply("tanh", graph.number(0.3))])[0]
    assert high - low < 1e-12


def test_a_slight_variable_is_enclosed_over_its_whole_range():
    graph = Graph()
    x, slight = graph.variables(2)
    low, high = enclose([x + graph.number(0.25) * slight], np.array([[[1.0, 1.0]]]))[0, 0]
    assert 0.7499 < low <= 0.75 and 1.25 <= high < 1.2501


@pytest.mark.parametrize("name", [*elementary.NAMES, "tan"])
def test_derivatives_match_differences_in_arb(name):
    graph = Graph()
    x, y = graph.variables(2)
    output = graph.apply(name, graph.sum((0.5, 2.0), (x * y, x))) * y
    for _ in range(2):
        (slope,) = graph.derivatives([output], x)
        step = arb(2) ** -80
        difference = (exact(output, [0.4 + step, 0.7]) - exact(output, [0.4 - step, 0.7])) / (2 * step)
        assert abs(exact(slope, [0.4, 0.7]) - difference) < 1e-30
        output = slope


def test_constants_that_cancel_in_a_sum_keep_their_errors():
    graph = Graph()
    (x, unknown), big = graph.variables(2), graph.number(2.0**60)
    rounded = graph.sum((1.0, 1.0, 1.0, -1.0), (x, big, graph.number(1.0), big))
    (first, second), *_ = enclose([rounded, x + unknown], np.zeros((1, 1, 2)))
    assert first[0] <= 1 <= first[1] and second[0] <= -1 and second[1] >= 1


def test_a_sum_that_is_read_twice_keeps_its_terms():
    graph = Graph()
    x, y, z = graph.variables(3)
    inner, point = graph.sum((2.0, 3.0), (x, y)), np.array([[[1.0, 1.0], [10, 10], [100, 100]]])
    for outputs, values in (([z - inner, inner], [68, 32]), ([z - inner, inner + z], [68, 132])):
        assert enclose(outputs, point)[0] == pytest.approx(np.c_[values, values])


def test_nodes_of_two_graphs_are_refused():
    with pytest.raises(ValueError, match="different graphs"):
        value_bounds([Graph().number(1.0), Graph().number(2.0)])
