"""The signal's posterior mean and variance in closed form, and its draws.

``positions`` is None for the whole tensor, or one flat index array for each mode.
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


def partition_of(q: FactorPosterior, layout: Structure) -> Structure:
    """Return the sets of columns that an orthonormal factor keeps mutually orthonormal."""
    family = FAMILIES[q.family]
    assert issubclass(family, Orthonormal)
    return family.partition(layout)


def row_covariances(q: FactorPosterior, layout: Structure, mode: int) -> np.ndarray:
    """Return each row's covariance (I or 1, R, R), or its variances (I, R) if they say it all."""
    length, width = q.mean.shape
    if q.concentration is None:
        if q.row_covariance is None:
            return q.std**2
        if q.shift is None:
            return q.row_covariance
        return q.row_covariance * (1 - np.eye(width)) + q.std[..., None] ** 2 * np.eye(width)
    partition = partition_of(q, layout)
    if q.row_covariance is None and len(partition.ranks) == width:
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
    """Pairs of blocks with the same two shapes: their cores, and their columns by mode."""

    left: np.ndarray
    right: np.ndarray
    columns: list[tuple[np.ndarray, np.ndarray]]

    def second_moments(
        self, mode: int, mean: np.ndarray, covariance: np.ndarray | None
    ) -> np.ndarray:
        """E[u_s u_t'] for each row given: (pairs, rows, D_s, D_t)."""
        left = self.columns[mode][0][:, :, None]
        right = self.columns[mode][1][:, None, :]
        moments = mean[:, left] * mean[:, right]
        if covariance is not None:
            moments += (
                covariance[:, left, right]
                if covariance.ndim == 3
                else covariance[:, left] * (left == right)
            )
        return moments.swapaxes(0, 1)


def _pair_batches(terms: Terms, crossed: bool) -> Iterator[_PairBatch]:
    for a, b in combinations_with_replacement(terms.structure.groups, 2):
        s, t = np.indices((a.count, b.count)).reshape(2, -1)
        same = a.blocks[s] == b.blocks[t]
        keep = same | (crossed & ((s < t) | (a is not b)))
        s = s[keep]
        t = t[keep]
        twice = (2 - same[keep]).reshape(-1, *(1,) * len(a.shape))
        if len(s):
            columns = [
                (one[s], other[t])
                for one, other in zip(a.column_table, b.column_table, strict=True)
            ]
            yield _PairBatch(a.cores(terms.core)[s] * twice, b.cores(terms.core)[t], columns)


def _rows(covariance: np.ndarray | None, index: np.ndarray | slice) -> np.ndarray | None:
    if covariance is None or len(covariance) == 1:
        return covariance
    return covariance[index]


def _square_at(
    batch: _PairBatch,
    means: Sequence[np.ndarray],
    covariances: Sequence[np.ndarray | None],
    positions: Sequence[np.ndarray],
) -> np.ndarray:
    result = np.empty(len(positions[0]))
    width = max(mean.shape[1] for mean in means)
    for at in chunks(len(result), max(batch.left.size, batch.right.size, width**2)):
        count = len(positions[0][at])
        carried = np.repeat(batch.right, count, axis=0)
        for mode, index in enumerate(positions):
            moments = batch.second_moments(
                mode, means[mode][index[at]], _rows(covariances[mode], index[at])
            )
            carried = batch_mode_dot(carried, moments.reshape(-1, *moments.shape[2:]), mode)
        pairs = len(batch.left)
        result[at] = np.einsum(
            "pnk,pk->n", carried.reshape(pairs, count, -1), batch.left.reshape(pairs, -1)
        )
    return result


def _square_everywhere(
    batch: _PairBatch, means: Sequence[np.ndarray], covariances: Sequence[np.ndarray | None]
) -> np.ndarray:
    order = len(means)
    pairs = len(batch.left)
    moments = [batch.second_moments(n, means[n], covariances[n]) for n in range(order)]
    later = [moment.reshape(pairs, moment.shape[1], -1) for moment in moments[1:]]
    left, right = (core.reshape(pairs, 1, core.shape[1], -1) for core in (batch.left, batch.right))
    interleaved = np.arange(2, 2 * order).reshape(2, -1).T.ravel()
    result = np.empty([len(mean) for mean in means])
    cost = pairs * later[-1].shape[2] * math.prod(max(m.shape[1:]) for m in later[:-1])
    for at in chunks(len(result), cost):
        # One row of the first mode at a time, so that the cores' Kronecker product is never formed.
        part = left.swapaxes(2, 3) @ moments[0][:, at] @ right
        part = part.reshape(*part.shape[:2], *batch.left.shape[2:], *batch.right.shape[2:])
        part = part.transpose(0, 1, *interleaved).reshape(
            *part.shape[:2], *(m.shape[2] for m in later)
        )
        for axis, moment in enumerate(later[:-1], start=1):
            part = batch_mode_dot(part, moment, axis)
        result[at] = np.tensordot(part, later[-1], ((0, -1), (0, 2)))
    return result


def _evaluate(terms: Terms, positions: Positions) -> np.ndarray:
    if positions is None:
        return terms.to_tensor()
    return values_at(terms, positions)


def _variational_variance(
    posterior: Posterior, positions: Positions, only: int | None = None
) -> np.ndarray:
    """Return the signal's variance, or the part of it that is due to ``only`` that mode."""
    terms = mean_terms(posterior)
    layout = terms.structure
    means = terms.factors
    squares = tuple(q.mean**2 + q.std**2 for q in posterior.factors)
    of_cores = _evaluate(Terms(layout, posterior.core.std**2, squares), positions)
    covariances = [row_covariances(q, layout, n) for n, q in enumerate(posterior.factors)]
    crossed = any(
        c.ndim == 3 and c[:, ~same].any()
        for c, same in zip(covariances, layout.same_block, strict=True)
    )
    of_factors = np.zeros_like(of_cores)
    for batch in _pair_batches(terms, crossed):
        # One mode's covariance at a time: the mean square less the squared mean would cancel.
        for mode, mean in enumerate(means):
            centres = [*means[:mode], np.zeros_like(mean), *means[mode + 1 :]]
            spreads = [None] * mode + covariances[mode:]
            if only not in (None, mode):
                continue
            if positions is None:
                of_factors += _square_everywhere(batch, centres, spreads)
            else:
                of_factors += _square_at(batch, centres, spreads, positions)
    return of_cores * (only is None) + np.maximum(of_factors, 0)


def signal_draws(posterior: Posterior, positions: Positions) -> Iterator[np.ndarray]:
    """Yield the drawn signals, (draws, entries), for one run of entries after another."""
    shape = [len(q.mean) for q in posterior.factors]
    count = len(posterior.core.draws)
    draws = [drawn_terms(posterior, number) for number in range(count)]
    if positions is not None:
        for at in chunks(max(len(positions[0]), 1), 1 + count // 16):
            yield np.array(
                [values_at(terms, [index[at] for index in positions]) for terms in draws]
            )
        return
    for at in chunks(shape[0], 1 + count * math.prod(shape[1:]) // 16):
        slabs = (terms.with_factors([terms.factors[0][at], *terms.factors[1:]]) for terms in draws)
        yield np.array([slab.to_tensor().ravel() for slab in slabs])


def shaped(parts: Sequence[np.ndarray], posterior: Posterior, positions: Positions) -> np.ndarray:
    values = np.concatenate(parts, axis=-1)
    if positions is not None:
        return values
    return values.reshape(-1, *(len(q.mean) for q in posterior.factors))


def signal_mean(posterior: Posterior, positions: Positions) -> np.ndarray:
    """Of a variational posterior."""
    return _evaluate(mean_terms(posterior), positions)


def signal_moments(fit: Fit, positions: Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of a variational fit, with any refits' spread."""
    posterior = fit.posterior
    mean = signal_mean(posterior, positions)
    variance = _variational_variance(posterior, positions)
    if fit.bootstrap is None:
        return mean, variance
    refits = fit.bootstrap.list_refits(structure(posterior))
    spread = sum((_evaluate(terms, positions) - mean) ** 2 for terms in refits) / len(refits)
    own = _variational_variance(posterior, positions, only=fit.bootstrap.mode)
    return mean, np.maximum(variance, own + fit.bootstrap.find_margin(posterior) ** 2 * spread)
