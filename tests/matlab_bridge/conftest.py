import os
import shutil
import subprocess
from pathlib import Path

import pytest

from matlab_bridge import _read_v73


@pytest.fixture
def shared_data():
    """Other people's files, which are not in the repository."""
    folder = Path(__file__).resolve().parents[3] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the folder of real MAT-files is absent")
    return folder


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.mat"


@pytest.fixture(params=["7", "7.3"])
def version(request):
    return request.param


@pytest.fixture
def no_probe(monkeypatch):
    """Spare tests of sound v7.3 files the process that checks each one."""
    monkeypatch.setattr(_read_v73, "check_structure", lambda path: None)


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
