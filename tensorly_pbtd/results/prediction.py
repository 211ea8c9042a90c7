"""The signal's posterior mean and variance in closed form, and its draws.

The signal is the decomposition itself, before any link, centring or scaling is undone. Throughout,
``positions`` is None for the whole tensor, or else holds one flat index array for each mode.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..distributions import stiefel
from ..parts.factors.orthonormal import Orthonormal
from ..parts.factors.registry import FAMILIES
from ..structure.algebra import batch_mode_dot
from ..structure.layout import Structure
from ..structure.terms import Terms
from .fit import Fit
from .indices import chunks, values_at
from .posterior import FactorPosterior, Posterior, drawn_terms, mean_terms, structure

Positions = Sequence[np.ndarray] | None

#: A chunk of drawn signals may fill this many of the workspaces that ``chunks`` allows. Each chunk
#: costs a Python loop over all draws.
_WORKSPACES_FOR_DRAWS = 16


def partition_of(q: FactorPosterior, layout: Structure) -> Structure:
    """Return the sets of columns that an orthonormal factor keeps mutually orthonormal."""
    family = FAMILIES[q.family]
    assert issubclass(family, Orthonormal)
    return family.partition(layout)


def row_covariances(q: FactorPosterior, layout: Structure, mode: int) -> np.ndarray:
    """Return the posterior covariance of each row of a factor.

    The shape is (I, R, R), or (1, R, R) if all rows share one. Where the entries of a row are
    uncorrelated, only their variances are returned, with shape (I, R).
    """
    if q.concentration is not None:
        return _find_orthonormal_covariances(q, layout, mode)
    if q.row_covariance is None:
        return q.std**2
    if q.shift is None:
        return q.row_covariance
    # For a truncated factor, only ``std`` has the entries' whole variances.
    identity = np.eye(q.mean.shape[1])
    return q.row_covariance * (1 - identity) + q.std[..., None] ** 2 * identity


def _find_orthonormal_covariances(q: FactorPosterior, layout: Structure, mode: int) -> np.ndarray:
    """Return ``row_covariances`` for a von Mises-Fisher factor, with what missing entries add."""
    length, width = q.mean.shape
    partition = partition_of(q, layout)
    has_single_columns = len(partition.ranks) == width
    if q.row_covariance is None and has_single_columns:
        return q.std**2
    covariances = np.zeros((length, width, width))
    for group in partition.groups:
        rows, columns = group.diagonal(mode)
        batch = stiefel.row_covariances(group.factors(q.concentration, mode))
        covariances[:, rows, columns] = batch.swapaxes(0, 1)
    if q.row_covariance is None:
        return covariances
    return covariances + q.row_covariance


class _PairBatch(NamedTuple):
    """A batch holds pairs of blocks (s, t) with the same two shapes, to be processed at once.

    The square of the signal is a sum over such pairs.

    Attributes
    ----------
    left, right : (pairs, D_1, ..., D_N) arrays
        The cores of the blocks s and t. Where s and t differ, ``left`` is doubled, so that the pair
        stands for (t, s) too.
    columns : list of pairs of int arrays
        For each mode, the column numbers of s, (pairs, D_s), and those of t, (pairs, D_t).
    """

    left: np.ndarray
    right: np.ndarray
    columns: list[tuple[np.ndarray, np.ndarray]]

    def second_moments(
        self, mode: int, mean: np.ndarray, covariance: np.ndarray | None
    ) -> np.ndarray:
        """Return E[u_s u_t'] for each of the given rows of a factor: (pairs, rows, D_s, D_t).

        ``covariance`` is as ``row_covariances`` gives it, or None to treat the rows as known.
        """
        left = self.columns[mode][0][:, :, None]
        right = self.columns[mode][1][:, None, :]
        moments = mean[:, left] * mean[:, right]
        if covariance is not None:
            if covariance.ndim == 3:
                moments += covariance[:, left, right]
            else:
                moments += covariance[:, left] * (left == right)
        return moments.swapaxes(0, 1)


def _batch_block_pairs(terms: Terms, are_correlated: bool) -> Iterator[_PairBatch]:
    """Yield the pairs of blocks that add to the signal's variance, each pair once.

    Every block is paired with itself. Different blocks are paired only if ``are_correlated``.
    """
    for first, second in combinations_with_replacement(terms.structure.groups, 2):
        s, t = np.indices((first.count, second.count)).reshape(2, -1)
        is_same_block = first.blocks[s] == second.blocks[t]
        is_first_visit = (s < t) | (first is not second)
        is_kept = is_same_block | (are_correlated & is_first_visit)
        s = s[is_kept]
        t = t[is_kept]
        if not len(s):
            continue
        core_axes = (1,) * len(first.shape)
        multiplicity = np.where(is_same_block[is_kept], 1, 2).reshape(-1, *core_axes)
        columns = [
            (one[s], other[t])
            for one, other in zip(first.column_table, second.column_table, strict=True)
        ]
        yield _PairBatch(
            left=first.cores(terms.core)[s] * multiplicity,
            right=second.cores(terms.core)[t],
            columns=columns,
        )


def _take_rows(covariance: np.ndarray | None, index: np.ndarray | slice) -> np.ndarray | None:
    """Return the covariances of these rows. One that all rows share is left to broadcast."""
    if covariance is None or len(covariance) == 1:
        return covariance
    return covariance[index]


def _sum_pair_products_at(
    batch: _PairBatch,
    means: Sequence[np.ndarray],
    covariances: Sequence[np.ndarray | None],
    positions: Sequence[np.ndarray],
) -> np.ndarray:
    """Return the expected product of each pair's two blocks, summed over the pairs, at each entry.

    The right core is multiplied along each mode by the second moments of the entry's row there.
    Its inner product with the left core is then the expected product.
    """
    result = np.empty(len(positions[0]))
    n_pairs = len(batch.left)
    width = max(mean.shape[1] for mean in means)
    cost_per_entry = max(batch.left.size, batch.right.size, width**2)
    for chunk in chunks(len(result), cost_per_entry):
        n_entries = len(positions[0][chunk])
        product = np.repeat(batch.right, n_entries, axis=0)
        for mode, index in enumerate(positions):
            rows = index[chunk]
            covariance = _take_rows(covariances[mode], rows)
            moments = batch.second_moments(mode, means[mode][rows], covariance)
            product = batch_mode_dot(product, moments.reshape(-1, *moments.shape[2:]), mode)
        result[chunk] = np.einsum(
            "pnk,pk->n", product.reshape(n_pairs, n_entries, -1), batch.left.reshape(n_pairs, -1)
        )
    return result


def _sum_pair_products_everywhere(
    batch: _PairBatch, means: Sequence[np.ndarray], covariances: Sequence[np.ndarray | None]
) -> np.ndarray:
    """Return what ``_sum_pair_products_at`` does, for every entry of the tensor.

    The result is itself a sum of Tucker models, one for each pair. Its core is the Kronecker
    product of the pair's cores, and its factors are the rows' second moments.
    """
    order = len(means)
    n_pairs = len(batch.left)
    moments = [batch.second_moments(n, means[n], covariances[n]) for n in range(order)]
    # The factors of the modes after the first, each (pairs, I, D_s * D_t).
    later = [moment.reshape(n_pairs, moment.shape[1], -1) for moment in moments[1:]]
    later_widths = [factor.shape[2] for factor in later]
    # The cores unfolded along the first mode, with an axis to broadcast over its rows.
    left = batch.left.reshape(n_pairs, 1, batch.left.shape[1], -1)
    right = batch.right.reshape(n_pairs, 1, batch.right.shape[1], -1)
    # This order of axes puts each later mode's D_s beside its D_t.
    interleaved = np.arange(2, 2 * order).reshape(2, -1).T.ravel()

    result = np.empty([len(mean) for mean in means])
    middle_size = math.prod(max(factor.shape[1:]) for factor in later[:-1])
    cost_per_row = n_pairs * later_widths[-1] * middle_size
    for chunk in chunks(len(result), cost_per_row):
        # The first mode is contracted row by row, so that the Kronecker product is never formed.
        part = left.swapaxes(2, 3) @ moments[0][:, chunk] @ right
        pairs_and_rows = part.shape[:2]
        part = part.reshape(*pairs_and_rows, *batch.left.shape[2:], *batch.right.shape[2:])
        part = part.transpose(0, 1, *interleaved).reshape(*pairs_and_rows, *later_widths)
        for axis, factor in enumerate(later[:-1], start=1):
            part = batch_mode_dot(part, factor, axis)
        # The product with the last mode also sums over the pairs.
        result[chunk] = np.tensordot(part, later[-1], ((0, -1), (0, 2)))
    return result


def _evaluate(terms: Terms, positions: Positions) -> np.ndarray:
    if positions is None:
        return terms.to_tensor()
    return values_at(terms, positions)


def _find_signal_variance(
    posterior: Posterior, positions: Positions, only_mode: int | None = None
) -> np.ndarray:
    """Return the signal's variance under a variational posterior, or one mode's part of it.

    The mean square less the squared mean would cancel, so the variance is summed from parts that
    are not negative. The cores' variances give one part. Each mode gives another, in which the
    modes before it are held at their means, and those after it have their whole second moments.
    """
    terms = mean_terms(posterior)
    layout = terms.structure
    means = terms.factors
    mean_squares = tuple(q.mean**2 + q.std**2 for q in posterior.factors)
    from_cores = _evaluate(Terms(layout, posterior.core.std**2, mean_squares), positions)

    covariances = [row_covariances(q, layout, n) for n, q in enumerate(posterior.factors)]
    are_blocks_correlated = any(
        covariance.ndim == 3 and covariance[:, ~is_same_block].any()
        for covariance, is_same_block in zip(covariances, layout.same_block, strict=True)
    )
    from_factors = np.zeros_like(from_cores)
    for batch in _batch_block_pairs(terms, are_blocks_correlated):
        for mode, mean in enumerate(means):
            if only_mode not in (None, mode):
                continue
            # With a mean of zero, this mode's second moment is its covariance alone.
            centres = [*means[:mode], np.zeros_like(mean), *means[mode + 1 :]]
            spreads = [None] * mode + covariances[mode:]
            if positions is None:
                from_factors += _sum_pair_products_everywhere(batch, centres, spreads)
            else:
                from_factors += _sum_pair_products_at(batch, centres, spreads, positions)
    if only_mode is not None:
        return np.maximum(from_factors, 0)
    return from_cores + np.maximum(from_factors, 0)


def signal_draws(posterior: Posterior, positions: Positions) -> Iterator[np.ndarray]:
    """Yield the signal of every Gibbs draw, as (draws, entries), a chunk of entries at a time.

    The whole tensor is cut along its first mode, and its entries come in C order.
    """
    shape = [len(q.mean) for q in posterior.factors]
    n_draws = len(posterior.core.draws)
    draws = [drawn_terms(posterior, number) for number in range(n_draws)]
    if positions is not None:
        # Even with no entries there is one chunk, so that ``shaped`` has something to join.
        n_entries = max(len(positions[0]), 1)
        for chunk in chunks(n_entries, 1 + n_draws // _WORKSPACES_FOR_DRAWS):
            chosen = [index[chunk] for index in positions]
            yield np.array([values_at(terms, chosen) for terms in draws])
        return
    cost_per_row = 1 + n_draws * math.prod(shape[1:]) // _WORKSPACES_FOR_DRAWS
    for chunk in chunks(shape[0], cost_per_row):
        slabs = (terms.with_factor(0, terms.factors[0][chunk]) for terms in draws)
        yield np.array([slab.to_tensor().ravel() for slab in slabs])


def shaped(parts: Sequence[np.ndarray], posterior: Posterior, positions: Positions) -> np.ndarray:
    """Join statistics that were computed from each chunk of ``signal_draws``.

    Each part has shape (statistics, entries). For the whole tensor, the axis of entries is given
    the tensor's shape.
    """
    values = np.concatenate(parts, axis=-1)
    if positions is not None:
        return values
    return values.reshape(-1, *(len(q.mean) for q in posterior.factors))


def signal_mean(posterior: Posterior, positions: Positions) -> np.ndarray:
    """Return the signal's mean under a variational posterior, whose parts are independent."""
    return _evaluate(mean_terms(posterior), positions)


def signal_moments(fit: Fit, positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return the signal's mean and variance under a variational fit.

    A bootstrap can only widen the variance. A sample's own noise is the same in each refit that
    has it, so the variance from the samples' mode is added to the refits' spread.
    """
    posterior = fit.posterior
    bootstrap = fit.bootstrap
    mean = signal_mean(posterior, positions)
    variance = _find_signal_variance(posterior, positions)
    if bootstrap is None:
        return mean, variance
    refits = bootstrap.list_refits(structure(posterior))
    from_refits = sum((_evaluate(terms, positions) - mean) ** 2 for terms in refits) / len(refits)
    from_samples = sum(_find_signal_variance(posterior, positions, n) for n in bootstrap.own_modes)
    margin = bootstrap.find_margin(posterior)
    return mean, np.maximum(variance, from_samples + margin**2 * from_refits)
