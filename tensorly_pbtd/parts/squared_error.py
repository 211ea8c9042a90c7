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
# The entries that an intermediate array may always have, where holes are integrated out exactly.
# It is 512 MiB in float64. Larger data allow an array of their own size.
_MOST_EXACT_ENTRIES = 2**26
# The pairs of core elements up to which latent entries are contracted with the mask. Filling them
# in gives the same bound, so the limit is far lower than for exact integration.
_MOST_LATENT_PAIRS = 2**16
# The entries that an intermediate array may always have, where holes are latent. It is 32 MiB in
# float64. Larger data allow an array of half their size.
_MOST_LATENT_ENTRIES = 2**22


def can_contract_mask(data: Data, structure: Structure, exact: bool) -> bool:
    """Return whether the model's square is small enough to be contracted with the mask.

    ``exact`` says that the holes are to be integrated out, which is worth a higher price.
    """
    if data.weighted or not data.can_fill:  # there is no other way
        return True

    # The square has a block for each unordered pair of the model's blocks.
    longest = data.modes[0]
    pairs_within_blocks = sum(math.prod(rank) ** 2 for rank in structure.ranks)
    element_pairs = (structure.size**2 + pairs_within_blocks) / 2
    columns_within_blocks = sum(rank[longest] ** 2 for rank in structure.ranks)
    column_pairs = (structure.widths[longest] ** 2 + columns_within_blocks) / 2

    # The largest arrays are the mask contracted along its longest mode, and a mode's H.
    contraction_size = column_pairs * data.size / data.shape[longest]
    curvature_size = max(
        length * width**2 for length, width in zip(data.shape, structure.widths, strict=True)
    )

    if exact:
        most_pairs = MOST_PAIRED_ELEMENTS**2
        fits_memory = max(contraction_size, curvature_size) <= max(_MOST_EXACT_ENTRIES, data.size)
    else:
        most_pairs = _MOST_LATENT_PAIRS
        most_entries = max(_MOST_LATENT_ENTRIES, data.size / 2)
        fits_memory = max(contraction_size, 4 * curvature_size) <= most_entries
    return element_pairs <= most_pairs and fits_memory


def measure_latent_cost(length: int, spreads: np.ndarray, observed_share: float) -> float:
    """Return about how many nats one factor's terms lose because latent entries count as data.

    ``length`` is the factor's number of rows. ``spreads`` has, for each column, the share of its
    expected square that is variance. A column that is all variance loses nothing.
    """
    precision_shares = spreads + observed_share * (1 - spreads)
    return float(-(length - 1) / 2 * np.log(precision_shares).sum())


class SquaredError:
    """This is the least-squares problem that one sweep solves, for data with no holes.

    It gives the statistics from which each factor and the core are updated. It lasts one sweep,
    and must be told of each factor that changes, through ``set_mode``.

    Attributes
    ----------
    data : Data
        The tensor to be fitted.
    structure : Structure
        Where each block's columns and core elements lie.
    factors : list of Factor
        The latest posterior of each mode.
    weights : list of ndarray or None
        For each mode, its slices' noise precisions, (I,), or None if they have none. A mode's
        statistics leave out its own weights.
    tree : Contractions
        The products of the data with the factors' weighted means.
    gram_form : GramForm
        The matrix A of ``CoreStatistics``, as the factors' weighted Gram matrices give it.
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
        self.tree = data.tree(structure, [self._weighted_mean(mode) for mode in modes])
        self.gram_form = GramForm(structure, [self._gram(mode) for mode in modes])

    def _weighted_mean(self, mode: int) -> np.ndarray:
        """Return W E[U], (I, R), where the diagonal matrix W holds the mode's weights."""
        mean = self.factors[mode].mean
        weight = self.weights[mode]
        if weight is None:
            return mean
        return mean * weight[:, None]

    def _spread(self, mode: int) -> np.ndarray:
        """Return the part of E[U'WU] that is due to the factor's variance, (R, R)."""
        factor = self.factors[mode]
        weight = self.weights[mode]
        if weight is None:
            return factor.spread
        return factor.weighted_spread(weight)

    def _gram(self, mode: int) -> np.ndarray:
        """Return E[U'WU], the mode's Gram matrix under its weights W, (R, R)."""
        if self.weights[mode] is None:
            return self.factors[mode].gram
        return self.factors[mode].mean.T @ self._weighted_mean(mode) + self._spread(mode)

    def _form_of_means(self) -> GramForm:
        """Return A as it would be if the factors had no variance."""
        grams = [gram - self._spread(mode) for mode, gram in enumerate(self.gram_form.grams)]
        return GramForm(self.structure, grams)

    def _forms_of_spreads(self, skip: int = -1) -> Iterator[GramForm]:
        """Yield what each mode's variance adds to A, leaving out mode ``skip``.

        All modes' forms add up to A less that of the means. Taking that difference would cancel.
        """
        means = self._form_of_means().grams
        grams = self.gram_form.grams
        for mode, factor in enumerate(self.factors):
            if mode != skip and factor.spread.any():
                parts = [*means[:mode], self._spread(mode), *grams[mode + 1 :]]
                yield GramForm(self.structure, parts)

    def terms(self, core: Core) -> Terms:
        """Return the block terms that the latest factors' means make with this core's mean."""
        return Terms(self.structure, core.mean, tuple(factor.mean for factor in self.factors))

    def set_mode(self, mode: int, factor: Factor, weight: np.ndarray | None) -> None:
        """Replace one mode's factor and its slices' weights, in all later statistics."""
        self.factors[mode] = factor
        self.weights[mode] = weight
        self.tree.set_factor(mode, self._weighted_mean(mode))
        self.gram_form.set_gram(mode, self._gram(mode))

    def rows(self, mode: int, mean: np.ndarray, variance: np.ndarray | None) -> RowStatistics:
        """Return the statistics of a mode's rows, for a core with this mean and variance."""
        linear = self.tree.rows(mode, mean)
        quadratic = self.gram_form.rows(mode, mean, variance)
        return RowStatistics(linear, quadratic)

    def core(self) -> CoreStatistics:
        """Return the statistics of the core elements, for the latest factors."""
        form = self.gram_form
        return CoreStatistics(
            linear=self.tree.core(),
            diagonal=form.diagonal(),
            apply=form.apply,
            matrix=form.matrix,
            is_dense=form.is_dense,
            part=form.part,
        )

    def _direct_total(self, core: Core) -> tuple[float, float]:
        """Return ``total`` from the residuals themselves, which costs a pass but cannot cancel."""
        residual = self.data.residual(self.terms(core))
        variance = self.gram_form.diagonal() @ core.variance
        variance += sum(core.mean @ part.apply(core.mean) for part in self._forms_of_spreads())
        return residual + float(variance), residual

    def _expanded_error(self, core: Core, statistics: CoreStatistics) -> float:
        """Return the expected squared error from the statistics alone, with no pass."""
        cross = core.mean @ (statistics.apply(core.mean) - 2 * statistics.linear)
        return float(self.data.energy + cross + statistics.diagonal @ core.variance)

    def total(self, core: Core, statistics: CoreStatistics) -> tuple[float, float | None]:
        """Return the expected squared error (equation 28), and the squared error of the mean.

        The second is None unless it comes for free, as it does when residuals have to be summed.
        """
        error = self._expanded_error(core, statistics)
        if self.data.cancels(error, self.data.energy):
            return self._direct_total(core)
        return (error, None)

    def residual(self, core: Core) -> float:
        """Return the squared error of the model's mean. Call ``core()`` first."""
        fitted = self._form_of_means().apply(core.mean)
        return max(float(self.data.energy + core.mean @ (fitted - 2 * self.tree.core())), 0.0)

    def slice_errors(self, mode: int, core: Core) -> np.ndarray:
        """Return each slice's expected squared error, weighted in the other modes."""
        factor = self.factors[mode]
        quadratic = self.gram_form.rows(mode, core.mean, core.variance)

        # The part of H that the variances of the core and of the other factors supply.
        element_variances = core.variance * self.gram_form.diagonal(mode)
        from_variances = np.diag(self.structure.column_sums(element_variances, mode))
        for form in self._forms_of_spreads(skip=mode):
            from_variances += form.rows(mode, core.mean)

        variance_of_others = (factor.mean @ from_variances * factor.mean).sum(1)
        variance = variance_of_others + factor.row_traces(quadratic)
        residuals = self.data.squares(self.terms(core), self.weights, mode)
        return residuals + np.maximum(variance, 0)


class FilledError(SquaredError):
    """This is the least-squares problem for data whose holes have been filled in.

    The statistics for the updates come from ``filled``. The residuals come from ``data``, and so
    cover only what was observed.
    """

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
    """This is the least-squares problem that leaves out the holes.

    It sums over the observed entries by contracting the mask with the model's square.

    Attributes
    ----------
    exact : bool
        Whether the holes are integrated out. Otherwise they are latent, and the model's variance
        counts at every entry.
    pairs : Pairs
        The structure of the model's square.
    mask_tree : Contractions
        The products of the mask with the factors of that square.
    """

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
        """Return the mode's factor in the model's square: the weighted products of its columns."""
        factor = self.factors[mode]
        weight = self.weights[mode]
        covariances = factor.rows if self.exact else None
        squares = self.pairs.factor(mode, factor.mean, covariances)
        if weight is None:
            return squares
        return squares * weight[:, None]

    def set_mode(self, mode: int, factor: Factor, weight: np.ndarray | None) -> None:
        super().set_mode(mode, factor, weight)
        self.mask_tree.set_factor(mode, self._squares(mode))

    def observed(self, mode: int, mean: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
        """Return each slice's H over its observed entries alone, (I, R, R).

        ``mean`` and ``variance`` are those of the core.
        """
        packed = self.mask_tree.rows(mode, self.pairs.core(mean, variance))
        return self.pairs.matrices(mode, packed)

    def rows(self, mode: int, mean: np.ndarray, variance: np.ndarray | None) -> RowStatistics:
        if self.exact:
            observed = self.observed(mode, mean, variance)
            return RowStatistics(self.tree.rows(mode, mean), observed)
        observed = self.observed(mode, mean, None)
        missing = self._form_of_means().rows(mode, mean) - observed
        return super().rows(mode, mean, variance)._replace(missing=missing)

    def core(self) -> CoreStatistics:
        left, right = self.pairs.elements
        matrix = np.empty((self.structure.size,) * 2)
        matrix[left, right] = matrix[right, left] = self.mask_tree.core()
        diagonal = matrix.diagonal()
        if not self.exact:  # the model's variance counts at the latent entries too
            matrix += self.gram_form.matrix() - self._form_of_means().matrix()
            diagonal = self.gram_form.diagonal()
        return CoreStatistics.of(self.tree.core(), matrix, diagonal)

    def _slice_variances(self, mode: int, core: Core) -> np.ndarray:
        """Return the sum of the model's variance over each slice's observed entries."""
        total = np.zeros(self.data.shape[mode])
        for part in variance_parts(self.structure, self.factors, core):
            factors = list(part.factors)
            for other, weight in enumerate(self.weights):
                if weight is not None and other != mode:
                    factors[other] = factors[other] * weight[:, None]
            tree = self.data.tree(part.structure, factors, of_mask=True)
            total += (tree.rows(mode, part.core) * factors[mode]).sum(1)
        return np.maximum(total, 0)

    def _direct_total(self, core: Core) -> tuple[float, float]:
        if not self.exact:
            return super()._direct_total(core)
        residual = self.data.residual(self.terms(core))
        variance = float(self._slice_variances(self.data.modes[0], core).sum())
        return residual + variance, residual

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
