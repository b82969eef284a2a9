"""The sums, their tail and the enclosed motion, against closed forms and Arb."""

from fractions import Fraction

import numpy as np
import pytest
from flint import arb_mat, ctx
from scipy.linalg import expm

from ddneural.proof.final_error import responses
from ddneural.proof.final_error.enclosure import Enclosure
from ddneural.proof.final_error.motion import Motion, exponential
from ddneural.proof.final_error.responses import Form, peak_gains
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball


def gain_of(pole, radius=0.0):
    """Of z⁺ = pole z + e, on the bound on e and on the earlier bound on z."""
    state = Form({None: Ball.exactly([[1.0]])})
    following = state.times(Ball(np.array([[pole]]), np.array([[radius]]))) + Form.within(
        np.array([[1.0, 0]])
    )
    return peak_gains(following, state, np.array([[0, 1.0]]), np.ones(2))[0]


@pytest.mark.parametrize("pole", [0.5, -0.99, 0.9995])
def test_the_sum_is_the_exact_peak_gain(pole):
    exact = 1 / (1 - abs(pole))
    assert exact <= gain_of(pole) @ [1, exact] <= 1.00001 * exact


def test_a_sum_that_is_cut_short_leaves_the_rest_to_its_tail(monkeypatch):
    monkeypatch.setattr(responses, "_MOST_STEPS", 1)
    on_errors, on_state = gain_of(0.999)
    assert on_errors < 300
    assert on_errors / (1 - on_state) == pytest.approx(1000, rel=1e-4)


def test_the_tail_holds_what_is_unknown_of_the_recursion():
    on_errors, on_state = gain_of(0.8, radius=0.1)
    assert on_errors / (1 - on_state) >= 1 / (1 - 0.9)


def test_an_unstable_recursion_gives_no_smaller_bound():
    assert not gain_of(1.001)[1] < 1


@pytest.mark.parametrize("scale", [1e-3, 1.0, 30.0])
def test_the_exponential_holds_the_true_one_in_any_units(scale, monkeypatch):
    monkeypatch.setattr(ctx, "prec", 400)
    units = np.array([1e-4, 1.0, 1e5])
    matrix = scale * np.random.default_rng(0).standard_normal((3, 3)) * units[:, None] / units
    found, true = exponential(Ball.exactly(matrix)), arb_mat(matrix.tolist()).exp()
    for i, j in np.ndindex(3, 3):
        assert abs(true[i, j] - found.middle[i, j]) < found.radius[i, j] < 1e-5 * abs(found.middle[i, j])


def test_a_segment_holds_the_worst_force_that_turns_within_it():
    a, column, seconds = np.array([[0.0, 1.0], [-9.0, 0.0]]), np.array([[0.0], [1.0]]), 0.5
    motion = Motion(Ball.exactly(a), Ball.exactly(np.zeros((2, 0))), Ball.exactly(column), np.ones((1, 1)))
    state = Form({None: Ball.exactly(np.eye(2))})
    pushed = motion.held(state, state[:0], Fraction(seconds))
    effects = np.array([expm(a * t) @ column for t in np.linspace(0, seconds, 2001)])[..., 0]
    for angle in np.linspace(0, np.pi, 40):
        row = np.array([[np.cos(angle), np.sin(angle)]])
        bound = sum(block.size @ key.sizes for key, block in pushed.times(row).blocks.items() if key)
        assert np.abs(effects @ row[0]).mean() * seconds <= bound.item()


def test_an_enclosure_is_close_above_the_largest_value_within_its_limits():
    graph = Graph()
    x, y = graph.variables(2)
    enclosure, box = Enclosure([x + y, graph.apply("tanh", x + y)], 2), np.array([[-1.0, 1.0]] * 2)
    for limit in (np.inf, 1.0):
        most = min(limit, 2.0) - np.tanh(min(limit, 2.0))
        assert most <= enclosure.largest(box, np.array([[1.0, -1.0]]), np.array([limit, np.inf])) <= 2 * most


def test_an_enclosure_across_a_pole_is_no_bound():
    graph = Graph()
    enclosure = Enclosure([graph.apply("reciprocal", graph.variables(1)[0])], 1)
    assert enclosure.largest(np.array([[-1.0, 2.0]]), np.ones((1, 1))) == np.inf
