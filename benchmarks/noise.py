"""Outliers, known errors, counts and binary values."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorly as tl
from _common import (
    FIRST_SEED,
    Rows,
    error,
    format_count,
    format_span,
    list_cases,
    list_seeds,
    load_archive,
    measure_coverage,
    pick,
)
from _peers import silence
from scipy import special

from tensorly_pbtd import pcp

SHAPE = (40, 30, 20)
LIKELIHOODS = ("gaussian", "student", "power", "poisson", "negative_binomial", "bernoulli")


def cp_signal(rng: np.random.Generator, nonnegative: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Rank 3, with a mean of one if it is non-negative, and otherwise a spread of one."""
    draw = rng.standard_exponential if nonnegative else rng.standard_normal
    factors = [draw((length, 3)) for length in SHAPE]
    signal = tl.cp_to_tensor((None, factors))
    size = signal.mean() if nonnegative else signal.std()
    return signal / size, [factors[0] / size, *factors[1:]]


def score_spikes(size: float, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    signal = cp_signal(rng)[0]
    clean = signal + 0.2 * rng.standard_normal(SHAPE)
    wild = size * rng.choice([-1, 1], SHAPE) * rng.uniform(0.5, 1.5, SHAPE)
    tensor = np.where(rng.random(SHAPE) < 0.05, wild, clean)
    least = error(pcp(clean, random_state=seed), signal)
    fits = (pcp(tensor, likelihood=name, random_state=seed) for name in ("student", "gaussian"))
    return [error(fit, signal) / least for fit in fits]


def weighted_als(tensor: np.ndarray, weights: np.ndarray, factors: list[Any]) -> np.ndarray:
    for mode in 100 * [0, 1, 2]:
        design = tl.tenalg.khatri_rao(factors, skip_matrix=mode)
        rows = tl.unfold(weights, mode)[..., None] * design
        pulls = np.einsum("ijr,ij->ir", rows, tl.unfold(tensor, mode))
        factors[mode] = np.linalg.solve(rows.swapaxes(1, 2) @ design, pulls[..., None])[..., 0]
    return tl.cp_to_tensor((None, factors))


def score_known_errors(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    (signal, factors), sigma = cp_signal(rng), 0.2 * 10 ** rng.uniform(-1, 1, SHAPE)
    tensor = signal + sigma * rng.standard_normal(SHAPE)
    least = error(weighted_als(tensor, sigma**-2, factors), signal)
    return [error(pcp(tensor, sigma=s, random_state=seed), signal) / least for s in (sigma, None)]


def deviance(counts: np.ndarray, rate: np.ndarray) -> float:
    return float(2 * np.mean(special.kl_div(counts, np.maximum(rate, 1e-10))))


def score_counts(level: float, seed: int) -> list[float]:
    """cp_apr takes no mask, so the held-out data are a second draw of every count."""
    import pyttb

    rng = np.random.default_rng(seed)
    rate = level * cp_signal(rng, nonnegative=True)[0]
    tensor, fresh = rng.poisson(rate, (2, *SHAPE))
    fit = pcp(tensor, likelihood="poisson", constraints="nonneg", random_state=seed)
    np.random.seed(seed)
    with silence():
        theirs = pyttb.cp_apr(pyttb.tensor(tensor.astype(float)), 3, printitn=0)[0].full().data
    return [
        deviance(fresh, fit.predict()) / deviance(fresh, theirs),
        measure_coverage(fit.interval(), rate),
    ]


def draw_data(name: str, rng: np.random.Generator) -> np.ndarray:
    """Data of rank 3 from this likelihood."""
    signal, noise = cp_signal(rng, nonnegative=name == "power")[0], rng.standard_normal(SHAPE)
    rate = np.exp(0.5 * signal)
    return {
        "gaussian": lambda: signal + 0.2 * noise,
        "student": lambda: signal + 0.2 * rng.standard_t(3, SHAPE),
        "power": lambda: signal + 0.1 * signal**0.75 * noise,
        "poisson": lambda: rng.poisson(rate),
        "negative_binomial": lambda: rng.poisson(rate * rng.gamma(3, 1 / 3, SHAPE)),
        "bernoulli": lambda: rng.random(SHAPE) < special.expit(2.5 * signal),
    }[name]()


def chooses_rightly(name: str, seed: int) -> bool:
    fit = pcp(draw_data(name, np.random.default_rng(seed)), likelihood="auto", random_state=seed)
    return fit.likelihood == name and not fit.posterior.noise.modes


def synthetic() -> Rows:
    yield "Data", "Fit", "Measure", "Result"
    seeds = list_seeds(3)
    runs = [score_spikes(size, seed) for size in list_cases((5, 1000)) for seed in seeds]
    cell = "{} (default: {})".format(*map(format_span, np.transpose(runs)))
    yield "5% spikes", '`"student"`', "error over that on clean data", cell
    runs = [score_known_errors(seed) for seed in seeds]
    cell = "{} (default: {})".format(*map(format_span, np.transpose(runs)))
    yield "known errors", "`sigma`", "error over weighted least squares from the truth", cell
    runs = [score_counts(level, seed) for level in list_cases((200, 0.2)) for seed in seeds]
    ratios, shares = np.transpose(runs)
    cell = f"{format_span(ratios, '.3f')}; {format_span(shares, '.0%')}"
    yield "counts", '`"poisson"`', "deviance over pyttb's `cp_apr`; coverage", cell
    right = [chooses_rightly(name, seed) for name in list_cases(LIKELIHOODS) for seed in seeds]
    yield "each likelihood", '`"auto"`', "chosen rightly", format_count(right)


def average_precision(probability: np.ndarray, truth: np.ndarray) -> float:
    hits = truth[np.argsort(-probability)].astype(bool)
    return float(np.mean((np.cumsum(hits) / np.arange(1, len(hits) + 1))[hits]))


def miscalibration(probability: np.ndarray, truth: np.ndarray) -> float:
    tenths = np.minimum(10 * probability, 9).astype(int)
    gaps = np.bincount(tenths, probability - truth) / np.maximum(np.bincount(tenths), 1)
    return float(np.abs(gaps).max())


def kinship() -> Rows:
    yield "Average precision", "Worst gap between probability and frequency"
    tensor = load_archive("kinship")["X"][: pick(None, 20), : pick(None, 20)]
    hidden = np.random.default_rng(FIRST_SEED).random(tensor.shape) < 0.1
    fit = pcp(tensor, pick(40, 2), likelihood="bernoulli", mask=~hidden, random_state=FIRST_SEED)
    yield [
        score(fit.predict(hidden), tensor[hidden]) for score in (average_precision, miscalibration)
    ]


TABLES = (kinship, synthetic)
