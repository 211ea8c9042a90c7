"""A rough noise level from the data alone, to which the priors' default rates are tied.

It depends on neither the model nor the seed, so that structures are compared under the same priors.
The priors are vague, so an error of a factor of ten does no harm.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..runtime import backends
from ..structure.algebra import resolves
from .tiles import Tile

#: For each mode, the indices that are sampled.
Grid = Sequence[np.ndarray]

# The sample is unfolded into a matrix of at most this many rows, which shows the noise beyond
# rank 48.
_ROWS = 64
# That matrix has about this many columns, so that the estimate takes about a millisecond.
_COLUMNS = 256
# With holes each rank starts from the one before, so a few sweeps take out a large baseline.
_SWEEPS = 4


def sample_grid(shape: Sequence[int]) -> list[np.ndarray]:
    """Return evenly spaced indices of each mode, at which the tensor is sampled.

    The longest mode gives the sample's rows. The others share its columns evenly, shortest first,
    so that what a short mode cannot use goes to the longer ones.
    """
    *others, longest = np.argsort(shape, kind="stable")
    counts = {longest: min(shape[longest], _ROWS)}
    room = float(_COLUMNS)
    for done, mode in enumerate(others):
        even_share = round(room ** (1 / (len(others) - done)))
        counts[mode] = min(shape[mode], max(1, even_share))
        room /= counts[mode]
    return [np.arange(counts[n]) * length // counts[n] for n, length in enumerate(shape)]


def sample(tile: Tile, grid: Grid) -> list[np.ndarray]:
    """Return the tile's values on the grid, and their precisions, both in the grid's shape.

    Both are zero at holes and outside the tile, so the tiles' results add up to the whole sample.
    """
    inside = [
        np.flatnonzero((index >= at.start) & (index < at.stop))
        for index, at in zip(grid, tile.window, strict=True)
    ]
    key = np.ix_(*(grid[n][inside[n]] - tile.window[n].start for n in tile.axes))
    back = np.argsort(tile.axes)
    values, precision = np.zeros((2, *map(len, grid)))
    values[np.ix_(*inside)] = backends.to_host(tile.values[key]).transpose(back)
    known = np.ones(tuple(map(len, inside)))
    if tile.observed is not None:
        known *= backends.to_host(tile.observed[key]).transpose(back)
    if tile.precision is not None:
        known *= tile.precision[key].transpose(back)
    precision[np.ix_(*inside)] = known
    return [values, precision]


def _count_spare_entries(observed: np.ndarray, rank: int) -> float:
    """Return the degrees of freedom that a matrix of this rank leaves of the observed entries."""
    used = sum(np.minimum(observed.sum(axis), rank).sum() for axis in (0, 1))
    return float(observed.sum() - used + rank**2)


def _regress_rows(values: np.ndarray, observed: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return each row's least-squares coefficients on the factor, from its observed entries."""
    rank = factor.shape[1]
    products = (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)
    # The ridge lets rows with too few entries be solved.
    grams = (observed @ products).reshape(-1, rank, rank) + 1e-12 * np.eye(rank)
    return np.linalg.solve(grams, (values @ factor)[..., None])[..., 0]


def _estimate_with_holes(values: np.ndarray, observed: np.ndarray) -> float:
    """Return the least residual variance of alternating least squares at ranks 0, 1, 2, 4, ...

    The rank doubles up to half of the shorter side, while a quarter of the entries are spare.
    """
    left = np.empty((len(values), 0))
    residual = values
    least = np.sum(values**2) / observed.sum()
    rank = 1
    while 2 * rank <= min(values.shape):
        n_spare = _count_spare_entries(observed, rank)
        if n_spare < observed.sum() / 4:
            break
        # The new columns start as the leading directions of the residual.
        n_new = rank - left.shape[1]
        _, directions = np.linalg.eigh(residual @ residual.T)
        left = np.hstack([left, directions[:, -n_new:]])
        for _ in range(_SWEEPS):
            left_basis = np.linalg.qr(left)[0]
            right = np.linalg.qr(_regress_rows(values.T, observed.T, left_basis))[0]
            left = _regress_rows(values, observed, right)
        residual = (values - left @ right.T) * observed
        least = min(least, np.sum(residual**2) / n_spare)
        rank = 2 * rank
    return float(least)


def _find_energies(matrix: np.ndarray) -> np.ndarray:
    """Return the squared singular values, largest first.

    They come from the smaller Gram matrix, unless its rounding hides the least of them.
    """
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    energies = np.linalg.eigvalsh(wide @ wide.T)[::-1]
    if resolves(energies):
        return energies
    return np.linalg.svd(matrix, compute_uv=False) ** 2


def noise_variance(values: np.ndarray, observed: np.ndarray) -> float:
    """Return the variance that a low-rank matrix leaves of the sample.

    ``values`` are in the engine's units, and zero at holes. ``observed`` is one or zero at each.
    A complete sample is fitted at three quarters of its full rank.
    """
    longest = int(np.argmax(values.shape))
    values, observed = (
        np.moveaxis(array, longest, 0).reshape(array.shape[longest], -1)
        for array in (values, observed)
    )
    # Padding with zeros says nothing about the noise.
    kept = np.ix_(values.any(1), values.any(0))
    values = values[kept]
    observed = observed[kept]
    if values.size == 0:
        return 1.0
    if not observed.all():
        return _estimate_with_holes(values, observed)
    rank = 3 * min(values.shape) // 4
    unexplained = _find_energies(values)[rank:].sum()
    return float(unexplained / _count_spare_entries(observed, rank))
