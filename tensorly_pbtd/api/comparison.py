"""Comparison of structures: by their ELBO, and by whether they can be interpreted."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

from ..io.reading import Input, read
from ..models.blocks.result import BlockResult, BTDResult, CPResult
from ..results.selection import RankSelection
from ..results.summary import Table, Tabulated, describe_ranks
from ..runtime.types import TensorLike
from ..search.ranks import read_limits
from ..structure.checks import as_choice
from .functions import FUNCTIONS
from .options import BlockRanks, BlockTermKeywords, Kind, Options, TuckerKeywords
from .requests import read_input
from .selection import select


class Comparison(Tabulated, list[BlockResult]):
    """A list of fits, best ELBO first, that prints as a table."""

    def _table(self) -> Table:
        best = self[0].elbo if self else None
        rows = [
            [
                describe_ranks(fit.block_ranks),
                f"{fit.elbo:,.1f}",
                f"{(fit.elbo or 0) - (best or 0):,.1f}",
                f"{fit.relative_error:.4g}",
                describe_ranks(fit.effective_ranks),
                f"{fit._fit.pruned_elbo:,.1f}",
            ]
            for fit in self
        ]
        header = ["structure", "ELBO", "from best", "residual", "in use", "ELBO if pruned"]
        return Table("Structures by ELBO, best first", [], header, rows)


def _read_for_each(tensor: Any, calls: Sequence[Mapping[str, Any]]) -> list[Input]:
    """Return each call's checked tensor. Calls with the same mask, sigma and exposure share one."""
    known: dict[tuple[int, ...], Input] = {}
    inputs = []
    for call in calls:
        beside = {name: call.get(name) for name in ("mask", "sigma", "exposure")}
        key = tuple(map(id, beside.values()))
        if key not in known:
            known[key] = read(
                tensor, beside["mask"], sigma=beside["sigma"], exposure=beside["exposure"]
            )
        inputs.append(known[key])
    return inputs


def compare_models(
    tensor: TensorLike,
    ranks: Iterable[BlockRanks | str | Mapping[str, Any]],
    *,
    model: Kind = "btd",
    **options: Unpack[BlockTermKeywords],
) -> Comparison:
    """Fit each of several structures, and rank the fits by their ELBO.

    Parameters
    ----------
    tensor : array
    ranks : sequence
        Each item is a ``rank`` for :func:`pbtd`, or a dict of its arguments, such as
        ``{"rank": 3, "n_blocks": 4}``.
    model : "btd", "cp" or "tucker"
        Fit with :func:`pbtd`, :func:`pcp` or :func:`ptucker`. So ``[2, 3, 4]`` are numbers of
        components with ``"cp"``, and otherwise the ranks of one block.
    **options
        Further arguments of that function, for every fit.

    Returns
    -------
    Comparison
        A list of the fits, best first. An unused core element costs about 7 nats, so the table also
        gives each fit's ELBO after ``prune()``.

    Examples
    --------
    >>> from tensorly_pbtd import compare_models, random_btd
    >>> X, truth = random_btd((20, 20, 20), 3, n_blocks=2, snr_db=20, random_state=0)
    >>> ranks = [6, {"rank": 3, "n_blocks": 2}, {"rank": 1, "n_blocks": 6}]
    >>> compare_models(X, ranks, random_state=0)[0].block_ranks
    ((3, 3, 3), (3, 3, 3))
    """
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must be a list of structures, but is {ranks!r}.")
    calls: list[dict[str, Any]] = [
        {**options, **(r if isinstance(r, Mapping) else {"rank": r})} for r in ranks
    ]
    if not calls:
        raise ValueError("ranks is empty. Give at least one structure.")
    function = FUNCTIONS[as_choice(model, FUNCTIONS, "model")]
    inputs = _read_for_each(tensor, calls)
    shape = inputs[0].shape
    for call in calls:  # refuse a bad one before any time is spent
        count = None if call.get("n_blocks") == "stable" else call.get("n_blocks")
        read_limits(call.get("rank", "auto"), count, call.get("max_rank"), shape, model)
        if call.get("inference") == "sampling" or call.get("return_errors"):
            raise ValueError("compare_models takes neither inference='sampling' nor return_errors.")
    fits = [function(given, **call) for given, call in zip(inputs, calls, strict=True)]
    return Comparison(sorted(fits, key=lambda fit: -fit.elbo))


def select_rank(
    tensor: TensorLike,
    ranks: Iterable[int] | None = None,
    *,
    block_rank: BlockRanks | None = None,
    split: int | str | None = None,
    **options: Unpack[TuckerKeywords],
) -> RankSelection[CPResult | BTDResult]:
    """Choose as many components as can be interpreted, and give the evidence.

    Each rank gets the probability that it is the number of sources, from a model that was learnt on
    simulated and real studies. The most probable is chosen, with a warning if it has under 80%.
    Its fit has the bootstrap's error bars, unless ``inference`` is given.

    Parameters
    ----------
    tensor : array
        With three modes or more, and the samples along the first.
    ranks : sequence of int, optional
        The numbers of components to try. By default they rise from one to a few beyond the best,
        or up to ``max_rank``.
    block_rank : int or sequence, optional
        Count blocks of this multilinear rank instead, and compare their subspaces. With a form such
        as ``(1, "auto", "auto")``, each block's size is chosen too.
    split : int or str, optional
        The mode to take the halves along. By default it is the first, or the longest if the first
        has fewer than twelve slices. Slices with one label in ``resample`` stay together.
    **options
        Further arguments of :func:`pcp`, for every fit. ``verbose=True`` shows progress.

    Returns
    -------
    RankSelection
        With ``rank``, its fit ``best``, the ``probabilities``, the ``plausible`` ranks, the
        ``reason``, ``rows`` of evidence, and ``plot()``.

    Examples
    --------
    >>> from tensorly_pbtd import random_btd, select_rank
    >>> X, truth = random_btd((20, 15, 12), 1, n_blocks=2, snr_db=20, random_state=0)
    >>> select_rank(X, random_state=0).rank
    2
    """
    checked = Options.of_keywords(options, TuckerKeywords, "select_rank")
    return select(read_input(tensor, checked), checked, ranks, block_rank, split)[0]
