import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from filelock import FileLock

import ddneural
from ddneural import cli

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Other people's logs and networks, which are kept beside the project and not in it."""
    if not SHARED.is_dir():
        pytest.skip("the public logs and networks are not beside the project, in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """What a plain `ddneural demo` leaves, made once for all workers. Copy it before changing it.

    The command's output is in demo.out and demo.err, two folders up.
    """
    base = tmp_path_factory.getbasetemp()
    home = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "demo"
    with FileLock(f"{home}.lock"):
        if not home.exists():
            home.mkdir()
            with (home / "demo.out").open("w") as out, (home / "demo.err").open("w") as err:
                command = [sys.executable, "-m", "ddneural", "demo"]
                status = subprocess.run(command, cwd=home, stdout=out, stderr=err).returncode
            (home / "demo.status").write_text(str(status))
    output = (home / "demo.out").read_text() + (home / "demo.err").read_text()
    assert (home / "demo.status").read_text() == "0", output
    return home / "ddneural-demo" / "pendulum"


@pytest.fixture
def run(monkeypatch, capsys):
    """The `ddneural` command, within this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ddneural", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=ending.value.code, out=out, err=err)

    return run


@pytest.fixture
def folder(demo_folder, tmp_path):
    """A copy of the demo's folder."""
    return shutil.copytree(demo_folder, tmp_path / "copy")


@pytest.fixture
def learner(demo_folder, monkeypatch):
    """Stands in for training: notes its arguments, calls `meanwhile`, and answers with the demo's proof."""
    stored = replace(ddneural.load(demo_folder), fit={}, warnings=())
    learner = SimpleNamespace(calls=[], answer=stored, meanwhile=lambda budget: None)

    def synthesize_model(problem, model, budget, *_):
        learner.calls.append(SimpleNamespace(problem=problem, model=model, remaining=budget.remaining))
        learner.meanwhile(budget)
        return learner.answer

    monkeypatch.setattr("ddneural.synthesis.synthesize.synthesize_model", synthesize_model)
    monkeypatch.setattr("ddneural.confirmation.with_confirmed_proofs", lambda result, *_: result)
    return learner
