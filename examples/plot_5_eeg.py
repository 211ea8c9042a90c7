"""
EEG: from a MATLAB file and back
================================

A colleague sends the trials of an EEG experiment, as FieldTrip saves them. They want to know how
many sources there are, and they want the answer as a file that MATLAB opens.

A source has one pattern over the scalp. If its waveform is the same in every trial, it is one CP
component. But many responses come a little earlier or later each time, and then it takes several
waveforms to describe them. One pattern with several waveforms is a block of rank (1, L, L).

**Real data of this kind.** EEGLAB comes with the epochs ``eeglab_data_epochs_ica.set``, which the
same call reads. Real EEG is much less tidy than this simulation. On those epochs the search finds
one large block, and in their wavelet amplitudes no block repeats between halves of the trials.
So do make the check at the end. Its noise is also correlated in time, which makes the error bars
too narrow (:doc:`/uncertainty`).
"""

# %%
# The file
# --------
# We simulate 60 trials on 16 channels, with two sources. An early response over the back of the
# head always comes at the same time. A later one over the middle varies by about 25 ms.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import savemat

import matlab_bridge as mb
from tensorly_pbtd import compare_models, pbtd

rng = np.random.default_rng(0)
channels = ["Fp1", "Fp2", "F3", "Fz", "F4", "T7", "C3", "Cz"]
channels += ["C4", "T8", "P3", "Pz", "P4", "O1", "Oz", "O2"]
time = np.arange(-20, 140) / 200
patterns = np.exp(-(((np.arange(16)[:, None] - [14, 8]) / [3, 4]) ** 2))


def trial():
    early = 8 * np.exp(-(((time - 0.1) / 0.025) ** 2))
    late = 10 * np.exp(-(((time - rng.normal(0.38, 0.025)) / 0.07) ** 2))
    sources = rng.lognormal(0, 0.3, (2, 1)) * [early, late]
    return patterns @ sources + rng.normal(0, 1.5, (16, len(time)))


def cell(items):
    return np.fromiter(items, object)


temporary = tempfile.TemporaryDirectory()
folder = Path(temporary.name)
trials = cell(trial() for _ in range(60))
data = {"trial": trials, "time": cell([time] * 60), "label": cell(channels), "fsample": 200.0}
savemat(folder / "epochs.mat", {"data": data})

# %%
# Read it
# -------
# The trials are stacked along a last mode, and the channels and times become labels.
X = mb.load_tensor(folder / "epochs.mat", labelled=True)
print(dict(X.sizes))

# %%
# Let the data choose the blocks
# ------------------------------
# With no rank given, ``pbtd`` finds how many blocks there are, and how large each is.
fit = pbtd(X, random_state=0)
print(fit)
fit.plot()
plt.show()

# %%
# Each block has one column over the channels, which can be read as it stands. The larger block's
# waveforms cannot, since any rotation of them fits equally well. What the data do fix is their
# product with the core and the trial loadings: the source's waveform in each trial.
core, (_, waveforms, by_trial) = max(fit.blocks, key=lambda block: block.rank[1])
courses = waveforms @ core[0] @ by_trial.T
figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
ax.plot(time, courses[:, :8], linewidth=1)
ax.set(xlabel="time (s)", ylabel="source amplitude", title="The late response in eight trials")
plt.show()

# %%
# Send it back
# ------------
# The file has the variables of the Probabilistic Tensor Toolbox. The struct ``pbtd`` adds the error
# bars and the labels.
mb.save_decomposition(folder / "fit.mat", fit)
print([variable.name for variable in mb.list_variables(folder / "fit.mat")])
loaded = mb.load_decomposition(folder / "fit.mat")
temporary.cleanup()

# %%
# In MATLAB, with no toolbox, your colleague can plot the first scalp pattern with its errors:
#
# .. code-block:: matlab
#
#     load('fit.mat');
#     errorbar(E_U{1}(:, 1), pbtd.factor_std{1}(:, 1));
#     set(gca, 'XTick', 1:16, 'XTickLabel', pbtd.labels{1}.values);
#
# Conclusion, and how it was checked
# ----------------------------------
# **There are two sources, and the later one changes its timing from trial to trial.**
#
# The first check is whether a plain CP model would do as well. It does not: with two components it
# misses the changes in timing, and with more it pays for the same scalp pattern several times.
single = (1, 1, 1)
comparison = compare_models(
    X, [fit.block_ranks, *([single] * n for n in (2, 3, 4))], random_state=0
)
print(comparison)

# %%
# The second is whether the odd and the even trials give the same scalp patterns.
odd, even = (pbtd(X[:, :, n::2], fit.block_ranks, random_state=0).factors[0] for n in (0, 1))
agreement = np.abs(odd.T @ even).max(axis=1)
print("cosines between the halves' patterns:", agreement.round(3))
assert len(fit.block_ranks) == 2 and comparison[0].block_ranks == fit.block_ranks
assert agreement.min() > 0.99 and loaded.summary() == fit.summary()
