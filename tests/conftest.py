"""Fixtures shared by the whole suite."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.helpers import panel

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The folder that holds ``factors/`` and ``peers/``, which may not be redistributed."""
    folder = os.environ.get("SKQUANTPANEL_TEST_DATA")
    if not folder:
        pytest.skip("set SKQUANTPANEL_TEST_DATA to the folder that holds factors/ and peers/")
    return Path(folder).resolve()


@pytest.fixture
def data():
    return panel()
