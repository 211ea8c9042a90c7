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
    """What was asked for cannot be done with a list of entries."""

    @classmethod
    def of(cls, what: str) -> NeedsFullTensor:
        return cls(
            f"{what} needs the full tensor. A large sparse one is fitted with Gaussian noise of "
            "one level, or with likelihood='poisson' and constraints='nonneg'. Use one of those, "
            "or make it dense."
        )


class SparseSource(Source):
    """Full tiles, made as they are needed, for the few passes that must visit every entry."""

    dtype = "float64"

    def __init__(self, coordinates: Coordinates, values: np.ndarray, complete: bool) -> None:
        self._indices = coordinates.indices
        self._values = values
        self._complete = complete
        self.shape = self.extent = coordinates.shape
        self.axes = tuple(range(len(self.shape)))

    def _tile(self, window: Window) -> Tile:
        rows = slice(*np.searchsorted(self._indices[0], (window[0].start, window[0].stop)))
        at = np.array([own[rows] - n.start for own, n in zip(self._indices, window, strict=True)])
        values = np.full([n.stop - n.start for n in window], 0.0 if self._complete else np.nan)
        inside = ((at.T >= 0) & (values.shape > at.T)).all(1)
        values[tuple(at[:, inside])] = self._values[rows][inside]
        observed = None if self._complete else ~np.isnan(values)
        return Tile(np.nan_to_num(values), observed, self.axes, window)

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        tiles = map(self._tile, windows(self.shape, self.axes, TILE_ENTRIES))
        return fold_tiles(tiles, kernel, kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseData(Data):
    """If it is ``complete``, the entries that are not listed are zeros, and otherwise missing.

    ``values`` are in the source's units.
    """

    can_fill = False

    coordinates: Coordinates
    values: np.ndarray

    @classmethod
    def of(cls, coordinates: Coordinates, values: np.ndarray, complete: bool) -> SparseData:
        count = math.prod(coordinates.shape) if complete else len(values)
        total = float(values @ values)
        scale = math.sqrt(total / count) if total else 1.0
        parts = (
            SparseSource(coordinates, values, complete),
            scale,
            count,
            total / scale**2,
            complete,
        )
        return cls(*parts, SPARSE_FLOOR, coordinates=coordinates, values=values)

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
        return False  # the floor keeps the noise above what does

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
        grams = [u.T @ u for u in terms.factors]
        own = terms.factors[mode]
        whole = (own @ GramForm(terms.structure, grams).rows(mode, terms.core) * own).sum(1)
        return squares + np.maximum(whole - self.coordinates.slice_sums(fitted**2, mode), 0)

    @cached_property
    def shares(self) -> list[np.ndarray]:
        """Each slice's mean size, over that of all. An empty slice counts as one with an entry."""
        sizes = np.abs(self.listed)
        shares = []
        for mode in range(len(self.shape)):
            sums = self.coordinates.slice_sums(sizes, mode)
            counts = self.counts(mode)
            typical = (sizes.sum() or 1.0) / counts.sum()
            prior = (sizes.mean() if sizes.any() else 1.0) / typical
            shares.append((sums / typical + prior) / (counts + prior))
        return shares


class SparseTree:
    """Contractions with a pass over the listed entries for each mode."""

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
        """For each group, the other modes contracted: (length, blocks, their combinations)."""
        if self._kept is not None and self._kept[0] == mode:
            return self._kept[1]
        self._kept = None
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
