"""The size and the SHA-256 of a log, by which a result knows the logs that it was made from."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ddneural.runs import LogFile, Recording

_BLOCK = 1 << 20


def fingerprint(name: str, files: Sequence[Path], recordings: Sequence[Recording]) -> LogFile:
    """The files' bytes end to end, a bag's with its journals, by name; or with no files, the samples."""
    digest, size = hashlib.sha256(), 0
    blocks = (block for file in files for block in _file_blocks(file))
    for block in blocks if files else _sample_blocks(recordings):
        digest.update(block)
        size += len(block)
    return LogFile(name, size, digest.hexdigest())


def journals(database: Path) -> list[Path]:
    """The files in which SQLite has left a part of a database that was never closed."""
    beside = (Path(f"{database.resolve()}{ending}") for ending in ("-wal", "-journal"))
    return [path for path in beside if os.path.isfile(path) and path.stat().st_size]


def _file_blocks(path: Path) -> Iterator[bytes]:
    path = path.parent if path.name == "metadata.yaml" else path
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    # SQLite's -shm file holds no data, and changes whenever a tool opens the bag.
    files = [file for file in files if not file.name.endswith(("-shm", "-wal", "-journal")) or file == path]
    for part in (part for file in files for part in (file, *journals(file))):
        with part.open("rb") as file:
            while block := file.read(_BLOCK):
                yield block


def _sample_blocks(recordings: Iterable[Recording]) -> Iterator[bytes]:
    for recording in recordings:
        for tracks in (recording.states, recording.inputs, recording.derivatives):
            for _, track in sorted(tracks.items()):
                yield from (track.time.tobytes(), track.values.tobytes())
