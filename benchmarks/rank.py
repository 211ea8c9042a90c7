"""The stable rank, outlying samples and shared components, in synthetic data."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorly as tl
from _common import Rows, correlated_cp, format_count, list_cases, list_seeds, pick
from _simulations import simulate_coupled, simulate_runs
from learn_rank import SCORES, score

from tensorly_pbtd import pcoupled, pcp, pparafac2


def draw_signal(rng: np.random.Generator, shape: tuple[int, ...], rank: int) -> np.ndarray:
    factors = [rng.random((length, rank)) ** 2 for length in shape]
    signal = tl.cp_to_tensor((rng.uniform(0.5, 1, rank), factors))
    return signal / signal.std()


def finds_stable_rank(kind: str, seed: int) -> bool:
    """The other structure has 5% of the signal's spread, and the noise 1%."""
    rng, rank, shape = np.random.default_rng(seed), 1 + seed % 6, (30, 25, 20)
    other = rng.random((30, 1, 1)) * np.exp(-(np.subtract.outer(range(25), range(20)) ** 2) / 2)
    if kind == "block":
        other = tl.tucker_to_tensor(
            (rng.normal(size=(5, 5, 5)), [rng.normal(size=(n, 5)) for n in shape])
        )
    tensor = (
        draw_signal(rng, shape, rank) + 0.05 * other / other.std() + 0.01 * rng.normal(size=shape)
    )
    return pcp(tensor, "stable", inference="variational", random_state=seed).rank == rank


def finds_collinear_rank(cosine: float, seed: int) -> bool:
    tensor = correlated_cp((40, 40, 40), 5, cosine, 30, seed)[0]
    return len(pcp(tensor, random_state=seed).effective_ranks) == 5


def flags_corrupted(kind: str, seed: int) -> bool:
    rng, shape, bad = np.random.default_rng([seed, 2]), (40, 20, 15), [7, 30]
    tensor = draw_signal(rng, shape, 3) + 0.05 * rng.normal(size=shape)
    tensor[bad] += {
        "none": 0,
        "noise": 0.05 * 3**0.5 * rng.normal(size=(2, 20, 15)),
        "foreign": 3 * rng.random((2, 20, 1)) * rng.random((2, 1, 15)) ** 2,
    }[kind]
    flagged = pcp(tensor, 3, random_state=seed).diagnose(tensor).outliers
    return flagged == ([] if kind == "none" else bad)


def finds_sharing(n_shared: int, seed: int) -> bool:
    """A tensor and a matrix have three components each, at 10 dB, in units far apart."""
    draw = np.random.default_rng(seed).standard_normal
    scores = draw((50, 6 - n_shared))
    tensor = tl.cp_to_tensor((None, [scores[:, :3], draw((20, 3)), draw((15, 3))]))
    signals = [tensor, 1e4 * scores[:, -3:] @ draw((3, 25))]
    sets = [signal + 10**-0.5 * signal.std() * draw(signal.shape) for signal in signals]
    is_used = pcoupled(sets, random_state=seed).explained > 0
    return is_used.sum(0).tolist() == [3, 3] and is_used.all(1).sum() == n_shared


def synthetic() -> Rows:
    yield "Task", "Right"
    cases: list[tuple[str, Any, list[Any]]] = [
        (
            '`"stable"`: ranks 1 to 6, beside a weak Tucker block or ridge',
            finds_stable_rank,
            ["block", "ridge"],
        ),
        (
            '`"auto"`: rank 5 at 30 dB, with cosines of 0.9 or 0.95',
            finds_collinear_rank,
            [0.9, 0.95],
        ),
        (
            "`diagnose`: of 40 samples none is bad, or two are noisy or foreign",
            flags_corrupted,
            ["none", "noise", "foreign"],
        ),
        ("`pcoupled`: two components are shared, or none", finds_sharing, [2, 0]),
    ]
    for name, is_right, kinds in cases:
        yield (
            name,
            format_count([is_right(k, s) for k in list_cases(kinds) for s in list_seeds(10)]),
        )


def coupled() -> Rows:
    """Coupled data have no weights of their own, so all their simulations are fresh."""
    yield "Scored on", *SCORES
    studies = [simulate_coupled(seed) for seed in list_seeds(40)]
    fits = (
        pcoupled(own.data, "stable", inference="variational", random_state=0) for own in studies
    )
    guesses = [fit.rank_probabilities for fit in fits]
    yield "Simulations of coupled data", *score([own.rank for own in studies], guesses)


def runs() -> Rows:
    """The whole call, in which twins count as one source, on simulations that set no weight."""
    yield "Scored on", *SCORES
    studies = [simulate_runs(seed) for seed in list_seeds(40)]
    options = {"inference": "variational", "max_rank": pick(6, 2), "n_iter_max": 20}
    fits = (pparafac2(own.data, "stable", random_state=0, **options) for own in studies)
    guesses = [fit.rank_probabilities for fit in fits]
    yield "Simulations of runs, by `pparafac2`", *score([own.rank for own in studies], guesses)


TABLES = (synthetic, coupled, runs)
