"""How further methods join the chain, shown with a part that says itself what its method does."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest

from ddneural.budget import Budget
from ddneural.export.stored.storage import result_from_json
from ddneural.problem import parse_problem
from ddneural.proof import methods
from ddneural.proof.certificate import Part
from ddneural.proof.chain import check
from ddneural.proof.inequalities.claim import Answer
from ddneural.proof.methods.method import Method


@dataclass(frozen=True)
class Promise(Part):
    keys: tuple[str, ...] = ()
    holds: bool = True
    alone: bool = False


class ByPromise(Method):
    def builds_on(self, earlier):
        return None if self.witness.part(Promise).alone else earlier

    def proves(self):
        return set(self.witness.part(Promise).keys)

    def flaw(self):
        return None

    def matrix_inequalities(self, budget):
        return Answer("proved" if self.witness.part(Promise).holds else "undecided", reason="it is broken")

    def claims(self):
        return []


@pytest.fixture
def reason(pytestconfig, monkeypatch):
    """Why a released proof fails with these changes to its input and its witness; empty if it holds."""
    monkeypatch.setitem(methods._METHODS, Promise, ByPromise)
    path = pytestconfig.rootpath / "tests/export/released/format_2/deployed/result.json"
    result = result_from_json(json.loads(path.read_bytes()))

    def run(answer="proved", keys=(), **changes):
        tables = result.problem.model_dump(exclude_none=True)
        next(iter(tables["inputs"].values())).update(keys)
        design = replace(result.design, problem=parse_problem(tables))
        witness = replace(result.certificate.witness, **changes)
        return check(design, witness, lambda claim, budget: Answer(answer), Budget()).reason

    return run


def test_a_part_and_what_it_builds_on_must_both_hold(reason):
    assert reason(parts=(Promise(),)) == ""
    assert reason(parts=(Promise(holds=False),)) == "it is broken"
    assert "is false" in reason("counterexample", parts=(Promise(),))
    assert reason("counterexample", parts=(Promise(alone=True),)) == ""


def test_a_part_that_nothing_checks_is_refused(reason):
    assert "no method checks it" in reason(parts=(Promise(), Promise(alone=True)))


def test_a_figure_that_no_method_proves_is_refused(reason):
    assert reason(manoeuvre_seconds=1.0) == "this proof does not cover manoeuvre_seconds"
    assert reason(manoeuvre_seconds=1.0, parts=(Promise(("manoeuvre_seconds",)),)) == ""


def test_a_demand_must_suit_every_method(reason):
    assert reason(keys={"slew": 3.0}) == "this proof does not cover slew"
    assert "no proof covers slew together with" in reason(keys={"slew": 3.0}, parts=(Promise(("slew",)),))
    assert reason(keys={"slew": 3.0}, parts=(Promise(("slew",), alone=True),)) == ""


def test_a_tolerance_is_compared_with_the_proved_error(reason):
    proved = {"final_input_error": np.array([0.2]), "parts": (Promise(("final_input_error",)),)}
    assert reason(keys={"tolerance": 0.2}, **proved) == ""
    assert "only within 0.2; its tolerance is 0.1" in reason(keys={"tolerance": 0.1}, **proved)
    assert "its tolerance is 0.1" in reason(keys={"tolerance": 0.1})
