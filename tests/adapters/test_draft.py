import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from robot_files import ACROBOT
from scipy.signal import lsim

import ddneural
from ddneural.adapters import draft_problem, read_runs
from ddneural.adapters.robots import with_robot_equations
from ddneural.problem import parse_problem

TIME = np.arange(1500) * 0.01
STEPS = np.repeat(np.random.default_rng(0).uniform(-1, 1, 30), 50)
WAVES = np.sin(2 * TIME) + np.sin(5.3 * TIME) + np.sin(11 * TIME)


def response(numerator, denominator, control=STEPS):
    return lsim((numerator, denominator), control, TIME, interp=False)[1]


POSITION, SPEED = response([2], [1, 0.5, 9]), response([2, 0], [1, 0.5, 9])
LAG, SLOW_LAG = response([2], [1, 1]), response([1], [1, 0.3])


def drafted(tmp_path, columns):
    pd.DataFrame({"time": TIME, **columns}).to_csv(path := tmp_path / "log.csv", index=False)
    return draft_problem(path)


def roles(text):
    """States, with > before a rate and ? after what is not measured, and then the inputs."""
    problem = parse_problem(tomllib.loads(text))
    states = [
        n + (f">{s.rate}" if s.rate else "") + "?" * (not s.measured) for n, s in problem.states.items()
    ]
    return f"{' '.join(states)} | {' '.join(problem.inputs)}"


def uncommented(text, starts):
    return re.sub(rf"(?m)^# (?={starts})", "", re.sub(r"(?m)^library.*", "", text))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Q1": STEPS, "Q2": STEPS[::-1], "T1": LAG, "T2": SLOW_LAG}, "t1 t2 | q1 q2"),
        ({"a (%)": WAVES, "heater temp": LAG, "b (degC)": SLOW_LAG}, "heater_temp b | a"),
        ({"a": WAVES, "b": response([2], [1, 1], WAVES)}, "b | a"),
        ({"angle": POSITION, "u": STEPS}, "angle>angle_dot angle_dot? | u"),
        ({"y": POSITION, "u": STEPS}, "y>y_dot y_dot? | u"),
        ({"h [m]": LAG, "pump": STEPS}, "h | pump"),
        ({"b": SPEED, "a": POSITION, "u": STEPS}, "b a>b | u"),
        ({"a": POSITION, "b": 3 * SPEED, "u": STEPS}, "a b | u"),
        ({"n": np.arange(1500), "speed_ref": WAVES, "speed": LAG, "pwm": STEPS}, "speed | pwm"),
        ({"speed_cmd": STEPS, "speed": LAG, "speed_filt": SLOW_LAG}, "speed | speed_cmd"),
        ({"setpoint": STEPS, "level": LAG}, "level | setpoint"),
    ],
)
def test_roles_follow_from_names_units_and_motion(tmp_path, columns, expected):
    assert roles(drafted(tmp_path, columns)) == expected


@pytest.mark.parametrize(
    "header",
    ["X,CH1,CH2\nSecond,Volt,Volt", "Source,CH1,CH2\nSecond,Volt,Volt", "Second,CH1,CH2", "X,CH1,CH2"],
)
def test_an_oscilloscopes_clock_is_the_time(tmp_path, header):
    rows = "".join(f"{t - 1:.5e},{u:.4f},{y:.4f}\n" for t, u, y in zip(TIME, STEPS, LAG, strict=True))
    (path := tmp_path / "scope.csv").write_text(f"{header}\n{rows}")
    text = draft_problem(path)
    assert roles(text) == "ch2 | ch1"
    (run,), _ = read_runs(parse_problem(tomllib.loads(text)))
    assert np.diff(run.time) == pytest.approx(0.01)


def test_the_library_and_the_equations_both_work_as_drafted(tmp_path):
    text = drafted(tmp_path, {"position": POSITION, "force": STEPS})
    library = ddneural.identify(tomllib.loads(text)).to_json()["equations"]["position_dot"]
    assert library["force"]["value"] == pytest.approx(2, rel=0.02)
    equations = uncommented(text, r'equations|  "der|\]|\[parameters|\w+ = "fit"')
    fitted = ddneural.identify(tomllib.loads(equations)).model.parameters
    assert fitted == pytest.approx({"a1": -9, "b1": -0.5, "c1": 2}, rel=0.02)


def test_the_robot_form_works_once_its_joints_are_named(tmp_path):
    text = uncommented(drafted(tmp_path, {"q1": POSITION, "q2": LAG, "tau": STEPS}), "robot|joint")
    for joint in ("shoulder", "elbow", "elbow"):
        text = text.replace('"NAME"', f'"{joint}"', 1)
    problem = parse_problem(tomllib.loads(text.replace("robot.urdf", ACROBOT.as_posix())))
    assert with_robot_equations(problem, [])[0].model.equations[1].endswith("sin(q1 + q2) = tau")


@pytest.mark.parametrize(
    ("logs", "expected"),
    [
        ("rigs/tclab/data.txt", "temperature_1 temperature_2 | heater_1 heater_2"),
        ("rigs/qube/*.csv", "theta>theta_dot alpha>alpha_dot theta_dot? alpha_dot? | plant_input"),
        (
            "rigs/dfki_double_pendulum/*.csv",
            "pos_meas1>vel_meas1 pos_meas2>vel_meas2 vel_meas1 vel_meas2 | tau_meas1 tau_meas2",
        ),
        ("logs/hardware/emps/DATA_EMPS.mat", "qm>qm_dot qm_dot? | vir"),
    ],
)
def test_the_public_rigs_get_their_true_states_and_inputs(shared, logs, expected):
    assert roles(draft_problem(sorted(shared.glob(logs)))) == expected


def closed_loop(goal=STEPS):
    """The output and the input of 2 / (s + 1) under the law 10 + 20 / s."""
    return response([20, 40], [1, 21, 40], goal), response([10, 30, 20], [1, 21, 40], goal)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (("r", "y", "u"), "y | u"),
        (("a", "b", "c"), "b | c"),
        (("setpoint", "level", "out"), "level | out"),
        (("DesSpeed", "Speed", "pwm"), "speed | pwm"),
        (("temp_set", "temp", "heater"), "temp | heater"),
    ],
)
def test_a_set_point_is_not_the_input(tmp_path, names, expected):
    assert roles(drafted(tmp_path, dict(zip(names, (STEPS, *closed_loop()), strict=True)))) == expected


def test_an_input_that_is_followed_with_a_gain_of_one_stays_the_input(tmp_path):
    fast = {"b": response([400], [1, 30, 400]), "c": response([400, 0], [1, 30, 400])}
    assert roles(drafted(tmp_path, {"a": STEPS, **fast})).endswith("| a")


def test_a_motors_share_of_the_input_is_no_state(tmp_path):
    level, control = closed_loop()
    assert roles(drafted(tmp_path, {"a": level, "b": STEPS, "c": 50 - control / 2, "u": control})) == "a | u"
