"""Learn the coefficients that give each rank its probability, and write them into the package.

The CP model's are learnt from simulated studies, and then adapted to the real ones. Those of the
other models start from that, and are adapted to simulations of their own kind. Two tables for the
manual are written too: the real studies, each left out in turn, and fresh simulations.
"""

from __future__ import annotations

import argparse
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from _common import DATA_VARIABLE, Rows, format_count
from _rank_evidence import Case, gather_cases
from _studies import STUDIES
from run import ROOT, format_row
from scipy.optimize import minimize
from scipy.special import expit, log_softmax

from tensorly_pbtd.models.problem import LOOK_AHEAD
from tensorly_pbtd.results.probabilities import SURE, find_plausible, format_probability
from tensorly_pbtd.tasks.rank.features import tabulate_features
from tensorly_pbtd.tasks.rank.rule import is_settled, weigh

Weights = Mapping[str, float]

#: The simulated studies of each kind. The last quarter is scored before it is learnt from.
N_STUDIES = {"cp": 1600, "materials": 600, "parafac2": 70, "blocks": 50}
#: The precision of the prior on each coefficient: about zero for the first fit, and about the
#: coefficient that is adapted for the later ones.
FIRST_RIDGE = 0.3
REAL_RIDGE = 4.0
KIND_RIDGES = {"materials": 0.5, "parafac2": 1.0, "blocks": 1.0}


def find_label(case: Case) -> int:
    """Return the rank to learn. Sources that are lost in the noise count as one, however many."""
    highest_supported = max(clues.evidence.in_use for clues in case.clues)
    return min(case.truth, highest_supported + 1, len(case.clues))


def learn(cases: Sequence[Case], prior: Weights, ridge: float) -> dict[str, float]:
    """Return the most probable coefficients, under a Gaussian prior about ``prior``."""
    tables = [tabulate_features(case.clues) for case in cases]
    names = sorted({*prior, *(name for table in tables for row in table for name in row)})
    features = np.zeros((len(cases), max(map(len, tables)), len(names)))
    is_tried = np.zeros(features.shape[:2], bool)
    for own, tried, table in zip(features, is_tried, tables, strict=True):
        own[: len(table)] = [[row.get(name, 0.0) for name in names] for row in table]
        tried[: len(table)] = True
    labels = np.array(list(map(find_label, cases)))
    is_empty = labels == 0
    of_emptiness = features[:, 0]
    of_ranks, is_tried = features[~is_empty, 1:], is_tried[~is_empty, 1:]
    truths = np.arange(len(of_ranks)), labels[~is_empty] - 1
    centre = np.array([prior.get(name, 0.0) for name in names])

    def measure_cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log posterior, and its gradient."""
        shift = weights - centre
        emptiness = of_emptiness @ weights
        logs = log_softmax(np.where(is_tried, of_ranks @ weights, -np.inf), axis=1)
        cost = ridge * shift @ shift / 2 - logs[truths].sum()
        cost += np.sum(np.logaddexp(0, emptiness) - is_empty * emptiness)
        slope = ridge * shift + (expit(emptiness) - is_empty) @ of_emptiness
        slope += np.einsum("nr,nrk->k", np.exp(logs), of_ranks) - of_ranks[truths].sum(0)
        return cost, slope

    best = minimize(measure_cost, centre, jac=True, method="L-BFGS-B", tol=1e-12).x
    return dict(zip(names, best.tolist(), strict=True))


def predict(case: Case, weights: Weights, may_stop: bool = True) -> dict[int, float]:
    """Return the probabilities that a climb gives, which stops where the library's would."""
    for count in range(2, len(case.clues)):
        if may_stop and is_settled(case.clues[:count], weights, LOOK_AHEAD):
            return weigh(case.clues[:count], weights)
    return weigh(case.clues, weights)


def leave_each_out(cases: Sequence[Case], prior: Weights) -> list[dict[int, float]]:
    """Return each real study's probabilities, from coefficients adapted to the others."""
    return [
        predict(case, learn([other for other in cases if other is not case], prior, REAL_RIDGE))
        for case in cases
    ]


def guess_from_the_others(truths: Sequence[int]) -> list[dict[int, float]]:
    """Return for each study the histogram of the others' references, which ignores the data."""
    guesses = []
    for number in range(len(truths)):
        counts = np.bincount(np.delete(truths, number), minlength=9)[1:] + 0.5
        guesses.append(dict(enumerate((counts / counts.sum()).tolist(), start=1)))
    return guesses


SCORES = "Exact", "Within one", "In the 80% range", "Its mean width", "Log loss", "Sure and wrong"


def score(truths: Sequence[int], guesses: Sequence[Mapping[int, float]]) -> list[Any]:
    """Return the cells under ``SCORES``. A rank that was not tried has a probability of 0.1%."""
    best = np.array([max(own, key=own.__getitem__) for own in guesses])
    is_sure = np.array([max(own.values()) >= SURE for own in guesses])
    ranges = [find_plausible(own) for own in guesses]
    chances = [own.get(truth, 1e-3) for truth, own in zip(truths, guesses, strict=True)]
    return [
        format_count(best == truths),
        format_count(np.abs(best - truths) <= 1),
        format_count([truth in own for truth, own in zip(truths, ranges, strict=True)]),
        f"{np.mean([len(own) for own in ranges]):.1f}",
        f"{-np.mean(np.log(chances)):.2f}",
        f"{np.sum(is_sure & (best != truths))} of {is_sure.sum()} sure",
    ]


def tabulate_calibration(cases: Sequence[Case], guesses: Sequence[Mapping[int, float]]) -> Rows:
    """Yield how often a rank is right, by the probability that was stated for it."""
    yield "Stated probability", "Ranks", "Their mean probability", "Right"
    pairs = zip(cases, guesses, strict=True)
    stated, is_right = np.transpose([(p, r == c.truth) for c, own in pairs for r, p in own.items()])
    for low in range(0, 100, 20):
        inside = np.minimum(100 * stated, 99) // 20 == low // 20
        shares = (f"{values[inside].mean():.0%}" for values in (stated, is_right))
        yield f"{low} to {low + 20}%", inside.sum(), *shares


def tabulate_studies(guesses: Sequence[Mapping[int, float]]) -> Rows:
    yield "Study", "Reference", "Most probable", "Its probability", "Plausible"
    for (name, study), own in zip(STUDIES.items(), guesses, strict=True):
        best = max(own, key=own.__getitem__)
        plausible = find_plausible(own)
        span = "\N{EN DASH}".join(map(str, dict.fromkeys([plausible[0], plausible[-1]])))
        yield name, study.rank, best, format_probability(own[best]), span


def write_table(name: str, rows: Iterator[Sequence[Any]] | Sequence[Sequence[Any]]) -> None:
    header, *others = rows
    text = "".join([format_row(header), "|---" * len(header) + "|\n", *map(format_row, others)])
    print(text)
    path = ROOT / "docs" / "tables" / f"{name}.md"
    path.write_text(f"<!-- benchmarks/learn_rank.py -->\n\n{text}", encoding="utf-8")


def write_coefficients(coefficients: Mapping[str, Weights]) -> None:
    lines = [
        '"""The weight of each feature, for each kind of model.',
        "",
        "``benchmarks/learn_rank.py`` writes this file. Run it after any change to the evidence.",
        '"""',
        "",
        "COEFFICIENTS = {",
    ]
    for kind, weights in coefficients.items():
        entries = [f'        "{name}": {round(value, 3)},' for name, value in weights.items()]
        lines += [f'    "{kind}": {{', *entries, "    },"]
    path = ROOT / "tensorly_pbtd" / "tasks" / "rank" / "coefficients.py"
    path.write_text("\n".join([*lines, "}", ""]), encoding="utf-8")


def set_aside(cases: list[Case]) -> tuple[list[Case], list[Case]]:
    """Return the cases to learn from, and the quarter that is to be scored."""
    return cases[: 3 * len(cases) // 4], cases[3 * len(cases) // 4 :]


def renew(folder: Path) -> None:
    real = gather_cases(folder, "cp", STUDIES)
    truths = [case.truth for case in real]
    simulated = {kind: gather_cases(folder, kind, range(n)) for kind, n in N_STUDIES.items()}

    from_simulations = learn(simulated["cp"], {}, FIRST_RIDGE)
    left_out = leave_each_out(real, from_simulations)
    unadapted = [predict(case, from_simulations) for case in real]
    scores = [
        ("Real studies, each left out", *score(truths, left_out)),
        ("The same, from simulations alone", *score(truths, unadapted)),
        (
            "The same, from the other references alone",
            *score(truths, guess_from_the_others(truths)),
        ),
    ]

    seen, fresh = set_aside(simulated["cp"])
    weights = learn(real, learn(seen, {}, FIRST_RIDGE), REAL_RIDGE)
    guesses = [predict(case, weights) for case in fresh]
    scores.append(("Fresh simulations: cp", *score([case.truth for case in fresh], guesses)))
    write_table("rank-calibration", tabulate_calibration(fresh, guesses))

    coefficients = {"cp": learn(real, from_simulations, REAL_RIDGE)}
    for kind, ridge in KIND_RIDGES.items():
        seen, fresh = set_aside(simulated[kind])
        weights = learn(seen, coefficients["cp"], ridge)
        guesses = [predict(case, weights, may_stop=kind != "materials") for case in fresh]
        scores.append((f"Fresh simulations: {kind}", *score([c.truth for c in fresh], guesses)))
        coefficients[kind] = learn(simulated[kind], coefficients["cp"], ridge)

    write_table("rank-studies", tabulate_studies(left_out))
    write_table("rank-scores", [("Scored on", *SCORES), *scores])
    write_coefficients(coefficients)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of downloaded data sets")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the evidence between runs")
    arguments = parser.parse_args()
    os.environ[DATA_VARIABLE] = arguments.data
    with tempfile.TemporaryDirectory() as scratch:
        renew(arguments.cache or Path(scratch))
