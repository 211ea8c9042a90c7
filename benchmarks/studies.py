"""Real studies with a known or a published answer, beside the best peer."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.io
from _common import (
    FIRST_SEED,
    Rows,
    correlate_worst,
    error,
    find_file,
    hide_entries,
    list_cases,
    load_archive,
    load_mat,
    match_components,
    measure_coverage,
    pick,
)
from _peers import fit_best_start, fit_masked, fit_matcouply
from _studies import NONNEG
from tensorly.decomposition import parafac2
from tensorly.regression import CP_PLSR

from matlab_bridge import load_tensor
from tensorly_pbtd import calibrate, complete, pbtd, pcoupled, pcp, pparafac2

HEADER = ("Study", "Question", "Reference", "Ours", "Best peer", "Developed on it")
SEEDED = {"random_state": FIRST_SEED}
#: Dorrit's other samples are corrupted.
GOOD_SAMPLES = np.r_[0, 5:27]
#: The least RMSE in the transdim project's tables, with entries hidden and with whole days.
PUBLISHED_ERRORS = {"Birmingham": (13.38, 52.32), "Hangzhou": (25.90, 29.03)}
#: The least published mean spectral angle, in radians.
PUBLISHED_ANGLES = {"Samson": 0.027, "Jasper Ridge": 0.038}


def predict_by_npls(tensor: np.ndarray, known: np.ndarray, is_standard: np.ndarray) -> np.ndarray:
    """Return each analyte's least RMSE over the ranks, in hindsight."""
    tensor, errors = np.nan_to_num(tensor), []
    for rank in range(1, min(pick(9, 2), int(is_standard.sum()))):
        model = CP_PLSR(rank).fit(tensor[is_standard], known[is_standard])
        misses = model.predict(tensor[~is_standard]) - known[~is_standard]
        errors.append(np.sqrt(np.mean(misses**2, axis=0)))
    return np.min(errors, axis=0)


def amounts() -> Rows:
    yield HEADER
    included = load_tensor(find_file("dorrit.mat"), labelled=True)  # as its owners cleaned it
    sets = {
        "Flow Injection": (load_mat("fia"), load_mat("fia", "y")),
        "Dorrit": (included.values, load_mat("dorrit", "Y")[included["Sample_number"].values - 1]),
    }
    for name, (tensor, known) in list_cases(sets.items()):
        is_standard = np.arange(len(known)) % 2 == 0
        standards = np.where(is_standard[:, None], known, np.nan)
        found = calibrate(tensor, standards, pick("stable", 3), **NONNEG, **SEEDED)
        ours = np.sqrt(np.mean((found.estimate - known)[~is_standard] ** 2, axis=0))
        errors = (
            rmse / known.std(0) for rmse in (ours, predict_by_npls(tensor, known, is_standard))
        )
        cells = (", ".join(f"{share:.0%}" for share in shares) for shares in errors)
        yield name, "error of amounts", "known", *cells, "yes"


def sources() -> Rows:
    yield HEADER
    tensor, known = load_mat("dorrit", "EEM.data")[:, :: pick(4, 12)], load_mat("dorrit", "Y.data")
    fits = pcp(tensor, 4, likelihood="auto", **NONNEG, **SEEDED), fit_best_start(tensor, 4, True)
    cells = (correlate_worst(fit.factors[0][GOOD_SAMPLES], known[GOOD_SAMPLES]) for fit in fits)
    yield "Dorrit, uncleaned", "worst correlation", "known", *cells, "yes"
    tensor, known = load_mat("fia")[:, :: pick(1, 5), :: pick(1, 5)], load_mat("fia", "y")
    options = {"n_blocks": pick("stable", 3), "noise": [1, 2], "inference": "variational"}
    fit = pbtd(tensor, (1, "auto", "auto"), **options, **NONNEG, **SEEDED)
    cells = (
        f"{correlate_worst(f.factors[0], known):.4f}"
        for f in (fit, fit_best_start(tensor, 6, True))
    )
    yield "Flow Injection", "worst correlation", "known", *cells, "yes"


def materials() -> Rows:
    yield HEADER
    samson = scipy.io.loadmat(find_file("samson.mat"))["V"].T.reshape(95, 95, -1, order="F")
    jasper = load_archive("jasper")
    for name, cube, truth in list_cases(
        [("Samson", samson, load_archive("samson_truth")), ("Jasper Ridge", jasper["X"], jasper)]
    ):
        unmix, count = (
            partial(pbtd, cube, (30, 30, 1), sum_to_one=2, **SEEDED),
            truth["spectra"].shape[1],
        )
        fit = unmix(n_blocks=count)
        cosines, order = match_components([truth["spectra"]], [fit.factors[2]])
        shares = np.moveaxis(fit.matrices()[order], 0, 2)
        yield (
            name,
            "spectral angle",
            "known",
            np.arccos(cosines).mean(),
            PUBLISHED_ANGLES[name],
            "yes",
        )
        yield (
            name,
            "RMSE of shares",
            "known",
            np.sqrt(np.mean((shares - truth["abundances"]) ** 2)),
            "",
            "yes",
        )
        yield name, "materials", count, len(unmix().block_ranks), "", "yes"


def shifts() -> Rows:
    yield HEADER
    sets, scores = dict(load_archive("roald")), []
    for n in list_cases(range(5, 10)):
        truth = [sets["A"][n], np.vstack(sets["B"][n]), sets["C"][n]]
        fit = pparafac2(sets["X"][n], 3, **NONNEG, **SEEDED)
        fits = (
            [fit.amounts, np.vstack(fit.profiles), fit.factors[2]],
            fit_matcouply(sets["X"][n], 3),
        )
        scores.append([match_components(truth, factors)[0].mean() for factors in fits])
    yield "Roald (simulated)", "factor match", "known", *np.median(scores, axis=0), "no"
    tea = load_archive("tea")["X"]
    peers = [parafac2(tea, 4, pick(2000, 5), random_state=s) for s in range(pick(3, 1))]
    ours = pparafac2(tea, 4, **SEEDED).relative_error
    yield "tea", "residual", "", ours, min(error(peer, tea) for peer in peers), "yes"


def explain_hidden(tensor: np.ndarray, hidden: np.ndarray, prediction: Any) -> str:
    return f"{1 - error(prediction[hidden], tensor[hidden]) ** 2:.2f}"


def coupling() -> Rows:
    yield HEADER
    sets = [load_archive("hiv")[name] for name in ("X", "glycans")]
    holed, hidden = zip(*map(hide_entries, sets, (0.1, 0.2), 2 * [FIRST_SEED]), strict=True)
    fit = pcoupled(list(holed), pick("auto", 2), **SEEDED)
    for n, name in enumerate(("serology", "glycans")):
        peers = (fit_masked(holed[n], r, 0, init="random") for r in list_cases((1, 2, 4, 6, 12)))
        best = min(
            (p.to_tensor() for p in peers), key=lambda p: error(p[hidden[n]], sets[n][hidden[n]])
        )
        cells = (explain_hidden(sets[n], hidden[n], p) for p in (fit[n].predict(), best))
        yield f"HIV {name}", "coupled R²", "hidden", *cells, "yes"


def traffic() -> Rows:
    yield HEADER
    for name, published in list_cases(PUBLISHED_ERRORS.items()):
        archive = load_archive(name.lower())
        for pattern, least in list_cases(zip(("entries", "days"), published, strict=True)):
            tensor, kept = archive["X"].astype(float), archive[f"keep_{pattern}"]
            result = complete(np.where(kept, tensor, np.nan), max_rank=pick(None, 2), **SEEDED)
            hidden = ~kept & ~np.isnan(tensor)
            rmse = np.sqrt(np.mean((result.filled - tensor)[hidden] ** 2))
            share = measure_coverage((result.low[hidden], result.high[hidden]), tensor[hidden])
            yield name, f"RMSE, {pattern}", "hidden", f"{rmse:.1f} ({share:.0%})", least, "yes"


TABLES = (amounts, sources, materials, shifts, coupling, traffic)
