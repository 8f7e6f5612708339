import os
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.exists() and os.environ.get("CI") != "true":
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture(autouse=True)
def no_earlier_figures():
    """Tests that count open figures must not see those that another test left in this process."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
