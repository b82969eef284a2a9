import contextlib
import gc
import pickle
import re
import shutil
import sqlite3
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from log_samples import (
    EPOCH_NS,
    JOINT,
    RUN,
    SIGNALS,
    WRITERS,
    arrays,
    assert_reads,
    problem,
    refusal,
    table,
    write_mdf,
)

from ddneural.adapters import inspect_log, read_runs
from ddneural.errors import InputError
from ddneural.identification import identify_runs
from ddneural.runs import Run


@pytest.fixture(scope="module", params=WRITERS)
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / request.param
    WRITERS[request.param](path)
    return path, JOINT if request.param.startswith("ros") else {}


def data_file(path):
    return next(p for p in path.iterdir() if p.suffix != ".yaml") if path.is_dir() else path


def test_each_format_gives_the_same_run(saved):
    path, columns = saved
    assert assert_reads(path, **columns) == ""
    assert assert_reads(data_file(path), time="time", **columns) == ""


def test_each_format_identifies_the_true_model(saved):
    path, columns = saved
    task = problem(**columns)
    equation = identify_runs(task, read_runs(task, path)[0]).to_json()["equations"]["velocity"]
    found = [equation[term]["value"] for term in task.model.library]
    np.testing.assert_allclose(found, [-9, -0.5, 3], rtol=2e-3)


def test_each_format_is_inspected(saved):
    signals = inspect_log(saved[0]).to_json()["signals"]
    velocity = next(s for name, s in signals.items() if name.endswith("velocity") and "grip" not in name)
    assert (velocity["count"], velocity["gaps"]) == (len(RUN), 0)
    expected = [RUN.velocity.min(), RUN.velocity.max(), 100]
    assert [velocity[key] for key in ("min", "max", "rate")] == pytest.approx(expected)


def test_a_missing_signal_names_the_nearest(saved):
    path, columns = saved
    misspelt = columns.get("velocity", {"column": "velocity"})["column"].replace("city", "ctiy")
    message = refusal(path, **{**columns, "velocity": {"column": misspelt}})
    assert str(path) in message and "states.velocity.column" in message
    assert "velocity'" in message.split("did you mean")[1]


@pytest.mark.parametrize("share", [0, 0.002, 0.31, 0.67, 0.9])
def test_a_file_that_is_cut_short_never_passes_in_silence(saved, share, tmp_path, capfd):
    path, columns = saved
    copy = tmp_path / path.name
    (shutil.copytree if path.is_dir() else shutil.copy)(path, copy)
    content = data_file(path).read_bytes()
    content = content[: int(share * len(content))]
    if path.suffix in (
        ".csv",
        ".tsv",
        ".txt",
        ".log",
    ):  # text that stops at the end of a value is a shorter log
        content = content[: content.rfind(b"\n") + 9]
    data_file(copy).write_bytes(content)
    try:
        (run,), warnings = read_runs(problem(**columns), copy)
    except InputError as error:
        assert str(copy) in str(error)
        assert share < 0.9 or not re.search(r"csv|tsv|txt|ros1|mcap|ulg|tdms", path.name)
    else:
        assert "cut short" in " ".join(warnings)
        np.testing.assert_allclose(table(run), RUN[: len(run.time)], rtol=0, atol=1e-12)
    gc.collect(0)
    assert capfd.readouterr() == ("", "")


def test_a_mislabelled_file_is_refused(saved, tmp_path):
    path = data_file(saved[0])
    wrong = tmp_path / ("log.parquet" if path.suffix in (".csv", ".tsv", ".txt", ".log") else "log.csv")
    shutil.copy(path, wrong)
    assert any(cause in refusal(wrong) for cause in ("rename it", "name it .csv", "binary data"))


@pytest.mark.parametrize(
    ("name", "module", "library", "extra"),
    [
        ("run.xlsx", "spreadsheet", "openpyxl", "excel"),
        ("run.parquet", "parquet", "pyarrow", "parquet"),
        ("v73.mat", "matlab", "matio", "matlab"),
        ("ros1.bag", "ros.decoding", "rosbags.typesys", "ros"),
        ("run.ulg", "ulog", "pyulog", "ulog"),
        ("run.mf4", "mdf", "asammdf", "mdf"),
        ("waveform.tdms", "tdms.reader", "nptdms", "tdms"),
        ("flight.bin", "ardupilot", "pymavlink.DFReader", "ardupilot"),
        ("match.wpilog", "wpilog", "wpiutil.log", "wpilib"),
        ("run.h5", "hdf5", "h5py", "hdf5"),
    ],
)
def test_a_missing_library_names_the_install_command(name, module, library, extra, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name)
    for part in (module, "ros.reader"):
        monkeypatch.delitem(sys.modules, f"ddneural.adapters.formats.{part}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    assert f"pip install '.[{extra}]' in ddneural's folder" in refusal(tmp_path / name)


def test_pickles_are_not_loaded(tmp_path):
    np.savez(tmp_path / "log.npz", **{**arrays(), "torque": RUN.torque.to_numpy(object)})
    assert "'torque' is pickled" in refusal(tmp_path / "log.npz")
    (tmp_path / "log.pkl").write_bytes(pickle.dumps(arrays()))
    assert "a pickle" in refusal(tmp_path / "log.pkl")


def test_an_mdf_formula_may_only_be_arithmetic(tmp_path):
    write_mdf(tmp_path / "good.mf4", conversion={"formula": "2*X + 1e0"})
    assert_reads(tmp_path / "good.mf4", RUN.assign(position=2 * RUN.position + 1))
    write_mdf(tmp_path / "bad.mf4", conversion={"formula": "X + len('ab')"})
    assert "more than arithmetic" in refusal(tmp_path / "bad.mf4")


def test_invalid_mdf_samples_are_missing(tmp_path):
    write_mdf(tmp_path / "log.mf4", invalidation_bits=np.arange(len(RUN)) == 100)
    runs, _ = read_runs(problem(), tmp_path / "log.mf4")
    assert [len(run.time) for run in runs] == [100, 299]


def test_a_bag_whose_recorder_did_not_find_the_type(tmp_path):
    WRITERS["ros2_mcap_bare"](tmp_path / "bag")
    file = data_file(tmp_path / "bag")
    file.write_bytes(file.read_bytes().replace(b"ros2msg", b"unknown"))
    assert_reads(file, **JOINT)
    WRITERS["ros2_sqlite"](tmp_path / "other")
    with contextlib.closing(sqlite3.connect(data_file(tmp_path / "other"))) as database, database:
        database.execute(
            "UPDATE message_definitions SET encoding = 'unknown', encoded_message_definition = ''"
        )
    assert_reads(tmp_path / "other", **JOINT)


def test_a_database_cut_within_its_last_page(tmp_path):
    WRITERS["ros2_sqlite"](tmp_path / "bag")
    file = data_file(tmp_path / "bag")
    file.write_bytes(file.read_bytes()[:-5])
    assert "cut short" in refusal(tmp_path / "bag", **JOINT)


def test_a_bag_can_use_times_of_receipt(tmp_path):
    WRITERS["ros1.bag"](tmp_path / "log.bag")
    delayed = RUN.assign(time=RUN.time + np.arange(len(RUN)) % 4 / 1000)
    assert_reads(tmp_path / "log.bag", delayed, stamps="received", **JOINT)


@pytest.mark.parametrize("kind", ["rig/msg/Arm", "rig/msg/Arm x"])
def test_a_bag_with_its_own_message_type(kind, tmp_path):
    rosbag2 = pytest.importorskip("rosbags.rosbag2")
    definition = "uint8 IDLE=0\n" + "".join(f"float64 {name}\n" for name in SIGNALS)
    with rosbag2.Writer(tmp_path / "bag", version=8) as writer:
        connection = writer.add_connection("/arm", kind, msgdef=definition, rihs01="RIHS01_" + "0" * 64)
        for index, row in enumerate(RUN[SIGNALS].to_numpy()):
            writer.write(connection, EPOCH_NS + index * 10_000_000, b"\0\1\0\0" + row.astype("<f8").tobytes())
    if " " in kind:
        assert "not validly defined" in refusal(tmp_path / "bag")
    else:
        assert_reads(tmp_path / "bag")


def test_matrices_are_indexed_as_in_their_own_language(tmp_path):
    def columns(pattern, first):
        return {name: {"column": pattern.format(first + i)} for i, name in enumerate(SIGNALS, start=1)}

    scipy.io.savemat(tmp_path / "log.mat", {"tall": RUN.to_numpy(), "wide": RUN.to_numpy().T})
    assert_reads(tmp_path / "log.mat", time="tall(:,1)", **columns("tall(:,{})", 1))
    assert_reads(tmp_path / "log.mat", time="wide(1,:)", **columns("wide({},:)", 1))
    np.savez(tmp_path / "log.npz", log=RUN.to_numpy())
    assert_reads(tmp_path / "log.npz", time="log[0]", **columns("log[{}]", 0))


def test_sheets(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        pd.DataFrame({"mass": [1.5], "length": [0.5]}).to_excel(book, sheet_name="Setup")
        RUN.to_excel(book, sheet_name="First", startrow=3, startcol=2, index=False)
    assert_reads(path)
    with pd.ExcelWriter(path, mode="a") as book:
        RUN[:50].to_excel(book, sheet_name="Second")
    assert "data.sheet" in refusal(path)
    assert "did you mean 'Second'" in refusal(path, sheet="Secnd")
    assert_reads(path, RUN[:50], sheet="Second")


def test_logs_from_python():
    stamps = pd.to_datetime(EPOCH_NS + np.arange(len(RUN)) * 10_000_000, utc=True)
    run = Run(RUN[SIGNALS[:2]].to_numpy(), RUN[["torque"]].to_numpy(), RUN.time.to_numpy())
    for log in (RUN, arrays(), RUN.to_dict("list"), RUN.to_records(), RUN[SIGNALS].set_index(stamps), [run]):
        assert_reads(log)
    assert "has 399 values but 'time' has 400" in refusal({**arrays(), "torque": RUN.torque[1:]})
    assert "not a real number" in refusal({**arrays(), "torque": RUN.torque * 1j})
    assert "shape (400, 2)" in refusal(Run(run.inputs, run.inputs, run.time))
    assert "not a ndarray" in refusal(RUN.to_numpy())


def test_python_control_responses():
    import control

    system = control.ss([[0, 1], [-9, -1]], [[0], [3]], np.eye(2), 0, states=SIGNALS[:2], inputs="torque")
    response = control.forced_response(system, RUN.time.to_numpy(), RUN.torque.to_numpy())
    expected = np.column_stack([RUN.time, response.states.T, RUN.torque])
    assert "input_interpolation" in assert_reads(response, expected)
    assert assert_reads(response, expected, input_interpolation="linear") == ""
    two = control.ss(system.A, np.eye(2), np.eye(2), 0, states=SIGNALS[:2], inputs=["push", "torque"])
    steps = control.step_response(two, RUN.time.to_numpy())
    runs, _ = read_runs(problem(), steps)
    np.testing.assert_array_equal(
        table(runs[1])[:, 1:], np.column_stack([steps.states[:, 1].T, np.ones(400)])
    )
    np.testing.assert_array_equal(
        table(read_runs(problem(run="trace"), steps.to_pandas())[0][1]), table(runs[1])
    )


def test_paths_and_globs(tmp_path, monkeypatch):
    (tmp_path / "logs").mkdir()
    for name in ("a.csv", "b[1].csv"):
        RUN.to_csv(tmp_path / "logs" / name, index=False)
    task = problem(logs=["logs/*.csv", "logs\\b[1].csv"]).model_copy(update={"source": tmp_path / "p.toml"})
    runs, warnings = read_runs(task)
    assert [run.name for run in runs] == ["a.csv", "b[1].csv"]
    assert warnings == ("b[1].csv: listed more than once, read once",)
    monkeypatch.chdir(tmp_path / "logs")
    assert len(read_runs(task, ["a.csv"])[0]) == 1
    assert "did you mean 'a.csv'" in refusal("aa.csv")
    assert "folder" in refusal(tmp_path)
    assert "no logs" in refusal(None)


def test_limits_are_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(50_000_000_001)  # sparse, so it takes no room
    with pytest.raises(InputError, match="larger than the limit"):
        inspect_log(tmp_path / "huge.csv")
    (tmp_path / "huge.csv").write_bytes(b"1," * 4_000_000)
    assert "line is longer" in refusal(tmp_path / "huge.csv")
    monkeypatch.setattr("ddneural.adapters.log.MAX_VALUES", 1000)
    for name in ("run.csv", "run.npz", "v5.mat"):
        WRITERS[name](tmp_path / name)
        assert "more than the limit" in refusal(tmp_path / name)
