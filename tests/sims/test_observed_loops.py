"""`simulate`, `stress` and the example's loop on results with an observer."""

import runpy
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from observed_results import COUNT, certified, observed, pendulum, pendulum_rates, unproved

import ddneural
from ddneural.export.folder.result_folder import save_result
from ddneural.sims import Simulator, collect, compare, stress
from ddneural.sims.closed_loop.estimators import RunningObserver
from ddneural.sims.closed_loop.loop import Loop, update_times
from ddneural.sims.closed_loop.warm_up import plan_warm_up, random_inputs
from ddneural.sims.integrate import Integrator, advance, within
from ddneural.sims.performance.rivals import KalmanFilter
from ddneural.sims.plants.true_plant import true_plant

EXAMPLE = Path(__file__).parents[2] / "examples" / "run_on_robot.py"
SIMULATOR = Simulator(
    "the simulator", lambda x, u: advance(pendulum_rates, x, u, 0.01, 1), 0.01, ("theta", "omega"), ("u",)
)


def with_observer_changed(result, **changes):
    model = replace(result.model, observer=replace(result.model.observer, **changes))
    return replace(result, model=model, design=replace(result.design, model=model))


def test_from_an_encoders_log_to_files_that_hold_the_true_plant(tmp_path):
    tables = pendulum(period=0.001)
    runs = collect(pendulum_rates, ddneural.load_problem(tables), samples=2500, period=0.005)
    logs = [
        {"t": run.time, "theta": COUNT * np.round(run.states[:, 0] / COUNT), "u": run.inputs[:, 0]}
        for run in runs
        if len(run.time) > 100
    ]
    equations = {"equations": ["der(omega) = -g*sin(theta) - 0.1*omega + b*u"]}
    plain = {"states": pendulum()["states"], "inputs": tables["inputs"], "data": {"time": "t"}}
    del plain["states"]["theta"]["noise"]
    fit = ddneural.identify(plain | {"model": equations, "parameters": {"g": "fit", "b": "fit"}}, logs)
    tables["parameters"] = fit.model.parameters
    assert abs(fit.model.parameters["g"] - 10) + 2 * abs(fit.model.parameters["b"] - 5) < 0.25
    # The proof allows a force of 0.3. The error of the fit takes 0.25, and the true plant gets the rest.
    wide, rest = (tables | {"model": equations | {"disturbances": [force]}} for force in (0.3, 0.05))
    result = certified(wide)
    problem = ddneural.load_problem(rest)
    result = replace(result, problem=problem, design=replace(result.design, problem=problem))
    save_result(result, tmp_path)
    report = stress(result, tmp_path, pendulum_rates, runs=100)
    assert report.holds and 0.9 < report.estimate_share <= 1, report
    assert report.peak_level > 0.99 * result.certificate.level
    comparison = ddneural.simulate(tmp_path, plant=pendulum_rates)
    assert comparison.neural.converged == comparison.lqr.converged == 1
    assert "observer.onnx, and LQR through a Kalman filter" in str(comparison)


@pytest.mark.parametrize("case", ["pendulum", "stepped"])
def test_stress_passes_the_proved_bound_and_breaks_a_smaller_one(case):
    result = observed(case)
    report = stress(result, runs=60)
    assert report.holds and report.estimate_share > 0.4
    smaller = 0.8 * report.estimate_share * result.model.observer.error
    report = stress(with_observer_changed(result, error=smaller), runs=60)
    assert report.breaches and all("the estimate of" in breach.cause for breach in report.breaches)


def test_it_is_the_folders_observer_that_runs(tmp_path):
    result = observed("pendulum")
    save_result(with_observer_changed(result, gain=result.model.observer.gain * [[1], [-1]]), tmp_path)
    starts = [[np.pi + 0.1, 0.2]]
    good, bad = compare(result, starts=starts), compare(result, tmp_path, starts=starts)
    assert good.neural.settled.all() and not bad.neural.settled.any() and bad.lqr.settled.all()
    assert not stress(result, tmp_path, runs=8).holds


def test_simulate_reads_whole_counts_and_begins_at_the_starts(monkeypatch):
    result, seen, update = observed("pendulum"), [], RunningObserver.__call__
    monkeypatch.setattr(RunningObserver, "__call__", lambda *a: seen.append((a[0], a[1][0, 0])) or update(*a))
    starts = np.array([[np.pi + 0.3, -1.0], [np.pi + 0.99, -4.9]])
    comparison = compare(result, plant=SIMULATOR, starts=starts)
    counts = np.diff([reading for observer, reading in seen if observer is seen[-1][0]]) / COUNT
    assert counts.any() and counts == pytest.approx(counts.round(), abs=1e-6)
    for side in (comparison.neural, comparison.lqr):
        assert side.states[:, 0] == pytest.approx(starts, abs=1e-3)
    assert comparison.time[0] == 0 and "For 1 of the starts no warm-up" in str(comparison)


def test_a_warm_up_is_a_motion_of_the_plant_within_the_ranges_even_with_a_fast_stable_mode():
    tables = pendulum(delay=0.01)
    tables["states"]["i"] = {"range": (-2.5, 2.5), "measured": False}
    tables["model"] = {"equations": ["der(omega) = -10*sin(theta) + 5*i", "der(i) = 400*(u - i)"]}
    result, random = unproved(tables), np.random.default_rng(0)
    problem, rest = result.problem, result.problem.equilibrium

    def rates(x, u):
        return np.stack(
            [x[..., 1], -10 * np.sin(x[..., 0]) + 5 * x[..., 2], 400 * (u[..., 0] - x[..., 2])], -1
        )

    plant, targets = true_plant(rates, problem), rest + random.uniform(-1, 1, (30, 3)) * [0.3, 1.5, 1.5]

    def new_loop(first, ranges):
        return Loop(
            plant, None, None, Integrator(30, ranges, rest, np.ones(3), 1e-5), ranges, first, first[:, :1]
        )

    wanted = random_inputs(result, 30, random)
    plan = plan_warm_up(
        result, new_loop, update_times(problem, plant), lambda x, rows: 0 * x, targets, wanted
    )
    state = plan.origins
    for k in range(result.model.observer.warm_up):
        assert within(problem.ranges, state).all() and within(problem.limits, plan.inputs[:, k]).all()
        state = advance(rates, state, plan.inputs[:, max(k - 1, 0)], 0.01, 20)
    assert not plan.moved.any() and state == pytest.approx(targets, abs=5e-3)
    assert np.ptp(plan.inputs, axis=1).mean() > 1


def test_the_kalman_filter_follows_a_delayed_plant():
    result, random = unproved(pendulum(delay=0.01, lag=0.004)), np.random.default_rng(0)
    kalman, state = KalmanFilter(result, np.array([1e-9, 0]), 5), np.tile([np.pi, 0.1], (5, 1))
    inputs = [np.zeros((5, 1))] * 2
    for _ in range(25):
        miss = np.abs(kalman(state * [1, np.nan], inputs[-1]) - state).max()
        inputs.append(random.uniform(-2, 2, (5, 1)))
        state = advance(
            pendulum_rates, advance(pendulum_rates, state, inputs[-3], 0.004, 2), inputs[-2], 0.006, 2
        )
    assert miss < 2e-3


@pytest.fixture
def example(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    return runpy.run_path(str(EXAMPLE))


@pytest.mark.parametrize("case", ["pendulum", "stepped"])
def test_the_example_brings_the_plant_to_rest(case, example, tmp_path, capsys):
    save_result(observed(case), tmp_path)
    example["main"](tmp_path)
    lines = [line.split()[1::2] for line in capsys.readouterr().out.splitlines()]
    first, last = np.abs(np.array(lines, dtype=float).T - observed(case).problem.equilibrium)
    assert (last < 0.1 * first).all()


def test_the_example_takes_over_after_the_warm_up_and_again_after_a_bad_reading(example, tmp_path):
    save_result(observed("pendulum"), tmp_path)
    warm_up, policy, fallback = (
        observed("pendulum").model.observer.warm_up,
        example["Policy"](tmp_path),
        np.zeros(1),
    )
    robot, written = example["SimulatedRobot"](tmp_path, policy, np.array([np.pi + 0.05, 0]), fallback), []
    read, write = robot.read, robot.write
    robot.read = lambda: read() * (np.nan if len(written) == warm_up + 3 else 1)
    robot.write = lambda inputs: written.append(inputs is not fallback) or write(inputs)
    assert example["run"](policy, robot, fallback, 2 * warm_up + 5)
    assert written == [False] * warm_up + [True] * 3 + [False] * (warm_up + 1) + [True]
