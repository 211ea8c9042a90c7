"""Block terms on real data: the search, unmixing, ill-conditioned fits and EEG.

python benchmarks/block_terms.py [PART ...] [--data FOLDER]
"""

from __future__ import annotations

from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
import scipy.io
import tensorly as tl
from _common import (
    best_time,
    correlated_cp,
    data_file,
    error,
    heading,
    public_data,
    quietly,
    row,
    run_parts,
    timed,
)
from paper import STRUCTURES, stands_above_noise
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve
from speed import tensorlab_cpd
from tensorly.decomposition import parafac

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd

SEEDS = range(1000, 1005)


def span(values: Any, form: str) -> str:
    return f"{min(values):{form}} to {max(values):{form}}"


def search(folder: str | None) -> None:
    heading(
        f"pbtd(X) over {len(SEEDS)} seeds, and its least lead on pcp and ptucker of the same seed",
        ["data", "ELBO", "spread", "over pcp", "over ptucker", "s"],
    )
    sets = {
        "IL-2": tl.datasets.load_IL2data().tensor,
        "COVID-19": tl.datasets.load_covid19_serology().tensor,
        "amino acids": public_data(folder, "claus.mat"),
        "Flow Injection": public_data(folder, "fia.mat"),
    }
    for name, tensor in sets.items():
        if tensor is None:
            continue
        with quietly():
            fits, seconds = zip(*(timed(pbtd, tensor, random_state=s) for s in SEEDS), strict=True)
            elbos = np.array([fit.elbo for fit in fits])
            leads = [
                min(elbos - [f(tensor, random_state=s).elbo for s in SEEDS]) for f in (pcp, ptucker)
            ]
        nats = (f"{value:,.0f}" for value in (np.ptp(elbos), *leads))
        row(name, span(elbos, ",.0f"), *nats, span(seconds, ".1f"))


def large_terms(_: str | None) -> None:
    heading(
        'L = 8, 6, 4 in 18x18x10 at 15 dB, rank="auto"',
        ["seeds", "exact", "error", "from the truth"],
    )
    ranks = [(n, n, 1) for n in (8, 6, 4)]

    def cases() -> Any:
        return (random_btd((18, 18, 10), ranks, snr_db=15, random_state=s) for s in count(SEEDS[0]))

    clear = (case for case in cases() if stands_above_noise(*case))
    for name, chosen in (("all directions above the noise", clear), ("all", cases())):
        runs = []
        for tensor, truth in islice(chosen, 20):
            with quietly():
                fit, ideal = pbtd(tensor, random_state=0), pbtd(tensor, ranks, init=truth)
            exact = sorted(fit.effective_ranks) == sorted(ranks)
            runs.append((exact, error(fit, truth), error(ideal, truth)))
        row(name, f"{sum(run[0] for run in runs)} of {len(runs)}", *np.mean(runs, axis=0)[1:])


def unmixing(folder: str | None) -> None:
    heading(
        "Samson, three (30, 30, 1) terms",
        ["seed", "mean angle", "worst", "mean error of the sum", "of a share", "residual", "s"],
    )
    paths = data_file(folder, "samson.mat"), data_file(folder, "samson_truth.npz")
    if None in paths:
        return
    cube, truth = (
        scipy.io.loadmat(paths[0])["V"].T.reshape(95, 95, -1, order="F"),
        np.load(paths[1]),
    )
    for seed in range(SEEDS[0], SEEDS[0] + 10):
        options = {"n_blocks": 3, "constraints": "nonneg", "sum_to_one": 2, "random_state": seed}
        fit, seconds = timed(pbtd, cube, (30, 30, 1), **options)
        a, b = (s / np.linalg.norm(s, axis=0) for s in (truth["spectra"], fit.factors[2]))
        pairs = linear_sum_assignment(angles := np.arccos(a.T @ b))
        maps = np.stack([a @ g[..., 0] @ b.T for g, (a, b, _) in fit.blocks], -1)[..., pairs[1]]
        misses = np.abs(maps.sum(-1) - 1).mean(), np.abs(maps - truth["abundances"]).mean()
        row(seed, angles[pairs].mean(), angles[pairs].max(), *misses, fit.relative_error, seconds)


def ill_conditioned(folder: str | None) -> None:
    heading(
        "Flow Injection, CP rank 12",
        ["seed", "residual", "s", "parafac's, 1,000 sweeps", "time over its"],
    )
    if (tensor := public_data(folder, "fia.mat")) is not None:
        for seed in SEEDS:
            with quietly():
                fit, seconds = best_time(3, pcp, tensor, 12, random_state=seed)
            als = partial(parafac, n_iter_max=1000, tol=0, svd="randomized_svd", random_state=seed)
            peer, theirs = best_time(3, als, tensor, 12)
            row(seed, fit.relative_error, seconds, error(peer, tensor), seconds / theirs)

    heading(
        "CP rank 5 at a cosine of 0.95, 40x40x40, 30 dB, over 20 seeds",
        ["call", "within 3% of a start at the truth", "median s"],
    )
    runs = []
    for seed in range(SEEDS[0], SEEDS[0] + 20):
        tensor, truth = correlated_cp((40, 40, 40), 5, 0.95, 30, seed)
        least = error(pcp(tensor, 5, init=truth), truth)
        outcomes = (
            best_time(3, f, tensor, 5) for f in (partial(pcp, random_state=seed), tensorlab_cpd)
        )
        runs.append([(error(fit, truth) <= 1.03 * least, seconds) for fit, seconds in outcomes])
    for name, (good, seconds) in zip(
        ("pcp", "pyTensorlab's cpd"), np.transpose(runs, (1, 2, 0)), strict=True
    ):
        row(name, f"{good.sum():.0f} of 20", np.median(seconds))


def eeg_tensor(folder: str | None) -> np.ndarray | None:
    """Channels x time-frequency x trials: Morlet amplitudes, centred across the channels."""
    if (path := data_file(folder, "eeglab_data_epochs_ica.set")) is None:
        return None
    header = scipy.io.loadmat(path, simplify_cells=True)["EEG"]
    shape, rate = [int(header[name]) for name in ("nbchan", "pnts", "trials")], header["srate"]
    signals = np.fromfile(path.with_suffix(".fdt"), "<f4").reshape(shape, order="F").astype(float)
    times, bands = np.arange(-rate // 2, rate // 2 + 1) / rate, []
    for frequency in np.geomspace(4, 40, 20):
        window = np.exp(-0.5 * (2 * np.pi * frequency * times / 4) ** 2)  # four cycles
        wavelet = window * np.exp(2j * np.pi * frequency * times) / np.linalg.norm(window)
        bands.append(np.abs(fftconvolve(signals, wavelet[None, :, None], "valid", axes=1))[:, ::4])
    tensor = np.concatenate(bands, axis=1)
    return tensor - tensor.mean(0)


def agreement(one: Any, other: Any) -> np.ndarray:
    """For each matched pair of blocks: the mean cosines of their first two modes, multiplied."""

    def cosine(a: np.ndarray, b: np.ndarray) -> float:
        return np.linalg.svd(np.linalg.qr(a)[0].T @ np.linalg.qr(b)[0])[1].mean()

    table = np.array(
        [[cosine(u[0], v[0]) * cosine(u[1], v[1]) for _, v in other.blocks] for _, u in one.blocks]
    )
    return table[linear_sum_assignment(table, maximize=True)]


def eeg(folder: str | None) -> None:
    if (tensor := eeg_tensor(folder)) is None:
        return
    heading(
        f"EEG, {'x'.join(map(str, tensor.shape))}, best of three seeds; odd against even trials",
        [
            "structure",
            "ELBO",
            "spread of the seeds",
            "s",
            "agreement",
            "blocks above 0.8",
            "error on the other half",
        ],
    )
    halves = tensor[..., ::2], tensor[..., 1::2]
    for blocks, rank in STRUCTURES:
        with quietly():
            call = partial(pbtd, rank=rank, n_blocks=blocks)
            fits, seconds = zip(
                *(timed(call, tensor, random_state=s) for s in SEEDS[:3]), strict=True
            )
            parts = [call(half, random_state=SEEDS[0]) for half in halves]
        misses = [
            error(tl.tucker_to_tensor((fit.core, [*fit.factors[:2], fit.transform(new, 2)])), new)
            for fit, new in zip(parts, halves[::-1], strict=True)
        ]
        elbos, scores = [fit.elbo for fit in fits], agreement(*parts)
        nats = f"{max(elbos):,.0f}", f"{np.ptp(elbos):,.0f}"
        stable = f"{np.sum(scores > 0.8)} of {blocks}"
        row((blocks, rank), *nats, np.median(seconds), scores.mean(), stable, np.mean(misses))


if __name__ == "__main__":
    run_parts(__doc__, search, large_terms, unmixing, ill_conditioned, eeg)
