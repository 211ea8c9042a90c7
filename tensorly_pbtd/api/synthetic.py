"""Test data with a known block structure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from ..results.containers import BlockTermTensor
from ..runtime.backends import Context
from ..runtime.memory import require_memory
from ..runtime.types import Array, Seed
from ..search.ranks import read_ranks
from ..structure.checks import as_count, as_generator
from ..structure.terms import Block, Terms
from .options import BlockRanks


def random_btd(
    shape: Sequence[int],
    rank: BlockRanks,
    *,
    n_blocks: int | None = None,
    snr_db: float | None = None,
    random_state: Seed = None,
) -> tuple[Array, BlockTermTensor]:
    """A random block-term tensor, made as in the paper's synthetic study.

    Each block has its own uniformly random orthonormal factors, so the blocks are not orthogonal to
    each other. Cores are standard normal, with ones on the diagonal.

    Parameters
    ----------
    shape : sequence of int
    rank, n_blocks
        As in :func:`pbtd`.
    snr_db : float, optional
        The ratio of the signal's power to that of the Gaussian noise; no noise by default.
    random_state : int, Generator or RandomState, optional

    Returns
    -------
    tensor : array
        The noisy data, in the active backend.
    truth : BlockTermTensor
        The signal's decomposition.

    Examples
    --------
    >>> X, truth = random_btd((10, 8, 6), (2, 2, 1), n_blocks=2, snr_db=10, random_state=0)
    >>> truth.block_ranks
    ((2, 2, 1), (2, 2, 1))
    """
    if not isinstance(shape, Sequence | np.ndarray) or len(shape) < 2:
        raise ValueError(f"shape must list the lengths of two or more modes, but is {shape!r}.")
    shape = tuple(as_count(length, "each length in shape") for length in shape)
    if snr_db is not None and not (isinstance(snr_db, Real) and snr_db > -math.inf):
        raise ValueError(f"snr_db must be a number or None, but is {snr_db!r}.")
    require_memory(24 * math.prod(shape), f"A tensor of shape {shape}", "Make a smaller one.")
    rng = as_generator(random_state)
    blocks = []
    for ranks in read_ranks(rank, n_blocks, shape, "btd"):
        frames = (
            np.linalg.qr(rng.standard_normal(size)) for size in zip(shape, ranks, strict=True)
        )
        factors = [q * np.sign(r.diagonal()) for q, r in frames]
        core = rng.standard_normal(ranks)
        core[(np.arange(min(ranks)),) * len(ranks)] = 1
        blocks.append(Block(core, factors))
    terms = Terms.from_blocks(blocks)
    tensor = terms.to_tensor()
    if snr_db is not None:
        noise = rng.standard_normal(shape)
        noise *= np.linalg.norm(tensor) / np.linalg.norm(noise) * 10 ** (-snr_db / 20)
        tensor += noise
    context = Context.like(tensor)
    return context.array(tensor), BlockTermTensor(terms, context)
