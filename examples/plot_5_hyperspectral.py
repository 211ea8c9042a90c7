"""
Hyperspectral (L, L, 1) terms
=============================

A block of rank (L, L, 1) is an image of rank L times one spectrum. A sum of them describes a scene
as a few spectra, each with a map of where it is found.

Indian Pines is an airborne image of farmland and woods in Indiana (Baumgardner, Biehl and
Landgrebe, Purdue University Research Repository, 2015, doi:10.4231/R7RX991C; CC BY 3.0).
"""

# %%
# To keep the example quick we take every fifth band. Subtracting the mean spectrum lets the terms
# describe how the pixels differ.
import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.datasets import load_indian_pines

from tensorly_pbtd import pbtd
from tensorly_pbtd.plotting import plot_loadings

data = load_indian_pines()
land_cover, wavelengths = data.ticks[0], np.array(data.ticks[1])[::5]
X = tl.to_numpy(data.tensor)[:, :, ::5].astype(float)
X -= X.mean(axis=(0, 1))

fit = pbtd(X, rank=(12, 12, 1), n_blocks=3, n_init=1, tol=1e-4, random_state=0)
print(fit)

# %%
# Each term's map is its core between its two spatial factors.
maps = [tl.to_numpy(left @ core[:, :, 0] @ right.T) for core, (left, right, _) in fit.blocks]

figure, axes = plt.subplots(2, 3, figsize=(10, 6), height_ratios=[3, 2], layout="constrained")
for number, (ax, image) in enumerate(zip(axes[0], maps, strict=True)):
    limit = np.quantile(np.abs(image), 0.99)
    ax.imshow(image, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set(title=f"block {number}", xticks=[], yticks=[])
plot_loadings(
    fit,
    modes=2,
    by_block=True,
    mode_names={2: "wavelength (nm)"},
    axis_values={2: wavelengths},
    axes=axes[1],
)
plt.show()

# %%
# Red pixels have more of the spectrum under their map than the average pixel, and blue ones less.
# The maps show fields although the fit never saw the land-cover classes that come with the data.
# Those classes account for this much of each map's variance over the labelled pixels:
labelled = land_cover > 0
classes = land_cover[labelled] - 1
for number, image in enumerate(maps):
    values = image[labelled]
    class_means = np.bincount(classes, values) / np.bincount(classes)
    print(f"block {number}: {class_means[classes].var() / values.var():.0%}")
