"""
Variational or sampled intervals
================================

When two components are alike, a change in one mode can be made up for in another. The default
error bars allow for that in a linear approximation. Gibbs sampling is slower, but needs none.
"""

# %%
# We make two components that overlap in two modes, and are nearly the same in the third.
import matplotlib.pyplot as plt
import numpy as np

from tensorly_pbtd import pcp
from tensorly_pbtd.plotting import plot_loadings

rng = np.random.default_rng(0)


def similar_pair(length, distance):
    centres = 0.5 + np.array([-distance, distance]) / 2
    columns = np.exp(-(((np.linspace(0, 1, length)[:, None] - centres) / 0.22) ** 2))
    return columns / np.linalg.norm(columns, axis=0)


factors = [similar_pair(8, 0.25), similar_pair(15, 0.25), similar_pair(15, 0.08)]
signal = np.einsum("r,ir,jr,kr->ijk", [75, 55], *factors)
X = signal + rng.standard_normal(signal.shape)
print(f"cosine between the components in mode 2: {factors[2][:, 0] @ factors[2][:, 1]:.2f}")

# %%
# Such trade-offs also slow the chains down, so we ask for more draws than the default. Check that
# R-hat is close to 1 before you trust a sampled result.
fits = {
    "variational": pcp(X, rank=2, random_state=0),
    "sampling": pcp(X, rank=2, inference="sampling", n_draws=600, random_state=0),
}
print(fits["sampling"])

# %%
# The dotted lines are the true loadings.
figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    plot_loadings(fit, modes=0, kind="line", axes=ax)
    ax.plot(factors[0], "k:")
    ax.set_title(name)
plt.show()

# %%
# Both methods follow the trade-offs, which cancel in the signal. Sample when the bands are so wide
# that a linear approximation is in doubt, or for a function of several loadings.
for name, fit in fits.items():
    of_loadings = fit.posterior.factor_stds[0].mean()
    of_signal = fit.predict(return_std=True)[1].mean()
    print(f"{name:12} mean std of the loadings {of_loadings:.4f}, of the signal {of_signal:.4f}")
