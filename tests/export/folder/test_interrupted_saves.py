"""A save is killed, or meets a full disk, at each of its steps in turn."""

import errno
import itertools
import os
import signal
import subprocess
import sys

import pytest
from made_results import CASES, made_result

from ddneural.errors import InputError
from ddneural.export.folder.replacement import WORK, recover, replace_files
from ddneural.export.folder.result_folder import check_folder, load_result, save_result

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and signals")

MINE = {"notes.txt": b"mine"}
OLD = {"both.a": b"old a", "both.b": b"old b", "stale": b"old c"}
NEW = {"both.a": b"new a", "both.b": b"new b", "added": b"new d"}
STEPS = ("mkdir", "fsync", "symlink", "replace", "unlink", "rmdir")

# Forks one child for each step, so it runs in a fresh process that has no threads.
KILLER = """
import itertools, os, runpy, signal, sys
from pathlib import Path
root, links, steps, files, old_names = Path(sys.argv[2]), *eval(sys.argv[3])
replace_files = runpy.run_path(sys.argv[1])["replace_files"]
for folder in sorted(root.iterdir(), key=lambda path: int(path.name)):
    if os.fork() == 0:
        count = itertools.count()
        def guarded(name, function):
            def call(*arguments, **options):
                if next(count) == int(folder.name):
                    os.kill(os.getpid(), signal.SIGKILL)
                if name == "symlink" and not links:
                    raise PermissionError
                return function(*arguments, **options)
            return call
        for name in steps:
            setattr(os, name, guarded(name, getattr(os, name)))
        replace_files(folder, files, lambda: old_names)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.wait()[1])
    print(status, flush=True)
    if status == 0:
        break
"""


def prepared(folder, files):
    folder.mkdir()
    for name, content in (files | MINE).items():
        (folder / name).write_bytes(content)
    return folder


def readable(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_tidy(folder):
    assert not any(path.is_symlink() or path.name == WORK for path in folder.iterdir())


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("old", [OLD, {}], ids=["over a result", "first result"])
def test_a_kill_at_any_step_leaves_the_old_files_or_the_new(tmp_path, links, old):
    folders = [prepared(tmp_path / str(step), old) for step in range(60)]
    arguments = [replace_files.__code__.co_filename, tmp_path, repr((links, STEPS, NEW, list(old)))]
    statuses = subprocess.check_output([sys.executable, "-c", KILLER, *arguments], text=True).split()
    assert statuses == [str(-signal.SIGKILL)] * (len(statuses) - 1) + ["0"]
    outcomes = []
    for folder in folders[: len(statuses)]:
        if not links:
            left = readable(folder).items()
            assert left <= (old | MINE).items() or left <= (NEW | MINE).items()
            recover(folder)
        outcomes.append([old | MINE, NEW | MINE].index(readable(folder)))
        replace_files(folder, {"third": b"3"}, lambda: [*OLD, *NEW])
        assert readable(folder) == {"third": b"3"} | MINE
        assert_tidy(folder)
    assert outcomes == sorted(outcomes)
    assert min(outcomes.count(0), outcomes.count(1)) > 5


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()], ids=repr
)
def test_a_failure_from_any_step_on_leaves_the_old_files_or_the_new(tmp_path, monkeypatch, failure):
    def failing(function, count, step):
        def call(*arguments, **options):
            calls.append(function)
            if next(count) == step:
                raise failure
            return function(*arguments, **options)

        return call

    outcomes = set()
    for step in itertools.count():
        folder, count, calls = prepared(tmp_path / str(step), OLD), itertools.count(), []
        with monkeypatch.context() as patch:
            for name in STEPS:
                patch.setattr(os, name, failing(getattr(os, name), count, step))
            try:
                replace_files(folder, NEW, lambda: OLD)
            except type(failure):
                outcomes.add([OLD | MINE, NEW | MINE].index(readable(folder)))
            else:
                assert readable(folder) == NEW | MINE
        if readable(folder) == OLD | MINE:
            assert_tidy(folder)
        if len(calls) <= step:
            break
    assert outcomes == {0, 1}


def test_a_write_that_the_system_cuts_short_keeps_the_earlier_result(tmp_path):
    import resource

    save_result(made_result(*CASES["linear"]), tmp_path)
    before, limits = readable(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(InputError, match="could not be saved: File too large"):
            save_result(made_result(), tmp_path, {"report.html": bytes(2**23)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert readable(tmp_path) == before
    assert_tidy(tmp_path)
    result = load_result(tmp_path)
    assert check_folder(tmp_path, result, result.certificate) == []


def test_the_working_directory_can_hold_the_result(tmp_path, monkeypatch):
    monkeypatch.chdir(prepared(tmp_path / "here", {}))
    for case in ("linear", "pendulum"):
        save_result(made_result(*CASES[case]), ".")
    assert load_result(".").model.states == ("theta", "omega")
    assert readable(tmp_path / "here").items() >= MINE.items()
