"""The observer in onnxruntime, gcc, CasADi and python-control, against its float64 formula."""

import ctypes
import hashlib
import json
import shutil
import subprocess
from dataclasses import replace

import casadi
import control
import numpy as np
import onnx
import pytest
from made_results import STRICT_C, CompiledController, onnx_runner, single, tool
from observed_results import cart_pole, observed, onnx_observer, pendulum, unproved

import ddneural
from ddneural.algebra import NUMPY
from ddneural.errors import InputError
from ddneural.export.control_system import controller_system, model_system, observer_system
from ddneural.export.folder.casadi_check import casadi_difference
from ddneural.export.folder.faults import stored_faults
from ddneural.export.folder.result_folder import check_folder, save_result
from ddneural.export.symbolic import observer_function, saved
from ddneural.proof.float32 import evaluation_error

HUGE = float(np.finfo(np.float32).max)
OK, NOT_FINITE, WARMING_UP = 0, 1, 2
CASES = {
    "pendulum": lambda: observed("pendulum"),
    "stepped": lambda: observed("stepped"),
    "cart-pole": lambda: unproved(cart_pole()),
}


class CObserver:
    def __init__(self, result, folder, build):
        self.library = CompiledController(folder, len(result.model.inputs), build).library
        self.size, self.updates, self.statuses = len(result.model.states), 0, []

    def __call__(self, sensors, last_actions, memory):
        kept, estimate = single([*memory, 0]), np.empty(self.size, np.float32)
        kept.view(ctypes.c_int)[-1] = self.updates
        arrays = kept, single(sensors), single(last_actions), estimate
        self.statuses.append(self.library.ddneural_observe(*(array.ctypes for array in arrays)))
        self.updates = kept.view(ctypes.c_int)[-1]
        return estimate.astype(float), kept[:-1].astype(float)


@pytest.fixture(scope="module", params=CASES)
def exported(request, tmp_path_factory):
    result, folder = CASES[request.param](), tmp_path_factory.mktemp("result")
    save_result(result, folder, uncertified=True)
    return result, folder


@pytest.fixture(scope="module", params=["onnx", "c", "casadi"])
def update(request, exported, tmp_path_factory):
    result, folder = exported
    if request.param == "casadi":
        function = casadi.Function.load(str(folder / "observer.casadi"))
        return lambda *arguments: [answer.full().ravel() for answer in function(*arguments)]
    if request.param == "c":
        return CObserver(result, folder, tmp_path_factory.mktemp("build"))
    return onnx_observer(folder)


def block_ranges(result):
    return np.vstack([result.problem.ranges[list(result.model.observer.measured)], result.problem.limits])


def blocks_in_range(result, count):
    ranges = block_ranges(result)
    return single(np.random.default_rng(0).uniform(*ranges.T, (count, len(ranges)))).astype(float)


def run(result, update, blocks):
    """The estimates and the memories, from an empty memory on."""
    observer = result.model.observer
    answers = [(None, np.zeros(observer.warm_up * observer.block_size))]
    for block in blocks:
        answers.append(update(*np.split(block, [len(observer.measured)]), answers[-1][1]))
    return [np.array(part) for part in zip(*answers[1:], strict=True)]


def test_the_estimate_is_within_the_float32_bound_and_the_memory_is_the_newest_history(exported, update):
    model, observer = exported[0].model, exported[0].model.observer
    blocks, window = blocks_in_range(exported[0], 200), observer.warm_up + 1
    estimates, memories = run(exported[0], update, blocks)
    histories = np.array([blocks[k - window : k][::-1].ravel() for k in range(window, len(blocks) + 1)])

    def formula(algebra, history):
        return observer.estimate(algebra, history, model.state_equilibrium, model.input_equilibrium)

    bound = evaluation_error(formula, np.tile(block_ranges(exported[0]), (window, 1)))
    assert (np.abs(estimates[window - 1 :] - formula(NUMPY, histories.T).T) <= bound).all()
    assert (bound < observer.error).all()
    assert np.array_equal(memories[window - 1 :], histories[:, : -observer.block_size])


def test_an_angle_may_be_read_on_any_turn(exported, update):
    result, blocks = exported[0], blocks_in_range(exported[0], 60)
    angles = [state.angle for state in result.problem.states.values() if state.measured] + [False]
    turns = 2 * np.pi * np.outer(np.random.default_rng(1).integers(-3, 4, len(blocks)), angles)
    plain, turned = (run(result, update, given)[0] for given in (blocks, blocks + turns))
    assert (np.abs(plain - turned) <= 0.05 * result.model.observer.error).all()


@pytest.mark.parametrize("invalid", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [0, -1], ids=["reading", "last action"])
def test_an_invalid_update_gives_nan_and_is_not_remembered(exported, update, invalid, place):
    blocks = blocks_in_range(exported[0], 8)
    spoilt = np.insert(blocks, 5, blocks[0], axis=0)
    spoilt[5, place] = invalid
    (estimates, memories), (clean, _) = (run(exported[0], update, given) for given in (spoilt, blocks))
    assert np.isnan(estimates[5]).all() and np.array_equal(memories[5], memories[4])
    assert np.array_equal(np.delete(estimates, 5, axis=0), clean)


def test_a_damaged_memory_is_emptied(exported, update):
    observer, (block,) = exported[0].model.observer, blocks_in_range(exported[0], 1)
    memory = np.tile(block, observer.warm_up)
    memory[-1] = np.nan
    estimate, memory = update(*np.split(block, [len(observer.measured)]), memory)
    assert np.isnan(estimate).all() and not memory.any()


def test_huge_readings_give_finite_estimates_and_are_forgotten(exported, update):
    result, random = exported[0], np.random.default_rng(2)
    blocks = blocks_in_range(result, result.model.observer.warm_up + 1)
    shape = (300, blocks.shape[1])
    huge = random.choice([-1, 1], shape) * np.minimum(10 ** random.uniform(20, 45, shape), HUGE)
    estimates, memories = run(result, update, np.vstack([huge, blocks]))
    assert np.isfinite(estimates).all() and np.isfinite(memories).all()
    assert np.array_equal(estimates[-1], run(result, update, blocks)[0][-1])


@pytest.mark.parametrize(
    ("place", "value", "status"), [(0, np.nan, NOT_FINITE), (0, 1.5, WARMING_UP), (-1, 11, WARMING_UP)]
)
def test_c_counts_the_warm_up_anew_after_a_signal_out_of_range(exported, tmp_path, place, value, status):
    result, warm_up = exported[0], exported[0].model.observer.warm_up
    blocks, update = blocks_in_range(result, 2 * warm_up + 4), CObserver(*exported, tmp_path)
    blocks[:2], blocks[warm_up + 2, place] = block_ranges(result).T, value
    run(result, update, blocks)
    assert update.statuses == [*[WARMING_UP] * warm_up, OK, OK, status, *[WARMING_UP] * warm_up, OK]


def test_the_vectors_pass_in_every_runtime(exported, update):
    updates = json.loads((exported[1] / "test_vectors.json").read_text())["updates"]
    blocks = np.array([case["sensors"] + case["last_actions"] for case in updates], dtype=float)
    low, high = (np.array([case[key] for case in updates], dtype=float) for key in ("low", "high"))
    estimates = run(exported[0], update, blocks)[0]
    assert np.where(np.isnan(low), np.isnan(estimates), (low <= estimates) & (estimates <= high)).all()
    assert {case["status"] for case in updates} == {"ok", "warming_up", "not_finite"}


@pytest.mark.parametrize(
    ("old", "new", "passes"),
    [
        ("", "", True),
        ("(c + d)", "c", False),
        ("kept[i] = history[i]", "kept[i] = history[BLOCK + i]", False),
        ("< DDNEURAL_WARM_UP", "< DDNEURAL_WARM_UP - 1", False),
    ],
)
def test_the_c_vectors_pass_and_catch_a_wrong_observer(exported, tmp_path, old, new, passes):
    folder = shutil.copytree(exported[1], tmp_path / "copy")
    (folder / "controller.c").write_text((folder / "controller.c").read_text().replace(old, new))
    subprocess.run([tool("gcc"), *STRICT_C, "test_vectors.c", "controller.c", "-lm"], cwd=folder, check=True)
    assert (subprocess.run([folder / "a.out"], capture_output=True).returncode == 0) == passes


def test_the_onnx_file_has_the_agreed_ports_and_the_folder_says_how_to_use_it(exported):
    (result, folder), observer = exported, exported[0].model.observer
    model, claims = onnx.load(folder / "observer.onnx"), json.loads((folder / "certificate.json").read_text())
    onnx.checker.check_model(model, full_check=True)
    assert (model.ir_version, model.opset_import[0].version) == (7, 13)
    sensors = [name for name, state in result.problem.states.items() if state.measured]
    n, p, k = len(result.model.states), len(sensors), observer.warm_up * (len(sensors) + 1)
    ports = [*model.graph.input, *model.graph.output]
    shapes = [(port.name, *(d.dim_value for d in port.type.tensor_type.shape.dim)) for port in ports]
    names = "sensors", "last_actions", "memory", "obs", "next_memory"
    assert shapes == [(name, 1, size) for name, size in zip(names, (p, 1, k, n, k), strict=True)]
    assert (claims["sensors"], claims["warm_up"]) == (sensors, observer.warm_up)
    errors = dict(zip(result.model.states, observer.error, strict=True))
    assert claims["estimate_error"] == (errors if result.certificate.certified else None)


def test_opencv_runs_the_observer(exported):
    network = pytest.importorskip("cv2").dnn.readNetFromONNX(str(exported[1] / "observer.onnx"))

    def update(*arguments):
        for name, value in zip(("sensors", "last_actions", "memory"), arguments, strict=True):
            network.setInput(single([value]), name)
        return [answer.ravel().astype(float) for answer in network.forward(["obs", "next_memory"])]

    blocks = blocks_in_range(exported[0], 40)
    blocks[20, 0] = np.nan
    found, wanted = (run(exported[0], runtime, blocks)[0] for runtime in (update, onnx_observer(exported[1])))
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("name", ["observer.onnx", "observer.casadi", "controller.c"])
def test_verify_notices_another_observer_even_with_its_digest(name, tmp_path):
    result, ours, other = observed("pendulum"), tmp_path / "ours", tmp_path / "other"
    observer = replace(result.model.observer, gain=result.model.observer.gain * 1.001)
    model = replace(result.model, observer=observer)
    save_result(replace(result, model=model, design=replace(result.design, model=model)), other)
    save_result(result, ours)
    assert not check_folder(ours, ddneural.load(ours), result.certificate)
    shutil.copy(other / name, ours / name)
    claims = json.loads((ours / "certificate.json").read_text())
    claims["files"][name] = hashlib.sha256((ours / name).read_bytes()).hexdigest()
    (ours / "certificate.json").write_text(json.dumps(claims))
    mismatches = check_folder(ours, ddneural.load(ours), result.certificate)
    assert mismatches == [f"{name}: is not the export of the stored result"]


def test_the_same_casadi_observer_in_other_bytes_is_accepted():
    function = observer_function(observed("pendulum"))
    arguments = [casadi.SX.sym("other", function.sparsity_in(k)) for k in range(3)]
    twin = casadi.Function(
        "observer", arguments, function(*arguments), function.name_in(), function.name_out()
    )
    assert saved(twin) != saved(function) and casadi_difference(saved(twin), saved(function)) is None


@pytest.mark.parametrize("proved", [True, False])
def test_inside_on_an_estimate_implies_that_the_state_is_certified(proved, tmp_path):
    result, random = observed("pendulum"), np.random.default_rng(0)
    if not proved:
        witness = replace(result.certificate.witness, estimate_level=0.0)
        result = replace(result, certificate=replace(result.certificate, witness=witness))
    save_result(result, tmp_path / "out")
    states = np.vstack([result.problem.equilibrium, random.uniform(*result.problem.ranges.T, (5000, 2))])
    estimates = states + result.model.observer.error * random.choice([-1, 1], states.shape)
    estimates[0] = states[0]
    truly, seemingly = (result.design.lyapunov(x) <= result.certificate.level for x in (states, estimates))
    assert (seemingly & ~truly).any()
    compiled = CompiledController(tmp_path / "out", 1, tmp_path)
    for inside in (onnx_runner(tmp_path / "out" / "certified_set.onnx"), compiled.inside):
        said = inside(estimates)[:, 0] == 1
        assert not (said & ~truly).any()
        assert said.sum() > 0.7 * truly.sum() if proved else not said.any()


def test_readings_that_span_a_turn_are_a_fault_even_if_the_estimates_do_not():
    tables = pendulum()
    tables["states"]["theta"] |= {"range": (0.05, 2 * np.pi - 0.05), "noise": 0.1}
    result = unproved(tables)
    model = replace(result.model, observer=replace(result.model.observer, error=np.array([0.01, 1.0])))
    assert "do not wrap it" in stored_faults(replace(result, model=model), 2)[0]


def test_python_control_closes_the_loop_through_the_observer():
    result = observed("pendulum")
    observer, controller = observer_system(result), controller_system(result)
    controller.update_names(inputs=observer.output_labels)
    plant = model_system(result).linearize([np.pi, 0], [0]).sample(0.01)

    def step(time, x, u, parameters):
        return [np.pi, 0] + plant.A @ (x - [np.pi, 0]) + plant.B @ u

    sampled = control.nlsys(step, states=2, inputs="u", outputs=["theta", "omega"], dt=0.01)
    outputs = ["theta", "omega", "omega_estimate"]
    loop = control.interconnect([sampled, observer, controller], inplist=[], outlist=outputs)
    start = np.zeros(loop.nstates)
    start[0] = np.pi + 0.05
    theta, omega, estimate = control.input_output_response(loop, np.arange(300) * 0.01, 0, start).outputs
    warm = result.model.observer.warm_up
    assert (
        np.abs(estimate - omega)[warm:].max() < 0.01 < 0.1 < np.abs(omega).max()
        and abs(theta[-1] - np.pi) < 1e-3
    )


def test_a_result_without_an_observer_has_no_trace_of_one(tmp_path):
    result = unproved(
        pendulum(observer=False)
        | {"states": {"theta": pendulum()["states"]["theta"], "omega": {"range": (-5, 5)}}}
    )
    save_result(observed("pendulum"), tmp_path)
    save_result(result, tmp_path, uncertified=True)
    assert (
        not list(tmp_path.glob("observer*")) and "warm_up" not in (tmp_path / "certificate.json").read_text()
    )
    with pytest.raises(InputError, match="has no observer"):
        observer_function(result)
