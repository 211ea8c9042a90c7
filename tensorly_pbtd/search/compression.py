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

#: The core has a quarter more directions than the model's width, for noise and weaker structure.
#: A narrow model still gets this many.
LEAST_SPARE_DIRECTIONS = 4
#: A wide model gets no more spare directions than this.
_MOST_SPARE_DIRECTIONS = 8
#: The core gives up spare directions to stay below this share of the data.
_CORE_SHARE = 1 / 64
#: A core of up to this many entries keeps its spare directions, whatever its share of the data.
_SMALL_CORE = 2**15
#: Beyond this many entries the core gives up the model's width too, since a sweep on it would cost
#: as much as one on large data.
_LARGEST_CORE = 2**21
#: The most subspace iterations for small data.
_SMALL_ITERATIONS = 12
#: Large data get fewer subspace iterations, since each costs two passes.
_LARGE_ITERATIONS = 5
#: A mode this many times longer than its basis is refined by power iteration.
_LONG_MODE = 6
#: Subspace iterations stop once one captures less than this many noise variances for each row of
#: the bases.
_SUBSPACE_GAIN = 3.0
#: A direction is signal if it has this many times the energy of the strongest noise. The bases
#: were chosen to capture energy, so one is not enough.
_SIGNAL_MARGIN = 1.4
#: Signal was taken for noise if another estimate of the noise variance is this many times lower.
HIDDEN_SIGNAL = 4.0
#: The most degrees of freedom for each entry that a model may use up, and still show the noise.
MOST_USED_UP = 0.75
#: The signal fades into the noise if noise this many times stronger would hide some of it.
_FADING_MARGIN = 2.0


def degrees_of_freedom(shape: Sequence[int], ranks: Ranks) -> int:
    """Return the number of free parameters of blocks with these ranks, in a tensor of this shape.

    A block has its core's elements, and D (I - D) for a subspace of rank D in a mode of length I.
    """
    total = 0
    for rank in ranks:
        total += math.prod(rank)
        total += sum(width * (length - width) for width, length in zip(rank, shape, strict=True))
    return total


def noise_edge(*sides: float) -> float:
    """Return about the energy of the best rank-one term in unit noise of this shape."""
    return sum(math.sqrt(side) for side in sides if side > 1) ** 2 + 2


@dataclass(frozen=True, eq=False)
class Compression:
    """A compression is a tensor's projection on a few strong directions in each mode.

    The core is all-orthogonal: its slices in each mode are orthogonal, and the strongest come
    first. So a *leading part*, which keeps the first few of each mode, is itself a compression. An
    *energy* is a sum of squares.

    Attributes
    ----------
    core : the projection, with one axis for each mode
    bases : for each mode, orthonormal columns of shape (the mode's length, the core's size)
    n_entries : the number of entries of the whole tensor
    outside : the tensor's energy outside the bases
    floor : the smallest noise variance that can be told from zero
    """

    core: np.ndarray
    bases: list[np.ndarray]
    n_entries: int
    outside: float
    floor: float

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole tensor."""
        return tuple(len(basis) for basis in self.bases)

    def leading(self, ranks: Sequence[int]) -> np.ndarray:
        """Return the part of the core that keeps the first ``ranks`` directions of the modes."""
        return np.ascontiguousarray(self.core[tuple(slice(rank) for rank in ranks)])

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.core**2

    def energy_beyond(self, ranks: Sequence[int]) -> float:
        """Return the tensor's energy that the leading part of this shape leaves out."""
        total = self.outside
        inside = self._squares
        for mode, rank in enumerate(ranks):  # in disjoint slabs, since a difference would cancel
            before = (slice(None),) * mode
            total += float(inside[(*before, slice(rank, None))].sum())
            inside = inside[(*before, slice(rank))]
        return total

    def _variance_beyond(self, ranks: Sequence[int]) -> float:
        """Return the noise variance, if all but the leading part of this shape is noise."""
        spare = self.n_entries - degrees_of_freedom(self.shape, (tuple(ranks),))
        return max(self.energy_beyond(ranks) / max(spare, 1), self.floor)

    def _count_above_noise(self, ranks: Sequence[int], variance: float) -> tuple[int, ...]:
        """Return how many directions of each mode beat the noise, in a leading part of the core.

        The count runs up to the last direction that does, and is at least one.
        """
        squares = self._squares[tuple(map(slice, ranks))]
        counts = []
        for mode, length in enumerate(self.shape):
            energies = np.einsum(squares, range(squares.ndim), [mode]).tolist()
            edge = noise_edge(length, squares.size / len(energies))
            threshold = _SIGNAL_MARGIN * variance * edge
            places = [place for place, energy in enumerate(energies, 1) if energy > threshold]
            counts.append(max(places, default=1))
        return tuple(counts)

    def _grow_ranks(self, variance: float) -> tuple[int, ...]:
        """Return the ranks of the signal, grown from a first guess at the noise variance.

        Finding more signal lowers the noise, which shows more signal.
        """
        ranks = self._count_above_noise(self.core.shape, variance)
        while True:
            above = self._count_above_noise(self.core.shape, self._variance_beyond(ranks))
            grown = tuple(map(max, ranks, above))
            if grown == ranks:
                return ranks
            ranks = grown

    def _shrink_ranks(self, ranks: tuple[int, ...]) -> tuple[int, ...]:
        """Return the ranks cut down until each direction beats the noise within the others.

        Noise looks strong only together with the other modes' directions of noise.
        """
        while True:
            shrunk = self._count_above_noise(ranks, self._variance_beyond(ranks))
            if shrunk == ranks:
                return ranks
            ranks = shrunk

    def _find_least_variance(self) -> float:
        """Return the least noise variance that is left without the weaker half of one mode.

        A mode does not count if too few degrees of freedom remain. If none counts, it is infinite.
        """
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
        ranks = self._grow_ranks(self._variance_beyond((1,) * self.core.ndim))
        # Many equally strong directions look like noise, except to a mode that has room to spare.
        least_variance = self._find_least_variance()
        if HIDDEN_SIGNAL * least_variance < self._variance_beyond(ranks):
            ranks = self._grow_ranks(least_variance)
        return self._shrink_ranks(ranks)

    @cached_property
    def variance(self) -> float:
        """The noise variance, as the supported subspaces leave it."""
        return self._variance_beyond(self.supported)

    def signal(self, most: Sequence[int], least: float = 0.0) -> Block:
        """Return the tensor on its supported directions, as one block.

        Each mode keeps at least one, and up to ``most`` of those with the energy ``least`` or more.
        """
        n_strong = []
        for mode in range(self.core.ndim):
            energies = np.sum(unfold(self.core, mode) ** 2, axis=1)
            n_strong.append(max(int(np.sum(energies >= least)), 1))
        ranks = list(map(min, self.supported, most, n_strong))
        bases = [basis[:, :rank] for basis, rank in zip(self.bases, ranks, strict=True)]
        return Block(self.leading(ranks), bases)

    def strongest_beyond(self, ranks: Sequence[int], most: Sequence[int]) -> float:
        """Return the energy of the strongest supported direction that ``ranks`` leave out.

        Only the first ``most`` directions of each mode count. If there is none, it is zero.
        """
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
        return math.prod(ranks) > 1 and self._count_above_noise(ranks, louder) != ranks

    @property
    def is_sharp(self) -> bool:
        """Whether the signal ends within the core, well clear of the noise."""
        modes = zip(self.supported, self.core.shape, self.shape, strict=True)
        ends_within = all(used < size or size == length for used, size, length in modes)
        return not self.fades and ends_within

    @property
    def fills_a_mode(self) -> bool:
        """Whether the signal has all directions of some mode, and so may have more terms."""
        modes = zip(self.supported, self.shape, strict=True)
        return any(1 < length == used for used, length in modes)

    def lifted(self, terms: Terms) -> Terms:
        """Return terms of a leading part of the core as terms of the tensor."""
        pairs = zip(self.bases, terms.factors, strict=True)
        return terms.with_factors(basis[:, : len(factor)] @ factor for basis, factor in pairs)

    def lowered(self, terms: Terms) -> Terms:
        """Return terms of the tensor projected on the bases, as terms of the core."""
        pairs = zip(self.bases, terms.factors, strict=True)
        return terms.with_factors(basis.T @ factor for basis, factor in pairs)

    def as_data(self, ranks: Sequence[int] | None = None) -> Data:
        """Return data to sweep on, whose residuals include the energy that the core leaves out.

        They have the tensor's shape, and stand in for it as long as the factors stay within the
        bases. With ``ranks``, they are that leading part of the core, and have its shape.
        """
        if ranks is None:
            return Data.compressed(self.core, self.bases, self.n_entries, self.outside, self.floor)
        outside = self.energy_beyond(ranks)
        return Data.compressed(self.leading(ranks), None, self.n_entries, outside, self.floor)


def _shrink_sizes(sizes: list[int], most_entries: float, least: Sequence[int]) -> list[int]:
    """Return a shape cut down to so many entries, largest size first, but not below ``least``."""
    sizes = list(sizes)
    while math.prod(sizes) > most_entries:
        reducible = [mode for mode, size in enumerate(sizes) if size > least[mode]]
        if not reducible:
            break
        largest = max(reducible, key=sizes.__getitem__)
        sizes[largest] -= 1
    return sizes


def core_sizes(shape: Sequence[int], widths: Sequence[int], least: Sequence[int]) -> list[int]:
    """Return the core's shape: the model's widths, and more for noise and weaker structure.

    A core that would be too large is cut, but no mode is cut below ``least`` for that reason.
    """
    spare = [
        np.clip(width // 4, LEAST_SPARE_DIRECTIONS, _MOST_SPARE_DIRECTIONS) for width in widths
    ]
    sizes = np.minimum(shape, np.add(widths, spare)).tolist()
    # First give up spare directions to keep the core a small part of the data, then width.
    small_enough = max(_SMALL_CORE, _CORE_SHARE * math.prod(shape))
    sizes = _shrink_sizes(sizes, small_enough, [width + 1 for width in widths])
    sizes = _shrink_sizes(sizes, _LARGEST_CORE, least)
    # No mode can have a higher rank than the product of the others.
    return [min(size, math.prod(sizes) // size) for size in sizes]


def _find_leading_axes(partial: np.ndarray, data: Data, mode: int, count: int) -> np.ndarray:
    """Return the strongest directions of a mode, of shape (its length, ``count``).

    ``partial`` is the data's source, with some of the other modes contracted.
    """
    length = partial.shape[mode]
    if length**2 > partial.size or partial.size <= SMALL:
        slices = data.outward(unfold(partial, mode).astype(float), mode)
        return principal_axes(slices)[0][:, :count]

    # A large array is unfolded in pieces along its slowest axis, so that copies stay small.
    others = [axis for axis in range(partial.ndim) if axis != mode]
    slowest = max(others, key=lambda axis: partial.strides[axis] * (partial.shape[axis] > 1))

    def pieces() -> Iterator[np.ndarray]:
        for piece in np.array_split(partial, min(8, partial.shape[slowest]), slowest):
            yield data.outward(unfold(piece, mode).astype(float), mode)

    gram = sum(slices @ slices.T for slices in pieces())
    energies, axes = np.linalg.eigh(gram)
    if not resolves(energies[-count:]):  # the Gram matrix has lost the weak directions to rounding
        triangles = np.hstack(list(map(triangle, pieces())))
        return principal_axes(triangles)[0][:, :count]
    axes = axes[:, ::-1][:, :count]
    return axes * column_signs(axes)


def _refine_axes(partial: np.ndarray, data: Data, mode: int, basis: np.ndarray) -> np.ndarray:
    """Return a better basis for a mode, given the data with the other modes contracted.

    For a long mode of large data, power iteration from ``basis`` is quicker than starting afresh.
    """
    is_long = len(basis) >= _LONG_MODE * basis.shape[1]
    if not (is_long and partial.size <= SMALL < data.size):
        return _find_leading_axes(partial, data, mode, basis.shape[1])
    slices = data.outward(unfold(partial, mode).astype(float), mode)
    for _ in range(2):
        right_basis = np.linalg.qr(slices.T @ basis)[0]
        basis = np.linalg.qr(slices @ right_basis)[0]
    return basis


def _find_exact_bases(data: Data, sizes: Sequence[int]) -> list[np.ndarray]:
    """Return the bases of the higher-order SVD, which small data can afford."""
    *longer, shortest = data.modes
    # Contracting the shortest mode with an identity reads the whole tensor, with its holes filled.
    factors = [np.eye(length, 1) for length in data.shape]
    factors[shortest] = np.eye(data.shape[shortest])
    rank = tuple(factor.shape[1] for factor in factors)
    tree = Tree(data, structure_of((rank,)), factors)
    whole = tree.keeping(None, longer)[0][0].astype(float)
    for mode in longer:
        shape = whole.swapaxes(0, mode).shape
        rows = data.outward(unfold(whole, mode), mode)
        whole = rows.reshape(shape).swapaxes(0, mode)
    return [principal_axes(unfold(whole, mode))[0][:, :size] for mode, size in enumerate(sizes)]


def _sketch_bases(tree: Tree, data: Data, bases: list[np.ndarray], modes: Sequence[int]) -> None:
    """Replace the random bases of ``modes``, in ``bases`` and in the tree, from a single pass.

    That pass contracts only the other modes, as many as memory demands, and sees these whole.
    """
    sketch = tree.keeping(None, modes)[0][0]
    for mode in modes:
        bases[mode] = _find_leading_axes(sketch, data, mode, bases[mode].shape[1])
        projection = data.inward(bases[mode], mode).T.astype(sketch.dtype)
        sketch = mode_dot(sketch, projection, mode)
        tree.set_factor(mode, bases[mode])


def _take_power_step(tree: Tree, core: np.ndarray, mode: int) -> np.ndarray:
    """Return a mode's next basis, from the data's product with the core's slices in that mode."""
    directions = np.linalg.qr(unfold(core, mode).T)[0].T
    directions = directions.reshape(core.swapaxes(0, mode).shape).swapaxes(0, mode)
    return np.linalg.qr(tree.rows(mode, directions.ravel()))[0]


def _is_negligible(gain: float, captured: float, data: Data, core_size: int) -> bool:
    """Return whether noise and rounding explain an iteration's gain in the energy ``captured``."""
    variance = max(data.sum_squares - captured, 0) / max(math.prod(data.shape) - core_size, 1)
    rounding = 100 * data.rounding * captured
    return gain < _SUBSPACE_GAIN * variance * sum(data.shape) + rounding


def compress(
    data: Data,
    widths: Sequence[int],
    least: Sequence[int],
    rng: np.random.Generator,
    earlier: Compression | None = None,
) -> Compression:
    """Return a compression of complete or filled data, found by subspace iteration.

    Small data start from their higher-order SVD, and large data from a random sketch.

    Parameters
    ----------
    widths : the most columns that the model has in each mode
    least : the directions that each mode keeps, even if the core is then large
    earlier : a compression of nearly the same tensor, from which one iteration is enough
    """
    report("compressing")
    sizes = core_sizes(data.shape, widths, least)
    structure = structure_of((tuple(sizes),))
    is_sketched = earlier is None and data.size > SMALL
    if earlier is not None:
        bases = list(earlier.bases)
        n_iterations = 1
    elif is_sketched:
        shapes = zip(data.shape, sizes, strict=True)
        bases = [np.linalg.qr(rng.standard_normal(shape))[0] for shape in shapes]
        n_iterations = _LARGE_ITERATIONS
    else:
        bases = _find_exact_bases(data, sizes)
        n_iterations = _SMALL_ITERATIONS
    tree = Tree(data, structure, bases)
    longest = data.modes[0]
    # These follow from the shape alone, so that every kind of storage gives the same result.
    late_modes = data.modes[lean_split(data, structure, data.source.shape) :]
    if is_sketched:
        _sketch_bases(tree, data, bases, late_modes)
    core = tree.core().reshape(sizes) if earlier is None else earlier.core

    captured = 0.0
    for iteration in range(n_iterations):
        for mode in data.modes:
            if mode == longest and len(late_modes) == len(sizes) - 1:
                bases[mode] = _take_power_step(tree, core, mode)
            else:
                bases[mode] = _refine_axes(tree.keeping(mode)[0][0], data, mode, bases[mode])
            tree.set_factor(mode, bases[mode])
        core = tree.core().reshape(sizes)
        previous = captured
        captured = np.sum(core**2)
        if iteration > 0 and _is_negligible(captured - previous, captured, data, core.size):
            break

    outside = data.sum_squares - captured
    if data.cancels(outside, data.sum_squares):
        outside = data.residual(Terms.from_blocks([Block(core, bases)]))
    return make_compression(core, bases, float(outside), data.floor)


def make_compression(
    core: np.ndarray, bases: Sequence[np.ndarray], outside: float, floor: float
) -> Compression:
    """Return the compression with this core and these bases, turned to its all-orthogonal form.

    The bases' signs are fixed too, so that the result does not depend on how they were found.
    """
    turned_bases = []
    rotations = []
    for mode, basis in enumerate(bases):
        axes = principal_axes(unfold(core, mode))[0]
        turned = basis @ axes
        signs = column_signs(turned)
        turned_bases.append(turned * signs)
        rotations.append((axes * signs).T)
    n_entries = math.prod(len(basis) for basis in bases)
    return Compression(multi_mode_dot(core, rotations), turned_bases, n_entries, outside, floor)
