"""
Fluorescence: from a folder of exports to validated spectra
===========================================================

A fluorescence spectrometer measures an excitation-emission matrix for each sample. In a dilute
mixture each chemical contributes its concentration times its emission spectrum times its excitation
spectrum. That is exactly a CP model, which chemists know as PARAFAC.

Real measurements also hold ridges of scattered light and the odd spoilt sample. Here we leave both
in, and let the fit discount them. Very strong scatter is better cut out: see :doc:`/noise`.

**Real data of this kind.** The R package staRdom comes with a folder of such exports, and the N-way
Toolbox for MATLAB has the amino acid and Dorrit data. See :doc:`/credits`.
"""

# %%
# The files
# ---------
# We play the instrument, so that we know the answer. It writes one file for each of 20 mixtures of
# three chemicals, with a title line, semicolons and decimal commas. The eighth sample has a dirty
# cuvette. Skip this cell if you have files of your own.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

from tensorly_pbtd import select_rank, to_tensor

rng = np.random.default_rng(0)
emission, excitation = np.arange(280, 480, 5), np.arange(240, 340, 5)


def peak(distance, width):
    return np.exp(-0.5 * (distance / width) ** 2)


chemicals = ["tyrosine-like", "tryptophan-like", "humic-like"]
true_emission = peak(emission[:, None] - [310, 355, 420], [14, 22, 30])
true_excitation = peak(excitation[:, None] - [272, 284, 315], [11, 14, 22])
concentrations = rng.uniform(0, 100, (20, 3))
scatter = peak(emission[:, None] - excitation, 4)

temporary = tempfile.TemporaryDirectory()
folder = Path(temporary.name)
for number, amounts in enumerate(concentrations, start=1):
    matrix = (true_emission * amounts) @ true_excitation.T
    matrix += scatter * 200 * rng.lognormal(0, 0.4, scatter.shape)
    matrix += rng.normal(0, 6 if number == 8 else 1, matrix.shape)
    table = pd.DataFrame(matrix, emission, excitation).round(2).to_csv(sep=";", decimal=",")
    (folder / f"s{number}.csv").write_text(f"Emission scan, sample {number}\n{table}")

# %%
# Read them
# ---------
# ``to_tensor`` works out how the files are laid out, and stacks them in natural order. We only name
# the three modes. Always look at a sample before you fit.
X = to_tensor(folder, modes=["sample", "emission (nm)", "excitation (nm)"])
print(dict(X.sizes))
X.sel(sample="s1").T.plot(vmin=0, vmax=120, figsize=(7, 3.5))
plt.tight_layout()
plt.show()

# %%
# Choose the number of components
# -------------------------------
# Two arguments say what we know. Neither a spectrum nor a concentration can be negative, so
# ``constraints="nonneg"``. And ``noise=[0, (1, 2)]`` gives each sample its own noise level, times
# one for each pair of wavelengths. Scatter lies at the same pairs in every sample, so those pairs
# will count for little.
#
# ``select_rank`` fits each rank several times, and to each half of the samples. The star marks the
# rank that it chooses. The share that is explained stays low, and rightly so: most of the sum of
# squares is scatter.
options = {"constraints": "nonneg", "noise": [0, (1, 2)], "random_state": 0}
selection = select_rank(X, ranks=[2, 3, 4], **options)
print(selection)

# %%
# Look at the result
# ------------------
# The curves are the spectra of the pure chemicals, and the sample loadings are in proportion to
# their concentrations.
fit = selection.best
fit.plot()
plt.show()

# %%
# The fit has found the scatter by itself: this is its estimate of the noise in the first sample.
# The diagnosis names the dirty cuvette. We need not remove it, as it already counts for less.
X[0].copy(data=fit.noise_std[0]).T.plot(figsize=(7, 3.5), norm=LogNorm())
plt.title("Estimated noise")
plt.tight_layout()
plt.show()

diagnosis = fit.diagnose(X)
print(diagnosis)

# %%
# Conclusion, and how it was checked
# ----------------------------------
# **The mixtures hold three fluorescent chemicals, and we have their spectra and their relative
# concentrations.**
#
# The first check needs no outside knowledge. Fits to two separate halves of the samples gave the
# same spectra, which is the ``split-half`` column above. The second compares the loadings with what
# we put in. With real data you would use reference spectra and a few standards.
scores, emitted, _ = fit.to_pandas()
for name, spectrum, known in zip(chemicals, true_emission.T, concentrations.T, strict=True):
    similarity = emitted.iloc[:, :3].corrwith(pd.Series(spectrum, emission))
    component = similarity.idxmax()
    correlation = np.corrcoef(scores[component], known)[0, 1]
    print(f"{name}: {component}, spectrum {similarity.max():.4f}, amounts {correlation:.4f}")
    assert min(similarity.max(), correlation) > 0.99
assert selection.rank == 3 and diagnosis.outliers == [7]
temporary.cleanup()

# %%
# From a shell, this line makes the same fit, with a workbook of the loadings and a page to send to
# a colleague:
#
# .. code-block:: bash
#
#     pbtd fit exports/ --modes sample,emission,excitation --model cp --rank 3 \
#         --constraints nonneg --noise "0,(1,2)" --loadings spectra.xlsx --report fit.html
