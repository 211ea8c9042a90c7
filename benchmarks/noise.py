"""Scatter, outliers, known errors, counts and binary values.

python benchmarks/noise.py [PART ...] [--data FOLDER]

FOLDER holds any of dorrit.mat, kinship.npz and portsurvey.npz; parts without data are left out.
"""

from __future__ import annotations

import contextlib
import io
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from _common import data_file, error, heading, public_data, quietly, row, run_parts, timed
from scipy import special
from scipy.optimize import linear_sum_assignment

from tensorly_pbtd import pcp
from tensorly_pbtd.api.options import Options
from tensorly_pbtd.api.requests import read_request
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.runtime.threads import single_thread
from tensorly_pbtd.workflows.preparation import prepare_fit

SHAPE, SEEDS = (40, 30, 20), range(1000, 1010)


def cp_signal(rng: np.random.Generator, nonnegative: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Rank 3, with a mean of one if it is non-negative, and otherwise a spread of one."""
    draw = rng.standard_exponential if nonnegative else rng.standard_normal
    factors = [draw((length, 3)) for length in SHAPE]
    signal = tl.cp_to_tensor((None, factors))
    size = signal.mean() if nonnegative else signal.std()
    return signal / size, [factors[0] / size, *factors[1:]]


def span(values: Any, form: str = ".3g") -> str:
    return f"{np.min(values):{form}} to {np.max(values):{form}}"


def count(flags: Any) -> str:
    return f"{int(np.sum(flags))} of {len(flags)}"


def matched(similarity: np.ndarray) -> np.ndarray:
    return similarity[linear_sum_assignment(similarity, maximize=True)]


def dorrit(folder: str | None) -> None:
    if (tensor := public_data(folder, "dorrit.mat", "EEM.data")) is None:
        return
    known = public_data(folder, "dorrit.mat", "Y.data")
    good = np.r_[0, 5:27]  # the others are fitted too, but their concentrations are in doubt
    heading(
        "Dorrit, every fourth emission wavelength, non-negative rank 4",
        ["options", "median correlations", "all at least 0.97", "s", "chosen"],
    )
    for options in ({}, {"noise": [0, (1, 2)]}, {"likelihood": "auto"}):
        scores, times, chosen = [], [], set()
        for seed in SEEDS:
            with quietly():
                fit, seconds = timed(
                    pcp, tensor[:, ::4], 4, constraints="nonneg", random_state=seed, **options
                )
            scores.append(matched(np.corrcoef(known[good].T, fit.factors[0][good].T)[:4, 4:]))
            times.append(seconds)
            chosen.add(f"{fit.likelihood} {list(fit.posterior.noise.modes)}")
        medians = ", ".join(f"{value:.3f}" for value in np.median(scores, axis=0))
        row(options, medians, count(np.min(scores, axis=1) >= 0.97), span(times), sorted(chosen))


def portsurvey(folder: str | None) -> None:
    if (path := data_file(folder, "portsurvey.npz")) is None:
        return
    data = np.load(path)
    heading(
        "PortSurvey, raw, non-negative rank 6", ["options", "matched at 0.95", "congruences", "s"]
    )
    for options in ({}, {"noise": [0, (1, 2)]}, {"noise": [0, (1, 2)], "likelihood": "student"}):
        with quietly():
            fit, seconds = timed(
                pcp, data["X"], 6, constraints="nonneg", random_state=SEEDS[0], **options
            )
        cosines = [
            (a / np.linalg.norm(a, axis=0)).T @ (b / np.linalg.norm(b, axis=0))
            for a, b in zip(
                (data["reference_emission"], data["reference_excitation"]),
                fit.factors[1:],
                strict=True,
            )
        ]
        best = matched(np.minimum(*cosines))
        row(options, count(best >= 0.95), ", ".join(f"{value:.3f}" for value in best), seconds)


def kinship(folder: str | None) -> None:
    if (path := data_file(folder, "kinship.npz")) is None:
        return
    tensor, runs = np.load(path)["X"], []
    heading(
        "Kinship, a tenth hidden, rank 40",
        ["seed", "average precision", "worst calibration in a tenth", "components", "s"],
    )
    for seed in SEEDS[:5]:
        hidden = np.random.default_rng(seed).random(tensor.shape) < 0.1
        with quietly():
            fit, seconds = timed(
                pcp, tensor, 40, likelihood="bernoulli", mask=~hidden, random_state=seed
            )
        runs.append((fit.predict(hidden), tensor[hidden]))
        row(
            seed,
            average_precision(*runs[-1]),
            miscalibration(*runs[-1]),
            len(fit.effective_ranks),
            seconds,
        )
    pooled = [np.concatenate(part) for part in zip(*runs, strict=True)]
    row("pooled", average_precision(*pooled), miscalibration(*pooled), "", "")


def average_precision(probability: np.ndarray, truth: np.ndarray) -> float:
    hits = truth[np.argsort(-probability)].astype(bool)
    return float(np.mean((np.cumsum(hits) / np.arange(1, len(hits) + 1))[hits]))


def miscalibration(probability: np.ndarray, truth: np.ndarray) -> float:
    tenths = np.minimum(10 * probability, 9).astype(int)
    gaps = np.bincount(tenths, probability - truth) / np.maximum(np.bincount(tenths), 1)
    return float(np.abs(gaps).max())


def spikes(_: str | None) -> None:
    heading(
        "5% of entries replaced by spikes: error over that of a Gaussian fit of the clean data",
        ["spikes, in spreads of the signal", "student", "gaussian", "student finds rank 3"],
    )
    for size in (5, 20, 1000):
        runs = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            signal = cp_signal(rng)[0]
            clean = signal + 0.2 * rng.standard_normal(SHAPE)
            wild = size * rng.choice([-1, 1], SHAPE) * rng.uniform(0.5, 1.5, SHAPE)
            tensor = np.where(rng.random(SHAPE) < 0.05, wild, clean)
            with quietly():
                fits = [
                    pcp(tensor, likelihood=name, random_state=seed)
                    for name in ("student", "gaussian")
                ]
            least = error(pcp(clean, random_state=seed), signal)
            runs.append(
                [*(error(fit, signal) / least for fit in fits), len(fits[0].effective_ranks) == 3]
            )
        student, gaussian, exact = np.transpose(runs)
        row(size, span(student), span(gaussian), count(exact))


def weighted_als(tensor: np.ndarray, weights: np.ndarray, factors: list[Any]) -> np.ndarray:
    for mode in 100 * [0, 1, 2]:
        design = tl.tenalg.khatri_rao(factors, skip_matrix=mode)
        rows = tl.unfold(weights, mode)[..., None] * design
        pulls = np.einsum("ijr,ij->ir", rows, tl.unfold(tensor, mode))
        factors[mode] = np.linalg.solve(rows.swapaxes(1, 2) @ design, pulls[..., None])[..., 0]
    return tl.cp_to_tensor((None, factors))


def known(_: str | None) -> None:
    heading(
        "Errors spread over two decades: error over that of weighted least squares from the truth",
        ["with sigma", "without"],
    )
    runs = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        (signal, factors), sigma = cp_signal(rng), 0.2 * 10 ** rng.uniform(-1, 1, SHAPE)
        tensor = signal + sigma * rng.standard_normal(SHAPE)
        least = error(weighted_als(tensor, sigma**-2, factors), signal)
        runs.append(
            [error(pcp(tensor, sigma=s, random_state=seed), signal) / least for s in (sigma, None)]
        )
    row(*map(span, np.transpose(runs)))


def deviance(counts: np.ndarray, rate: np.ndarray) -> float:
    return float(2 * np.mean(special.kl_div(counts, np.maximum(rate, 1e-10))))


def cp_apr(counts: np.ndarray, algorithm: str, seed: int) -> np.ndarray:
    import pyttb

    np.random.seed(seed)
    with quietly(), contextlib.redirect_stdout(io.StringIO()):
        model = pyttb.cp_apr(
            pyttb.tensor(counts.astype(float)), 3, algorithm=algorithm, printitn=0
        )[0]
    return model.full().data


def counts(_: str | None) -> None:
    """cp_apr takes no mask, so the held-out data are a second draw of every count."""
    heading(
        "Poisson counts of non-negative rank 3; cp_apr is told the rank",
        [
            "mean",
            "rank 3",
            "95% cover",
            "of the largest twentieth",
            "deviance / cp_apr's",
            "time / its: auto",
            "rank given",
        ],
    )
    for level in (0.2, 200):
        runs = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            rate = level * cp_signal(rng, nonnegative=True)[0]
            tensor, fresh = rng.poisson(rate, (2, *SHAPE))
            call = partial(
                pcp, tensor, likelihood="poisson", constraints="nonneg", random_state=seed
            )
            fit, seconds = timed(call)
            theirs, their_seconds = timed(cp_apr, tensor, "mu", seed)  # its quickest on dense data
            low, high = fit.interval()
            inside = (low <= rate) & (rate <= high)
            runs.append(
                [
                    len(fit.effective_ranks) == 3,
                    inside.mean(),
                    inside[rate > np.quantile(rate, 0.95)].mean(),
                    deviance(fresh, fit.predict()) / deviance(fresh, theirs),
                    seconds / their_seconds,
                    timed(call, rank=3)[1] / their_seconds,
                ]
            )
        exact, cover, top, ratio, *times = np.transpose(runs)
        row(
            level,
            count(exact),
            span(cover, ".1%"),
            span(top, ".1%"),
            span(ratio, ".4f"),
            *map(span, times),
        )


def drawn(name: str, rng: np.random.Generator) -> np.ndarray:
    """Data of rank 3 from this likelihood."""
    signal, noise = cp_signal(rng, nonnegative=name == "power")[0], rng.standard_normal(SHAPE)
    rate = np.exp(0.5 * signal)
    return {
        "gaussian": lambda: signal + 0.2 * noise,
        "student": lambda: signal + 0.2 * rng.standard_t(3, SHAPE),
        "power": lambda: signal + 0.1 * signal**0.75 * noise,
        "poisson": lambda: rng.poisson(rate),
        "negative_binomial": lambda: rng.poisson(rate * rng.gamma(3, 1 / 3, SHAPE)),
        "bernoulli": lambda: rng.random(SHAPE) < special.expit(2.5 * signal),
    }[name]()


def choice(_: str | None) -> None:
    heading('likelihood="auto"', ["data", "chosen rightly", "time / a fit with the right one"])
    for name in ("gaussian", "student", "power", "poisson", "negative_binomial", "bernoulli"):
        runs = []
        for seed in SEEDS:
            call = partial(timed, pcp, drawn(name, np.random.default_rng(seed)), random_state=seed)
            with quietly():
                (fit, seconds), (_, one) = call(likelihood="auto"), call(likelihood=name)
            runs.append((fit.likelihood == name and not fit.posterior.noise.modes, seconds / one))
        right, ratios = np.transpose(runs)
        row(name, count(right), span(ratios))


def sweep_time(tensor: np.ndarray, truth: Any, **options: Any) -> float:
    """Of the engine's own sweep, since a callback would add a pass for the residual."""
    request = read_request("cp", tensor, truth[1][0].shape[1], Options(**options, init=truth))
    with single_thread():
        problem, state, *_ = prepare_fit(request)
        return min(timed(sweep, state, problem.data, problem.model)[1] for _ in range(15))


def sweeps(_: str | None) -> None:
    heading(
        "A CP sweep at 100x100x100 over one with holes",
        ["options", "rank 4", "rank 12"],
    )
    ratios: dict[str, list[float]] = {}
    for rank in (4, 12):
        rng = np.random.default_rng(0)
        truth = (None, [rng.uniform(-1.7, 1.7, (100, rank)) / rank ** (1 / 6) for _ in range(3)])
        signal = tl.cp_to_tensor(truth)
        tensor = signal + 0.3 * rng.standard_normal(signal.shape)
        call = partial(sweep_time, truth=truth, mask=rng.random(signal.shape) < 0.7)
        plain = call(tensor)
        for name, data, options in [
            ("sigma", tensor, {"sigma": rng.uniform(0.5, 2, signal.shape)}),
            ("noise=[0, (1, 2)]", tensor, {"noise": [0, (1, 2)]}),
            ("student", tensor, {"likelihood": "student"}),
            ("power", tensor, {"likelihood": "power"}),
            ("poisson", rng.poisson(np.exp(signal)), {"likelihood": "poisson"}),
            (
                "bernoulli",
                rng.random(signal.shape) < special.expit(signal),
                {"likelihood": "bernoulli"},
            ),
        ]:
            ratios.setdefault(name, []).append(call(data, **options) / plain)
    for name, values in ratios.items():
        row(name, *values)


if __name__ == "__main__":
    run_parts(__doc__, dorrit, portsurvey, kinship, spikes, known, counts, choice, sweeps)
