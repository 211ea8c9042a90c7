"""The tensor as the engine sees it: in units of its root mean square, through a few passes."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ..runtime import backends
from ..structure.gram import GramForm
from ..structure.layout import Structure, structure_of
from ..structure.terms import Terms
from . import entries, tiles
from .entries import Group, GroupWeights, Moments, Shift
from .listed import ListedSource
from .mapped import MappedSource, Transform
from .sources import ArraySource, Kernel, Pieces, Source
from .tiles import TILE_ENTRIES, Filling, Tile, Weights
from .tree import SMALL, BlockTree, ComponentTree, Contractions, Partial, Tree

#: The least noise that can be told from rounding, relative to the root mean square. In float64 it
#: leaves five digits for the normal equations to lose.
RESOLUTION = {"float64": 1e-11, "float32": 2e-7}
# With fewer rows than this for each column of a factor, a kernel's arrays are not much smaller
# than its tile, so the pass takes small tiles.
_LEAST_ROWS_PER_COLUMN = 8


def _apply_to_filled(filling: Filling, kernel: Kernel, tile: Tile) -> list[np.ndarray]:
    return kernel(filling(tile))


def _assemble_pieces(
    pieces: Pieces, kept: Mapping[int, int], tensor_shape: Sequence[int]
) -> list[np.ndarray]:
    """Add the pieces of a pass into whole arrays, emptying ``pieces`` on the way.

    ``kept`` maps each mode that remains in the results to its axis there.
    """
    results: list[np.ndarray] = []
    while pieces:
        spans, arrays = pieces.popitem()
        for number, array in enumerate(arrays):
            shape = list(array.shape)
            where = [slice(None)] * array.ndim
            for (mode, axis), span in zip(kept.items(), spans, strict=True):
                shape[axis] = tensor_shape[mode]
                where[axis] = slice(*span)
            if number == len(results):
                results.append(np.zeros(shape))
            results[number][tuple(where)] += array
    return results


@dataclass(frozen=True, eq=False)
class Data:
    """This is a dense, masked, chunked or compressed tensor, with the passes that a fit needs.

    Attributes
    ----------
    source : Source
        Hands out the tiles.
    scale : float
        The source's values are divided by this to give the engine's units.
    n_observed : int
        The number of observed entries.
    sum_squares : float
        Of the observed entries, in the engine's units. It is NaN for pseudo-observations, whose
        ``energy`` takes a pass.
    complete : bool
        Whether every entry is present or filled, and none has the weight of a pseudo-observation.
    floor : float
        The least noise variance that can be told from rounding.
    noise_level : float
        A rough noise variance that no model has had a part in.
    bases : sequence or None
        For each mode, None, or what takes the source's rows to this tensor's. A compressed tensor
        has a matrix of orthonormal columns, (I, source's length). A whitened one has the root of
        each slice's weight, (I,).
    filling : Filling or None
        Stands in for the missing entries during each pass, which makes the tensor complete.
    core : ndarray or None
        The values of a compressed tensor, in its bases.
    outside : float or None
        The part of a compressed tensor's ``sum_squares`` that lies outside its bases.
    precision_unit : float or None
        The geometric mean of the entries' known precisions, if they have any.
    sample : Tile or None
        A small, evenly spaced part of the tensor, on the host.
    weighted : bool
        Whether the tiles are pseudo-observations, each entry with its weight.
    n_zeros : int
        The observed zeros of sparse counts, which say too little to count in ``n_observed``.
    shift : Shift or None
        Fitted offsets that have been taken out of the values.
    """

    #: The holes can be filled, so they need not be integrated out.
    can_fill: ClassVar[bool] = True

    source: Source
    scale: float
    n_observed: int
    sum_squares: float
    complete: bool = True
    floor: float = RESOLUTION["float64"] ** 2
    noise_level: float = 1.0
    bases: Sequence[np.ndarray | None] | None = None
    filling: Filling | None = None
    core: np.ndarray | None = None
    outside: float | None = None
    precision_unit: float | None = None
    sample: Tile | None = None
    weighted: bool = False
    n_zeros: int = 0
    shift: Shift | None = None
    # Tensors made from this one share these: the mapped sources that hold their tiles at present,
    # and what ``remembered`` has found.
    _recent: deque[MappedSource] = field(default_factory=deque)
    _counts: dict[Hashable, np.ndarray] = field(default_factory=dict)

    @classmethod
    def compressed(
        cls,
        core: np.ndarray,
        bases: Sequence[np.ndarray] | None,
        n_observed: int,
        outside: float,
        floor: float,
    ) -> Data:
        """Make a tensor from its core in these bases, and the sum of squares outside them."""
        source = ArraySource(core, "float64")
        total = outside + float(np.sum(core**2))
        return cls(
            source, 1.0, n_observed, total, floor=floor, bases=bases, core=core, outside=outside
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The length of each mode. A compressed tensor has the lengths of the original."""
        lengths = list(self.source.shape)
        for mode, basis in enumerate(self.bases or ()):
            if basis is not None:
                lengths[mode] = len(basis)
        return tuple(lengths)

    @cached_property
    def size(self) -> int:
        """The number of entries that a pass reads."""
        return math.prod(self.source.shape)

    @property
    def n_values(self) -> int:
        """The number of observed entries, less the zeros that a sparse tensor leaves out."""
        return self.n_observed

    @cached_property
    def modes(self) -> tuple[int, ...]:
        """The modes in the order of a sweep: longest first, so that storage does not matter."""
        return tuple(sorted(range(len(self.shape)), key=lambda mode: -self.shape[mode]))

    @property
    def rounding(self) -> float:
        """The relative error of a pass."""
        if self.source.dtype == "float64":
            return 1e-15
        return 5e-8

    @property
    def least_expanded(self) -> float:
        """The smallest squared error that can be found by expanding the square.

        It is a share of the data's sum of squares. Below it, the terms of
        |x|^2 - 2 x'm + |m|^2 cancel too many of their digits.
        """
        return min(1e9 * self.rounding, 1e-3)

    def cancels(self, error: float | np.ndarray, total: float | np.ndarray) -> bool:
        """Return whether any squared error is too small to find by subtracting from ``total``."""
        return bool(np.any(error < self.least_expanded * total))

    def inward(self, factor: np.ndarray, mode: int) -> np.ndarray:
        """Carry a factor from this tensor's rows to the source's, through the mode's basis."""
        if self.bases is None or (basis := self.bases[mode]) is None:
            return factor
        if basis.ndim == 1:
            return basis[:, None] * factor
        return basis.T @ factor

    def outward(self, rows: np.ndarray, mode: int) -> np.ndarray:
        """Carry a matrix from the source's rows to this tensor's: the transpose of ``inward``."""
        if self.bases is None or (basis := self.bases[mode]) is None:
            return rows
        if basis.ndim == 1:
            return basis[:, None] * rows
        return basis @ rows

    def _pass(self, kernel: Kernel, kept: Mapping[int, int], small_tiles: bool) -> list[np.ndarray]:
        """Apply a kernel to every tile, with any holes filled, and add up the results.

        ``kept`` maps each mode that remains in the results to its axis there. ``small_tiles`` is
        for kernels that make arrays as large as a tile.
        """
        if self.filling is None:
            pieces = self.source.fold_listed(kernel, tuple(kept), small_tiles)
        else:
            kernel = partial(_apply_to_filled, self.filling, kernel)
            pieces = self.source.fold(kernel, tuple(kept), small_tiles=True)
        if len(pieces) == 1:
            _, arrays = pieces.popitem()
            return [np.ascontiguousarray(array) for array in arrays]
        return _assemble_pieces(pieces, kept, self.source.shape)

    def tree(
        self, structure: Structure, factors: Sequence[np.ndarray], of_mask: bool = False
    ) -> Contractions:
        """Return the contractions of the tensor, or of its mask, with these factors."""
        tile = self.source.only_tile() if self.filling is None else None
        if tile is not None and structure.is_cp:
            return ComponentTree(self, tile, factors, of_mask)
        if tile is not None and structure.runs_compiled and self.size <= SMALL:
            return BlockTree(self, tile, structure, factors, of_mask)
        return Tree(self, structure, factors, of_mask)

    def contract(
        self, structure: Structure, factors: Mapping[int, np.ndarray], of_mask: bool = False
    ) -> Partial:
        """Contract some modes with their factors, in one pass.

        ``factors`` maps those modes to matrices in the source's rows. The result is in the source's
        rows and units.
        """
        extent = self.source.extent
        axes = self.source.axes

        def priority(mode: int) -> tuple[float, int]:
            # The mode that shrinks a tile most goes first. In a tie, the slowest in storage does.
            return extent[mode] / structure.widths[mode], -axes.index(mode)

        first = max(factors, key=priority)
        layout = (first, *(mode for mode in axes if mode != first))
        kernel = partial(
            tiles.contract, structure=structure, factors=factors, layout=layout, of_mask=of_mask
        )
        # Axis 0 of each result runs over the blocks of a group.
        kept = {mode: axis + 1 for axis, mode in enumerate(layout) if mode not in factors}
        shrinks_little = _LEAST_ROWS_PER_COLUMN * structure.widths[first] > extent[first]
        bulky = len(factors) > 1 and shrinks_little
        return Partial(self._pass(kernel, kept, small_tiles=bulky), layout)

    def gather(self, terms: Terms, mode: int, of_mask: bool = False) -> np.ndarray:
        """Multiply each slice of ``mode`` by the design of ``terms``, in one pass.

        The result has a row for each slice and a column for each of the mode's columns. It is in
        the source's rows and units.
        """
        kernel = partial(tiles.gather, terms=terms, mode=mode, of_mask=of_mask)
        bulky = _LEAST_ROWS_PER_COLUMN * terms.structure.widths[mode] > self.source.extent[mode]
        return self._pass(kernel, {mode: 0}, small_tiles=bulky)[0]

    def squares(self, terms: Terms | None, weights: Weights, mode: int) -> np.ndarray:
        """Return each slice's sum of squared residuals from ``terms``, in one pass.

        The entries are weighted in all modes but ``mode``. With no ``terms`` the model is zero.
        """
        if terms is not None:
            terms = replace(terms, core=terms.core * self.scale)
        kernel = partial(tiles.squares, terms=terms, weights=weights, mode=mode, scale=self.scale)
        return self._pass(kernel, {mode: 0}, small_tiles=True)[0]

    def plain_squares(self, terms: Terms, mode: int) -> np.ndarray:
        """Return each slice's unweighted squared residuals, as quickly as the tensor allows.

        Forming the model takes several times as long as a product with the data. So the squares
        are expanded, unless that cancels.
        """
        source = self.source
        unweighted = [None] * len(self.shape)
        is_plain = self.complete and self.filling is None and self.bases is None
        if not (is_plain and source.is_float64_on_host()):
            return self.squares(terms, unweighted, mode)
        kernel = partial(tiles.plain_squares, mode=mode)
        totals = self._pass(kernel, {mode: 0}, small_tiles=False)[0] / self.scale**2
        rows = terms.factors[mode]
        linear = self.tree(terms.structure, terms.factors).rows(mode, terms.core)
        gram_form = GramForm(terms.structure, [u.T @ u for u in terms.factors])
        quadratic = gram_form.rows(mode, terms.core)
        squares = totals + np.vecdot(rows, rows @ quadratic - 2 * linear)
        if self.cancels(squares, totals):
            return self.squares(terms, unweighted, mode)
        return squares

    def mean_squares(self, weights: Weights, mode: int) -> np.ndarray:
        """Return each slice's mean square. An empty or zero slice gets the others' median."""
        squares = self.squares(None, weights, mode) / np.maximum(self.counts(mode), 1)
        typical = 1.0
        if squares.any():
            typical = np.median(squares[squares > 0])
        return np.where(squares > 0, squares, typical)

    def residual(self, terms: Terms) -> float:
        """Return the sum of squared residuals from ``terms``, in one pass.

        The residuals are formed directly, so nothing cancels as it does in an expanded square.
        """
        if self.outside is not None:
            return self._sum_compressed_residuals(terms, self.outside)
        # The source of a whitened tensor is not whitened, so the roots move from the model's rows
        # into weights.
        factors = list(terms.factors)
        weights: list[np.ndarray | None] = [None] * len(self.shape)
        for mode, root in enumerate(self.bases or ()):
            if root is not None:
                factors[mode] = factors[mode] / root[:, None]
                weights[mode] = root**2
        return self._sum_weighted_squares(terms.with_factors(factors), weights)

    def _sum_weighted_squares(self, terms: Terms | None, weights: Weights) -> float:
        """Return the sum of the squared residuals, weighted in every mode."""
        squares = self.squares(terms, weights, 0)
        if weights[0] is None:
            return float(squares.sum())
        return float(squares @ weights[0])

    def _sum_compressed_residuals(self, terms: Terms, outside: float) -> float:
        """Add up the residuals within the bases, and the data and the model that lie outside."""
        unweighted = [None] * len(self.shape)
        inner = terms.with_factors(self.inward(u, n) for n, u in enumerate(terms.factors))
        total = outside + float(self.squares(inner, unweighted, 0).sum())
        # What leaves the bases is a sum of orthogonal parts of the model, one for each mode.
        for mode in range(len(self.bases or ())):
            beyond = terms.factors[mode] - self.outward(inner.factors[mode], mode)
            factors = [*inner.factors[:mode], beyond, *terms.factors[mode + 1 :]]
            gram_form = GramForm(terms.structure, [u.T @ u for u in factors])
            total += float(terms.core @ gram_form.apply(terms.core))
        return total

    def read_whole(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a copy of the values on the host, in the engine's units, and a mask.

        The mask is true where an entry is observed. It is None for a complete tensor.
        """
        tile = self.source.only_tile()
        if tile is not None:
            by_mode = np.argsort(tile.axes)
            values = backends.to_host(tile.values).transpose(by_mode) / self.scale
            if self.complete or tile.observed is None:
                return values, None
            return values, backends.to_host(tile.observed).transpose(by_mode)
        # A sum that keeps every mode only puts the tiles together.
        modes = tuple(range(len(self.shape)))
        whole = self.mapped(self.moments())
        values = whole.sums(entries.values, modes)
        if self.complete:
            return values, None
        return values, whole.sums(entries.observed, modes) > 0

    def row_grams(self, terms: Terms, mode: int) -> np.ndarray:
        """Return the design's Gram matrix over each slice's observed entries, in one pass.

        The shape is (I, R, R), for a mode with I slices and R columns.
        """
        kernel = partial(tiles.row_grams, terms=terms, mode=mode)
        return self._pass(kernel, {mode: 0}, small_tiles=True)[0]

    def counts(self, mode: int) -> np.ndarray:
        """Return the number of observed entries in each slice of ``mode``."""
        if self.complete:
            return np.full(self.shape[mode], math.prod(self.shape) / self.shape[mode])
        kernel = partial(tiles.counts, mode=mode)
        return self.remembered(mode, lambda: self._pass(kernel, {mode: 0}, small_tiles=True)[0])

    def meetings(self, pair: tuple[int, int]) -> sparse.csr_array:
        """Return a table of which slices of two modes share an observed entry.

        The modes of ``pair`` are in rising order, and the first gives the rows.
        """
        met = self.remembered(("met", pair), partial(self._find_meetings, pair))
        return sparse.csr_array(met)

    def _find_meetings(self, pair: tuple[int, int]) -> np.ndarray:
        """Sum the mask over the other modes, in one pass, and return where that is not zero."""
        ones = {n: np.ones((length, 1)) for n, length in enumerate(self.shape) if n not in pair}
        if not ones:  # a matrix has no other mode
            return self.mapped(self.moments()).sums(entries.observed, pair) > 0
        rank_one = structure_of(((1,) * len(self.shape),))
        (counts,), layout = self.contract(rank_one, ones, of_mask=True)
        by_mode = counts[0].transpose(np.argsort(layout))
        return by_mode.reshape([self.shape[n] for n in pair]) > 0

    def remembered(self, key: Hashable, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Return a fact about which entries are observed, and compute it only the first time.

        All tensors that are made from this one share the answer, so it must not depend on values.
        """
        if key not in self._counts:
            self._counts[key] = compute()
        return self._counts[key]

    def mapped(self, transform: Transform) -> Data:
        """Return the same tensor with ``transform`` applied to each tile.

        The transform must give tiles in the engine's units, since the new ``scale`` is one.
        """
        source = MappedSource(self.source, transform, self._recent)
        sample = None
        if self.sample is not None:
            sample = self.moments()(self.sample)
        return replace(self, source=source, scale=1.0, sample=sample)

    def shifted(self, shift: Shift) -> Data:
        """Return the tensor less these offsets, in the same units. Its totals take one pass."""
        subtract = partial(entries.subtract, shift.group, self.scale * shift.mean)
        source = MappedSource(self.source, subtract, self._recent)
        sample = None
        if self.sample is not None:
            sample = subtract(self.sample)
        data = replace(self, source=source, sample=sample, shift=shift, sum_squares=math.nan)
        return replace(data, sum_squares=data.energy)

    def shift_errors(self, weights: Weights, mode: int) -> np.ndarray:
        """Return what the offsets' variance adds to each slice's squared error, in one pass."""
        if self.shift is None:
            return np.zeros(1)
        return self.sums(partial(entries.shift_errors, self.shift, weights, mode), (mode,))

    def moments(self, mean: Terms | None = None, *squares: Terms, raw: bool = False) -> Moments:
        """Return a transform that turns this tensor's tiles, or its sample, into ``Entries``.

        ``Moments`` describes the arguments.
        """
        return Moments(self.scale, self.precision_unit or 1.0, mean, squares, raw, self.shift)

    def pseudo_observations(self, transform: Transform) -> Data:
        """Return the tensor mapped by a transform that makes a ``WeightedTile`` of each tile.

        Its sum of squares is not known until ``energy`` is read.
        """
        return replace(self.mapped(transform), complete=False, weighted=True, sum_squares=math.nan)

    @cached_property
    def energy(self) -> float:
        """The sum of squares: ``sum_squares`` if that is known, and otherwise found in a pass."""
        if not math.isnan(self.sum_squares):
            return self.sum_squares
        return float(self.squares(None, [None] * len(self.shape), 0).sum())

    def sums(
        self, function: Callable[[Any], np.ndarray], group: Group = (), weights: GroupWeights = ()
    ) -> np.ndarray:
        """Sum a function of the entries over all modes but those of ``group``, in one pass.

        ``function`` takes a tile, and returns a value for each of its entries. Those are multiplied
        by any ``weights``. The result has an axis for each mode of ``group``.
        """
        kernel = partial(entries.sums, function=function, group=group, weights=weights)
        kept = {mode: axis for axis, mode in enumerate(group)}
        sums = self._pass(kernel, kept, small_tiles=True)[0]
        return sums.reshape([self.shape[mode] for mode in group])

    def totals(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Add up the vectors that ``function`` makes of the tiles, in one pass."""
        return self._pass(partial(entries.totals, function=function), {}, small_tiles=True)[0]

    def look(self, kernel: Kernel) -> list[np.ndarray]:
        """Make one pass with a kernel that reads few entries, and so needs no small tiles."""
        return self._pass(kernel, {}, small_tiles=False)

    def bound(self) -> float:
        """Return the expected log likelihood that came with these pseudo-observations."""
        return float(self._pass(entries.bound, {}, small_tiles=True)[0][0])

    @cached_property
    def balance(self) -> list[np.ndarray]:
        """A vector for each mode, such that their outer product is near the entries' weights.

        Each mode in turn takes its slices' means of the weights that the earlier modes have left.
        """
        balance = [np.ones(length) for length in self.shape]
        for mode, length in enumerate(self.shape):
            means = self.sums(partial(entries.balanced_weights, balance=balance), (mode,))
            means *= length / self.size
            for_empty_slices = means.mean() or 1.0
            balance[mode] = np.where(means > 0, means, for_empty_slices)
        return balance

    @cached_property
    def evenness(self) -> float:
        """The share of the entries that are observed, or its equivalent for weighted entries.

        That equivalent is one over the mean square of the weights, once ``balance`` is divided out.
        """
        if not self.weighted:
            return self.n_observed / self.size
        squares = self.sums(partial(entries.balanced_weights, balance=self.balance, power=2))
        return min(self.size / max(float(squares), 1e-100), 1.0)

    def filled(
        self, terms: Terms, boost: float = 1.0, noise: tuple[int, float, Weights] | None = None
    ) -> Data:
        """Return this tensor with ``terms`` in its holes. Its totals are not updated.

        ``Filling`` describes the arguments, but here they are in the engine's units.
        """
        if noise is not None:
            seed, std, weights = noise
            noise = (seed, std * self.scale, weights)
        filling = Filling(replace(terms, core=terms.core * self.scale), boost, noise)
        if self.weighted:
            filling = replace(filling, balance=self.balance)
            return replace(self.mapped(filling), complete=True, weighted=False)
        if isinstance(self.source, ListedSource) and noise is None:
            return replace(self, source=self.source.filled(filling), complete=True)
        if isinstance(self.source, ArraySource) and self.size <= TILE_ENTRIES:
            # A single tile is filled once. Larger tensors are filled in each pass, to spare a copy.
            tile = filling(next(self.source.tiles(small=True)))
            by_mode = tuple(np.argsort(tile.axes).tolist())
            array = backends.permute(tile.values, by_mode)
            return replace(self, source=ArraySource(array, self.source.dtype), complete=True)
        return replace(self, filling=filling, complete=True)

    def whitened(self, weights: Weights) -> Data:
        """Return this complete tensor with each slice times the root of its weight.

        The values are not copied: the roots become the ``bases``. The totals are found afresh.
        """
        total = self._sum_weighted_squares(None, weights)
        roots = [None if weight is None else np.sqrt(weight) for weight in weights]
        mean_square = total / self.size
        floor = self.floor * (mean_square or 1)
        return replace(self, bases=roots, n_observed=self.size, sum_squares=total, floor=floor)
