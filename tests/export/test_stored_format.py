"""A folder of format version 1 must open for good, and the manual's programs must run on it.

`format_1/` is a small proved result for a pendulum, saved under CasADi 3.6. Never write it again: if a test
here fails, the format or the text of an export has changed, and users' folders would fail in the same way.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from law_results import written
from made_results import STRICT_C, onnx_runner, states_in_range, tool

from ddneural.budget import Budget
from ddneural.export.folder.result_folder import check_folder, load_result
from ddneural.proof.recheck import recheck

STORED = Path(__file__).with_name("format_1")
ROOT = Path(__file__).resolve().parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)


def test_a_stored_result_opens_and_its_exports_match():
    result = load_result(STORED)
    states = states_in_range(result.problem, 20)
    assert onnx_runner(STORED / "controller.onnx")(states) == pytest.approx(
        result.design.controller(states), abs=1e-4
    )
    assert check_folder(STORED, result, result.certificate) == []


def test_a_stored_result_is_proved_again():
    result = load_result(STORED)
    fresh = recheck(result.design, result.certificate.witness, Budget())
    assert fresh.certified, fresh.reason
    assert fresh.volume == pytest.approx(result.certificate.volume, rel=0.02)


def test_the_robot_example_brings_the_pendulum_upright():
    printed = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "run_on_robot.py", STORED], text=True
    )
    first, last = np.array(re.findall(r": (\S+) -> (\S+)", printed), dtype=float).T - (np.pi, 0)
    assert np.abs(first).min() > 0.1
    assert np.abs(last).max() < 0.01


def test_the_python_in_the_manual_runs(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path / "result")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("exports.md", "python") + blocks("robot.md", "python")), names)
    assert names["rate"].shape == (1, 1)
    assert names["loop"].nstates == 2
    assert names["torque"] == pytest.approx(names["result"].design.controller(names["obs"]).item(), abs=1e-4)


def test_the_c_in_the_manual_compiles(tmp_path):
    (written(load_result(STORED), tmp_path) / "tick.c").write_text(blocks("robot.md", "c")[0])
    options = [*STRICT_C, "-Wno-missing-prototypes"]
    subprocess.run([tool("gcc"), *options, "-c", "tick.c"], cwd=tmp_path, check=True)
