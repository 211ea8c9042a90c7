"""A compression in two passes, for a large tensor whose signal stands well clear of its noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..data.noise_level import sample
from ..data.tensor import Data
from ..data.tree import Tree
from ..runtime.progress import report
from ..structure.algebra import mode_dot, unfold
from ..structure.layout import structure_of
from .compression import Compression, core_sizes, make_compression

#: Fibres that are read for each direction of the first basis. It then holds most of a clear signal.
_FIBRES_FOR_A_DIRECTION = 32
#: Steps of the power method. Each weighs the directions by their energies once more.
_POWER_STEPS = 3
#: The largest share of the tensor's size that the result of a pass may take up.
_LARGEST_PARTIAL = 1 / 8


def _find_range(matrix: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` orthonormal columns that hold a matrix's strong left singular vectors."""
    basis = rng.standard_normal((len(matrix), count))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix @ (basis.T @ matrix).T)[0]
    return basis


def _read_fibres(data: Data, mode: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return about this many whole fibres along a mode, as columns, from a random grid."""
    grid = [np.arange(length) for length in data.shape]
    others = [n for n in reversed(data.modes) if n != mode]
    remaining = float(count)
    for done, other in enumerate(others):
        # The shortest modes go first, so that the longer ones can make up for them.
        even_share = remaining ** (1 / (len(others) - done))
        length = min(data.shape[other], math.ceil(even_share))
        grid[other] = np.sort(rng.choice(data.shape[other], length, replace=False))
        remaining /= length
    values = data.look(partial(sample, grid=grid))[0]
    return unfold(values, mode) / data.scale


def compress_clear_signal(
    data: Data, widths: Sequence[int], rng: np.random.Generator
) -> Compression | None:
    """Return a compression of complete data in two passes, or None if that is not enough.

    The longest mode's first basis comes from a few fibres. One pass then gives the other modes'
    bases, and another that mode's own. A component that the fibres miss still meets the first basis
    as it would meet a random one, which is how ``compress`` begins.

    The result is None if fewer directions than the model's ``widths`` stand clear of the noise, if
    a pass would keep too much, or if the noise is too small to find by subtraction.
    """
    sizes = core_sizes(data.shape, widths, (1,) * len(widths))
    longest, *others = data.modes
    kept_shares = [
        sizes[longest] / data.shape[longest],
        math.prod(sizes[mode] / data.shape[mode] for mode in others),
    ]
    if max(kept_shares) > _LARGEST_PARTIAL:
        return None
    report("compressing")

    bases = [np.eye(length, size) for length, size in zip(data.shape, sizes, strict=True)]
    fibres = _read_fibres(data, longest, _FIBRES_FOR_A_DIRECTION * sizes[longest], rng)
    bases[longest] = _find_range(fibres, sizes[longest], rng)

    tree = Tree(data, structure_of((tuple(sizes),)), bases)
    sketch = tree.keeping(None, others)[0][0]  # only its directions matter, so it needs no scaling
    for mode in others:
        bases[mode] = _find_range(unfold(sketch, mode), sizes[mode], rng)
        sketch = mode_dot(sketch, bases[mode].T, mode)
        tree.set_factor(mode, bases[mode])
    rows = np.divide(tree.keeping(longest)[0][0], data.scale, dtype=float)
    bases[longest] = _find_range(unfold(rows, longest), sizes[longest], rng)

    core = mode_dot(rows, bases[longest].T, longest)
    outside = data.sum_squares - float(np.vdot(core, core))
    if data.cancels(outside, data.sum_squares):
        return None
    compression = make_compression(core, bases, outside, data.floor)
    shows_all = np.all(compression.supported >= np.minimum(widths, sizes))
    if shows_all and compression.is_sharp:
        return compression
    return None
