import json

import numpy as np
import pytest
import rig_problems
from equation_logs import (
    CART,
    HEATER,
    MAP,
    cart_logs,
    cart_pole,
    cart_rate,
    heater,
    heater_log,
    integrate,
    slide,
    slide_log,
    stepper,
    stepper_log,
    steps,
)

import ddneural
from ddneural.errors import InputError
from ddneural.export.stored.values import problem_data
from ddneural.problem import parse_problem
from ddneural.runs import Run

FIT = dict.fromkeys(CART, "fit")
SCALED = [
    "(M + m)*der(v) + m*l*cos(th)*der(w) - m*l*sin(th)*w**2 = u",
    "m*l*cos(th)*der(v) + m*l**2*der(w) = m*g*l*sin(th)",
]
DIVIDED = [
    "der(v) = (u + m*sin(th)*(l*w**2 - g*cos(th)))/(M + m*sin(th)**2)",
    "l*der(w) = g*sin(th) - cos(th)*der(v)",
]


def fitted(problem, logs):
    model = ddneural.identify(problem, logs).model
    return {name: model.parameters[name] for name in problem.fitted_parameters}


def first_order(equation, parameters, interval=(-3, 3)):
    return {
        "states": {"x": {"range": interval, "equilibrium": sum(interval) / 2}},
        "inputs": {"u": {}},
        "model": {"equations": [equation]},
        "parameters": dict.fromkeys(parameters, "fit"),
    }


def first_order_log(rate, start, low, high):
    inputs = steps(np.random.default_rng(0), 600, 40, low, high)
    return {"time": 0.02 * np.arange(600), "x": integrate(rate, start, inputs, 0.02), "u": inputs}


@pytest.mark.parametrize("equations", [SCALED, DIVIDED], ids=["a factor that could shrink", "a divisor"])
def test_any_way_of_writing_the_equations_gives_the_truth(equations):
    truth = {"M": 2.5, "m": 0.4, "l": 0.3}
    assert fitted(cart_pole(FIT, equations=equations), cart_logs(runs=3, **truth)) == pytest.approx(
        truth, rel=1e-3
    )


def test_standard_errors_cover_the_truth_without_velocities():
    hidden = {"measured": False}
    found = ddneural.identify(cart_pole(FIT, {"v": hidden, "w": hidden}), cart_logs(noise=1e-4))
    for name, true in CART.items():
        error = found.model.parameter_error[name]
        assert abs(found.model.parameters[name] - true) < 5 * error < 0.1 * true
    assert "standard error" in str(found) and set(found.to_json()["prediction"]["states"]) == {"p", "th"}


def test_parameters_inside_functions_need_no_guess():
    log = first_order_log(lambda x, u: u - 7e5 * np.exp(-4000 / x) - 0.5 * (x - 300), 320.0, -10, 50)
    problem = first_order("der(x) = u - k*exp(-E/x) - h*(x - 300)", "kEh", (300, 360))
    found = ddneural.identify(problem, log).model.parameters
    assert found == pytest.approx({"k": 7e5, "E": 4000, "h": 0.5}, rel=0.01)


def test_logged_derivatives_need_no_clock():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-2, 2, (4, 60)), rng.uniform(-9, 9, 60)
    log = dict(zip(["p", "th", "v", "w", "u", "a", "alpha"], [*x, u, *cart_rate(x, u)[2:]], strict=True))
    problem = cart_pole(FIT, {"v": {"derivative_column": "a"}, "w": {"derivative_column": "alpha"}})
    assert fitted(problem, log) == pytest.approx(CART, rel=1e-6)


@pytest.mark.parametrize(
    ("equation", "parameters", "message"),
    [
        ("(M + m)*der(x) + b*x = u", "Mmb", r"cannot tell M, m apart: they fix only M \+ m\."),
        ("der(x) + a*b*x = u", "ab", r"cannot tell a, b apart: they fix only a\*b\."),
        ("J*der(x) + b*x = k*u", "Jbk", r"cannot tell J, b, k apart: they fix only b/J and k/J\."),
        ("der(x) + b*x + c*(abs(x) - x) = u", "bc", "the logs say nothing about c"),
    ],
)
def test_parameters_that_cannot_be_told_apart_are_named(equation, parameters, message):
    with pytest.raises(InputError, match=message):
        ddneural.identify(
            first_order(equation, parameters), first_order_log(lambda x, u: u - 2 * x, 1.0, 1, 5)
        )


def test_friction_that_sticks():
    found = fitted(slide(dict.fromkeys("mbc", "fit")), slide_log(noise=1e-4))
    assert found == pytest.approx({"m": 2.0, "b": 1.5, "c": 0.8}, rel=0.03)


def test_a_push_is_left_out_and_listed():
    logs = cart_logs(runs=4, noise=1e-5)
    logs[1]["u"] = logs[1]["u"] + 25 * (np.abs(logs[1]["time"] - 1.5) < 0.03)
    found = ddneural.identify(cart_pole(FIT), logs)
    (spike,) = found.to_json()["glitches"]
    assert spike["run"] == "log 2" and spike["start"] < 1.5 < spike["end"]
    assert found.model.parameters == pytest.approx(CART | {"g": 9.81}, rel=0.005)


@pytest.mark.parametrize("lag", [0.03, "fit"])
def test_a_lag_is_stated_or_fitted(lag):
    model = ddneural.identify(cart_pole(FIT, u={"lag": lag}), cart_logs(runs=3, late=3, noise=1e-4)).model
    assert model.input_lag == pytest.approx([0.03], abs=0.002)
    assert model.parameters == pytest.approx(CART | {"g": 9.81}, rel=0.01)


def test_a_fast_plant_under_feedback_keeps_the_sign_of_its_mass():
    rng, x, before, speed, push, rows = np.random.default_rng(1), np.zeros(2), 0.0, 0.0, 0.0, []
    for probe in steps(rng, 3000, 3, -0.5, 0.5):
        y = x[0] + rng.normal(0, 0.02)
        speed, before, push = 0.5 * speed + 150 * (y - before), y, 0.995 * push + rng.normal(0, 10)
        rows.append((y, u := 3.5 * y + 0.055 * speed + probe))
        x = integrate(lambda x, f: np.array([x[1], 1900 * x[0] + f]), x, [push - 1000 * u] * 2, 1 / 300, 1)[1]
    q, u = np.transpose(rows)
    problem = slide({"m": "fit", "k": "fit"}, v={"measured": False}, equations=["m*der(v) = k*q - u"])
    assert fitted(problem, {"time": np.arange(3000) / 300, "q": q, "u": u}) == pytest.approx(
        {"m": 0.001, "k": 1.9}, rel=0.05
    )


def test_a_lag_in_discrete_time_is_whole_steps():
    model = ddneural.identify(
        stepper(dict.fromkeys(MAP, "fit"), u={"lag": "fit"}), stepper_log(late=2, noise=1e-3)
    ).model
    assert model.input_lag.tolist() == [0.2] and model.parameters == pytest.approx(MAP, rel=0.01)


def test_a_hidden_state():
    model = ddneural.identify(heater(dict.fromkeys(HEATER, "fit")), heater_log()).model
    assert model.parameters == pytest.approx(HEATER, rel=0.03)
    assert model.state_equilibrium == pytest.approx([45, 45])


def test_a_hidden_state_whose_scale_is_free():
    equations = ["der(H) = a*(20 - H) + b*Q", "tau*der(T) = k*(H - 20) + 20 - T"]
    with pytest.raises(InputError, match="cannot tell b, k apart"):
        ddneural.identify(heater(dict.fromkeys([*HEATER, "k"], "fit"), equations=equations), heater_log())


@pytest.mark.parametrize("clock", [True, False])
def test_discrete_time(clock):
    log = stepper_log()
    rows = Run(np.column_stack([log["x"], log["y"]]), log["u"][:, None])
    model = ddneural.identify(stepper(dict.fromkeys(MAP, "fit")), log if clock else rows).model
    assert model.parameters == pytest.approx(MAP, rel=1e-8)
    assert model([log["x"][7], log["y"][7]], [log["u"][7]]) == pytest.approx([log["x"][8], log["y"][8]])


def test_a_clock_must_agree_with_the_step():
    log = stepper_log()
    with pytest.raises(
        InputError, match=r"model\.step: it is 0\.1 s, but the rows of log 1 are 0\.2 s apart"
    ):
        ddneural.identify(stepper(MAP), log | {"time": 2 * log["time"]})
    gappy = {key: np.delete(column, 100) for key, column in log.items()}
    with pytest.raises(InputError, match=r"not one step of 0\.1 s; set data\.max_gap = 0\.14"):
        ddneural.identify(stepper(MAP), gappy)
    assert fitted(stepper(dict.fromkeys(MAP, "fit"), data={"max_gap": 0.14}), gappy) == pytest.approx(MAP)


def test_emps(shared):
    assert ddneural.identify(rig_problems.emps(shared)).model.parameters == pytest.approx(
        rig_problems.EMPS, rel=0.03
    )


def test_tclab_replays_its_log(shared):
    assert rig_problems.tclab_replay_error(shared, ddneural.identify(rig_problems.tclab(shared)).model) < 0.7


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_fit_stays_within_its_interval_and_says_when_that_binds(noise):
    log = first_order_log(lambda x, u: u - 2 * x, 1.0, -3, 3)
    log["x"] = log["x"] + np.random.default_rng(0).normal(0, noise, 600)

    def found(within):
        parameters = {"J": {"guess": 5, "within": [0, np.inf]}, "b": {"guess": 1, "within": within}}
        return ddneural.identify(first_order("J*der(x) + b*x = u", "") | {"parameters": parameters}, log)

    assert found([0, np.inf]).model.parameters == pytest.approx({"J": 1, "b": 2}, rel=0.03)
    held = found([0, 1.8])
    assert 1.79 < held.model.parameters["b"] <= 1.8
    assert any("b stops at its limit of 1.8" in warning for warning in held.warnings)


def test_an_interval_for_the_fit_is_checked_and_stored():
    tables = first_order("der(x) + b*x = u", "")
    with pytest.raises(InputError, match=r"parameters\.b\.guess: -1 must lie within \[0, inf\]"):
        parse_problem(tables | {"parameters": {"b": {"guess": -1, "within": [0, np.inf]}}})
    problem = parse_problem(tables | {"parameters": {"b": {"guess": 1, "within": [0, np.inf]}}})
    assert parse_problem(json.loads(json.dumps(problem_data(problem), allow_nan=False))) == problem


def test_a_model_that_predicts_worse_than_none_is_refused():
    log = first_order_log(lambda x, u: u - 2 * x, 1.0, -3, 3)
    with pytest.raises(
        InputError, match=r"model\.equations: the best fit predicts the logs worse than no model"
    ):
        ddneural.identify(first_order("der(x) + b*x = -5*u", "b"), log)
