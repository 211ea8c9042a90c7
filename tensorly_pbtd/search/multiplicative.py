"""Point estimates for sparse counts, whose allocations are still free to change."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.sparse import SparseData
from ..parts.likelihoods.sparse_poisson import TINY, allocated, exposure, rates_of
from ..structure.terms import Terms

#: The share of its column's mean that each loading is raised to before multiplicative steps. From
#: less it would take too many steps to come back.
_RAISED_SHARE = 0.01
#: The share of its column's mean that each loading keeps during those steps, so that it can return.
_LEAST_SHARE = 1e-6


class Point(NamedTuple):
    """A point is an estimate with no uncertainty, and a measure of how well it fits.

    Attributes
    ----------
    terms : the estimate
    fit : its log likelihood, up to a constant
    """

    terms: Terms
    fit: float


def _raise_from_zero(values: np.ndarray, share: float) -> np.ndarray:
    """Return the values raised to this share of their column's mean, where they are lower.

    A multiplicative step cannot leave zero.
    """
    return np.maximum(values, share * values.mean(0) + TINY**0.1)


def _take_step(terms: Terms, data: SparseData, mode: int | None) -> np.ndarray:
    """Return the next factor of ``mode``, or for None the next core.

    Each value is its share of the counts, over its exposure.
    """
    counts = allocated(terms, data, mode, rates_of(terms, data))
    return _raise_from_zero(counts / (exposure(terms, data, mode) + TINY), _LEAST_SHARE)


def multiplied(terms: Terms, data: SparseData, n_sweeps: int) -> Point:
    """Return the terms after sweeps of multiplicative steps, with their Poisson log likelihood.

    This is expectation maximisation, whose steps cannot lower the likelihood.
    """
    core = _raise_from_zero(terms.core, _RAISED_SHARE)
    factors = tuple(_raise_from_zero(factor, _RAISED_SHARE) for factor in terms.factors)
    terms = Terms(terms.structure, core, factors)
    for _ in range(n_sweeps):
        for mode in data.modes:
            terms = terms.with_factor(mode, _take_step(terms, data, mode))
        if not terms.structure.is_cp:  # CP's factors can take up any change in its core
            terms = replace(terms, core=_take_step(terms, data, None))
    total_rate = terms.core @ exposure(terms, data, None)
    log_likelihood = data.values @ np.log(rates_of(terms, data)) - total_rate
    return Point(terms, float(log_likelihood))
