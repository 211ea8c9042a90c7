"""Loadings of new slices of sparse counts."""

from __future__ import annotations

import numpy as np

from ..data.sparse import SparseData
from ..parts.factors.gamma import geometric_mean, posterior
from ..parts.likelihoods.sparse_poisson import allocated, exposure, rates_of
from ..parts.state import Factor
from ..structure.terms import Terms

_MOST_UPDATES = 500
_SETTLED = 1e-6  # a loading's squared change over its variance


def score_counts(
    means: Terms, logs: Terms, data: SparseData, mode: int, prior: tuple[np.ndarray, np.ndarray]
) -> Factor:
    """Return the loadings of new slices, under the fitted prior and with all else held."""
    rows = np.broadcast_to(prior[0] / prior[1], (data.shape[mode], len(prior[0])))
    exposed = exposure(means.with_factor(mode, rows), data, mode)
    factor = Factor.point(rows)
    # As in a fit, plain means come first. Geometric ones hold on to the first allocation.
    for summary in (lambda q: q.mean, geometric_mean):
        for _ in range(_MOST_UPDATES):
            logs = logs.with_factor(mode, summary(factor))
            before = factor.mean
            factor = posterior(allocated(logs, data, mode, rates_of(logs, data)), exposed, *prior)
            if np.all((factor.mean - before) ** 2 <= _SETTLED * factor.variance):
                break
    return factor
