"""
Chromatography: from a folder of runs to a table of areas
=========================================================

Each run is a table of elution times by wavelengths. The peaks come earlier in some runs than in
others, and the runs differ in length, so CP cannot describe them. PARAFAC2 can.

**The data are simulated**, with three compounds whose peaks overlap. The tea runs in
:doc:`/accuracy` are real data of this kind.
"""

# %%
# The exports
# -----------
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from tensorly_pbtd import pparafac2

rng = np.random.default_rng(0)
nm = np.arange(220, 400, 5)
spectra = np.exp(-(((nm - np.array([[250], [295], [340]])) / 35) ** 2))
temporary, true_areas = tempfile.TemporaryDirectory(), []
for run in range(12):
    seconds = np.arange(rng.integers(70, 80))
    centres = np.array([25, 34, 44]) + rng.uniform(-6, 6)
    peaks = rng.uniform(0.5, 2, 3) * np.exp(-(((seconds[:, None] - centres) / 5) ** 2))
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
# Conclusion, and how it was checked
# ----------------------------------
# **There are three compounds, and we have each one's area in each run.**
#
# The residual is the detector's noise, so nothing is left out. Here we can also compare with the
# true areas; with real data, use a standard. These peaks drift together. :doc:`/shifts` says what
# happens when they do not.
order = np.argsort(fit.factors[2].argmax(axis=0))
worst = np.abs(fit.areas[:, order] / true_areas - 1).max()
print(f"noise std {fit.noise_std:.4f}; the worst area is {worst:.1%} off")
assert fit.noise_std < 0.022 and worst < 0.05
