"""Point estimates for sparse counts, whose allocations are still free to change."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.sparse import SparseData
from ..parts.likelihoods.sparse_poisson import TINY, allocated, exposure, rates_of
from ..structure.terms import Terms

#: Shares of its column's mean: what each loading has before multiplicative steps, and what it
#: keeps during them. From less it would take too many steps to come back.
_RAISED_SHARE = 0.01
_LEAST_SHARE = 1e-6


class Point(NamedTuple):
    """An estimate, and its log likelihood up to a constant."""

    terms: Terms
    fit: float


def _raised(values: np.ndarray, share: float) -> np.ndarray:
    """A multiplicative step cannot leave zero."""
    return np.maximum(values, share * values.mean(0) + TINY**0.1)


def multiplied(terms: Terms, data: SparseData, n_sweeps: int) -> Point:
    """Expectation maximisation, whose steps cannot lower the likelihood."""
    core, *factors = (_raised(v, _RAISED_SHARE) for v in (terms.core, *terms.factors))
    terms = Terms(terms.structure, core, tuple(factors))
    for mode in (*data.modes, *([] if terms.structure.is_cp else [None])) * n_sweeps:
        counts = allocated(terms, data, mode, rates_of(terms, data))
        values = _raised(counts / (exposure(terms, data, mode) + TINY), _LEAST_SHARE)
        terms = replace(terms, core=values) if mode is None else terms.with_factor(mode, values)
    total = terms.core @ exposure(terms, data, None)
    return Point(terms, float(data.values @ np.log(rates_of(terms, data)) - total))
