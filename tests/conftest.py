import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from matlab_bridge.matfile import read_v73
from tensorly_pbtd import extension, pbtd, pcp, ptucker, random_btd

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


@pytest.fixture(scope="session")
def fits():
    """A small fit of each model. Tests must not change them."""
    ranks = [(2, 3, 2), (2, 2, 1), (1, 1, 1)]
    X, truth = random_btd((8, 7, 6), ranks, snr_db=30, random_state=0)
    options = {"n_iter_max": 5, "tol": 0, "random_state": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return {
            "btd": pbtd(X, ranks, init=truth, **options),
            "cp": pcp(X, 3, init="svd", **options),
            "tucker": ptucker(X, (3, 4, 2), init="svd", **options),
        }


@pytest.fixture
def no_probe(monkeypatch):
    """Spare tests of sound v7.3 files the process that checks each one."""
    monkeypatch.setattr(read_v73, "check_structure", lambda path: None)


@pytest.fixture(scope="session")
def kernel():
    """Skip a test of the compiled kernel where there is none. CI must not lose it unnoticed."""
    if reason := extension.explain_absence():
        if os.environ.get("CI") and not extension.is_switched_off():
            pytest.fail(reason)
        pytest.skip(reason)


@pytest.fixture
def engine_only(monkeypatch):
    """Fit as an installation without the kernel does."""
    monkeypatch.setenv(extension.SWITCH, "0")
