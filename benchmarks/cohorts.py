"""Cohorts: one assay from another, visits on any day, and groups."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _common import (
    FIRST_SEED,
    Rows,
    format_span,
    list_cases,
    list_seeds,
    load_archive,
    pick,
    timed,
)
from scipy.interpolate import BSpline

from tensorly_pbtd import compare_groups, pcoupled, pcp, to_tensor

SEEDED = {"random_state": FIRST_SEED}
VISITS = {"center": "infant", "smooth": "day"} | SEEDED
Predictor = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]


def predict_by_coupling(known: np.ndarray, target: np.ndarray, new: np.ndarray) -> Any:
    """Return the prediction, and the standard deviation of a new measurement about it."""
    fit = pcoupled([known, target], pick("auto", 2), center=0, **SEEDED)
    mean, std = fit.predict([new, None], return_std=True)[1]
    return mean, np.hypot(std, fit[1].noise_std)


def predict_by_ridge(known: np.ndarray, target: np.ndarray, new: np.ndarray) -> Any:
    from sklearn.linear_model import RidgeCV

    return RidgeCV(np.geomspace(0.1, 1e5, 25)).fit(known, target).predict(new), None


def predict_by_mofa(is_sparse: bool, known: np.ndarray, target: np.ndarray, new: np.ndarray) -> Any:
    """MOFA is given the new samples too, with their second assay missing."""
    from mofapy2.run.entry_point import entry_point

    gap = np.full((len(new), target.shape[1]), np.nan)
    views = [np.vstack([known, new]) - known.mean(0), np.vstack([target, gap]) - target.mean(0)]
    with contextlib.redirect_stdout(io.StringIO()):
        mofa = entry_point()
        mofa.set_data_options(center_groups=False)
        mofa.set_data_matrix([[view] for view in views], likelihoods=["gaussian"] * 2)
        mofa.set_model_options(factors=pick(15, 2), spikeslab_weights=is_sparse)
        mofa.set_train_options(iter=pick(1000, 3), seed=1, quiet=True)
        mofa.build()
        mofa.run()
    scores = mofa.model.nodes["Z"].getExpectation()[len(known) :]
    return scores @ mofa.model.nodes["W"].getExpectation()[1].T + target.mean(0), None


def cross_validate(predict: Predictor, known: np.ndarray, target: np.ndarray, seed: int) -> Any:
    """Return R² beyond the mean over four folds, and the share within 95% intervals."""
    mean, guess, std = np.zeros((3, *target.shape))
    for hidden in np.array_split(np.random.default_rng(seed).permutation(len(known)), 4):
        kept = np.setdiff1d(range(len(known)), hidden)
        mean[hidden] = target[kept].mean(0)
        guess[hidden], std[hidden] = predict(known[kept], target[kept], known[hidden])
    explained = 1 - np.sum((target - guess) ** 2) / np.sum((target - mean) ** 2)
    return explained, np.mean(np.abs(target - guess) < 1.96 * std)


def assays() -> Rows:
    yield "Study", "Ours", "Within 95% intervals", "MOFA", "Ridge", "Developed on it"
    mice = {k: v for k, v in load_archive("nutrimouse").items() if k in ("gene", "lipid")}
    genes, lipids = ((mice[k] - mice[k].mean(0)) / mice[k].std(0) for k in ("gene", "lipid"))
    mrna, mirna, protein = (1.0 * load_archive("tcga")[k] for k in ("mrna", "mirna", "protein"))
    studies = {
        "nutrimouse, genes to lipids": (genes, lipids, "yes"),
        "TCGA, mRNA to protein": (mrna, protein, "yes"),
        "TCGA, miRNA to mRNA": (mirna, mrna, "no"),
    }
    predictors = [predict_by_coupling, predict_by_ridge]
    predictors += [partial(predict_by_mofa, is_sparse) for is_sparse in (True, False)]
    for name, (known, target, is_developed) in list_cases(studies.items()):
        ours, ridge, *mofas = (
            np.mean([cross_validate(predict, known, target, s) for s in list_seeds(2)], axis=0)
            for predict in predictors
        )
        cells = f"{max(mofa[0] for mofa in mofas):.2f}", f"{ridge[0]:.2f}"
        yield name, f"{ours[0]:.2f}", f"{ours[1]:.0%}", *cells, is_developed


def read_infants() -> tuple[Any, pd.Series]:
    """Return ECAM's centred log ratios, and each infant's delivery."""
    study = load_archive("ecam")
    logs = np.log(study["counts"] + 0.5)
    table = pd.DataFrame(logs - logs.mean(1, keepdims=True), columns=study["otu"])
    table = table.assign(infant=study["infant"], day=study["day"])
    tensor = to_tensor(table, ["infant", "day"], "OTU*", duplicates="mean")
    return tensor, pd.Series(study["delivery"]).groupby(study["infant"]).first()


def predict_visits(tensor: Any, seed: int) -> tuple[float, float, float]:
    """Return R² on hidden visits beyond a mean spline, the curves' travel, and the seconds."""
    infants, days = np.nonzero(tensor.notnull().values.any(2))
    values = tensor.values[infants, days]
    hidden = np.random.default_rng(seed).random(len(values)) < 0.15
    times = tensor.day.values[days]
    knots = np.pad(np.quantile(times, np.linspace(0, 1, 6)), 3, "edge")
    basis = BSpline.design_matrix(times, knots, 3).toarray()
    mean = basis @ np.linalg.lstsq(basis[~hidden], values[~hidden])[0]

    holed = tensor.copy()
    holed.values[infants[hidden], days[hidden]] = np.nan
    fit, seconds = timed(pcp, holed, 3, **VISITS)
    misses = (values - fit.predict()[infants, days])[hidden]
    curves = fit.factors[1]
    travel = np.abs(np.diff(curves, axis=0)).sum(0) / np.ptp(curves, axis=0)
    return 1 - np.sum(misses**2) / np.sum((values - mean)[hidden] ** 2), travel.max(), seconds


def visits() -> Rows:
    yield "ECAM at rank 3", "Ours"
    tensor, delivery = read_infants()
    explained, travel, seconds = np.array([predict_visits(tensor, s) for s in list_seeds(8)]).T
    yield "R² on hidden visits", f"{explained.mean():.3f} ({format_span(explained, '.3f')})"
    yield "a curve's travel, over its range", f"at most {travel.max():.1f}"
    yield "seconds", format_span(seconds, ".1f")

    fit = pcp(tensor, 3, **VISITS)
    adjusted = np.sort(compare_groups(fit, delivery).p_adjusted)
    yield "adjusted p, by delivery", ", ".join(f"{p:.1g}" for p in adjusted)
    rng = np.random.default_rng(FIRST_SEED)
    shuffles = (rng.permutation(len(delivery)) < 10 for _ in range(pick(1000, 2)))
    is_found = [compare_groups(fit, group).p_adjusted.min() < 0.05 for group in shuffles]
    yield "shuffled groups of 10 and 32, with any below 0.05", f"{np.mean(is_found):.1%}"


TABLES = (assays, visits)
