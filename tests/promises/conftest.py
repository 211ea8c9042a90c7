import pickle
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def release():
    return Path(__file__).parents[1] / "fixtures" / "release_7eb401c"


@pytest.fixture
def unpickled(release):
    return lambda name: pickle.loads((release / f"{name}.pickle").read_bytes())
