"""Missing values, the coverage of intervals, uneven noise, and the chemical data sets.

python benchmarks/uncertainty.py [missing coverage loadings noise heldout chemistry] [--data FOLDER]

FOLDER holds any of fia.mat, claus.mat, dorrit.mat and brod_v4.mat; rows without data are left out.
"""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import tensorly as tl
from _common import (
    best_correlations,
    correlated_cp,
    error,
    heading,
    public_data,
    quietly,
    row,
    run_parts,
    timed,
)
from scipy.optimize import linear_sum_assignment
from tensorly.decomposition import non_negative_parafac, parafac

from tensorly_pbtd import pbtd, pcp, random_btd

SHAPE, SEEDS = (40, 40, 40), range(1000, 1020)


def hide(tensor: np.ndarray, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The tensor with holes, and where the new ones are."""
    hidden = (np.random.default_rng([seed, 1]).random(tensor.shape) < share) & ~np.isnan(tensor)
    return np.where(hidden, np.nan, tensor), hidden


def covered(bounds: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> float:
    return float(np.mean((bounds[0] <= values) & (values <= bounds[1])))


def missing(_: str | None) -> None:
    heading(
        "BTD(4,3) at 10 dB with random holes", ["missing", "mean error", "worst", "time / complete"]
    )
    for share, seeds in ((0.5, SEEDS), (0.75, SEEDS[:5]), (0.9, SEEDS[:5])):
        runs = []
        for seed in seeds:
            tensor, truth = random_btd(SHAPE, 3, n_blocks=4, snr_db=10, random_state=seed)
            fit = partial(timed, pbtd, rank=3, n_blocks=4, random_state=seed)
            result, seconds = fit(hide(tensor, share, seed)[0])
            runs.append((error(result, truth), seconds, fit(tensor)[1]))
        errors, seconds, complete = np.transpose(runs)
        row(f"{share:.0%}", errors.mean(), errors.max(), seconds.sum() / complete.sum())


def coverage(_: str | None) -> None:
    columns = [
        "model",
        "SNR, dB",
        "signal, complete",
        "signal, half missing",
        "held-out observations",
    ]
    heading("Coverage of 95% intervals, mean of five seeds", columns)
    for name, ranks in (
        ("CP 6", [(1, 1, 1)] * 6),
        ("Tucker (6,5,4)", [(6, 5, 4)]),
        ("BTD(4,3)", [(3, 3, 3)] * 4),
    ):
        for snr in (-15, -10, 0, 10, 20):
            runs = []
            for seed in SEEDS[:5]:
                tensor, truth = random_btd(SHAPE, ranks, snr_db=snr, random_state=seed)
                holed, hidden = hide(tensor, 0.5, seed)
                with quietly():
                    fits = [pbtd(data, ranks, random_state=seed) for data in (tensor, holed)]
                held_out = covered(fits[1].interval(indices=hidden, noise=True), tensor[hidden])
                runs.append(
                    [*(covered(fit.interval(), truth.to_tensor()) for fit in fits), held_out]
                )
            row(name, snr, *(f"{share:.1%}" for share in np.mean(runs, axis=0)))


def loading_coverage(fit: Any, factors: list[np.ndarray]) -> float:
    cosines = [true.T @ fitted for true, fitted in zip(factors, fit.factors, strict=True)]
    rows, order = linear_sum_assignment(np.abs(np.prod(cosines, axis=0)), maximize=True)
    inside = [
        np.abs(q.mean[:, order] - true * np.sign(cosine[rows, order])) <= 1.96 * q.std[:, order]
        for q, true, cosine in zip(fit.posterior.factors, factors, cosines, strict=True)
    ]
    return float(np.mean(np.vstack(inside)))


def loadings(_: str | None) -> None:
    heading(
        "Coverage of CP loadings, rank 3 in 20x20x20 at 20 dB",
        ["cosine between components", "variational", "sampled"],
    )
    for cosine in (0.0, 0.5, 0.8):
        runs = []
        for seed in SEEDS[:5]:
            tensor, (_, factors) = correlated_cp((20, 20, 20), 3, cosine, 20, seed)
            with quietly():
                fits = [
                    pcp(tensor, 3, inference=how, random_state=seed)
                    for how in ("variational", "sampling")
                ]
            runs.append([loading_coverage(fit, factors) for fit in fits])
        row(cosine, *(f"{share:.1%}" for share in np.mean(runs, axis=0)))


def noise(_: str | None) -> None:
    columns = ["shape", "SNR, dB", "correlation of log levels", "error ratio", "rough limit"]
    heading("CP rank 4, with the first mode's noise levels spanning a factor of 100", columns)
    for shape, snr in product([SHAPE, (20, 60, 60)], (0, 10)):
        runs = []
        for seed in SEEDS[:5]:
            rng = np.random.default_rng(seed)
            signal = random_btd(shape, 1, n_blocks=4, random_state=rng)[0]
            levels = rng.permutation(np.geomspace(1, 100, shape[0]))
            levels *= signal.std() * 10 ** (-snr / 20) / np.sqrt(np.mean(levels**2))
            tensor = signal + levels[:, None, None] * rng.standard_normal(shape)
            fit, plain = (pcp(tensor, 4, noise=modes, random_state=seed) for modes in (0, None))
            agreement = np.corrcoef(np.log(fit.noise_std), np.log(levels))[0, 1]
            runs.append((agreement, error(fit, signal), error(plain, signal)))
        agreement, ours, theirs = np.mean(runs, axis=0).tolist()
        # No weighting helps a noisy slice's own loadings.
        limit = float(np.sqrt(shape[0] / sum(shape)))
        row("x".join(map(str, shape)), snr, f"{agreement:.4f}", ours / theirs, limit)


def masked_peer(function: Any, tensor: np.ndarray, rank: int, init: str = "svd") -> Any:
    mask = 1.0 * ~np.isnan(tensor)
    return function(np.nan_to_num(tensor), rank, init=init, mask=mask, random_state=0)


def heldout(folder: str | None) -> None:
    columns = [
        "data",
        "pcp(rank=12)",
        "in use",
        "masked parafac",
        "its best rank and start",
        "ratio",
        "95% coverage",
    ]
    heading("Held-out error with half the entries hidden, mean of three splits", columns)
    kinetic = tl.datasets.load_kinetic()
    for name, tensor in {
        "COVID-19 serology": tl.datasets.load_covid19_serology().tensor,
        "IL-2": tl.datasets.load_IL2data().tensor,
        "kinetic": np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
        "amino acids": public_data(folder, "claus.mat"),
        "bread": public_data(folder, "brod_v4.mat"),
    }.items():
        if tensor is None:
            continue
        runs, settings = [], list(product((2, 4, 6, 8, 12), ("svd", "random")))
        for seed in SEEDS[:3]:
            holed, hidden = hide(tensor, 0.5, seed)
            with quietly():
                fit = pcp(holed, 12, random_state=seed)
                fits = [fit, *(masked_peer(parafac, holed, *setting) for setting in settings)]
            share = covered(fit.interval(indices=hidden, noise=True), tensor[hidden])
            runs.append(
                [
                    share,
                    len(fit.effective_ranks),
                    *(error(f.to_tensor()[hidden], tensor[hidden]) for f in fits),
                ]
            )
        share, used, ours, *peers = np.mean(runs, axis=0).tolist()
        row(
            name,
            ours,
            used,
            min(peers),
            settings[np.argmin(peers)],
            ours / min(peers),
            f"{share:.1%}",
        )


def chemistry(folder: str | None) -> None:
    if (fia := public_data(folder, "fia.mat")) is not None:
        heading(
            "Flow Injection, one default call", ["structure", "relative residual", "sweeps", "s"]
        )
        for n_blocks, rank in [(12, 1), (6, 2), (4, 3), (3, 4), (2, 6), (1, 12)]:
            fit, seconds = timed(pbtd, fia, rank, n_blocks=n_blocks, random_state=SEEDS[0])
            row((n_blocks, rank), fit.relative_error, fit.n_iter, seconds)

    def show(name: str, fit: Any, known: np.ndarray) -> None:
        row(name, ", ".join(f"{value:.4f}" for value in best_correlations(fit.factors[0], known)))

    heading("Each known concentration's best correlation with a component", ["fit", "correlations"])
    if (amino := public_data(folder, "claus.mat")) is not None:
        known = public_data(folder, "claus.mat", "y")
        show("amino acids, pcp rank 8", pcp(amino, 8, random_state=SEEDS[0]), known)
        show(
            "amino acids, non-negative rank 6",
            pcp(amino, 6, constraints="nonneg", random_state=SEEDS[0]),
            known,
        )
        show("amino acids, parafac rank 8", parafac(amino, 8, init="random", random_state=0), known)
    if (dorrit := public_data(folder, "dorrit.mat", "EEM.data")) is not None:
        known = public_data(folder, "dorrit.mat", "Y.data")
        for rank in (4, 5, 6, 8):
            show(
                f"Dorrit, non-negative rank {rank}",
                pcp(dorrit, rank, constraints="nonneg", random_state=SEEDS[0]),
                known,
            )
            with quietly():
                show(
                    f"Dorrit, non_negative_parafac rank {rank}",
                    masked_peer(non_negative_parafac, dorrit, rank, "random"),  # its better start
                    known,
                )


if __name__ == "__main__":
    run_parts(__doc__, missing, coverage, loadings, noise, heldout, chemistry)
