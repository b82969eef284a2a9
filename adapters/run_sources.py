"""Runs that are not one to a file: several files that are one run, and an array of runs in one file."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ddneural.adapters.formats.detection import read_log
from ddneural.adapters.log import Channel, Log, Request
from ddneural.adapters.names import ELEMENT, find, is_clock_name, nearest
from ddneural.adapters.timeseries.clocks import default_clock
from ddneural.errors import InputError


def read_together(files: Sequence[Path], request: Request) -> Log:
    """One log, in which a signal is called TAG/NAME, or just TAG if it is the only one of its file."""
    joined, clocks = Log(), []
    for tag, file in zip(_tags(files), files, strict=True):
        by_tag = request.signals is None or any(nearest(name, [tag]) for name in request.signals)
        wanted = tuple(re.sub(rf"(?i)^{re.escape(tag)}[./]", "", name) for name in request.signals or ())
        try:
            (log,) = read_log(file, Request(None if by_tag else wanted, request.data))
            clock = None if request.data.period else _clock(log, request.data.time)
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from error.__cause__
        clocks += [clock] if clock else []
        signals = [name for name in log.names if not is_clock_name(name) and name != request.data.time]
        for name in log.names:
            joined.names.append(full := tag if by_tag and signals == [name] else f"{tag}/{name.lstrip('/')}")
            if channel := log.channels.get(name):
                joined.channels[full] = replace(channel, name=full, clock=channel.clock or clock)
        joined.notes += [f"{file.name}: {note}" for note in log.notes]
    if len(clocks) == 1:  # the time may lie in a file of its own
        joined.channels = {n: replace(c, clock=c.clock or clocks[0]) for n, c in joined.channels.items()}
    return joined


def _tags(files: Sequence[Path]) -> list[str]:
    """The words that tell the files apart, such as 'in' and 'sled' for prbs_in.mat and prbs_sled.mat."""
    words = [re.split(r"[_ ./\\-]+", os.path.splitext(os.path.abspath(file))[0]) for file in files]
    for _ in range(2):  # drop the common start, and then the common end
        while min(map(len, words)) > 1 and len({own[0] for own in words}) == 1:
            words = [own[1:] for own in words]
        words = [own[::-1] for own in words]
    found = ["_".join(own) for own in words]
    return found if len(set(found)) == len(files) else [file.name for file in files]


def _clock(log: Log, name: str | None) -> Channel | None:
    if name is not None and nearest(name, log.names):
        return log.channels[find(name, log.names)]
    return default_clock(log)


def runs_in_array(log: Log, signals: Sequence[str]) -> dict[str, Log]:
    """A log for each element of a MATLAB struct or cell array, if all of `signals` are found in several."""
    found = [nearest(signal, log.names) for signal in signals]
    if not all(len(names) > 1 and all(map(ELEMENT.search, names)) for names in found):
        return {}
    owners = {name: match[0] if (match := ELEMENT.search(name)) else None for name in log.names}
    runs = {}
    for element in dict.fromkeys(owners[name] for names in found for name in names):
        names = [name for name, owner in owners.items() if owner in (element, None)]
        runs[str(element)[1:-1]] = Log(names, {n: log.channels[n] for n in names if n in log.channels})
    if len(runs) > 1:
        next(iter(runs.values())).notes += log.notes
    return runs if len(runs) > 1 else {}
