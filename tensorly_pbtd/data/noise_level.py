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

Grid = Sequence[np.ndarray]

# The size of the sample, as a matrix. It shows the noise beyond rank 48, in about a millisecond.
_ROWS = 64
_COLUMNS = 256
# With holes each rank starts from the one before, so a few sweeps take out a large baseline.
_SWEEPS = 4


def sample_grid(shape: Sequence[int]) -> list[np.ndarray]:
    """Evenly spaced indices of each mode. The longest mode gives the sample's rows."""
    *others, longest = np.argsort(shape, kind="stable")
    counts = {longest: min(shape[longest], _ROWS)}
    room = float(_COLUMNS)
    for done, mode in enumerate(others):
        counts[mode] = min(shape[mode], max(1, round(room ** (1 / (len(others) - done)))))
        room /= counts[mode]
    return [np.arange(counts[n]) * length // counts[n] for n, length in enumerate(shape)]


def sample(tile: Tile, grid: Grid) -> list[np.ndarray]:
    """The tile's values on the grid, and their precisions; zero where missing or outside it."""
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


def _spare(observed: np.ndarray, rank: int) -> float:
    """Return the observed entries that a matrix of this rank does not use up."""
    used = sum(np.minimum(observed.sum(axis), rank).sum() for axis in (0, 1))
    return float(observed.sum() - used + rank**2)


def _projected(values: np.ndarray, observed: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """For each row, the least-squares coefficients of its observed entries on the factor."""
    rank = factor.shape[1]
    products = (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)
    grams = (observed @ products).reshape(-1, rank, rank) + 1e-12 * np.eye(rank)
    return np.linalg.solve(grams, (values @ factor)[..., None])[..., 0]


def _variance_with_holes(values: np.ndarray, observed: np.ndarray) -> float:
    """The least residual variance of alternating least squares at ranks 1, 2, 4 and so on."""
    left = np.empty((len(values), 0))
    residual = values
    least = np.sum(values**2) / observed.sum()
    rank = 1
    while 2 * rank <= min(values.shape) and _spare(observed, rank) >= observed.sum() / 4:
        further = np.linalg.eigh(residual @ residual.T)[1][:, left.shape[1] - rank :]
        left = np.hstack([left, further])
        for _ in range(_SWEEPS):
            right = np.linalg.qr(_projected(values.T, observed.T, np.linalg.qr(left)[0]))[0]
            left = _projected(values, observed, right)
        residual = (values - left @ right.T) * observed
        least = min(least, np.sum(residual**2) / _spare(observed, rank))
        rank = 2 * rank
    return float(least)


def _find_energies(matrix: np.ndarray) -> np.ndarray:
    """Return the squared singular values, largest first, from the Gram matrix if that has them."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    energies = np.linalg.eigvalsh(wide @ wide.T)[::-1]
    if resolves(energies):
        return energies
    return np.linalg.svd(matrix, compute_uv=False) ** 2


def noise_variance(values: np.ndarray, observed: np.ndarray) -> float:
    """Return what a low-rank matrix leaves of the sample, whose tensor has unit mean square."""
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
        return _variance_with_holes(values, observed)
    rank = 3 * min(values.shape) // 4
    return float(_find_energies(values)[rank:].sum() / _spare(observed, rank))
