"""Poisson counts in a sparse tensor, where non-negative parts add up to the rate.

A zero adds only minus its rate to the log likelihood, so the zeros need only the model's sum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...data.sparse import SparseData, SparseTree
from ...data.tensor import Data
from ...data.tiles import Weights
from ...distributions.precisions import Gamma
from ...structure.terms import Terms
from ..state import Noise, State
from .poisson import Poisson

TINY = 1e-300


def exposure(terms: Terms, data: SparseData, mode: int | None) -> np.ndarray:
    """What each loading of a mode, or each core element, is multiplied by in the model's sum."""
    structure = terms.structure
    if not data.complete:
        tree = SparseTree(data, structure, terms.factors, of_mask=True)
        return tree.core() if mode is None else tree.rows(mode, terms.core)
    sums = [factor.sum(0) for factor in terms.factors]
    if mode is None:
        return structure.element_products(sums)
    return structure.column_sums(terms.core * structure.element_products(sums, mode), mode)[None]


def allocated(terms: Terms, data: SparseData, mode: int | None, rates: np.ndarray) -> np.ndarray:
    """The counts, shared out among a mode's loadings or the core elements by their ``rates``."""
    ratios = replace(data, values=data.values / rates)
    tree = SparseTree(ratios, terms.structure, terms.factors, of_mask=False)
    if mode is None:
        return tree.core() * terms.core
    return tree.rows(mode, terms.core) * terms.factors[mode]


def rates_of(terms: Terms, data: SparseData) -> np.ndarray:
    return np.maximum(data.coordinates.model(terms), TINY**0.5)


@dataclass(frozen=True, eq=False)
class SparsePoisson(Poisson):
    """It poses no least-squares problem: ``inference.allocation`` sweeps for it."""

    def prepared(self, data: Data) -> SparseData:
        assert isinstance(data, SparseData)
        counts = data.values
        if not (allowed := self.is_allowed(counts)).all():
            first = int(np.argmin(allowed))
            index = tuple(int(index[first]) for index in data.coordinates.indices)
            raise self.refusal(f"{counts[first]:.15g} at {index}")
        known, listed = data.n_observed + data.n_zeros, max(len(counts), 1)
        return replace(
            data,
            scale=1.0,
            sum_squares=float(counts @ counts),
            noise_level=(counts.sum() + 0.5) / (known + 1),
            n_observed=listed,
            n_zeros=known - listed,
        )

    def start(self, data: Data, precision: float = 1.0, weights: Weights = ()) -> Noise:
        assert isinstance(data, SparseData)
        constant = -float(special.gammaln(data.values + 1).sum())
        return Noise((Gamma.of(1, 1, None),), constant=constant)

    def residual(self, data: Data, state: State) -> float:
        return data.residual(state.terms)
