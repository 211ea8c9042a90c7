"""A write that fails after the fit loses nothing."""

import errno
import os
import re
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from scipy.io import loadmat

import matlab_bridge as mb
from tensorly_pbtd.cli.command import main
from tests.support import error, slow, uniform_cp

TENSOR = uniform_cp(0)[0]
FIT = "fit data.npy --model cp --rank 2 --seed 0"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command while the files that ``refused`` matches cannot be replaced."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp(dir=tmp_path, prefix="spare"))
    np.save("data.npy", TENSOR)
    os.mkdir("out")
    replace = os.replace

    def run(line, refused):
        def failing(source, target):
            if re.search(refused, os.path.relpath(target, tmp_path)):
                raise OSError(errno.ENOSPC, "full")
            replace(source, target)

        monkeypatch.setattr(os, "replace", failing)
        status, (out, err) = main(line.split()), capsys.readouterr()
        (message,) = [line for line in err.splitlines() if line.startswith("pbtd: error")]
        assert status == 1 and "Traceback" not in err
        return out, message

    return run


@pytest.mark.parametrize(
    ("output", "refused", "folder"),
    [("fit.mat", "^out", "spare"), ("fit.xlsx", "xlsx$", "out"), ("fit.csv", "^out|spare", "")],
)
def test_the_result_goes_to_a_fallback(run, tmp_path, output, refused, folder):
    out, message = run(f"{FIT} -q -o out/{output}", refused)
    assert "2 of 2 components in use" in out and "Wrote" not in out
    assert f"{output}: No space left" in message
    fallback = message.partition("saved instead as ")[2]
    assert os.path.relpath(fallback, tmp_path).startswith(folder or "fit_")
    assert error(mb.load_decomposition(fallback), TENSOR) < 0.1


def test_the_other_files_are_still_written(run):
    out, message = run(f"{FIT} --loadings a.xlsx --plot a.svg", "xlsx$")
    assert "Wrote data_fit.mat\nWrote a.svg" in out and "instead" not in message


@pytest.mark.slow
def test_a_completion_goes_to_a_fallback(run):
    message = run("complete data.npy --rank 2 --seed 0 -o out/filled.npz", "npz$")[1]
    assert np.array_equal(loadmat(message.partition("saved instead as ")[2])["filled"], TENSOR)


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
@pytest.mark.parametrize("output", [slow("fit.xlsx"), slow("fit.mat")])
def test_with_no_room_anywhere_there_is_one_error(tmp_path, output):
    np.save(tmp_path / "data.npy", TENSOR)
    code = (
        "import resource, sys; from matlab_bridge.cli.command import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)); sys.exit(main(sys.argv[1:]))"
    )
    words = [sys.executable, "-B", "-c", code, *FIT.split(), "-q", "-o", output]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "components in use" in done.stdout and os.listdir(tmp_path) == ["data.npy"]
    assert len(done.stderr.splitlines()) == 1 and "could not be saved" in done.stderr
