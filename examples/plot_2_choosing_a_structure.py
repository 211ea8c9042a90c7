"""
Choosing a structure
====================

Is it CP, Tucker, or something between? The ELBO, a lower bound on the log evidence, weighs how well
a structure fits against how much freedom it took.
"""

# %%
# The data hold four blocks of rank (3, 3, 3), and noise.
import matplotlib.pyplot as plt

from tensorly_pbtd import compare_models, pbtd, random_btd
from tensorly_pbtd.plotting import plot_comparison

X, truth = random_btd((25, 25, 25), 3, n_blocks=4, snr_db=15, random_state=0)

# %%
# Each candidate has twelve columns in every mode, from CP (twelve blocks of rank one) to Tucker
# (one block of rank twelve).
candidates = [{"rank": rank, "n_blocks": 12 // rank} for rank in (1, 2, 3, 4, 6, 12)]
comparison = compare_models(X, candidates, n_init=2, tol=1e-5, random_state=0)
print(comparison)

# %%
# The true structure has the best ELBO. The residual would have misled us: the Tucker model follows
# the data more closely still, but it does so by fitting noise, and it pays for its large core.
plot_comparison(comparison)
plt.show()

# %%
# Without a list of candidates, let the fit search. ``max_rank`` bounds the columns of each mode.
found = pbtd(X, rank="auto", max_rank=16, random_state=0)
print("true:          ", truth.block_ranks)
print("best candidate:", comparison[0].block_ranks)
print("found:         ", found.block_ranks)
