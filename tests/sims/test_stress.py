"""The stress test must pass a true claim and break one that is false by a little."""

from dataclasses import replace

import numpy as np
import pytest

from ddneural.errors import InputError
from ddneural.export.folder.result_folder import save_result
from ddneural.proof.certificate import Certificate
from ddneural.sims import PLANTS, edge_states, stress
from ddneural.sims.initial_states import inside_states
from ddneural.system.model import Spread, Uncertainty
from ddneural.system.networks import Network


def causes(report):
    return {breach.cause.partition(" below")[0] for breach in report.breaches}


def test_edge_states_reach_what_the_equilibrium_cannot_see(plant_result):
    result = plant_result(PLANTS["pendulum"])
    # V = (θ/3)² + 16 (ω − 1.5 tanh 3θ)²: a thin S.
    bent = Network(np.diag([1 / 3, 4]), ((np.array([[3.0, 0]]), np.zeros(1)),), np.array([[0], [-6.0]]))
    lyapunov = replace(result.design.lyapunov, network=bent)
    certificate = replace(result.certificate, witness=replace(result.certificate.witness, level=0.9))
    result = replace(result, design=replace(result.design, lyapunov=lyapunov), certificate=certificate)
    states = edge_states(result, 300)
    assert (lyapunov(states) <= 0.9).all() and lyapunov(states) == pytest.approx(0.9, rel=1e-9)
    assert (lyapunov(states / 2) > 0.9).mean() > 0.5
    assert np.array_equal(states, edge_states(result, 300))


def test_a_tiny_set_in_six_states_is_still_sampled_evenly(plant_result):
    result = plant_result(PLANTS["quadrotor"], share=0.05)
    levels = result.design.lyapunov(inside_states(result, 400, np.random.default_rng(0)))
    # In a uniform ellipsoid of six dimensions, (V / level)³ is uniform.
    assert ((levels / result.certificate.level) ** 3).mean() == pytest.approx(0.5, abs=0.06)


def test_a_level_beyond_the_basin_is_broken(scalar_result):
    basin = 0.99490  # x = tanh(3x)
    assert stress(scalar_result(limit=1, level=(0.99 * basin) ** 2), runs=8).holds
    report = stress(scalar_result(limit=1, level=(1.01 * basin) ** 2), runs=8)
    assert len(report.breaches) == 8 and causes(report) == {"it left the ranges"}


@pytest.mark.parametrize(("noise", "disturbance"), [(0.1, 0.0), (0.0, 0.3), (0.05, 0.15)])
def test_errors_take_their_worst_sign(scalar_result, noise, disturbance):
    errors = Uncertainty((), np.array([disturbance]), np.array([noise]))
    worst = (3 * noise + disturbance) / 2
    assert stress(scalar_result(uncertainty=errors, inner_level=(1.03 * worst) ** 2), runs=3).holds
    report = stress(scalar_result(uncertainty=errors, inner_level=(0.97 * worst) ** 2), runs=3)
    assert len(report.breaches) == 3 and causes(report) == {"it did not come to stay"}


@pytest.mark.parametrize(("width", "holds"), [(1.5, True), (2.1, False)])
def test_the_extremes_of_the_model_set_are_tried(scalar_result, width, holds):
    spread = Spread(np.array([[width]]), np.array([[1.0, 0.0]]))
    result = scalar_result(uncertainty=Uncertainty((spread,), np.zeros(1), np.zeros(1)))
    assert stress(result, runs=4).holds == holds
    assert stress(result, plant=lambda x, u: x + u, runs=4).holds


@pytest.mark.parametrize(("gain", "holds"), [(9, True), (10.5, False)])
def test_a_delayed_loop_breaks_where_theory_says(scalar_result, gain, holds):
    # x[k+1] = x[k] − 0.1 gain x[k−1] is stable for gain < 10.
    deployment = {"deployment": {"period": 0.1, "delay": 0.1}}
    result = scalar_result(a=0, gain=gain, limit=5, level=0.25, inner_level=0.001, tables=deployment)
    assert stress(result, runs=4).holds == holds


@pytest.mark.parametrize(("start", "holds"), [(1.45, True), (1.55, False)])
def test_the_input_before_the_first_update_is_the_worst(scalar_result, start, holds, tmp_path):
    deployment = {"deployment": {"period": 0.02, "delay": 0.1}}
    result = scalar_result(a=0, limit=5, level=start**2, inner_level=0.01, tables=deployment)
    save_result(result, tmp_path / "out")
    assert stress(result, tmp_path / "out", runs=3).holds == holds


def test_a_file_that_exceeds_the_limits_is_a_breach(scalar_result, tmp_path):
    save_result(scalar_result(limit=10), tmp_path / "strong")
    assert causes(stress(scalar_result(limit=2), tmp_path / "strong", runs=2)) == {
        "the input left its limits"
    }


def test_there_is_nothing_to_stress_without_a_proof(scalar_result):
    with pytest.raises(InputError, match="no certified set"):
        stress(replace(scalar_result(), certificate=Certificate("nominal", reason="out of time")))
