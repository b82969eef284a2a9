"""Replace a set of files in a folder all at once, leaving the folder's other files alone.

No file system renames several files in one step, but one link can stand for all of them:

1. The new files and copies of the old ones are written under `WORK`, where `current` links to `old`.
2. Each name in the folder becomes a link to `current/NAME`. It still reads the same.
3. One rename points `current` to `new`. This is the moment of the change.
4. Each link is replaced by the file that it leads to, or removed if it leads nowhere.

Where links cannot be made, step 3 renames `new` to `ready`, and step 4 removes the old files and moves
the new ones in. `recover` finishes step 4 for a process that was killed.

Old files that are worth keeping go into subfolders before step 1. Each appears whole, by one rename.
"""

import contextlib
import itertools
import os
import shutil
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

WORK = ".ddneural-saving"

Files = Mapping[str, bytes]


def replace_files(
    folder: Path,
    files: Files,
    old_names: Callable[[], Collection[str]],
    worth_keeping: Callable[[Files], Mapping[str, Files]] = lambda old: {},
) -> dict[str, Path]:
    """Write `files` and remove the other `old_names()`, which is called once no other save is under way.

    Given the old files, `worth_keeping` says which to set aside, by label. Returns each label's folder.
    """
    work = folder / WORK
    with _locked(folder):
        _settle(folder)
        old = {name: (folder / name).read_bytes() for name in old_names() if (folder / name).is_file()}
        try:
            work.mkdir()
            kept = {label: _set_aside(folder, label, some) for label, some in worth_keeping(old).items()}
            _write_all(work / "new", files)
            _write_all(work / "old", old)
            try:
                os.symlink("old", work / "current", target_is_directory=True)
            except OSError:
                os.replace(work / "new", work / "ready")
            else:
                _flush(work)
                for name in sorted({*old, *files}):
                    os.symlink(os.path.join(WORK, "current", name), work / "link")
                    os.replace(work / "link", folder / name)
                _flush(folder)
                os.symlink("new", work / "link", target_is_directory=True)
                os.replace(work / "link", work / "current")
            _flush(work)
        finally:
            _settle(folder)
    return kept


def recover(folder: Path) -> None:
    """Finish a killed replacement that used no links. One that used links reads whole as it is."""
    if (folder / WORK / "ready").is_dir():
        with _locked(folder):
            _settle(folder)


def _settle(folder: Path) -> None:
    """Step 4. It needs no free space, and may itself be stopped anywhere and run again."""
    work = folder / WORK
    if not work.exists():
        return
    if (work / "ready").is_dir():
        # Every old file goes before the first new one comes, so the two results are never mixed.
        for copy in sorted((work / "old").glob("*")):
            (folder / copy.name).unlink(missing_ok=True)
            copy.unlink()
        for file in sorted((work / "ready").iterdir()):
            os.replace(file, folder / file.name)
    for entry in sorted(folder.iterdir()):
        if entry.is_symlink() and entry.readlink() == Path(WORK, "current", entry.name):
            if entry.exists():
                os.replace(work / "current" / entry.name, entry)
            else:
                entry.unlink()
    _flush(folder)
    shutil.rmtree(work)


def _set_aside(folder: Path, label: str, files: Files) -> Path:
    """In the first free `LABEL-N`, unless one already holds these files, as after a save that was killed."""
    for number in itertools.count(1):
        if not os.path.lexists(place := folder / f"{label}-{number}"):
            break
        if all((place / name).is_file() and (place / name).read_bytes() == files[name] for name in files):
            return place
    _write_all(folder / WORK / label, files)
    os.replace(folder / WORK / label, place)
    _flush(folder)
    return place


def _write_all(folder: Path, files: Files) -> None:
    folder.mkdir()
    for name, content in files.items():
        with (folder / name).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    _flush(folder)


def _flush(folder: Path) -> None:
    """Order the steps across a power cut, where the system can do that for a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make two saves into one folder take turns, where the file system has locks."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            with contextlib.suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
