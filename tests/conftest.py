"""Fixtures shared by the whole suite."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The folder that holds ``factors/`` and ``peers/``, which may not be redistributed."""
    folder = os.environ.get("SKQUANTPANEL_TEST_DATA")
    if not folder:
        pytest.skip("set SKQUANTPANEL_TEST_DATA to the folder that holds factors/ and peers/")
    return Path(folder)
