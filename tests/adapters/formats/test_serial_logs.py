"""Captures of a serial port, and tables in long form."""

import json

import numpy as np
import pandas as pd
import pytest
from log_samples import RUN, SIGNALS, assert_reads, problem, refusal, table

from ddneural.adapters import inspect_log, read_runs

STAMPS = pd.Timestamp("2024-03-04 23:59:58") + pd.to_timedelta(RUN.index * 10, unit="ms")
COLUMNS = {name: {"column": f"column{i}"} for i, name in enumerate(SIGNALS, start=1)}
LONG = RUN.melt("time", var_name="Name", value_name="Value").rename(columns={"time": "Timestamp"})
BY_TURNS = LONG.sort_values("Timestamp", kind="stable")


def lines(pattern):
    rows = zip(STAMPS, RUN.to_numpy().tolist(), strict=True)
    return "".join(
        pattern.format(s=f"{s:%H:%M:%S.%f}"[:-3], d=f"{s:%Y-%m-%d}", t=t, p=p, v=v, u=u) + "\n"
        for s, (t, p, v, u) in rows
    )


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "log.txt").write_text(content, encoding="utf-8")
        return tmp_path / "log.txt"

    return write


def assert_gives(path, expected=RUN, **keys):
    """Apart from the clock's origin."""
    (run,), warnings = read_runs(problem(**keys), path)
    np.testing.assert_allclose(table(run) - [run.time[0], 0, 0, 0], expected, rtol=0, atol=1e-9)
    return " ".join(warnings)


@pytest.mark.parametrize(
    "stamp", ["{s} -> ", "{s} > ", "[{s}] ", "[{d} {s}] ", "[ {t:.3f}] ", "{s} ", "{s}\t"]
)
@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " "])
def test_a_serial_monitors_stamp_is_the_clock(stamp, separator, save):
    path = save(lines(stamp + separator.join(["{p}", "{v}", "{u}"])))
    if separator.isspace() and stamp.strip() == "{s}":  # a plain table
        columns = {name: {"column": f"column{i}"} for i, name in enumerate(SIGNALS, start=2)}
        assert_gives(path, time="column1", **columns)
    else:
        assert "received" in assert_gives(path, **COLUMNS)


@pytest.mark.parametrize(
    "stamp",
    [
        "14:03:10.{:03} -> ",
        "14:03:10:{:03} -> ",
        "14:03:10,{:03} -> ",
        "14:03:10.{:03} ",
        "14:03:10.{:03} | ",
    ],
)
def test_whole_numbers_behind_a_stamp_are_no_decimal_comma(stamp, save):
    summary = inspect_log(save("".join(f"{stamp.format(10 * k)}{1004 + k},{127 - k}\n" for k in range(90))))
    found = {name: (s.min, s.max, round(s.timing.rate)) for name, s in summary.signals.items()}
    assert (summary.time, found) == ("time", {"column1": (1004, 1093, 100), "column2": (38, 127, 100)})


@pytest.mark.parametrize("start", ["DATA ", "Data: ", "0.5 "])
def test_a_comma_that_may_part_two_numbers_is_asked_about(start, save):
    path = save("".join(f"{start}{1004 + k},{127 - k}\n" for k in range(20)))
    assert "may be one number or two" in refusal(path)


def test_a_capture_that_a_spreadsheet_has_quoted(save):
    assert_gives(save(lines('"{s} -> {p}","{v}","{u}"')), **COLUMNS)


def test_a_first_row_with_a_bad_cell_does_not_become_the_names_in_silence(save):
    assert "though it holds numbers" in inspect_log(save("about " + lines("{t},{p},{v},{u}"))).notes[0]


def test_the_devices_header_remarks_and_clock(save):
    body = lines("14:03:10.010 -> {t},{p},{v},{u}").splitlines(keepends=True)
    head = "14:03:09.000 -> Booting rig 3\n14:03:09.500 -> time,position,velocity,torque\n"
    path = save(head + "".join(body[:99]) + "14:03:10.010 -> Limit reached\n" + "".join(body[99:]))
    assert assert_reads(path) == "log.txt: skipped 1 line of text, from line 102"


LABELLED = [
    "t:{t},position:{p},velocity:{v},torque:{u}",
    "torque={u} t={t} position={p} velocity={v}",
    "Time: {t} s\tPosition: {p} rad\tVelocity: {v} rad/s\tTorque: {u} Nm",
    "t = {t} s position = {p} rad velocity = {v} rad/s torque = {u}",
    "rig: t={t} mode=auto position={p} velocity={v} torque={u}",
    '{{"t": {t}, "arm": {{"position": {p}, "velocity": {v}}}, "ok": true, "torque": {u}}}',
    "{s} -> position:{p},velocity:{v},torque:{u}",
    "{s} -> position:{p}\n{s} -> velocity:{v}\n{s} -> torque:{u}",
    "t:{t},position:{p},velocity:{v}\nt:{t},torque:{u}",
    ">t:{t}\n>position:{p}\n>velocity:{v}\n>torque:{u}",
    "\x1b[0;32mt:{t},position:{p},velocity:{v},torque:{u}\x1b[0m",
    "time={d}T{s}Z position={p} velocity={v} torque={u}",
]


@pytest.mark.parametrize("pattern", LABELLED)
def test_labelled_numbers(pattern, save):
    assert_gives(save("Rig 3 is ready\n\n" + lines(pattern)))


@pytest.mark.parametrize("separator", [",", "\n"])
def test_labelled_numbers_with_no_clock(separator, save):
    path = save(lines(separator.join(["position:{p}", "velocity:{v}", "torque:{u}"])))
    assert ("as one sample" in assert_reads(path, period=0.01)) == (separator == "\n")
    assert {name: s.count for name, s in inspect_log(path).signals.items()} == dict.fromkeys(SIGNALS, 400)


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("t={t} arm: x={p} y={v} motor: x={u} y=0", ["arm/x", "arm/y", "motor/x"]),
        ("arm t={t} x={p} y={v}\nmotor t={t} x={u} y=0", ["arm/x", "arm/y", "motor/x"]),
        ("t: {t} state: {p},{v},{u}", ["state[0]", "state[1]", "state[2]"]),
        ("t:{t},q[0]:{p},q[1]:{v},motor 1:{u}", ["q[0]", "q[1]", "motor 1"]),
    ],
)
def test_one_label_never_mixes_two_signals(pattern, names, save):
    columns = {s: {"column": n} for s, n in zip(SIGNALS, names, strict=True)}
    assert_reads(save(lines(pattern)), **columns)


def test_labelled_numbers_with_decimal_commas(save):
    path = save(lines("t:{t};position:{p};velocity:{v};torque:{u}").replace(".", ","))
    assert 'data.decimal to ","' in refusal(path)
    assert_reads(path, decimal=",")


def test_a_table_with_labels_in_a_remark_stays_a_table(save):
    assert_reads(save("Rig 3\n" + RUN.assign(status="a=1 b=2 c=3 d=4 e=5").to_csv(index=False)))
    assert_reads(save("note,time,position,velocity,torque\n" + lines("gain=3,{t},{p},{v},{u}")))
    assert_reads(
        save("time,position,velocity,torque,note\n" + lines("{t},{p},{v},{u}," + json.dumps("a: 1")))
    )


@pytest.mark.parametrize(
    "pattern", ["{t:.2f},{p:.9f},{v:.9f},{u:.9f}", "t:{t:.2f},x:{p:.9f},y:{v:.9f},z:{u:.9f}"]
)
def test_a_first_line_that_is_cut_anywhere_is_dropped(pattern, save):
    text = lines(pattern).split("\n", 123)[-1]
    names = ["t", "x", "y", "z"] if ":" in text else [f"column{i}" for i in (1, 2, 3, 4)]
    keys = {"time": names[0], **{s: {"column": n} for s, n in zip(SIGNALS, names[1:], strict=True)}}
    assert assert_reads(save(text), RUN[123:], **keys) == ""
    for start in range(1, text.index("\n")):
        assert "line 1 is dropped" in assert_reads(save(text[start:]), RUN[124:], **keys), text[start:][:50]


def test_a_labelled_last_line_that_is_cut(save):
    text = lines("t:{t},position:{p:.9f},velocity:{v:.9f},torque:{u:.9f}")
    assert assert_reads(save(text[:-1])) == ""
    for lost in (4, 16, 26):
        assert "cut short" in assert_reads(save(text[:-lost]), RUN[:-1])


LONG_FORMS = {
    "by turns": BY_TURNS.to_csv(index=False),
    "in blocks": LONG.to_csv(index=False),
    "with an index": LONG.to_csv(),
    "decimal commas": BY_TURNS.to_csv(index=False, sep=";", decimal=","),
    "spaces": BY_TURNS.to_csv(index=False, sep=" "),
    "no header": BY_TURNS.to_csv(index=False, header=False),
    "other words": BY_TURNS.to_csv(index=False, header=["Zeit", "Was", "Zahl"]),
    "other order": BY_TURNS.assign(unit="")[["Name", "Value", "unit", "Timestamp"]].to_csv(index=False),
    "values of other types": "Timestamp,Name,Value\n"
    + '0.0,mode,"auto, slow"\n0.0,pose,"[1.0, 2.0]"\n' * 3
    + lines('{t},"/rig/position",{p}\n{t},/rig/velocity,{v}\n{t},on,true\n{t},/rig/torque,{u}\n{t},say,hi'),
    "two keys": "time,joint,signal,value\n"
    + lines("{t},arm,position,{p}\n{t},arm,velocity,{v}\n{t},arm,torque,{u}\n{t},grip,force,7"),
    "the time last": "entity_id,state,changed\n"
    + lines("position,{p},{d} {s}\nvelocity,{v},{d} {s}\ntorque,{u},{d} {s}"),
    "a serial monitor": lines("{s} -> position,{p}\n{s} -> velocity,{v}\n{s} -> torque,{u}"),
}


@pytest.mark.parametrize("form", LONG_FORMS)
def test_rows_that_name_their_signal(form, save):
    assert_gives(path := save(LONG_FORMS[form]))
    signals = [s for name, s in inspect_log(path).signals.items() if name.endswith(tuple(SIGNALS))]
    assert [(s.count, round(s.timing.rate)) for s in signals] == [(400, 100)] * 3


def test_long_rows_with_keys_of_the_problem(save, tmp_path):
    assert assert_reads(save(LONG_FORMS["by turns"]), time="Timestamp") == ""
    assert "no signal 'Value'" in refusal(save(LONG_FORMS["by turns"]), torque={"column": "Value"})
    assert "'oops'" in refusal(save(LONG_FORMS["by turns"] + "4.0,torque,oops\n"))
    twice = pd.concat([BY_TURNS.assign(trial="a"), BY_TURNS.assign(trial="b")]).to_csv(index=False)
    assert [run.name for run in read_runs(problem(run="trial"), save(twice))[0]] == [
        "log.txt, run a",
        "log.txt, run b",
    ]
    pytest.importorskip("openpyxl")
    BY_TURNS.to_excel(tmp_path / "log.xlsx", index=False)
    assert_reads(tmp_path / "log.xlsx")


def test_rows_of_several_values_that_name_their_source(save):
    columns = {"position": "arm/a", "velocity": "arm/b", "torque": "motor/a"}
    path = save("time,sensor,a,b\n" + lines("{t},arm,{p},{v}\n{t},motor,{u},0"))
    assert_reads(path, **{name: {"column": column} for name, column in columns.items()})
    columns = {"position": "ARM/column3", "velocity": "ARM/column4", "torque": "MOT/column3"}
    path = save(lines("ARM,{t},{p},{v}\nMOT,{t},{u}"))
    assert_reads(path, time="column2", **{name: {"column": column} for name, column in columns.items()})


def test_settings_above_a_table_and_a_signal_called_sensor_are_no_keys(save):
    for settings in ("Name,Value\nmass,1\nlength,2\n\n", "Parameter,Value,Unit,Note\nmass,1,kg,arm\n"):
        assert list(inspect_log(save(settings + RUN.to_csv(index=False))).signals) == list(RUN)
    log = pd.DataFrame({"time": RUN.time, "sensor": np.arange(400) // 2 % 3, "value": RUN.torque})
    assert list(inspect_log(save(log.to_csv(index=False))).signals) == list(log)


def test_a_column_of_modes_is_no_key(save):
    path = save(RUN.assign(mode=["up", "down"] * 200, name="rig", value=1).to_csv(index=False))
    assert_reads(path)
    path = save(RUN.assign(mode=["up", "down"] * 200).to_csv(index=False))
    assert assert_reads(path) == "" and list(inspect_log(path).signals) == list(RUN)
