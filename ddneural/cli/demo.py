"""The demo's logs and problem file, written without touching what the user has changed."""

import filecmp
import tempfile
from pathlib import Path

from ddneural.errors import InputError, suggest
from ddneural.sims.plants.builtin import PLANTS


def write_demo(name: str, folder: Path) -> tuple[Path, bool]:
    """The problem file in `folder`, and whether it is one that the user has edited since an earlier demo."""
    if name not in PLANTS:
        raise InputError(f"there is no built-in plant {name!r}; {suggest(name, PLANTS)}")
    problem = folder / "problem.toml"
    if problem.is_file():
        with tempfile.TemporaryDirectory() as scratch:
            PLANTS[name].write(scratch)
            same, _, _ = filecmp.cmpfiles(folder, scratch, ["logs.csv", problem.name], shallow=False)
        # Beside another plant's logs the file is no edit of this demo's, and `write` refuses below.
        if "logs.csv" in same:
            return problem, problem.name not in same
    return PLANTS[name].write(folder), False
