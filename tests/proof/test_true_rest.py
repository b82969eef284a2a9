"""The proof is of the equations as typed: each way in which a force at the equilibrium must be counted."""

import math
from dataclasses import replace

import numpy as np
import pytest
from flint import arb
from small_designs import linear_design, typed

from ddneural.budget import Budget
from ddneural.proof.certificate import Core, MatrixProof, Stage, Witness
from ddneural.proof.chain import check
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.rest.drift import drift_bound
from ddneural.synthesis.level_search.certify import certify


def loaded(load, drift="slight", equation="der(x) = x + u + {}", **keys):
    """V = x², and u = −8 x near the origin, so that the loop rests at about load / 7."""
    problem, model = typed(equation.format(load), model={"disturbances": [0]}, **keys)
    return linear_design(problem, replace(model, input_equilibrium=np.zeros(1), drift=drift), [8.0])


def reason(design, witness):
    return check(design, witness, NativeBackend(), Budget()).reason


def by_boxes(final_error):
    core = Core(0.0009, np.eye(1), np.eye(1), np.zeros(0), 10.0, 0.04, 0.0015)
    return Witness(0.9, 0.9, 0.5, np.eye(1), core=core, final_error=np.array([final_error]))


def by_matrices(rest_level, final_error, **changes):
    none = dict.fromkeys(("budgets", "staleness_weights", "start_budgets"), np.zeros(0))
    sector = {"slopes": np.array([0.7]), "rooms": np.array([0.8]), "fallback": np.array([[-0.75]])}
    parts = {"rate": 0.5, "balances": np.ones((1, 2)), "sector_weights": np.array([[2.7], [3.8]])}
    proof = MatrixProof(cut=(), start_rate=0.0, rest_level=rest_level, **none | sector | parts | changes)
    return Witness(0.9, 0.9, 0.1, np.eye(1), final_error=np.array([final_error]), matrices=proof)


@pytest.mark.parametrize(
    ("angle", "drift"), [(0.0, "removed"), (math.pi, "slight"), (3.14159, "slight"), (3.1415, "lasting")]
)
def test_only_an_exact_zero_is_removed(angle, drift):
    states = {"x": {"range": [angle - 1, angle + 1], "equilibrium": angle}}
    _, model = typed("der(x) = sin(x) + u", states=states, u={"equilibrium": 0.0})
    assert model.drift == drift
    exact = abs(arb(angle).sin())
    assert exact <= arb(drift_bound(model)[0]) <= 1.01 * exact + 1e-12 * bool(angle)


def test_the_local_condition_bounds_the_distance_to_the_true_rest():
    assert reason(loaded(1e-4), by_boxes(1e-4)) == ""
    assert "does not hold the state of rest" in reason(loaded(1e-4), by_boxes(0.99e-4 / 7))
    assert "no final error holds" in reason(loaded(1e-4), replace(by_boxes(1.0), final_error=None))


def test_the_local_condition_refuses_a_rest_outside_half_its_ball():
    assert "can move the state out of the local ball" in reason(loaded(0.15), by_boxes(0.5))


def test_the_rest_of_every_parameter_counts():
    def design(reach):
        return loaded("b", parameters={"b": [-reach, reach]})

    assert reason(design(1e-4), by_boxes(1e-4)) == ""
    assert "does not hold the state of rest" in reason(design(1e-3), by_boxes(1e-4))


@pytest.mark.parametrize("equation", ["der(x) = x + u + {}", "next(x) = 1.1*x + 0.1*u + 0.1*{}"])
@pytest.mark.parametrize(("load", "converges"), [(1e-9, True), (1e-5, True), (0.5, False)])
def test_a_slight_drift_is_proved_with_its_rest_inside_the_final_error(equation, load, converges):
    """Where the local condition cannot bear it, an inner set stands in."""
    design = loaded(load, "slight", equation)
    certificate = certify(design, Budget())
    assert certificate.certified, certificate.reason
    assert (certificate.inner_level == 0) == converges
    assert load / 7 <= certificate.witness.final_error[0] <= 20 * load


def test_a_lasting_drift_leaves_no_claim_of_convergence():
    assert "there is no inner set" in reason(loaded(1e-4, "lasting"), by_boxes(1.0))


def test_the_inner_set_must_hold_the_true_rest():
    def witness(radius):
        return Witness(0.9, 0.9, 0.1, np.eye(1), (Stage(radius**2),), final_error=np.array([1.01 * radius]))

    assert reason(loaded(0.35, "lasting"), witness(0.06)) == ""
    assert "the decrease condition is false" in reason(loaded(0.35, "lasting"), witness(0.045))


def test_matrix_inequalities_count_a_slight_drift():
    """V falls at 0.4 more than is claimed, so it does down to |x| = 2 · load / 0.4."""
    assert reason(loaded(1e-4), by_matrices(6e-4**2, 7e-4)) == ""
    assert "left at the equilibrium is false" in reason(loaded(1e-4), by_matrices(4.5e-4**2, 7e-4))
    assert "does not cover" in reason(loaded(1e-4), by_matrices(6e-4**2, 5e-4))
    assert "needs a level" in reason(loaded(1e-4), by_matrices(0.0, 7e-4))


def test_matrix_inequalities_count_a_lasting_drift():
    witness = by_matrices(0.0, 0.3, balances=np.ones((1, 3)), budgets=np.array([0.02]))
    witness = replace(witness, stages=(Stage(0.06),))
    assert reason(loaded(0.01, "lasting"), witness) == ""
    assert "the matrix inequality for the decrease" in reason(loaded(0.9, "lasting"), witness)


def test_matrix_inequalities_do_not_take_a_sampled_loops_drift_as_slight():
    witness = replace(by_matrices(0.0, 0.3), stages=(Stage(0.06),))
    assert "count the drift as lasting" in reason(loaded(1e-4, deployment={"period": 0.001}), witness)
