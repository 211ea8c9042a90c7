"""From the ``rank``, ``n_blocks`` and ``max_rank`` arguments to the structures to fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.backends import to_host
from ..runtime.memory import require_memory
from ..structure.checks import as_count, is_whole
from ..structure.layout import Ranks
from .limits import StructureLimits

#: The most columns in a mode for ``rank="auto"``, unless ``max_rank`` is given.
DEFAULT_MAX_RANK = 20
#: Larger ranks are cut to this, so that they fit an integer array and get the usual errors.
_LARGEST_RANK = 2**62
#: The most dimensions that each model's rank may have as an array.
_RANK_DIMENSIONS = {"cp": 0, "tucker": 1, "btd": 2}
#: What an error message says that each model's rank must be.
_FORMS = {
    "cp": "a positive whole number",
    "tucker": "a positive whole number, or one for each of the {order} modes",
    "btd": "a positive whole number, one for each of the {order} modes, or such a row a block",
}


def _is_auto(rank: Any) -> bool:
    return isinstance(rank, str) and rank == "auto"


def _read_table(rank: Any, model: str, order: int, name: str) -> np.ndarray:
    """Return the rank as positive integers of shape (), (order,) or (blocks, order).

    Anything else, or a shape that the model does not allow, is an error in the argument ``name``.
    """
    try:
        table = to_host(rank)
    except ValueError:  # ragged
        table = np.array(None)
    if table.ndim == 2 and table.dtype.kind == "f" and np.all(table == np.round(table)):
        table = np.minimum(table, _LARGEST_RANK).astype(int)  # MATLAB's D holds doubles
    if is_whole(rank):
        table = np.array(min(int(rank), _LARGEST_RANK))
    has_integers = table.dtype.kind in "iu" and table.size > 0
    suits_modes = table.shape[-1:] in ((), (order,))
    suits_model = table.ndim <= _RANK_DIMENSIONS[model]
    if not (has_integers and suits_modes and suits_model) or table.min() < 1:
        auto = ", or 'auto'" if name == "rank" else ""
        raise ValueError(
            f"{name} must be {_FORMS[model].format(order=order)}{auto}, but is {rank!r}."
        )
    return table


def require_room(shape: Sequence[int], widths: Sequence[int], size: int) -> None:
    """Refuse a structure whose posterior and working arrays would not fit in memory.

    ``widths`` are its columns in each mode, and ``size`` is its number of core elements.
    """
    modes = zip(shape, widths, strict=True)
    factors_and_grams = sum(width * (length + width) for length, width in modes)
    what = f"A structure with {tuple(widths)} columns and {size:,} core elements"
    require_memory(8 * 24 * (factors_and_grams + size), what, "Lower the rank.")


def _check_widths(row: tuple[int, ...], shape: Sequence[int]) -> None:
    """Refuse a block that has more columns in some mode than the mode's length."""
    for mode, (width, length) in enumerate(zip(row, shape, strict=True)):
        if width > length:
            raise ValueError(
                f"rank gives a block {width} columns in mode {mode}, whose length is only "
                f"{length}. Give each mode a rank no larger than its length, such as "
                f"{tuple(map(min, row, shape))}."
            )


def read_ranks(rank: Any, n_blocks: Any, shape: Sequence[int], model: str) -> Ranks:
    """Return each block's rank in each mode, for a structure that the user has given.

    ``model`` is "cp", "tucker" or "btd". For CP, ``rank`` is the number of blocks. Otherwise it has
    a row for each block, or is one block's rank, which is repeated ``n_blocks`` times.
    """
    order = len(shape)
    table = _read_table(rank, model, order, "rank")
    repeats = 1 if n_blocks is None else as_count(n_blocks, "n_blocks")
    if model == "cp":
        rows = [(1,) * order]
        repeats = int(table)
    elif table.ndim == 2:
        if n_blocks is not None and repeats != len(table):
            raise ValueError(
                f"n_blocks is {repeats}, but rank has {len(table)} rows. Leave n_blocks out."
            )
        rows = [tuple(row) for row in table.tolist()]
        repeats = 1
    else:
        rows = [tuple(np.broadcast_to(table, order).tolist())]
    for row in rows:
        _check_widths(row, shape)
    widths = [repeats * sum(column) for column in zip(*rows, strict=True)]
    require_room(shape, widths, repeats * sum(map(math.prod, rows)))
    return tuple(rows) * repeats


def read_form(rank: Any, shape: Sequence[int], model: str) -> tuple[int | None, ...]:
    """Return a block's form, such as ``(1, "auto", "auto")``, with None in place of "auto".

    Any other kind of rank gives an empty tuple.
    """
    if model != "btd" or not isinstance(rank, list | tuple):
        return ()
    if not any(isinstance(width, str) for width in rank):
        return ()
    form = [None if _is_auto(width) else width for width in rank]
    is_valid = len(form) == len(shape) and all(
        width is None or (is_whole(width) and 0 < width <= length)
        for width, length in zip(form, shape, strict=True)
    )
    if not is_valid:
        raise ValueError(
            f"rank must have 'auto' or a number up to the mode's length for each mode of "
            f"{tuple(shape)}, but is {rank!r}."
        )
    return tuple(None if width is None else int(width) for width in form)


def _read_widths(max_rank: Any, shape: tuple[int, ...], model: str) -> tuple[int, ...]:
    """Return the most columns of each mode, for a structure that is to be found."""
    if max_rank is None:
        max_rank = DEFAULT_MAX_RANK
    # It bounds all blocks together, so block terms give it as Tucker does.
    read_as = "cp" if model == "cp" else "tucker"
    table = _read_table(max_rank, read_as, len(shape), "max_rank")
    # No tensor needs more columns than the product of its shorter modes.
    enough = math.prod(shape) // max(shape)
    return tuple(min(width, enough + 1) for width in np.broadcast_to(table, len(shape)).tolist())


def read_limits(
    rank: Any, n_blocks: Any, max_rank: Any, shape: tuple[int, ...], model: str
) -> StructureLimits:
    """Return the structures that the user's arguments allow for a tensor of this shape.

    ``model`` is "cp", "tucker" or "btd". If ``rank`` is "auto" or a form, ``max_rank`` bounds the
    columns of each mode and ``n_blocks`` bounds the blocks. Any other rank fixes the structure.
    """
    if isinstance(rank, str) and rank == "stable":
        raise ValueError(
            "rank='stable' is for the CP model: use pcp. For blocks, give their rank or "
            "their form, as in rank=(1, 'auto', 'auto'), and n_blocks='stable'."
        )
    form = read_form(rank, shape, model)
    if not form and not _is_auto(rank):
        if max_rank is not None:
            raise ValueError(
                f"max_rank only bounds rank='auto', but rank is {rank!r}. Leave it out."
            )
        return StructureLimits.fixed(shape, read_ranks(rank, n_blocks, shape, model))

    widths = _read_widths(max_rank, shape, model)
    if model == "cp":
        largest = (1,) * len(shape)
    else:
        largest = tuple(map(min, widths, shape))
    if form:
        largest = tuple(given or most for given, most in zip(form, largest, strict=True))
        widths = tuple(map(max, widths, largest))
    max_blocks = 1 if model == "tucker" else min(widths)
    if n_blocks is not None:
        max_blocks = min(max_blocks, as_count(n_blocks, "n_blocks"))
    require_room(shape, widths, min(math.prod(largest), 2**21))
    if not any(form):  # "auto" in every mode is the same as "auto"
        form = ()
    return StructureLimits(shape, None, largest, widths, max_blocks, form=form)
