"""A new user's mistakes: the first message names the cause, and its advice mends it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from linear_logs import SPRING, lagging_spring, second_order
from pendulum_logs import TRUTH, changed, derivative_runs, pendulum, simulate, values

import ddneural
from ddneural.errors import InputError
from ddneural.identification import identify_runs
from ddneural.problem import parse_problem
from ddneural.runs import Run

TERMS = ["omega", "sin(theta)", "u"]


@pytest.mark.parametrize("runs", [simulate(noise=0.003), derivative_runs(300, noise=0.05)])
@pytest.mark.parametrize("absent", ["u", "sin(theta)"])
def test_a_missing_term_is_named_first(absent, runs):
    library = [term for term in TERMS if term != absent]
    first, *others = identify_runs(pendulum(library=library), runs).warnings
    assert not [warning for warning in others if "Poor excitation" in warning]
    advice = re.search(r'Add "(.*)" to model\.library', first)[1]
    assert advice == absent and not identify_runs(pendulum(library=[*library, advice]), runs).warnings


def test_an_input_without_a_term_is_named_even_if_it_does_little():
    problem = pendulum()
    problem = problem.model_copy(update={"inputs": problem.inputs | {"fan": problem.inputs["u"]}})
    runs = [replace(run, inputs=np.hstack([run.inputs, run.inputs[::-1]])) for run in simulate()]
    assert identify_runs(problem, runs).warnings[0].startswith("No term has the input fan")


def test_a_log_in_degrees():
    runs = [replace(run, states=np.degrees(run.states)) for run in simulate(noise=0.003)]
    first, *others = identify_runs(pendulum(), runs).warnings
    assert "theta is likely in degrees" in first and "Poor excitation" not in " ".join(others)
    scales = dict(re.findall(r"(\w+) scale = ([\d.]*\d)", first))
    mended = [
        replace(run, states=run.states * [float(scales["theta"]), float(scales["omega"])]) for run in runs
    ]
    assert values(identify_runs(pendulum(), mended)) == pytest.approx(TRUTH, abs=0.01)


def test_an_input_that_acts_late():
    runs = lagging_spring(3, noise=0.001, hold=20)
    result = identify_runs(second_order(), runs)
    assert 'lag = "fit"' in result.warnings[0] and not result.to_json()["glitches"]
    assert values(identify_runs(second_order(u={"lag": "fit"}), runs), "v") == pytest.approx(
        SPRING, rel=0.005
    )


def test_a_glitch_at_a_step_of_the_input_is_still_one():
    runs = simulate(noise=0.001)
    runs = changed(runs, 1, "states", (slice(140, 146), 1), 0.5)
    (glitch,) = identify_runs(pendulum(), runs).to_json()["glitches"]
    assert glitch["start"] <= runs[1].time[140] <= glitch["end"]


def test_tclab_s_response_to_a_step_is_no_spike(shared):
    log = np.loadtxt(shared / "rigs/tclab/data.txt", delimiter=",", skiprows=1)
    states = {"T1": {"range": (25, 60), "equilibrium": 45}, "T2": {"range": (22, 50), "equilibrium": 35}}
    inputs = {name: {"limits": (0, 100)} for name in ("Q1", "Q2")}
    for own in ({}, {"T1": ["T1", "T2", "Q1", "1"], "T2": ["T1", "T2", "Q2", "1"]}):
        tables = {name: state | ({"library": own[name]} if own else {}) for name, state in states.items()}
        problem = parse_problem({"states": tables, "inputs": inputs, "model": {"library": ["poly(1)", "1"]}})
        assert not identify_runs(problem, [Run(log[:, 3:5], log[:, 1:3], log[:, 0])]).to_json()["glitches"]


def test_limits_that_the_logs_hardly_reach():
    (warning,) = identify_runs(pendulum(u={"limits": (-20, 20)}), simulate()).warnings
    assert "limits of u lie outside the data" in warning and "10% of [-20, 20]" in warning
    assert not identify_runs(pendulum(u={"limits": (-2, 2)}), simulate()).warnings


@pytest.mark.parametrize("name", ["pi", "p"])
def test_a_state_called_pi(name):
    states = {
        "theta": {"range": (-3, 3), "rate": name},
        name: {"range": (-2, 2), "library": [name, *TERMS[1:]]},
    }
    warnings = identify_runs(parse_problem({"states": states, "inputs": {"u": {}}}), simulate()).warnings
    assert ["pi is the state of that name" in warning for warning in warnings] == [True] * (name == "pi")


@pytest.mark.parametrize(
    ("column", "term"), [("angle", "sin(angle)"), ("joint/pos", "sin(joint/pos)"), ("angle", "trig(angle)")]
)
def test_a_column_in_place_of_its_state(tmp_path, column, term):
    run = simulate()[0]
    table = np.column_stack([run.time, run.states, run.inputs])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header=f"time,{column},omega,u", comments="")
    text = (
        f'[data]\nlogs = ["log.csv"]\n[states.theta]\ncolumn = "{column}"\nrange = [-1, 1]\nrate = "omega"\n'
        f'[states.omega]\nrange = [-2, 2]\n[inputs.u]\n[model]\nlibrary = [\n"omega",\n"{term}",\n"u",\n]\n'
    )
    (path := tmp_path / "problem.toml").write_text(text)
    with pytest.raises(InputError, match=r"problem\.toml, line 13: .*is a column .* its state, theta$"):
        ddneural.identify(path)
    path.write_text(text.replace(term, term.replace(column, "theta")))
    assert values(ddneural.identify(path))[:2] == pytest.approx(TRUTH[:2], abs=1e-4)
