"""What the searches hand back is not trusted: a verdict holds only for the design that was proved."""

from dataclasses import replace

import numpy as np
import pytest
from small_designs import linear_design, typed

import ddneural
from ddneural.budget import Budget
from ddneural.confirmation import with_confirmed_proofs
from ddneural.proof import chain
from ddneural.proof.fingerprint import fingerprint
from ddneural.proof.recheck import confirmed
from ddneural.synthesis.level_search.certify import certify
from ddneural.system.policy import Policy
from ddneural.system.terms import parse_term

PLANT, STEEPER = "der(x) = x + u", "der(x) = 9*x + u"


def result_of(design):
    certificate = certify(design, Budget())
    assert certificate.certified
    return ddneural.Result(design.problem, design.model, design, certificate)


@pytest.fixture(scope="module")
def proved():
    return result_of(linear_design(*typed(PLANT), [3.0]))


@pytest.fixture
def proofs(monkeypatch):
    """The methods whose inequalities are proved from here on."""
    calls, check_method = [], chain.check_method
    monkeypatch.setattr(chain, "check_method", lambda *given: calls.append(given[0]) or check_method(*given))
    return calls


def passed(result, problem=None, model=None, own=None):
    given = problem or result.problem, model or result.model, own
    return with_confirmed_proofs(result, *given, Budget()).certificate


def test_what_was_proved_is_not_proved_again(proved, proofs):
    assert passed(proved).certified and not proofs


def test_a_certificate_with_no_fingerprint_is_proved_again(proved, proofs):
    assert confirmed(proved.design, replace(proved.certificate, checked=frozenset()), Budget()).certified
    assert len(proofs) == 1


def test_a_verdict_does_not_pass_to_other_weights(proved):
    unstable = linear_design(proved.problem, proved.model, [0.5])
    assert not passed(replace(proved, design=unstable)).certified


def test_a_verdict_does_not_pass_to_a_higher_level(proved):
    higher = replace(proved.certificate.witness, level=4.0, guard_level=4.0)
    assert not passed(replace(proved, certificate=replace(proved.certificate, witness=higher))).certified


def test_a_verdict_does_not_pass_to_lqr(proved):
    baseline = replace(proved, design=linear_design(proved.problem, proved.model, [0.5]))
    result = with_confirmed_proofs(
        replace(proved, baseline=baseline), proved.problem, proved.model, None, Budget()
    )
    assert result.certificate.certified and not result.baseline.certificate.certified


def test_the_assumptions_are_not_the_searchs_to_give(proved):
    silent = replace(proved, certificate=replace(proved.certificate, assumptions=(), scope="deployed"))
    assert (passed(silent).assumptions, passed(silent).scope) == (proved.certificate.assumptions, "nominal")


@pytest.mark.parametrize(
    "tables",
    [
        {"u": {"limits": [-0.5, 0.5]}},
        {"states": {"x": {"range": [-0.5, 0.5]}}},
        {"states": {"x": {"range": [-2, 2]}}},
        {"states": {"x": {"tolerance": 1e-9}}},
        {"deployment": {"period": 0.9}},
    ],
)
def test_the_proof_of_another_problem_is_refused(proved, tables):
    assert "another problem" in passed(proved, problem=typed(PLANT, **tables)[0]).reason


def test_an_angle_may_be_narrowed_but_not_widened():
    def angle(reach):
        return typed(PLANT, states={"x": {"range": [-reach, reach], "angle": True}})

    result = result_of(linear_design(*angle(1), [3.0]))
    assert passed(result, problem=angle(2)[0]).certified
    assert "another problem" in passed(result, problem=angle(0.5)[0]).reason


def test_the_proof_of_another_model_is_refused(proved):
    steeper = typed(STEEPER)[1]
    assert "another model" in passed(proved, model=steeper).reason
    assert "another model" in passed(replace(proved, model=steeper), model=steeper).reason


def test_the_proof_of_another_controller_than_the_users_is_refused(proved):
    own = Policy(("x",), (), (), (parse_term("-0.5*x", ["x"]),), proved.problem.limits, np.zeros(1))
    assert "another controller" in passed(proved, own=own).reason


def test_synthesize_refuses_a_search_that_mixes_up_its_results(proved, monkeypatch):
    mixed = replace(proved, design=linear_design(proved.problem, proved.model, [0.5]))
    monkeypatch.setattr("ddneural.synthesis.synthesize.synthesize_model", lambda *_: mixed)
    monkeypatch.setattr("ddneural.sims.attack.refutation.refutation", lambda result: None)
    assert "does not decrease" in ddneural.synthesize(proved.problem).certificate.reason


def test_a_fingerprint_sees_the_last_bit_the_shape_and_the_depth_of_a_term():
    def sines(count):
        return parse_term("sin(" * count + "x" + ")" * count, ["x"]).expression

    values = [np.ones(2), np.nextafter(np.ones(2), 2), np.ones((2, 1)), (1.0, 1.0), ((1.0,), 1.0)]
    values += [sines(20), sines(21)]
    assert len(set(map(fingerprint, values))) == len(values)
    assert fingerprint(sines(20), typed(PLANT)) == fingerprint(sines(20), typed(PLANT))
