"""
A round trip with MATLAB
========================

Fit a colleague's ``.mat`` file, send back a result that MATLAB opens with plain ``load``, and read
it again later. ``examples/matlab_round_trip.m`` is the colleague's half.
"""

# %%
# We stand in for the colleague and write the data ourselves: two blocks, noise with a standard
# deviation of 0.05, and NaN for the tenth of the entries that were not measured.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl

import matlab_bridge as mb
from tensorly_pbtd import pbtd, random_btd

temporary = tempfile.TemporaryDirectory()
folder = Path(temporary.name)

ranks = [(3, 3, 2), (2, 2, 1)]
rng = np.random.default_rng(0)
signal = tl.to_numpy(random_btd((20, 18, 12), ranks, random_state=0)[0])
signal = signal / signal.std()
measured = signal + rng.normal(scale=0.05, size=signal.shape)
missing = rng.random(signal.shape) < 0.1
mb.save_tensor(folder / "data.mat", np.where(missing, np.nan, measured))

# %%
# ``load_tensor`` finds the tensor by itself. The saved fit has the variables of the Probabilistic
# Tensor Toolbox, and the whole posterior in the struct ``pbtd``.
X = mb.load_tensor(folder / "data.mat")
mb.save_decomposition(folder / "fit.mat", pbtd(X, rank=ranks, random_state=0))
for name, matlab_class, size in mb.list_variables(folder / "fit.mat"):
    print(f"{name:5} {matlab_class:7} {size}")

# %%
# In MATLAB, these lines rebuild the tensor:
#
# .. code-block:: matlab
#
#     load('fit.mat');
#     Xhat = E_G;
#     for n = 1:numel(E_U)
#         Xhat = (E_U{n} * reshape(Xhat, size(E_U{n}, 2), [])).';
#     end
#     Xhat = reshape(Xhat, pbtd.size);
#
# In Python the file gives back the same result, with its uncertainty.
fit = mb.load_decomposition(folder / "fit.mat")
temporary.cleanup()
print(fit)

# %%
# So the file alone can fill in what was not measured. The values that we hid lie close to their
# predictions, and about 95% of them fall inside their 95% intervals.
hidden = measured[missing]
errors = hidden - tl.to_numpy(fit.predict(missing))
low, high = map(tl.to_numpy, fit.interval(0.95, missing, noise=True))
inside = (low <= hidden) & (hidden <= high)
print(f"noise std: {fit.noise_std:.3f} (true: 0.05)")
print(f"{inside.mean():.0%} of the {missing.sum()} hidden values are inside their intervals")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(hidden[inside], errors[inside], ".", label="inside its 95% interval")
ax.plot(hidden[~inside], errors[~inside], "x", label="outside")
ax.set(xlabel="hidden value", ylabel="hidden value less its prediction")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
plt.show()
