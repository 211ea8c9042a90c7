"""The expected squared error, as a quadratic in one mode's rows or in the cores.

Missing entries are treated in one of three ways, each of which gives a valid bound:

- marginalised exactly, when no factor is orthonormal;
- latent, with a Gaussian posterior about the model's mean. The model's variance then counts at
  every entry, which keeps an orthonormal factor's posterior in its family;
- latent as before, but filled in, when the structure is too large to contract with the mask.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..structure.gram import GramForm
from ..structure.layout import Structure
from ..structure.pairs import pairs_of
from ..structure.terms import Terms
from .moments import variance_parts
from .state import Core, Factor
from .statistics import CoreStatistics, RowStatistics

#: Core elements up to which the products of all their pairs are affordable.
MOST_PAIRED_ELEMENTS = 2048


def can_contract_mask(data: Data, structure: Structure, exact: bool) -> bool:
    """Return whether the model's square is small enough. Exactness is worth a higher price."""
    if data.weighted or not data.can_fill:  # there is no other way
        return True
    pivot = data.modes[0]
    elements = structure.size**2 + sum(math.prod(rank) ** 2 for rank in structure.ranks)
    columns = structure.widths[pivot] ** 2 + sum(rank[pivot] ** 2 for rank in structure.ranks)
    partial = columns / 2 * data.size / data.shape[pivot]
    matrices = max(n * width**2 for n, width in zip(data.shape, structure.widths, strict=True))
    if exact:
        return elements / 2 <= MOST_PAIRED_ELEMENTS**2 and max(partial, matrices) <= max(
            2**26, data.size
        )
    return elements / 2 <= 2**16 and max(partial, 4 * matrices) <= max(2**22, data.size / 2)


def measure_latent_cost(length: int, spreads: np.ndarray, observed_share: float) -> float:
    """Return about how many nats one factor's terms lose because latent entries count as data.

    ``spreads`` has, for each column, the share of its expected square that is variance.
    """
    return float(-(length - 1) / 2 * np.log(spreads + observed_share * (1 - spreads)).sum())


class SquaredError:
    """Complete data. One of these lasts a sweep, and is told of each factor that changes.

    ``weights`` are the slices' noise precisions. A mode's statistics leave out its own.
    """

    def __init__(
        self,
        data: Data,
        structure: Structure,
        factors: Sequence[Factor],
        weights: Weights,
    ) -> None:
        self.data = data
        self.structure = structure
        self.factors = list(factors)
        self.weights = list(weights)
        modes = range(structure.order)
        self.tree = data.tree(structure, [self._weighted_mean(n) for n in modes])
        self.gram_form = GramForm(structure, [self._gram(n) for n in modes])

    def _weighted_mean(self, mode: int) -> np.ndarray:
        mean = self.factors[mode].mean
        weight = self.weights[mode]
        if weight is None:
            return mean
        return mean * weight[:, None]

    def _spread(self, mode: int) -> np.ndarray:
        factor = self.factors[mode]
        weight = self.weights[mode]
        if weight is None:
            return factor.spread
        return factor.weighted_spread(weight)

    def _gram(self, mode: int) -> np.ndarray:
        if self.weights[mode] is None:
            return self.factors[mode].gram
        return self.factors[mode].mean.T @ self._weighted_mean(mode) + self._spread(mode)

    def _mean_coupling(self) -> GramForm:
        grams = [gram - self._spread(n) for n, gram in enumerate(self.gram_form.grams)]
        return GramForm(self.structure, grams)

    def _spread_couplings(self, skip: int = -1) -> Iterator[GramForm]:
        """Forms that add up to A - A(means), one for each mode. The difference would cancel."""
        means = self._mean_coupling().grams
        grams = self.gram_form.grams
        for mode, factor in enumerate(self.factors):
            if mode != skip and factor.spread.any():
                parts = [*means[:mode], self._spread(mode), *grams[mode + 1 :]]
                yield GramForm(self.structure, parts)

    def terms(self, core: Core) -> Terms:
        return Terms(self.structure, core.mean, tuple(factor.mean for factor in self.factors))

    def set_mode(self, mode: int, factor: Factor, weight: np.ndarray | None) -> None:
        self.factors[mode] = factor
        self.weights[mode] = weight
        self.tree.set_factor(mode, self._weighted_mean(mode))
        self.gram_form.set_gram(mode, self._gram(mode))

    def rows(self, mode: int, mean: np.ndarray, variance: np.ndarray | None) -> RowStatistics:
        """For a core with these moments."""
        return RowStatistics(self.tree.rows(mode, mean), self.gram_form.rows(mode, mean, variance))

    def core(self) -> CoreStatistics:
        a = self.gram_form
        return CoreStatistics(self.tree.core(), a.diagonal(), a.apply, a.matrix, a.is_dense, a.part)

    def _direct_total(self, core: Core) -> tuple[float, float]:
        """``total`` with no cancellation, at the price of a pass."""
        residual = self.data.residual(self.terms(core))
        variance = self.gram_form.diagonal() @ core.variance
        variance += sum(core.mean @ part.apply(core.mean) for part in self._spread_couplings())
        return residual + float(variance), residual

    def _expanded_error(self, core: Core, statistics: CoreStatistics) -> float:
        cross = core.mean @ (statistics.apply(core.mean) - 2 * statistics.linear)
        return float(self.data.energy + cross + statistics.diagonal @ core.variance)

    def total(self, core: Core, statistics: CoreStatistics) -> tuple[float, float | None]:
        """The expected squared error (equation 28), and that of the mean if it comes for free."""
        error = self._expanded_error(core, statistics)
        if self.data.cancels(error, self.data.energy):
            return self._direct_total(core)
        return (error, None)

    def residual(self, core: Core) -> float:
        """Return the mean's squared error, after ``core()``."""
        fitted = self._mean_coupling().apply(core.mean)
        return max(float(self.data.energy + core.mean @ (fitted - 2 * self.tree.core())), 0.0)

    def slice_errors(self, mode: int, core: Core) -> np.ndarray:
        """Return each slice's expected squared error, weighted in the other modes."""
        factor = self.factors[mode]
        quadratic = self.gram_form.rows(mode, core.mean, core.variance)
        of_cores = self.structure.column_sums(core.variance * self.gram_form.diagonal(mode), mode)
        excess = np.diag(of_cores)
        for part in self._spread_couplings(skip=mode):
            excess += part.rows(mode, core.mean)
        variance = (factor.mean @ excess * factor.mean).sum(1) + factor.row_traces(quadratic)
        return self.data.squares(self.terms(core), self.weights, mode) + np.maximum(variance, 0)


class FilledError(SquaredError):
    """Missing entries filled in: the updates see ``filled``, the errors only what was observed."""

    def __init__(
        self,
        data: Data,
        filled: Data,
        structure: Structure,
        factors: Sequence[Factor],
        weights: Weights,
    ) -> None:
        super().__init__(filled, structure, factors, weights)
        self.data = data

    def total(self, core: Core, statistics: CoreStatistics) -> tuple[float, float | None]:
        return self._direct_total(core)


class MaskedError(SquaredError):
    """Missing entries left out, by contracting the mask with the model's square."""

    def __init__(
        self,
        data: Data,
        structure: Structure,
        factors: Sequence[Factor],
        weights: Weights,
        exact: bool,
    ) -> None:
        super().__init__(data, structure, factors, weights)
        self.exact = exact
        self.pairs = pairs_of(structure.ranks)
        squares = [self._squares(mode) for mode in range(structure.order)]
        self.mask_tree = data.tree(self.pairs.structure, squares, of_mask=True)

    def _squares(self, mode: int) -> np.ndarray:
        factor = self.factors[mode]
        weight = self.weights[mode]
        squares = self.pairs.factor(mode, factor.mean, factor.rows if self.exact else None)
        if weight is None:
            return squares
        return squares * weight[:, None]

    def set_mode(self, mode: int, factor: Factor, weight: np.ndarray | None) -> None:
        super().set_mode(mode, factor, weight)
        self.mask_tree.set_factor(mode, self._squares(mode))

    def observed(self, mode: int, mean: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
        """For each slice, the design's second moments over its observed entries."""
        packed = self.mask_tree.rows(mode, self.pairs.core(mean, variance))
        return self.pairs.matrices(mode, packed)

    def rows(self, mode: int, mean: np.ndarray, variance: np.ndarray | None) -> RowStatistics:
        observed = self.observed(mode, mean, variance if self.exact else None)
        if self.exact:
            return RowStatistics(self.tree.rows(mode, mean), observed)
        missing = self._mean_coupling().rows(mode, mean) - observed
        return super().rows(mode, mean, variance)._replace(missing=missing)

    def core(self) -> CoreStatistics:
        left, right = self.pairs.elements
        matrix = np.empty((self.structure.size,) * 2)
        matrix[left, right] = matrix[right, left] = self.mask_tree.core()
        diagonal = matrix.diagonal()
        if not self.exact:
            matrix += self.gram_form.matrix() - self._mean_coupling().matrix()
            diagonal = self.gram_form.diagonal()
        return CoreStatistics.of(self.tree.core(), matrix, diagonal)

    def _slice_variances(self, mode: int, core: Core) -> np.ndarray:
        """Return the model's variance over each slice's observed entries."""
        total = np.zeros(self.data.shape[mode])
        for part in variance_parts(self.structure, self.factors, core):
            factors = [
                u if weight is None or n == mode else u * weight[:, None]
                for n, (u, weight) in enumerate(zip(part.factors, self.weights, strict=True))
            ]
            tree = self.data.tree(part.structure, factors, of_mask=True)
            total += (tree.rows(mode, part.core) * factors[mode]).sum(1)
        return np.maximum(total, 0)

    def _direct_total(self, core: Core) -> tuple[float, float]:
        if not self.exact:
            return super()._direct_total(core)
        residual = self.data.residual(self.terms(core))
        return residual + float(self._slice_variances(self.data.modes[0], core).sum()), residual

    def slice_errors(self, mode: int, core: Core) -> np.ndarray:
        if not self.exact:
            return super().slice_errors(mode, core)
        totals = self.data.squares(None, self.weights, mode)
        statistics = self.rows(mode, core.mean, core.variance)
        errors = statistics.expected_errors(totals, self.factors[mode])
        if not self.data.cancels(errors, totals):
            return errors
        residuals = self.data.squares(self.terms(core), self.weights, mode)
        return residuals + self._slice_variances(mode, core)
