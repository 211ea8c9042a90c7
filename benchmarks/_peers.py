"""Least-squares fits by other libraries, as their users would make them."""

from __future__ import annotations

import contextlib
import io
from typing import Any

import numpy as np
import tensorly as tl
from _common import pick
from tensorly.decomposition import non_negative_parafac_hals, parafac

#: The usual reading of the core consistency, in per cent: above this a model is valid.


def silence() -> Any:
    return contextlib.redirect_stdout(io.StringIO())


def fit_masked(holed: np.ndarray, rank: int, seed: int, **options: Any) -> Any:
    mask = ~np.isnan(holed)
    start = np.where(mask, holed, np.nanmean(holed))
    return parafac(
        start, rank, mask=None if mask.all() else 1.0 * mask, random_state=seed, **options
    )


def fit_nonneg(holed: np.ndarray, rank: int, seed: int) -> Any:
    """HALS takes no mask, so the holes are filled from the model between runs of ten sweeps."""
    holes, fit = np.isnan(holed), "random"
    filled = np.where(holes, np.nanmean(holed), holed)
    for _ in range(10):
        fit = non_negative_parafac_hals(filled, rank, 10, init=fit, random_state=seed)
        filled[holes] = fit.to_tensor()[holes]
    return fit


def fit_best_start(holed: np.ndarray, rank: int, is_nonneg: bool) -> Any:
    """Return the best CP fit from three random starts."""
    fits = [
        fit_nonneg(holed, rank, seed) if is_nonneg else fit_masked(holed, rank, seed, init="random")
        for seed in range(pick(3, 1))
    ]
    return min(fits, key=lambda fit: np.nansum((fit.to_tensor() - holed) ** 2))


def fit_tensorlab(tensor: np.ndarray, rank: int = 12) -> Any:
    import pytensorlab

    with silence():
        return tl.cp_tensor.CPTensor((None, list(pytensorlab.cpd(tensor, rank)[0].factors)))


def fit_matcouply(slices: np.ndarray, rank: int) -> list[np.ndarray]:
    """Return the amounts, stacked profiles and spectra of the best of three non-negative starts."""
    from matcouply.decomposition import parafac2_aoadmm

    runs = [
        parafac2_aoadmm(list(slices), rank, non_negative=True, return_errors=True, random_state=s)
        for s in range(pick(3, 1))
    ]
    amounts, profiles, spectra = min(runs, key=lambda run: run[1].rec_errors[-1])[0][1]
    return [amounts, np.vstack(profiles), spectra]
