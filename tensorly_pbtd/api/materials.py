"""The structure of an unmixing, where the call leaves it open."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..io.reading import Input
from ..runtime.threads import single_thread
from ..search.ranks import DEFAULT_MAX_RANK, read_form
from ..structure.checks import as_count
from ..tasks.rank.materials import count_materials
from .options import Options
from .requests import read_request


class Materials(NamedTuple):
    """The rank as numbers, the options with ``n_blocks``, and any probabilities of that count."""

    rank: Any
    options: Options
    probabilities: dict[int, float] | None = None


def _fill_form(rank: Any, shape: tuple[int, ...], options: Options) -> tuple[Any, Options]:
    """Return a form such as ``("auto", "auto", 1)`` with the largest ranks that it allows.

    The columns that a map does not need switch off. Any other rank comes back as it is.
    """
    form = read_form(rank, shape, "btd")
    if not form:
        return rank, options
    most = DEFAULT_MAX_RANK if options.max_rank is None else as_count(options.max_rank, "max_rank")
    open_lengths = [length for own, length in zip(form, shape, strict=True) if own is None]
    width = min([most, *open_lengths])
    return tuple(own or width for own in form), replace(options, max_rank=None)


def settle_materials(given: Input, rank: Any, options: Options) -> Materials:
    """Return the structure of an unmixing, with the materials counted if their number is open."""
    rank, options = _fill_form(rank, given.shape, options)
    is_one_rank = isinstance(rank, list | tuple | np.ndarray) and all(np.ndim(r) == 0 for r in rank)
    if not is_one_rank or options.n_blocks not in (None, "stable"):
        return Materials(rank, options)
    request = read_request("btd", given, rank, replace(options, n_blocks=1))
    assert request.spectral_mode is not None
    if not isinstance(request.init, str):
        count = request.init.factors[request.spectral_mode].shape[1]
        return Materials(rank, replace(options, n_blocks=count))
    with single_thread():
        verdict = count_materials(request, request.spectral_mode)
    return Materials(rank, replace(options, n_blocks=verdict.rank), verdict.probabilities)
