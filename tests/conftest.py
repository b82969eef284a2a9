from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Other people's logs and networks, which are kept beside the project and not in it."""
    if not SHARED.is_dir():
        pytest.skip("the public logs and networks are not beside the project, in ../shared")
    return SHARED
