import contextlib
import hashlib
import json
import shutil
import sqlite3
import struct

import numpy as np
import pytest
from log_samples import EPOCH_NS, JOINT, RUN, SIGNALS, assert_reads, problem, refusal, table, write_bag

from ddneural.adapters import inspect_log, read_runs
from ddneural.adapters.reading import read_logs

rosbag2 = pytest.importorskip("rosbags.rosbag2")
typesys = pytest.importorskip("rosbags.typesys")

STAMPS = EPOCH_NS + np.arange(len(RUN)) * 10_000_000
ROWS = RUN[SIGNALS].to_numpy()
FIELDS = "".join(f"float64 {name}\n" for name in SIGNALS)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def sized(data):
    return struct.pack("<I", len(data)) + data


def write_mcap(path, profile, channels):
    """With no chunks and no index. A channel is (topic, encoding, type, language, definition, messages)."""

    def record(code, *parts):
        return struct.pack("<BQ", code, sum(map(len, parts))) + b"".join(parts)

    records = [record(1, sized(profile), sized(b""))]
    for key, (topic, encoding, *schema, messages) in enumerate(channels, start=1):
        records.append(record(3, struct.pack("<H", key), *map(sized, schema)))
        records.append(record(4, struct.pack("<HH", key, key), sized(topic), sized(encoding), sized(b"")))
        for stamp, raw in zip(STAMPS, messages, strict=False):
            records.append(record(5, struct.pack("<HIQQ", key, 0, stamp, stamp), raw))
    magic = b"\x89MCAP0\r\n"
    path.write_bytes(magic + b"".join([*records, record(15, bytes(4)), record(2, bytes(20))]) + magic)
    return path


def arm(encoding=b"cdr"):
    head, language = (b"\0\1\0\0", b"ros2msg") if encoding == b"cdr" else (b"", b"ros1msg")
    return b"/arm", encoding, b"rig/Arm", language, FIELDS.encode(), [head + row.tobytes() for row in ROWS]


@pytest.fixture
def unclosed(tmp_path):
    """A recording as a power loss leaves it: 100 messages in the database, the others in its log."""
    write_bag(tmp_path / "live", "SQLITE3")
    source = next((tmp_path / "live").glob("*.db3"))
    (folder := tmp_path / "run #2").mkdir()
    with contextlib.closing(sqlite3.connect(source, isolation_level=None)) as database:
        later = database.execute("SELECT * FROM messages WHERE id > 100").fetchall()
        database.execute("DELETE FROM messages WHERE id > 100")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA wal_autocheckpoint = 0")
        database.execute("PRAGMA synchronous = OFF")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", later)
        for ending in ("", "-wal", "-shm"):
            shutil.copy(f"{source}{ending}", folder / f"run_0.db3{ending}")
    return folder


def test_the_write_ahead_log_is_read_and_left_unchanged(unclosed):
    before = contents(unclosed)
    assert "run_0.db3-wal" in assert_reads(unclosed / "run_0.db3", **JOINT)
    assert "no metadata.yaml" in assert_reads(unclosed, **JOINT)
    assert contents(unclosed) == before
    (unclosed / "run_0.db3-wal").unlink()
    assert_reads(unclosed / "run_0.db3", RUN[:100], **JOINT)
    assert sorted(contents(unclosed)) == ["run_0.db3", "run_0.db3-shm"]


def test_the_fingerprint_covers_the_write_ahead_log(unclosed):
    files = contents(unclosed)
    expected = hashlib.sha256(files["run_0.db3"] + files["run_0.db3-wal"]).hexdigest()
    for path in (unclosed, unclosed / "run_0.db3"):
        assert read_logs(problem(**JOINT), path).files[0].sha256 == expected


def test_a_bag_with_fewer_messages_than_it_states(tmp_path):
    write_bag(bag := tmp_path / "bag", "SQLITE3")
    with contextlib.closing(sqlite3.connect(next(bag.glob("*.db3")))) as database, database:
        database.execute("DELETE FROM messages WHERE id > 100")
    assert "100 of the 400 messages" in assert_reads(bag, RUN[:100], **JOINT)


def test_a_folder_of_separate_recordings_is_no_bag(tmp_path):
    for name in ("swing_0.mcap", "drop_0.mcap"):
        write_mcap(tmp_path / name, b"ros2", [arm()])
    assert "name the files in it" in refusal(tmp_path)
    assert len(read_runs(problem(), tmp_path / "*.mcap")[0]) == 2


def test_a_glob_over_a_bags_files_reads_it_once(tmp_path):
    write_bag(tmp_path / "bag", "SQLITE3")
    assert "read once" in assert_reads(tmp_path / "bag/*", **JOINT)


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("mode", ["FILE", "MESSAGE", "STORAGE"])
def test_compressed_bags(storage, mode, tmp_path):
    if (storage, mode) == ("SQLITE3", "STORAGE"):
        storage, path = "ros1", tmp_path / "log.bag"
        write_bag(path, storage, prepare=lambda w: w.set_compression(w.CompressionFormat.BZ2))
    else:
        choice = rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD
        write_bag(path := tmp_path / "bag", storage, prepare=lambda writer: writer.set_compression(*choice))
    assert assert_reads(path, **JOINT) == ""


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
def test_a_ros_1_bag_that_was_never_closed(compression, tmp_path):
    def prepare(writer):
        writer.chunk_threshold = 5000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])

    write_bag(tmp_path / "log.bag", "ros1", prepare=prepare)
    content = bytearray((tmp_path / "log.bag").read_bytes())
    at = content.index(b"index_pos=") + 10
    index, content[at : at + 8] = int.from_bytes(content[at : at + 8], "little"), bytes(8)
    (active := tmp_path / "log.bag.active").write_bytes(content[:index])
    assert "never closed" in assert_reads(active, **JOINT)
    active.write_bytes(content[: (index + 4096) // 2])
    (run,), _ = read_runs(problem(**JOINT), active)
    assert len(run.time) > 140
    np.testing.assert_allclose(table(run), RUN[: len(run.time)], atol=1e-12)


def test_an_mcap_chunk_that_fails_its_checksum(tmp_path):
    write_bag(tmp_path / "bag", "MCAP")
    content = bytearray((file := next((tmp_path / "bag").glob("*.mcap"))).read_bytes())
    position = 8
    while content[position] != 6:
        position += 9 + int.from_bytes(content[position + 1 : position + 9], "little")
    content[position + 33 : position + 37] = b"\1\2\3\4"
    file.write_bytes(content)
    assert "checksum mismatch" in refusal(file, **JOINT)


@pytest.mark.parametrize("storage", ["ros1", "MCAP"])
def test_the_limit_of_a_chunk_holds_in_a_whole_file(storage, tmp_path, monkeypatch):
    write_bag(tmp_path / "bag", storage)
    monkeypatch.setattr("ddneural.adapters.formats.ros.raw_messages.MAX_CHUNK_BYTES", 10_000)
    assert "limit of 10,000 bytes" in refusal(tmp_path / "bag", **JOINT)


def test_mcap_of_profile_ros1(tmp_path):
    assert assert_reads(write_mcap(tmp_path / "log.mcap", b"ros1", [arm(b"ros1")])) == ""


def test_mcap_with_channels_of_other_encodings(tmp_path):
    status = b"/status", b"json", b"Status", b"jsonschema", b"{}", [b'{"volts": 12.5}', b"[1]"]
    camera = b"/camera", b"protobuf", b"foxglove.Image", b"protobuf", b"\x0a\xff\xfe", [b"\x08\x01"]
    path = write_mcap(tmp_path / "log.mcap", b"ros2", [status, camera, arm()])
    assert assert_reads(path) == ""
    assert inspect_log(path).signals["/status/volts"].max == 12.5
    assert "encoded as 'protobuf'" in refusal(path, torque={"column": "/camera/width"})


def test_mcap_in_json(tmp_path):
    messages = [json.dumps({"state": {"x": [p, v]}, "torque": u}).encode() for p, v, u in ROWS.tolist()]
    path = write_mcap(tmp_path / "log.mcap", b"", [(b"rig", b"json", b"", b"", b"", messages)])
    assert_reads(path, position={"column": "rig/state/x[0]"}, velocity={"column": "x[1]"})


@pytest.mark.parametrize("encoding", [b"cdr", b"ros1"])
def test_latin_1_in_a_message_and_in_its_definition(encoding, tmp_path):
    *about, definition, messages = arm(encoding)
    text = sized(b"20 \xb0C" + b"\0" * (encoding == b"cdr"))
    channel = *about, b"# H\xf6he\n" + definition + b"string note\n", [raw + text for raw in messages]
    assert assert_reads(write_mcap(tmp_path / "log.mcap", b"", [channel])) == ""


def test_a_bad_message_matters_only_in_a_topic_that_is_used(tmp_path):
    *about, messages = arm()
    other = b"/leg", *about[1:4], b"float64[] data", [b"\0\1\0\0" + bytes(4), b"\0\1\0\0\x09\0\0\0"]
    assert_reads(write_mcap(tmp_path / "a.mcap", b"", [other, arm()]))
    path = write_mcap(tmp_path / "b.mcap", b"", [(*about, [*messages[:9], b"\0\1\0\0"])])
    assert "topic '/arm'" in refusal(path)


def test_a_joint_that_the_first_message_lacks(tmp_path):
    store, kind = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE), "sensor_msgs/msg/JointState"
    header = store.types["std_msgs/msg/Header"](store.types["builtin_interfaces/msg/Time"](0, 0), "")
    with rosbag2.Writer(tmp_path / "bag", version=8) as writer:
        connection = writer.add_connection("/joint_states", kind, typestore=store)
        for stamp, row in zip(STAMPS.tolist(), ROWS, strict=True):
            for joint, values in (("grip", np.ones(3)), ("elbow", row)):
                message = store.types[kind](header, [joint], *values[:, None])
                writer.write(connection, stamp, store.serialize_cdr(message, kind))
    fields = dict(zip(SIGNALS, ["position", "velocity", "effort"], strict=True))
    assert_reads(tmp_path / "bag", **{name: {"column": f"elbow/{field}"} for name, field in fields.items()})


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP", "ros1"])
def test_a_simulation_that_restarts_is_two_runs(storage, tmp_path):
    if storage == "ros1":
        writer, head = pytest.importorskip("rosbags.rosbag1").Writer(tmp_path / "bag"), b""
        digest = {"md5sum": "0" * 32}
    else:
        writer = rosbag2.Writer(tmp_path / "bag", version=8, storage_plugin=rosbag2.StoragePlugin[storage])
        head, digest = b"\0\1\0\0", {"rihs01": "RIHS01_" + "0" * 64}
    with writer:
        connection = writer.add_connection("/arm", "rig/msg/Arm", msgdef=FIELDS, **digest)
        for delay, sign in ((0, 1), (3_000_000, -1)):
            for index, row in enumerate(sign * ROWS):
                writer.write(connection, index * 10_000_000 + delay, head + row.tobytes())
    first, second = read_runs(problem(), tmp_path / "bag")[0]
    np.testing.assert_array_equal([first.states, -second.states], [ROWS[:, :2]] * 2)


@pytest.mark.parametrize("blank", [0, 4096])
def test_every_whole_message_of_an_mcap_file_that_is_cut_short(blank, tmp_path):
    content = write_mcap(path := tmp_path / "log.mcap", b"ros2", [arm()]).read_bytes()
    path.write_bytes(content[: content.index(ROWS[250].tobytes()) + 20] + bytes(blank))
    assert "cut short" in assert_reads(path, RUN[:250])
