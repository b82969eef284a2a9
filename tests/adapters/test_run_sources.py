"""Runs that lie in several files, in a struct array, or in several windows."""

import hashlib
import os
import tomllib

import numpy as np
import pytest
import scipy.io
from log_samples import JOINT, RUN, SIGNALS, WRITERS, arrays, assert_reads, problem, refusal, table

import ddneural
from ddneural.adapters import draft_problem, read_runs
from ddneural.adapters.reading import read_logs
from ddneural.problem import parse_problem

TAGS = dict(zip(SIGNALS, ["angle", "speed", "in"], strict=True))
MIRRORED = RUN * [1, -1, -1, -1]


def columns(pattern):
    return {name: {"column": pattern.format(name=name, tag=tag)} for name, tag in TAGS.items()}


def write_run(folder, name, run=RUN):
    """As Simulink's To File blocks do, with every signal called ans."""
    for signal, tag in TAGS.items():
        stored = {"time": run.time.to_numpy(), "ans": run[signal].to_numpy()}
        scipy.io.savemat(folder / f"{name}_{tag}.mat", stored)
    return [str(folder / f"{name}_{tag}.mat") for tag in TAGS.values()]


def write_array(path, runs):
    rows = [tuple(run[name].to_numpy()[:, None] for name in RUN) for run in runs]
    scipy.io.savemat(path, {"tests": np.array([rows], [(name, "O") for name in RUN]), "mass": 2.0})
    return path


def assert_both(runs):
    np.testing.assert_allclose([table(run) for run in runs], [RUN, MIRRORED], rtol=0, atol=1e-12)


@pytest.mark.parametrize("pattern", ["{tag}", "{tag}/ans", "{tag}.ans"])
@pytest.mark.parametrize("time", [None, "time"])
def test_files_that_together_are_one_run(pattern, time, tmp_path):
    files = write_run(tmp_path, "prbs")
    write_run(tmp_path, "big_step", MIRRORED)
    found = read_logs(problem(logs=[files, [str(tmp_path / "big*")]], time=time, **columns(pattern)))
    assert_both(found.runs)
    assert found.runs[0].name == "prbs_angle.mat + prbs_speed.mat + prbs_in.mat" and not found.warnings
    content = b"".join((tmp_path / file).read_bytes() for file in files)
    assert found.files[0].sha256 == hashlib.sha256(content).hexdigest()


def test_files_of_one_run_keep_their_own_clocks_and_formats(tmp_path):
    late = RUN.assign(time=RUN.time + 1_700_000_000)
    late[["time", "position", "velocity"]].to_csv(states := tmp_path / "encoder.csv", index=False)
    np.savez(inputs := tmp_path / "drive.npz", time=late.time[100::2], torque=late.torque[100::2])
    (run,), _ = read_runs(problem(), [[states, inputs]])
    expected = RUN.assign(torque=RUN.torque[::2].repeat(2).to_numpy())[100:]
    np.testing.assert_allclose(table(run), expected, atol=1e-6)
    assert "could be 'encoder/time' or 'drive/time'" in refusal([[states, inputs]], torque={"column": "time"})


def test_files_with_no_clock_of_their_own(tmp_path):
    for name in RUN:
        scipy.io.savemat(tmp_path / f"{name}.mat", {name: RUN[name].to_numpy()})
    assert_reads([[tmp_path / "*.mat"]])
    assert_reads([[tmp_path / f"{name}.mat" for name in SIGNALS]], period=0.01)
    scipy.io.savemat(tmp_path / "torque.mat", {"torque": RUN.torque.to_numpy()[1:]})
    assert "has 399 values" in refusal([[tmp_path / "*.mat"]])


@pytest.mark.parametrize("pattern", ["{name}", "tests.{name}"])
def test_each_element_of_a_struct_array_is_a_run(pattern, tmp_path):
    path = write_array(tmp_path / "log.mat", [RUN, MIRRORED])
    for time in (None, "time", "tests.time"):
        runs, warnings = read_runs(problem(time=time, **columns(pattern)), path)
        assert_both(runs)
        assert [run.name for run in runs] == ["log.mat, element 1", "log.mat, element 2"] and not warnings
    assert_reads(path, MIRRORED, **columns("tests(2).{name}"))


def test_runs_in_cell_arrays(tmp_path):
    cells = {name: np.empty((1, 2), object) for name in SIGNALS}
    for name, cell in cells.items():
        cell[0, 0], cell[0, 1] = RUN[name].to_numpy(), MIRRORED[name].to_numpy()
    scipy.io.savemat(tmp_path / "log.mat", {**cells, "time": RUN.time.to_numpy()})
    assert_both(read_runs(problem(), tmp_path / "log.mat")[0])


def test_an_array_of_joints_is_not_taken_for_runs(tmp_path):
    joints = np.array([[(RUN.position.to_numpy(),)] * 2], [("position", "O")])
    others = {name: values for name, values in arrays().items() if name != "position"}
    scipy.io.savemat(tmp_path / "log.mat", {"joint": joints, **others})
    assert "could be 'joint(1).position' or 'joint(2).position'" in refusal(tmp_path / "log.mat")


def test_init_drafts_runs_of_both_kinds(tmp_path):
    files = write_run(tmp_path, "prbs") + write_run(tmp_path, "step", MIRRORED)
    for logs in (files, write_array(tmp_path / "log.mat", [RUN, MIRRORED])):
        tables = tomllib.loads(draft_problem(logs))
        assert_both(read_runs(parse_problem(tables))[0])
        assert ddneural.identify(tables).model.inputs == tuple(tables["inputs"])


def test_several_windows():
    runs, warnings = read_runs(problem(window=[[2, 3], [0.5, 1], [2.5, 3.5]]), RUN)
    for run, rows in zip(runs, (RUN[50:101], RUN[200:351]), strict=True):
        np.testing.assert_array_equal(table(run), rows)
    assert not warnings
    assert "data.window [[7.0, 8.0], [9.0, 10.0]]" in refusal(RUN, window=[[7, 8], [9, 10]])


def test_only_the_windows_are_held_against_the_model():
    pushed = RUN.assign(velocity=RUN.velocity + 5 * RUN.time.between(1.6, 1.9))
    keys = {"velocity": {"noise": 1e-3, "disturbance": 0.05}, "position": {"noise": 1e-3}}
    fit = ddneural.identify(problem(window=[[0, 1.5], [2, 4]], **keys), pushed).to_json()
    assert fit["equations"]["velocity"]["torque"]["value"] == pytest.approx(3, rel=0.02)
    with pytest.raises(ddneural.InputError):
        ddneural.identify(problem(window=[[0, 1.5], [1.5, 4]], **keys), pushed)


@pytest.mark.parametrize("name", [name for name in WRITERS if "bare" not in name and "series" not in name])
def test_a_file_name_that_is_not_utf_8(name, tmp_path):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / (os.fsdecode(b"Pr\xfcf_") + name))
    (run,), _ = read_runs(problem(**JOINT if name.startswith("ros") else {}), path)
    assert run.name == f"Pr?f_{name}" and len(run.time) == len(RUN)
