"""The rank that can be interpreted, outlying samples, and the error bars of loadings.

python benchmarks/interpretation.py [PART ...] [--data FOLDER]

Studies whose data are not in FOLDER are left out.
"""

from __future__ import annotations

from collections import Counter
from typing import Any
from unittest.mock import patch

import numpy as np
import tensorly as tl
from _common import (
    best_time,
    correlated_cp,
    heading,
    public_data,
    quietly,
    row,
    run_parts,
    timed,
)
from _studies import STUDIES
from tensorly.decomposition import parafac
from uncertainty import loading_coverage

from tensorly_pbtd import pcp, select_rank

SEEDS = range(1000, 1020)


def tally(values: list[Any]) -> str:
    counts = Counter(values).most_common()
    return ", ".join(f"{value} ({n}x)" for value, n in counts) if counts[1:] else str(values[0])


def real(folder: str | None) -> None:
    heading(
        'rank="stable", with the samples in three orders',
        ["study", "reference", "ours", "plausible", "s"],
    )
    for name, (load, rank, options, is_unseen) in STUDIES.items():
        if (tensor := load(folder)) is None:
            continue
        runs = []
        for seed in range(3):
            order = np.random.default_rng(seed).permutation(len(tensor)) if seed else slice(None)
            with quietly():
                runs.append(timed(select_rank, tensor[order], random_state=seed, **options))
        spans = [f"{found.plausible[0]} to {found.plausible[-1]}" for found, _ in runs]
        ranks, seconds = [found.rank for found, _ in runs], np.median([t for _, t in runs])
        row(name + " †" * is_unseen, rank, tally(ranks), tally(spans), seconds)


def non_negative_cp(rng: np.random.Generator, shape: tuple[int, ...], rank: int) -> np.ndarray:
    factors = [rng.random((length, rank)) ** 2 for length in shape]
    signal = tl.cp_to_tensor((rng.uniform(0.5, 1, rank), factors))
    return signal / signal.std()


def synthetic(_: str | None) -> None:
    heading(
        "Ranks 1 to 6 in 30x25x20, with other structure at 5% of their spread and noise at 1%",
        ["other structure", "true rank found"],
    )
    shape = (30, 25, 20)
    for name in ("a Tucker block of rank 5", "a ridge"):
        found = []
        for seed in SEEDS[:10]:
            rng, rank = np.random.default_rng(seed), 1 + seed % 6
            other = rng.random((30, 1, 1)) * np.exp(
                -(np.subtract.outer(range(25), range(20)) ** 2) / 2
            )
            if name != "a ridge":
                other = tl.tucker_to_tensor(
                    (rng.normal(size=(5, 5, 5)), [rng.normal(size=(n, 5)) for n in shape])
                )
            tensor = non_negative_cp(rng, shape, rank) + 0.05 * other / other.std()
            with quietly():
                fit = pcp(tensor + 0.01 * rng.normal(size=shape), "stable", random_state=seed)
            found.append(fit.rank == rank)
        row(name, f"{sum(found)} of {len(found)}")


def speed(folder: str | None) -> None:
    if (tensor := public_data(folder, "claus.mat")) is None:
        return
    heading(
        "Ranks 1 to 8 on the amino acids", ["select_rank, s", "ten parafac starts each, s", "ratio"]
    )
    with quietly():
        ours = timed(select_rank, tensor, range(1, 9), random_state=0)[1]
        starts = [(rank, seed) for rank in range(1, 9) for seed in range(10)]
        theirs = sum(timed(parafac, tensor, r, init="random", random_state=s)[1] for r, s in starts)
    row(ours, theirs, ours / theirs)


def outliers(_: str | None) -> None:
    heading("Two corrupted samples among 40, rank 3", ["corruption", "just those flagged"])
    shape, bad = (40, 20, 15), [7, 30]
    for name in ("none", "twice the noise", "a foreign component", "a few spikes"):
        right = []
        for seed in range(2000, 2020):  # the rule was tuned on SEEDS
            rng = np.random.default_rng(seed)
            tensor = non_negative_cp(rng, shape, 3) + 0.05 * rng.normal(size=shape)
            tensor[bad] += {
                "none": 0,
                "twice the noise": 0.05 * 3**0.5 * rng.normal(size=(2, 20, 15)),
                "a foreign component": 3 * rng.random((2, 20, 1)) * rng.random((2, 1, 15)) ** 2,
                "a few spikes": 2.0 * (rng.random((2, 20, 15)) < 0.02),
            }[name]
            with quietly():
                flagged = pcp(tensor, 3, random_state=seed).diagnose(tensor).outliers
            right.append(flagged == ([] if name == "none" else bad))
        row(name, f"{sum(right)} of {len(right)}")


def loadings(_: str | None) -> None:
    heading(
        "95% intervals of CP loadings, rank 3 in 20x20x20 at 20 dB",
        ["cosine", "coverage", "without the trade-offs", "time over a fit without them"],
    )
    for cosine in (0.0, 0.5, 0.8, 0.9):
        runs = []
        for seed in SEEDS:
            tensor, (_, factors) = correlated_cp((20, 20, 20), 3, cosine, 20, seed)
            with quietly():
                fit, seconds = best_time(2, pcp, tensor, 3, random_state=seed)
                with patch("tensorly_pbtd.results.assembly.cp_variances", return_value=None):
                    plain, less = best_time(2, pcp, tensor, 3, random_state=seed)
            if len(fit.effective_ranks) == 3:
                runs.append([*(loading_coverage(f, factors) for f in (fit, plain)), seconds / less])
        ours, without, ratio = np.mean(runs, axis=0)
        row(
            f"{cosine} ({len(runs)} of {len(SEEDS)} keep rank 3)",
            f"{ours:.1%}",
            f"{without:.1%}",
            ratio,
        )


if __name__ == "__main__":
    run_parts(__doc__, real, synthetic, speed, outliers, loadings)
