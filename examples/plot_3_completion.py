"""
Completion with error bars
==========================

Fill in missing entries, say how far each can be trusted, and check that on held-out data.

The data are the responses of 8 cell types to 13 variants of interleukin-2 and related ligands, at 4
times and 12 doses (Orcutt-Jahns et al., bioRxiv, 2021).
"""

# %%
# Some entries were never measured, and are NaN. We hide a further 30% of the others.
import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.datasets import load_IL2data

from tensorly_pbtd import pcp
from tensorly_pbtd.plotting import plot_predictions

data = load_IL2data()
X = tl.to_numpy(data.tensor)
ligands, hours, doses, cells = data.ticks
hidden = ~np.isnan(X) & (np.random.default_rng(0).random(X.shape) < 0.3)

# %%
# ``mask`` is true for the entries to use. ``noise=3`` gives each cell type its own noise level.
fit = pcp(X, rank=6, mask=~hidden, noise=3, n_init=1, tol=1e-5, random_state=0)
print(fit)

# %%
# The fit never saw the entries in this plot. If its error bars are honest, about 95% of them cross
# the diagonal.
plot_predictions(fit, X, indices=hidden)
plt.show()

# %%
# Here is one dose-response curve for each of three cell types. The dark band is for the curve
# itself. The light one adds the noise, and is where a new measurement should fall. Both take the
# model for granted: a run of points on one side shows where six components are too few.
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, cell in zip(axes, (1, 4, 7), strict=True):
    curve = np.s_[0, 2, :, cell]
    for noise in (True, False):
        ax.fill_between(doses, *fit.interval(0.95, curve, noise=noise), color="C0", alpha=0.2)
    ax.plot(doses, fit.predict(curve), label="predicted")
    ax.plot(doses, np.where(hidden, np.nan, X)[curve], "k.", label="given")
    ax.plot(doses, np.where(hidden, X, np.nan)[curve], "C1x", label="hidden")
    ax.set(xscale="log", xlabel="dose", title=cells[cell])
axes[0].set_ylabel(f"response to {ligands[0]}")
axes[-1].legend()
plt.show()
