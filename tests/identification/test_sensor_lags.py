"""A sensor's lag counts in the logs and in the running loop."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from rig_problems import log_faults

import ddneural
from ddneural.errors import InputError
from ddneural.problem import parse_problem
from ddneural.proof.premises import plant_flaw
from ddneural.runs import Run

STEP, FINE, NOISE = 0.01, 10, 1e-4
TRUTH = {"q": -8.0, "v": -2.0, "u": 5.0}


@cache
def late_log(q_lag=0.0, v_lag=0.0, seed=0, rows=1200):
    rng, h = np.random.default_rng(seed), STEP / FINE
    inputs, q, v, path = np.repeat(rng.uniform(-1, 1, rows // 12), 12), 0.0, 0.0, []
    for u in np.repeat(inputs, FINE):
        path.append((q, v))
        middle = v + h / 2 * (5 * u - 8 * q - 2 * v)
        q, v = q + h * middle, v + h * (5 * u - 8 * (q + h / 2 * v) - 2 * middle)
    time, (q, v) = STEP * np.arange(rows), np.transpose(path)
    read = [np.interp(time - lag, h * np.arange(len(q)), x) for lag, x in ((q_lag, q), (v_lag, v))]
    q, v = read + rng.uniform(-NOISE, NOISE, (2, rows))
    return {"time": time, "q": q, "v": v, "u": inputs}


def spring(q=(), v=(), deployed=True, limits=(-1, 1), **model):
    states = {"q": {"range": (-1, 1), "rate": "v", **dict(q)}, "v": {"range": (-2, 2), **dict(v)}}
    loop = {"period": STEP, "jitter": 0} if deployed else None
    model = model if "equations" in model else {"library": list(TRUTH), **model}
    return parse_problem(
        {"states": states, "inputs": {"u": {"limits": limits}}, "model": model, "deployment": loop}
    )


def coefficients(found):
    return {term: entry["value"] for term, entry in found.to_json()["equations"]["v"].items()}


def test_a_stated_lag_is_taken_out_of_the_logs_and_counts_as_noise():
    log, noise = late_log(v_lag=0.024), {"noise": NOISE}
    with pytest.raises(InputError):
        ddneural.identify(spring(noise, noise), log)
    found = ddneural.identify(spring(noise, noise | {"lag": 0.024}), log)
    for term, entry in found.to_json()["equations"]["v"].items():
        assert entry["low"] <= TRUTH[term] <= entry["high"]
    # The true acceleration reaches 8 + 4 + 5 within the ranges and the limits.
    assert 17 * 0.024 < found.model.bounds.noise[1] < 1.5 * 17 * 0.024
    assert plant_flaw(found.problem, found.model) is None
    assert not log_faults(found.problem, found, late_log(v_lag=0.024, seed=1))
    assert log_faults(found.problem, found, late_log(seed=1))


def test_the_proof_refuses_a_model_whose_noise_does_not_cover_the_lag():
    problem = spring(v={"lag": 0.02}, equations=["2*der(v) = 10*u - 16*q - 4*v"], disturbances=[2.0])
    model = ddneural.identify(problem).model
    assert plant_flaw(problem, model) is None
    bounds = replace(model.bounds, noise=np.array([0.0, 0.999 * 18 * 0.02]))
    assert "does not cover what its sensor's lag can do" in plant_flaw(
        problem, replace(model, uncertainty=bounds)
    )


def test_a_speed_that_is_taken_from_a_late_position_is_as_late():
    found = ddneural.identify(spring({"lag": 0.02}, {"measured": False}, deployed=False), late_log(0.02))
    assert found.model.bounds.noise == pytest.approx([2 * 0.02, 17 * 0.02], rel=0.05)


def test_the_lag_that_all_sensors_share_is_one_of_the_input():
    found = ddneural.identify(spring({"lag": 0.02}, {"lag": 0.03}), late_log(0.02, 0.03))
    assert coefficients(found) == pytest.approx(TRUTH, rel=0.005)
    assert found.to_json()["lag"] == pytest.approx({"u": 0.02, "v": 0.01})
    assert found.model.bounds.noise[0] == 0
    assert plant_flaw(found.problem, found.model) is None
    assert any("counts as a lag of the inputs" in note for note in found.model.assumptions)


@pytest.mark.parametrize(
    ("q", "v", "lags", "expected"),
    [
        ({}, {"lag": "fit"}, (0.0, 0.024), {"v": 0.024}),
        ({"lag": "fit"}, {"lag": "fit"}, (0.015, 0.04), {"u": 0.015, "v": 0.025}),
        ({"lag": "fit"}, {"measured": False}, (0.033, 0.0), {"u": 0.033}),
    ],
)
def test_a_lag_is_fitted(q, v, lags, expected):
    found = ddneural.identify(spring(q, v), late_log(*lags))
    assert found.to_json()["lag"] == pytest.approx(expected, abs=0.002)
    assert coefficients(found) == pytest.approx(TRUTH, rel=0.02)


def test_the_advice_on_a_late_sensor_works_and_the_gate_keeps_its_edge():
    log = late_log(v_lag=0.024)
    assert 'give its state lag = "fit"' in ddneural.identify(spring(deployed=False), log).warnings[0]
    found = ddneural.identify(spring(v={"lag": "fit"}, uncertainty="estimate"), log)
    assert not any("lag the" in warning for warning in found.warnings)
    assert log_faults(found.problem, found, late_log(seed=1))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"v": {"lag": "fit"}}, "the logs show no lag of v"),
        ({"v": {"lag": "fit", "noise": NOISE}}, "cannot be made a guarantee"),
        ({"v": {"lag": 0.001}, "limits": None, "deployed": False}, "nothing bounds how fast v moves"),
        ({"v": {"lag": -1.0}}, "must not be negative"),
        ({"v": {"lag": 0.1, "measured": False}}, "has no meaning with measured = false"),
    ],
)
def test_a_lag_that_cannot_be_used_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        ddneural.identify(spring(**problem), late_log())


def test_a_run_is_not_moved_in_silence():
    log = late_log()
    run = Run(np.column_stack([log["q"], log["v"]]), log["u"][:, None], log["time"])
    with pytest.raises(InputError, match=r"states\.v\.lag needs a log"):
        ddneural.identify(spring(v={"lag": 0.01}), run)
