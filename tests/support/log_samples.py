"""One simulated pendulum run, a problem for it, and writers that save it with each format's own library."""

import contextlib
import sqlite3
import struct

import numpy as np
import pandas as pd
import pytest
import scipy.io

from ddneural.adapters import read_runs
from ddneural.errors import InputError
from ddneural.identification import identify_runs
from ddneural.problem import parse_problem

STEP = 0.01
SIGNALS = ["position", "velocity", "torque"]
EPOCH_NS = 1_700_000_000_123_456_789


def simulate(rows=400):
    def slope(x, u):
        return np.array([x[1], -9 * np.sin(x[0]) - 0.5 * x[1] + 3 * u])

    time = np.arange(rows) / 100
    torque, states = np.sin(3 * time) + np.cos(7.3 * time), [np.array([0.3, 0.1])]
    for u in torque[:-1]:
        x = states[-1]
        a = slope(x, u)
        b = slope(x + STEP / 2 * a, u)
        c = slope(x + STEP / 2 * b, u)
        states.append(x + STEP / 6 * (a + 2 * b + 2 * c + slope(x + STEP * c, u)))
    return pd.DataFrame(np.column_stack([time, states, torque]), columns=["time", *SIGNALS]).round(9)


RUN = simulate()


def problem(position=None, velocity=None, torque=None, **data):
    return parse_problem(
        {
            "data": data,
            "states": {
                "position": {"range": [-3, 3], "rate": "velocity", **(position or {})},
                "velocity": {"range": [-9, 9], **(velocity or {})},
            },
            "inputs": {"torque": torque or {}},
            "model": {"library": ["sin(position)", "velocity", "torque"]},
        }
    )


def table(run):
    return np.column_stack([run.time, run.states, run.inputs])


def assert_reads(log, expected=RUN, **keys):
    (run,), warnings = read_runs(problem(**keys), log)
    np.testing.assert_allclose(table(run), expected, rtol=0, atol=1e-12)
    return " ".join(warnings)


def refusal(log, **keys):
    with pytest.raises(InputError) as caught:
        read_runs(problem(**keys), log)
    return str(caught.value)


def gain(log, **keys):
    """The torque's coefficient in the model that is fitted to the log. The true one is 3."""
    task = problem(**keys)
    return identify_runs(task, read_runs(task, log)[0]).to_json()["equations"]["velocity"]["torque"]["value"]


def arrays():
    return {name: RUN[name].to_numpy() for name in RUN}


def write_mat_73(path):
    pytest.importorskip("matio").save_to_mat(path, {k: v[:, None] for k, v in arrays().items()})


def write_simulink(path):
    signals = np.array(
        [[(RUN[[n]].to_numpy(), 1, n) for n in SIGNALS]],
        [(k, "O") for k in ("values", "dimensions", "label")],
    )
    scipy.io.savemat(path, {"scope": {"time": RUN[["time"]].to_numpy(), "signals": signals}})


def write_timeseries(path, version):
    matio = pytest.importorskip("matio")
    from matio.utils.matclass import MatlabOpaque

    def series(name):
        rule = {"Start_": 0.0, "Increment_": STEP, "Length": float(len(RUN))}
        timing = {"Units": np.array(["seconds"]), **{key: np.array([[v]]) for key, v in rule.items()}}
        properties = {
            "TimeInfo": MatlabOpaque(timing, "tsdata.timemetadata"),
            "Data_": RUN[[name]].to_numpy(),
        }
        return MatlabOpaque(properties, "timeseries")

    matio.save_to_mat(path, {name: series(name) for name in SIGNALS}, version=version)


def write_modelica(path):
    def text(rows):
        return np.array([row.ljust(16) for row in rows])

    stored = RUN.assign(torque=-RUN.torque).to_numpy()  # torque is a negated alias
    tables = {
        "Aclass": text(["Atrajectory", "1.1", "", "binNormal"]),
        "name": text(["Time", *(f"arm.{name}" for name in SIGNALS)]),
        "description": text(["Time [s]", "[rad|deg]", "[rad/s]", "[N.m]"]),
        "dataInfo": np.array([[0, 1, 0, -1], [2, 2, 0, -1], [2, 3, 0, -1], [2, -4, 0, -1]], np.int32),
        "data_1": stored[[0, -1], :1],
        "data_2": stored,
    }
    scipy.io.savemat(path, tables, format="4")


def write_bag(path, storage, definitions=True, prepare=lambda writer: None):
    """JointState with the joints in changing order, received with a varying delay."""
    pytest.importorskip("rosbags")
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_typestore

    is_ros1, kind = storage == "ros1", "sensor_msgs/msg/JointState"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    writer = (
        rosbag1.Writer(path)
        if is_ros1
        else rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    )
    prepare(writer)
    with writer:
        if definitions or storage != "MCAP":
            connection = writer.add_connection("/joints", kind, typestore=store)
        else:
            connection = writer.add_connection("/joints", kind, msgdef=" ", rihs01=store.hash_rihs01(kind))
        for index, row in enumerate(RUN.to_numpy()):
            stamp, order = EPOCH_NS + index * 10_000_000, slice(None, None, -1 if index % 3 else 1)
            time = store.types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
            header = store.types["std_msgs/msg/Header"](*[index] * is_ros1, time, "")
            message = store.types[kind](
                header, ["arm", "grip"][order], *(np.array([v, 7.0][order]) for v in row[1:])
            )
            raw = (store.serialize_ros1 if is_ros1 else store.serialize_cdr)(message, kind)
            writer.write(connection, stamp + index % 4 * 1_000_000, raw)
    if not definitions and storage == "SQLITE3":
        with contextlib.closing(sqlite3.connect(next(path.glob("*.db3")))) as database, database:
            database.execute("DELETE FROM message_definitions")


def write_ulog(path):
    """pyulog only writes what it has read, so this follows the format's specification."""
    pytest.importorskip("pyulog")

    def message(kind, payload):
        return struct.pack("<Hc", len(payload), kind) + payload

    fields = "".join(f"double {name};" for name in SIGNALS)
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8), message(b"F", f"arm:uint64_t timestamp;{fields}".encode())]
    parts.append(message(b"A", struct.pack("<BH", 0, 1) + b"arm"))
    parts += [message(b"D", struct.pack("<HQ3d", 1, round(t * 1e6), *row)) for t, *row in RUN.to_numpy()]
    path.write_bytes(b"".join(parts))


def write_mdf(path, version="4.10", **position):
    asammdf = pytest.importorskip("asammdf")
    with asammdf.MDF(version=version) as file:
        for name in SIGNALS:
            keys = position if name == "position" else {}
            file.append([asammdf.Signal(RUN[name].to_numpy(), RUN.time.to_numpy(), name=name, **keys)])
        file.save(path)


def write_tdms(path, waveform=True):
    nptdms = pytest.importorskip("nptdms")
    properties = {"wf_increment": STEP, "wf_start_offset": 0.0} if waveform else {}
    channels = [
        nptdms.ChannelObject("rig", n, v, properties)
        for n, v in arrays().items()
        if n != "time" or not waveform
    ]
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(channels)


def ardupilot_messages():
    """As (type, format, fields, rows), after ArduPilot's description of its logs. IMU has two instances."""
    micros = (RUN.time * 1e6).round().astype(int).tolist()
    rows = list(zip(micros, *(RUN[name].tolist() for name in SIGNALS), strict=True))
    return [
        ("UNIT", "QbZ", "TimeUS,Id,Label", [(0, ord("k"), "deg/s"), (0, ord("r"), "rad")]),
        ("FMTU", "QBNN", "TimeUS,FmtType,UnitIds,MultIds", [(0, 132, "sr", "F0"), (0, 133, "s#k", "F-0")]),
        ("MSG", "QZ", "TimeUS,Message", [(0, "ArduCopter V4.5.1, quad")]),
        ("ATT", "Qdd", "TimeUS,position,velocity", [row[:3] for row in rows]),
        ("IMU", "QBf", "TimeUS,Nr,GyrX", [(t, i, 7.0 + i) for t in micros for i in (0, 1)]),
        ("RATE", "Qd", "TimeUS,torque", [row[::3] for row in rows]),
    ]


def write_ardupilot(path):
    def line(number, name, letters, row):
        if path.suffix == ".log":
            return (", ".join(map(str, [name, *row])) + "\r\n").encode()
        cells = [cell.encode() if isinstance(cell, str) else cell for cell in row]
        return bytes([0xA3, 0x95, number]) + struct.pack(layout(letters), *cells)

    def layout(letters):
        return "<" + letters.replace("n", "4s").replace("N", "16s").replace("Z", "64s")

    if path.suffix == ".bin":
        pytest.importorskip("pymavlink")
    kinds = [("FMT", "BBnNZ", "Type,Length,Name,Format,Columns", []), *ardupilot_messages()]
    formats, messages = [], []
    for number, (name, letters, fields, rows) in enumerate(kinds, start=128):
        about = number, 3 + struct.calcsize(layout(letters)), name, letters, fields
        formats.append(line(128, "FMT", "BBnNZ", about))
        messages += [(row[0], line(number, name, letters, row)) for row in rows]
    path.write_bytes(b"".join(formats + [raw for _, raw in sorted(messages, key=lambda pair: pair[0])]))


def write_wpilog(path):
    pytest.importorskip("wpiutil")
    import wpiutil.log

    writer = wpiutil.DataLogWriter(str(path))
    entries = [wpiutil.log.DoubleLogEntry(writer, f"NT:/arm/{name}", 1) for name in SIGNALS]
    wpiutil.log.StringLogEntry(writer, "messages", 1).append("enabled", 1)
    pose = wpiutil.log.DoubleArrayLogEntry(writer, "pose", 1)
    for time, *row in RUN.to_numpy().tolist():
        stamp = 1_700_000_000_000_000 + round(time * 1e6)
        pose.append([1.0, 2.0], stamp)
        for entry, value in zip(entries, row, strict=True):
            entry.append(value, stamp)
    writer.stop()


def write_hdf5(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, values in arrays().items():
            file[f"rig/{name}"] = values
        file["about"], file["camera/frames"] = "a swing", np.zeros((3, 4, 5))


def with_library(library, write):
    return lambda path: (pytest.importorskip(library), write(path))


WRITERS = {
    "run.csv": lambda path: RUN.to_csv(path, index=False),
    "run.tsv": lambda path: RUN.to_csv(path, sep="\t"),
    "run.txt": lambda path: np.savetxt(path, RUN, header=" ".join(RUN)),
    "run.csv.gz": lambda path: RUN.to_csv(path, index=False),
    "run.xlsx": with_library("openpyxl", RUN.to_excel),
    "run.parquet": with_library("pyarrow", RUN.set_index("time").to_parquet),
    "run.npz": lambda path: np.savez_compressed(path, **arrays()),
    "v4.mat": lambda path: scipy.io.savemat(path, arrays(), format="4"),
    "v5.mat": lambda path: scipy.io.savemat(path, arrays(), do_compression=True),
    "struct.mat": lambda path: scipy.io.savemat(path, {"log": arrays()}),
    "v73.mat": write_mat_73,
    "simulink.mat": write_simulink,
    "timeseries_v7.mat": lambda path: write_timeseries(path, "v7"),
    "timeseries_v73.mat": lambda path: write_timeseries(path, "v7.3"),
    "modelica.mat": write_modelica,
    "ros1.bag": lambda path: write_bag(path, "ros1"),
    "ros2_sqlite": lambda path: write_bag(path, "SQLITE3"),
    "ros2_sqlite_bare": lambda path: write_bag(path, "SQLITE3", definitions=False),
    "ros2_mcap": lambda path: write_bag(path, "MCAP"),
    "ros2_mcap_bare": lambda path: write_bag(path, "MCAP", definitions=False),
    "run.ulg": write_ulog,
    "run.mf4": write_mdf,
    "run.mdf": lambda path: write_mdf(path, "3.30"),
    "waveform.tdms": write_tdms,
    "columns.tdms": lambda path: write_tdms(path, waveform=False),
    "flight.log": write_ardupilot,
    "flight.bin": write_ardupilot,
    "match.wpilog": write_wpilog,
    "run.h5": write_hdf5,
}
JOINT = {
    "position": {"column": "/joints/arm/position"},
    "velocity": {"column": "/joints/arm/velocity"},
    "torque": {"column": "/joints/arm/effort"},
}
