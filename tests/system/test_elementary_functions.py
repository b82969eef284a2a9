"""Each entry of the table of functions, against differences of its own values."""

import numpy as np
import pytest

from ddneural.algebra import NUMPY
from ddneural.elementary import ELEMENTARY, nearest_zero
from ddneural.proof.rounding.accuracy import function_assumptions

STEP = 1e-4


def having(field):
    return [name for name, function in ELEMENTARY.items() if getattr(function, field) is not None]


def stretches(name):
    """Rows of points, each over a short stretch on which the function is smooth."""
    random = np.random.default_rng(0)
    sides = 1.0 if name in ("log", "sqrt") else random.choice([-1.0, 1.0], (200, 1))
    starts = random.uniform(0.05, 1.0 if name == "tan" else 4.0, (200, 1))
    return np.sort(sides * (starts + random.uniform(0, 0.5, (200, 1)) * np.linspace(0, 1, 30)))


def derivatives(name, points):
    before, at, after = (ELEMENTARY[name].evaluate(points + shift) for shift in (-STEP, 0.0, STEP))
    return (after - before) / (2 * STEP), (after - 2 * at + before) / STEP**2


def is_within(values, bounds):
    return (np.abs(values).max(axis=1) <= bounds * (1 + 1e-4) + 1e-6).all()


@pytest.mark.parametrize("name", having("slope"))
def test_the_slope_is_the_derivative(name):
    function, points = ELEMENTARY[name], stretches(name)
    slope = function.slope(NUMPY, points, function.evaluate(points))
    np.testing.assert_allclose(slope, derivatives(name, points)[0], rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("name", having("derivative_bounds"))
def test_the_bounds_hold_both_derivatives(name):
    points = stretches(name)
    bounds = ELEMENTARY[name].derivative_bounds(points[:, 0], points[:, -1])
    assert all(map(is_within, derivatives(name, points), bounds))


@pytest.mark.parametrize("name", having("steepest"))
def test_a_function_with_a_steepest_slope_is_monotonic_and_no_steeper(name):
    points = stretches(name)
    slopes, low, high = derivatives(name, points)[0], points[:, 0], points[:, -1]
    assert (slopes >= 0).all() or (slopes <= 0).all()
    assert is_within(slopes, ELEMENTARY[name].steepest(nearest_zero(low, high), high))


@pytest.mark.parametrize("name", having("at_zero"))
def test_the_value_at_zero(name):
    assert ELEMENTARY[name].evaluate(np.zeros(1)) == ELEMENTARY[name].at_zero


def test_a_certificate_names_the_rare_function_that_a_composed_one_calls():
    (sentence,) = function_assumptions({"asin", "sin"})
    assert "runtime's atan" in sentence
    assert not function_assumptions({"sin", "sqrt", "none"})
