import math
import os
import pickle
import subprocess
import sys
import threading
from fractions import Fraction

import numpy as np
import pytest

from ddneural.algebra import FUNCTIONS
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.proof.dreal import backend as backend_module
from ddneural.proof.dreal.backend import DrealBackend
from ddneural.proof.dreal.cover import cut, gap_in_cover
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.inequalities.queries import Query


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


@pytest.mark.parametrize("function", sorted(FUNCTIONS.keys() - {"erf"}))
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
    def below(margin):
        """−(x − 0.3)² − margin, multiplied out."""
        return claim_of(
            lambda g, x: g.number(0.6) * x - x * x - g.number(0.3) * g.number(0.3) - g.number(margin), (-9, 9)
        )

    assert backend(below(1e-30), Budget()).verdict == "undecided"
    assert backend(below(1e-6), Budget()).proved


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


def cancelling(g, x, y, bump=0.0):
    """−(x² + y²) / 100 outside a tiny disc, hidden behind terms that cancel. A narrow bump may spoil it."""
    square, hidden = x * x + y * y, g.apply("tanh", x + y)
    zero = g.apply("tanh_slope", x + y) + hidden * hidden - g.number(1)
    dx, dy = x - g.number(0.003), y + g.number(0.002)
    spike = g.apply("exp", g.number(-1e9) * (dx * dx + dy * dy))
    return g.number(1e-8) - square, g.sum((1.0, -0.01, bump), (zero, square, spike))


def test_a_band_that_reaches_close_to_the_equilibrium_is_proved_in_pieces(backend):
    answer = backend(claim_of(cancelling, (-0.1, 0.1), (-0.1, 0.1)), Budget())
    assert answer.proved and answer.boxes > 10


def test_a_violation_in_one_small_piece_is_found(backend):
    answer = backend(claim_of(lambda g, x, y: cancelling(g, x, y, 1e-6), (-0.1, 0.1), (-0.1, 0.1)), Budget())
    assert answer.verdict == "counterexample"
    assert answer.point == pytest.approx((0.003, -0.002), abs=1e-4)


def test_a_false_claim_is_not_proved_by_pieces_that_leave_its_violation_out(backend, monkeypatch):
    claim = claim_of(lambda g, x: g.apply("exp", g.number(-1e12) * (x * x)) - g.number(0.5), (-1, 2))
    assert backend(claim, Budget()).verdict == "counterexample"
    monkeypatch.setattr(backend_module, "_looks_false", lambda *_: False)
    monkeypatch.setattr(
        backend_module,
        "cut",
        lambda box, side, at: [half for half in cut(box, side, at) if not half[0, 0] <= 0 <= half[0, 1]],
    )
    answer = backend(claim, Budget())
    assert answer.verdict == "undecided" and "do not cover" in answer.reason


@pytest.mark.parametrize("box", [[(-1, 2)], [(0, 1), (-3, 0.1)], [(0, 1), (5, 5), (-1, 1)]])
def test_a_cover_is_refused_without_any_one_piece_or_with_a_gap_of_one_ulp(box):
    generator, box = np.random.default_rng(0), np.array(box, dtype=float)
    sides, pieces = np.flatnonzero(box[:, 0] < box[:, 1]), [box]
    for _ in range(25):
        piece, side = pieces.pop(generator.integers(len(pieces))), generator.choice(sides)
        pieces += cut(piece, side, generator.uniform(*piece[side]))
    assert gap_in_cover(box, pieces) is None
    assert gap_in_cover(box, []) is not None
    for i, piece in enumerate(pieces):
        others = pieces[:i] + pieces[i + 1 :]
        gap = gap_in_cover(box, others + others)
        assert (piece[:, 0] <= gap[:, 0]).all() and (gap[:, 1] <= piece[:, 1]).all()
        short, side, end = piece.copy(), generator.choice(sides), i % 2
        short[side, end] = np.nextafter(piece[side, end], piece[side, 1 - end])
        assert gap_in_cover(box, [*others, short]) is not None


def test_pieces_may_overlap_and_overhang_but_must_be_numbers_and_lie_on_the_face():
    face = np.array([(0.0, 1.0), (5.0, 5.0)])
    left = [(-1, 0.6), (4, 6)]
    assert gap_in_cover(face, [left, [(0.4, 3), (5, 5)]]) is None
    for right in ([(0.4, 3), (5.1, 6)], [(0.4, math.nan), (5, 5)], [(3, 0.4), (5, 5)]):
        assert gap_in_cover(face, [left, right]) is not None


@pytest.mark.parametrize("function", sorted(FUNCTIONS.keys() - {"erf"}))
def test_centred_forms_hold_the_values_that_numpy_finds(backend, function):
    """In a child, as dReal's libraries are kept out of the main process."""
    generator, cases = np.random.default_rng(0), []
    for _ in range(60):
        graph = Graph()
        x, y = graph.variables(2)
        inner = graph.sum(generator.normal(size=3), (x, x * y, graph.apply("sin", y)))
        direct = graph.apply(function, x)
        nested = graph.apply(function, inner + graph.number(generator.uniform(0, 2)))
        centre, radius = generator.uniform(-1, 2, (2, 1)), 10 ** generator.uniform(-2, 0.3, (2, 1))
        box = centre + radius * (-1, 1)
        unit = np.vstack([generator.uniform(-1, 1, (60, 2)), [(1, 1), (1, -1), (-1, 1), (-1, -1)]])
        for node in (direct, nested, nested * inner, (x * y) * (x * x)):
            steps, _ = backend_module._encode(Query(((node, ">="),)))
            (values,) = backend_module._values([node], centre.T + radius.T * unit)
            cases.append((steps, box.tolist(), unit, values))
    program = """
import pickle, sys
from ddneural.proof.dreal.centred_forms import centred_forms
forms = [list(centred_forms(*case))[-1] for case in pickle.load(sys.stdin.buffer)]
plain = [f and ({m: c.mid() for m, c in f.terms.items()}, f.rest.lb(), f.rest.ub()) for f in forms]
pickle.dump(plain, sys.stdout.buffer)
"""
    request = pickle.dumps([case[:2] for case in cases])
    reply = subprocess.run([sys.executable, "-c", program], input=request, capture_output=True, check=True)
    forms = pickle.loads(reply.stdout)
    assert sum(form is not None for form in forms) > len(forms) / 2
    for form, (_, _, unit, values) in zip(forms, cases, strict=True):
        if form is not None:
            terms, low, high = form
            rest = values - sum(c * unit[:, list(monomial)].prod(axis=1) for monomial, c in terms.items())
            rounding = 1e-11 * (1 + np.abs(values).max())
            assert low - rounding <= rest.min() and rest.max() <= high + rounding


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
            r"not installed \(pip install '\.\[dreal\]' in ddneural's folder\)",
        ),
        ("ImportError('libibex.so: cannot open shared object file')", r"libibex\.so.*IBEX 2\.7\.4"),
    ],
)
def test_without_dreal_the_message_says_what_is_missing(monkeypatch, error, expected):
    fake_child(monkeypatch, f"raise {error}")
    with pytest.raises(InputError, match=expected):
        DrealBackend()
