import re

import numpy as np
import pytest
from linear_logs import PERIOD, SPRING, lagging_spring, levitator, second_order
from pendulum_logs import TRUTH, derivative_runs, pendulum, simulate, values

from ddneural.errors import InputError
from ddneural.identification import identify_runs
from ddneural.problem import parse_problem
from ddneural.report.fit_figure import fit_figure
from ddneural.runs import Run

MISSING = {"measured": False}


@pytest.fixture(scope="module")
def levitated():
    return identify_runs(second_order((0.2, 8), 2, v=MISSING, uncertainty="estimate"), levitator())


def test_a_fast_unstable_plant_under_feedback(levitated):
    assert values(levitated, "v")[[0, 2]] == pytest.approx([1900, -1000], rel=0.05)
    assert np.all(np.abs(values(levitated, "v") - [1900, 0, -1000]) < 4 * values(levitated, "v", "error"))
    assert not [warning for warning in levitated.warnings if "poor" in warning.lower()]


def test_estimated_bounds_rest_on_the_refined_fit(levitated):
    low, high = (values(levitated, "v", key) for key in ("low", "high"))
    assert np.all((low < [1900, 0, -1000]) & (high > [1900, 0, -1000])) and high[2] < 0
    # The unlogged force has a standard deviation of 100, and the input can give 2000.
    assert 250 < levitated.model.uncertainty.disturbance[1] < 1000
    force = next(re.search(r"a force of about (\S+)", w) for w in levitated.warnings if "a force" in w)
    assert float(force[1]) == pytest.approx(100, rel=0.3)


def test_the_report_draws_the_prediction_where_there_is_one(levitated):
    facts = levitated.to_json(plots=True)
    trace = facts["plots"]["prediction"]["y"]
    axes = fit_figure(facts).axes[-1]
    assert list(axes.lines[0].get_ydata()) == trace["logged"]
    error = np.sqrt(np.mean(np.subtract(trace["predicted"], trace["logged"]) ** 2))
    assert f"{error:.3g} rms" in axes.get_title()
    del facts["prediction"], facts["plots"]["prediction"]
    assert len(fit_figure(facts).axes) == 1


def test_sparse_selection_follows_the_refined_fit():
    problem = second_order((0.2, 8), 2, v=MISSING, sparse=True, library=["y", "v", "u", "y**2"])
    found = values(identify_runs(problem, levitator()), "v")
    assert found == pytest.approx([1900, 0, -1000, 0], rel=0.05)


def test_a_slow_noisy_plant_under_feedback():
    random, fading, state, rows = np.random.default_rng(0), np.exp(-1 / 100), 0.0, []
    for probe in np.repeat(random.uniform(-1, 1, 60), 100):
        reading = state + random.normal(0, 0.5)
        rows.append((reading, probe - 2 * reading))
        state = fading * state + 2 * (1 - fading) * rows[-1][1]
    table = np.array(rows)
    problem = parse_problem({"states": {"x": {"range": (-1, 1), "library": ["x", "u"]}}, "inputs": {"u": {}}})
    result = identify_runs(problem, [Run(table[:, :1], table[:, 1:], np.arange(6000.0))])
    assert values(result, "x") == pytest.approx([-0.01, 0.02], rel=0.1)
    assert not result.warnings


def test_clean_logs_keep_least_squares_and_get_a_prediction():
    facts = identify_runs(pendulum(), simulate(noise=0.001)).to_json()
    assert facts["fit"]["omega"]["held_out_rms"] is not None
    assert all(state["rms"] < 0.02 * state["trivial_rms"] for state in facts["prediction"]["states"].values())
    assert "prediction" not in identify_runs(pendulum(), derivative_runs(100)).to_json()


@pytest.mark.parametrize(
    ("lag", "noise", "speed"), [(2.5, 0, True), (2.5, 0.01, False), (17, 0.01, True), (0, 0.01, True)]
)
def test_a_lag_is_found(lag, noise, speed):
    problem = second_order(v={"measured": speed}, u={"lag": "fit"})
    result = identify_runs(problem, lagging_spring(lag, noise, speed=speed))
    assert result.model.input_lag / PERIOD == pytest.approx([lag], abs=0.1)
    assert values(result, "v") == pytest.approx(SPRING, rel=0.02)


def test_a_stated_lag_is_applied():
    result = identify_runs(second_order(u={"lag": 0.025}), lagging_spring(2.5, hold=1))
    assert values(result, "v") == pytest.approx(SPRING, rel=0.002)
    assert list(result.model.input_lag) == [0.025] and not result.to_json()["glitches"]


@pytest.mark.parametrize(("lag", "hold", "speed"), [(2.5, 7, True), (2, 1, True), (0.3, 7, False)])
def test_stated_bounds_hold_the_truth_with_a_lag(lag, hold, speed):
    bounds = {"y": {"noise": 1e-4}, "v": {"noise": 1e-4} if speed else MISSING}
    runs = lagging_spring(lag, 1e-4, hold, speed)
    result = identify_runs(second_order(u={"lag": lag * PERIOD}, **bounds), runs)
    low, high = (values(result, "v", key) for key in ("low", "high"))
    assert np.all((low <= SPRING) & (high >= SPRING)) and high[2] - low[2] < 0.2 * SPRING[2]
    if speed:
        with pytest.raises(InputError, match="no model agrees"):
            identify_runs(second_order(**bounds), runs)


def test_a_fitted_lag_is_no_guarantee_but_can_be_estimated():
    settings, runs = (
        {"y": {"noise": 1e-3}, "v": {"noise": 1e-3}, "u": {"lag": "fit"}},
        lagging_spring(2.5, 1e-3),
    )
    with pytest.raises(InputError, match=r'inputs\.u\.lag: .*uncertainty = "estimate"'):
        identify_runs(second_order(**settings), runs)
    result = identify_runs(second_order(uncertainty="estimate", **settings), runs)
    assert np.all((values(result, "v", "low") <= SPRING) & (values(result, "v", "high") >= SPRING))


def test_lags_that_the_logs_cannot_bear():
    with pytest.raises(InputError, match=r"inputs\.u\.lag: needs logs with a clock"):
        identify_runs(pendulum(u={"lag": 0.1}), derivative_runs(100))
    with pytest.raises(InputError, match=r"inputs\.u\.lag: 25 s is longer than any run"):
        identify_runs(pendulum(u={"lag": 25}), simulate())


def test_lags_that_the_logs_do_not_show():
    problem = second_order(u={"lag": "fit"})
    with pytest.raises(InputError, match=r"inputs\.u\.lag: the logs do not show it"):
        identify_runs(problem, lagging_spring(0, 0.001, hold=400))
    (run, *_) = lagging_spring(1.5, 0.01)
    scraps = [Run(run.states[k : k + 2], run.inputs[k : k + 2], run.time[k : k + 2]) for k in range(398)]
    with pytest.raises(InputError, match=r"inputs\.u\.lag: cannot be fitted"):
        identify_runs(problem, scraps)


def test_a_stated_window():
    result = identify_runs(pendulum(window=0.5), simulate())
    assert result.to_json()["fit"]["omega"]["window"] == 0.5
    assert values(result) == pytest.approx(TRUTH, abs=1e-5)
    with pytest.raises(InputError, match=r"model\.window: 50 s is too long") as refusal:
        identify_runs(pendulum(window=50), simulate())
    longest = float(re.search(r"at most (\S+),", str(refusal.value))[1])
    assert values(identify_runs(pendulum(window=longest), simulate())) == pytest.approx(TRUTH, abs=1e-4)
    assert "model.window has no effect" in str(identify_runs(pendulum(window=0.5), derivative_runs(100)))
