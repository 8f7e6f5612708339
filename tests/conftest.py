import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.exists() and os.environ.get("CI") != "true":
        pytest.skip("the reference data in ../shared is absent")
    return folder
