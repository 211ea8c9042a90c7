"""
Chromatography: from a folder of runs to yields
===============================================

Each run is a table of elution times by wavelengths. The peaks come earlier in some runs than in
others, and the runs differ in length, so CP cannot describe them. PARAFAC2 can.

**The data are simulated**, with three compounds whose peaks overlap: a product, a by-product, and
an internal standard of which every well got the same amount. The cyanation plate in
:doc:`/accuracy` is real data of this kind.
"""

# %%
# The exports
# -----------
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from tensorly_pbtd import calibrate, pparafac2

rng = np.random.default_rng(0)
nm = np.arange(220, 400, 5)
spectra = np.exp(-(((nm - np.array([[250], [295], [340]])) / 35) ** 2))
temporary, true_areas = tempfile.TemporaryDirectory(), []
true_yields = np.append([25, 50, 75, 100], rng.uniform(30, 95, 8))  # the first four are standards
for run, true_yield in enumerate(true_yields):
    injected = rng.uniform(0.6, 1.4) * np.array([true_yield / 50, rng.uniform(0.5, 2), 1])
    seconds = np.arange(rng.integers(70, 80))
    centres = np.array([25, 34, 44]) + rng.uniform(-6, 6)
    peaks = injected * np.exp(-(((seconds[:, None] - centres) / 5) ** 2))
    table = pd.DataFrame(rng.normal(peaks @ spectra, 0.02), seconds, nm)
    table.to_csv(Path(temporary.name) / f"run{run + 1}.csv")
    true_areas.append(peaks.sum(0) * spectra.sum(1))

# %%
# Fit the folder
# --------------
# Amounts, profiles and spectra cannot be negative. The number of compounds is found.
fit = pparafac2(temporary.name, constraints="nonneg", random_state=0)
temporary.cleanup()
print(fit)
fit.plot()
plt.show()

# %%
# The areas
# ---------
# The first table has a row for each run, and ``to_csv`` or ``to_excel`` saves it.
print(fit.to_pandas()[0].filter(like="area").round(1).to_string())

# %%
# The yields
# ----------
# The injections differ in volume, so each area is divided by the internal standard's. That is the
# compound whose spectrum peaks last. The standards show which component is the product.
order = np.argsort(fit.factors[2].argmax(axis=0))
standard = fit.areas[:, order[-1]], fit.area_stds[:, order[-1]]
known = pd.Series({"run1": 25, "run2": 50, "run3": 75, "run4": 100}, name="yield")
found = calibrate(fit, known, internal_standard=standard)
print(found)
found.plot()
plt.show()

# %%
# Conclusion, and how it was checked
# ----------------------------------
# **There are three compounds, and we have the product's yield in each well.**
#
# The residual is the detector's noise, so nothing is left out. Here we can also compare with the
# truth; with real data, leave a standard out. These peaks drift together. :doc:`/shifts` says
# what happens when they do not.
worst = np.abs(fit.areas[:, order] / true_areas - 1).max()
print(f"noise std {fit.noise_std:.4f}; the worst area is {worst:.1%} off")
print(f"the worst yield is {np.abs(found.estimate - true_yields).max():.1f} points off")
assert fit.noise_std < 0.022 and worst < 0.05
assert np.abs(found.estimate - true_yields).max() < 3
