import shutil
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

import ddneural
from ddneural import cli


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

    def synthesize_model(problem, model, budget):
        learner.calls.append(SimpleNamespace(problem=problem, model=model, remaining=budget.remaining))
        learner.meanwhile(budget)
        return learner.answer

    monkeypatch.setattr("ddneural.synthesis.synthesize_model", synthesize_model)
    return learner
