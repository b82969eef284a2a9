"""A bias in a loop without memory is proved as the forces that it makes."""

from dataclasses import replace

import numpy as np
import pytest
from small_designs import linear_design

import ddneural
from ddneural.budget import Budget
from ddneural.proof.certificate import BiasForces
from ddneural.proof.methods.by_forces import bias_forces
from ddneural.proof.recheck import recheck
from ddneural.result import Result
from ddneural.synthesis.bias import with_bias_as_forces
from ddneural.synthesis.level_search.certify import certify
from ddneural.system.model import Spread


def tables(equation, limits=(-2, 2), **more):
    inputs = {"u": {"bias": 0.1} | ({"limits": limits} if limits else {})}
    return {"states": {"x": {"range": [-1, 1]}}, "inputs": inputs, "model": {"equations": [equation]}} | more


def plant(*arguments, **more):
    fit = ddneural.identify(tables(*arguments, **more))
    return fit.problem, fit.model


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Under the user's u = −3x, a bias of 0.1 holds the true plant at x = 0.04."""
    out = tmp_path_factory.mktemp("bias") / "result"
    result = ddneural.synthesize(tables("der(x) = x + 2*u", controller={"laws": {"u": "-3*x"}}), out=out)
    assert result.certificate.certified, result.certificate.reason
    return out


def test_the_final_error_holds_the_true_offset_and_little_more(folder):
    result = ddneural.load(folder)
    assert result.certificate.scope == "robust" and result.problem.demands == ["bias"]
    assert 0.04 <= result.certificate.final_error[0] < 0.045
    assert ddneural.verify(folder)


def test_forces_that_are_too_small_or_missing_prove_no_bias(folder):
    result = ddneural.load(folder)
    *earlier, part = (witness := result.certificate.witness).parts

    def reason(*parts):
        return recheck(result.design, replace(witness, parts=(*earlier, *parts)), Budget()).reason

    assert "the bias can do more" in reason(BiasForces(0.9 * part.forces))
    assert reason() == "this proof does not cover bias"


@pytest.mark.parametrize(
    ("equation", "largest"),
    [
        ("der(x) = x + (2 + x)*u", 0.3),
        ("der(x) = x + u**3 + u", 2.1**3 - 2**3 + 0.1),
        ("der(x) = x + 4*clip(u, -1, 1)", 0.4),
    ],
)
def test_the_forces_hold_the_largest_change(equation, largest):
    assert largest <= bias_forces(*plant(equation))[0] < 1.3 * largest


def test_uncertain_parameters_and_coefficients_add_to_the_forces():
    problem, model = plant("der(x) = x + k*u", parameters={"k": [1, 3]})
    assert 0.3 <= bias_forces(problem, model)[0] < 0.31
    spread = Spread(np.array([[0.5]]), model.coefficients)
    wider = replace(model, uncertainty=replace(model.bounds, spreads=(spread,)))
    assert 0.45 <= bias_forces(problem, wider)[0] < 0.46


def test_a_bias_that_is_more_than_a_bounded_force_is_refused():
    assert bias_forces(*plant("der(x) = x + 2*u", None)) == pytest.approx([0.2])
    assert "give limits" in ddneural.synthesize(tables("der(x) = x + u + u**3", None)).certificate.reason
    assert "a sign()" in ddneural.synthesize(tables("der(x) = x + u - 0.1*sign(u)")).certificate.reason


def test_a_job_that_proves_another_plant_gives_no_certificate():
    problem, model = plant("der(x) = x + 2*u")

    def forgets_the_forces(pushed_problem, pushed_model):
        calm = replace(pushed_model, uncertainty=replace(pushed_model.bounds, forces=np.array([1e-4])))
        design = linear_design(pushed_problem, calm, [3])
        certificate = certify(design, Budget())
        assert certificate.certified
        return Result(pushed_problem, calm, design, certificate)

    assert not with_bias_as_forces(problem, model, forgets_the_forces).certificate.certified
