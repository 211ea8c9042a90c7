"""A sparse tensor as the engine sees it. Nothing here is as large as the full tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..runtime.memory import require_memory
from ..structure.gram import GramForm
from ..structure.layout import Structure
from ..structure.terms import Terms
from .coordinates import Coordinates
from .sources import Kernel, Pieces, Source, fold_tiles
from .tensor import Data
from .tiles import TILE_ENTRIES, Tile, Weights, Window, windows

#: The least noise variance. The zeros' error is found by subtraction, which leaves eight digits.
SPARSE_FLOOR = 1e-8


class NeedsFullTensor(ValueError):
    """This error says that what was asked for cannot be done with a list of entries."""

    @classmethod
    def of(cls, what: str) -> NeedsFullTensor:
        """Make the error for a feature. ``what`` names it, and begins the message."""
        return cls(
            f"{what} needs the full tensor. A large sparse one is fitted with Gaussian noise of "
            "one level, or with likelihood='poisson' and constraints='nonneg'. Use one of those, "
            "or make it dense."
        )


class SparseSource(Source):
    """This source makes full tiles of a sparse tensor, one at a time.

    It serves the few passes that must visit every entry.
    """

    dtype = "float64"

    def __init__(self, coordinates: Coordinates, values: np.ndarray, complete: bool) -> None:
        self._indices = coordinates.indices
        self._values = values
        self._complete = complete
        self.shape = self.extent = coordinates.shape
        self.axes = tuple(range(len(self.shape)))

    def _tile(self, window: Window) -> Tile:
        """Scatter the listed entries that lie in this window into a full tile."""
        # The entries are sorted by the first mode, so its window is one run of them.
        run = slice(*np.searchsorted(self._indices[0], (window[0].start, window[0].stop)))
        local = np.array(
            [index[run] - at.start for index, at in zip(self._indices, window, strict=True)]
        )
        unlisted = 0.0 if self._complete else np.nan
        values = np.full([at.stop - at.start for at in window], unlisted)
        inside = ((local.T >= 0) & (values.shape > local.T)).all(1)
        values[tuple(local[:, inside])] = self._values[run][inside]
        observed = None if self._complete else ~np.isnan(values)
        return Tile(np.nan_to_num(values), observed, self.axes, window)

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        tiles = map(self._tile, windows(self.shape, self.axes, TILE_ENTRIES))
        return fold_tiles(tiles, kernel, kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseData(Data):
    """This is a tensor that is given as a list of entries, and is never held at its full size.

    If it is ``complete``, the entries that are not listed are zeros. Otherwise they are missing.

    Attributes
    ----------
    coordinates : Coordinates
        The positions of the listed entries.
    values : ndarray
        Their values, in the source's units.
    """

    can_fill = False

    coordinates: Coordinates
    values: np.ndarray

    @classmethod
    def of(cls, coordinates: Coordinates, values: np.ndarray, complete: bool) -> SparseData:
        """Make a tensor of these entries, scaled by the root mean square of the observed ones."""
        n_observed = math.prod(coordinates.shape) if complete else len(values)
        total = float(values @ values)
        scale = math.sqrt(total / n_observed) if total else 1.0
        return cls(
            SparseSource(coordinates, values, complete),
            scale,
            n_observed,
            sum_squares=total / scale**2,
            complete=complete,
            floor=SPARSE_FLOOR,
            coordinates=coordinates,
            values=values,
        )

    @property
    def listed(self) -> np.ndarray:
        """The values, in the engine's units."""
        if self.scale == 1:
            return self.values
        return self.values / self.scale

    @property
    def n_values(self) -> int:
        return len(self.values)

    @property
    def least_expanded(self) -> float:
        return self.floor

    def cancels(self, error: float | np.ndarray, total: float | np.ndarray) -> bool:
        return False  # the floor keeps the noise above the level at which errors cancel

    def tree(
        self, structure: Structure, factors: Sequence[np.ndarray], of_mask: bool = False
    ) -> SparseTree:
        return SparseTree(self, structure, factors, of_mask)

    def counts(self, mode: int) -> np.ndarray:
        if self.complete:
            return super().counts(mode)
        return self.coordinates.slice_sums(None, mode)

    def meetings(self, pair: tuple[int, int]) -> sparse.csr_array:
        indices = tuple(self.coordinates.indices[mode] for mode in pair)
        shape = tuple(self.shape[mode] for mode in pair)
        return sparse.csr_array((np.ones(len(self.values), bool), indices), shape)

    def squares(self, terms: Terms | None, weights: Weights, mode: int) -> np.ndarray:
        if any(weight is not None for weight in weights):
            raise NeedsFullTensor.of("A noise level for each slice")
        if terms is None:
            return self.coordinates.slice_sums(self.listed**2, mode)
        fitted = self.coordinates.model(terms)
        squares = self.coordinates.slice_sums((self.listed - fitted) ** 2, mode)
        if not self.complete:
            return squares
        # At the zeros the residual is the model: all of its squares, less those at listed entries.
        gram_form = GramForm(terms.structure, [u.T @ u for u in terms.factors])
        rows = terms.factors[mode]
        everywhere = (rows @ gram_form.rows(mode, terms.core) * rows).sum(1)
        at_listed = self.coordinates.slice_sums(fitted**2, mode)
        return squares + np.maximum(everywhere - at_listed, 0)

    @cached_property
    def shares(self) -> list[np.ndarray]:
        """For each mode, each slice's mean absolute value over that of the whole tensor.

        Each is shrunk towards one by the weight of an average listed entry, so none is zero.
        """
        sizes = np.abs(self.listed)
        shares = []
        for mode in range(len(self.shape)):
            sums = self.coordinates.slice_sums(sizes, mode)
            counts = self.counts(mode)
            typical = (sizes.sum() or 1.0) / counts.sum()
            one_entry = sizes.mean() if sizes.any() else 1.0
            prior = one_entry / typical
            shares.append((sums / typical + prior) / (counts + prior))
        return shares


class SparseTree:
    """This holds the ``Contractions`` of a sparse tensor, or of the mask of its listed entries.

    Each mode takes a pass over those entries. The latest result is kept, and serves the cores too.
    """

    def __init__(
        self, data: SparseData, structure: Structure, factors: Sequence[np.ndarray], of_mask: bool
    ) -> None:
        self._data = data
        self._structure = structure
        self._factors = list(factors)
        self._values = None if of_mask else data.values
        self._unit = 1.0 if of_mask else data.scale
        self._kept: tuple[int, list[np.ndarray]] | None = None

    def set_factor(self, mode: int, factor: np.ndarray) -> None:
        self._factors[mode] = factor
        if self._kept is not None and self._kept[0] != mode:
            self._kept = None

    def _keeping(self, mode: int) -> list[np.ndarray]:
        """Contract all modes but one, as ``Coordinates.contracted`` does, for each group."""
        if self._kept is not None and self._kept[0] == mode:
            return self._kept[1]
        self._kept = None  # free the old arrays before making new ones
        arrays = []
        for group in self._structure.groups:
            width = group.count * math.prod(group.shape) // group.shape[mode]
            require_memory(8 * width * self._data.shape[mode], "A sparse fit", "Lower the rank.")
            array = self._data.coordinates.contracted(self._values, group, self._factors, mode)
            array /= self._unit
            arrays.append(array)
        self._kept = (mode, arrays)
        return arrays

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        if self._structure.is_cp:
            return self._keeping(mode)[0][..., 0] * core
        rows = np.empty((self._data.shape[mode], self._structure.widths[mode]))
        for group, array in zip(self._structure.groups, self._keeping(mode), strict=True):
            cores = np.moveaxis(group.cores(core), mode + 1, -1)
            cores = cores.reshape(group.count, -1, group.shape[mode])
            group.set_factors(rows, mode, array.swapaxes(0, 1) @ cores)
        return rows

    def core(self) -> np.ndarray:
        mode = self._data.modes[-1] if self._kept is None else self._kept[0]
        projection = np.empty(self._structure.size)
        for group, array in zip(self._structure.groups, self._keeping(mode), strict=True):
            batch = array.transpose(1, 2, 0) @ group.factors(self._factors[mode], mode)
            others = (*group.shape[:mode], *group.shape[mode + 1 :])
            batch = batch.reshape(group.count, *others, -1)
            projection[group.elements] = np.moveaxis(batch, -1, mode + 1).ravel()
        return projection
