"""Filling holes: the published traffic benchmarks, half-hidden real data, smoothness and speed.

python benchmarks/completion.py [PART ...] [--data FOLDER]
"""

from __future__ import annotations

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from _common import (
    best_time,
    data_file,
    error,
    heading,
    public_data,
    quietly,
    row,
    run_parts,
    timed,
)
from speed import MODELS, make, sweep_time
from tensorly.decomposition import parafac

from tensorly_pbtd import complete, pcp

SEEDS = range(1000, 1003)
#: RMSE of the best method, and of Bayesian Gaussian CP, in the transdim project's tables.
PUBLISHED = {
    ("hangzhou", "entries"): (25.90, 32.71),
    ("hangzhou", "days"): (29.03, 49.64),
    ("birmingham", "entries"): (13.38, 19.98),
    ("birmingham", "days"): (52.32, 57.07),
}
PEER_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)


def rmse(prediction: np.ndarray, tensor: np.ndarray, hidden: np.ndarray) -> float:
    return float(np.sqrt(np.mean((prediction - tensor)[hidden] ** 2)))


def masked_parafac(holed: np.ndarray, rank: int, seed: int, **options: Any) -> np.ndarray:
    mask = ~np.isnan(holed)
    start = np.where(mask, holed, np.nanmean(holed))
    with quietly():
        try:
            fit = parafac(start, rank, mask=1.0 * mask, random_state=seed, **options)
        except np.linalg.LinAlgError:
            return np.full(holed.shape, np.inf)
    return fit.to_tensor()


def traffic(folder: str | None) -> None:
    heading(
        "The published masks. Masked parafac has our heaviest rank, and its default 100 sweeps",
        [
            *("data", "hidden", "seed", "RMSE", "best published", "BGCP", "parafac"),
            *("coverage", "of the top twentieth", "rank", "s", "over parafac's"),
        ],
    )
    for (name, pattern), published in PUBLISHED.items():
        if (path := data_file(folder, f"{name}.npz")) is None:
            print(f"{name}.npz was not found. Give its folder with --data.")
            continue
        archive = np.load(path)
        tensor, kept = archive["X"].astype(float), archive[f"keep_{pattern}"]
        holed, hidden = np.where(kept, tensor, np.nan), ~kept & ~np.isnan(tensor)
        for seed in SEEDS:
            with quietly():
                result, seconds = timed(complete, holed, random_state=seed)
            rank = max(result.candidates, key=lambda candidate: candidate.weight).rank
            peer, peer_seconds = timed(masked_parafac, holed, rank, seed, init="random")
            covered = ((result.low <= tensor) & (tensor <= result.high))[hidden]
            top = result.filled[hidden] >= np.quantile(result.filled[hidden], 0.95)
            ours, theirs = (rmse(values, tensor, hidden) for values in (result.filled, peer))
            errors = (f"{value:.2f}" for value in (ours, *published, theirs))
            shares = covered.mean(), covered[top].mean()
            row(name, pattern, seed, *errors, *shares, rank, seconds, seconds / peer_seconds)


def real_sets(folder: str | None) -> Iterator[tuple[str, np.ndarray]]:
    kinetic = tl.datasets.load_kinetic()
    yield "IL-2", tl.datasets.load_IL2data().tensor
    yield "kinetic", np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    yield "COVID-19", tl.datasets.load_covid19_serology().tensor
    for name, file in (("amino acids", "claus.mat"), ("bread", "brod_v4.mat")):
        if (tensor := public_data(folder, file)) is not None:
            yield name, tensor


def half_hidden(folder: str | None) -> None:
    heading(
        "Half hidden. Masked parafac has the rank and start that did best on the hidden entries",
        ["data", "seed", "RMSE", "parafac", "its rank", "ratio", "coverage", "s"],
    )
    for name, tensor in real_sets(folder):
        for seed in SEEDS[: 1 if name == "kinetic" else None]:  # its peers take minutes
            hidden = (np.random.default_rng(seed).random(tensor.shape) < 0.5) & ~np.isnan(tensor)
            holed = np.where(hidden, np.nan, tensor)
            with quietly():
                result, seconds = timed(complete, holed, random_state=seed)
            theirs, rank = min(
                (rmse(masked_parafac(holed, rank, seed, init=init), tensor, hidden), rank)
                for rank in PEER_RANKS
                for init in ("svd", "random")
            )
            ours = rmse(result.filled, tensor, hidden)
            covered = ((result.low <= tensor) & (tensor <= result.high))[hidden]
            row(name, seed, ours, theirs, rank, ours / theirs, covered.mean(), seconds)


def smoothness(folder: str | None) -> None:
    heading(
        'RMSE of pcp with smooth="auto" over that without, with 80% hidden',
        ["data", "rank", "seed", "in order", "modes found", "shuffled", "modes found"],
    )
    sets = dict(real_sets(folder))
    for name, rank in (("amino acids", 3), ("kinetic", 4), ("IL-2", 4)):
        for seed in SEEDS if name in sets else ():
            rng, cells = np.random.default_rng(seed), list[Any]()
            for arrange in (np.arange, rng.permutation):
                tensor = sets[name][np.ix_(*map(arrange, sets[name].shape))]
                hidden = (rng.random(tensor.shape) < 0.8) & ~np.isnan(tensor)
                fit = partial(pcp, np.where(hidden, np.nan, tensor), rank, random_state=seed)
                with quietly():
                    fits = fit(smooth="auto"), fit()
                smooth, plain = (rmse(f.predict(), tensor, hidden) for f in fits)
                cells += [f"{smooth / plain:.3f}", fits[0].smooth or "none"]
            row(name, rank, seed, *cells)


def speed(_: str | None) -> None:
    heading(
        "With 90% missing: time over that of the complete tensor, and peak memory over the input's",
        ["shape", "model", "complete, s", "with holes, s", "ratio", "memory", "error"],
    )
    for shape in [(100, 100, 100), (200, 200, 200), (28, 64, 4392)]:
        for model, (_, _, fit) in MODELS.items():
            tensor, truth = make(shape, model, SEEDS[0])
            holed = np.where(np.random.default_rng(SEEDS[0]).random(shape) < 0.9, np.nan, tensor)
            whole, (result, seconds) = best_time(3, fit, tensor)[1], best_time(3, fit, holed)
            tracemalloc.start()
            fit(holed)
            memory = tracemalloc.get_traced_memory()[1] / tensor.nbytes
            tracemalloc.stop()
            size = "x".join(map(str, shape))
            row(size, model, whole, seconds, seconds / whole, memory, error(result, truth))

    heading("One CP sweep at 200x200x200, over one of the complete tensor", ["observed", "ratio"])
    tensor, fit = make((200,) * 3, "pcp")[0], MODELS["pcp"][2]
    for share in (0.5, 0.1, 0.03, 0.01):
        holed = np.where(np.random.default_rng(0).random(tensor.shape) < share, tensor, np.nan)
        row(f"{share:.0%}", sweep_time(fit, holed, 8) / sweep_time(fit, tensor))


if __name__ == "__main__":
    run_parts(__doc__, traffic, half_hidden, smoothness, speed)
