import os
import shutil
import subprocess
import warnings
from contextlib import contextmanager

import pytest

from matlab_bridge.matfile import read_v73
from matlab_bridge.matfile.files import open_mat
from matlab_bridge.matfile.write import write
from tensorly_pbtd import pbtd, pcp, ptucker, random_btd


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.mat"


@pytest.fixture(params=["7", "7.3"])
def version(request):
    return request.param


@pytest.fixture
def no_probe(monkeypatch):
    """Spare tests of sound v7.3 files the process that checks each one."""
    monkeypatch.setattr(read_v73, "check_structure", lambda path: None)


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
def edit(path):
    """Open the variables of ``path`` in a ``with`` block, and save them again after it."""

    @contextmanager
    def variables():
        with open_mat(path) as file:
            values = {name: file.read(name) for name in file.variables}
        yield values
        write(path, values)

    return variables


def _program(name, folder):
    if shutil.which(name) is None:
        if "CI" in os.environ:
            pytest.fail(f"{name} is not installed")
        pytest.skip(f"{name} is not installed")

    def run(*arguments):
        done = subprocess.run(
            [name, *map(str, arguments)], cwd=folder, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def octave(tmp_path):
    """Run Octave code in ``tmp_path``, and return what it prints."""
    run = _program("octave", tmp_path)
    return lambda code: run("--no-gui", "--norc", "--no-history", "--quiet", "--eval", code)


@pytest.fixture
def matdump(tmp_path):
    return _program("matdump", tmp_path)
