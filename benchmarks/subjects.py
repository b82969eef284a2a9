"""A result to measure: a folder that holds one, or a named case, which is then synthesized."""

import re
import runpy
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import loops

import ddneural
from ddneural.sims.plants.builtin import PLANTS

DOCS = Path(__file__).resolve().parents[1] / "docs"


def blocks(page: str, kind: str) -> list[str]:
    """The code blocks in one language on a page of the manual."""
    return re.findall(rf"```{kind}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def tutorial_problem(folder: Path, set_points: bool) -> Path:
    (rig, _), (problem, line) = (blocks("tutorial.md", kind) for kind in ("python", "toml"))
    (folder / "rig.py").write_text(rig, encoding="utf-8")
    with chdir(folder):
        runpy.run_path("rig.py")
    text = problem.replace("[states.theta]\n", "[states.theta]\n" + line * set_points)
    (path := folder / "problem.toml").write_text(text, encoding="utf-8")
    return path


@contextmanager
def folder_of(name: str) -> Iterator[Path]:
    """`name` is a folder, demo, tutorial, tutorial-servo, or a case of loops.py."""
    if Path(name, "result.json").exists():
        yield Path(name).resolve()
        return
    with tempfile.TemporaryDirectory() as scratch:
        if name == "demo":
            problem, logs = PLANTS["pendulum"].write(scratch, 0), None
        elif name.startswith("tutorial"):
            problem, logs = tutorial_problem(Path(scratch), name == "tutorial-servo"), None
        else:
            problem, logs, _ = loops.CASES[name]()
        ddneural.synthesize(problem, logs, out=(folder := Path(scratch, "result")))
        yield folder
