"""Decompose the COVID-19 serology data that ship with TensorLy, and print the summary.

The tensor holds antibody measurements for 438 samples, 6 antigens and 11 receptors (Zohar et al.,
Cell, 2020; Tan et al., Molecular Systems Biology, 2021).
"""

from tensorly.datasets import load_covid19_serology

from tensorly_pbtd import pbtd

X = load_covid19_serology().tensor
fit = pbtd(X, rank=2, n_blocks=2, random_state=0)
print(fit.summary())

mean, std = fit.predict((0, 0, 0), return_std=True)
print(f"First entry: measured {X[0, 0, 0]:.2f}, signal {mean:.2f} +/- {std:.2f}")
