"""Find the patterns in the COVID-19 antibody data that come with TensorLy.

It prints a summary, and saves a picture as serology.png.
"""

import xarray as xr
from tensorly.datasets import load_covid19_serology

from tensorly_pbtd import pcp

data = load_covid19_serology()
X = xr.DataArray(data.tensor, dict(zip(data.dims, data.ticks, strict=True)))

fit = pcp(X, "stable", random_state=0)
print(fit)
fit.plot().savefig("serology.png", dpi=110)
