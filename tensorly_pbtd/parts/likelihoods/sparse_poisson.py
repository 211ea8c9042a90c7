"""Poisson counts in a sparse tensor, where non-negative parts add up to the rate.

A zero adds only minus its rate to the log likelihood, so the zeros need only the model's sum.
The bound has E[log of a sum] >= log of the sum of exp E[log part], which shares each count out
among the parts of its rate. With Gamma factors every update is then exact.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ...data.sparse import SparseData
from ...data.tensor import Data
from ...data.tiles import Weights
from ...distributions.precisions import Gamma
from ...structure.terms import Terms
from ..factors.gamma import geometric_mean
from ..state import Core, Factor, Noise, State
from ..statistics import CoreStatistics, RowStatistics
from .likelihood import NoiseUpdate
from .poisson import Poisson

TINY = 1e-300


def exposure(terms: Terms, data: Data, mode: int | None) -> np.ndarray:
    """What each loading of a mode, or each core element, is multiplied by in the model's sum."""
    structure = terms.structure
    if not data.complete:
        tree = data.tree(structure, terms.factors, of_mask=True)
        if mode is None:
            return tree.core()
        return tree.rows(mode, terms.core)
    sums = [factor.sum(0) for factor in terms.factors]
    if mode is None:
        return structure.element_products(sums)
    return structure.column_sums(terms.core * structure.element_products(sums, mode), mode)[None]


def allocated(terms: Terms, data: SparseData, mode: int | None, rates: np.ndarray) -> np.ndarray:
    """The counts, shared out among a mode's loadings or the core elements by their ``rates``."""
    ratios = replace(data, values=data.values / rates)
    tree = ratios.tree(terms.structure, terms.factors)
    if mode is None:
        return tree.core() * terms.core
    return tree.rows(mode, terms.core) * terms.factors[mode]


def rates_of(terms: Terms, data: SparseData) -> np.ndarray:
    return np.maximum(data.coordinates.model(terms), TINY**0.5)


class Allocation:
    """A sweep's statistics, as ``SquaredError`` has them: counts for B, and exposures for H."""

    def __init__(self, data: SparseData, state: State, holds_core: bool) -> None:
        self.data = data
        self.structure = state.structure
        self.factors = list(state.factors)
        self.weights = [None] * len(self.factors)
        self._holds_core = holds_core
        self._means, self.logs = (
            state.terms,
            state.terms.with_factors(map(geometric_mean, self.factors)),
        )

    def set_mode(self, mode: int, factor: Factor, weight: None) -> None:
        self.factors[mode], self._means = factor, self._means.with_factor(mode, factor.mean)
        self.logs = self.logs.with_factor(mode, geometric_mean(factor))

    def _counts(self, mode: int | None) -> np.ndarray:
        return allocated(self.logs, self.data, mode, rates_of(self.logs, self.data))

    def rows(self, mode: int, mean: np.ndarray, variance: None) -> RowStatistics:
        return RowStatistics(self._counts(mode), exposure(self._means, self.data, mode))

    def core(self) -> CoreStatistics:
        total = exposure(self._means, self.data, None)
        counts = self.logs.core * total if self._holds_core else self._counts(None)
        return CoreStatistics.of(counts, np.zeros((0, 0)), total)


@dataclass(frozen=True, eq=False)
class SparsePoisson(Poisson):
    """It poses no least-squares problem, but an allocation of the listed counts."""

    majorised = True
    has_residuals = False

    @property
    def steps(self) -> tuple[str, ...]:
        return ("plain",)

    def own_problem(self, data: Any, state: State, is_scale_free: bool) -> Allocation:
        return Allocation(data, state, is_scale_free and state.structure.is_cp)

    def update(
        self, error: Any, core: Core, statistics: Any, noise: Noise, rng: Any
    ) -> NoiseUpdate:
        rates = rates_of(replace(error.logs, core=core.mean), error.data)
        bound = error.data.values @ np.log(rates) - core.mean @ statistics.diagonal
        return NoiseUpdate(noise, float(bound + noise.constant))

    def prepared(self, data: Data) -> SparseData:
        assert isinstance(data, SparseData)
        counts = data.values
        if not (allowed := self.is_allowed(counts)).all():
            first = int(np.argmin(allowed))
            index = tuple(int(index[first]) for index in data.coordinates.indices)
            raise self.refusal(f"{counts[first]:.15g} at {index}")
        known = data.n_observed + data.n_zeros
        listed = max(len(counts), 1)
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
