"""A sensor's lag and jitter, where the problem states neither."""

import re

import numpy as np
import pytest
from scipy.signal import butter
from thruster_logs import between, motor, motor_log, pendulum, pendulum_logs, proved

import ddneural
from ddneural.errors import InputError

FILTERS = {
    "delay": (([0.0] * 10 + [1.0], [1.0]), 0.05),
    "moving average": ((np.ones(17) / 17, [1.0]), 0.04),
    "first order": (([1 / 9], [1.0, -8 / 9]), 0.04),
    "Butterworth": (butter(2, 4, fs=200), np.sqrt(2) / (8 * np.pi)),
}
LIBRARY = {"model": {"library": ["v", "u"], "uncertainty": "estimate"}, "parameters": {}}
LOOP = {"period": 0.01, "jitter": 0}


def lag_of(tables, logs):
    return ddneural.identify(tables, logs).to_json().get("late_readings")


@pytest.mark.parametrize(("name", "tables"), [("delay", {}), *((name, LIBRARY) for name in FILTERS)])
def test_a_filtered_reading_is_refused_with_its_lag(name, tables):
    sensor, seconds = FILTERS[name]
    with pytest.raises(InputError, match="the logs of v lag the inputs") as refusal:
        ddneural.identify(motor(**tables), motor_log(sensor))
    assert float(re.search(r"about (\S+) s", str(refusal.value))[1]) == pytest.approx(seconds, rel=0.25)


def test_either_remedy_gives_the_true_plant():
    for tables, log in ((motor(), motor_log()), (motor({"lag": "fit"}), motor_log(FILTERS["delay"][0]))):
        found = ddneural.identify(tables, log)
        assert found.model.parameters == pytest.approx({"m": 0.1, "b": 0.8}, rel=0.02)
        assert "late_readings" not in found.to_json()


@pytest.mark.parametrize(
    "keys",
    [
        {"noise": 0.0},
        {"noise": 1.0},
        {"noise": 0.3, "force": 2.0},
        {"noise": 0.3, "feedback": 3.0},
        {"noise": 0.01, "feedback": 5.0, "force": 3.0, "steps": 0.3},
    ],
)
def test_noise_forces_and_feedback_are_no_lag(keys):
    nominal = motor(deployed=False, model={"library": ["v", "u"]}, parameters={})
    assert not any(lag_of(nominal, motor_log(seed=seed, **keys)) for seed in range(2))


def test_the_one_sensor_that_is_late_is_named():
    logs = pendulum_logs(between(-6, 6), noise=1e-3)
    late = [log | {"w": np.append(log["w"][:1].repeat(2), log["w"][:-2])} for log in logs]
    found = lag_of(pendulum(), late)
    assert found["states"] == ["w"] and found["seconds"] == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize(("gain", "stable"), [(1.0, True), (8.0, False)])
def test_a_loop_that_the_lag_would_unsettle_loses_its_certificate(gain, stable, monkeypatch):
    """Wide ranges and no bounds let the logs pass. The true loop, behind its sensor, is the judge."""
    tables = motor(deployed=False, model={"library": ["v", "u"]}, parameters={})
    tables["synthesis"] = {"state_weights": {"v": (gain + 0.8) ** 2 - 0.64}, "input_weights": {"u": 1.0}}
    result = proved(tables, motor_log(FILTERS["delay"][0]))
    v = [0.1] * 11
    for _ in range(600):
        v.append(np.exp(-0.04) * v[-1] + (1 - np.exp(-0.04)) * result.design.controller([v[-11]])[0] / 0.8)
    assert result.certificate.certified == stable == (np.abs(v[-100:]).max() < 0.01)
    assert "lag the inputs by about 0.0" in (result.cautions[0] if stable else result.certificate.reason)


@pytest.mark.parametrize("observer", [False, True])
def test_a_loop_with_exact_sensors_is_told_the_noise_of_its_logs(observer):
    def problem(**noise):
        speed = {"measured": False} if observer else noise.get("w", {})
        return pendulum(noise.get("th", {}), speed, LOOP | {"observer": observer})

    logs = pendulum_logs(between(-6, 6), noise=0.0026)
    first = ddneural.identify(problem(), logs).warnings[0]
    assert first.startswith("Caution: the running loop takes the sensors as exact")
    assert float(re.search(r"th by (\S+) rms", first)[1]) == pytest.approx(0.0026, rel=0.1)
    advised = {name: {"noise": float(size)} for name, size in re.findall(r"(\w+) noise = ([\d.]*\d)", first)}
    errors = [a["th"] - b["th"] for a, b in zip(logs, pendulum_logs(between(-6, 6)), strict=True)]
    assert 1 <= advised["th"]["noise"] / np.abs(errors).max() < 1.5 and ("w" in advised) != observer
    estimated = problem() | {"model": problem()["model"] | {"uncertainty": "estimate"}}
    for mended in (problem(**advised), estimated):
        found = ddneural.identify(mended, logs)
        assert found.model.uncertainty.noise[0] > 0.005 and "jitter" not in " ".join(found.warnings)


@pytest.mark.parametrize("speed", [{}, {"measured": False}])
@pytest.mark.parametrize(
    ("hold", "driver"), [(10, lambda u: u), (1, lambda u: u), (1, lambda u: u + 0.1 * u**2)]
)
def test_exact_logs_show_no_jitter_even_where_the_model_errs(speed, hold, driver):
    found = ddneural.identify(
        pendulum(w=speed, deployment=LOOP), pendulum_logs(between(-6, 6), driver, hold=hold)
    )
    assert "jitter" not in " ".join(found.warnings)
