"""Ordinary files with something odd about them."""

import gzip
import struct
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from log_samples import JOINT, RUN, SIGNALS, WRITERS, arrays, assert_reads, problem, refusal, table

from ddneural.adapters import inspect_log, read_runs

STATE = {"position": {"column": "state[0]"}, "velocity": {"column": "state[1]"}}


@pytest.mark.parametrize(
    "name",
    [
        "run.csv",
        "run.xlsx",
        "run.parquet",
        "run.npz",
        "v5.mat",
        "v73.mat",
        "run.ulg",
        "run.mf4",
        "waveform.tdms",
        "ros1.bag",
        "ros2_sqlite",
        "ros2_mcap",
    ],
)
def test_no_path_is_taken_as_a_uri_or_a_pattern(name, tmp_path, monkeypatch):
    (tmp_path / "plain").mkdir()
    WRITERS[name](tmp_path / "plain" / name)
    folder = "file:run #2 [a]?%41"
    (tmp_path / "plain").rename(tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    for path in (f"{folder}/{name}", f"{folder}/*"):
        assert assert_reads(path, **JOINT if name.startswith("ros") else {}) == ""


def test_a_folder_with_brackets_is_not_its_neighbour(tmp_path):
    for folder, rows in (("run [2]", RUN), ("run 2", RUN[:50])):
        (tmp_path / folder).mkdir()
        rows.to_csv(tmp_path / folder / "a.csv", index=False)
    assert_reads(tmp_path / "run [2]" / "*.csv")


def test_a_backslash_that_toml_took_for_a_tab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    RUN.rename(columns={"torque": r"rig\torque"}).to_csv("logs/test.csv", index=False)
    wrong = tomllib.loads('log = "logs\\test.csv"\ncolumn = "rig\\torque"')
    advice = refusal(wrong["log"]), refusal("logs/test.csv", torque={"column": wrong["column"]})
    assert all(r"\t is a tab" in text for text in advice)
    log, column = (
        tomllib.loads("x = " + text.split("so write ")[1].split(" in ")[0])["x"] for text in advice
    )
    assert_reads(log, torque={"column": column})


def test_two_states_that_share_a_column():
    _, (warning,) = read_runs(problem(velocity={"column": "position"}), RUN)
    assert "states.position.column and states.velocity.column are the same column" in warning
    assert assert_reads(RUN, velocity={"derivative_column": "torque"}) == ""


def test_the_rate_of_a_signal_in_bursts_is_its_mean():
    bursts = (np.arange(100)[:, None] * 0.15 + np.arange(3) * 0.0005).ravel()
    paused = np.r_[:200, 1000:1200] / 100
    few = (np.arange(3)[:, None] * 7.5 + np.arange(111) * 0.0005).ravel()
    rates = [inspect_log({"time": t, "x": np.sin(t)}).signals["x"].timing.rate for t in (bursts, few, paused)]
    assert rates == pytest.approx([299 / 14.851, 332 / 15.055, 100])


@pytest.mark.parametrize("blank", [0, 4095, 4096])
@pytest.mark.parametrize("kept", [1, 3, 30])
def test_every_whole_sample_of_a_ulog_that_is_cut_short(kept, blank, tmp_path):
    WRITERS["run.ulg"](path := tmp_path / "run.ulg")
    path.write_bytes(path.read_bytes()[: -37 * 150 + kept] + bytes(blank))
    assert "cut short" in assert_reads(path, RUN[:250])


def test_a_ulog_with_a_dropout_and_a_topic_that_begins_like_each_field(tmp_path):
    WRITERS["run.ulg"](path := tmp_path / "run.ulg")
    formats = [
        struct.pack("<Hc", 23, b"F") + name + b":uint64_t timestamp;" for name in (b"pos", b"vel", b"tor")
    ]
    content = path.read_bytes()
    path.write_bytes(content[:16] + b"".join(formats) + content[16:] + struct.pack("<HcH", 2, b"O", 30))
    assert "1 dropout, the longest of 30 ms" in assert_reads(path)


def test_a_gzipped_table_that_is_cut_short(tmp_path):
    packed = gzip.compress(RUN.to_csv(index=False).encode(), compresslevel=0)
    (path := tmp_path / "log.csv.gz").write_bytes(packed[: packed.index(b"\n2.5,") + 38])
    assert "cut short" in assert_reads(path, RUN[:250])


def test_a_blank_end_of_a_gzipped_table_gives_no_rows(tmp_path):
    packed = gzip.compress(RUN.to_csv(index=False).encode(), mtime=0)
    for size in range(2000, 6000, 500):
        (path := tmp_path / "log.csv.gz").write_bytes(packed[:size] + bytes(4096))
        (run,), _ = read_runs(problem(), path)
        np.testing.assert_allclose(table(run), RUN[: len(run.time)], rtol=0, atol=1e-12)


def test_a_modelica_result_whose_simulation_was_stopped(tmp_path):
    WRITERS["modelica.mat"](path := tmp_path / "log.mat")
    tables = {k: v.T for k, v in scipy.io.loadmat(path, chars_as_strings=False).items() if k[0] != "_"}
    tables["Aclass"] = np.array([row.ljust(11) for row in ("Atrajectory", "1.1", "", "binTrans")])
    for key in ("name", "description"):
        tables[key] = np.array(["".join(row) for row in tables[key]])
    scipy.io.savemat(path, tables, format="4")
    assert assert_reads(path) == ""
    content = bytearray(path.read_bytes()[: -32 * 150 + 9])
    for stated in (400, 0):
        struct.pack_into("<i", content, content.index(b"data_2") - 12, stated)
        path.write_bytes(content)
        assert "cut short" in assert_reads(path, RUN[:250])


@pytest.mark.parametrize("spare", [np.ones((399, 1)), np.ones((399, 2)), np.ones((2, 2, 7))])
def test_a_mat_signal_whose_length_is_not_its_times(spare, tmp_path):
    entries = [(RUN[[name]].to_numpy(), name) for name in SIGNALS] + [(spare, "spare")]
    scope = {
        "time": RUN[["time"]].to_numpy(),
        "signals": np.array([entries], [("values", "O"), ("label", "O")]),
    }
    for content in ({"scope": scope}, {"log": arrays() | {"spare": spare}}):
        scipy.io.savemat(path := tmp_path / "log.mat", content)
        assert assert_reads(path) == ""
        names = [name for name in inspect_log(path).signals if "spare" in name]
        assert len(names) == (spare.shape[1] if spare.ndim == 2 else 0)
        for name in names:
            assert "has 399 values but" in refusal(path, torque={"column": name})


def test_a_field_called_time_is_used_when_it_is_named(tmp_path):
    entries = [(RUN[[name]].to_numpy(), name) for name in SIGNALS] + [(RUN[["time"]].to_numpy(), "Timestamp")]
    signals = np.array([entries], [("values", "O"), ("label", "O")])
    scipy.io.savemat(
        tmp_path / "log.mat", {"out": {"time": 2 * RUN[["time"]].to_numpy(), "signals": signals}}
    )
    assert_reads(tmp_path / "log.mat", time="timestamp")


@pytest.mark.parametrize("suffix", [".mat", ".parquet", ".mf4", ".tdms"])
def test_a_latin_1_byte_in_an_unrelated_string(suffix, tmp_path, capfd):
    path, text = tmp_path / f"log{suffix}", "20 QQC"
    if suffix == ".mat":
        scipy.io.savemat(path, arrays() | {"note": text, "about": {"note": text}})
    elif suffix == ".parquet":
        pytest.importorskip("pyarrow")
        RUN.assign(note=text).to_parquet(path, compression=None)
    elif suffix == ".mf4":
        with (asammdf := pytest.importorskip("asammdf")).MDF() as file:
            file.append(
                [
                    asammdf.Signal(RUN[n].to_numpy(), RUN.time.to_numpy(), name=n, comment=text)
                    for n in SIGNALS
                ]
            )
            file.save(path)
    else:
        with (nptdms := pytest.importorskip("nptdms")).TdmsWriter(path) as writer:
            writer.write_segment(
                [nptdms.ChannelObject("rig", n, v, {"note": text}) for n, v in arrays().items()]
            )
    assert text.encode() in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(text.encode(), b"20 \xb0 C"))
    assert assert_reads(path) == ""
    assert len(inspect_log(path).signals) >= 3 and capfd.readouterr() == ("", "")


def test_an_npz_archive_with_another_file_in_it(tmp_path):
    WRITERS["run.npz"](path := tmp_path / "run.npz")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("README.txt", "Swing-up")
    assert_reads(path)


def test_the_index_is_the_clock(tmp_path):
    pytest.importorskip("pyarrow")
    for index, keys in (
        (pd.RangeIndex(0, 4000, 10, name="time_ms"), {}),
        (pd.RangeIndex(0, 4000, 10), {"time_unit": "ms"}),
        (pd.Index(RUN.time.to_numpy()), {}),
        (pd.Index(RUN.time.to_numpy()), {"time": "index"}),
        (pd.timedelta_range(0, periods=400, freq="10ms"), {}),
    ):
        (frame := RUN[SIGNALS].set_index(index)).to_parquet(tmp_path / "log.parquet")
        for log in (tmp_path / "log.parquet", frame):
            is_guess = index.name is None and index.dtype.kind != "m" and "time" not in keys
            assert ("index is taken as the time" in assert_reads(log, **keys)) == is_guess
    RUN[SIGNALS].to_parquet(tmp_path / "log.parquet")
    assert "no column is called time" in refusal(tmp_path / "log.parquet")


@pytest.mark.parametrize("kind", ["list", "large", "fixed", "view", "tensor", "nested", "structs"])
def test_parquet_lists(kind, tmp_path):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    states, number = np.ascontiguousarray(RUN[SIGNALS[:2]]), pa.float64()
    rows = states.tolist()
    column, pattern = {
        "list": (pa.array(rows), "state[{}]"),
        "large": (pa.array(rows, pa.large_list(number)), "observation.state[{}]"),
        "fixed": (pa.array(rows, pa.list_(number, 2)), "state[{}]"),
        "view": (pa.array(rows, pa.list_view(number)), "state[{}]"),
        "tensor": (pa.FixedShapeTensorArray.from_numpy_ndarray(states), "state[{}]"),
        "nested": (pa.array([[row] for row in rows]), "state[0][{}]"),
        "structs": (pa.array([[{"x": x} for x in row] for row in rows]), "state[{}].x"),
    }[kind]
    stored = {
        "timestamp": RUN.time,
        "observation.state": column,
        "action": RUN[["torque"]].to_numpy().tolist(),
    }
    try:
        pq.write_table(pa.table(stored), path := tmp_path / "log.parquet", row_group_size=150)
    except pa.ArrowNotImplementedError:
        pytest.skip("this pyarrow cannot write that kind of list")
    names = pattern.format(0), pattern.format(1), "action[0]"
    assert assert_reads(path, **{s: {"column": n} for s, n in zip(SIGNALS, names, strict=True)}) == ""
    assert len(inspect_log(path).signals) == 4


def test_parquet_lists_that_are_short_or_absent(tmp_path):
    pytest.importorskip("pyarrow")
    rows = RUN[SIGNALS[:2]].to_numpy().tolist()
    rows[100], rows[200] = None, rows[200][:1]
    RUN[["time", "torque"]].assign(state=rows).to_parquet(tmp_path / "log.parquet")
    runs, _ = read_runs(problem(**STATE), tmp_path / "log.parquet")
    np.testing.assert_array_equal(np.vstack([table(run) for run in runs]), RUN.drop([100, 200]))


def test_parquet_columns_of_one_name(tmp_path):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    pq.write_table(pa.table(list(arrays().values()), ["time", "x", "x", "torque"]), tmp_path / "log.parquet")
    assert_reads(tmp_path / "log.parquet", position={"column": "x #1"}, velocity={"column": "x #2"})


@pytest.mark.parametrize("rate", [400, 2500])
@pytest.mark.parametrize(
    ("start", "style", "tolerance"),
    [
        (45413.5, "yyyy-mm-dd hh:mm:ss.000", 2e-6),
        (0.0, "[h]:mm:ss.000", 2e-9),
        (1 - 0.05 / 86400, "hh:mm:ss.000", 2e-9),
        (None, "yyyy-mm-dd hh:mm:ss.000", 2e-9),
    ],
)
def test_excel_times_keep_their_precision(rate, start, style, tolerance, tmp_path):
    book, time = pytest.importorskip("openpyxl").Workbook(), np.arange(len(RUN)) / rate
    book.active.append(list(RUN))
    for line, (seconds, row) in enumerate(zip(time, RUN[SIGNALS].to_numpy().tolist(), strict=True), start=2):
        book.active.append(
            [f"2024-05-01T12:00:{seconds:09.6f}" if start is None else start + seconds / 86400, *row]
        )
        book.active.cell(line, 1).number_format = style
    book.save(path := tmp_path / "log.xlsx")
    if start is None:  # strict workbooks store dates as ISO text
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        rows = [f'<c t="inlineStr"><is><t>{name}</t></is></c>' for name in RUN]
        rows = ["".join(rows)] + [
            f'<c t="d"><v>{stamp}</v></c>' + "".join(f"<c><v>{value}</v></c>" for value in values)
            for stamp, *values in book.active.iter_rows(min_row=2, values_only=True)
        ]
        before, _, rest = parts[sheet := "xl/worksheets/sheet1.xml"].decode().partition("<sheetData>")
        cells = "".join(f"<row>{row}</row>" for row in rows)
        parts[sheet] = f"{before}<sheetData>{cells}{rest[rest.index('</sheetData>') :]}"
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
    (run,), warnings = read_runs(problem(), path)
    assert not warnings
    np.testing.assert_allclose(run.time - run.time[0], time, rtol=0, atol=tolerance)


@pytest.mark.parametrize("period", [0, 0.01])
def test_impulse_responses(period):
    import control

    system = control.ss([[0, 1], [-9, -1]], [[0], [3]], np.eye(2), 0, states=SIGNALS[:2], inputs="torque")
    system = control.ss(system.sample(period), states=SIGNALS[:2], inputs="torque") if period else system
    response = control.impulse_response(system, RUN.time.to_numpy())
    torque = np.r_[100.0 if period else 0.0, np.zeros(399)]
    warning = assert_reads(response, np.column_stack([RUN.time, response.x[:, 0].T, torque]))
    assert warning == "" if period else "shows nothing of the input's effect" in warning


def test_an_angle_whose_equilibrium_is_still_to_be_solved():
    wrapped = RUN.assign(position=RUN.position % (2 * np.pi) + 2 * np.pi)
    assert_reads(wrapped, position={"angle": True, "equilibrium": "solve"})
