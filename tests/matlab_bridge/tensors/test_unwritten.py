"""A tiny v7.3 file that declares a vast array is refused at once."""

import time

import h5py
import numpy as np
import pytest

import matlab_bridge as mb
from tensorly_pbtd.cli.command import main
from tensorly_pbtd.io import stored

CAUSE = "declares 80,000.0 GB"


@pytest.fixture(params=[None, (10, 10, 10)], ids=["contiguous", "chunked"], autouse=True)
def vast(request, path, no_probe, monkeypatch):
    monkeypatch.setattr(stored, "_wrap", lambda *_: pytest.fail("it would be read"))
    with h5py.File(path, "w", userblock_size=512) as file:
        dataset = file.create_dataset("X", (10**4, 10**4, 10**5), float, chunks=request.param)
        dataset.attrs["MATLAB_class"] = np.bytes_("double")
    start = time.perf_counter()
    yield
    assert time.perf_counter() - start < 2


def test_load_tensor(path):
    with pytest.raises(mb.MatFileError, match="too large"):
        mb.load_tensor(path)
    with pytest.raises(mb.MatFileError, match=f"100000x10000x10000 double array X {CAUSE}"):
        mb.load_tensor(path, lazy=True)


def test_the_command(path, capsys):
    assert main(["fit", str(path)]) == 1
    assert CAUSE in capsys.readouterr().err
    assert main(["info", str(path)]) == 0
    listing = capsys.readouterr().out
    assert CAUSE in listing
    assert "would read" not in listing
