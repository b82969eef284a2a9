"""The files of a bag, and their messages end to end."""

import re
from collections import Counter
from collections.abc import Container, Generator, Iterator
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

from ruamel.yaml import YAML

from ddneural.adapters.formats.ros import mcap, ros1, sqlite, whole_files
from ddneural.adapters.formats.ros.raw_messages import Message, open_zstd, unpack
from ddneural.adapters.log import MAX_FILE_BYTES, as_text
from ddneural.errors import InputError

_ZSTD = b"\x28\xb5\x2f\xfd"
_READERS = {b"#ROS": ros1.messages, b"\x89MCA": mcap.messages, b"SQLi": sqlite.messages}
_PART = re.compile(r"(.+)_(\d+)\.(?:db3|mcap)(?:\.zstd)?")


def messages(path: Path, finished: Container[str], notes: list[str]) -> Generator[Message, None, None]:
    """The caller adds to `finished` the topics of which it needs no more."""
    files, stated = _contents(path, notes) if path.is_dir() else ([path], Counter[str]())
    found = Counter[str]()
    for file in files:
        remarks: list[str] = []
        for message in _file_messages(file, finished, remarks):
            found[message.connection.topic] += 1
            is_packed = message.connection.encoding == "cdr" and message.raw.startswith(_ZSTD)
            yield message._replace(raw=unpack(message.raw, "zstd")) if is_packed else message
        notes += [f"{file.name}: {remark}" if len(files) > 1 else remark for remark in remarks]
    notes += [
        f"topic {topic!r} has {found[topic]:,} of the {number:,} messages that metadata.yaml states"
        for topic, number in stated.items()
        if found[topic] < number and topic not in finished
    ]


def _contents(folder: Path, notes: list[str]) -> tuple[list[Path], Counter[str]]:
    """The files in order, and the number of messages that each topic should have."""
    stated = Counter[str]()
    metadata = folder / "metadata.yaml"
    if not (metadata.is_file() and metadata.stat().st_size):
        parts = sorted((m[1], int(m[2]), m[0]) for f in folder.iterdir() if (m := _PART.fullmatch(f.name)))
        if not parts or [part[:2] for part in parts] != [(parts[0][0], i) for i in range(len(parts))]:
            raise InputError("this is a folder, and no ROS 2 bag (no metadata.yaml); name the files in it")
        notes.append("the bag has no metadata.yaml, as after an unclean stop; its numbered files are read")
        files = [folder / name for *_, name in parts]
        return [file for file in files if file.stat().st_size], stated
    about = YAML(typ="safe").load(as_text(metadata.read_bytes()))["rosbag2_bagfile_information"]
    for entry in about["topics_with_message_count"] or ():
        stated[entry["topic_metadata"]["name"]] += entry["message_count"]
    files = [folder / PureWindowsPath(name).name for name in about["relative_file_paths"]]
    if missing := [file.name for file in files if not file.is_file()]:
        raise InputError(f"metadata.yaml lists {missing[0]!r}, which is not in the folder")
    return files, stated


def _file_messages(path: Path, finished: Container[str], notes: list[str]) -> Iterator[Message]:
    if _mark(path) != _ZSTD:
        yield from _plain_messages(path, finished, notes)
        return
    with TemporaryDirectory() as folder:
        with open_zstd(path) as packed, (plain := Path(folder, path.stem)).open("wb") as file:
            while block := packed.read(1 << 20):
                if file.write(block) and file.tell() > MAX_FILE_BYTES:
                    raise InputError(f"it unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes")
        yield from _plain_messages(plain, finished, notes)


def _plain_messages(path: Path, finished: Container[str], notes: list[str]) -> Iterator[Message]:
    if (mark := _mark(path)) not in _READERS:
        raise InputError(f"{path.name} is {'neither SQLite nor MCAP' if mark else 'empty'}")
    if mark != b"SQLi" and (reader := whole_files.opened(path, is_ros1=mark == b"#ROS")):
        return whole_files.messages(reader, finished)
    return _READERS[mark](path, finished, notes)


def _mark(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)
