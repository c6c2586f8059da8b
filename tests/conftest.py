import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of public data that docs/validation.md describes."""
    if not os.environ.get("SKYDIA_TEST_DATA"):
        pytest.skip("SKYDIA_TEST_DATA is not set")
    return Path(os.environ["SKYDIA_TEST_DATA"])
