"""
Serology: centring, scaling and a classifier
============================================

In systems serology each blood sample is tested against several antigens of a virus, and for each
antigen against several antibody types and receptors. We ask which patterns these 66 measurements
share, and whether the patterns tell infected people from the controls.

**The data are real**, and come with TensorLy: 438 samples from a COVID-19 study, each labelled with
the patient's outcome (Zohar et al., 2020; Tan et al., 2021).
"""

# %%
# Label the tensor
# ----------------
# The names of the modes can then stand in for their numbers, and they reach every table and plot.
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_covid19_serology

from tensorly_pbtd import pcp, select_rank
from tensorly_pbtd.plotting import plot_loadings
from tensorly_pbtd.sklearn import TensorTransformer

data = load_covid19_serology()
X = xr.DataArray(data.tensor, dict(zip(data.dims, data.ticks, strict=True)))
outcome = X["samples"].values
print(X.std(["samples", "antigens"]).to_pandas().round(2))

# %%
# Centre and scale
# ----------------
# The receptors differ in spread by a factor of more than two, for reasons of the assay. Left alone,
# the widest would decide the model. ``scale="receptors"`` gives each the same spread.
#
# ``center="samples"`` takes the average sample away, so that the components describe how people
# differ. These data happen to be centred already, but a training set that is cut from them is not.
# The fit remembers both steps, and applies them to new samples.
preparation = {"center": "samples", "scale": "receptors", "random_state": 0}
selection = select_rank(X, **preparation)
print(selection)

# %%
# Read the components
# -------------------
# No rank stands out here, as is common in biology: each further component gains a little less than
# the last. Several ranks can be defended, and we take two, which is easy to read.
#
# A component is a pattern over the antigens times a pattern over the receptors. Each sample has a
# score that says how much of it is there.
rank = 2
fit = pcp(X, rank, inference="bootstrap", **preparation)
plot_loadings(fit, modes=["antigens", "receptors"])
plt.show()

# %%
# The first component is a broad response, to every antigen and through every receptor. Its scores
# are low in the controls and high in most of the severe cases.
scores = fit.to_pandas()[0]["component 0"]
groups = ["Negative", "Mild", "Moderate", "Severe", "Deceased"]
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.boxplot([scores[group] for group in groups])
ax.set(xticklabels=groups, ylabel="score on component 0")
plt.show()

# %%
# Classify
# --------
# ``TensorTransformer`` puts the decomposition inside a scikit-learn pipeline. In cross-validation
# it is then fitted to the training samples alone, as are the centring and the scaling. Scores from
# a fit to all samples would let the test samples shape the components.
infected = outcome != "Negative"
pipeline = make_pipeline(
    TensorTransformer("cp", rank, **preparation), LogisticRegression(max_iter=1000)
)
check = {"cv": StratifiedKFold(5, shuffle=True, random_state=0), "scoring": "roc_auc"}
ours = cross_val_score(pipeline, X, infected, **check).mean()
print(f"area under the ROC curve, from {rank} scores: {ours:.2f}")

# %%
# Conclusion, and how it was checked
# ----------------------------------
# **Two components repeat between halves of the samples, and they tell the infected from the
# controls as well as all 66 measurements do.**
#
# Two comparisons put the figure in its place. With shuffled labels the same pipeline should score
# about 0.5, or something leaks. A classifier on all 66 measurements shows what the compression
# costs.
shuffled = np.random.default_rng(0).permutation(infected)
chance = cross_val_score(pipeline, X, shuffled, **check).mean()
flat = X.values.reshape(len(X), -1)
everything = cross_val_score(LogisticRegression(max_iter=1000), flat, infected, **check).mean()
print(f"with shuffled labels: {chance:.2f}; from all 66 measurements: {everything:.2f}")
assert rank == 2 and ours > everything - 0.02 and abs(chance - 0.5) < 0.15

# %%
# One caution remains. Many patients gave several samples, and this copy of the data does not say
# which. Samples of one person can therefore fall on both sides of a split, and all these figures
# are somewhat too good. With your own data, pass the patients as ``groups`` to ``GroupKFold``.
