import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def released():
    """The binary of the last release."""
    if not (path := os.environ.get("TESSERA_RELEASED")):
        pytest.fail("TESSERA_RELEASED is not set: use `tests/run upgrade`", pytrace=False)
    return Path(path)
