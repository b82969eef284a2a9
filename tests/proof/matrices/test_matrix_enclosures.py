"""Ball arithmetic and the Cholesky test against fractions, and the plant's matrix against Arb."""

import operator
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx
from small_designs import plant, typed

from ddneural.proof.matrices.balls import Ball, positive_definite
from ddneural.proof.matrices.cells import Cover, Domain
from ddneural.proof.matrices.plant_matrix import PlantMatrix

ctx.prec = 200
exact = np.vectorize(Fraction, otypes=[object])


def is_definite(matrix):
    while len(matrix):
        if matrix[0, 0] <= 0:
            return False
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0]
    return True


@pytest.mark.parametrize("width", [0.0, 0.3])
@pytest.mark.parametrize(
    "operation",
    [operator.add, operator.sub, operator.mul, operator.matmul, operator.truediv, lambda a, b: a.sum(0)],
)
def test_balls_hold_the_exact_result(operation, width):
    rng = np.random.default_rng(0)
    for scale in (1.0, 1.0, 1e-170, 1e100):
        middles = scale * rng.standard_normal((2, 4, 4))
        radii = width * scale * rng.random((2, 4, 4))
        radii[1] *= operation is not operator.truediv
        found = operation(*map(Ball, middles, radii))
        for signs in (np.sign(middles), rng.choice((-1.0, 1.0), middles.shape)):
            truth = operation(*(exact(middles) + exact(signs * radii)))
            assert (abs(truth - exact(found.middle)) <= exact(found.radius)).all()


def test_cholesky_accepts_no_matrix_that_is_singular_but_for_rounding():
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((60, 5, 4)) * 10.0 ** rng.integers(-6, 6, (60, 5, 1))
    matrices = roots @ roots.mT
    matrices = (matrices + matrices.mT) / 2
    assert sum(not is_definite(exact(matrix)) for matrix in matrices) > 10
    assert not positive_definite(Ball.exactly(matrices)).any()
    lifted = matrices * (1 + 1e-8 * np.eye(5))
    assert positive_definite(Ball.exactly(lifted)).all()
    assert all(is_definite(exact(matrix)) for matrix in lifted)


def test_cholesky_counts_radii_corners_and_undefined_entries():
    unit, across, zero = np.diag([1e4, 1e-4])[None], 1 - np.eye(2)[None], np.zeros((1, 2, 2))
    for size, definite in ((0.49, True), (0.51, False)):
        part, centre = size * across, Ball.exactly(unit)
        assert positive_definite(Ball(unit + part, np.tril(part))) == definite
        assert positive_definite(centre, Ball.exactly(np.stack([part, -part], axis=1))) == definite
        assert positive_definite(Ball.exactly(unit + part), Ball(zero[None], part[None])) == definite
    for fault in (np.nan, np.inf):
        assert not positive_definite(Ball.exactly([[[1, 0], [0, fault]]]))
        assert not positive_definite(Ball(unit, np.where(across, fault, 0.0)))


def assert_encloses(model, rate, centre, spans, width=1e-9):
    """`rate` is x' in Arb, from x − x*, u − u*, the choice, and each further d within ±1."""
    matrix, rng = PlantMatrix(model), np.random.default_rng(0)
    n, count = len(model.states), len(matrix.variables)
    enclosure = matrix.in_terms_of(dict(enumerate(matrix.variables)), count)
    cells = (centre + rng.uniform(-1, 1, (24, count)) * spans)[..., None] + np.array([-width, width])
    for cell, centres, slopes, errors, _ in zip(cells, *enclosure(cells), strict=True):
        sides, pushes = rng.choice((-1.0, 0.0, 1.0), count), rng.uniform(-1, 1, matrix.pushes)
        point = [
            arb(low) + (arb(high) - low) * (1 + s) / 2 for (low, high), s in zip(cell, sides, strict=True)
        ]
        signs = point[count - len(model.frictions) :]
        signals = [*point[: n + 1], *signs, *map(arb, pushes[len(signs) :])]
        truth = rate(*point, *signals[n + 1 + len(signs) :])
        for i in range(n):
            row = [sum(map(arb, slopes[:, i, j] * sides), arb(centres[i, j])) for j in range(len(signals))]
            doubt = sum(abs(s) * e for s, e in zip(signals, errors[i], strict=True))
            assert abs(truth[i] - sum(map(operator.mul, row, signals))) <= doubt
    return errors


FUNCTIONS = {
    "sin(x)": arb.sin,
    "cos(2*x)": lambda x: (2 * x).cos(),
    "tan(x/2)": lambda x: (x / 2).tan(),
    "tanh(3*x)": lambda x: (3 * x).tanh(),
    "atan(3*x)": lambda x: (3 * x).atan(),
    "asin(x/3)": lambda x: (x / 3).asin(),
    "clip(x, -1, 1)": lambda x: x.min(arb(1)).max(arb(-1)),
    "exp(x)": arb.exp,
    "log(3 + x)": lambda x: (3 + x).log(),
    "sqrt(3 + x)": lambda x: (3 + x).sqrt(),
    "1/(3 - x)": lambda x: 1 / (3 - x),
    "abs(x)": abs,
    "x*abs(x)": lambda x: x * abs(x),
    "x**3": lambda x: x**3,
}


@pytest.mark.parametrize("rest", [0.0, 0.5])
@pytest.mark.parametrize("term", FUNCTIONS)
def test_each_function_has_its_secant(term, rest):
    model = plant({"x": {term: 1.0, "u": 1.0}})[1]
    model.state_equilibrium[0] = rest

    def rate(offset, push):
        return [FUNCTIONS[term](offset + rest) - FUNCTIONS[term](arb(rest)) + push]

    errors = assert_encloses(model, rate, 0.0, 1.5)
    assert errors.max() < (1.01 if term == "abs(x)" and not rest else 0.3)


@pytest.mark.parametrize("width", [1e-9, 0.2])
def test_mass_parameters_friction_forces_and_disturbances_are_in_the_matrix(width):
    model = typed(
        "(m + cos(x))*der(x) + 0.5*der(y) = x*y + sin(y)*u - 0.25*sign(x)",
        "der(y) = u + u**2 - m*x",
        states={"x": {}, "y": {"disturbance": 0.125}},
        parameters={"m": [1.5, 2.5]},
        model={"disturbances": [0.5, 0.0]},
    )[1]
    (spread,), (force, tiny) = model.uncertainty.parameter_spread[0], model.uncertainty.forces

    def rate(x, y, u, share, sign, *pushes):
        m = 2 + share * spread
        second = u + u**2 - m * x + (pushes[1] * tiny if tiny else 0)
        first = (x * y + y.sin() * u - sign / 4 + pushes[0] * force - second / 2) / (m + x.cos())
        return [first, second + pushes[-1] / 8]

    assert_encloses(model, rate, 0.0, 0.7, width)


@pytest.mark.parametrize("sign", [-1, 1])
def test_uncertain_coefficients_are_in_the_matrix(sign):
    model = plant({"x": {"sin(x)": 1.0, "u": 1.0}}, spreads=[([[0.25]], [[1.0, 0.0], [0.0, 1.0]])])[1]
    assert_encloses(model, lambda x, u: [x.sin() + u + sign * (x.sin() * 3 + u * 4) / 20], 0.0, 1.0)


def test_a_friction_that_rests_at_one_end_can_reach_the_other():
    model = plant({"x": {"sign(x + 0.5)": 1.0, "u": 1.0}})[1]
    assert PlantMatrix(model).in_terms_of({}, 1)(np.zeros((1, 1, 2))).centres[0, 0, -1] == pytest.approx(2)


def test_only_what_enters_nonlinearly_is_a_variable_of_the_matrix():
    spinning = {
        "a": {"b*c": 1.0, "u*cos(d)": 1.0},
        "b": {"c*a": 1.0},
        "c": {"u": 1.0},
        "d": {"b*sin(d)": 1.0},
    }
    assert PlantMatrix(plant(spinning)[1]).nonlinear == (2, 3)


def test_a_term_that_is_undefined_leaves_no_bound_although_its_slope_is_defined():
    matrix = PlantMatrix(plant({"x": {"log(x - 3)": 1.0, "u": 1.0}})[1])
    assert np.isnan(matrix.in_terms_of({0: matrix.variables[0]}, 1)(np.array([[[0, 0.1]]])).errors).all()


def test_the_cells_reach_every_point_of_the_ellipsoid():
    """Here J holds x and y themselves."""
    matrix = PlantMatrix(plant({"x": {"x**2": 1.0, "u": 1.0}, "y": {"y**2": 1.0}})[1])
    shape = np.array([[2.0, 0.0], [1.0, 0.5]])
    cover = Cover(matrix, Domain(np.tile((-9.0, 9.0), (3, 1)), (0, 1), shape))
    shares = np.random.default_rng(0).random((800, 1, 3))
    points = (cover.roots[..., 0] + shares * np.diff(cover.roots)[..., 0]).reshape(-1, 3)
    found = cover.enclosure(np.stack([points, points], axis=-1)).centres[:, [0, 1], [0, 1]]
    ball = np.linalg.solve(shape, found.T)
    polar = np.arctan2(*ball), np.linalg.norm(ball, axis=0)
    assert polar[1].max() < 1 + 1e-9
    assert np.histogram2d(*polar, bins=(16, 10), range=((-np.pi, np.pi), (0, 1)))[0].min() > 0
