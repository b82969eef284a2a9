"""Whole proofs of loops with memory: the true plant bears them out, and each step can refuse."""

from dataclasses import replace

import numpy as np
import pytest
from tracking_results import ARM, TUNING, arm, changed, tuned_by_hand

from ddneural.budget import Budget
from ddneural.problem import parse_problem
from ddneural.proof.recheck import recheck
from ddneural.sims import stress

HEATER = {
    "states": {"x": {"range": [0, 100], "set_points": [35, 55]}},
    "inputs": {"u": {"limits": [0, 100], "bias": 5}},
    "parameters": {"loss": [0.8, 1.2]},
    "model": {"equations": ["10*der(x) = u - loss*x"]},
    "deployment": {"period": 0.5, "delay": 1.0, "jitter": 0},
}
GENTLE = TUNING._replace(effort=0.3, path_effort=1.0)


def reason(design=None, part=None, **witness):
    result = arm()
    (proof,) = result.certificate.witness.parts
    witness = replace(result.certificate.witness, parts=(replace(proof, **part or {}),), **witness)
    return recheck(replace(result.design, **design or {}), witness, Budget()).reason


def problem(**entries):
    """The model follows, where the premises ask that it carries the problem's bounds."""
    return {"problem": parse_problem(changed(ARM, **entries)).at_equilibrium(arm().model.state_equilibrium)}


def law(**fields):
    return {"law": replace(arm().design.law, **fields)}


def test_the_worst_runs_keep_the_claim_and_come_near_it():
    found = stress(arm(), runs=60)
    assert not found.breaches and found.settled == 60
    assert 0.5 < found.final_share <= 1


def test_a_bias_and_a_parameter_add_nothing_to_the_final_error():
    result = tuned_by_hand(HEATER, GENTLE)
    assert (
        result.certificate.witness.final_error[0] < 2e-4 * 20
    )  # of the interval; a proportional law would leave 10%
    assert not stress(result, runs=8).breaches


@pytest.mark.parametrize(
    "entries",
    [
        {"inputs__u__bias": 0.3},
        {"inputs__u__limits": [-0.7, 0.7]},
        {"inputs__u__slew": 5},
        {"constraints__wall": "sin(th) <= 0.67"},
        {"states__w__range": [-1, 1]},
        {"deployment__delay": 0.05},
        {"deployment__jitter": 0.003},
    ],
    ids=lambda entries: next(iter(entries)),
)
def test_a_harder_problem_is_refused(entries):
    assert reason() is None
    assert reason(problem(**entries))


def test_set_points_beyond_the_governor_are_refused():
    assert "does not reach every set point" in reason(problem(states__th__set_points=[-0.9, 1.1]))


def test_a_faster_governor_is_refused():
    governor = arm().design.law.governor
    assert "may leave" in reason(law(governor=replace(governor, steps=2 * governor.steps)))
    assert "lost in rounding" in reason(law(governor=replace(governor, steps=1e-6 * governor.steps)))


def test_a_wider_hand_over_is_refused():
    assert "beyond the governor's goals" in reason(level=1.1)
    assert "may leave" in reason(law(reach=np.array([0.9])))
    assert "last actions" in reason(law(spare=None))
    lyapunov = arm().design.lyapunov
    rows = np.array([[1.0], [0.05]])
    wider = replace(lyapunov.network, linear=lyapunov.network.linear * rows)
    assert "may leave" in reason({"lyapunov": replace(lyapunov, network=wider)})


def test_a_leaking_integrator_does_not_reach_the_set_point():
    dynamics, n = arm().design.law.dynamics.copy(), 2
    dynamics[-1, n + len(dynamics) - 1] -= 0.01
    assert "final errors are larger" in reason(law(dynamics=dynamics))


def test_rests_that_are_beside_the_set_points_are_refused():
    rests = arm().design.law.rests
    network = replace(rests.network, linear=1.01 * rests.network.linear)
    assert "values that are asked for" in reason(law(rests=replace(rests, network=network)))


def test_smaller_figures_are_refused():
    witness = arm().certificate.witness
    assert "final errors are larger" in reason(final_error=0.99 * witness.final_error)
    assert "final errors are larger" in reason(final_input_error=0.99 * witness.final_input_error)
    assert "stated reach" in reason(part={"reach": 0.98 * witness.parts[0].reach})


def test_a_wrong_linear_loop_proves_nothing_false():
    (proof,) = arm().certificate.witness.parts
    assert reason(part={"dynamics": proof.dynamics * [1, 1, 2]})
    assert "do not cover" in reason(part={"cuts": ()})
    assert "do not fit together" in reason(law(feedback=np.zeros((1, 1))))


@pytest.mark.parametrize(
    "entries",
    [
        {"model__equations": ["der(w) = g*sin(th) - 13.33*w - 0.1*sign(th + 2) - 0.3*w*abs(w) + 26.67*u"]},
        {"states__th__set_points": None, "states__th__start": [-0.2, 0.2], "states__w__start": [-0.1, 0.1]},
        {"states__th__set_points": [0.3, 0.3], "inputs__u__slew": None},
    ],
    ids=["friction of one sign", "a slew alone", "one set point"],
)
def test_other_loops_keep_their_claims(entries):
    result = tuned_by_hand(changed(ARM, **entries))
    assert result.certificate.certified, result.certificate.reason
    assert not stress(result, runs=8).breaches
