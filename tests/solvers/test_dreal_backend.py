import math
import os
import sys
import threading
from fractions import Fraction

import numpy as np
import pytest

from ddneural.algebra import FUNCTIONS
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.prover import dreal as backend_module
from ddneural.prover.claim import Claim
from ddneural.prover.dreal import DrealBackend
from ddneural.prover.graph import Graph


@pytest.fixture(scope="module")
def backend():
    try:
        return DrealBackend()
    except InputError as error:
        pytest.skip(str(error))


def claim_of(build, *box):
    """`build(graph, *variables)` gives the goal, or the given expressions and then the goal."""
    graph = Graph()
    variables = graph.variables(len(box))
    built = build(graph, *variables)
    *given, goal = built if isinstance(built, tuple) else (built,)
    return Claim("test", np.array(box, dtype=float), tuple(given), goal, tuple(variables))


def fake_child(monkeypatch, program):
    monkeypatch.setattr(backend_module, "_CHILD", (sys.executable, "-c", program))


READY = "import os, pickle, sys, time; pickle.dump(('ready', None), sys.stdout.buffer); sys.stdout.flush(); "
TRIVIAL = claim_of(lambda g, x: x - g.number(2), (0, 1))


def test_a_claim_that_needs_its_given_is_proved_only_with_it(backend):
    def goal(g, x, y):
        return x * y - g.number(0.51)

    on_disc = claim_of(lambda g, x, y: (x * x + y * y - g.number(1), goal(g, x, y)), (-1, 1), (-1, 1))
    assert backend(on_disc, Budget()).proved
    answer = backend(claim_of(goal, (-1, 1), (-1, 1)), Budget())
    assert answer.verdict == "counterexample"
    assert Fraction(answer.point[0]) * Fraction(answer.point[1]) >= Fraction(0.51)


@pytest.mark.parametrize("function", sorted(FUNCTIONS))
def test_each_function_has_the_maximum_that_numpy_finds(backend, function):
    top = FUNCTIONS[function](0.3 * np.linspace(1, 2, 101) + 0.1).max()

    def below(level):
        return claim_of(
            lambda g, x: g.apply(function, g.number(0.3) * x + g.number(0.1)) - g.number(level), (1, 2)
        )

    assert backend(below(top + 1e-6), Budget()).proved
    answer = backend(below(top - 1e-6), Budget())
    assert answer.verdict == "counterexample"
    assert FUNCTIONS[function](0.3 * answer.point[0] + 0.1) >= top - 1e-6


def test_a_true_claim_within_delta_of_failing_is_undecided_not_refuted(backend):
    claim = claim_of(lambda g, x: g.apply("sin", x) * g.apply("cos", x) - g.number(0.501), (-9, 9))
    assert DrealBackend(precision=10.0)(claim, Budget()).verdict == "undecided"
    assert backend(claim, Budget()).proved


BIG = 2.0**53
# Each goal is positive on the box, and negative if its numbers are folded in doubles.
FOLDED = {
    "constants": lambda g, x: g.number(BIG) + g.number(1) - g.number(BIG) + x - g.number(1.5),
    "like terms": lambda g, x: g.sum((BIG, 1, 1, -BIG), (x, x, x, x)) - g.number(1.5),
    "factors": lambda g, x: (
        g.number(2**27 + 1) * (g.number(2**27 + 1) * g.apply("exp", x))
        - g.number(2**54 + 2**28) * g.apply("exp", x)
        - g.number(1)
    ),
    "regrouped products": lambda g, x: (
        g.sum((BIG, 1, -BIG), (x * x * x * x, (x * x) * (x * x), x * (x * x) * x)) - g.number(0.5)
    ),
}


@pytest.mark.parametrize("name", FOLDED)
def test_rounding_in_the_symbolic_layer_proves_nothing(backend, name):
    answer = backend(claim_of(FOLDED[name], (1, 1.000001)), Budget(2))
    assert not answer.proved and "crashed" not in answer.reason


@pytest.mark.parametrize(
    "build",
    [
        lambda g, x: -g.apply("sqrt", x) - g.number(1),
        lambda g, x: g.apply("log", x) - g.number(1),
        lambda g, x: x * g.apply("reciprocal", x) - g.number(2),
        lambda g, x: g.apply("tanh", g.apply("tan", x + g.number(math.pi / 2))) - g.number(2),
        lambda g, x: g.apply("log", x) - g.apply("log", x) - g.number(1),
        lambda g, x: (g.apply("log", x), -x - g.number(0.5)),
    ],
    ids=["sqrt", "log", "cancelled pole", "tan", "cancelled log", "given"],
)
def test_a_claim_is_not_proved_by_dropping_undefined_points(backend, build):
    assert backend(claim_of(build, (-1, 1)), Budget()).verdict == "undecided"
    assert backend(claim_of(build, (0.25, 1)), Budget()).proved


def test_a_pole_outside_the_given_set_does_no_harm(backend):
    claim = claim_of(lambda g, x: (g.number(0.5) - x, g.apply("reciprocal", x) - g.number(2.01)), (-1, 1))
    assert backend(claim, Budget()).proved


@pytest.mark.parametrize("constant", [("log", -1.0), ("reciprocal", 0.0), ("exp", 1e4), ("sin", math.nan)])
def test_an_undefined_constant_is_undecided(backend, constant):
    function, value = constant
    claim = claim_of(lambda g, x: x - g.apply(function, g.number(value)) - g.number(9), (0, 1))
    assert backend(claim, Budget()).verdict == "undecided"


def test_a_face_and_an_offset_variable_keep_their_place(backend):
    def build(g, x, y):
        z = g.number(1 / 3) * (y - g.number(100))
        return z * z * z + g.apply("tanh", z) * x - g.number(1.5)

    answer = backend(claim_of(build, (2, 2), (97, 103)), Budget())
    z = (answer.point[1] - 100) / 3
    assert answer.verdict == "counterexample" and answer.point[0] == 2
    assert z**3 + 2 * math.tanh(z) >= 1.5 - 1e-12
    assert backend(claim_of(build, (2, 2), (97, 101)), Budget()).proved


def test_the_real_solver_is_ended_by_the_time_limit(backend):
    def endless(g, *v):
        total = g.total(g.stack(v))
        return g.apply("sin", total) * g.apply("cos", total) - g.number(0.5 + 1e-8)

    answer = backend(claim_of(endless, *[(-9, 9)] * 6), Budget(0.7))
    assert (answer.verdict, answer.reason) == ("undecided", "the time limit was reached")


def test_a_stop_kills_the_child(monkeypatch, tmp_path):
    mark = tmp_path / "pid"
    fake_child(
        monkeypatch, f"import os; open({str(mark)!r}, 'w').write(str(os.getpid())); {READY}time.sleep(600)"
    )
    budget = Budget(progress=lambda _: threading.Timer(0.1, budget.stop).start())
    answer = DrealBackend()(TRIVIAL, budget)
    assert (answer.verdict, answer.reason) == ("undecided", "the run was interrupted")
    with pytest.raises(ProcessLookupError):
        os.kill(int(mark.read_text()), 0)


def test_a_crash_is_undecided(monkeypatch):
    fake_child(monkeypatch, READY + "sys.exit('out of luck')")
    answer = DrealBackend()(TRIVIAL, Budget())
    assert answer.verdict == "undecided"
    assert "crashed" in answer.reason and "out of luck" in answer.reason


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (
            "ModuleNotFoundError(\"No module named 'dreal'\")",
            r"not installed \(pip install 'ddneural\[dreal\]'\)",
        ),
        ("ImportError('libibex.so: cannot open shared object file')", r"libibex\.so.*IBEX 2\.7\.4"),
    ],
)
def test_without_dreal_the_message_says_what_is_missing(monkeypatch, error, expected):
    fake_child(monkeypatch, f"raise {error}")
    with pytest.raises(InputError, match=expected):
        DrealBackend()
