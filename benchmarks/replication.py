"""Whether error bars hold: between halves of real studies, and on data that follow the model.

python benchmarks/replication.py [PART ...] [--data FOLDER]
"""

from __future__ import annotations

from typing import Any
from unittest.mock import patch

import numpy as np
from _common import best_time, correlated_cp, heading, quietly, row, run_parts
from _studies import REPLICATED, STUDIES
from scipy.optimize import linear_sum_assignment
from uncertainty import loading_coverage

from tensorly_pbtd import pcp

NEAR_ZERO = 0.05  # of a column's largest loading; such loadings agree for free


def standardised_differences(one: Any, other: Any) -> np.ndarray:
    """Return the matched loadings' differences, in units of their joint standard deviation."""
    first, second = one.posterior.factors[1:], other.posterior.factors[1:]
    cosines = [a.mean.T @ b.mean for a, b in zip(first, second, strict=True)]
    order = linear_sum_assignment(np.abs(np.prod(cosines, axis=0)), maximize=True)[1]
    parts = []
    for a, b in zip(first, second, strict=True):
        matched = b.mean[:, order] * np.sign(np.sum(a.mean * b.mean[:, order], axis=0))
        size = np.maximum(np.abs(a.mean), np.abs(matched))
        scores = np.abs(a.mean - matched) / np.hypot(a.std, b.std[:, order])
        parts.append(scores[size > NEAR_ZERO * size.max(0)])
    return np.concatenate(parts)


def compare_halves(tensor: np.ndarray, rank: int, options: dict[str, Any]) -> list[Any]:
    runs: dict[str, list[np.ndarray]] = {"variational": [], "bootstrap": []}
    for seed in range(5):
        halves = np.array_split(np.random.default_rng(seed).permutation(len(tensor)), 2)
        for inference, scores in runs.items():
            fits = [
                pcp(tensor[h], rank, inference=inference, random_state=seed, **options)
                for h in halves
            ]
            scores.append(standardised_differences(*fits))
    plain, resampled = ([np.mean(z < 1.96) for z in scores] for scores in runs.values())
    width = 1.96 / np.quantile(np.concatenate(runs["bootstrap"]), 0.95)
    spread = f"{np.mean(resampled):.0%} ({min(resampled):.0%} to {max(resampled):.0%})"
    return [f"{np.mean(plain):.0%}", spread, f"{width:.2f}"]


def halves(folder: str | None) -> None:
    heading(
        "Loadings that replicate within their 95% bars, over five splits",
        ["study", "the model's bars", "bootstrap (range)", "its width over that needed"],
    )
    for name, (load, rank, options, is_unseen) in REPLICATED.items():
        if (tensor := load(folder)) is not None:
            with quietly():
                row(
                    f"{name}{' †' * is_unseen}, rank {rank}", *compare_halves(tensor, rank, options)
                )


def model_data(_: str | None) -> None:
    heading(
        "Rank 3 in 40x20x15 at 10 dB, with data that follow the model",
        ["cosine", "the model's bars cover", "the bootstrap's", "complaints of the check"],
    )
    for cosine in (0.0, 0.5, 0.8):
        runs = []
        for seed in range(3000, 3020):
            tensor, (_, factors) = correlated_cp((40, 20, 15), 3, cosine, 10, seed)
            with quietly():
                fits = [
                    pcp(tensor, 3, inference=i, random_state=seed)
                    for i in ("variational", "bootstrap")
                ]
            runs.append([*(loading_coverage(f, factors) for f in fits), "narrow" in str(fits[0])])
        plain, resampled, complaints = np.mean(runs, axis=0)
        row(
            cosine,
            f"{plain:.1%}",
            f"{resampled:.1%}",
            f"{complaints * len(runs):.0f} of {len(runs)}",
        )


def cost(folder: str | None) -> None:
    heading(
        "The cost of error bars",
        ["study", "fit, s", "the check adds", "bootstrap over the fit", "check's ratio", "true"],
    )
    for name in ("amino acids", "COVID-19", "IL-2", "Hangzhou", "HIV", "Dorrit"):
        load, rank, options, _ = (STUDIES | REPLICATED)[name]
        if (tensor := load(folder)) is None:
            continue
        options = options | {"random_state": 0}
        with quietly():
            fit, seconds = best_time(3, pcp, tensor, rank, **options)
            with patch("tensorly_pbtd.workflows.records.measure_narrowness", return_value=1.0):
                unchecked = best_time(3, pcp, tensor, rank, **options)[1]
            wide, longer = best_time(3, pcp, tensor, rank, inference="bootstrap", **options)
        mode, pairs = (
            wide._fit.bootstrap.mode,
            zip(wide.posterior.factors, fit.posterior.factors, strict=True),
        )
        ratios = [
            np.median((a.std / b.std)[np.abs(b.mean) > NEAR_ZERO * np.abs(b.mean).max(0)])
            for n, (a, b) in enumerate(pairs)
            if n != mode
        ]
        added = f"{seconds / unchecked - 1:.0%}"
        row(name, seconds, added, longer / seconds, fit._fit.narrowness or "under 2", max(ratios))


if __name__ == "__main__":
    run_parts(__doc__, halves, model_data, cost)
