import json
import pickle
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session", params=["7eb401c", "546fdbd", "59cf24b"])
def release(request):
    return Path(__file__).parents[1] / "fixtures" / f"release_{request.param}"


@pytest.fixture(scope="session")
def pinned(release):
    with np.load(release / "values.npz") as values:
        return dict(values)


@pytest.fixture(scope="session")
def released(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture
def unpickled(release):
    return lambda name: pickle.loads((release / f"{name}.pickle").read_bytes())
