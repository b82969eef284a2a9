"""The bound on a quadratic over a box, against its true maximum in rational arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq, fmpq_mat
from numba import njit

from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native import taylor
from ddneural.proof.native.program import compile_program
from ddneural.proof.native.quadratic import summit
from ddneural.proof.native.simd import LANES, allocate, store

SIDES, WIDTH = 3, 10
PROGRAM = compile_program(list(Graph().variables(SIDES)), SIDES)
PAIRS = [(i, j) for j in range(SIDES) for i in range(j + 1)]


@njit
def _summit(program, memory, sign, work, point):
    store(work, 0, summit(program, memory, 0, sign, work, point))


def bounds(models, sign=1.0, error=0.0, slack=PROGRAM.slack):
    """One for each column of `models`."""
    memory, work = allocate(WIDTH + taylor.SUMMARY_ROWS), allocate(WIDTH)
    memory[:WIDTH], memory[WIDTH + taylor.ERROR] = models, error
    memory[WIDTH + taylor.SIZE] = np.abs(memory).sum(axis=0)
    _summit(PROGRAM._replace(slack=slack), memory, sign, work, allocate(SIDES))
    return work[0]


def exact(number):
    return fmpq(*Fraction(number).as_integer_ratio())


def maximum(model):
    """It is reached at a stationary point of some face, or of the box itself."""
    constant, *rest = map(exact, model)
    slopes, hessian = fmpq_mat(SIDES, 1, rest[:SIDES]), fmpq_mat(SIDES, SIDES)
    for (i, j), term in zip(PAIRS, rest[SIDES:], strict=True):
        hessian[i, j] = hessian[j, i] = 4 * term if i == j else term
        constant -= term if i == j else 0
    values = []
    for face in itertools.product((-1, 0, 1), repeat=SIDES):
        rows = [[int(i == j) if end else hessian[i, j] for j in range(SIDES)] for i, end in enumerate(face)]
        if fmpq_mat(rows).det() != 0:
            x = fmpq_mat(rows).solve(fmpq_mat([[end or -slopes[i, 0]] for i, end in enumerate(face)]))
            if all(abs(entry) <= 1 for entry in x.entries()):
                values.append(constant + (x.transpose() * (slopes + hessian * x / 2))[0, 0])
    return max(values)


@pytest.mark.parametrize("scale", [1e-320, 1e-160, 1.0, 1e150])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_summit_is_never_below_the_true_maximum(sign, scale):
    rng = np.random.default_rng(0)
    for _ in range(16):
        models = scale * rng.normal(size=(WIDTH, LANES)) * rng.choice([0, 0.01, 1, 10], (WIDTH, LANES))
        for model, bound in zip(models.T, bounds(models, sign), strict=True):
            assert exact(bound) >= maximum(sign * model)


def test_the_summit_of_a_tilted_hill_is_found_to_within_rounding():
    rng = np.random.default_rng(1)
    for _ in range(20):
        root = np.eye(SIDES) + 0.3 * rng.normal(size=(SIDES, SIDES))
        hessian, peak = -root @ root.T, rng.uniform(-0.3, 0.3, SIDES)
        model = [1, *(-hessian @ peak), *(hessian[i, j] / (4 if i == j else 1) for i, j in PAIRS)]
        assert 0 <= exact(bounds(np.c_[model])[0]) - maximum(model) < exact(1e-11)


def test_the_summit_allows_for_the_error_and_for_rounding():
    model = np.c_[[1.0, 4, *np.zeros(WIDTH - 2)]]  # p = 2, and ℓ² / 4p = 2
    assert bounds(model, error=8, slack=1 / 8)[0] >= 5 + 8 + (13 + 2 + 2) / 8


@pytest.mark.parametrize("fault", [np.nan, np.inf, -np.inf, -1.7e308])
def test_the_summit_of_a_broken_model_settles_nothing(fault):
    model = np.c_[[-100.0, *np.ones(WIDTH - 1)]]
    assert bounds(model)[0] < 0
    for row in np.eye(WIDTH, dtype=bool)[1:]:
        assert not bounds(np.where(row[:, None], fault, model))[0] < 0
