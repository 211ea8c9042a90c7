"""
Non-negative fluorescence
=========================

The fluorescence of a dilute mixture follows a CP model: each dye contributes its concentration
times its emission spectrum times its excitation spectrum. None of these can be negative.
"""

# %%
# We simulate ten mixtures of three dyes. An ``xarray.DataArray`` carries the names and wavelengths
# through to the summary and the plots.
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from tensorly_pbtd import pcp
from tensorly_pbtd.plotting import plot_loadings

rng = np.random.default_rng(0)
emission, excitation = np.arange(280, 452, 3), np.arange(240, 342, 3)


def peaks(wavelengths, centres, width):
    return np.exp(-0.5 * ((wavelengths[:, None] - centres) / width) ** 2)


concentrations = rng.random((10, 3))
spectra = peaks(emission, [320, 355, 395], 18), peaks(excitation, [265, 285, 310], 13)
signal = np.einsum("sr,er,xr->sex", concentrations, *spectra)
X = xr.DataArray(
    signal + rng.normal(scale=0.1, size=signal.shape),
    coords={
        "mixture": list("ABCDEFGHIJ"),
        "emission (nm)": emission,
        "excitation (nm)": excitation,
    },
)

# %%
# Where the two wavelengths are close, scattered light swamps the fluorescence and follows no CP
# model. Setting that band to NaN leaves it out of the fit.
X = X.where(abs(X["emission (nm)"] - X["excitation (nm)"]) > 12)

# %%
# We allow five components. Those that the data do not support switch off, and are not drawn.
fit = pcp(X, rank=5, constraints="nonneg", n_init=1, random_state=0)
print(fit)
plot_loadings(fit)
plt.show()

# %%
# The model also says what lay under the scatter.
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, values, title in zip(axes, (X[0], fit.predict()[0]), ("data", "fit"), strict=True):
    image = ax.pcolormesh(emission, excitation, values.T, vmin=0, vmax=signal[0].max())
    ax.set(xlabel="emission (nm)", title=f"Mixture A: {title}")
axes[0].set_ylabel("excitation (nm)")
figure.colorbar(image, label="intensity")
plt.show()

# %%
# Up to scale, each component's loadings over the mixtures are one dye's concentrations.
weights, (amounts, emitted, _) = fit.prune()
for number, (amount, spectrum) in enumerate(zip(amounts.T, emitted.T, strict=True)):
    match = max(np.corrcoef(amount, true)[0, 1] for true in concentrations.T)
    peak = emission[spectrum.argmax()]
    print(f"component {number}: emits at {peak} nm, correlation with the truth {match:.3f}")
