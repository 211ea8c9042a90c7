"""
Two assays on the same people: what do they share?
==================================================

A study has antibody measurements, as a tensor, and glycans, as a matrix in other units. Some people
lack one of the two. We ask which patterns both assays see, and which belong to one alone.

**The data are simulated**, with two shared patterns and one of each assay's own. The HIV study in
:doc:`/accuracy` is real data of this kind.
"""

# %%
# Two labelled arrays
# -------------------
# The labels say who is who, so the arrays need not list the same people, or in the same order.
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from tensorly_pbtd import pcoupled

rng = np.random.default_rng(0)
people = np.array([f"p{number}" for number in range(70)])
scores = rng.standard_normal((70, 4))
antibodies = np.einsum("ir,jr,kr->ijk", scores[:, :3], *(rng.normal(size=(n, 3)) for n in (12, 8)))
sugars = 500 * scores[:, 1:] @ rng.normal(size=(3, 20))
serology = xr.DataArray(
    rng.normal(antibodies, 0.5), {"person": people}, ["person", "antigen", "receptor"]
)
glycans = xr.DataArray(rng.normal(sugars, 250), {"person": people}, ["person", "glycan"])

# %%
# Fit them together
# -----------------
# Five people lack the serology, and ten the glycans. No weights are needed.
fit = pcoupled({"serology": serology[5:], "glycans": glycans[:60]}, shared="person", random_state=0)
print(fit)
fit.plot()
plt.show()

# %%
# Each data set's part is an ordinary CP result, and the scores are one table.
print(fit.to_pandas().head().round(3))

# %%
# Conclusion, and how it was checked
# ----------------------------------
# **Two patterns are shared, and each assay has one of its own.**
#
# If patterns are shared, one assay predicts part of the other. We test that on the ten people whose
# glycans the fit has not seen. The glycans' own pattern cannot be predicted.
predicted = fit.predict({"serology": serology[60:]})["glycans"]
explained = 1 - np.sum((predicted - glycans.values[60:]) ** 2) / np.sum(glycans.values[60:] ** 2)
print(f"the serology predicts {explained:.0%} of the unseen glycans")
assert np.sum(np.all(fit.explained > 0, axis=1)) == 2 and fit.rank == 4 and explained > 0.3
