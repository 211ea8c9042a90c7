"""Two dozen tensors for the search for block terms, each with the call that a user would make."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from _common import hide_entries, load_mat
from _studies import STUDIES
from paper import SHAPE, cubes
from tensorly import tucker_to_tensor

from tensorly_pbtd import random_btd

FORM = ("auto", "auto", 1)


class Drawn(NamedTuple):
    """A tensor, with its true block terms where those are known."""

    tensor: np.ndarray
    truth: Any = None


class BlockCase(NamedTuple):
    """A way to draw a tensor from a seed, and the arguments of ``pbtd`` for it."""

    draw: Callable[[int], Drawn]
    rank: Any = "auto"
    options: dict[str, Any] | None = None


def _add_noise(signal: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    return signal + 10 ** (-snr_db / 20) * signal.std() * rng.standard_normal(signal.shape)


def _matrices(*sizes: int) -> list[tuple[int, ...]]:
    return [(size, size, 1) for size in sizes]


def _join_matrices(matrices: Any, vectors: np.ndarray, sizes: Sequence[int]) -> Any:
    """Return the block terms that are these matrices, of these ranks, each times its vector."""
    truth = random_btd((*matrices[0].shape, vectors.shape[1]), _matrices(*sizes), random_state=0)[1]
    truth.factors[2][:] = vectors.T
    truth.core[:] = 0
    for number, (matrix, size) in enumerate(zip(matrices, sizes, strict=True)):
        left, values, right = np.linalg.svd(matrix)
        columns = sum(sizes[:number]) + np.arange(size)
        truth.factors[0][:, columns] = left[:, :size]
        truth.factors[1][:, columns] = right[:size].T
        truth.core[columns, columns, number] = values[:size]
    return truth


def draw_plain(
    ranks: Sequence[Any], shape: Sequence[int], seed: int, snr_db: float = 15, holes: float = 0.0
) -> Drawn:
    tensor, truth = random_btd(shape, ranks, snr_db=snr_db, random_state=seed)
    return Drawn(hide_entries(tensor, holes, seed)[0], truth)


def draw_altered(seed: int, cosine: float = 0.0, spread_db: float = 0.0) -> Drawn:
    """BTD(3,3) at 15 dB, with subspaces at about this cosine, or strengths this far apart."""
    rng = np.random.default_rng(seed)
    truth = random_btd(SHAPE, cubes(3, 3), random_state=rng)[1]
    for factor in truth.factors:
        shared = np.linalg.qr(rng.standard_normal((len(factor), 3)))[0]
        for block in np.split(factor, 3, axis=1):
            block[:] = np.linalg.qr(np.sqrt(cosine) * shared + np.sqrt(1 - cosine) * block)[0]
    truth.core *= np.repeat(10 ** (-np.linspace(0, spread_db, 3) / 20), 3)
    return Drawn(_add_noise(tucker_to_tensor(truth), 15, rng), truth)


def draw_oscillations(seed: int) -> Drawn:
    """Damped sources of ranks 4, 2 and 1 in four channels at 20 dB, each cut into 14x14."""
    rng = np.random.default_rng(seed)
    time = np.arange(196)
    # They differ in their turn from row to row too, or else the cut would lower a source's rank.
    turns = rng.permutation([0.2, 0.5, 0.8]) + rng.uniform(-0.05, 0.05, 3)
    frequencies = (2 * (1 + rng.permutation(4)[:3]) + turns) * np.pi / 14
    decays = np.exp(-np.outer(rng.uniform(0.002, 0.012, 4), time))
    waves = decays[:3] * np.cos(np.outer(frequencies, time) + rng.uniform(0, 2 * np.pi, (3, 1)))
    sources = np.stack([waves[0] + waves[1], waves[2], decays[3]])
    sources /= sources.std(1, keepdims=True) + np.abs(sources.mean(1, keepdims=True))
    patterns = rng.standard_normal((3, 4))
    truth = _join_matrices(sources.reshape(3, 14, 14), patterns, (4, 2, 1))
    return Drawn(_add_noise(truth.to_tensor(), 20, rng), truth)


def draw_maps(seed: int) -> Drawn:
    """Four non-negative maps of ranks 2, 2, 2 and 1, seen in three bands at 25 dB."""
    rng = np.random.default_rng(seed)
    sizes = (2, 2, 2, 1)
    maps = [rng.random((24, size)) ** 3 @ rng.random((size, 20)) ** 3 for size in sizes]
    truth = _join_matrices(maps, rng.random((4, 3)) ** 3, sizes)
    return Drawn(_add_noise(truth.to_tensor(), 25, rng), truth)


def _wrap(load: Callable[[], np.ndarray]) -> Callable[[int], Drawn]:
    return lambda _: Drawn(load())


_MIXED = [*cubes(2, 1), *cubes(1, 3), *cubes(1, 5)]
_THIN = partial(draw_plain, _matrices(4, 3, 2), SHAPE)
_CROWDED = partial(draw_plain, _matrices(8, 6, 4), (18, 18, 10))

SYNTHETIC = {
    "BTD(4,3)": BlockCase(partial(draw_plain, cubes(4, 3), SHAPE)),
    "BTD(4,3), given": BlockCase(partial(draw_plain, cubes(4, 3), SHAPE), cubes(4, 3)),
    "BTD(4,3) at 0 dB": BlockCase(partial(draw_plain, cubes(4, 3), SHAPE, snr_db=0)),
    "BTD(2,3), 30% missing": BlockCase(partial(draw_plain, cubes(2, 3), (20, 18, 16), holes=0.3)),
    "cubes of 1, 1, 3, 5": BlockCase(partial(draw_plain, _MIXED, SHAPE)),
    "four modes": BlockCase(partial(draw_plain, [(2, 2, 2, 2), (3, 3, 1, 1)], (12, 11, 10, 9))),
    "BTD(4,3) in 10x10x10, given": BlockCase(
        partial(draw_plain, cubes(4, 3), (10, 10, 10), snr_db=25), cubes(4, 3)
    ),
    "BTD(3,3), cosine 0.9": BlockCase(partial(draw_altered, cosine=0.9)),
    "BTD(3,3), cosine 0.97": BlockCase(partial(draw_altered, cosine=0.97)),
    "BTD(3,3), 20 dB apart": BlockCase(partial(draw_altered, spread_db=20)),
    "L = 4, 3, 2": BlockCase(_THIN),
    "L = 4, 3, 2, as a form": BlockCase(_THIN, FORM),
    "L = 8, 6, 4 in 18x18x10": BlockCase(_CROWDED),
    "L = 8, 6, 4, as a form": BlockCase(_CROWDED, FORM),
    "L = 3, 3, 2, 2 in 30x30x3, as a form": BlockCase(
        partial(draw_plain, _matrices(3, 3, 2, 2), (30, 30, 3), snr_db=25), FORM
    ),
    "oscillations": BlockCase(draw_oscillations),
    "oscillations, as a form": BlockCase(draw_oscillations, FORM),
    "non-negative maps, as a form": BlockCase(draw_maps, FORM, {"constraints": "nonneg"}),
}
REAL = {
    "Flow Injection": BlockCase(_wrap(partial(load_mat, "fia"))),
    "bread": BlockCase(_wrap(STUDIES["bread"].load)),
    "amino acids": BlockCase(_wrap(STUDIES["amino acids"].load)),
    "COVID-19": BlockCase(_wrap(STUDIES["COVID-19"].load)),
    "IL-2": BlockCase(_wrap(STUDIES["IL-2"].load)),
    "TV ratings": BlockCase(_wrap(STUDIES["TV ratings"].load)),
}
CASES = SYNTHETIC | REAL
