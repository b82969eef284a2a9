import os
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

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
