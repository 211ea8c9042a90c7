import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(20231004)


@pytest.fixture
def data_folder():
    """Other people's files, which are not in the repository."""
    if not os.environ.get("PBTD_TEST_DATA"):
        pytest.skip("PBTD_TEST_DATA does not name a folder of real MAT-files")
    folder = Path(os.environ["PBTD_TEST_DATA"]).resolve()
    if not folder.is_dir():
        pytest.fail(f"PBTD_TEST_DATA is {folder}, which is not a folder")
    return folder
