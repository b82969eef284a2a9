"""The safety filter in ONNX, C, CasADi and python-control, and in the one call and the FMU."""

import ctypes
import subprocess
from types import SimpleNamespace

import casadi
import numpy as np
import pytest
from law_results import onnx_call, walled_filter, written
from made_results import STRICT_C, tool

from ddneural.export.control_system import filter_system
from ddneural.proof.filtering.part import filter_of
from ddneural.system.memory import MEMORY_NUMPY


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = written(walled_filter(), tmp_path_factory.mktemp("filter"))
    for arguments in (
        ["-shared", "-fPIC", "loop.c", "-o", "filter.so"],
        ["test_vectors.c", "-o", "vectors"],
    ):
        subprocess.run([tool("gcc"), *STRICT_C, *arguments, "controller.c", "-lm"], cwd=folder, check=True)
    library, saved = (
        ctypes.CDLL(str(folder / "filter.so")),
        casadi.Function.load(str(folder / "filter.casadi")),
    )

    def in_c(*arguments):
        arrays = [np.float32(argument) for argument in (*arguments, [0], [0])]
        library.ddneural_filter(*(array.ctypes for array in arrays))
        return arrays[-2:]

    ports = {
        "onnx": onnx_call(folder / "filter.onnx"),
        "c": in_c,
        "casadi": lambda *arguments: [answer.full().ravel() for answer in saved(*arguments)],
    }
    return SimpleNamespace(folder=folder, library=library, ports=ports)


def stored_filter():
    return filter_of(walled_filter().design, walled_filter().certificate.witness)


@pytest.mark.parametrize("port", ["onnx", "c", "casadi"])
def test_it_passes_or_changes_a_command_as_the_stored_filter_does(exported, port):
    points = np.float32(np.random.default_rng(0).uniform(-0.8, 0.8, (300, 4))).astype(float)
    state, proposed, last = points.T[:2], points.T[2:3], points.T[3:]
    (expected,) = stored_filter().update(MEMORY_NUMPY, state, proposed, last, lambda u: np.clip(u, -1, 1))
    actions, overridden = np.hstack([exported.ports[port](x[:2], x[2:3], x[3:]) for x in points])
    assert actions == pytest.approx(expected, abs=1e-5)
    assert (overridden == (actions != proposed[0])).all() and 0.1 < overridden.mean() < 0.9


@pytest.mark.parametrize("port", ["onnx", "c", "casadi"])
def test_odd_arguments_give_a_finite_command_within_the_limits(exported, port):
    def answer(state=(0.0, 0.0), proposed=0.5, last=0.0):
        return np.ravel(exported.ports[port](state, [proposed], [last])).tolist()

    assert answer() == answer(last=np.nan) == [0.5, 0]
    assert answer(proposed=np.nan) == answer(proposed=np.inf) == answer(state=(np.nan, 0.0)) == [0, 1]
    assert answer(proposed=-3e38) == [-1, 1]
    assert answer(state=(0.29, 0.5), proposed=np.nan)[0] < 0


def test_the_constraint_cuts_the_certified_set(exported):
    inside = onnx_call(exported.folder / "certified_set.onnx")
    for state, expected in (([-0.5, 0.0], 1), ([0.5, 0.0], 0), ([0.0, 1.5], 0), ([np.nan, 0.0], 0)):
        assert inside(state)[0] == exported.library.ddneural_inside(np.float32(state).ctypes) == expected


def test_the_vectors_pass(exported):
    assert subprocess.run([exported.folder / "vectors"]).returncode == 0


def test_the_one_call_filters_the_command(exported):
    memory, state, inputs, farthest = ctypes.create_string_buffer(256), np.zeros(2), np.zeros(1), 0.0
    for k in range(300):
        assert (
            exported.library.ddneural_update(
                memory, state.ctypes, None, np.array([0.25]).ctypes, inputs.ctypes
            )
            == 0
        )
        assert k > 5 or inputs[0] == 0.25
        state += 0.01 * np.array([state[1] + 0.005 * inputs[0], inputs[0]])
        farthest = max(farthest, state[0])
    assert 0.2 < farthest < 0.4  # with no filter, it would pass 1


def test_python_control_has_named_proposals():
    system = filter_system(walled_filter())
    assert (system.input_labels, system.output_labels) == (["x", "v", "u_proposed"], ["u"])
    assert system.output(0, [0.0], [0.0, 0.0, 0.5]) == [0.5]
    assert system.output(0, [0.0], [0.29, 0.5, 0.5])[0] < 0
