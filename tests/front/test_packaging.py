"""An editable install hides what a wheel would lack, so compare pyproject.toml with the tree."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_the_wheel_gets_every_source_file_and_template():
    setuptools = SETTINGS["tool"]["setuptools"]
    for package, folder in setuptools["package-dir"].items():
        for path in (ROOT / folder).rglob("*.*"):
            if "__pycache__" not in path.parts and not path.name.startswith("."):
                below = path.parent.relative_to(ROOT / folder).parts
                assert ".".join([package, *below]) in setuptools["packages"], path
                assert any(map(path.match, ["*.py", *setuptools["package-data"]["*"]])), path


def test_all_is_every_extra_but_dreal():
    extras = SETTINGS["project"]["optional-dependencies"]
    (requirement,) = extras["all"]
    included = re.fullmatch(r"ddneural\[(.*)\]", requirement)[1].split(",")
    assert set(included) == set(extras) - {"all", "dev", "dreal"}
