"""What a fit would see of an input."""

import numpy as np

from tensorly_pbtd.io.reading import read
from tensorly_pbtd.runtime.backends import to_host


def seen(tensor, mask=None):
    """The values, with NaN for those not observed."""
    given = read(tensor, mask)
    observed = True if given.mask is None else np.asarray(given.mask)
    return np.where(observed, to_host(given.array), np.nan)
