"""
First steps
===========

Fit a block-term decomposition without choosing its ranks, look at it, and read off the noise.
"""

# %%
# We make the data ourselves, so that we know the answer. Three sources are recorded over time, at
# many frequencies, on six sensors. Each has one pattern over the sensors. Two of them change their
# spectrum as time passes, so they need rank two in time and in frequency.
import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl

from tensorly_pbtd import pbtd

time, frequency = np.linspace(0, 10, 70), np.linspace(1, 40, 60)


def burst(when, duration, pitch, width):
    in_time = np.exp(-(((time - when) / duration) ** 2))
    return np.outer(in_time, np.exp(-(((frequency - pitch) / width) ** 2)))


sources = [
    1.5 * burst(1.3, 0.7, 5, 2) + burst(2.8, 0.7, 10, 2),
    1.2 * burst(4.7, 0.6, 18, 2) + 0.8 * burst(6.2, 0.6, 23, 2),
    0.7 * burst(8.5, 0.8, 33, 3),
]
patterns = [[5, 4, 2, 1, 0, 0], [0, 1, 4, 5, 2, 1], [1, 0, 0, 2, 4, 5]]
signal = np.einsum("stf,sc->tfc", sources, patterns)
X = signal + np.random.default_rng(0).normal(scale=0.5, size=signal.shape)

# %%
# With ``rank="auto"`` the fit finds the number of blocks and their ranks.
fit = pbtd(X, rank="auto", max_rank=8, random_state=0)
print(fit)

# %%
# The overview has a colour for each block: its core on the left, and its loadings on the right,
# with 95% credible intervals.
fit.plot(
    mode_names=["time (s)", "frequency (Hz)", "sensor"],
    axis_values=[time, frequency, list("ABCDEF")],
)
plt.show()

# %%
# The result is a TensorLy ``TuckerTensor`` that also knows its uncertainty. It has recovered the
# noise level, and its estimate of the signal is much closer to the truth than the data are.
core, factors = fit
estimate, std = map(tl.to_numpy, fit.predict(return_std=True))
print(f"noise std: {fit.noise_std:.3f} (true: 0.5)")
print(f"RMS error of the data:     {np.sqrt(np.mean((X - signal) ** 2)):.3f}")
print(f"RMS error of the estimate: {np.sqrt(np.mean((estimate - signal) ** 2)):.3f}")
print(f"RMS error that it expects: {np.sqrt(np.mean(std**2)):.3f}")
