"""The paper's synthetic study, and harder cases.

python benchmarks/paper.py [PART ...] [--quick] [--plot FILE]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from _common import correlated_cp, describe_machine, error, heading, quietly, row, timed
from tensorly import tucker_to_tensor

from tensorly_pbtd import btd, pbtd, pcp, ptucker, random_btd

SHAPE = (40, 40, 40)
STRUCTURES = [(12, 1), (6, 2), (4, 3), (3, 4), (2, 6), (1, 12)]
#: A column counts as above the noise if its energy is twice that of the strongest noise would be.
MARGIN = 2


def cubes(n_blocks: int, rank: int) -> list[tuple[int, ...]]:
    return [(rank,) * 3] * n_blocks


def curves(seeds: range, options: argparse.Namespace) -> None:
    fits = {
        f"{f.__name__}(4,{d})": partial(f, rank=cubes(4, d)) for d in (3, 6) for f in (pbtd, btd)
    }
    heading("Mean error on BTD(4,3) data", ["SNR, dB", *fits])
    levels, means = np.arange(-20, 31, 10 if options.quick else 5), []
    for snr in levels.tolist():
        errors = []
        for seed in seeds[:10]:
            tensor, truth = random_btd(SHAPE, cubes(4, 3), snr_db=snr, random_state=seed)
            with quietly():
                errors.append(
                    [
                        error(fit(tensor, random_state=seed, tol=1e-5), truth)
                        for fit in fits.values()
                    ]
                )
        means.append(np.mean(errors, axis=0).tolist())
        row(snr, *means[-1])
    if options.plot:
        import matplotlib.pyplot as plt

        plt.semilogy(levels, means, marker="o", label=list(fits))
        plt.gca().set(xlabel="SNR, dB", ylabel="relative error")
        plt.legend()
        plt.savefig(options.plot)


def table(seeds: range, _: argparse.Namespace) -> None:
    heading(
        "ELBO below the row's best (error) at 10 dB",
        ["data \\ fit", *STRUCTURES, "true structure wins"],
    )
    for true in STRUCTURES:
        runs = []
        for seed in seeds[:3]:
            tensor, truth = random_btd(SHAPE, cubes(*true), snr_db=10, random_state=seed)
            with quietly():
                fits = [pbtd(tensor, cubes(*fitted), random_state=seed) for fitted in STRUCTURES]
            runs.append([(max(f.elbo for f in fits) - fit.elbo, error(fit, truth)) for fit in fits])
        wins = sum(run[STRUCTURES.index(true)][0] == 0 for run in runs)
        row(
            true,
            *(f"{gap:.0f} ({e:.3f})" for gap, e in np.mean(runs, axis=0)),
            f"{wins} of {len(runs)}",
        )


def recovery(seeds: range, _: argparse.Namespace) -> None:
    columns = [
        "structure",
        "SNR, dB",
        "mean error",
        "from the truth",
        "within 3%",
        "converged",
        "s",
    ]
    heading("One default call, beside a start at the truth", columns)
    for structure, snr in [
        *((s, 10) for s in STRUCTURES),
        *(((4, 3), s) for s in (-20, -10, 0, 20, 30)),
    ]:
        runs = []
        for seed in seeds:
            tensor, truth = random_btd(SHAPE, cubes(*structure), snr_db=snr, random_state=seed)
            with quietly():
                fit, seconds = timed(pbtd, tensor, truth.block_ranks, random_state=seed)
                ideal = pbtd(tensor, truth.block_ranks, init=truth, random_state=seed)
            runs.append((error(fit, truth), error(ideal, truth), fit.converged, seconds))
        ours, best, converged, seconds = np.transpose(runs)
        counts = (
            f"{count:.0f} of {len(runs)}"
            for count in (np.sum(ours <= 1.03 * best), converged.sum())
        )
        row(structure, snr, ours.mean(), best.mean(), *counts, seconds.mean())


def stands_above_noise(tensor: np.ndarray, truth: Any) -> bool:
    variance = np.var(tensor - truth.to_tensor())
    edge = sum(np.sqrt(sorted(tensor.shape)[-2:])) ** 2
    return all(
        np.linalg.svd(np.moveaxis(core, n, 0).reshape(core.shape[n], -1))[1][-1] ** 2
        > MARGIN * edge * variance
        for core, _ in truth.blocks
        for n in range(core.ndim)
    )


def discovery(
    name: str, make: Callable[[int], tuple[Any, Any]], fit: Callable[..., Any], seeds: range
) -> None:
    runs = []
    for seed in seeds:
        tensor, truth = make(seed)
        with quietly():
            found, seconds = timed(fit, tensor, random_state=seed)
            known, their_seconds = timed(pbtd, tensor, truth.block_ranks, random_state=seed)
            ideal = pbtd(tensor, truth.block_ranks, init=truth, random_state=seed)
        exact = sorted(found.effective_ranks) == sorted(truth.block_ranks)
        clear = stands_above_noise(tensor, truth)
        errors = [error(f, truth) for f in (found, known, ideal)]
        runs.append((exact, clear, exact and clear, *errors, seconds, their_seconds))
    exact, clear, both = np.sum(runs, axis=0)[:3].astype(int)
    *errors, seconds, their_seconds = np.mean(runs, axis=0)[3:].tolist()
    row(name, f"{exact} of {len(runs)}", f"{both} of {clear}", *errors, seconds / their_seconds)


def plain(
    ranks: Sequence[Any], snr: float, shape: Sequence[int] = SHAPE
) -> Callable[[int], tuple[Any, Any]]:
    return lambda seed: random_btd(shape, ranks, snr_db=snr, random_state=seed)


DISCOVERY = [
    "case",
    "exact ranks",
    "where all stands above the noise",
    "mean error",
    "ranks given",
    "from the truth",
    "time / ranks given",
]


def structure(seeds: range, _: argparse.Namespace) -> None:
    heading("Finding the structure", DISCOVERY)
    for name, make, fit in [
        ("auto: BTD(4,3), 15 dB", plain(cubes(4, 3), 15), pbtd),
        (
            "auto: 2 x (1,1,1) + (3,3,3) + (5,5,5), 15 dB",
            plain([*cubes(2, 1), (3, 3, 3), (5, 5, 5)], 15),
            pbtd,
        ),
        (
            "auto: (4,4,1) + (3,3,1) + (2,2,1), 15 dB",
            plain([(4, 4, 1), (3, 3, 1), (2, 2, 1)], 15),
            pbtd,
        ),
        ("BTD(4,6) on BTD(4,3), 10 dB", plain(cubes(4, 3), 10), partial(pbtd, rank=cubes(4, 6))),
        ("pcp, rank 12 on rank 6, 10 dB", plain(cubes(6, 1), 10), partial(pcp, rank=12)),
        (
            "ptucker, (8,10,6) on (4,5,3), 10 dB",
            plain([(4, 5, 3)], 10),
            partial(ptucker, rank=(8, 10, 6)),
        ),
    ]:
        discovery(name, make, fit, seeds)


def altered(seed: int, cosine: float = 0.0, spread_db: float = 0.0) -> tuple[Any, Any]:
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


def collinear(seeds: range, _: argparse.Namespace) -> None:
    columns = ["cosine", "mean error", "from the truth", "within 3%", "auto finds rank 5"]
    heading("CP rank 5 at 30 dB, with this cosine between components in every mode", columns)
    for cosine in (0.8, 0.9, 0.95):
        runs = []
        for seed in seeds:
            tensor, truth = correlated_cp(SHAPE, 5, cosine, 30, seed)
            with quietly():
                fits = [pcp(tensor, 5, init=init, random_state=seed) for init in ("auto", truth)]
                found = len(pcp(tensor, random_state=seed).effective_ranks)
            runs.append((*(error(fit, truth) for fit in fits), found == 5))
        ours, best, exact = np.transpose(runs)
        counts = (f"{n:.0f} of {len(runs)}" for n in (np.sum(ours <= 1.03 * best), exact.sum()))
        row(cosine, ours.mean(), best.mean(), *counts)


def hard(seeds: range, _: argparse.Namespace) -> None:
    heading('Harder cases for rank="auto", at 15 dB', DISCOVERY)
    for name, make in [
        *(
            (f"BTD(3,3), subspaces at cosine {c}", partial(altered, cosine=c))
            for c in (0.7, 0.9, 0.97)
        ),
        ("BTD(3,3), strengths 20 dB apart", partial(altered, spread_db=20)),
        (
            "15^4: (3,3,3,3) + (2,2,2,2) + (2,2,1,1)",
            plain([(3,) * 4, (2,) * 4, (2, 2, 1, 1)], 15, (15,) * 4),
        ),
        ("18x18x10: L = 8, 6, 4", plain([(n, n, 1) for n in (8, 6, 4)], 15, (18, 18, 10))),
    ]:
        discovery(name, make, pbtd, seeds[:10])


if __name__ == "__main__":
    parts = {f.__name__: f for f in (curves, table, recovery, structure, hard, collinear)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--quick", action="store_true", help="one seed, and fewer noise levels")
    parser.add_argument("--seed", type=int, default=1000, help="the first of twenty")
    parser.add_argument("--plot", help="save the curves to this file")
    arguments = parser.parse_args()
    describe_machine()
    for part in arguments.parts or parts:
        parts[part](
            range(arguments.seed, arguments.seed + (1 if arguments.quick else 20)), arguments
        )
