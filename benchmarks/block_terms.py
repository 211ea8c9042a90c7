"""Finding a block structure, in synthetic and in real data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from _common import Rows, error, format_count, list_cases, list_seeds, load_mat, pick
from _studies import STUDIES
from paper import SHAPE, cubes
from tensorly import tucker_to_tensor

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd


def draw_plain(ranks: Sequence[Any], shape: Sequence[int], seed: int) -> tuple[Any, Any]:
    return random_btd(shape, ranks, snr_db=15, random_state=seed)


def draw_altered(seed: int, cosine: float = 0.0, spread_db: float = 0.0) -> tuple[Any, Any]:
    """BTD(3,3) at 15 dB, with subspaces at about this cosine, or strengths this far apart."""
    rng = np.random.default_rng(seed)
    truth = random_btd(SHAPE, cubes(3, 3), random_state=rng)[1]
    for factor in truth.factors:
        shared = np.linalg.qr(rng.standard_normal((len(factor), 3)))[0]
        for block in np.split(factor, 3, axis=1):
            block[:] = np.linalg.qr(np.sqrt(cosine) * shared + np.sqrt(1 - cosine) * block)[0]
    truth.core *= np.repeat(10 ** (-np.linspace(0, spread_db, 3) / 20), 3)
    signal = tucker_to_tensor(truth)
    return signal + 10 ** (-15 / 20) * signal.std() * rng.standard_normal(SHAPE), truth


def structure() -> Rows:
    yield "Data", "`rank`", "Exact ranks", "Error", "From the truth"
    thin, large = ([(n, n, 1) for n in sizes] for sizes in ((4, 3, 2), (8, 6, 4)))
    cases: list[tuple[str, Any, Callable[[int], tuple[Any, Any]]]] = [
        ("BTD(4,3)", "auto", partial(draw_plain, cubes(4, 3), SHAPE)),
        (
            "cubes of 1, 1, 3, 5",
            "auto",
            partial(draw_plain, [*cubes(2, 1), *cubes(1, 3), *cubes(1, 5)], SHAPE),
        ),
        ("L = 4, 3, 2", "auto", partial(draw_plain, thin, SHAPE)),
        ("L = 4, 3, 2", ("auto", "auto", 1), partial(draw_plain, thin, SHAPE)),
        ("L = 8, 6, 4 in 18x18x10", "auto", partial(draw_plain, large, (18, 18, 10))),
        ("BTD(3,3), cosine 0.9", "auto", partial(draw_altered, cosine=0.9)),
        ("BTD(3,3), cosine 0.97", "auto", partial(draw_altered, cosine=0.97)),
        ("BTD(3,3), 20 dB apart", "auto", partial(draw_altered, spread_db=20)),
    ]
    for name, rank, draw in list_cases(cases):
        runs = []
        for seed in list_seeds(5):
            tensor, truth = draw(seed)
            found = pbtd(tensor, rank, random_state=seed)
            ideal = pbtd(tensor, truth.block_ranks, init=truth, random_state=seed)
            is_exact = sorted(found.effective_ranks) == sorted(truth.block_ranks)
            runs.append((is_exact, error(found, truth), error(ideal, truth)))
        exact, *errors = np.transpose(runs)
        yield name, f"`{rank!r}`".replace("'", '"'), format_count(exact), *np.mean(errors, axis=1)


def search() -> Rows:
    yield "Data", "Spread over seeds", "Lead on `pcp`", "Lead on `ptucker`"
    loaders = {name: STUDIES[name].load for name in ("IL-2", "COVID-19", "amino acids")}
    for name, load in list_cases((loaders | {"Flow Injection": partial(load_mat, "fia")}).items()):
        ours, *others = (
            np.array(
                [f(load(), max_rank=pick(None, 2), random_state=s).elbo for s in list_seeds(2)]
            )
            for f in (pbtd, pcp, ptucker)
        )
        yield name, *(f"{nats:,.0f}" for nats in (np.ptp(ours), *np.min(ours - others, axis=1)))


TABLES = (structure, search)
