"""The structure of an unmixing, where the call leaves it open."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..io.reading import read
from ..runtime.threads import single_thread
from ..search.ranks import DEFAULT_MAX_RANK, read_form
from ..structure.checks import as_count
from ..tasks.rank.materials import count_materials
from .options import Options
from .requests import read_request


def settle_materials(tensor: Any, rank: Any, options: Options) -> tuple[Any, Options]:
    """Return the rank as numbers, and the options with the number of materials."""
    shape = (
        read(tensor).shape
        if isinstance(rank, list | tuple) and any(isinstance(r, str) for r in rank)
        else ()
    )
    if form := read_form(rank, shape, "btd"):  # columns that a map does not need switch off
        most = (
            DEFAULT_MAX_RANK if options.max_rank is None else as_count(options.max_rank, "max_rank")
        )
        width = min(
            [most, *(length for given, length in zip(form, shape, strict=True) if given is None)]
        )
        rank = tuple(given or width for given in form)
        options = replace(options, max_rank=None)
    is_one_rank = isinstance(rank, list | tuple | np.ndarray) and all(np.ndim(r) == 0 for r in rank)
    if not is_one_rank or options.n_blocks not in (None, "stable"):
        return rank, options
    request = read_request("btd", tensor, rank, replace(options, n_blocks=1))
    assert request.spectral_mode is not None
    if not isinstance(request.init, str):
        return rank, replace(options, n_blocks=request.init.factors[request.spectral_mode].shape[1])
    with single_thread():
        return rank, replace(options, n_blocks=count_materials(request, request.spectral_mode))
