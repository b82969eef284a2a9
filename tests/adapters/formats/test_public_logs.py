"""The public logs, each against its format's own library."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import scipy.io

from ddneural.adapters import draft_problem, inspect_log, read_runs
from ddneural.adapters.formats.detection import read_log
from ddneural.adapters.log import Request
from ddneural.identification import identify_runs
from ddneural.problem import parse_problem
from ddneural.problem.file import load_problem


def assert_matches(path, expected):
    assert expected
    (log,) = read_log(path, Request(tuple(expected)))
    summary = inspect_log(path).to_json()["signals"]
    for name, values in expected.items():
        np.testing.assert_array_equal(log.channels[name].values, values, err_msg=name)
        if len(finite := np.asarray(values)[np.isfinite(values)]):
            assert [summary[name][key] for key in ("count", "min", "max")] == [
                len(finite),
                finite.min(),
                finite.max(),
            ]
    return log


def test_tables(shared):
    paths = sorted((shared / "logs").rglob("*.csv"))
    assert len(paths) >= 9
    for path in paths:
        frame = pd.read_csv(path, skiprows=[1] if "two_header" in path.name else None).select_dtypes("number")
        assert_matches(path, {name: frame[name].to_numpy() for name in frame.dropna(axis=1, how="all")})


def test_plain_matlab(shared):
    stored = scipy.io.loadmat(path := shared / "logs/hardware/emps/DATA_EMPS.mat")
    assert_matches(path, {name: values.ravel() for name, values in stored.items() if name[0] != "_"})


def test_timeseries(shared):
    stored = pytest.importorskip("matio").load_from_mat(
        path := shared / "logs/formats/matlab/v73_simout_ELE639.mat"
    )
    series = {f"ans.{name}": stored["ans"][name].item().properties for name in ("signal1", "signal2")}
    log = assert_matches(path, {name: s["Storage_"].properties["Data"].ravel() for name, s in series.items()})
    time = series["ans.signal2"]["TimeInfo"].properties["Time_"].ravel()
    assert len(time) == 140
    np.testing.assert_array_equal(log.channels["ans.signal2"].clock.values, time)


def test_modelica_obeys_its_own_kinematics(shared):
    states = {
        "phi": {"column": "revolute1.phi", "range": [-9, 9]},
        "w": {"column": "revolute1.w", "range": [-9, 9]},
    }
    task = parse_problem({"states": states, "inputs": {"a": {"column": "revolute1.a"}}})
    (run,), (warning,) = read_runs(task, shared / "logs/formats/modelica/DoublePendulum_Dymola-2012.mat")
    assert len(run.time) == 501 and "1 row with a repeated time" in warning
    np.testing.assert_allclose(np.gradient(run.states[:, 0], run.time)[1:-1], run.states[1:-1, 1], atol=0.1)
    assert np.ptp(run.states[:, 1]) > 5


def test_tdms(shared):
    file = pytest.importorskip("nptdms").TdmsFile.read(path := shared / "logs/formats/labview/raw1.tdms")
    channels = {f"Layer Data/{channel.name}": channel for channel in file["Layer Data"].channels()}
    log = assert_matches(path, {name: channel[:] for name, channel in channels.items()})
    assert len(channels) == 7
    for name, channel in channels.items():
        np.testing.assert_allclose(log.channels[name].clock.values, channel.time_track())


def test_mdf(shared):
    with pytest.importorskip("asammdf").MDF(path := shared / "logs/formats/mdf4/ASAP2_Demo_V171.mf4") as file:
        signals = {s.name: s for s in file.iter_channels() if s.samples.dtype.kind in "fiu"}
    log = assert_matches(path, {name: signal.samples for name, signal in signals.items()})
    for name, signal in signals.items():
        np.testing.assert_array_equal(log.channels[name].clock.values, signal.timestamps)


def test_ulog(shared):
    parsed = pytest.importorskip("pyulog").ULog(
        str(path := shared / "logs/formats/ulog/sample_log_small.ulg")
    )
    expected = {
        "vehicle_attitude/q[1]": parsed.get_dataset("vehicle_attitude").data["q[1]"],
        "sensor_combined/gyro_rad[0]": parsed.get_dataset("sensor_combined").data["gyro_rad[0]"],
        "actuator_outputs/1/output[0]": parsed.get_dataset("actuator_outputs", 1).data["output[0]"],
    }
    clock = assert_matches(path, expected).channels["vehicle_attitude/q[1]"].clock
    np.testing.assert_array_equal(clock.values, parsed.get_dataset("vehicle_attitude").data["timestamp"])


@pytest.mark.parametrize(
    ("bag", "topic", "field", "value", "count"),
    [
        (
            "ros1_bag/fake_joint_state.bag",
            "/fake_joints_state",
            "joint_2/position",
            lambda m: m.position[2],
            2725,
        ),
        ("ros1_bag/turtlesim_example.bag", "/turtle2/pose", "theta", lambda m: m.theta, 1344),
        ("ros2_sqlite3/rosbag2_test", "/battery", "voltage", lambda m: m.voltage, 1565),
    ],
)
def test_bags(shared, bag, topic, field, value, count):
    pytest.importorskip("rosbags")
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    with AnyReader(
        [path := shared / "logs/formats" / bag], default_typestore=get_typestore(Stores.LATEST)
    ) as reader:
        messages = reader.messages(reader.topics[topic].connections)
        values = [value(reader.deserialize(raw, connection.msgtype)) for connection, _, raw in messages]
    assert len(values) == count
    assert_matches(path, {f"{topic}/{field}": values})


def test_the_draft_for_the_pendulum_runs_once_filled_in(shared, tmp_path):
    text = draft_problem(
        [shared / "logs/hardware/dfki_pendulum" / name for name in ("ddp.csv", "dircol.csv")]
    )
    text = re.sub(r"equilibrium = \S+", f"equilibrium = {np.pi}", text, count=1)
    text = re.sub(r"limits = \[.*?\]", "limits = [-2, 2]", text)
    text = re.sub(r"library = \[.*?\]", 'library = ["sin(position)", "velocity", "torque"]', text)
    (tmp_path / "problem.toml").write_text(text)
    task = load_problem(tmp_path / "problem.toml")
    equation = identify_runs(task, read_runs(task)[0]).to_json()["equations"]["velocity"]
    assert equation["sin(position)"]["value"] == pytest.approx(-19.6, abs=1)
    assert equation["torque"]["value"] == pytest.approx(5.3, abs=0.5)


def test_a_draft_keeps_odd_names_and_asks_for_the_unit(tmp_path):
    rows = "".join(f"{10 * i},{1000 + i / 1000},{i % 3},{i % 5}\n" for i in range(20))
    (path := tmp_path / "it's.csv").write_text('time,"Höhe ""a""\\ [mm]",2,PWM\n' + rows, encoding="utf-8")
    text = draft_problem(path)
    assert "# time_unit" in text
    task = parse_problem(tomllib.loads(text.replace("# time_unit", "time_unit")))
    (run,), _ = read_runs(task)
    assert (list(task.states), list(task.inputs)) == (["hohe_a", "x2"], ["pwm"])
    assert (
        run.time[1] == 0.01
        and (task.ranges[:, 0] < run.states).all()
        and (run.states < task.ranges[:, 1]).all()
    )
