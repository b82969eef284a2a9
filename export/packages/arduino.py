"""An Arduino library around the one call, with a sketch that runs it at the certified period."""

import csv
import io
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.errors import InputError
from ddneural.export.folder.files import digest
from ddneural.export.packages.package import Package, Source
from ddneural.export.packages.uno import uno_notes
from ddneural.export.stored.storage import json_bytes
from ddneural.proof.float32 import ROUNDOFF
from ddneural.system.timing import Stale

_RECORD = "extras/package.json"
_BAUD_RATES = (115200, 250000, 500000, 1000000)
_UNCERTIFIED_PERIOD = 0.01
_CLOCK_STEPS = 24  # microseconds: an Uno's clock counts in fours, and an interrupt may come between
_LONGEST_PERIOD = 1000.0  # seconds, which micros() can still count
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}


def arduino_library(source: Source, out: Path) -> Package:
    problem = source.result.problem
    period = problem.period or source.result.slowest_period or _UNCERTIFIED_PERIOD
    if not 1e-5 <= period <= _LONGEST_PERIOD:
        raise InputError(f"the sketch's timer cannot keep a period of {period:g} s")
    name = re.sub(r"[^A-Za-z0-9]+", "_", out.resolve().name).strip("_")[:60] or "controller"
    values = {"name": name, **_schedule(source, period), **_log(source, period)}
    sources = source.c_sources("DDNEURAL_ROM ")
    sources["test_vectors.c"] = b"#define DDNEURAL_NO_MAIN\n" + sources["test_vectors.c"]
    sources["table_tanh.c"] = source.render("table_tanh.c", _tanh_tables())
    files = {
        "library.properties": source.render("library.properties", values),
        f"src/ddneural_{name}.h": source.render("library.h", values),
        **{f"src/{file}": content for file, content in sources.items() if not file.endswith(".json")},
        "examples/Control/Control.ino": source.render("sketch.ino", values),
        "extras/certificate.json": source.certificate,
    }
    listing = {file: digest(file, content) for file, content in files.items()}
    _write(out, files | {_RECORD: json_bytes({"certificate_sha256": source.digest, "files": listing})})
    notes = source.notes(ROUNDOFF, "On a board whose double is a float, such as the Uno, ")
    if source.timing.deployed and not source.timing.delay + source.timing.jitter:
        notes.append(
            "The certificate has each input take effect at the instant of its sample, which no board can do, "
            "so the sketch will count every update as late. Give deployment.delay, such as one period."
        )
    if abs(values["period"] * 1e-6 - period) > max(source.timing.jitter, 1e-12):
        notes.append(f"The sketch counts whole microseconds, so its period is {values['period']} µs.")
    return Package(out, source.digest, (*notes, *uno_notes(source, period)))


def _tanh_tables() -> dict[str, list[int]]:
    """In units of 2⁻²²: tanh at each 64th up to 8, and four times its rise above each chord's middle."""
    values = 2.0**22 * np.tanh(np.arange(2 * 8 * 64 + 1) / 128)
    ends, middles = values[::2], values[1::2]
    bulges = 4 * middles - 2 * (ends[:-1] + ends[1:])
    return {"ends": [round(end) for end in ends], "bulges": [round(bulge) for bulge in bulges]}


def _schedule(source: Source, period: float) -> dict[str, Any]:
    """In microseconds. An exact delay is kept; where there is only a bound, an answer goes out at once."""
    timing, whole = source.timing, int(period * 1e6 + 1e-3)
    delay = round(timing.delay * 1e6) if timing.deployed else whole
    kept = delay if timing.deployed and not isinstance(timing, Stale) else 0
    return {
        "period": whole,
        "updates_behind": kept // whole,
        "write_at": kept % whole,
        "write_by": kept % whole if kept else min(delay, whole),
        "slack": max(round(timing.jitter * 1e6), _CLOCK_STEPS),
    }


def _log(source: Source, period: float) -> dict[str, Any]:
    """The columns are the problem's own, so that the log is read as its other logs were."""
    call, data = source.call, source.result.problem.data
    columns = [data.time or "time", *(signal.column for signal in (*call.readings, *call.inputs))]
    for extra in (*(f"{signal.name}_set_point" for signal in call.set_points), "status", "late"):
        while extra in columns:
            extra += "_"
        columns.append(extra)
    header, delimiter = io.StringIO(), data.delimiter or ","
    csv.writer(header, delimiter=delimiter, lineterminator="").writerow(columns)
    bits_a_second = 10 * 14 * len(columns) / period
    return {
        "header": header.getvalue(),
        "delimiter": delimiter,
        "decimal": data.decimal or ".",
        "time_unit": _SECONDS[data.time_unit or "s"],
        "baud": next((rate for rate in _BAUD_RATES if rate >= 2 * bits_a_second), _BAUD_RATES[-1]),
    }


def _write(out: Path, files: Mapping[str, bytes]) -> None:
    """An earlier package is replaced, but not a file that the user has edited or put there."""
    try:
        written = dict(json.loads((out / _RECORD).read_bytes())["files"])
    except (OSError, ValueError, LookupError, TypeError):
        written = {}
    for name, content in files.items():
        path = out / name
        is_free = not path.exists() or (name == _RECORD and written)
        if not is_free and digest(name, path.read_bytes()) not in (written.get(name), digest(name, content)):
            raise InputError(f"{path}: is yours, and would be overwritten; move it, or choose another folder")
    for name, content in files.items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_bytes(content)
