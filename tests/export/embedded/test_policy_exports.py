"""The exports of the user's own controller, against the user's own file under onnxruntime."""

import json
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import casadi
import numpy as np
import onnx
import pytest
from made_results import STRICT_C, CompiledController, made_result, onnx_runner, states_in_range, tool
from policy_files import (
    PENDULUM,
    File,
    gated_network,
    mixed_network,
    network,
    observed,
    policy_problem,
    run_file,
)

from ddneural.adapters.policies import read_policy
from ddneural.errors import InputError
from ddneural.export.control_system import controller_system
from ddneural.export.folder.result_folder import check_folder, load_result, save_result
from ddneural.proof.float32 import float32_error

HUGE = float(np.finfo(np.float32).max)
THREE_INPUTS = PENDULUM | {"inputs": {"a": {"limits": [0.1, 2.7], "equilibrium": 0.3}, "b": {}, "c": {}}}
LAWS = {
    "a": "exp(-th)*sqrt(abs(w)) - log(7 + w)/3 + tan(th/2)",
    "b": "-(w - -th)/(1 + th**2) + (th + 2)**0.5",
    "c": "0.25",
}


def of_laws(states):
    th, w = states.T
    a = np.exp(-th) * np.sqrt(np.abs(w)) - np.log(7 + w) / 3 + np.tan(th / 2)
    return np.column_stack([a, -(w + th) / (1 + th**2) + np.sqrt(th + 2), np.full(len(w), 0.25)])


def of_limiters(states, _):
    th, w = states.T[:, :, None]
    return np.arcsin(th / 9) + np.arctan(w) - w / np.maximum(w, 2) + np.clip(th, -1, 0.5)


def deepest():
    file = File()
    for _ in range(23):
        file("Gemm", np.float32(np.eye(3)), 0.1 * file.random(3))("Elu")
    return file.dense(3, 1)


def longest():
    """More steps in a row than Python could follow by recursion."""
    file = File()
    for _ in range(74):
        file("Sub", file.node("Mul", file.node("Tanh", ...), 0.002))
    return file.dense(3, 1)


# The file, the tables, the laws, and what they should give from the states and the file's outputs.
CASES = {
    "mixed": (mixed_network, PENDULUM, {"u": "9*action0 - w"}, lambda x, y: 9 * y - x[:, 1:]),
    "relu": (lambda: network((64, 64), "Relu"), PENDULUM, None, lambda x, y: y),
    "gated": (gated_network, PENDULUM, None, lambda x, y: y),
    "longest": (longest, PENDULUM, None, lambda x, y: y),
    "deepest": (deepest, PENDULUM, None, lambda x, y: y),
    "laws": (None, THREE_INPUTS, LAWS, lambda x, y: of_laws(x)),
    "limiters": (
        None,
        PENDULUM,
        {"u": "asin(th/9) + atan(w) - min(w, 1e30)/max(w, 2) + clip(th, -1, 0.5)"},
        of_limiters,
    ),
    "steep": (None, PENDULUM, {"u": "-9e8*th"}, lambda x, y: -9e8 * x[:, :1]),
    "constant": (None, PENDULUM, {"u": "1/3"}, lambda x, y: np.full((len(x), 1), 1 / 3)),
}


def result_with(problem, tables):
    made = made_result(tables)
    policy = replace(read_policy(problem), equilibrium=made.model.input_equilibrium)
    design = replace(made.design, problem=problem, controller=policy)
    return replace(made, problem=problem, design=design, baseline=None)


@pytest.fixture(scope="module", params=CASES)
def saved(request, tmp_path_factory):
    (make, tables, laws, wanted), folder = CASES[request.param], tmp_path_factory.mktemp("result")
    path = make and make().save(tmp_path_factory.mktemp("own"))
    result = result_with(policy_problem(path, tables, laws=laws), tables)
    save_result(result, folder)

    def original(states):
        return np.clip(wanted(states, path and run_file(path, observed(states))), *result.problem.limits.T)

    return SimpleNamespace(result=result, folder=folder, original=original, path=path)


@pytest.fixture(scope="module", params=["onnx", "c", "casadi", "python-control"])
def control(request, saved, tmp_path_factory):
    match request.param:
        case "onnx":
            return onnx_runner(saved.folder / "controller.onnx")
        case "c":
            inputs = len(saved.result.model.inputs)
            return CompiledController(saved.folder, inputs, tmp_path_factory.mktemp("build")).control
        case "casadi":
            function = casadi.Function.load(str(saved.folder / "controller.casadi"))
            return lambda states: np.array(function(states.T)).T
    system = controller_system(saved.result)
    return lambda states: np.array([system.output(0, [], state) for state in states])


def test_an_export_agrees_with_the_users_file_within_the_bound(saved, control):
    problem, policy = saved.result.problem, saved.result.design.controller
    states = np.vstack([problem.ranges.T, states_in_range(problem, 1500)])
    bound, outputs = float32_error(policy, problem.ranges), control(states)
    assert (np.abs(outputs - saved.original(states)) <= bound).all()
    assert (np.abs(outputs - policy(states)) <= bound).all()
    assert outputs == pytest.approx(saved.original(states), abs=3e-5)


def test_an_output_is_finite_and_within_the_limits_for_any_state(saved, control):
    problem, rng = saved.result.problem, np.random.default_rng(1)
    states = rng.choice([-1, 1], (500, 2)) * np.minimum(10 ** rng.uniform(-45, 42, (500, 2)), HUGE)
    poles = [(0, -7), (-2, 0), (np.pi, 0), (np.nan, 0), (0, np.inf), (0, -np.inf)]
    outputs = control(np.vstack([states, poles, 30 * states_in_range(problem, 200)]))
    assert np.isfinite(outputs).all()
    assert ((problem.limits[:, 0] <= outputs) & (outputs <= problem.limits[:, 1])).all()


def test_only_an_angle_is_wrapped(saved, control):
    states = states_in_range(saved.result.problem, 50)
    assert control(states + np.array((-2 * np.pi, 0))) == pytest.approx(saved.original(states), abs=2e-4)
    beyond = states * (1, 0.1) + (0, 2 * np.pi)
    assert control(beyond) == pytest.approx(saved.original(beyond), abs=2e-4)


@pytest.mark.parametrize("saved", ["laws"], indirect=True)
def test_a_law_that_has_no_value_gives_the_equilibrium_input(control):
    assert control(np.array([[0.0, -8.0]]))[0] == pytest.approx([0.3, 8 + np.sqrt(2), 0.25])


def test_the_test_vectors_pass_in_c_and_in_onnxruntime(saved, tmp_path):
    sources = [saved.folder / "test_vectors.c", saved.folder / "controller.c"]
    subprocess.run([tool("gcc"), *STRICT_C, *sources, "-lm", "-o", tmp_path / "vectors"], check=True)
    subprocess.run([tmp_path / "vectors"], check=True)
    onnx.checker.check_model(saved.folder / "controller.onnx", full_check=True)
    assert_vectors_pass(saved, onnx_runner(saved.folder / "controller.onnx"))


def assert_vectors_pass(saved, run):
    cases = json.loads((saved.folder / "test_vectors.json").read_bytes())["vectors"]
    for case in cases:
        (output,) = run(np.array([[float(value) for value in case["state"]]], np.float32))
        assert ((case["low"] <= output) & (output <= case["high"])).all()
    assert {case["inside"] for case in cases} >= {True, False}


def test_the_test_vectors_pass_in_opencv(saved):
    net = pytest.importorskip("cv2").dnn.readNetFromONNX(str(saved.folder / "controller.onnx"))

    def run(state):
        net.setInput(state)
        return net.forward().reshape(1, -1)

    assert_vectors_pass(saved, run)


def test_the_header_names_just_the_functions_that_the_c_calls(saved, tmp_path):
    command = [tool("gcc"), "-std=c99", "-fno-builtin", "-fno-stack-protector", "-c"]
    subprocess.run([*command, saved.folder / "controller.c"], cwd=tmp_path, check=True)
    called = subprocess.check_output([tool("nm"), "-uj", tmp_path / "controller.o"], text=True).split()
    listed = (saved.folder / "controller.h").read_text().split("they need ")[1].split(".")[0]
    assert sorted(listed.split(", ")) == sorted(called)


def test_the_folder_stands_without_the_users_file_and_its_exports_are_made_again(saved):
    loaded = load_result(saved.folder)
    assert check_folder(saved.folder, loaded, loaded.certificate) == []
    if saved.path:
        assert str(saved.path.parent) not in (saved.folder / "result.json").read_text()
    policy = loaded.design.controller
    other = replace(policy, laws=read_policy(policy_problem(laws={"u": "w"})).laws * len(policy.laws))
    changed = replace(loaded, design=replace(loaded.design, controller=other))
    found = " ".join(check_folder(saved.folder, changed, loaded.certificate))
    assert all(f"controller.{kind}: is not the export" in found for kind in ("onnx", "c", "casadi"))


def test_laws_without_a_proof_compile_too(tmp_path):
    result = result_with(policy_problem(laws={"u": "-9*th"}, tables=(tables := no_angle())), tables)
    certificate = replace(result.certificate, witness=None, reason="none")
    save_result(replace(result, certificate=certificate), tmp_path, uncertified=True)
    assert CompiledController(tmp_path, 1, tmp_path).control([[0.125, 0], [7, 0]]).tolist() == [
        [-1.125],
        [-2],
    ]


def no_angle():
    return PENDULUM | {"states": PENDULUM["states"] | {"th": {"range": [-1.5, 1.5]}}}


@pytest.mark.parametrize("saved", ["mixed"], indirect=True)
@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (("limits",), [[-3, None]], "the problem's limits"),
        (("limits",), [1, 2], "rows of two numbers"),
        (("states",), ["w", "th"], "the problem's states"),
        (("laws",), ["u"], "cannot hold 'u'"),
        (("observations", 0), "sign(w)", "cannot hold 'sign'"),
        (("layers", 2, "bias"), [1.0], "has the shape"),
        (("layers", 2, "sources"), [3], "not earlier outputs"),
        (("layers", 4, "sources"), [0, 4], "of one size"),
        (("layers", 1, "bounds"), None, "no bounds"),
        (("layers", 1, "bounds", 0), [1, -1], "no bounds"),
    ],
)
def test_a_stored_policy_that_does_not_fit_is_refused(saved, path, value, cause, tmp_path):
    data = json.loads((saved.folder / "result.json").read_bytes())
    owner = data["design"]["controller"]
    for key in path[:-1]:
        owner = owner[key]
    owner[path[-1]] = value
    (tmp_path / "result.json").write_text(json.dumps(data))
    with pytest.raises(InputError, match=cause):
        load_result(tmp_path)
