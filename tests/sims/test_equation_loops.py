"""Timing, discrete time, mass matrices, intervals, forces and friction, against closed forms."""

import itertools

import numpy as np
import pytest
from small_designs import linear_design

import ddneural
from ddneural.errors import InputError
from ddneural.export.folder.result_folder import save_result
from ddneural.proof.certificate import Certificate, Stage, Witness
from ddneural.result import Result
from ddneural.sims import Simulator, casadi_response, collect, compare, control_response, open_loop, stress
from ddneural.sims.closed_loop.loop import Loop, UpdateTimes, update_times
from ddneural.sims.closed_loop.loop_settings import poles
from ddneural.sims.integrate import Integrator
from ddneural.sims.plants.true_plant import Equations, has_jumps, true_plant


def claimed(equation, gain, inner=0.0, model=(), state=(), **tables):
    """One state under u ≈ −gain x, declared to go from |x| ≤ 1 to |x| ≤ `inner`."""
    signals = {"states": {"x": {"range": (-2, 2), **dict(state)}}, "inputs": {"u": {"limits": (-1e3, 1e3)}}}
    problem = ddneural.load_problem(signals | {"model": {"equations": [equation], **dict(model)}} | tables)
    design = linear_design(problem, ddneural.identify(problem).model, [gain])
    witness = Witness(1.0, 1.0, 0.5, np.eye(1), (Stage(inner**2),) if inner else ())
    return Result(problem, design.model, design, Certificate(problem.scope, witness, volume=1.0))


def test_jitter_reaches_every_corner_and_no_further():
    updates = set(itertools.islice(UpdateTimes(1.0, 0.125, 0.25).updates(), 100))
    assert updates == set(itertools.product((0.0, 0.375), (0.75, 1.25)))


def test_each_input_acts_after_the_delay_and_its_own_lag():
    plant, ranges = Equations("x' = u", lambda x, u: u, ("a", "b"), ("u", "v")), np.tile((-9.0, 9.0), (2, 1))
    integrator, zeros = Integrator(1, ranges, np.zeros(2), np.ones(2), 1e-6), np.zeros((1, 2))
    loop = Loop(
        plant, lambda x, r: 1 + zeros, lambda _: (zeros, lambda x, r: 0), integrator, ranges, zeros, zeros
    )
    next(_ for _ in loop.run(UpdateTimes(0.1, 0.05, 0.0, (0.0, 0.23)), 1.0, 100) if loop.time > 0.999)
    assert loop.state[0] == pytest.approx([0.95, 0.72])


def test_a_simulator_keeps_each_inputs_own_lag():
    problem = claimed("der(x) = u", 1, deployment={"period": 0.02, "delay": 0.01}).problem
    timing = update_times(problem, Simulator("s", None, 0.01, ("x",), ("u", "v")), np.array([0.0, 0.031]))
    assert (timing.delay, *timing.lags) == pytest.approx((0.01, 0.0, 0.03))


@pytest.mark.parametrize(("jitter", "holds"), [(0.0, True), (0.04, False)])
def test_stress_uses_the_jitter(jitter, holds):
    # x' = u is stable for gain · period < 2.
    result = claimed("der(x) = u", 18, 0.01, deployment={"period": 0.1, "jitter": jitter})
    assert stress(result, runs=4).holds == holds


@pytest.mark.parametrize(
    ("equation", "gain", "tables", "worst"),
    [
        ("4*der(x) = u", 8, {"model": {"disturbances": [0.8]}}, 0.1),
        # A force moves every mass as far, but only if it acts through the run's own mass.
        ("m*der(x) = u", 8, {"model": {"disturbances": [0.8]}, "parameters": {"m": (1, 4)}}, 0.1),
        ("der(x) = a*x + u", 3, {"model": {"disturbances": [0.1]}, "parameters": {"a": (0, 2)}}, 0.1),
        ("next(x) = x + u", 0.5, {"model": {"disturbances": [0.05], "step": 0.1}}, 0.1),
        # Its pole is at −0.5, so the worst sign is not that of x.
        ("next(x) = x + u", 1.5, {"model": {"disturbances": [0.05], "step": 0.1}}, 0.1),
        ("next(x) = x + u", 0.5, {"model": {"step": 0.1}, "state": {"disturbance": 0.05}}, 0.1),
    ],
)
def test_stress_finds_the_exact_final_error(equation, gain, tables, worst):
    assert stress(claimed(equation, gain, 1.03 * worst, **tables), runs=12).holds
    assert not stress(claimed(equation, gain, 0.97 * worst, **tables), runs=12).holds


@pytest.mark.parametrize(
    ("equation", "tables", "plant"),
    [
        ("4*der(x) = u", {"model": {"disturbances": [0.05]}}, lambda x, u: u / 4),
        ("next(x) = x + u", {"model": {"disturbances": [0.05], "step": 0.1}}, lambda x, u: x + u),
        ("next(x) = x + u", {"model": {"step": 0.1}, "state": {"disturbance": 0.05}}, lambda x, u: x + u),
    ],
)
def test_a_true_plant_gets_the_stated_disturbance_in_its_own_units(equation, tables, plant):
    assert stress(claimed(equation, 0.5, 0.103, **tables), plant=plant, runs=4).holds
    assert not stress(claimed(equation, 0.5, 0.097, **tables), plant=plant, runs=4).holds


def test_a_discrete_loop_takes_the_same_steps_everywhere(tmp_path):
    result, steps = claimed("next(x) = 1.1*x + u", 0.3, model={"step": 0.5}), np.arange(8)
    save_result(result, tmp_path)
    wanted = pytest.approx(0.8**steps, rel=1e-4)
    assert casadi_response(tmp_path, [1.0], 0.5 * steps)[:, 0] == wanted
    assert np.array(control_response(result, [1.0], 0.5 * steps).outputs)[0] == wanted
    for plant in (None, lambda x, u: 1.1 * x + u):
        comparison = compare(result, tmp_path, plant, starts=[[1.0]])
        assert comparison.neural.states[0, :8, 0] == wanted and comparison.time[:8] == pytest.approx(
            0.5 * steps
        )
    with pytest.raises(InputError, match=r"must be 0\.5 s apart"):
        control_response(result, [1.0], steps)


def test_a_discrete_pole_near_minus_one_is_slow():
    result = claimed("next(x) = x + u", 1.99, model={"step": 0.5})
    assert poles(result.model, result.design.controller, np.ones(1)).real == pytest.approx(2 * np.log(0.99))


def test_the_discrete_open_loop_lasts_as_long_as_was_asked_and_stops_outside_the_ranges():
    time, states = open_loop(claimed("next(x) = 1.0002*x + u", 1, model={"step": 0.001}), [[0.1], [1.9]], 3.0)
    assert time[-1] == pytest.approx(3) and states[0, :, 0] == pytest.approx(0.1 * 1.0002 ** (1000 * time))
    assert (states[1] > 2).sum() == 1 and np.isnan(states[1, -1, 0])


def test_logs_of_a_discrete_function_are_its_steps():
    signals = {"states": {"x": {"range": (-2, 2)}}, "inputs": {"u": {"limits": (-0.1, 0.1)}}}
    problem = ddneural.load_problem(signals | {"model": {"equations": ["next(x) = 0.9*x + u"], "step": 0.5}})
    run = collect(lambda x, u: 0.9 * x + u, problem, samples=50)[0]
    assert run.states[1:] == pytest.approx((0.9 * run.states + run.inputs)[:-1]) and run.time[1] == 0.5


def rubbing(x, u):
    return u - np.sign(x)


def test_friction_stops_the_plant_in_every_integrator(tmp_path):
    result, time = claimed("der(x) = u - sign(x)", 1, 0.01), np.linspace(0, 1, 6)
    save_result(result, tmp_path)
    wanted = pytest.approx(np.maximum(2 * np.exp(-time) - 1, 0), abs=0.01)
    assert casadi_response(tmp_path, [1.0], time)[:, 0] == wanted
    assert np.array(control_response(result, [1.0], time[:5]).outputs)[0, -1] == pytest.approx(0, abs=0.01)
    for plant in (None, rubbing):
        comparison = compare(result, plant=plant, starts=[[1.0]])
        assert np.interp(time, comparison.time, comparison.neural.states[0, :, 0]) == wanted
    assert open_loop(result, [[0.5]], 1.0)[1][0, ::50, 0] == pytest.approx([0.5, 0.25, 0, 0, 0], abs=0.01)


def test_a_true_plant_may_have_friction_that_the_model_lacks():
    result = claimed("der(x) = u", 1, 0.01)
    plants = rubbing, lambda x, u: u - np.tanh(100 * x), lambda x, u: u + np.abs(x)
    assert [has_jumps(true_plant(plant, result.problem), result.problem) for plant in plants] == [
        True,
        False,
        False,
    ]
    assert stress(result, plant=rubbing, runs=4).holds
