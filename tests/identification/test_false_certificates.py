"""Ordinary logs that once ended in a claim that was untrue of the plant that made them."""

import re
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pendulum_logs import TRUTH, pendulum, simulate, values
from scipy.linalg import expm

import ddneural
from ddneural.adapters import read_runs
from ddneural.errors import InputError
from ddneural.problem import parse_problem
from ddneural.proof.rest.drift import drift_bound
from ddneural.runs import Run

RATE = {"noise": 1e-4}
SCOPES = {
    "nominal": {},
    "stated": {"theta": RATE, "omega": RATE},
    "estimated": {"uncertainty": "estimate"},
    "deployed": {"uncertainty": "estimate", "deployment": {"period": 0.01}},
}


def frames(theta=1.0, omega=1.0, bias=0.0):
    """The pendulum's logs through sensors with these gains. `alpha` goes with the speed sensor."""
    logs = []
    for run in simulate():
        (angle, speed), u = run.states.T, run.inputs[:, 0]
        alpha = TRUTH @ [speed, np.sin(angle), u]
        columns = {"theta": theta * angle, "omega": omega * speed + bias, "alpha": omega * alpha}
        logs.append(pd.DataFrame({"time": run.time, "u": u, **columns}))
    return logs


def with_keys(scope, **states):
    keys = dict(SCOPES[scope])
    return pendulum(**keys | {name: keys.get(name, {}) | more for name, more in states.items()})


def slow_derivative():
    """p' = q − p and q' = 2 q + 3 u. Only every fifth row has p', and there the input is halved."""
    random, rows = np.random.default_rng(0), []
    step = expm(0.01 * np.array([[-1, 1, 0], [0, 2, 3], [0, 0, 0]]))
    for run in range(10):
        state = np.append(random.uniform(-1, 1, 2), 0.0)
        for k, level in enumerate(np.repeat(random.uniform(-1, 1, 5), 10)):
            state[2] = level / 2 if k % 5 == 0 else level
            rows.append((run, k / 100, *state, state[1] - state[0] if k % 5 == 0 else np.nan))
            state = step @ state
    p = {"library": ["p", "q"], "derivative_column": "dp", "derivative_noise": 1e-4}
    states = {
        name: {"range": (-3, 3), "noise": 1e-3} | more
        for name, more in (("p", p), ("q", {"library": ["q", "u"]}))
    }
    problem = {"data": {"run": "run"}, "states": states, "inputs": {"u": {"limits": (-1, 1)}}}
    return problem, pd.DataFrame(rows, columns=["run", "time", "p", "q", "u", "dp"])


def test_a_slow_derivative_thins_no_other_signal():
    problem, log = slow_derivative()
    assert [len(run.time) for run in read_runs(parse_problem(problem), log)[0]] == [50] * 10
    gain = ddneural.identify(problem, log).to_json()["equations"]["q"]["u"]
    assert 2.9 < gain["low"] < 3 < gain["high"] < 3.1


@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("derivative", [{}, {"derivative_column": "alpha"}])
@pytest.mark.parametrize(
    ("sensor", "gain"), [("omega", -1), ("omega", 1 / 1.28), ("omega", 30 / np.pi), ("theta", 180 / np.pi)]
)
def test_a_wrong_factor_is_refused_with_the_scale_that_mends_it(scope, derivative, sensor, gain):
    logs = frames(**{sensor: gain})
    with pytest.raises(InputError, match="the logs disagree with theta' = omega") as error:
        ddneural.identify(with_keys(scope, omega=derivative), logs)
    assert ("wrong sign" in str(error.value)) == (gain < 0)
    named, scale = re.search(r"give (\w+) scale = (-?[\d.]*\d)", str(error.value)).groups()
    advice = {"omega": dict(derivative), "theta": {}}
    advice[named]["scale"] = float(scale)
    assert values(ddneural.identify(with_keys(scope, **advice), logs)) == pytest.approx(TRUTH, abs=0.005)


def test_a_biased_speed_sensor_is_refused_with_its_offset():
    with pytest.raises(InputError, match=r"omega reads 0\.4 when theta stands still") as error:
        ddneural.identify(pendulum(), frames(bias=0.4))
    offset = float(re.search(r"offset = (\S+)", str(error.value))[1])
    assert values(ddneural.identify(pendulum(omega={"offset": offset}), frames(bias=0.4))) == pytest.approx(
        TRUTH, abs=1e-3
    )


def test_a_small_factor_or_bias_is_covered_or_listed():
    logs = frames(omega=1 / 1.03, bias=0.02)
    found = ddneural.identify(with_keys("estimated"), logs)
    assert 1.03 < found.to_json()["equations"]["theta"]["omega"]["high"] < 1.035
    assert sum(abs(s.directions[0, 0] * s.weights[0, 0]) for s in found.model.uncertainty.spreads) > 1.03 - 1
    assert 0.02 * 1.03 < found.model.uncertainty.disturbance[0] < 0.025
    assert any("a factor of 1.03 " in text for text in ddneural.identify(pendulum(), logs).model.assumptions)
    with pytest.raises(InputError, match="theta' = omega"):
        ddneural.identify(with_keys("stated", omega={"disturbance": 1.0}), logs)


def test_a_rate_is_checked_whenever_there_is_a_clock_and_listed_when_there_is_none():
    problem, logs = pendulum(omega={"derivative_column": "alpha"}), frames(omega=-1)
    with pytest.raises(InputError, match="wrong sign"):
        ddneural.identify(problem, logs)
    unrelated = pd.concat(logs).sample(frac=1, random_state=0).assign(time=np.arange(1200) / 100)
    for rows in ([log.drop(columns="time") for log in logs], unrelated):
        assert any("taken on trust" in text for text in ddneural.identify(problem, rows).model.assumptions)


def test_a_derivative_in_other_units_is_refused():
    logs = [log.assign(alpha=log.alpha / 1000) for log in frames()]
    with pytest.raises(InputError, match=r"omega moves 1e\+03 times as fast as its derivative_column"):
        ddneural.identify(pendulum(omega={"derivative_column": "alpha"}), logs)


@pytest.mark.parametrize("clock", [[], ["time"]])
def test_angles_are_unwrapped_where_every_state_has_a_derivative(clock):
    angle = (
        np.random.default_rng(0).uniform(2.2, 4, 200) if not clock else np.pi + np.sin(np.arange(200) / 20)
    )
    speed, u = np.cos(np.arange(200) / 20), np.random.default_rng(1).uniform(-1, 1, 200)
    log = pd.DataFrame(
        {"theta": np.angle(np.exp(1j * angle)), "omega": speed, "u": u, "time": np.arange(200) / 20}
    )
    log["alpha"] = -(angle - np.pi) + (0 if clock else 2) * u
    theta = {"angle": True, "equilibrium": np.pi, "range": (2, 4.2)}
    problem = pendulum(theta, {"derivative_column": "alpha"}, library=["theta - pi", "u"])
    found = ddneural.identify(problem, log[["theta", "omega", "u", "alpha", *clock]])
    assert values(found) == pytest.approx([-1, 0 if clock else 2], abs=1e-9)


def test_an_encoder_that_wraps_inside_the_range_needs_angle_true():
    logs = [log.assign(theta=np.angle(np.exp(1j * log.theta))) for log in frames()]
    assert max(np.abs(np.diff(log.theta)).max() for log in logs) > 6
    upright = {"equilibrium": np.pi, "range": (2, 4.2)}
    with pytest.raises(InputError, match="set angle = true"):
        ddneural.identify(pendulum(upright), logs)
    assert values(ddneural.identify(pendulum(upright | {"angle": True}), logs)) == pytest.approx(
        TRUTH, abs=1e-4
    )


@pytest.mark.parametrize("uncertainty", [None, "estimate"])
def test_looser_bounds_never_claim_more(uncertainty):
    logs = [
        log.drop(columns="time").assign(alpha=log.alpha + 0.2 + 0.05 * np.sign(log.theta)) for log in frames()
    ]

    def disturbance(bound):
        omega = {"derivative_column": "alpha", "derivative_noise": bound}
        library = ["1", "omega", "sin(theta)", "u"]
        problem = pendulum(omega=omega, u={"equilibrium": 0}, library=library, uncertainty=uncertainty)
        model = ddneural.identify(problem, logs).model
        return model.uncertainty.disturbance[1] + drift_bound(model)[1]

    found = [disturbance(bound) for bound in (0.06, 0.15, 0.3, 0.9)]
    assert found[0] >= 0.2 and found == sorted(found)


def test_stated_noise_applies_to_the_logs_under_estimate():
    """This error imitates a smaller speed, and leaves almost no residual."""
    runs = [replace(run, states=run.states - [0, 0.01] * np.tanh(run.states / 4)) for run in simulate()]
    found = ddneural.identify(pendulum(omega={"noise": 0.01}, uncertainty="estimate"), runs)
    assert np.all((values(found, key="low") < TRUTH) & (values(found, key="high") > TRUTH))
    unstated = ddneural.identify(pendulum(uncertainty="estimate"), runs)
    assert not np.all((values(unstated, key="low") < TRUTH) & (values(unstated, key="high") > TRUTH))


def test_stated_noise_that_the_logs_contradict_is_refused_under_estimate():
    def problem(noise):
        return pendulum(omega={"noise": noise}, uncertainty="estimate")

    with pytest.raises(InputError, match=r"omega\.noise: the logs jitter") as error:
        ddneural.identify(problem(0.001), simulate(0.05))
    ddneural.identify(problem(float(re.search(r"noise = (\S+)", str(error.value))[1])), simulate(0.05))


def test_the_noise_of_a_missing_velocity_counts_the_lag_of_differencing():
    runs = [Run(run.states * [1, np.nan], run.inputs, run.time) for run in simulate()]
    keys = {"uncertainty": "estimate", "deployment": {"period": 0.01}}
    model = ddneural.identify(pendulum(omega={"measured": False}, u={"limits": (-2, 2)}, **keys), runs).model
    lag = np.abs(TRUTH) @ [2, 1, 2] * 0.01 / 2
    assert 0.98 * lag < model.uncertainty.noise[1] < 1.1 * lag


@pytest.mark.parametrize(
    "bounds", [{"uncertainty": "estimate"}, {"theta": {"noise": 0.01}, "omega": {"noise": 0.01}}]
)
def test_the_printed_model_is_the_one_that_is_proved(bounds):
    keys = bounds | {"theta": bounds.get("theta", {}) | {"equilibrium": 0.5}}
    found = ddneural.identify(pendulum(**keys), simulate(0.01))
    assert values(found) == pytest.approx(found.model.coefficients[1], rel=1e-15)
    assert values(found) @ [0, np.sin(0.5), found.to_json()["equilibrium"]["u"]] == pytest.approx(0, abs=1e-9)


def test_sparse_selection_takes_nothing_from_a_guarantee():
    library = ["omega", "sin(theta)", "u", "u**3"]
    found = ddneural.identify(pendulum(RATE, RATE, library=library, sparse=True), simulate())
    assert values(found, key="low")[3] < 0 < values(found, key="high")[3]
    assert any("model.sparse is not applied" in warning for warning in found.warnings)


def test_the_truth_is_in_the_set_however_it_is_logged(pytestconfig):
    benchmark = runpy.run_path(str(pytestconfig.rootpath / "benchmarks" / "front_end.py"))
    outcomes = [benchmark["outcome"](benchmark["draw"](seed)) for seed in range(100, 136)]
    assert set(outcomes) <= {"inside", "refused", "wrong sensor refused"}
    assert outcomes.count("refused") <= 3 and "wrong sensor refused" in outcomes
    spring_beyond_its_range_after_a_gap = benchmark["draw"](324)
    assert benchmark["outcome"](spring_beyond_its_range_after_a_gap) == "inside"
    slow_input_with_two_gaps, set_too_wide_to_rest = benchmark["draw"](66), benchmark["draw"](317)
    assert benchmark["outcome"](slow_input_with_two_gaps) == "inside"
    assert benchmark["outcome"](set_too_wide_to_rest) == "refused"


def test_the_gate_alone_refuses_a_thinned_grid(monkeypatch):
    def slowest_clock(tracks, held):
        return min((track.time for track in tracks.values()), key=len), 1e-6

    monkeypatch.setattr("ddneural.adapters.timeseries.alignment._grid", slowest_clock)
    with pytest.raises(InputError, match=r"cannot have produced the logs: log 1, run \d at .* s: q' is"):
        ddneural.identify(*slow_derivative())


@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.parametrize("gain", [-1, 1 / 1.28, 1.08])
def test_the_gate_alone_refuses_a_wrong_speed_sensor(monkeypatch, scope, gain):
    monkeypatch.setattr("ddneural.identification.identify.check_rates", lambda *_: {})
    monkeypatch.setattr("ddneural.identification.model_set.builder._require_rates", lambda *_: None)
    problem = with_keys(scope, omega={"derivative_column": "alpha"})
    with pytest.raises(InputError, match=r"cannot have produced the logs: log \d at .* s: theta' is"):
        ddneural.identify(problem, frames(omega=gain))
