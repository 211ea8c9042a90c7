"""The tensor's multilinear subspaces, found in a few passes, and how much of them is signal."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.tensor import Data
from ..data.tree import SMALL, Tree, lean_split
from ..runtime.progress import report
from ..structure.algebra import (
    column_signs,
    mode_dot,
    multi_mode_dot,
    principal_axes,
    resolves,
    triangle,
    unfold,
)
from ..structure.layout import Ranks, structure_of
from ..structure.terms import Block, Terms

#: Directions beyond the model's width, for noise and weaker structure: a quarter, within these.
LEAST_SPARE_DIRECTIONS = 4
_MOST_SPARE_DIRECTIONS = 8
#: The core gives up slack to stay below this share of the data, once it has this many entries.
_CORE_SHARE = 1 / 64
_SMALL_CORE = 2**15
#: It gives up width beyond this, where a sweep on it costs as much as one on large data.
_LARGEST_CORE = 2**21
#: Subspace iterations. Each costs two passes, so large data get fewer.
_SMALL_ITERATIONS = 12
_LARGE_ITERATIONS = 5
#: A mode this many times longer than its basis is refined by power iteration.
_LONG_MODE = 6
#: They stop when they capture less than this many noise variances for each row of the bases.
_SUBSPACE_GAIN = 3.0
#: A direction is signal if it has this many times the energy of the strongest noise. The bases
#: were chosen to capture energy, so one is not enough.
_SIGNAL_MARGIN = 1.4
#: Signal was taken for noise if some mode shows this many times less, with at most this share
#: of the entries used up by the directions that are left out.
HIDDEN_SIGNAL = 4.0
MOST_USED_UP = 0.75
#: The signal fades into the noise if noise this many times stronger would hide some of it.
_FADING_MARGIN = 2.0


def degrees_of_freedom(shape: Sequence[int], ranks: Ranks) -> int:
    return sum(
        math.prod(rank) + sum(d * (length - d) for d, length in zip(rank, shape, strict=True))
        for rank in ranks
    )


def noise_edge(*sides: float) -> float:
    """Return the energy of the best rank-one term in unit noise of this shape."""
    return sum(math.sqrt(side) for side in sides if side > 1) ** 2 + 2


@dataclass(frozen=True, eq=False)
class Compression:
    """An all-orthogonal core and its bases, strongest directions first.

    Attributes
    ----------
    n_entries : of the whole tensor
    outside : the tensor's sum of squares outside the bases
    floor : the smallest noise variance that can be told from zero
    """

    core: np.ndarray
    bases: list[np.ndarray]
    n_entries: int
    outside: float
    floor: float

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(basis) for basis in self.bases)

    def leading(self, ranks: Sequence[int]) -> np.ndarray:
        return np.ascontiguousarray(self.core[tuple(slice(rank) for rank in ranks)])

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.core**2

    def energy_beyond(self, ranks: Sequence[int]) -> float:
        """Return the sum of squares that the leading part of the core leaves."""
        total = self.outside
        inside = self._squares
        for mode, rank in enumerate(ranks):  # in disjoint slabs, since a difference would cancel
            before = (slice(None),) * mode
            total += float(inside[(*before, slice(rank, None))].sum())
            inside = inside[(*before, slice(rank))]
        return total

    def _variance_beyond(self, ranks: Sequence[int]) -> float:
        left = self.n_entries - degrees_of_freedom(self.shape, (tuple(ranks),))
        return max(self.energy_beyond(ranks) / max(left, 1), self.floor)

    def _above_noise(self, ranks: Sequence[int], variance: float) -> tuple[int, ...]:
        """Return how many directions of each mode beat the noise, in a leading part of the core."""
        squares = self._squares[tuple(map(slice, ranks))]
        counts = []
        for mode, length in enumerate(self.shape):
            energies = np.einsum(squares, range(squares.ndim), [mode]).tolist()
            edge = noise_edge(length, squares.size / len(energies))
            least = _SIGNAL_MARGIN * variance * edge
            counts.append(max((n for n, own in enumerate(energies, 1) if own > least), default=1))
        return tuple(counts)

    def _grown(self, variance: float) -> tuple[int, ...]:
        """Finding more signal lowers the noise, which shows more signal."""
        ranks = self._above_noise(self.core.shape, variance)
        while True:
            above = self._above_noise(self.core.shape, self._variance_beyond(ranks))
            previous = ranks
            ranks = tuple(map(max, ranks, above))
            if ranks == previous:
                return ranks

    def _quietest(self) -> float:
        """The least variance in the weaker half of a mode's directions, where that can be told."""
        shape = self.core.shape
        variances = [np.inf]
        for mode, size in enumerate(shape):
            half = (*shape[:mode], (size + 1) // 2, *shape[mode + 1 :])
            if degrees_of_freedom(self.shape, (half,)) < MOST_USED_UP * self.n_entries:
                variances.append(self._variance_beyond(half))
        return min(variances)

    @cached_property
    def supported(self) -> tuple[int, ...]:
        """How many directions of each mode stand above the noise; at least one."""
        ranks = self._grown(self._variance_beyond((1,) * self.core.ndim))
        # Many equally strong directions look like noise, but to a mode that has room to spare.
        if HIDDEN_SIGNAL * (quiet := self._quietest()) < self._variance_beyond(ranks):
            ranks = self._grown(quiet)
        while True:  # noise looks strong only together with the other modes' directions of noise
            above = self._above_noise(ranks, self._variance_beyond(ranks))
            previous = ranks
            ranks = above
            if ranks == previous:
                break
        return ranks

    @cached_property
    def variance(self) -> float:
        """The noise variance, as the supported subspaces leave it."""
        return self._variance_beyond(self.supported)

    def signal(self, most: Sequence[int], least: float = 0.0) -> Block:
        """The tensor on its supported directions, within ``most`` and of energy ``least``."""
        energies = (np.sum(unfold(self.core, n) ** 2, axis=1) for n in range(self.core.ndim))
        strong = [max(int(np.sum(energy >= least)), 1) for energy in energies]
        ranks = list(map(min, self.supported, most, strong))
        bases = [basis[:, :rank] for basis, rank in zip(self.bases, ranks, strict=True)]
        return Block(self.leading(ranks), bases)

    def strongest_beyond(self, ranks: Sequence[int], most: Sequence[int]) -> float:
        """The energy of the strongest supported direction within ``most`` that ``ranks`` omit."""
        energies = [
            float(np.sum(self.core.take(rank, mode) ** 2))
            for mode, rank in enumerate(ranks)
            if rank < min(self.supported[mode], most[mode])
        ]
        return max(energies, default=0.0)

    @cached_property
    def fades(self) -> bool:
        """Whether the weakest supported directions are so near the noise that more may be in it."""
        louder = _FADING_MARGIN * self.variance
        ranks = self.supported
        return math.prod(ranks) > 1 and self._above_noise(ranks, louder) != ranks

    @property
    def is_sharp(self) -> bool:
        """Whether the signal ends within the core, well clear of the noise."""
        sizes = zip(self.supported, self.core.shape, self.shape, strict=True)
        return not self.fades and all(used < size or size == n for used, size, n in sizes)

    def lifted(self, terms: Terms) -> Terms:
        """Terms of a leading part of the core, as terms of the tensor."""
        pairs = zip(self.bases, terms.factors, strict=True)
        return terms.with_factors(basis[:, : len(factor)] @ factor for basis, factor in pairs)

    def lowered(self, terms: Terms) -> Terms:
        pairs = zip(self.bases, terms.factors, strict=True)
        return terms.with_factors(basis.T @ factor for basis, factor in pairs)

    def as_data(self, ranks: Sequence[int] | None = None) -> Data:
        """The tensor, for factors within the bases; with ``ranks``, that part of the core."""
        if ranks is None:
            return Data.compressed(self.core, self.bases, self.n_entries, self.outside, self.floor)
        outside = self.energy_beyond(ranks)
        return Data.compressed(self.leading(ranks), None, self.n_entries, outside, self.floor)


def core_sizes(shape: Sequence[int], widths: Sequence[int], least: Sequence[int]) -> list[int]:
    """The core's shape: the model's widths, with slack for noise and for weaker structure."""
    slack = [
        np.clip(width // 4, LEAST_SPARE_DIRECTIONS, _MOST_SPARE_DIRECTIONS) for width in widths
    ]
    sizes = np.minimum(shape, np.add(widths, slack)).tolist()

    def shrink(entries: float, smallest: Sequence[int]) -> None:
        while math.prod(sizes) > entries:
            spare = [mode for mode, size in enumerate(sizes) if size > smallest[mode]]
            if not spare:
                break
            sizes[max(spare, key=sizes.__getitem__)] -= 1

    # First give up slack to keep the core a small part of the data, then width to bound it.
    small = max(_SMALL_CORE, _CORE_SHARE * math.prod(shape))
    shrink(small, [width + 1 for width in widths])
    shrink(_LARGEST_CORE, least)
    return [min(size, math.prod(sizes) // size) for size in sizes]


def _leading_axes(partial: np.ndarray, data: Data, mode: int, count: int) -> np.ndarray:
    length = partial.shape[mode]
    if length**2 > partial.size or partial.size <= SMALL:
        slices = data.outward(unfold(partial, mode).astype(float), mode)
        return principal_axes(slices)[0][:, :count]
    other = max(
        (n for n in range(partial.ndim) if n != mode),
        key=lambda n: partial.strides[n] * (partial.shape[n] > 1),
    )

    def pieces() -> Iterator[np.ndarray]:  # so that copies stay small
        for piece in np.array_split(partial, min(8, partial.shape[other]), other):
            yield data.outward(unfold(piece, mode).astype(float), mode)

    energies, axes = np.linalg.eigh(sum(slices @ slices.T for slices in pieces()))
    if not resolves(energies[-count:]):
        return principal_axes(np.hstack(list(map(triangle, pieces()))))[0][:, :count]
    axes = axes[:, ::-1][:, :count]
    return axes * column_signs(axes)


def _refined_axes(partial: np.ndarray, data: Data, mode: int, basis: np.ndarray) -> np.ndarray:
    """From a basis that is near them, which for a long mode is quicker than starting afresh."""
    if len(basis) < _LONG_MODE * basis.shape[1] or not partial.size <= SMALL < data.size:
        return _leading_axes(partial, data, mode, basis.shape[1])
    slices = data.outward(unfold(partial, mode).astype(float), mode)
    for _ in range(2):
        basis = np.linalg.qr(slices @ np.linalg.qr(slices.T @ basis)[0])[0]
    return basis


def _exact_bases(data: Data, sizes: Sequence[int]) -> list[np.ndarray]:
    """Those of the higher-order SVD, which small data can afford."""
    *longer, shortest = data.modes
    factors = [np.eye(n, n if mode == shortest else 1) for mode, n in enumerate(data.shape)]
    tree = Tree(data, structure_of((tuple(u.shape[1] for u in factors),)), factors)
    whole = tree.keeping(None, longer)[0][0].astype(float)
    for mode in longer:
        shape = whole.swapaxes(0, mode).shape
        whole = data.outward(unfold(whole, mode), mode).reshape(shape).swapaxes(0, mode)
    return [principal_axes(unfold(whole, mode))[0][:, :size] for mode, size in enumerate(sizes)]


def compress(
    data: Data,
    widths: Sequence[int],
    least: Sequence[int],
    rng: np.random.Generator,
    earlier: Compression | None = None,
) -> Compression:
    """Subspace iteration for a model of these widths, keeping at least ``least`` directions.

    From an ``earlier`` compression of nearly the same tensor, it takes a single iteration.
    """
    report("compressing")
    sizes = core_sizes(data.shape, widths, least)
    structure = structure_of((tuple(sizes),))
    sketched = earlier is None and data.size > SMALL
    if sketched:
        shapes = zip(data.shape, sizes, strict=True)
        bases = [np.linalg.qr(rng.standard_normal(shape))[0] for shape in shapes]
    else:
        bases = _exact_bases(data, sizes) if earlier is None else list(earlier.bases)
    tree = Tree(data, structure, bases)
    pivot = data.modes[0]
    # These follow from the shape alone, so that every kind of storage gives the same result.
    late = data.modes[lean_split(data, structure, data.source.shape) :]

    if sketched:
        # The first pass sketches only as many modes as memory demands; the others are seen whole.
        sketch = tree.keeping(None, late)[0][0]
        for mode in late:
            bases[mode] = _leading_axes(sketch, data, mode, sizes[mode])
            sketch = mode_dot(sketch, data.inward(bases[mode], mode).T.astype(sketch.dtype), mode)
            tree.set_factor(mode, bases[mode])
    core = tree.core().reshape(sizes) if earlier is None else earlier.core

    captured = 0.0
    iterations = _SMALL_ITERATIONS if data.size <= SMALL else _LARGE_ITERATIONS
    for done in range(iterations if earlier is None else 1):
        for mode in data.modes:
            if mode == pivot and len(late) == len(sizes) - 1:
                directions = np.linalg.qr(unfold(core, pivot).T)[0].T
                directions = directions.reshape(core.swapaxes(0, pivot).shape).swapaxes(0, pivot)
                bases[mode] = np.linalg.qr(tree.rows(pivot, directions.ravel()))[0]
            else:
                bases[mode] = _refined_axes(tree.keeping(mode)[0][0], data, mode, bases[mode])
            tree.set_factor(mode, bases[mode])
        core = tree.core().reshape(sizes)
        gain = np.sum(core**2) - captured
        captured = np.sum(core**2)
        variance = max(data.sum_squares - captured, 0) / max(math.prod(data.shape) - core.size, 1)
        rounding = 100 * data.rounding * captured
        if done and gain < _SUBSPACE_GAIN * variance * sum(data.shape) + rounding:
            break

    outside = data.sum_squares - captured
    if data.cancels(outside, data.sum_squares):
        outside = data.residual(Terms.from_blocks([Block(core, bases)]))
    return make_compression(core, bases, float(outside), data.floor)


def make_compression(
    core: np.ndarray, bases: Sequence[np.ndarray], outside: float, floor: float
) -> Compression:
    """Return a core in these bases, turned so that its strongest directions come first."""
    axes = [principal_axes(unfold(core, mode))[0] for mode in range(core.ndim)]
    bases = [basis @ turn for basis, turn in zip(bases, axes, strict=True)]
    signs = [column_signs(basis) for basis in bases]
    core = multi_mode_dot(core, [(turn * sign).T for turn, sign in zip(axes, signs, strict=True)])
    bases = [basis * sign for basis, sign in zip(bases, signs, strict=True)]
    return Compression(core, bases, math.prod(map(len, bases)), outside, floor)
