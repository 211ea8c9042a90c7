"""The paper's synthetic study: 40x40x40, with random orthonormal factors in each block."""

from __future__ import annotations

from itertools import product

import numpy as np
from _common import Rows, error, format_count, list_cases, list_seeds

from tensorly_pbtd import btd, pbtd, random_btd

SHAPE = (40, 40, 40)
#: Each structure's blocks and their rank, with the error of the paper's best of 100 starts.
PUBLISHED = {
    (12, 1): 0.0453,
    (6, 2): 0.0478,
    (4, 3): 0.1334,
    (3, 4): 0.0483,
    (2, 6): 0.0497,
    (1, 12): 0.0681,
}


def cubes(n_blocks: int, rank: int) -> list[tuple[int, ...]]:
    return [(rank,) * 3] * n_blocks


def recovery() -> Rows:
    yield "Structure", "Error", "From the truth", "Within 3% of that", "The paper's best"
    for structure, published in list_cases(PUBLISHED.items()):
        runs = []
        for seed in list_seeds(10):
            tensor, truth = random_btd(SHAPE, cubes(*structure), snr_db=10, random_state=seed)
            fits = (
                pbtd(tensor, truth.block_ranks, init=i, random_state=seed) for i in ("auto", truth)
            )
            runs.append([error(fit, truth) for fit in fits])
        ours, best = np.transpose(runs)
        yield structure, ours.mean(), best.mean(), format_count(ours <= 1.03 * best), published


def curves() -> Rows:
    calls = list(product((3, 6), (pbtd, btd)))
    yield "SNR, dB", *(f"`{function.__name__}` (4,{rank})" for rank, function in calls)
    for snr in list_cases((30, 10, 0, -10, -20)):
        errors = []
        for seed in list_seeds(3):
            tensor, truth = random_btd(SHAPE, cubes(4, 3), snr_db=snr, random_state=seed)
            fits = (f(tensor, cubes(4, rank), random_state=seed, tol=1e-5) for rank, f in calls)
            errors.append([error(fit, truth) for fit in fits])
        yield snr, *np.mean(errors, axis=0)


def comparison() -> Rows:
    yield "The data's structure", "Has the best ELBO", "Least lead, nats"
    for true in list_cases(PUBLISHED):
        leads = []
        for seed in list_seeds(2):
            tensor = random_btd(SHAPE, cubes(*true), snr_db=10, random_state=seed)[0]
            elbos = {s: pbtd(tensor, cubes(*s), random_state=seed).elbo for s in PUBLISHED}
            leads.append(elbos.pop(true) - max(elbos.values()))
        yield true, format_count(np.greater(leads, 0)), f"{min(leads):,.0f}"


TABLES = (recovery, curves, comparison)
