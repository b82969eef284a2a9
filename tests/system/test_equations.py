"""Typed equations against the same arithmetic in NumPy."""

import numpy as np
import pytest
from small_designs import linear_design, typed

from ddneural.algebra import NUMPY
from ddneural.system.expressions import TERM_FUNCTIONS, Expression, joined
from ddneural.system.mass_matrix import Factors
from ddneural.system.terms import parse_term

NAMES = ["x", "θ", "arm.q[0]", "a b", "θ\u0307", "a·b"]
CART = (
    "(M + m)*der(v) + m*l*cos(th)*der(w) - m*l*sin(th)*w**2 + c*sign(v) = u",
    "cos(th)*der(v) + l*der(w) = g*sin(th)",
)


def random_expression(random, depth):
    if depth == 0 or random.random() < 0.1:
        if random.random() < 0.5:
            return Expression("name", name=NAMES[random.integers(len(NAMES))])
        return Expression("number", number=float(random.choice([0, 2, 10, 1e-7, 1e22, random.random()])))
    kind = str(random.choice(["+", "-", "*", "/", "**", "negate", random.choice(TERM_FUNCTIONS)]))
    count = 1 if kind.isalpha() else 2
    return joined(kind, *(random_expression(random, depth - 1) for _ in range(count)))


def test_an_expression_prints_as_text_that_parses_back():
    random = np.random.default_rng(0)
    for _ in range(500):
        expression = random_expression(random, 4)
        assert parse_term(str(expression), NAMES).expression == expression


@pytest.mark.parametrize("seed", range(20))
def test_the_mass_solve_agrees_with_numpy(seed):
    random, size = np.random.default_rng(seed), 6
    rows = sorted(random.choice(size, random.integers(1, size + 1), replace=False).tolist())
    entries = {
        (i, j): random.uniform(-1, 1, 1) + 4 * (i == j)
        for i in rows
        for j in rows
        if i == j or random.random() < 0.6
    }
    matrix = np.eye(size)
    for place, value in entries.items():
        matrix[place] = value[0]
    factors, vectors = Factors(NUMPY, entries), random.standard_normal((size, 3))
    assert factors.solve(vectors, size) == pytest.approx(np.linalg.solve(matrix, vectors))
    assert factors.solve_transposed(vectors, size) == pytest.approx(np.linalg.solve(matrix.T, vectors))


def cart_pole(equations, **tables):
    states = {"p": {"rate": "v"}, "th": {"rate": "w"}, "v": {"disturbance": 0.1}, "w": {}}
    parameters = {"M": 1.0, "m": [0.1, 0.3], "l": 0.5, "g": 9.81, "c": 0.2}
    return typed(*equations, states=states, parameters=parameters, **tables)


def cart_velocity(state, u, m, friction, forces=(0.0, 0.0)):
    _, th, v, w = state
    mass = [[1 + m, 0.5 * m * np.cos(th)], [np.cos(th), 0.5]]
    sides = [u + 0.5 * m * np.sin(th) * w**2 - 0.2 * friction, 9.81 * np.sin(th)]
    return np.array([v, w, *np.linalg.solve(mass, np.add(sides, forces))])


@pytest.mark.parametrize("order", [1, -1])
def test_the_model_is_the_equations_at_each_choice(order):
    model = cart_pole(CART[::order])[1]
    for *state, u, share, friction in np.random.default_rng(0).uniform(-1, 1, (10, 7)):
        assert model(state, [u]) == pytest.approx(cart_velocity(state, u, 0.2, np.sign(state[2])))
        chosen = model.derivative(NUMPY, *map(NUMPY.column, (state, [u], [share, friction])))
        assert chosen[:, 0] == pytest.approx(cart_velocity(state, u, 0.2 + 0.1 * share, friction))


@pytest.mark.parametrize("order", [1, -1])
def test_the_worst_rate_takes_each_force_through_the_mass_matrix(order):
    problem, model = cart_pole(CART[::order], model={"disturbances": [0.3, 0.5][::order]})
    design = linear_design(problem, model, gain=[0, 0, 0, 0])
    for state, gradient in np.random.default_rng(0).uniform(-1, 1, (10, 2, 4)):
        rates = [
            gradient @ cart_velocity(state, 0.7, 0.3, -1, (a, b)) for a in (-0.3, 0.3) for b in (-0.5, 0.5)
        ]
        columns = map(NUMPY.column, (state, gradient, [0.7]))
        found = design.worst_rate(NUMPY, *columns, choice=NUMPY.column([1, -1]))
        assert found == pytest.approx(max(rates) + 0.1 * abs(gradient[2]))


@pytest.mark.parametrize("step", [1.0, 0.05])
def test_a_discrete_model_gives_the_next_state(step):
    equations = "2*next(x) + cos(x)*next(y) = x + u", "next(y) - y = 0.1*sin(x)"
    model = typed(*equations, states={"x": {}, "y": {}}, model={"step": step})[1]
    y = 0.2 + 0.1 * np.sin(0.5)
    assert model([0.5, 0.2], [0.3]) == pytest.approx([(0.8 - np.cos(0.5) * y) / 2, y])
