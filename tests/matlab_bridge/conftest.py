import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from matlab_bridge.matfile.files import open_mat
from matlab_bridge.matfile.write import write


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.mat"


@pytest.fixture(params=["7", "7.3"])
def version(request):
    return request.param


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
