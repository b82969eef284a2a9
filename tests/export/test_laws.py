"""A controller with memory gives the same updates in ONNX, C, CasADi and python-control."""

import ctypes
import json
import runpy
import subprocess
from pathlib import Path
from types import SimpleNamespace

import casadi
import control
import numpy as np
import pytest
from law_results import Scheduled, onnx_call, pid, with_law, written
from made_results import STRICT_C, CompiledController, tool
from observed_results import cart_pole

from ddneural.export.control_system import controller_system

CASES = {"pid": pid, "scheduled": lambda: with_law(cart_pole(observer=True), Scheduled())}


def exported(case, tmp_path_factory):
    result = CASES[case]()
    folder = written(result, tmp_path_factory.mktemp(case))
    library = CompiledController(folder, 1, folder).library
    saved = casadi.Function.load(str(folder / "controller.casadi"))

    def in_c(state, last_actions, memory, *set_points):
        state, actions, memory = np.float32(state), np.float32(last_actions), np.float32(memory)
        arguments = [state, actions, memory, *map(np.float32, set_points), actions, memory]
        library.ddneural_step(*(ctypes.c_void_p(array.ctypes.data) for array in arguments))
        return actions.astype(float), memory.astype(float)

    ports = {
        "onnx": onnx_call(folder / "controller.onnx"),
        "c": in_c,
        "casadi": lambda *arguments: [answer.full().ravel() for answer in saved(*arguments)],
    }
    return SimpleNamespace(result=result, folder=folder, ports=ports, library=library)


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    return exported("pid", tmp_path_factory)


@pytest.fixture(scope="module")
def scheduled(tmp_path_factory):
    return exported("scheduled", tmp_path_factory)


@pytest.fixture(params=["own", "scheduled"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["onnx", "c", "casadi"])
def port(request):
    return request.param


def by_hand(theta, omega, last, total, asked):
    asked = np.clip(asked, 2.9, 3.4)
    command = -8 * (theta - asked) - 1.2 * omega + total + 2 * np.sin(theta)
    u = np.clip(np.clip(command, last - 0.4, last + 0.4), -2, 2)
    return u, total + 0.1 * (asked - theta) + 0.05 * (u - command)


def test_a_pid_runs_as_typed_and_keeps_its_slew(own, port):
    rng, last, total = np.random.default_rng(0), 0.0, 0.0
    for theta, omega, asked in rng.uniform((2.8, -1, 2.5), (3.5, 1, 3.8), (300, 3)):
        turns = 2 * np.pi * rng.integers(-1, 2)
        (u,), (next_total,) = own.ports[port]([theta + turns, omega], [last], [total], [asked])
        assert (u, next_total) == pytest.approx(by_hand(theta, omega, last, total, asked), abs=2e-5)
        assert abs(u - last) <= 0.4 and abs(u) <= 2
        last, total = u, next_total


@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_what_is_not_finite_cannot_poison_the_memory(own, port, odd):
    def update(theta=3.0, last=1.0, total=0.5, asked=3.25):
        return pytest.approx(np.ravel(own.ports[port]([theta, 0.0], [last], [total], [asked])), abs=1e-5)

    assert update(theta=odd) == [0.6, 0.5]
    assert update(total=odd) == [0.6, 0.0]
    assert update(asked=odd) == by_hand(3.0, 0.0, 1.0, 0.5, 3.0)
    assert update(theta=2.5, asked=odd) == by_hand(2.5, 0.0, 1.0, 0.5, 2.9)
    assert update(last=odd) == by_hand(3.0, 0.0, 0.0, 0.5, 3.25)
    assert update(last=-50.0) == by_hand(3.0, 0.0, -2.0, 0.5, 3.25)


def test_the_largest_floats_give_finite_answers(own, port):
    for sign in (-1, 1):
        actions, memory = own.ports[port]([3e38, sign * 3e38], [0.0], [sign * -3.4e38], [3e38])
        assert abs(actions[0]) <= 0.4 and np.isfinite(memory).all()


@pytest.mark.parametrize(("clock", "row"), [(-3, 0), (0, 0), (17.9, 17), (149, 149), (1e9, 149)])
def test_a_table_is_looked_up_by_the_clock(scheduled, port, clock, row):
    state, filtered, law = np.array([0.3, -0.2, 0.1, 0.5]), np.linspace(-1, 1, 6), Scheduled()
    actions, memory = scheduled.ports[port](state, [0.0], [clock, *filtered])
    assert actions[0] == pytest.approx(law.table[row] @ [*state, 1] - 1 + filtered[0], abs=1e-5)
    mixed = np.maximum(np.tanh(law.dense @ [*filtered, *(state * state[0])]), -0.5)
    assert memory == pytest.approx([clock + 1, *mixed], rel=1e-6, abs=1e-5)


def test_the_hand_over_tests_v_and_the_last_actions(scheduled):
    design, level = scheduled.result.design, scheduled.result.certificate.level
    inside, rng, found = onnx_call(scheduled.folder / "certified_set.onnx"), np.random.default_rng(0), set()
    for state in np.float32(0.99 * rng.uniform(*design.problem.ranges.T, (300, 4))):
        last = np.float32(rng.uniform(-5, 5, 1))
        tests = bool(design.lyapunov(state) <= level), bool(-2 <= last[0] - state[0] <= 3)
        assert (
            inside(state, last)[0]
            == scheduled.library.ddneural_inside(state.ctypes, last.ctypes)
            == all(tests)
        )
        found.add(tests)
    assert len(found) == 4
    assert inside([0.0] * 4, [np.nan])[0] == 0


def test_python_control_runs_the_same_updates(own):
    system = controller_system(own.result)
    assert (system.input_labels, system.dt) == (["theta", "omega", "theta_set_point"], 0.01)
    response = control.input_output_response(
        system, 0.01 * np.arange(20), [[3.1], [0.1], [3.2]] * np.ones(20)
    )
    last, total = 0.0, 0.0
    for u in np.ravel(response.outputs):
        last, total = by_hand(3.1, 0.1, last, total, 3.2)
        assert u == pytest.approx(last, abs=1e-5)


def test_onnx_meets_the_vectors_which_are_a_run_and_are_tight(either):
    vectors = json.loads((either.folder / "test_vectors.json").read_text())
    for key, file in (("steps", "controller.onnx"), ("hand_overs", "certified_set.onnx")):
        call = onnx_call(either.folder / file)
        for *arguments, low, high in (case.values() for case in vectors[key]):
            answer = np.concatenate(call(*([float(x) for x in argument] for argument in arguments)))
            assert (low <= answer).all() and (answer <= high).all()
            assert key == "hand_overs" or np.subtract(high, low).max() < 1e-3
    first, second = vectors["steps"][:2]
    assert first["low"] == pytest.approx(second["last_actions"] + second["memory"], abs=1e-3)
    assert {case["low"][0] for case in vectors["hand_overs"]} == {0, 1}


@pytest.mark.parametrize(("flags", "passes"), [([], True), (["-Dsinf=cosf", "-Dtanhf=atanf"], False)])
def test_the_c_vectors_tell_a_right_port_from_a_wrong_one(either, tmp_path, flags, passes):
    sources = [either.folder / "test_vectors.c", either.folder / "controller.c"]
    strict = [] if flags else STRICT_C
    subprocess.run([tool("gcc"), *strict, *flags, *sources, "-lm", "-o", tmp_path / "vectors"], check=True)
    assert (subprocess.run([tmp_path / "vectors"]).returncode == 0) == passes


def test_the_robot_example_reaches_a_set_point(own, monkeypatch, capsys):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "run_on_robot.py"))["main"](own.folder)
    asked, theta, _ = capsys.readouterr().out.splitlines()
    assert asked == "The set point of theta is 3.275." and float(theta.split()[-1]) == pytest.approx(
        3.275, abs=0.005
    )
