"""Tell a log's format from its content, hand it to the reader, and turn any failure into a message."""

import errno
import gzip
import importlib
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from ddneural.adapters.log import MAX_FILE_BYTES, Log, Request, unreadable
from ddneural.errors import InputError


@dataclass(frozen=True)
class Format:
    """`module` has the function `read`; `marks` are the ways such a file begins."""

    title: str
    module: str
    extra: str = ""
    suffixes: tuple[str, ...] = ()
    marks: tuple[bytes, ...] = ()


TEXT = Format("a table of text", "text.reader", suffixes=(".csv", ".tsv", ".txt"))
GZIP = Format("a gzipped table", "text.reader", suffixes=(".gz",), marks=(b"\x1f\x8b",))
MATLAB = Format("a MAT file", "matlab", "matlab", (".mat",), (b"MATLAB ",))
ROS2 = Format("a ROS 2 bag", "ros.reader", "ros", (".db3",), (b"SQLite format 3",))
ARDUPILOT = Format("an ArduPilot log", "ardupilot", "ardupilot", (".bin",), (b"\xa3\x95\x80",))
FORMATS = (
    TEXT,
    GZIP,
    MATLAB,
    ROS2,
    Format("an Excel workbook", "spreadsheet", "excel", (".xlsx", ".xlsm"), (b"PK\x03\x04",)),
    Format("an npz archive", "arrays", "", (".npz",), (b"PK\x03\x04", b"PK\x05\x06")),
    Format("a Parquet file", "parquet", "parquet", (".parquet", ".pq"), (b"PAR1",)),
    Format("a ROS 1 bag", "ros.reader", "ros", (".bag",), (b"#ROSBAG",)),
    Format("an MCAP file", "ros.reader", "ros", (".mcap",), (b"\x89MCAP",)),
    Format("a ULog file", "ulog", "ulog", (".ulg", ".ulog"), (b"ULog\x01\x12\x35",)),
    Format("an MDF file", "mdf", "mdf", (".mf4", ".mdf"), (b"MDF     ", b"UnFinMF ")),
    Format("a TDMS file", "tdms.reader", "tdms", (".tdms",), (b"TDSm",)),
    Format("an HDF5 file", "hdf5", "hdf5", (".h5", ".hdf5"), (b"\x89HDF",)),
    Format("a WPILib log", "wpilog", "wpilib", (".wpilog",), (b"WPILOG",)),
    ARDUPILOT,
)
_REFUSED = {
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "a pickle, which could run code; save it as npz or CSV",
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected Excel workbook; save it as xlsx or CSV",
    (b"\x93NUMPY",): "an array with no names; save it with numpy.savez(path, time=..., x=...)",
    (b"H Product:Blackbox",): "a Betaflight or INAV blackbox log; convert it to CSV with blackbox_decode",
    (b"LOGG",): "a Vector BLF file of raw CAN frames; decode it to CSV or MDF with its DBC file",
    (b"ARROW1", b"FEA1"): "a Feather file; convert it with pandas.read_feather(path).to_parquet(...)",
    (b"CDF\x01", b"CDF\x02"): "a classic netCDF file; convert it to HDF5 with 'nccopy -k nc4'",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the log with 'git lfs pull'",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<?xml"): "a web page or XML, not a log",
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "compressed, and not by gzip; unpack it",
}
_REFUSED_SUFFIXES = {
    ".toml": "a problem file, where a log is expected",
    ".tlog": "a MAVLink telemetry log; convert it with 'mavlogdump.py --format csv --types TYPE'",
    ".hoot": "a CTRE log; convert it to .wpilog or .mcap with owlet",
}
_BAG_PART = re.compile(r"_0\.(db3|mcap)")
_READING_KEYS = {
    "sheet": ("spreadsheet",),
    "delimiter": ("text.reader",),
    "encoding": ("text.reader",),
    "decimal": ("text.reader", "spreadsheet"),
    "stamps": ("ros.reader",),
}


def read_log(source: object, request: Request) -> list[Log]:
    """Most sources are one log; a python-control response is one for each trace."""
    if not isinstance(source, str | os.PathLike):
        from ddneural.adapters.formats.arrays import read_object

        return _with_unused_keys(read_object(source, request), "arrays", request)
    path, kind = Path(source), TEXT
    try:
        path = path.parent if path.name == "metadata.yaml" else path
        kind = _detect(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            logs = importlib.import_module(f"ddneural.adapters.formats.{kind.module}").read(path, request)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"reading {kind.title} like this needs {error.name}: "
            f"pip install '.[{kind.extra}]' in ddneural's folder"
        ) from None
    except MemoryError:
        raise InputError("the log does not fit in memory, or a size in it is damaged") from None
    except Exception as error:  # the libraries report a damaged file with errors of every type
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"cannot read it: {error.strerror or error}") from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise unreadable(kind.title, cause) from error
    return _with_unused_keys(logs, kind.module, request)


def _with_unused_keys(logs: list[Log], module: str, request: Request) -> list[Log]:
    for key, modules in _READING_KEYS.items():
        if module not in modules and getattr(request.data, key) not in (None, "header"):
            logs[0].notes.append(f"data.{key} does not apply to this kind of log")
    return logs


def _detect(path: Path) -> Format:
    size = path.stat().st_size
    if path.is_dir():
        if not any(file.name == "metadata.yaml" or _BAG_PART.search(file.name) for file in path.iterdir()):
            raise InputError("this is a folder, and no ROS 2 bag (no metadata.yaml); name the files in it")
        return ROS2
    if not path.is_file():
        raise InputError("this is not a regular file")
    if size > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_FILE_BYTES:,} bytes; split it")
    if path.suffix.lower() in _REFUSED_SUFFIXES:
        raise InputError(f"this is {_REFUSED_SUFFIXES[path.suffix.lower()]}")
    if not size:
        raise InputError("the file is empty")
    with path.open("rb") as file:
        head = file.read(128)
    for marks, what in _REFUSED.items():
        if head.startswith(marks):
            raise InputError(f"this is {what}")
    named = next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes), None)
    found = _by_content(head)
    named = None if named is ARDUPILOT and not found else named  # files of any kind are called .bin
    if named is MATLAB and not found and 0 in head[:4]:  # version 4 has no mark, only a small type code
        return MATLAB
    if named in (found or [TEXT]) or (named is None and not found):
        if named is GZIP:
            with gzip.open(path) as packed:
                if inner := _by_content(packed.read1(128)):
                    raise InputError(f"this holds {inner[0].title}; unpack it first")
        return named or TEXT
    if named is None and len(found) == 1 and found[0].module != "text.reader":
        return found[0]
    if not found:
        assert named is not None
        raise InputError(
            f"it is named as {named.title} but does not begin like one; if it is text, name it .csv"
        )
    titles = " or ".join(f"{kind.title} ({kind.suffixes[0]})" for kind in found)
    raise InputError(f"by its content this is {titles}, but its name says otherwise; rename it")


def _by_content(head: bytes) -> list[Format]:
    found = [kind for kind in FORMATS if head.startswith(kind.marks)]
    return [] if found == [MATLAB] and head[126:] not in (b"IM", b"MI") and b"MAT-file" not in head else found
