"""A sharpened final error is checked like any other claim, and tolerances are held against it."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from proved_designs import proved, refusal
from small_designs import linear_design, typed

from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate
from ddneural.proof.recheck import recheck
from ddneural.synthesis.final_error import sharpened, within_tolerances
from ddneural.synthesis.level_search.certify import best_of, certify

MOTOR = """
[states.v]
range = [5, 15]
equilibrium = 10
noise = 0.01
tolerance = {}
[inputs.u]
limits = [0, 3]
[model]
equations = ["der(v) = u - 0.1*v - 0.8*sign(v)"]
[controller]
laws = {{ u = "1.8 - 2*(v - 10)" }}
"""


@cache
def sharp(case):
    design, witness = proved(case)
    return design, sharpened(design, Certificate(design.problem.scope, witness), Budget()).witness


def with_settling(witness, **changes):
    return replace(witness, parts=(replace(witness.parts[0], **changes),))


@pytest.mark.parametrize("case", ["arm", "lagging", "discrete delayed"])
def test_a_sharpened_witness_is_proved_again(case):
    design, witness = sharp(case)
    assert recheck(design, witness, Budget()).certified
    assert (witness.final_error < 0.95 * proved(case)[1].final_error).all()


@pytest.mark.parametrize(("field", "name"), [("final_error", "x"), ("final_input_error", "u")])
def test_a_smaller_final_error_is_refused(field, name):
    design, witness = sharp("arm")
    smaller = replace(witness, **{field: 0.99 * getattr(witness, field)})
    assert f"final error of {name} is undecided" in refusal(design, smaller)
    assert "final error" in refusal(design, replace(witness, **{field: None}))


def test_the_set_from_which_the_sums_start_must_hold_the_inner_set():
    design, witness = sharp("arm")
    settling = witness.parts[0]
    assert "width of the inner set" in refusal(design, with_settling(witness, along=0.9 * settling.along))
    assert "final error of" in refusal(design, with_settling(witness, inner_reach=0.9 * settling.inner_reach))
    assert "no inner set" in refusal(design, with_settling(witness, inner_reach=None))
    assert "singular" in refusal(design, with_settling(witness, directions=np.ones((2, 2))))


def test_a_position_turns_back_where_its_speed_is_zero():
    design, witness = sharp("arm")
    settling = witness.parts[0]
    assert settling.turning[0] < settling.inner_reach[0] and settling.turning[1] == settling.inner_reach[1]
    assert "x turning back" in refusal(design, with_settling(witness, turning=settling.turning * [0.95, 1]))
    assert "v turning back" in refusal(design, with_settling(witness, turning=settling.turning * [1, 0.9]))
    design, witness = sharp("discrete delayed")
    assert "only in continuous time" in refusal(design, with_settling(witness, turning=witness.final_error))


def test_a_loop_that_converges_meets_every_tolerance():
    plant = typed("der(x) = x + u", states={"x": {"tolerance": 1e-9}}, u={"tolerance": 1e-9})
    design = linear_design(*plant, gain=[3])
    certificate = within_tolerances(design.problem, sharpened(design, certify(design, Budget()), Budget()))
    assert recheck(design, certificate.witness, Budget()).certified


def test_a_result_that_meets_the_tolerance_beats_a_larger_one():
    plant = typed("der(x) = x + u", states={"x": {"disturbance": 0.1, "tolerance": 0.03}})
    designs = [linear_design(*plant, gain=[gain]) for gain in (2, 3, 6)]
    soft, firm, stiff = ((d, replace(certify(d, Budget()), volume=10.0 - k)) for k, d in enumerate(designs))
    assert best_of([soft, stiff, firm]) is stiff
    assert best_of([firm, soft]) is firm
    reason = within_tolerances(plant[0], sharpened(*firm, Budget())).reason
    assert "only within 0.05" in reason and "100% of that is from the disturbance" in reason


def test_a_tolerance_below_the_noise_is_refused_with_a_figure_that_is_then_met(run, tmp_path):
    problem, out = tmp_path / "motor.toml", tmp_path / "result"
    problem.write_text(MOTOR.format(0.001))
    assert run("synthesize", problem, "--out", out).status == 1
    reason = json.loads((out / "certificate.json").read_text())["reason"]
    assert "of that is from the sensors' noise" in reason
    best = float(reason.split("only within ")[1].split(";")[0])

    problem.write_text(MOTOR.format(1.01 * best))
    assert run("synthesize", problem, "--out", out).status == 0
    claims = json.loads((out / "certificate.json").read_text())
    assert 0.005 < claims["final_error"]["v"] <= 1.01 * best and 0 < claims["final_input_error"]["u"] < 1
    assert run("verify", out).status == 0
