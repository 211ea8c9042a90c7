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

DEFAULT_MAX_RANK = 20
_FORMS = {
    "cp": "a positive whole number",
    "tucker": "a positive whole number, or one for each of the {order} modes",
    "btd": "a positive whole number, one for each of the {order} modes, or such a row a block",
}


def _table(rank: Any, model: str, order: int, name: str) -> np.ndarray:
    """Return the rank as an integer array of the dimensions that the model allows."""
    try:
        table = to_host(rank)
    except ValueError:  # ragged
        table = np.array(None)
    if table.ndim == 2 and table.dtype.kind == "f" and np.all(table == np.round(table)):
        table = np.minimum(table, 2**62).astype(int)  # MATLAB's D holds doubles
    if is_whole(rank):
        table = np.array(min(int(rank), 2**62))
    well_formed = table.dtype.kind in "iu" and table.size and table.shape[-1:] in ((), (order,))
    if not well_formed or table.ndim > list(_FORMS).index(model) or table.min() < 1:
        auto = ", or 'auto'" if name == "rank" else ""
        raise ValueError(
            f"{name} must be {_FORMS[model].format(order=order)}{auto}, but is {rank!r}."
        )
    return table


def require_room(shape: Sequence[int], widths: Sequence[int], size: int) -> None:
    """Refuse a structure whose posterior and working arrays would not fit in memory."""
    factors = sum(width * (length + width) for length, width in zip(shape, widths, strict=True))
    what = f"A structure with {tuple(widths)} columns and {size:,} core elements"
    require_memory(8 * 24 * (factors + size), what, "Lower the rank.")


def read_ranks(rank: Any, n_blocks: Any, shape: Sequence[int], model: str) -> Ranks:
    order = len(shape)
    table = _table(rank, model, order, "rank")
    count = 1 if n_blocks is None else as_count(n_blocks, "n_blocks")
    if model == "cp":
        table, count = np.array(1), int(table)
    elif table.ndim == 2:
        if n_blocks is not None and count != len(table):
            raise ValueError(
                f"n_blocks is {count}, but rank has {len(table)} rows. Leave n_blocks out."
            )
        count = 1
    rows = [
        tuple(row) for row in np.broadcast_to(table, (*(table.shape[:-1] or (1,)), order)).tolist()
    ]
    for row in rows:
        for mode, (width, length) in enumerate(zip(row, shape, strict=True)):
            if width > length:
                raise ValueError(
                    f"rank gives a block {width} columns in mode {mode}, whose length is only "
                    f"{length}. Give each mode a rank no larger than its length, such as "
                    f"{tuple(map(min, row, shape))}."
                )
    widths = [count * sum(column) for column in zip(*rows, strict=True)]
    require_room(shape, widths, count * sum(map(math.prod, rows)))
    return tuple(rows) * count


def read_form(rank: Any, shape: Sequence[int], model: str) -> tuple[int | None, ...]:
    """Return a rank such as ``(1, "auto", "auto")`` with None for "auto", and any other as ()."""
    if (
        model != "btd"
        or not isinstance(rank, list | tuple)
        or not any(isinstance(r, str) for r in rank)
    ):
        return ()
    form = [None if isinstance(r, str) and r == "auto" else r for r in rank]
    pairs = zip(form, shape, strict=False)
    if len(form) != len(shape) or not all(
        r is None or (is_whole(r) and 0 < r <= n) for r, n in pairs
    ):
        raise ValueError(
            f"rank must have 'auto' or a number up to the mode's length for each mode of "
            f"{tuple(shape)}, but is {rank!r}."
        )
    return tuple(None if r is None else int(r) for r in form)


def read_limits(
    rank: Any, n_blocks: Any, max_rank: Any, shape: tuple[int, ...], model: str
) -> StructureLimits:
    if isinstance(rank, str) and rank == "stable":
        raise ValueError(
            "rank='stable' is for the CP model: use pcp. For blocks, give their rank or "
            "their form, as in rank=(1, 'auto', 'auto'), and n_blocks='stable'."
        )
    form = read_form(rank, shape, model)
    if not form and not (isinstance(rank, str) and rank == "auto"):
        if max_rank is not None:
            raise ValueError(
                f"max_rank only bounds rank='auto', but rank is {rank!r}. Leave it out."
            )
        return StructureLimits.fixed(shape, read_ranks(rank, n_blocks, shape, model))
    limit = DEFAULT_MAX_RANK if max_rank is None else max_rank
    table = _table(limit, "cp" if model == "cp" else "tucker", len(shape), "max_rank")
    # No tensor needs more columns than the product of its shorter modes.
    enough = math.prod(shape) // max(shape)
    widths = tuple(min(width, enough + 1) for width in np.broadcast_to(table, len(shape)).tolist())
    largest = (1,) * len(shape) if model == "cp" else tuple(map(min, widths, shape))
    if form:
        largest = tuple(given or most for given, most in zip(form, largest, strict=True))
        widths = tuple(map(max, widths, largest))
    blocks = 1 if model == "tucker" else min(widths)
    if n_blocks is not None:
        blocks = min(blocks, as_count(n_blocks, "n_blocks"))
    require_room(shape, widths, min(math.prod(largest), 2**21))
    return StructureLimits(shape, None, largest, widths, blocks, form=form * any(form))
