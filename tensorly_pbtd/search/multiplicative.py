"""Point estimates for sparse counts, which cost a fraction of a variational sweep."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.sparse import Layer, SparseData, SparseTree
from ..model.likelihoods.sparse_poisson import total_rate
from ..structure.terms import Terms
from .settings import SETTINGS

_TINY = 1e-300


class Point(NamedTuple):
    """An estimate, and its log likelihood up to a constant."""

    terms: Terms
    fit: float


def _totals(terms: Terms, data: SparseData, mode: int | None, of_mask: bool) -> np.ndarray:
    """What each loading of a mode, or each core element, is multiplied by in the data's sum."""
    structure = terms.structure
    if of_mask and data.complete:
        sums = structure.element_products(
            [u.sum(0) for u in terms.factors], -1 if mode is None else mode
        )
        return sums if mode is None else structure.column_sums(sums * terms.core, mode)
    tree = SparseTree(data, structure, terms.factors, of_mask)
    return tree.core() if mode is None else tree.rows(mode, terms.core)


def multiplied(terms: Terms, data: SparseData, n_sweeps: int) -> Point:
    """Expectation maximisation, whose steps cannot lower the likelihood."""
    terms, counts, coordinates = _raised(terms), data.listed, data.coordinates
    for mode in (*data.modes, *([] if terms.structure.is_cp else [None])) * n_sweeps:
        ratios = replace(data, values=Layer(counts / np.maximum(coordinates.model(terms), _TINY)))
        gain = _totals(terms, ratios, mode, False) / (_totals(terms, data, mode, True) + _TINY)
        if mode is None:
            terms = replace(terms, core=terms.core * gain)
        else:
            factors = enumerate(terms.factors)
            terms = terms.with_factors(_floored(u * gain) if n == mode else u for n, u in factors)
    rates = np.maximum(coordinates.model(terms), _TINY)
    total = total_rate(terms) if data.complete else rates.sum()
    return Point(terms, float(counts @ np.log(rates) - total))


def _floored(factor: np.ndarray) -> np.ndarray:
    return np.maximum(factor, SETTINGS.least_share * factor.mean(0))


def _raised(terms: Terms) -> Terms:
    """A multiplicative step cannot leave zero."""

    def raised(values: np.ndarray) -> np.ndarray:
        return values + SETTINGS.raised_share * values.mean(0) + _TINY**0.1

    return Terms(terms.structure, raised(terms.core), tuple(map(raised, terms.factors)))
