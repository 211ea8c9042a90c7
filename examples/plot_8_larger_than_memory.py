"""
A tensor larger than memory
===========================

An HDF5 or Zarr array, a large memmap or a Dask array is read in chunks, so the tensor need not fit
in memory. This needs Dask. The file here is a modest 96 MB; a larger one takes the same calls.
"""

# %%
# We write the file one slab at a time: two blocks, and noise whose standard deviation is 1.
import tempfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np

from tensorly_pbtd import pbtd
from tensorly_pbtd.plotting import plot_predictions

rng = np.random.default_rng(0)
shape = (600, 200, 200)
core = np.zeros((4, 4, 2))
core[:2, :2, 0], core[2:, 2:, 1] = np.diag([1.0, 0.7]), np.diag([0.8, 0.5])
A, B, C = (rng.standard_normal(size) for size in zip(shape, core.shape, strict=True))

folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "large.h5"
with h5py.File(path, "w") as file:
    stored = file.create_dataset("X", shape, dtype="float32")
    for start in range(0, shape[0], 50):
        slab = np.einsum("abc,ia,jb,kc->ijk", core, A[start : start + 50], B, C, optimize=True)
        stored[start : start + 50] = slab + rng.standard_normal(slab.shape)

# %%
# Pass the data set itself, not ``file["X"][:]``, which would load it. The plot reads a random
# sample of entries and predicts only those.
with h5py.File(path) as file:
    fit = pbtd(file["X"], rank=(2, 2, 1), n_blocks=2, random_state=0)
    plot_predictions(fit, file["X"])
folder.cleanup()
print(fit)
plt.show()

# %%
# The result is small. Give ``predict`` indices to get part of the signal without forming the rest.
mean, std = fit.predict(np.s_[0, 0, :4], return_std=True)
true = np.einsum("abc,a,b,kc->k", core, A[0], B[0], C[:4])
for row in zip(mean, std, true, strict=True):
    print("{:7.3f} +/- {:.3f}   true {:7.3f}".format(*row))
