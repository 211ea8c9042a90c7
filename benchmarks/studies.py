"""Real studies with a known or a published answer, beside the best peer."""

from __future__ import annotations

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import scipy.io
import xarray as xr
from _common import (
    FIRST_SEED,
    Rows,
    correlate_worst,
    error,
    find_file,
    format_count,
    hide_entries,
    list_cases,
    list_seeds,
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
from tensorly_pbtd import calibrate, complete, pbtd, pcoupled, pcp, pparafac2, to_tensor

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
    in_dorrit = load_mat("dorrit", "Y")[included["Sample_number"].values - 1]
    flow, in_flow = load_mat("fia"), load_mat("fia", "y")
    mixture = (in_dorrit / in_dorrit.std(0))[:, :2].sum(1, keepdims=True)
    dyes = load_archive("ife2")
    sets = {
        "Flow Injection": (flow, in_flow, NONNEG, "yes"),
        "Dorrit": (included.values, in_dorrit, NONNEG, "yes"),
        "Flow Injection, a sum of two": (
            flow,
            in_flow[:, [0]] + in_flow[:, [2]],
            NONNEG,
            "in part",
        ),
        "Dorrit, a sum of two": (included.values, mixture, NONNEG, "in part"),
        "two dyes": (dyes["X"].astype(float), dyes["truth0"], NONNEG, "no"),
        "bread's salt": (load_mat("brod_v4"), load_mat("brod_v4", "salt").reshape(-1, 1), {}, "no"),
    }
    for name, (tensor, known, options, is_seen) in list_cases(sets.items()):
        is_unknown = np.arange(len(known)) % 2 == 1
        standards = np.where(is_unknown[:, None], np.nan, known)
        found = calibrate(tensor, standards, pick("stable", 3), **options, **SEEDED)
        rmse = np.sqrt(np.mean((found.estimate - known)[is_unknown] ** 2, axis=0))
        ours, theirs = (
            ", ".join(f"{share:.0%}" for share in errors / known.std(0))
            for errors in (rmse, predict_by_npls(tensor, known, ~is_unknown))
        )
        share = measure_coverage((found.low[is_unknown], found.high[is_unknown]), known[is_unknown])
        yield name, "error of amounts", "known", f"{ours} ({share:.0%})", theirs, is_seen


def yields() -> Rows:
    yield HEADER
    plate = load_archive("cyanation")
    runs = xr.DataArray(plate["X"], {name: plate[name] for name in ("run", "time", "nm")})
    product, standard = (
        to_tensor(runs, blank="gradient_97", keep={"time": window})
        for window in ((2.60, 2.80), (3.69, 3.84))
    )
    is_product = np.char.startswith(plate["standards"], "product")
    percent = is_product * plate["standard_amounts"] / 0.06 * 100
    known = dict(zip(plate["standards"], percent, strict=True))
    reference = plate["mocca_yield_percent"]

    errors, shares = [], []
    for seed in list_seeds(5):
        fit = partial(pparafac2, rank=pick("auto", 1), random_state=seed, **NONNEG)
        found = calibrate(fit(product), known, internal_standard=fit(standard))
        errors.append(np.sqrt(np.mean((found.estimate[:84] - reference) ** 2)))
        # The reference is rounded to whole points.
        shares.append(measure_coverage((found.low[:84] - 0.5, found.high[:84] + 0.5), reference))
    ratios = product.sum(("time", "nm")) / standard.sum(("time", "nm"))
    line = np.polyfit(ratios.sel(run=list(known)), percent, 1)
    plain = np.sqrt(np.mean((np.polyval(line, ratios[:84]) - reference) ** 2))
    ours = f"{min(errors):.1f} to {max(errors):.1f} ({np.mean(shares):.0%})"
    yield "cyanation", "RMSE of yields", "MOCCA's", ours, f"{plain:.1f}", "yes"


def faults() -> Rows:
    yield HEADER
    wafers = load_archive("etch")
    runs = np.split(wafers["rows"].astype(float), np.cumsum(wafers["lengths"])[:-1])
    is_faulty = wafers["faulty"]
    is_fitted = ~is_faulty & (np.cumsum(~is_faulty) % 2 == 1)
    fitted = list(compress(runs, is_fitted))
    fit = pparafac2(fitted, pick(5, 1), center=[0, 1], scale=2, **SEEDED)
    is_flagged = np.isin(np.arange(len(runs)), fit.diagnose(runs, new=True).outliers)
    found, false = (format_count(is_flagged[own]) for own in (is_faulty, ~is_faulty & ~is_fitted))
    yield "etch", "faulty wafers", "known", f"{found} ({false})", "", "no"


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


TABLES = (amounts, yields, faults, sources, materials, shifts, coupling, traffic)
