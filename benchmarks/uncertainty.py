"""Whether error bars hold: between halves of real studies, and on data that follow the model."""

from __future__ import annotations

from typing import Any

import numpy as np
from _common import (
    Rows,
    correlated_cp,
    format_span,
    hide_entries,
    list_cases,
    list_seeds,
    match_components,
    measure_coverage,
)
from _studies import REPLICATED
from paper import SHAPE, cubes
from scipy.optimize import linear_sum_assignment

from tensorly_pbtd import pbtd, pcp, random_btd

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


def halves() -> Rows:
    yield "Study", "The model's bars", "Bootstrap", "Its mean", "Its width over that needed"
    for name, ((load, rank, options), n_splits) in list_cases(REPLICATED.items()):
        tensor, runs = load(), {"variational": [], "bootstrap": []}
        for seed in list_seeds(n_splits):
            parts = np.array_split(np.random.default_rng(seed).permutation(len(tensor)), 2)
            for how, scores in runs.items():
                fits = (
                    pcp(tensor[p], rank, inference=how, random_state=seed, **options) for p in parts
                )
                scores.append(standardised_differences(*fits))
        shares = (format_span([np.mean(z < 1.96) for z in s], ".0%") for s in runs.values())
        width = 1.96 / np.quantile(np.concatenate(runs["bootstrap"]), 0.95)
        mean = np.mean([np.mean(z < 1.96) for z in runs["bootstrap"]])
        yield name, *shares, f"{mean:.0%}", f"{width:.1f}"


def signal() -> Rows:
    levels = list_cases((10, 0, -10, -15))
    yield "Model", *(f"{snr} dB" for snr in levels)
    models = {"CP, rank 6": cubes(6, 1), "Tucker (6,5,4)": [(6, 5, 4)], "BTD(4,3)": cubes(4, 3)}
    for name, ranks in list_cases(models.items()):
        cells = []
        for snr in levels:
            runs = []
            for seed in list_seeds(3):
                tensor, truth = random_btd(SHAPE, ranks, snr_db=snr, random_state=seed)
                sets = tensor, hide_entries(tensor, 0.5, seed)[0]
                fits = (pbtd(data, ranks, random_state=seed) for data in sets)
                runs.append([measure_coverage(fit.interval(), truth.to_tensor()) for fit in fits])
            cells.append("{:.0%} ({:.0%})".format(*np.mean(runs, axis=0)))
        yield name, *cells


def cover_loadings(fit: Any, factors: list[np.ndarray]) -> float:
    order, inside = match_components(factors, fit.factors)[1], []
    for found, true in zip(fit.posterior.factors, factors, strict=True):
        mean, std = found.mean[:, order], found.std[:, order]
        inside.append(np.abs(mean - true * np.sign(np.sum(mean * true, axis=0))) <= 1.96 * std)
    return float(np.mean(np.vstack(inside)))


def loadings() -> Rows:
    methods = ("variational", "bootstrap", "sampling")
    yield "Cosine between components", *(f'`"{how}"`' for how in methods)
    for cosine in list_cases((0.0, 0.8, 0.9)):
        runs = []
        for seed in list_seeds(5):
            tensor, (_, factors) = correlated_cp((20, 20, 20), 3, cosine, 20, seed)
            fits = (pcp(tensor, 3, inference=how, random_state=seed) for how in methods)
            runs.append([cover_loadings(fit, factors) for fit in fits])
        yield cosine, *(f"{share:.0%}" for share in np.mean(runs, axis=0))


TABLES = (halves, signal, loadings)
