import math
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from observed_results import observed

from ddneural.algebra import FUNCTIONS
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.export.smtlib import claim_scripts, write_smtlib
from ddneural.problem import parse_problem
from ddneural.proof.certificate import Certificate
from ddneural.proof.chain import claims
from ddneural.proof.dreal.backend import DrealBackend
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.observer.observer_conditions import estimate_claim
from ddneural.proof.recheck import recheck
from ddneural.result import Result
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design
from ddneural.system.model import Model, Spread, Uncertainty
from ddneural.system.terms import parse_term

OPERATORS = {
    "+": lambda *a: sum(a),
    "-": lambda a, b=None: -a if b is None else a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "<": lambda a, b: a < b,
    ">": lambda a, b: a > b,
    "<=": lambda a, b: a <= b,
    ">=": lambda a, b: a >= b,
    "=": lambda a, b: a == b,
    "ite": lambda condition, a, b: a if condition else b,
    "abs": abs,
    "arctan": math.atan,
} | {name: getattr(math, name) for name in ("sin", "cos", "tanh", "exp", "log", "sqrt")}


def satisfies(script, *point):
    """Read the script as SMT-LIB, with exact decimals, and evaluate its assertions at the point."""
    stack = [[]]
    for token in re.findall(r"[()]|[^\s()]+", re.sub(r";.*", "", script)):
        if token == "(":
            stack.append([])
        else:
            item = stack.pop() if token == ")" else token
            stack[-1].append(item)
    (commands,) = stack
    assert commands[-2:] == [["check-sat"], ["exit"]]
    names = [command[1] for command in commands if command[0] == "declare-fun"]
    values = dict(zip(names, map(Fraction, point), strict=True))

    def value(term):
        if isinstance(term, str):
            return Fraction(term) if re.fullmatch(r"\d+\.\d+", term) else values[term]
        if term[0] in values:
            assert term[1:] == names
            return values[term[0]]
        return OPERATORS[term[0]](*map(value, term[1:]))

    for command in commands:
        if command[0] == "define-fun":
            values[command[1]] = value(command[4])
    return all(value(command[1]) for command in commands if command[0] == "assert")


def scripts_of(build, low, high):
    graph = Graph()
    (x,) = graph.variables(1)
    *given, goal = build(graph, x)
    return claim_scripts(Claim("a\n(assert false) θ", np.array([[low, high]]), tuple(given), goal, (x,)))


@pytest.fixture(scope="module", params=["nominal", "robust"])
def result(request):
    robust = request.param == "robust"
    state = {"range": [-1, 1]} | ({"derivative_column": "d", "derivative_noise": 0.01} if robust else {})
    problem = parse_problem({"states": {"x": state}, "inputs": {"u": {"limits": [-2, 2]}}})
    terms = tuple(parse_term(text, ("x", "u")) for text in ("sin(x)", "u/(2 + x)"))
    spreads = (Spread(np.array([[0.05]]), np.eye(2)), Spread(np.array([[0.05]]), np.array([[1.0, 0.0]])))
    uncertainty = Uncertainty(spreads, np.zeros(1), np.zeros(1)) if robust else None
    model = Model(
        ("x",), ("u",), terms, np.array([[1.0, 3.0]]), np.zeros(1), np.zeros(1), np.ones(1), uncertainty
    )
    design = lqr_design(problem, model, clipped=False)
    certificate = certify(design, Budget())
    assert certificate.certified, certificate.reason
    return Result(problem, model, design, certificate)


def test_erf_is_refused_with_a_way_out():
    with pytest.raises(InputError, match=r"uses erf.* tanh form"):
        scripts_of(lambda g, x: [g.apply("erf", x)], 0, 1)


@pytest.mark.parametrize("function", sorted(FUNCTIONS.keys() - {"erf"}))
def test_each_function_means_what_numpy_says(function):
    value = FUNCTIONS[function](np.array(0.7))
    for offset in (-1e-9, 1e-9):
        level = value + offset
        script = scripts_of(lambda g, x, level=level: [g.apply(function, x) - g.number(level)], 0, 1)[-1]
        assert satisfies(script, 0.7) == (offset < 0)


@pytest.mark.parametrize("number", [0.1, -0.1, 1e-300, -1e22, 5e-324])
def test_numbers_are_the_exact_doubles(number):
    (script,) = scripts_of(lambda g, x: [x - g.number(number)], -1e30, 1e30)
    assert satisfies(script, number)
    assert not satisfies(script, Fraction(number) - Fraction(1, 10**400))


def test_the_box_the_given_and_the_domain_are_asserted():
    domain, goal = scripts_of(lambda g, x: [g.number(-0.5) - x, g.apply("log", x)], -1, 2)
    assert [satisfies(domain, x) for x in (-0.75, -0.25, 0, 0.25)] == [False, True, True, False]
    assert [satisfies(goal, x) for x in (0.5, 1.5, 2.5)] == [False, True, False]


def test_every_claim_is_written_and_no_sample_satisfies_a_script(result, tmp_path):
    paths = write_smtlib(result, tmp_path / "new")
    goals = [path for path in paths if ".domain-" not in path.name]
    assert len(paths) > len(goals)
    for path, claim in zip(goals, claims(result.design, result.certificate.witness), strict=True):
        assert not any(satisfies(path.read_text(), y) for y in np.linspace(*claim.box[0], 11))


@pytest.mark.parametrize("case", ["pendulum", "stepped"])
def test_step_proofs_and_observers_are_written_too(case, tmp_path):
    result, random = observed(case), np.random.default_rng(0)
    witness = result.certificate.witness
    assert witness.stepping is not None
    goals = [path for path in write_smtlib(result, tmp_path) if ".domain-" not in path.name]
    for path, claim in zip(goals, claims(result.design, witness), strict=True):
        assert not satisfies(path.read_text(), *random.uniform(*claim.box.T))
    assert any("observer" in path.name for path in goals)

    def is_refuted(level):
        claim = estimate_claim(
            result.design, result.model.observer.local, replace(witness, estimate_level=level)
        )
        script = claim_scripts(claim)[-1]
        return any(satisfies(script, *random.uniform(*claim.box.T)) for _ in range(300))

    assert is_refuted(1.5 * witness.level) and not is_refuted(witness.estimate_level)


def test_only_our_own_scripts_are_replaced(result, tmp_path):
    first, *others = write_smtlib(result, tmp_path)
    first.rename(tmp_path / "99-stale.smt2")
    (tmp_path / "mine.smt2").write_text("(check-sat)")
    write_smtlib(result, tmp_path)
    assert set(tmp_path.iterdir()) == {first, *others, tmp_path / "mine.smt2"}
    first.write_text("my notes")
    with pytest.raises(InputError, match="not written by ddneural"):
        write_smtlib(result, tmp_path)
    assert first.read_text() == "my notes"
    with pytest.raises(InputError, match="cannot write"):
        write_smtlib(result, first)
    with pytest.raises(InputError, match="not certified"):
        write_smtlib(Result(result.problem, result.model, result.design, Certificate("nominal")), tmp_path)


def test_dreal_confirms_the_certificate_and_refuses_a_faster_decay(result):
    try:
        backend = DrealBackend()
    except InputError as error:
        pytest.skip(str(error))
    witness = result.certificate.witness
    assert recheck(result.design, witness, Budget(), backend).certified
    greedy = replace(witness, decay_rate=3 * witness.decay_rate)
    assert "is false" in recheck(result.design, greedy, Budget(), backend).reason
