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

#: No rate is taken to be below the square root of this, so that a count can be divided by it.
TINY = 1e-300


def exposure(terms: Terms, data: Data, mode: int | None) -> np.ndarray:
    """Return what multiplies each loading of ``mode`` in the model's sum over observed entries.

    The shape is (I, R), or (1, R) for complete data, where all rows have the same. If ``mode`` is
    None, the result is for each core element instead.
    """
    structure = terms.structure
    if not data.complete:
        tree = data.tree(structure, terms.factors, of_mask=True)
        if mode is None:
            return tree.core()
        return tree.rows(mode, terms.core)
    column_totals = [factor.sum(0) for factor in terms.factors]
    if mode is None:
        return structure.element_products(column_totals)
    by_element = terms.core * structure.element_products(column_totals, skip=mode)
    return structure.column_sums(by_element, mode)[None]


def allocated(terms: Terms, data: SparseData, mode: int | None, rates: np.ndarray) -> np.ndarray:
    """Return the counts that fall to each loading of ``mode``, (I, R).

    Each count is shared out among the parts of its rate, in proportion to them. ``rates`` has the
    whole rate at each listed entry. If ``mode`` is None, the result is for each core element.
    """
    ratios = replace(data, values=data.values / rates)
    tree = ratios.tree(terms.structure, terms.factors)
    if mode is None:
        return tree.core() * terms.core
    return tree.rows(mode, terms.core) * terms.factors[mode]


def rates_of(terms: Terms, data: SparseData) -> np.ndarray:
    """Return the model's value at each listed entry, kept above zero."""
    return np.maximum(data.coordinates.model(terms), TINY**0.5)


class Allocation:
    """An allocation takes the place of ``SquaredError`` in a sweep over sparse counts.

    Its statistics have the shared-out counts for their linear part, and the exposures for their
    quadratic part. With ``holds_core``, the core's statistics are such as leave it where it is,
    because the factors take up its scale.

    Attributes
    ----------
    data : SparseData
        The listed counts.
    structure : Structure
        Where each block's columns and core elements lie.
    factors : list of Factor
        The latest posterior of each mode.
    weights : list of None
        One for each mode, since no slice has a weight.
    logs : Terms
        The model with each loading at exp E[log u], by which the counts are shared out.
    """

    def __init__(self, data: SparseData, state: State, holds_core: bool) -> None:
        self.data = data
        self.structure = state.structure
        self.factors = list(state.factors)
        self.weights = [None] * len(self.factors)
        self._holds_core = holds_core
        self._means = state.terms
        self.logs = state.terms.with_factors(map(geometric_mean, self.factors))

    def set_mode(self, mode: int, factor: Factor, weight: None) -> None:
        """Replace one mode's factor in all later statistics."""
        self.factors[mode] = factor
        self._means = self._means.with_factor(mode, factor.mean)
        self.logs = self.logs.with_factor(mode, geometric_mean(factor))

    def _share_counts(self, mode: int | None) -> np.ndarray:
        return allocated(self.logs, self.data, mode, rates_of(self.logs, self.data))

    def rows(self, mode: int, mean: np.ndarray, variance: None) -> RowStatistics:
        """Return the counts and the exposure of each loading of a mode."""
        return RowStatistics(self._share_counts(mode), exposure(self._means, self.data, mode))

    def core(self) -> CoreStatistics:
        """Return the counts and the exposure of each core element. There is no matrix A."""
        exposures = exposure(self._means, self.data, None)
        if self._holds_core:
            counts = self.logs.core * exposures
        else:
            counts = self._share_counts(None)
        return CoreStatistics.of(counts, np.zeros((0, 0)), exposures)


@dataclass(frozen=True, eq=False)
class SparsePoisson(Poisson):
    """This likelihood has the Poisson counts of a sparse tensor, and visits only those listed.

    It poses no least-squares problem. A sweep works on an ``Allocation`` of the counts instead.
    """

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
        total_rate = core.mean @ statistics.diagonal  # over all observed entries, zeros included
        bound = error.data.values @ np.log(rates) - total_rate
        return NoiseUpdate(noise, float(bound + noise.constant))

    def prepared(self, data: Data) -> SparseData:
        assert isinstance(data, SparseData)
        counts = data.values
        allowed = self.is_allowed(counts)
        if not allowed.all():
            first = int(np.argmin(allowed))
            index = tuple(int(indices[first]) for indices in data.coordinates.indices)
            raise self.refusal(f"{counts[first]:.15g} at {index}")

        # The zeros say too little to count as observations, so only the listed entries do.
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
