"""ArduPilot, WPILib and HDF5 files, and formats that need a converter."""

import numpy as np
import pytest
from log_samples import RUN, SIGNALS, WRITERS, assert_reads, refusal

from ddneural.adapters import inspect_log


@pytest.mark.parametrize("name", ["flight.log", "flight.bin"])
def test_each_field_and_instance_of_an_ardupilot_log_is_a_signal(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    signals = inspect_log(path).signals
    assert {name: signal.unit for name, signal in signals.items()} == {
        "ATT.position": "rad",
        "ATT.velocity": "",
        "IMU[0].GyrX": "deg/s",
        "IMU[1].GyrX": "deg/s",
        "RATE.torque": "",
    }
    assert "deg/s" in assert_reads(path, RUN.assign(torque=8), torque={"column": "IMU[1].GyrX"})
    assert "could be 'IMU[0].GyrX' or 'IMU[1].GyrX'" in refusal(path, torque={"column": "GyrX"})


def test_an_ardupilot_text_log_as_a_spreadsheet_saves_it(tmp_path):
    WRITERS["flight.log"](path := tmp_path / "flight.log")
    lines = path.read_text().replace(", ", ",").splitlines()
    path.write_text("".join(line + "," * (12 - line.count(",")) + "\n" for line in lines), encoding="utf-16")
    assert assert_reads(path) == ""


@pytest.mark.parametrize("name", ["flight.bin", "match.wpilog"])
@pytest.mark.parametrize("blank", [0, 4096])
def test_every_whole_sample_of_a_log_that_is_cut(name, blank, tmp_path, capfd):
    WRITERS[name](path := tmp_path / name)
    content = path.read_bytes()
    path.write_bytes(content[: content.index(RUN.position[250].tobytes()) + 3] + bytes(blank))
    assert "cut short" in assert_reads(path, RUN[:250])
    assert capfd.readouterr() == ("", "")


def test_an_ardupilot_format_with_no_length(tmp_path):
    WRITERS["flight.bin"](path := tmp_path / "flight.bin")
    content = bytearray(path.read_bytes())
    content[4 * 89 + 4] = 0
    path.write_bytes(content)
    assert "FMT message at byte 356" in refusal(path)


def test_wpilog_arrays_and_text(tmp_path):
    WRITERS["match.wpilog"](path := tmp_path / "match.wpilog")
    assert_reads(path, RUN.assign(torque=2), torque={"column": "pose[1]"})
    assert inspect_log(path).other == ("messages",)


def test_hdf5_matrices_records_and_a_clock_in_another_group(tmp_path):
    with pytest.importorskip("h5py").File(path := tmp_path / "log.h5", "w") as file:
        file["clock/time"] = np.arange(400) * 10
        file["clock/time"].attrs["units"] = "ms"
        file["obs/state"], file["action"] = RUN[SIGNALS[:2]].to_numpy(), RUN.torque.to_numpy()
    names = dict(zip(SIGNALS, ["state[0]", "state[1]", "action"], strict=True))
    assert assert_reads(path, **{signal: {"column": name} for signal, name in names.items()}) == ""
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["rig/table"] = RUN.to_records(index=False)
    assert assert_reads(path) == ""


@pytest.mark.parametrize(
    ("name", "content", "converter"),
    [
        (
            "LOG00001.BFL",
            b"H Product:Blackbox flight data recorder by Nicholas Sherlock\nI\0\1",
            "blackbox_decode",
        ),
        (
            "LOG00001.TXT",
            b"H Product:Blackbox flight data recorder by Nicholas Sherlock\nI\0\1",
            "blackbox_decode",
        ),
        ("flight.tlog", b"\0\6\x0a\x24\x18\x1e\x40\0\xfd", "mavlogdump.py"),
    ],
)
def test_a_format_that_is_not_read_names_its_converter(name, content, converter, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert converter in (message := refusal(tmp_path / name)) and "damaged" not in message


def test_a_table_that_is_called_bin(tmp_path):
    RUN.to_csv(tmp_path / "log.bin", index=False)
    assert_reads(tmp_path / "log.bin")
