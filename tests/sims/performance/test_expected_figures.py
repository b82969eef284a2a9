"""Margins, rms figures, steps and the retuned LQR, against closed forms and plain simulations."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from memory_results import servo
from scipy.integrate import odeint

import ddneural
from ddneural.errors import InputError
from ddneural.export.folder.result_folder import save_result
from ddneural.proof.certificate import Part
from ddneural.sims import PLANTS, compare
from ddneural.sims.performance.guarantee import Guarantee
from ddneural.sims.performance.near_rest import near_rest
from ddneural.system.model import Uncertainty

SAMPLED = {"deployment": {"period": 0.1}}


def test_the_margins_of_an_unstable_pole(scalar_result):
    """The loop's gain is 3 / (s − 1)."""
    margins = near_rest(scalar_result(a=1, gain=3)).margins["u"]
    phase = np.arctan(np.sqrt(8))
    assert (margins.least_gain, margins.most_gain) == (pytest.approx(1 / 3, rel=1e-3), None)
    assert (margins.phase, margins.delay) == pytest.approx((np.degrees(phase), phase / np.sqrt(8)), rel=1e-3)


@pytest.mark.parametrize(("delay", "most_gain"), [(0.0, 10), (0.1, 5)])
def test_the_gain_margin_of_a_sampled_integrator(scalar_result, delay, most_gain):
    result = scalar_result(a=0, gain=2, tables={"deployment": {"period": 0.1, "delay": delay}})
    assert near_rest(result).margins["u"].most_gain == pytest.approx(most_gain, rel=1e-3)


def test_an_unstable_loop_has_no_margins(scalar_result):
    assert not near_rest(scalar_result(a=0, gain=25, tables=SAMPLED)).margins


@pytest.mark.parametrize("logged", [False, True])
def test_rms_figures_match_a_long_run(scalar_result, logged):
    errors = Uncertainty((), np.array([9.0 if logged else 0.3]), np.array([0.1]))
    result = scalar_result(a=0, gain=2, uncertainty=errors, tables=SAMPLED)
    fit = {"fit": {"x": {"residual_rms": 0.3 / np.sqrt(3), "window": None}}}
    figures = near_rest(replace(result, fit=fit) if logged else result)
    random, x, u = np.random.default_rng(0), np.zeros(20_000), 0.0
    for _ in range(60):
        last, u = u, -2 * (x + random.uniform(-0.1, 0.1, len(x)))
        x = x + 0.1 * (u + random.uniform(-0.3, 0.3, len(x)))
    assert figures.rms == pytest.approx({"x": x.std(), "u": u.std()}, rel=0.03)
    assert figures.activity["u"] == pytest.approx((u - last).std(), rel=0.03)


def test_the_overshoot_of_a_late_loop(scalar_result):
    """x⁺ = x − 0.5 x⁻ from 1, 1 goes through 0.5, 0 and −0.25."""
    result = scalar_result(a=0, gain=5, tables={"deployment": {"period": 0.1, "delay": 0.1}})
    assert compare(result).neural.overshoot == pytest.approx(0.25, abs=1e-3)


def test_lqr_is_retuned_where_its_first_weights_fail(plant_result):
    result = plant_result(PLANTS["pendulum"])
    comparison = compare(result)
    assert comparison.lqr.converged_in_ranges >= 0.95 and "× " in str(comparison).partition("did best")[2]


def test_a_cheaper_lqr_that_settles_less_often_is_named(demo_folder):
    result = ddneural.load(demo_folder)
    starts = [[3.1, 0.0], [-3.1, 0.0], [2.0, 0.0], [1.0, 0.0], [-1.0, 0.5]]
    comparison = compare(result, starts=starts)
    assert comparison.lqr.settled.all() and "LQR settles from only" in str(comparison)


def test_no_winner_is_named_for_an_unproved_volume_or_a_wide_band(scalar_result):
    errors = Uncertainty((), np.array([1.0]), np.zeros(1))
    result = scalar_result(uncertainty=errors, inner_level=0.8**2)
    baseline = replace(result, certificate=replace(result.certificate, volume=0.1))
    rows = {row.label: row for row in compare(replace(result, baseline=baseline)).rows()}
    for label in ("Certified volume", "Settling time (s)"):
        assert rows[label].neural != rows[label].lqr and not rows[label].better


def test_the_final_error_is_split_by_cause(scalar_result):
    @dataclass(frozen=True)
    class Split(Part):
        shares: dict

    result = scalar_result(inner_level=0.01)
    part = Split({"noise": np.array([0.075, 0.0]), "force": np.array([0.025, 0.3])})
    witness = replace(result.certificate.witness, parts=(part,), final_input_error=np.array([0.3]))
    proved = Guarantee.of(replace(result, certificate=replace(result.certificate, witness=witness)))
    assert proved.table()[1:] == [
        ["x", "-1 to 1", "±0.1", "noise 75%, force 25%"],
        ["u", "", "±0.3", "force 100%"],
    ]


def test_a_step_of_the_exported_law_matches_a_plain_simulation(tmp_path):
    save_result(result := servo(), tmp_path / "out")
    comparison = compare(result, tmp_path / "out", "servo")
    state, integral, u, angles = np.zeros(2), 0.0, 0.0, []
    for asked in [-1.2] * 400 + [1.2] * 400:
        angles.append(state[0])
        command = (
            np.clip(1.8 * (asked - state[0]), -1, 1) - 0.7356 * np.sin(state[0]) - 0.05 * state[1] + integral
        )
        u = np.clip(np.clip(command, u - 0.4, u + 0.4), -1, 1)
        integral = np.clip(integral + 0.06 * np.clip(asked - state[0], -0.1, 0.1), -0.3, 0.3)
        state = odeint(lambda x, _, u=u: PLANTS["servo"].derivative(x, [u]), state, (0, 0.02))[1]
    errors = (np.array(angles[400:]) - 1.2) / 2.4
    assert comparison.neural.overshoot == pytest.approx(errors.max(), abs=1e-3)
    assert comparison.neural.settling_time == pytest.approx(
        0.02 * np.flatnonzero(abs(errors) > 0.02)[-1], abs=0.05
    )
    # The least time from rest to rest is 2.43 s, and a good LQG is near it and leaves no offset.
    assert 2.2 < comparison.lqr.settling_time < 2.8 and comparison.lqr.offset < 1e-4
    assert np.abs(comparison.lqr.inputs).max() <= 1
    assert (
        json.loads(json.dumps(comparison.to_json(), allow_nan=False))["proved"]["th"]["final_error"] == 1e-3
    )


def test_a_law_without_integral_action_is_left_with_an_offset():
    assert compare(servo(integral="0*i")).neural.offset == pytest.approx(0.15 / 1.8 / 2.4, rel=0.02)
    with pytest.raises(InputError, match="leave out starts"):
        compare(servo(), starts=[[0.0, 0.0]])
