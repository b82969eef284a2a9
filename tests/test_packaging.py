"""An editable install hides what a wheel would lack, so build one and use it away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = SETTINGS["tool"]["setuptools"]["package-dir"]


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from a copy, because setuptools leaves files in the tree and would pack stale ones."""
    source, built = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("wheel")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    for folder in FOLDERS.values():
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    python("-m", "pip", "wheel", "--no-deps", "--no-index", "--no-build-isolation", "-w", built, source)
    (path,) = built.glob("*.whl")
    return path


def test_the_wheel_holds_every_source_file_and_template(wheel):
    sources = {
        "/".join([*package.split("."), *path.relative_to(ROOT / folder).parts])
        for package, folder in FOLDERS.items()
        for path in (ROOT / folder).rglob("*.*")
        if "__pycache__" not in path.parts and not path.name.startswith(".")
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == sources


def test_the_installed_wheel_runs_the_demo_outside_the_checkout(wheel, tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    # The dependencies are this environment's. -S skips its .pth files, and so the editable install.
    libraries = [path for path in sys.path if Path(path).name in ("site-packages", "dist-packages")]
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": os.pathsep.join([str(site), *libraries])}}
    origin = python("-S", "-c", "import ddneural; print(ddneural.__file__)", **away)
    assert Path(origin.strip()).is_relative_to(site)

    command = site / "bin" / "ddneural"
    assert "Certified, in scope nominal" in python("-S", command, "demo", "--out", "demo", **away)
    assert python("-S", command, "verify", "demo", **away).startswith("Verified")
    assert (tmp_path / "demo" / "report.html").read_text(encoding="utf-8").count("<img") == 6


def test_all_is_every_extra_but_dreal():
    extras = SETTINGS["project"]["optional-dependencies"]
    (requirement,) = extras["all"]
    included = re.fullmatch(r"ddneural\[(.*)\]", requirement)[1].split(",")
    assert set(included) == set(extras) - {"all", "dev", "dreal"}


def test_every_folder_of_source_is_a_package():
    """import-linter would pass over a folder without __init__.py."""
    for folder in SETTINGS["tool"]["setuptools"]["package-dir"].values():
        for path in (ROOT / folder).rglob("*.py"):
            assert path.with_name("__init__.py").exists(), path
