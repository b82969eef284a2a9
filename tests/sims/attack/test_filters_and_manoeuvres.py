"""The stress test, `simulate` and the report for a safety filter and for a manoeuvre."""

from dataclasses import replace

import numpy as np
import pytest
from report_pages import Page
from small_designs import linear_design, typed

from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.report.page import render_report
from ddneural.result import Result
from ddneural.sims import compare, stress
from ddneural.sims.attack.refutation import refutation
from ddneural.synthesis.filtering.job import certify_filter
from ddneural.system.manoeuvre import Manoeuvre

HELD = {"period": 0.05, "jitter": 0}


@pytest.fixture(scope="module")
def filtered():
    problem, model = typed(
        "der(x) = 0.5*x + u",
        states={"x": {"noise": 0.01}},
        model={"disturbances": [0.2]},
        constraints={"wall": "x <= 0.5"},
        deployment=HELD | {"filter": True},
    )
    design = linear_design(problem, model, [4.0])
    certificate = certify_filter(design, 0.64, NativeBackend(), Budget())
    assert certificate.certified, certificate.reason
    return Result(problem, model, design, certificate)


def with_witness(result, **changes):
    witness = replace(result.certificate.witness, **changes)
    return replace(result, certificate=replace(result.certificate, witness=witness))


def test_a_filter_holds_and_one_without_its_margins_does_not(filtered):
    assert stress(filtered, runs=48).holds and refutation(filtered) is None
    (barrier,) = filtered.certificate.witness.parts
    bare = with_witness(filtered, parts=(replace(barrier, margins=0 * barrier.margins),))
    assert "it broke the constraint wall" in {breach.cause for breach in stress(bare, runs=48).breaches}


def test_a_filter_is_shown_beside_the_bare_commands_and_claims_no_rest(filtered):
    comparison, page = compare(filtered), Page(render_report(filtered))
    assert comparison.neural.safe == 1 and comparison.lqr.safe < 0.2
    assert comparison.lqr.overridden == 0 < comparison.neural.overridden < 1
    assert 0.4 < np.nanmax(comparison.neural.states) <= 0.5
    assert "whatever commands are proposed" in page.text and "x <= 0.5" in page.text
    assert not any(words in page.text for words in ("converges", "could not", "LQR"))
    assert any("kept out" in figure for figure in page.figures)


@pytest.fixture(scope="module")
def slide():
    """x' = u goes from 0.8 to 0 in one second, and then rests within |x| ≤ 0.1."""
    problem, model = typed(
        "der(x) = u", states={"x": {"start": [0.78, 0.82]}}, deployment=HELD, synthesis={"manoeuvre": True}
    )
    design, path = linear_design(problem, model, [4.0]), np.linspace(0.8, 0.04, 20)[:, None]
    plan = path, np.full((20, 1), -0.8), np.full((20, 1, 1), -2.0), (), np.array([0.021]), np.array([0.03])
    design = replace(design, law=Manoeuvre(design.controller, *plan))
    witness = Witness(0.01, 0.01, 0.0, np.eye(1), final_error=np.array([1e-3]), manoeuvre_seconds=1.0)
    return Result(problem, model, design, Certificate(problem.scope, witness, volume=0.2))


def test_a_manoeuvre_must_arrive_on_time(slide):
    assert stress(slide, runs=24).holds
    (cause,) = {
        breach.cause for breach in stress(with_witness(slide, manoeuvre_seconds=0.8), runs=24).breaches
    }
    assert "not in the region" in cause


def test_the_step_of_a_manoeuvre_is_the_manoeuvre(slide):
    comparison = compare(slide)
    early = comparison.time <= 1
    assert comparison.neural.step[early, 0] == pytest.approx(0.8 * (1 - comparison.time[early]), abs=1e-6)
    assert comparison.neural.converged == 1
