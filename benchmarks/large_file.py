"""Fit a v7.3 MAT-file with the command, and report its peak resident memory.

python benchmarks/large_file.py FOLDER [--side 1000]

The file is written to FOLDER and removed afterwards. The default side gives 8 GB.
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from _common import describe_machine, heading, row, timed

import matlab_bridge as mb


def write(path: Path, side: int) -> float:
    """A rank-12 CP tensor at 10 dB, slab by slab. Returns the noise's standard deviation."""
    rng = np.random.default_rng(0)
    a, b, c = rng.standard_normal((3, side, 12))
    std = np.sqrt(12 / 10)
    mb.save_tensor(path, np.zeros((2, 2, 2)), version="7.3")
    with h5py.File(path, "r+") as file:
        attributes = dict(file["X"].attrs)
        del file["X"]
        data = file.create_dataset("X", (side,) * 3, "f8", chunks=(10, min(side, 100), side))
        data.attrs.update(attributes)
        for start in range(0, side, 10):
            slab = (c[start : start + 10, None] * b) @ a.T
            data[start : start + 10] = slab + std * rng.standard_normal(slab.shape)
    return float(std)


def read(path: Path) -> None:
    with path.open("rb") as file:
        while file.read(2**26):
            pass


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--side", type=int, default=1000)
    arguments = parser.parse_args()
    describe_machine()
    heading(
        "pbtd fit",
        ["file, GB", "model", "peak resident, GB", "s", "in plain reads", "noise std / true"],
    )
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        data, result = Path(folder) / "data.mat", Path(folder) / "fit.mat"
        std = write(data, arguments.side)
        command = [sys.executable, "-m", "matlab_bridge", "fit", str(data), "-o", str(result)]
        command += ["--model", "cp", "--rank", "12", "--seed", "0", "--quiet"]
        seconds = timed(subprocess.run, command, check=True)[1]
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6  # kilobytes on Linux
        ratio = f"{mb.load_decomposition(result).noise_std / std:.4f}"
        row(
            data.stat().st_size / 1e9, "CP 12", peak, seconds, seconds / timed(read, data)[1], ratio
        )
