"""Each operation on sets holds its exact result: in fractions, by support functions, or in closed form."""

import math
from fractions import Fraction

import numpy as np
import pytest

import ddneural
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.manoeuvre.following import _clipped, hull_of
from ddneural.proof.manoeuvre.motion import Broken, Motion
from ddneural.proof.manoeuvre.zonotopes import Enclosure, Zonotopes, reach
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import of_rows
from ddneural.synthesis.lqr import lqr_design

exact = np.vectorize(Fraction, otypes=[object])


def support(sets, directions):
    """How far the first cell reaches along each row."""
    middle, radius = directions @ sets.columns.middle[0], np.abs(directions) @ sets.columns.radius[0]
    return middle[:, 0] + np.abs(middle[:, 1:]).sum(axis=1) + radius.sum(axis=1)


def test_fewer_generators_and_tied_errors_reach_as_far_in_every_direction():
    rng = np.random.default_rng(0)
    middle = rng.standard_normal((3, 3)) @ rng.standard_normal((1, 3, 200)) * rng.random(200) ** 3
    sets, directions = Zonotopes(Ball(middle, 0.01 * rng.random(middle.shape))), rng.standard_normal((500, 3))
    assert sets.reduced().columns.middle.shape[2] < 110
    for other in (sets.reduced(), sets.tied(slice(0, 2))):
        excess = support(other, directions) / support(sets, directions)
        assert excess.min() >= 1 - 1e-14 and excess.max() < 1.3


def test_an_affine_enclosure_holds_a_polynomial_exactly():
    graph, rng = Graph(), np.random.default_rng(0)
    x, y = graph.variables(2)
    boxes = Ball(rng.uniform(-3, 3, (20, 2)), 10.0 ** rng.uniform(-12, 0, (20, 2)))
    matrix, offset, curves, values = Enclosure([x * x * y - y], 2)(boxes)
    offset += reach(curves)
    for share in exact(rng.uniform(-1.5, 1.5, (30, 2)).clip(-1, 1)):
        points = exact(boxes.middle) + share * exact(boxes.radius)
        true = points[:, 0] ** 2 * points[:, 1] - points[:, 1]
        linear = (exact(matrix.middle[:, 0]) * points).sum(axis=1) + exact(offset.middle[:, 0])
        assert (abs(true - linear) <= exact(offset.radius[:, 0])).all()
        assert (abs(true - exact(values.middle[:, 0])) <= exact(values.radius[:, 0])).all()


@pytest.mark.parametrize("span", [(-0.5, 0.5), (0.5, 3), (-4, 5), (2, 3)])
def test_a_clipped_command_is_held_at_each_point(span):
    commands = Zonotopes.of(of_rows(np.array([[span]], dtype=float)))
    clipped, shares = _clipped(commands, np.array([(-1.0, 1.0)])).columns, np.linspace(-1, 1, 101)
    true = np.clip(commands.columns.middle[0, 0] @ [np.ones(101), shares], -1, 1)
    miss = np.abs(true - clipped.middle[0, 0] @ [np.ones(101), shares]).max()
    assert miss <= clipped.radius.sum() < 1.1 * miss + 1e-9


def motion(equation, pieces, **keys):
    tables = {
        "states": {"x": {"range": (-100, 100), **keys}},
        "inputs": {"u": {"limits": (-1, 1)}},
        "model": {"equations": [equation]},
        "deployment": {"period": 0.1, "jitter": 0.0},
    }
    problem = ddneural.load_problem(tables)
    return Motion(lqr_design(problem, ddneural.identify(problem).model), pieces)


def after(moving, state, stretch=0.0, free=False):
    sets = Zonotopes.of(of_rows(np.array([[(state, state), (-stretch, stretch), (0.0, 0.0)]])))
    return hull_of(moving.after(sets, Ball.exactly(0.1), free)[:1])[0]


@pytest.mark.parametrize(
    ("equation", "keys", "options", "true"),
    [
        ("der(x) = 4*x + u", {}, {}, [math.exp(0.4)] * 2),
        ("der(x) = x**2 + u", {}, {}, [1 / 0.9] * 2),
        ("der(x) = 4*x + u", {}, {"stretch": 0.01}, np.exp([0.396, 0.404])),
        ("der(x) = 4*x + u", {}, {"free": True}, math.exp(0.4) + np.expm1(0.4) / np.array([-4, 4])),
        ("der(x) = 4*x + u", {"disturbance": 1.0}, {}, math.exp(0.4) + np.expm1(0.4) / np.array([-4, 4])),
    ],
)
def test_one_hold_holds_the_exact_solution_closely(equation, keys, options, true):
    low, high = after(motion(equation, 1, **keys), 1.0, **options)
    assert true[0] - 0.01 < low <= true[0] and true[1] <= high < true[1] + 0.01


@pytest.mark.parametrize(
    ("equation", "state"), [("der(x) = x**2 + u", 11.0), ("der(x) = x/(2 - x) + u", 2.05)]
)
def test_a_blow_up_or_a_pole_within_the_hold_breaks_the_chain(equation, state):
    with pytest.raises(Broken), np.errstate(all="ignore"):
        after(motion(equation, 1), state)


def test_a_second_order_term_grows_with_the_plant():
    moving = motion("der(x) = 4*x + u + u**2", 1)
    sets = Zonotopes.of(of_rows(np.array([[(0.0, 0.0), (0.0, 0.0), (-1.0, 1.0)]])))
    assert 2 <= hull_of(moving.after(sets, Ball.exactly(0.1))[:1])[0, 1] / (math.expm1(0.4) / 4) < 2.02


def test_a_slip_of_the_sample_counts_the_fastest_motion():
    sets = Zonotopes.of(of_rows(np.array([[(1.0, 1.0), (0.0, 0.0)]])))
    assert 0.05 < motion("der(x) = 4*x + u", 1).slipped(sets, 0.01).size[0, 0] < 0.06
