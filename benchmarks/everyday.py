"""Whole default calls at the sizes that most data have."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from _common import (
    FIRST_SEED,
    Rows,
    error,
    format_count,
    format_rough,
    format_span,
    list_cases,
    list_seeds,
    load_mat,
    timed,
)
from _studies import STUDIES
from tensorly.decomposition import non_negative_parafac_hals, parafac, tucker

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd, select_rank


def synthetic(rank: int, n_blocks: int) -> np.ndarray:
    return random_btd((40, 40, 40), rank, n_blocks=n_blocks, snr_db=10, random_state=0)[0]


def ten_starts_a_rank(tensor: np.ndarray, random_state: int) -> Any:
    for rank in range(1, 9):
        seeds = range(10 * random_state, 10 * random_state + 10)
        fits = [parafac(tensor, rank, init="random", random_state=seed) for seed in seeds]
    return fits[0]


def tensorly() -> Rows:
    yield "Call", "Seconds", "Peer", "Our time over its", "Our residual over its"
    amino, fia = partial(load_mat, "claus"), partial(load_mat, "fia")
    covid, cp, core = STUDIES["COVID-19"].load, {"rank": 12}, {"rank": [12] * 3}
    nonneg = partial(pcp, rank=3, constraints="nonneg")
    long_run = partial(parafac, rank=12, n_iter_max=1000, tol=1e-300, svd="randomized_svd")
    cases: list[tuple[str, Any, Callable[..., Any], str, Callable[..., Any]]] = [
        (
            "`pcp`, rank 12, 40x40x40",
            partial(synthetic, 1, 12),
            partial(pcp, **cp),
            "`parafac`",
            partial(parafac, **cp),
        ),
        (
            "`pcp`, amino acids, non-negative, rank 3",
            amino,
            nonneg,
            "HALS",
            partial(non_negative_parafac_hals, rank=3),
        ),
        (
            "`pcp`, COVID-19, rank 3",
            covid,
            partial(pcp, rank=3),
            "`parafac`",
            partial(parafac, rank=3),
        ),
        (
            "`ptucker`, rank 12, 40x40x40",
            partial(synthetic, 12, 1),
            partial(ptucker, **core),
            "`tucker`",
            partial(tucker, **core),
        ),
        (
            "BTD(4,3), 40x40x40",
            partial(synthetic, 3, 4),
            partial(pbtd, rank=3, n_blocks=4),
            "`tucker`",
            partial(tucker, **core),
        ),
        (
            "`pcp`, Flow Injection, rank 12",
            fia,
            partial(pcp, **cp),
            "1,000 `parafac` sweeps",
            long_run,
        ),
        (
            "`select_rank`, amino acids, 8 ranks",
            amino,
            partial(select_rank, ranks=range(1, 9)),
            "10 `parafac` starts a rank",
            ten_starts_a_rank,
        ),
    ]
    for name, load, ours, peer, theirs in list_cases(cases):
        tensor = load()
        runs = [[timed(f, tensor, random_state=s) for f in (ours, theirs)] for s in list_seeds(3)]
        table = [
            [(s, error(getattr(fit, "best", fit), tensor)) for fit, s in pair] for pair in runs
        ]
        own, other = np.median(table, axis=0)
        yield name, format_rough(own[0]), peer, format_rough(own[0] / other[0]), own[1] / other[1]


def choices() -> Rows:
    yield "Data", "Rank given, s", "With the bootstrap", '`"stable"`', "`pbtd(X)`"
    for name in list_cases(("COVID-19", "IL-2", "amino acids")):
        load, rank, options = STUDIES[name]
        fit = partial(pcp, load(), random_state=FIRST_SEED, **options)
        calls = [
            partial(fit, rank),
            partial(fit, rank, inference="bootstrap"),
            partial(fit, "stable"),
            partial(pbtd, load(), random_state=FIRST_SEED),
        ]
        yield name, *(format_rough(timed(call)[1]) for call in calls)


def kernel() -> Rows:
    """The peer is the same call in an installation that has no compiled kernel."""
    yield "Data", '`"stable"`, s', "Times faster than without the kernel", "Rank", "Without"
    for name in list_cases(("COVID-19", "IL-2", "amino acids", "Chasselas")):
        load, _, options = STUDIES[name]
        call = partial(pcp, load(), "stable", random_state=FIRST_SEED, **options)
        ours, seconds = timed(call)
        with patch.dict(os.environ, PBTD_KERNEL="0"):
            plain, plain_seconds = timed(call)
        yield name, *map(format_rough, (seconds, plain_seconds / seconds)), ours.rank, plain.rank


def optimum() -> Rows:
    """On these data many starts end at an optimum that is 31,000 nats below the best."""
    yield "Call", "Seeds within 100 nats of the best", "Largest shortfall, nats", "Seconds"
    load, _, options = STUDIES["PortSurvey"]
    tensor = load()
    runs = [timed(pcp, tensor, 5, random_state=seed, **options) for seed in list_seeds(8)]
    elbos, seconds = np.transpose([(fit.elbo, seconds) for fit, seconds in runs])
    gaps = elbos.max() - elbos
    cells = format_count(gaps < 100), format_rough(gaps.max()), format_span(seconds, ".2g")
    yield "`pcp`, PortSurvey, non-negative, rank 5", *cells


TABLES = (tensorly, choices, kernel, optimum)
