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
from .sources import ArraySource, Kernel, Source
from .tiles import TILE_ENTRIES, Filling, Tile, Weights
from .tree import ComponentTree, Contractions, Partial, Tree

#: The least noise that can be told from rounding, relative to the root mean square. In float64 it
#: leaves five digits for the normal equations to lose.
RESOLUTION = {"float64": 1e-11, "float32": 2e-7}


def _after(filling: Filling, kernel: Kernel, tile: Tile) -> list[np.ndarray]:
    return kernel(filling(tile))


@dataclass(frozen=True, eq=False)
class Data:
    """A dense, masked, chunked or compressed tensor.

    Attributes
    ----------
    scale : the source's values are divided by this
    sum_squares : of the observed entries, after that division
    floor : the least noise variance that can be told from rounding
    noise_level : a rough noise variance that no model has had a part in
    bases : for each mode, None, or what takes the source's rows to this tensor's: a matrix of
        orthonormal columns (a compressed tensor) or a vector (a tensor with weighted slices)
    filling : stands in for the missing entries, which makes the tensor complete
    precision_unit : the geometric mean of the entries' known precisions, if they have any
    sample : a small, evenly spaced part of the tensor, on the host
    weighted : the tiles are pseudo-observations, each with its weight
    n_zeros : observed zeros of sparse counts, which say too little to count in ``n_observed``
    core, outside : of a compressed tensor, its values, and the part of ``sum_squares`` beyond them
    shift : fitted offsets that have been taken out of the values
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
        """A tensor known through its core in these bases, and the sum of squares outside them."""
        source = ArraySource(core, "float64")
        total = outside + float(np.sum(core**2))
        return cls(
            source, 1.0, n_observed, total, floor=floor, bases=bases, core=core, outside=outside
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        bases = self.bases or [None] * len(self.source.shape)
        return tuple(
            n if b is None else len(b) for n, b in zip(self.source.shape, bases, strict=True)
        )

    @cached_property
    def size(self) -> int:
        """The number of entries that a pass reads."""
        return math.prod(self.source.shape)

    @property
    def n_values(self) -> int:
        """The observed entries, less the zeros that a sparse tensor leaves out."""
        return self.n_observed

    @cached_property
    def modes(self) -> tuple[int, ...]:
        """The order of a sweep: longest mode first, whatever the storage, so results agree."""
        return tuple(sorted(range(len(self.shape)), key=lambda mode: -self.shape[mode]))

    @property
    def rounding(self) -> float:
        """The relative error of a pass."""
        if self.source.dtype == "float64":
            return 1e-15
        return 5e-8

    @property
    def least_expanded(self) -> float:
        """The least share of a sum of squares that can be found by subtracting from it."""
        return min(1e9 * self.rounding, 1e-3)

    def cancels(self, error: float | np.ndarray, total: float | np.ndarray) -> bool:
        """Whether a squared error is too small to find by subtracting from a sum of squares."""
        return bool(np.any(error < self.least_expanded * total))

    def inward(self, factor: np.ndarray, mode: int) -> np.ndarray:
        """Return a factor in the source's rows."""
        basis = None if self.bases is None else self.bases[mode]
        if basis is None:
            return factor
        if basis.ndim == 1:
            return basis[:, None] * factor
        return basis.T @ factor

    def outward(self, rows: np.ndarray, mode: int) -> np.ndarray:
        """Return the source's rows as this tensor's."""
        basis = None if self.bases is None else self.bases[mode]
        if basis is None:
            return rows
        if basis.ndim == 1:
            return basis[:, None] * rows
        return basis @ rows

    def _pass(self, kernel: Kernel, kept: Mapping[int, int], small_tiles: bool) -> list[np.ndarray]:
        """Sum ``kernel`` over the tiles. ``kept`` maps modes that remain to their result axis."""
        fold = self.source.fold_listed
        if self.filling is not None:
            fold = self.source.fold
            kernel = partial(_after, self.filling, kernel)
            small_tiles = True
        pieces = fold(kernel, tuple(kept), small_tiles)
        if len(pieces) == 1:
            return [np.ascontiguousarray(array) for array in pieces.popitem()[1]]
        results: list[np.ndarray] = []
        while pieces:
            key, arrays = pieces.popitem()
            for number, array in enumerate(arrays):
                shape = list(array.shape)
                where = [slice(None)] * array.ndim
                for (mode, axis), span in zip(kept.items(), key, strict=True):
                    shape[axis], where[axis] = self.source.shape[mode], slice(*span)
                if number == len(results):
                    results.append(np.zeros(shape))
                results[number][tuple(where)] += array
        return results

    def tree(
        self, structure: Structure, factors: Sequence[np.ndarray], of_mask: bool = False
    ) -> Contractions:
        """Return the contractions of the tensor, or of its mask, with these factors."""
        if structure.is_cp and self.filling is None and (tile := self.source.only_tile()):
            return ComponentTree(self, tile, factors, of_mask)
        return Tree(self, structure, factors, of_mask)

    def contract(
        self, structure: Structure, factors: Mapping[int, np.ndarray], of_mask: bool = False
    ) -> Partial:
        """One pass: contract the given modes with their factors, in the source's rows and units."""
        extent = self.source.extent
        first = max(
            factors, key=lambda n: (extent[n] / structure.widths[n], -self.source.axes.index(n))
        )
        layout = (first, *(mode for mode in self.source.axes if mode != first))
        kernel = partial(
            tiles.contract, structure=structure, factors=factors, layout=layout, of_mask=of_mask
        )
        kept = {mode: axis + 1 for axis, mode in enumerate(layout) if mode not in factors}
        bulky = len(factors) > 1 and 8 * structure.widths[first] > extent[first]
        return Partial(self._pass(kernel, kept, bulky), layout)

    def gather(self, terms: Terms, mode: int, of_mask: bool = False) -> np.ndarray:
        """One pass: each slice of ``mode`` times the design, in the source's rows and units."""
        kernel = partial(tiles.gather, terms=terms, mode=mode, of_mask=of_mask)
        bulky = 8 * terms.structure.widths[mode] > self.source.extent[mode]
        return self._pass(kernel, {mode: 0}, bulky)[0]

    def squares(self, terms: Terms | None, weights: Weights, mode: int) -> np.ndarray:
        """One pass: each slice's squared residuals from ``terms``, weighted in the other modes."""
        terms = None if terms is None else replace(terms, core=terms.core * self.scale)
        kernel = partial(tiles.squares, terms=terms, weights=weights, mode=mode, scale=self.scale)
        return self._pass(kernel, {mode: 0}, True)[0]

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
        totals = self._pass(partial(tiles.plain_squares, mode=mode), {mode: 0}, False)[0]
        totals = totals / self.scale**2
        rows = terms.factors[mode]
        linear = self.tree(terms.structure, terms.factors).rows(mode, terms.core)
        gram_form = GramForm(terms.structure, [u.T @ u for u in terms.factors])
        squares = totals + np.vecdot(rows, rows @ gram_form.rows(mode, terms.core) - 2 * linear)
        if self.cancels(squares, totals):
            return self.squares(terms, unweighted, mode)
        return squares

    def mean_squares(self, weights: Weights, mode: int) -> np.ndarray:
        """One pass: each slice's mean square. One that is empty or zero gets the others' median."""
        squares = self.squares(None, weights, mode) / np.maximum(self.counts(mode), 1)
        typical = np.median(squares[squares > 0]) if squares.any() else 1.0
        return np.where(squares > 0, squares, typical)

    def residual(self, terms: Terms) -> float:
        """One pass: the sum of squared residuals, with none of an expansion's cancellation."""
        unweighted = [None] * len(self.shape)
        if self.outside is None:
            roots = [None if root is None else root[:, None] for root in self.bases or unweighted]
            rows = (u if r is None else u / r for u, r in zip(terms.factors, roots, strict=True))
            weights = [None if root is None else root[:, 0] ** 2 for root in roots]
            squares = self.squares(terms.with_factors(rows), weights, 0)
            return float(squares.sum() if weights[0] is None else squares @ weights[0])
        inner = terms.with_factors(self.inward(u, n) for n, u in enumerate(terms.factors))
        total = self.outside + float(self.squares(inner, unweighted, 0).sum())
        for mode in range(len(self.bases or ())):  # what leaves the bases, one mode at a time
            beyond = terms.factors[mode] - self.outward(inner.factors[mode], mode)
            factors = [*inner.factors[:mode], beyond, *terms.factors[mode + 1 :]]
            gram_form = GramForm(terms.structure, [u.T @ u for u in factors])
            total += float(terms.core @ gram_form.apply(terms.core))
        return total

    def read_whole(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a copy of the values on the host, in the engine's units, and any mask."""
        if (tile := self.source.only_tile()) is not None:
            back = np.argsort(tile.axes)
            values = backends.to_host(tile.values).transpose(back) / self.scale
            if self.complete or tile.observed is None:
                return values, None
            return values, backends.to_host(tile.observed).transpose(back)
        modes = tuple(range(len(self.shape)))
        whole = self.mapped(self.moments())
        values = whole.sums(entries.values, modes)
        return values, None if self.complete else whole.sums(entries.observed, modes) > 0

    def row_grams(self, terms: Terms, mode: int) -> np.ndarray:
        """One pass: for each slice, the Gram matrix of the design over its observed entries."""
        return self._pass(partial(tiles.row_grams, terms=terms, mode=mode), {mode: 0}, True)[0]

    def counts(self, mode: int) -> np.ndarray:
        """Return the number of observed entries in each slice of ``mode``."""
        if self.complete:
            return np.full(self.shape[mode], math.prod(self.shape) / self.shape[mode])
        kernel = partial(tiles.counts, mode=mode)
        return self.remembered(mode, lambda: self._pass(kernel, {mode: 0}, True)[0])

    def meetings(self, pair: tuple[int, int]) -> sparse.csr_array:
        """One pass: for two modes in order, which of their slices share an observed entry."""
        return sparse.csr_array(self.remembered(("met", pair), partial(self._meet, pair)))

    def _meet(self, pair: tuple[int, int]) -> np.ndarray:
        ones = {n: np.ones((length, 1)) for n, length in enumerate(self.shape) if n not in pair}
        if not ones:
            return self.mapped(self.moments()).sums(entries.observed, pair) > 0
        (counts,), layout = self.contract(structure_of(((1,) * len(self.shape),)), ones, True)
        return counts[0].transpose(np.argsort(layout)).reshape([self.shape[n] for n in pair]) > 0

    def remembered(self, key: Hashable, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """A fact about which entries are observed, found once for all tensors made from this."""
        if key not in self._counts:
            self._counts[key] = compute()
        return self._counts[key]

    def mapped(self, transform: Transform) -> Data:
        """Return the same tensor with each tile transformed, in the engine's units."""
        source = MappedSource(self.source, transform, self._recent)
        sample = None if self.sample is None else self.moments()(self.sample)
        return replace(self, source=source, scale=1.0, sample=sample)

    def shifted(self, shift: Shift) -> Data:
        """One pass: return the tensor less these offsets, in the same units."""
        subtract = partial(entries.subtract, shift.group, self.scale * shift.mean)
        source = MappedSource(self.source, subtract, self._recent)
        sample = None if self.sample is None else subtract(self.sample)
        data = replace(self, source=source, sample=sample, shift=shift, sum_squares=math.nan)
        return replace(data, sum_squares=data.energy)

    def shift_errors(self, weights: Weights, mode: int) -> np.ndarray:
        """One pass: return what the offsets' variance adds to each slice's squared error."""
        if self.shift is None:
            return np.zeros(1)
        return self.sums(partial(entries.shift_errors, self.shift, weights, mode), (mode,))

    def moments(self, mean: Terms | None = None, *squares: Terms, raw: bool = False) -> Moments:
        """Return what makes ``Entries`` of this tensor's tiles, or of its sample."""
        return Moments(self.scale, self.precision_unit or 1.0, mean, squares, raw, self.shift)

    def pseudo_observations(self, transform: Transform) -> Data:
        """``mapped``, for a transform that weights the entries. It has no sum of squares yet."""
        return replace(self.mapped(transform), complete=False, weighted=True, sum_squares=math.nan)

    @cached_property
    def energy(self) -> float:
        """``sum_squares``, which pseudo-observations need a pass for."""
        if not math.isnan(self.sum_squares):
            return self.sum_squares
        return float(self.squares(None, [None] * len(self.shape), 0).sum())

    def sums(
        self, function: Callable[[Any], np.ndarray], group: Group = (), weights: GroupWeights = ()
    ) -> np.ndarray:
        """One pass: a function of each tile's entries, summed into the modes of ``group``."""
        kernel = partial(entries.sums, function=function, group=group, weights=weights)
        sums = self._pass(kernel, {mode: axis for axis, mode in enumerate(group)}, True)[0]
        return sums.reshape([self.shape[mode] for mode in group])

    def totals(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        """One pass: the sum of the vectors that a function makes of each tile's entries."""
        return self._pass(partial(entries.totals, function=function), {}, True)[0]

    def look(self, kernel: Kernel) -> list[np.ndarray]:
        """One pass: the sums of a kernel that reads few entries, and so needs no small tiles."""
        return self._pass(kernel, {}, False)

    def bound(self) -> float:
        """One pass: the expected log likelihood that came with these pseudo-observations."""
        return float(self._pass(entries.bound, {}, True)[0][0])

    @cached_property
    def balance(self) -> list[np.ndarray]:
        """For each mode, a value for each slice, whose product is near the entries' weights."""
        balance = [np.ones(length) for length in self.shape]
        for mode, length in enumerate(self.shape):
            left = self.sums(partial(entries.balanced_weights, balance=balance), (mode,))
            left *= length / self.size
            balance[mode] = np.where(left > 0, left, left.mean() or 1.0)
        return balance

    @cached_property
    def evenness(self) -> float:
        """The share of the entries that count: those observed, or its equivalent for weights."""
        if not self.weighted:
            return self.n_observed / self.size
        squares = self.sums(partial(entries.balanced_weights, balance=self.balance, power=2))
        return min(self.size / max(float(squares), 1e-100), 1.0)

    def filled(
        self, terms: Terms, boost: float = 1.0, noise: tuple[int, float, Weights] | None = None
    ) -> Data:
        """This tensor with ``terms`` in its holes; see ``Filling``. Its totals are not updated."""
        if noise is not None:
            noise = (noise[0], noise[1] * self.scale, noise[2])
        filling = Filling(replace(terms, core=terms.core * self.scale), boost, noise)
        if self.weighted:
            filling = replace(filling, balance=self.balance)
            return replace(self.mapped(filling), complete=True, weighted=False)
        if isinstance(self.source, ListedSource) and noise is None:
            return replace(self, source=self.source.filled(filling), complete=True)
        if isinstance(self.source, ArraySource) and self.size <= TILE_ENTRIES:
            tile = filling(next(self.source.tiles(small=True)))
            array = backends.permute(tile.values, tuple(np.argsort(tile.axes).tolist()))
            return replace(self, source=ArraySource(array, self.source.dtype), complete=True)
        return replace(self, filling=filling, complete=True)

    def whitened(self, weights: Weights) -> Data:
        """This complete tensor with each slice times the root of its weight, and fresh totals."""
        squares = self.squares(None, weights, 0)
        total = float(squares.sum() if weights[0] is None else squares @ weights[0])
        roots = [None if weight is None else np.sqrt(weight) for weight in weights]
        floor = self.floor * (total / self.size or 1)
        return replace(self, bases=roots, n_observed=self.size, sum_squares=total, floor=floor)
