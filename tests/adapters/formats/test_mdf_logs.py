import struct

import numpy as np
import pytest
from log_samples import RUN, SIGNALS, assert_reads, refusal

from ddneural.adapters import inspect_log

asammdf = pytest.importorskip("asammdf")

TIME = RUN.time.to_numpy()
SNA = {"val_0": 32767, "text_0": "SNA"}


def write(path, codes=None, **torque):
    signals = [asammdf.Signal(RUN[name].to_numpy(), TIME, name=name) for name in SIGNALS]
    if codes is not None:
        signals[2] = asammdf.Signal(
            np.resize(codes, len(RUN)).astype(np.int16), TIME, name="torque", **torque
        )
    with asammdf.MDF(version="4.10" if path.suffix == ".mf4" else "3.30") as file:
        file.append(signals)
        file.save(path)
    return path


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("log.mf4", {"conversion": {**SNA, "default_addr": {"a": 0.01, "b": 0.0}}}),
        ("log.mf4", {"conversion": {**SNA, "text_0": "Init", "default_addr": {"a": 0.01, "b": 0.0}}}),
        ("log.mf4", {"conversion": {**SNA, "text_0": "Init"}, "unit": "Nm"}),
        ("log.mf4", {"conversion": {"lower_0": 32000, "upper_0": 32767, "text_0": "Signal not available"}}),
        ("log.mf4", {"conversion": SNA}),
        ("log.mdf", {"conversion": SNA}),
    ],
)
def test_samples_that_are_all_labels_are_missing(name, keys, tmp_path):
    path = write(tmp_path / name, [32767], **{**keys, "conversion": dict(keys["conversion"])})
    assert "'torque' has no values" in refusal(path)
    assert "torque" in inspect_log(path).other


@pytest.mark.parametrize(("default", "largest"), [({}, 200), ({"default_addr": {"a": 0.01, "b": 0.0}}, 2)])
def test_some_samples_are_labels(default, largest, tmp_path):
    path = write(tmp_path / "log.mf4", [100, 200, 100, 32767], conversion=SNA | default, unit="Nm")
    torque = inspect_log(path).signals["torque"]
    assert (torque.missing, torque.max) == (100, largest)


def test_an_enumeration_gives_its_codes(tmp_path):
    labels = {"val_0": 0, "text_0": "Off", "val_1": 1, "text_1": "No error", "val_2": 3, "text_2": "SNA"}
    torque = inspect_log(write(tmp_path / "log.mf4", [0, 1, 1, 3], conversion=labels)).signals["torque"]
    assert (torque.min, torque.max, torque.missing) == (0, 1, 100)


def test_the_masters_unit_and_a_channel_that_is_wholly_invalid(tmp_path):
    with asammdf.MDF() as file:
        file.append([asammdf.Signal(RUN[name].to_numpy(), 1000 * TIME, name=name) for name in SIGNALS])
        file.groups[0].channels[0].unit = "ms"
        file.save(tmp_path / "a.mf4")
        file.groups[0].channels[3].flags |= 1
        file.save(tmp_path / "b.mf4")
    assert_reads(tmp_path / "a.mf4")
    assert "'torque' has no values" in refusal(tmp_path / "b.mf4")


def test_every_whole_sample_of_a_file_that_was_never_closed(tmp_path, capfd):
    """A logger writes the samples last, and their length and number only as it closes the file."""
    content = bytearray(write(path := tmp_path / "log.mf4").read_bytes())
    data, group, records = (content.index(mark) for mark in (b"##DT", b"##DG", b"##CG"))
    struct.pack_into("<Q", content, group + 40, len(content))
    content += b"##DT" + struct.pack("<4xQQ", 24, 0) + content[data + 24 : data + 24 + 32 * 250 + 11]
    struct.pack_into("<Q", content, records + 80, 0)
    content[:8], content[60] = b"UnFinMF ", 0b101
    path.write_bytes(content)
    assert "never closed" in assert_reads(path, RUN[:250])
    assert path.read_bytes() == content and capfd.readouterr() == ("", "")
    path.write_bytes(content + b"##DL" + struct.pack("<4x3Q", 48, 1, 64))
    assert "finalise it" in refusal(path)
