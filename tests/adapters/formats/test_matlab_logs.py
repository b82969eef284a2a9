"""MAT files with tables, and the layouts of Modelica results."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from log_samples import RUN, SIGNALS, WRITERS, arrays, assert_reads, refusal

from ddneural.adapters import inspect_log

DURATIONS = pd.to_timedelta(RUN.index * 10, unit="ms").as_unit("ms")


def characters(rows):
    return np.array([row.ljust(16) for row in rows])


@pytest.mark.parametrize("version", ["4", "5"])
def test_a_modelica_result_of_layout_1_0(version, tmp_path):
    tables = {"Aclass": characters(["Atrajectory", "1.0", ""]), "names": characters(["Time", *SIGNALS])}
    scipy.io.savemat(tmp_path / "dsres.mat", {**tables, "data": RUN.to_numpy()}, format=version)
    assert assert_reads(tmp_path / "dsres.mat") == ""


@pytest.mark.parametrize("shape", [(0, 0), (2, 0), (0, 1)])
def test_a_modelica_result_with_no_constants_or_descriptions(shape, tmp_path):
    WRITERS["modelica.mat"](path := tmp_path / "dsres.mat")
    tables = {key: value for key, value in scipy.io.loadmat(path).items() if key[0] != "_"}
    del tables["description"]
    scipy.io.savemat(path, tables | {"data_1": np.empty(shape)}, format="4")
    assert assert_reads(path) == ""


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_tables_that_are_not_used(version, tmp_path):
    settings = [np.array([[(np.array([[gain]]),)]], [("gain", "O")]) for gain in (1.0, 2.0)]
    unused = pd.DataFrame({"settings": settings, "lists": [np.ones((1, 3)), np.ones((1, 2))], "n": [1.0, 2]})
    stored = {name: values[:, None] for name, values in arrays().items()}
    pytest.importorskip("matio").save_to_mat(
        path := tmp_path / "a.mat", {**stored, "T": unused}, version=version
    )
    assert assert_reads(path) == ""
    assert inspect_log(path).other == ("T.settings", "T.lists")


def test_a_variable_that_cannot_be_loaded_costs_no_other(tmp_path, monkeypatch):
    matio = pytest.importorskip("matio")
    stored, load = {name: values[:, None] for name, values in arrays().items()}, matio.load_from_mat
    matio.save_to_mat(path := tmp_path / "a.mat", {**stored, "odd": {"a": np.ones((1, 1))}})
    monkeypatch.setattr(
        matio,
        "load_from_mat",
        lambda p, variable_names: (
            load(p, variable_names=variable_names) if "odd" not in variable_names else 1 / 0
        ),
    )
    assert "'odd' cannot be read" in assert_reads(path)
    assert "'odd' cannot be read" in refusal(path, torque={"column": "odd.a"})


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("times", [DURATIONS, pd.Timestamp("2024-03-04") + DURATIONS])
@pytest.mark.filterwarnings("ignore:duration_to_mat")
def test_row_times_are_the_clock_under_any_name(times, version, tmp_path):
    timetable = RUN[SIGNALS].set_index(times.rename("Dauer"))
    assert assert_reads(timetable) == ""
    for frame in (timetable, timetable.assign(time=1.0), timetable.reset_index()):
        pytest.importorskip("matio").save_to_mat(path := tmp_path / "a.mat", {"TT": frame}, version=version)
        assert assert_reads(path) == assert_reads(path, time="Dauer") == ""
