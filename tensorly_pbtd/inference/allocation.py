"""Loadings of new slices of sparse counts."""

from __future__ import annotations

import numpy as np

from ..data.sparse import SparseData
from ..parts.factors.gamma import geometric_mean, posterior
from ..parts.likelihoods.sparse_poisson import allocated, exposure, rates_of
from ..parts.state import Factor
from ..structure.terms import Terms

# Each of the two stages ends after this many updates, even if the loadings have not settled.
_MOST_UPDATES = 500
# The loadings have settled once no squared change exceeds this share of its variance.
_SETTLED = 1e-6


def score_counts(
    means: Terms, logs: Terms, data: SparseData, mode: int, prior: tuple[np.ndarray, np.ndarray]
) -> Factor:
    """Return the loadings of new slices, under the fitted prior and with all else held.

    Each update shares the counts out among the components, and finds the loadings' Gamma posterior
    from their shares.

    Parameters
    ----------
    means : Terms
        The fitted model, with its factors' means.
    logs : Terms
        The same with their geometric means, exp E[log u].
    data : SparseData
        The new slices, which lie along ``mode``.
    prior : pair of ndarray
        The shape and the rate of each column's Gamma prior, (R,) each.
    """
    shape, rate = prior
    prior_means = np.broadcast_to(shape / rate, (data.shape[mode], len(shape)))
    exposed = exposure(means.with_factor(mode, prior_means), data, mode)
    factor = Factor.point(prior_means)
    # As in a fit, plain means come first. Geometric ones hold on to the first allocation.
    for summary in (lambda q: q.mean, geometric_mean):
        for _ in range(_MOST_UPDATES):
            logs = logs.with_factor(mode, summary(factor))
            before = factor.mean
            counts = allocated(logs, data, mode, rates_of(logs, data))
            factor = posterior(counts, exposed, shape, rate)
            if np.all((factor.mean - before) ** 2 <= _SETTLED * factor.variance):
                break
    return factor
