"""Collected logs to the ONNX file, which then runs in the simulator with none of our code between."""

import runpy
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import ddneural
from ddneural.sims import edge_states
from ddneural.synthesis.training import schedule

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "in_simulators.py"))


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    """The size of the set is the benchmark's business."""
    monkeypatch.setattr(schedule.Plan, "of", lambda problem: schedule.Plan(500, 1e7, 0.07, 1))
    monkeypatch.setattr(schedule, "_BASELINE_PLAN", schedule.Plan(0, 1e7, 0.07, 1))


def synthesized(name, folder):
    """Starts well inside the certified set, and the exported controller."""
    plant = BENCHMARK["PLANTS"][name]
    result = BENCHMARK["synthesize_in"](plant, folder)
    assert result.certificate.certified
    comparison = ddneural.simulate(folder, plant=plant)
    assert comparison.neural.converged >= 0.9 and comparison.lqr.converged > 0.5
    session = onnxruntime.InferenceSession(folder / "controller.onnx")
    return 0.7 * edge_states(result, 10), lambda x: session.run(None, {"obs": np.float32([x])})[0][0]


def test_the_onnx_file_balances_the_mujoco_pendulum(tmp_path):
    mujoco = pytest.importorskip("mujoco")
    starts, controller = synthesized("mujoco", tmp_path / "out")
    model = mujoco.MjModel.from_xml_path(BENCHMARK["PLANTS"]["mujoco"])
    for start in starts:
        data = mujoco.MjData(model)
        data.qpos, data.qvel = start
        while data.time < 10:
            data.ctrl = controller([*data.qpos, *data.qvel])
            mujoco.mj_step(model, data)
        assert np.abs([data.qpos, data.qvel]).max() < 0.01


def test_the_onnx_file_balances_pendulum_v1(tmp_path):
    environment = pytest.importorskip("gymnasium").make("Pendulum-v1")
    starts, controller = synthesized("gymnasium", tmp_path / "out")
    for start in starts:
        environment.reset(seed=0)
        environment.unwrapped.state, state, truncated = start, start, False
        while not truncated:
            (cos, sin, speed), _, _, truncated, _ = environment.step(controller(state))
            state = np.arctan2(sin, cos), speed
        assert np.abs(state).max() < 0.01
