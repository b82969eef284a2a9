"""The writers know a function only by its description, so one with other ports needs no change to them."""

from pathlib import Path

import casadi
import control
import numpy as np
import onnx
import onnxruntime
import pytest

from ddneural.export.control_system import _system
from ddneural.export.embedded.onnx_file import OnnxGraph, onnx_bytes
from ddneural.export.embedded.operations import RECORDER
from ddneural.export.embedded.routines import Float32Function, Routine
from ddneural.export.folder.files import EXPORTS, export_files
from ddneural.export.folder.result_folder import load_result
from ddneural.export.interface import Float64Function, Port
from ddneural.export.ports import Ports
from ddneural.export.symbolic import in_casadi

RESULT = load_result(Path(__file__).with_name("released") / "format_2" / "observer")
STATES, INPUTS = RESULT.model.states, RESULT.model.inputs


class Integrating(Float64Function, Float32Function):
    """A law with a set point, an integrator and a slew limit. It holds its output if the state is NaN."""

    name, period = "integrating", 0.1
    inputs = (
        Port("obs", STATES),
        Port("last_actions", INPUTS, previous="actions"),
        Port("memory", unnamed=1, previous="next_memory"),
        Port("set_points", STATES[:1], suffix="_set_point"),
    )
    outputs = Port("actions", INPUTS), Port("next_memory", unnamed=1)

    def evaluate(self, algebra, state, last, memory, asked):
        total, valid = memory + (asked - state[:1]), algebra.finite(state, asked)
        moved = last + algebra.clip(total - last, np.array([[-0.5, 0.5]]))
        return algebra.choose(valid, moved, last), algebra.choose(valid, total, memory)

    def record(self, *arguments):
        return Routine(self.evaluate(RECORDER, *arguments))


ANGLES, ACTIONS = [0.0, 0.75, np.nan, 2.0], [0.5, 1.0, 1.0, 0.5]  # for a set point of 1


def run(update):
    last, memory, actions = 0.0, 0.0, []
    for angle in ANGLES:
        last, memory = (np.array(value).item() for value in update([angle, 0.0], [last], [memory], [1.0]))
        actions.append(last)
    return actions


def test_new_ports_reach_onnx():
    function = Integrating()
    content = onnx_bytes(OnnxGraph(), function, function.routine(), "", {})
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    names = ["obs", "last_actions", "memory", "set_points"]

    def update(*values):
        feed = {name: np.float32([value]) for name, value in zip(names, values, strict=True)}
        return session.run(["actions", "next_memory"], feed)

    assert run(update) == ACTIONS


def test_new_ports_reach_casadi():
    function = in_casadi(Integrating(), RESULT)
    assert function.name_in() == ["obs", "last_actions", "memory", "set_points"]
    assert run(function) == ACTIONS


def test_new_ports_reach_python_control():
    system = _system(Integrating(), RESULT, "law")
    assert system.input_labels == [*STATES, f"{STATES[0]}_set_point"]
    assert (system.output_labels, system.nstates, system.dt) == (list(INPUTS), 2, 0.1)
    # python-control interpolates its inputs, which would spread a NaN, so that update is left out.
    signals = [[0.0, 0.75, 2.0], [0.0] * 3, [1.0] * 3]
    response = control.input_output_response(system, 0.1 * np.arange(3), signals)
    assert np.ravel(response.outputs) == pytest.approx([0.5, 1.0, 0.5])


def test_each_file_has_the_ports_that_are_described():
    ports, files = Ports.of(RESULT), export_files(RESULT, uncertified=False)
    assert set(files) == {name for name in EXPORTS if not name.startswith("filter")}
    for function in ports.float32:
        graph = onnx.load_from_string(files[f"{function.name}.onnx"]).graph
        found = [
            (port.name, port.type.tensor_type.shape.dim[1].dim_value)
            for port in (*graph.input, *graph.output)
        ]
        assert found == [(port.name, port.size) for port in (*function.inputs, *function.outputs)]
    for function in ports.float64:
        saved = casadi.StringDeserializer(files[f"{function.name}.casadi"].decode()).unpack()
        found = [saved.size1_out(i) for i in range(saved.n_out())]
        assert found == [port.size for port in function.outputs]
