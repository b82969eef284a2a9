"""The ONNX and C files, run by onnxruntime and gcc, against the float64 networks."""

import dataclasses
import json
import subprocess
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from made_results import (
    CASES,
    PENDULUM,
    STRICT_C,
    CompiledController,
    made_result,
    onnx_runner,
    states_in_range,
    tool,
)

from ddneural.errors import InputError
from ddneural.export.folder.result_folder import save_result
from ddneural.export.wrapping import Wrap
from ddneural.proof.float32 import float32_error

HUGE = float(np.finfo(np.float32).max)


@pytest.fixture(scope="module", params=CASES)
def saved(request, tmp_path_factory):
    result, folder = made_result(*CASES[request.param]), tmp_path_factory.mktemp("result")
    save_result(result, folder)
    return result, folder


@pytest.fixture(scope="module", params=["onnx", "c"])
def runtime(request, saved, tmp_path_factory):
    result, folder = saved
    if request.param == "c":
        return CompiledController(folder, len(result.model.inputs), tmp_path_factory.mktemp("build"))
    return SimpleNamespace(
        control=onnx_runner(folder / "controller.onnx"), inside=onnx_runner(folder / "certified_set.onnx")
    )


def turn(problem):
    return np.array([2 * np.pi * state.angle for state in problem.states.values()])


def within(values, intervals):
    return ((intervals[:, 0] <= values) & (values <= intervals[:, 1])).all(axis=1)


def test_output_is_within_the_derived_bound_on_the_ranges_widened_by_the_noise(saved, runtime):
    result, _ = saved
    noise = [state.noise or 0 for state in result.problem.states.values()]
    ranges = result.problem.ranges + np.outer(noise, (-1, 1))
    states = np.vstack([ranges.T, np.random.default_rng(0).uniform(*ranges.T, size=(3000, len(ranges)))])
    error = np.abs(runtime.control(states) - result.design.controller(states)).max(axis=0)
    bound = float32_error(result.design.controller, ranges)
    assert (error <= bound).all()
    assert (bound < 5e-3 * result.design.controller.saturation.span).all()


def test_output_is_finite_and_within_the_limits_for_any_finite_state(saved, runtime):
    problem, rng = saved[0].problem, np.random.default_rng(1)
    shape = (1500, len(problem.states))
    states = rng.choice([-1, 1], shape) * np.minimum(10 ** rng.uniform(-45, 42, shape), HUGE)
    outputs = runtime.control(np.vstack([states, 1000 * states_in_range(problem, 500)]))
    assert np.isfinite(outputs).all()
    assert within(outputs, problem.limits).all()


def test_a_state_that_is_not_finite_gives_the_equilibrium_input_and_is_outside(saved, runtime):
    model = saved[0].model
    axes = np.eye(len(model.states), dtype=bool)
    states = np.vstack([np.where(axes, bad, model.state_equilibrium) for bad in (np.nan, np.inf, -np.inf)])
    assert (runtime.control(states) == model.input_equilibrium.astype(np.float32)).all()
    assert not runtime.inside(states).any()
    if isinstance(runtime, CompiledController):
        assert set(runtime.statuses) == {1}


def test_whole_turns_change_nothing(saved, runtime):
    result, _ = saved
    states = states_in_range(result.problem, 300)
    moved = states + np.outer(np.resize([-3, -1, 1, 2], 300), turn(result.problem))
    assert runtime.control(moved) == pytest.approx(result.design.controller(states), abs=1e-3)


@pytest.mark.parametrize("turns", [0, 1, -30, 1000])
def test_inside_is_never_said_of_a_state_outside_and_is_said_of_most_inside(saved, runtime, turns):
    result, _ = saved
    problem, lyapunov, level = result.problem, result.design.lyapunov, result.certificate.level

    def truth(states):
        copies = [states + k * turn(problem) for k in (-1, 0, 1)]
        return np.any([within(x, problem.ranges) & (lyapunov(x) <= level) for x in copies], axis=0)

    spread = problem.equilibrium + 1.2 * (states_in_range(problem, 1000) - problem.equilibrium)
    inner, outer = np.tile(problem.equilibrium, (len(spread), 1))[~truth(spread)], spread[~truth(spread)]
    for _ in range(35):  # ends far nearer to the edge than float32 can tell
        middle = (inner + outer) / 2
        inner, outer = np.where(truth(middle)[:, None], (middle, outer), (inner, middle))
    shift = turns * turn(problem)
    assert not runtime.inside(outer + shift).any()
    said = runtime.inside(spread + shift)[:, 0] == 1
    assert not (said & ~truth(spread)).any()
    assert said.sum() > (0.97 if abs(turns) < 2 else 0.6) * truth(spread).sum()


def test_inside_is_not_said_of_huge_states(saved, runtime):
    result, _ = saved
    axes = np.eye(len(result.model.states), dtype=bool)
    sizes = [*np.geomspace(1e4, HUGE, 50), *-np.geomspace(1e4, HUGE, 50)]
    assert not runtime.inside(
        np.vstack([np.where(axes, size, result.problem.equilibrium) for size in sizes])
    ).any()


@pytest.mark.parametrize(
    ("name", "output"), [("controller.onnx", "actions"), ("certified_set.onnx", "inside")]
)
def test_onnx_files_have_the_shape_that_robot_stacks_expect(saved, name, output):
    result, folder = saved
    model = onnx.load(folder / name)
    onnx.checker.check_model(model, full_check=True)
    assert (model.ir_version, [(o.domain, o.version) for o in model.opset_import]) == (7, [("", 13)])
    ports = [
        (port.name, port.type.tensor_type.elem_type, [d.dim_value for d in port.type.tensor_type.shape.dim])
        for port in (*model.graph.input, *model.graph.output)
    ]
    width = len(result.model.inputs) if output == "actions" else 1
    float32 = onnx.TensorProto.FLOAT
    assert ports == [("obs", float32, [1, len(result.model.states)]), (output, float32, [1, width])]
    assert output == "inside" or model.graph.node[-1].op_type == "Clip"
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    assert metadata["status"] == "certified"
    assert json.loads(metadata["states"]) == list(result.problem.states)
    limits = {name: entry.limits and list(entry.limits) for name, entry in result.problem.inputs.items()}
    assert json.loads(metadata["limits"]) == limits


def test_json_vectors_hold(saved, runtime):
    cases = json.loads((saved[1] / "test_vectors.json").read_text(encoding="utf-8"))["vectors"]
    states = np.array([[float(value) for value in case["state"]] for case in cases])
    for case, control, (inside,) in zip(cases, runtime.control(states), runtime.inside(states), strict=True):
        assert (case["low"] <= control).all()
        assert (control <= case["high"]).all()
        assert case["inside"] in (None, bool(inside))
    assert {case["inside"] for case in cases} == {True, False, None}


def test_c_names_stay_text(saved, tmp_path):
    result, folder = saved
    (tmp_path / "names.c").write_text(
        '#include <stdio.h>\n#include "controller.h"\n'
        "int main(void) { const char *x[] = DDNEURAL_STATE_NAMES, *u[] = DDNEURAL_INPUT_NAMES; int i;\n"
        "for (i = 0; i < DDNEURAL_STATES; ++i) puts(x[i]);\n"
        "for (i = 0; i < DDNEURAL_INPUTS; ++i) puts(u[i]);\nreturn 0; }\n"
    )
    subprocess.run([tool("gcc"), *STRICT_C, "-I", folder, "names.c"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"]).decode().splitlines()
    assert printed == [*result.model.states, *result.model.inputs]


def test_each_file_alone_tells_the_units(tmp_path):
    states = {
        "theta": {"range": [-1, 1], "rate": "omega", "column": 'enc "A" */', "scale": 0.25, "offset": -3},
        "omega": {"range": [-9, 9], "measured": False},
    }
    save_result(made_result({"states": states, "inputs": {"torque": {"scale": -2}}}), tmp_path)
    signals = {
        "theta": {"column": 'enc "A" */', "scale": 0.25, "offset": -3},
        "omega": {"column": None, "scale": 1, "offset": 0},
        "torque": {"column": "torque", "scale": -2, "offset": 0},
    }
    assert json.loads((tmp_path / "certificate.json").read_bytes())["signals"] == signals
    for name in ("controller.onnx", "certified_set.onnx"):
        metadata = {entry.key: entry.value for entry in onnx.load(tmp_path / name).metadata_props}
        assert json.loads(metadata["signals"]) == signals
    shows = [
        f"{{ const char *c[] = DDNEURAL_{kind}_COLUMNS; float s[] = DDNEURAL_{kind}_SCALES, "
        f"o[] = DDNEURAL_{kind}_OFFSETS; int i; for (i = 0; i < DDNEURAL_{kind}S; ++i) "
        'printf("%s|%g|%g\\n", c[i], (double)s[i], (double)o[i]); }'
        for kind in ("STATE", "INPUT")
    ]
    program = (
        f'#include <stdio.h>\n#include "controller.h"\nint main(void) {{ {"".join(shows)} return 0; }}\n'
    )
    (tmp_path / "units.c").write_text(program)
    subprocess.run([tool("gcc"), *STRICT_C, "units.c"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"], text=True).splitlines()
    assert printed == ['enc "A" */|0.25|-3', "|1|0", "torque|-2|0"]


@pytest.mark.parametrize("name", ["controller.onnx", "certified_set.onnx"])
def test_onnx_files_use_only_operators_that_were_tried_in_opencv(saved, name):
    tried = {"Add", "Sub", "Mul", "MatMul", "Tanh", "Floor", "Max", "Min", "Clip", "Slice", "Concat", "Where"}
    tried |= {"Equal", "GreaterOrEqual", "LessOrEqual", "Cast", "ReduceMin"}
    assert {node.op_type for node in onnx.load(saved[1] / name).graph.node} <= tried


def test_opencv_passes_the_vectors(saved):
    dnn = pytest.importorskip("cv2").dnn
    networks = [
        dnn.readNetFromONNX(str(saved[1] / f"{name}.onnx")) for name in ("controller", "certified_set")
    ]
    for case in json.loads((saved[1] / "test_vectors.json").read_bytes())["vectors"]:
        for network in networks:
            network.setInput(np.array([[float(value) for value in case["state"]]], np.float32))
        control, inside = (network.forward().ravel() for network in networks)
        assert ((case["low"] <= control) & (control <= case["high"])).all()
        assert case["inside"] in (None, inside.item())


def test_c_vectors_pass_on_the_host_and_catch_a_poor_tanh(saved, tmp_path):
    result, folder = saved
    build = [tool("gcc"), *STRICT_C, folder / "test_vectors.c", folder / "controller.c", "-lm"]
    subprocess.run(build, cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], capture_output=True).returncode == 0
    if result.design.controller.network.layers:
        subprocess.run([*build, "-Dtanhf=atanf"], cwd=tmp_path, check=True)
        assert b"FAILED" in subprocess.run([tmp_path / "a.out"], capture_output=True).stdout


def wrap_of(low, high, equilibrium=0.0, noise=None):
    theta = {"range": [low, high], "equilibrium": equilibrium, "angle": True, "noise": noise}
    result = made_result({**PENDULUM, "states": {**PENDULUM["states"], "theta": theta}})
    return Wrap.of(result.problem, result.model)


def test_the_window_is_about_the_equilibrium_unless_that_cuts_the_range():
    assert wrap_of(0, 4, equilibrium=1.5).start[0] == pytest.approx(1.5 - np.pi)
    assert wrap_of(-1, 5).start[0] == pytest.approx(2 - np.pi)
    assert wrap_of(-3.1, 1, noise=0.1).start[0] == pytest.approx(-1.05 - np.pi)


@pytest.mark.parametrize(
    ("half", "noise", "wrapped"),
    [(3.14, None, True), (3.14, 0.01, False), (np.pi, None, False), (10, None, False)],
)
def test_an_angle_is_wrapped_only_if_a_turn_holds_all_that_the_sensor_can_report(half, noise, wrapped):
    assert wrap_of(-half, half, noise=noise).wrapped == (wrapped, False)


def test_weights_beyond_float32_are_refused_before_anything_is_written(tmp_path):
    result = made_result()
    controller = result.design.controller
    network = dataclasses.replace(controller.network, linear=controller.network.linear * 1e36)
    design = dataclasses.replace(result.design, controller=dataclasses.replace(controller, network=network))
    with pytest.raises(InputError, match="does not fit in float32"):
        save_result(dataclasses.replace(result, design=design), tmp_path)
    assert not list(tmp_path.iterdir())
