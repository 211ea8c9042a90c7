"""
Switching backends
==================

The same call works on NumPy, PyTorch and JAX arrays. The result holds arrays of TensorLy's active
backend, in the precision and on the device of the data.
"""

# %%
# We fit one tensor on each backend that is installed, and put the original backend back afterwards.
from importlib.util import find_spec

import matplotlib.pyplot as plt
import tensorly as tl

from tensorly_pbtd import pcp, random_btd
from tensorly_pbtd.plotting import plot_loadings

X = tl.to_numpy(random_btd((30, 20, 10), 1, n_blocks=2, snr_db=0, random_state=0)[0])

fits, original = {}, tl.get_backend()
try:
    for backend, package in {"numpy": "numpy", "pytorch": "torch", "jax": "jax"}.items():
        if find_spec(package):
            tl.set_backend(backend)
            fits[backend] = pcp(tl.tensor(X), rank=2, random_state=0)
finally:
    tl.set_backend(original)

# %%
# The plots take a result from any backend, whichever is active.
figure, axes = plt.subplots(
    len(fits), figsize=(7, 0.5 + 2 * len(fits)), squeeze=False, layout="constrained"
)
for ax, (backend, fit) in zip(axes.flat, fits.items(), strict=True):
    plot_loadings(fit, modes=0, legend=False, axes=ax)
    ax.set_title(backend)
plt.show()

# %%
# The arrays differ in type. With the same ``random_state``, the fits agree to rounding.
for backend, fit in fits.items():
    kind = type(fit.weights).__name__
    print(f"{backend:8} {kind:10} ELBO {fit.elbo:.3f}, noise std {fit.noise_std:.6f}")
