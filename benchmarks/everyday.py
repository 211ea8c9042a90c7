"""Whole default calls at the sizes that most data have, beside TensorLy or an earlier release.

python benchmarks/everyday.py [PART ...] [--data FOLDER]

For the part ``release``, PBTD_RELEASE names a checkout of the release to compare with.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl
from _common import data_file, error, heading, public_data, quietly, row, run_parts, timed
from tensorly.decomposition import non_negative_parafac_hals, parafac, tucker

from tensorly_pbtd import complete, pbtd, pcp, ptucker, random_btd, select_rank

SEEDS = range(5)


def synthetic(rank: int, n_blocks: int) -> np.ndarray:
    return random_btd((40, 40, 40), rank, n_blocks=n_blocks, snr_db=10, random_state=0)[0]


def ten_starts_a_rank(tensor: np.ndarray, random_state: int) -> Any:
    for rank in range(1, 9):
        seeds = range(10 * random_state, 10 * random_state + 10)
        fits = [parafac(tensor, rank, init="random", random_state=seed) for seed in seeds]
    return fits[0]


def tensorly(folder: str | None) -> None:
    heading(
        f"Medians over {len(SEEDS)} seeds, in turns",
        ["call", "s", "residual", "peer", "its s", "its residual", "our time over the peer's"],
    )
    amino, fia = public_data(folder, "claus.mat"), public_data(folder, "fia.mat")
    covid, cp, core = tl.datasets.load_covid19_serology().tensor, {"rank": 12}, {"rank": [12] * 3}
    nonneg = partial(pcp, rank=3, constraints="nonneg")
    long_run = partial(parafac, rank=12, n_iter_max=1000, tol=1e-300, svd="randomized_svd")
    cases: list[tuple[str, Any, Callable[..., Any], str, Callable[..., Any]]] = [
        (
            "`pcp`, rank 12, 40x40x40",
            synthetic(1, 12),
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
            synthetic(12, 1),
            partial(ptucker, **core),
            "`tucker`",
            partial(tucker, **core),
        ),
        (
            "BTD(4,3), 40x40x40",
            synthetic(3, 4),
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
    for name, tensor, ours, peer, theirs in (case for case in cases if case[1] is not None):
        with quietly():
            runs = [[timed(f, tensor, random_state=seed) for f in (ours, theirs)] for seed in SEEDS]
        table = [
            [(s, error(getattr(fit, "best", fit), tensor)) for fit, s in pair] for pair in runs
        ]
        own, other = np.median(table, axis=0).tolist()
        row(name, *own, peer, *other, own[0] / other[0])


def long_calls(folder: str | None) -> dict[str, Callable[[], float]]:
    """Return the calls whose data are at hand. Each gives its ELBO, or its held-out error."""
    sets = {
        "COVID-19": tl.datasets.load_covid19_serology().tensor,
        "IL-2": tl.datasets.load_IL2data().tensor,
        "amino acids": public_data(folder, "claus.mat"),
    }
    calls = {
        f"`pbtd`, {name}": lambda tensor=tensor: pbtd(tensor, random_state=0).elbo
        for name, tensor in sets.items()
        if tensor is not None
    }
    if (dorrit := public_data(folder, "dorrit.mat")) is not None:
        options = {"constraints": "nonneg", "noise": [0, (1, 2)], "random_state": 0}
        calls["Dorrit, rank 4, uneven noise"] = lambda: pcp(dorrit, 4, **options).elbo
    if (path := data_file(folder, "hangzhou.npz")) is not None:
        holed = np.where(np.load(path)["keep_entries"], np.load(path)["X"], np.nan)
        calls["`complete`, Hangzhou"] = lambda: complete(holed, random_state=0).error
    return calls


def print_long_calls(folder: str | None) -> None:
    for name, call in long_calls(folder).items():
        with quietly():
            print(name, *timed(call), sep=";")


def release(folder: str | None) -> None:
    heading("One run each", ["call", "s", "ELBO or error", "release: s", "its own", "times faster"])
    code, runs = f"import everyday; everyday.print_long_calls({folder!r})", []
    here = Path(__file__).resolve().parent
    for checkout in filter(None, (here.parent, os.environ.get("PBTD_RELEASE"))):
        paths = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (checkout, here)))}
        lines = subprocess.check_output([sys.executable, "-P", "-c", code], env=paths, text=True)
        runs.append([line.split(";") for line in lines.splitlines()])
    for (name, score, seconds), (_, old_score, old) in zip(runs[0], runs[-1], strict=True):
        scores = (f"{float(own):,.1f}" for own in (score, old_score))
        row(
            name,
            float(seconds),
            next(scores),
            float(old),
            next(scores),
            float(old) / float(seconds),
        )


if __name__ == "__main__":
    run_parts(__doc__, tensorly, release)
