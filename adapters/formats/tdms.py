"""LabVIEW's TDMS files."""

from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile

from ddneural.adapters.log import Channel, Log, Request, check_size
from ddneural.adapters.names import is_clock_name
from ddneural.errors import InputError

_LEAD_IN_BYTES = 28
_BIG_ENDIAN = 1 << 6


def read(path: Path, request: Request) -> list[Log]:
    _check_whole(path)
    with path.open("rb") as stream, TdmsFile.open(stream) as file:
        stored = {f"{group.name}/{c.name}": c for group in file.groups() for c in group.channels()}
        wanted = {name: channel for name, channel in stored.items() if request.wants(name)}
        check_size(sum(map(len, wanted.values())))
        starts = [c.properties["wf_start_time"] for c in stored.values() if "wf_start_time" in c.properties]
        log, clocks = Log(list(stored)), dict[object, Channel]()
        for name, channel in wanted.items():
            siblings = [c for c in file[channel.group_name].channels() if is_clock_name(c.name)]
            if len(siblings) == 1 and len(siblings[0]) == len(channel):
                key: object = siblings[0].path
                if key not in clocks:
                    clocks[key] = Channel(siblings[0].name, siblings[0][:], _unit(siblings[0]))
            elif (key := _waveform(channel, min(starts, default=None))) and key not in clocks:
                start, step, samples = key
                clocks[key] = Channel("time", start + step * np.arange(samples), "s")
            log.channels[name] = Channel(name, channel[:], _unit(channel), clocks.get(key))
    return [log]


def _unit(channel: Any) -> str:
    return str(channel.properties.get("unit_string", ""))


def _waveform(channel: Any, origin: Any) -> tuple[float, float, int] | None:
    """The first stamp, the step and the number of samples."""
    properties = channel.properties
    if "wf_increment" not in properties:
        return None
    start = float(properties.get("wf_start_offset", 0.0))
    if "wf_start_time" in properties:
        start += (properties["wf_start_time"] - origin) / np.timedelta64(1, "s")
    return start, float(properties["wf_increment"]), len(channel)


def _check_whole(path: Path) -> None:
    """npTDMS reads what there is of a segment that is cut short. Each starts with its length."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while (position := file.tell()) < size:
            lead_in = file.read(_LEAD_IN_BYTES).ljust(_LEAD_IN_BYTES, b"\xff")
            length = int.from_bytes(lead_in[12:20], "big" if lead_in[4] & _BIG_ENDIAN else "little")
            if position + _LEAD_IN_BYTES + length > size:
                raise InputError(
                    f"the file is cut short or was never closed, in the segment at byte {position:,}"
                )
            file.seek(length, 1)
