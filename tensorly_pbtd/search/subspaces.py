"""The compression of a sparse tensor, from the leading eigenvectors of its unfoldings."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..data.sparse import SparseData, SparseTree
from ..data.tiles import Weights
from ..structure.algebra import multi_mode_dot, principal_axes, unfold
from ..structure.eigenvectors import find_leading_eigenvectors
from ..structure.layout import structure_of
from ..structure.terms import Terms
from .compression import Compression, core_sizes
from .limits import StructureLimits

#: A mode up to this many times longer than its basis gets exact eigenvectors.
_EXACT_SPARSE_MODE = 20
#: A longer one gets this many iterations. The sweeps that follow refine the result anyway.
_SPARSE_ITERATIONS = 10
#: Entries count up to this many times their root mean square in those eigenvectors.
_CLIPPED_DEVIATIONS = 1.5


def _leading(
    fibres: csr_array, count: int, own_squares: bool, rng: np.random.Generator
) -> np.ndarray:
    """Return the leading eigenvectors of the Gram matrix of an unfolding, whose rows are fibres.

    Without ``own_squares``, that matrix loses its diagonal, where the noise gathers.
    """
    length = fibres.shape[1]
    if not own_squares:  # a few large entries would each claim a direction
        limit = _CLIPPED_DEVIATIONS * np.sqrt(np.mean(fibres.data**2)) if fibres.nnz else 0
        fibres.data = np.clip(fibres.data, -limit, limit)
    squares = np.bincount(fibres.indices, fibres.data**2, length)
    fibres = fibres[np.diff(fibres.indptr) > 1]  # the others add only to the diagonal
    shift = own_squares * squares - np.bincount(fibres.indices, fibres.data**2, length)
    unit = squares.max(initial=0) or 1.0

    def gram(vectors: np.ndarray) -> np.ndarray:
        return (fibres.T @ (fibres @ vectors) + shift[:, None] * vectors) / unit

    if length <= _EXACT_SPARSE_MODE * count:
        matrix = (fibres.T @ fibres).toarray() + np.diag(shift)
        return np.linalg.eigh(matrix)[1][:, : -count - 1 : -1]
    return find_leading_eigenvectors(gram, rng.standard_normal((length, count)), _SPARSE_ITERATIONS)


def compress_sparse(
    data: SparseData,
    weights: Weights,
    limits: StructureLimits,
    rng: np.random.Generator,
    guess: Terms | None,
    own_squares: bool,
) -> Compression:
    """Of the tensor whitened by ``weights``, with ``guess`` in its holes.

    The residuals are boosted, so that the filled tensor is an unbiased estimate of the whole.
    """
    coordinates = data.coordinates
    values = data.listed
    if guess is not None:
        values = values - coordinates.model(guess)
    values = values * (1.0 if data.complete else data.size / len(values))
    for weight, index in zip(weights, coordinates.indices, strict=True):
        values = values if weight is None else values * np.sqrt(weight)[index]
    widths: Sequence[int] = limits.widths
    sizes = core_sizes(data.shape, widths, limits.largest if limits.ranks else (1,) * len(widths))
    bases = []
    for mode, size in enumerate(sizes):
        basis = _leading(coordinates.unfolded(values, mode), size, own_squares, rng)
        if guess is not None:
            known = guess.factors[mode][:, guess.factors[mode].any(0)]
            basis = np.hstack([known, basis])
        bases.append(np.linalg.qr(basis)[0][:, :size])
    residual = SparseData.of(coordinates, values, True)
    core = SparseTree(residual, structure_of((tuple(sizes),)), bases, False).core()
    core = residual.scale * core.reshape(sizes)
    outside = max(float(values @ values - np.sum(core**2)), 0.0)
    if guess is not None:
        core += guess.with_factors(
            b.T @ u for b, u in zip(bases, guess.factors, strict=True)
        ).to_tensor()
    axes = [principal_axes(unfold(core, mode))[0] for mode in range(core.ndim)]
    core = multi_mode_dot(core, [turn.T for turn in axes])
    bases = [basis @ turn for basis, turn in zip(bases, axes, strict=True)]
    size = math.prod(data.shape)
    return Compression(
        core, bases, size, outside, data.floor * (outside + np.sum(core**2) or size) / size
    )
