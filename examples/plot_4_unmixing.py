"""
Unmixing: the materials in a hyperspectral image
================================================

Each pixel of a hyperspectral image holds a spectrum, which is a mixture of the spectra of a few
materials. We want each material's spectrum, and a map of its share in each pixel.

A CP component cannot be a material, because its map would be one column times one row. A block of
rank (L, L, 1) can: it is a single spectrum times a map of rank L.

**Real data of this kind.** The Samson scene shows soil, trees and water, and is distributed as a
MAT-file with the layout below. See :doc:`/credits`.
"""

# %%
# The file
# --------
# We simulate a scene of 48 x 60 pixels. As is usual for such data, the file holds a matrix of bands
# by pixels, beside the size of the image.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import savemat
from scipy.ndimage import gaussian_filter

import matlab_bridge as mb
from tensorly_pbtd import pbtd

rng = np.random.default_rng(1)
nm = np.linspace(400, 900, 51)
materials = {
    "soil": 0.1 + 0.35 * (nm - 400) / 500,
    "trees": 0.04 + 0.06 * np.exp(-(((nm - 550) / 35) ** 2)) + 0.5 / (1 + np.exp((715 - nm) / 12)),
    "water": 0.02 + 0.12 * np.exp(-(((nm - 490) / 90) ** 2)),
}
true_spectra = np.column_stack(list(materials.values()))
true_shares = np.exp(100 * gaussian_filter(rng.standard_normal((48, 60, 3)), (5, 5, 0)))
true_shares /= true_shares.sum(axis=2, keepdims=True)
scene = true_shares @ true_spectra.T + rng.normal(0, 0.005, (48, 60, 51))

temporary = tempfile.TemporaryDirectory()
path = Path(temporary.name) / "scene.mat"
savemat(path, {"V": scene.reshape(-1, 51, order="F").T, "nRow": 48, "nCol": 60, "wavelength": nm})

# %%
# Read it
# -------
# With ``labelled=True`` the matrix is folded into an image, and the wavelengths come along.
cube = mb.load_tensor(path, labelled=True)
temporary.cleanup()
print(dict(cube.sizes))

# %%
# Fit one block for each material
# -------------------------------
# ``sum_to_one`` names the mode of the spectra, and makes the maps shares that add up to about one
# in each pixel. The materials are counted, unless you give ``n_blocks``. L, here 20, sets how much
# detail a map can have. It does not change the spectra.
fit = pbtd(cube, (20, 20, 1), sum_to_one="wavelength", random_state=0)
fit.plot()
plt.show()

# %%
# The spectra are the last factor, in the data's units. Each block's matrix is its map.
spectra, maps = fit.factors[2], np.moveaxis(fit.matrices(), 0, 2)

# %%
# Conclusion, and how it was checked
# ----------------------------------
# **The scene is made of soil, trees and water, and we have a map of each.**
#
# The first check needs no reference. If a material were missing, the residual would be larger than
# the instrument's noise, which is 0.005 here. The second is the angle between each spectrum and a
# reference. With real data, take those from a spectral library.
print(f"noise std {fit.noise_std:.4f}; the shares sum to {maps.sum(2).mean():.3f} on average")
unit = spectra / np.linalg.norm(spectra, axis=0)
for number, (name, reference) in enumerate(materials.items()):
    angles = np.arccos(np.minimum(reference @ unit / np.linalg.norm(reference), 1))
    block = angles.argmin()
    miss = np.abs(maps[:, :, block] - true_shares[:, :, number]).mean()
    print(f"{name}: block {block}, {angles[block]:.3f} radians off, shares {miss:.3f} off")
    assert angles[block] < 0.05 and miss < 0.03
assert fit.noise_std < 0.006

# %%
# This worked because each material is nearly pure somewhere in the scene. :doc:`/unmixing`
# says what happens when one is not, and what shade does.
