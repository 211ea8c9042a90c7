"""Amounts from several components' scores, for an analyte that no single one follows.

The amount is a constant plus a weighted sum of the standardised scores. The weights have normal
priors: a wide one for the component that follows best, and a narrower one for the others. The
predictions are averaged over both widths, by their evidence.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ...results.lines import PredictionLine, choose_knee, grow_variance

#: Prior variances of the leading component's weight, over the variance of the scatter.
_SIGNAL_RATIOS = 10.0 ** np.arange(-1, 7)
#: Those of the other components' weights, over the leading one's. The first is a plain line.
_SHARES = (0.0, 1e-3, 1e-2, 1e-1, 1.0)
#: The nats by which the standards must favour further components: odds of twenty to one. A
#: regression that a few standards favour by luck has intervals that are far too narrow.
_LEAST_GAIN = 3.0
#: The standards that it takes to tell two weights and a constant from chance.
_LEAST_STANDARDS = 5
#: A component has no weight if some sample lies this many of the standards' deviations away in it.
#: It is then an interferent, and its weight would have been fitted to noise.
_UNSEEN = 10.0


class Prediction(NamedTuple):
    """This is what the standards predict under one prior, or on average over several.

    Attributes
    ----------
    log_evidence : up to a constant
    amounts : (I,), in which each standard's is predicted from the others
    doubts : (I,), the variance that the weights add to each, over that of the scatter
    """

    log_evidence: float
    amounts: np.ndarray
    doubts: np.ndarray


def _predict(scores: np.ndarray, amounts: np.ndarray, variances: np.ndarray) -> Prediction:
    """Return the predictions for weights of unit prior variance, and a flat prior on the constant.

    ``amounts`` is NaN for the unknowns. ``variances`` are those of the standards' scatter, up to a
    factor, which is integrated out.
    """
    is_standard = ~np.isnan(amounts)
    known = amounts[is_standard]
    design = np.column_stack([np.ones(len(scores)), scores])
    weighted = design[is_standard] / variances[:, None]
    precision = weighted.T @ design[is_standard] + np.diag(np.arange(design.shape[1]) > 0)
    covariance = np.linalg.inv(precision)
    weights = covariance @ weighted.T @ known
    predicted = design @ weights
    doubts = np.sum(design @ covariance * design, axis=1)

    errors = known - predicted[is_standard]
    squares = errors**2 @ (1 / variances) + weights[1:] @ weights[1:]
    log_determinant = np.linalg.slogdet(precision)[1] + np.log(variances).sum()
    log_evidence = -(log_determinant + (len(known) - 1) * math.log(squares + 1e-300)) / 2

    kept = np.maximum(1 - doubts[is_standard] / variances, 1e-12)
    predicted[is_standard] = known - errors / kept
    doubts[is_standard] /= kept
    return Prediction(float(log_evidence), predicted, doubts)


def _average(predictions: list[Prediction]) -> Prediction:
    """Return the average of predictions whose priors are equally likely."""
    log_evidence, amounts, doubts = map(np.array, zip(*predictions, strict=True))
    shares = special.softmax(log_evidence)
    total = special.logsumexp(log_evidence) - math.log(len(predictions))
    return Prediction(float(total), shares @ amounts, shares @ doubts)


@dataclass(frozen=True, eq=False)
class Regression:
    """A regression is every sample's predicted amount, and the line that those make.

    Attributes
    ----------
    amounts : (I,)
    variances : (I,), what a sample has beyond the line's, by lying far from the standards
    """

    line: PredictionLine
    amounts: np.ndarray
    variances: np.ndarray


def regress(responses: np.ndarray, leader: int, amounts: np.ndarray) -> Regression | None:
    """Return the regression on several responses, (I, T), if the standards show a need for it.

    ``leader`` is the one that follows them best, and ``amounts`` is NaN for the unknowns.
    """
    is_standard = ~np.isnan(amounts)
    known = amounts[is_standard]
    if len(known) < _LEAST_STANDARDS or not np.ptp(known):
        return None
    deviations = responses - responses[is_standard].mean(0)
    is_seen = np.abs(deviations).max(0) < _UNSEEN * deviations[is_standard].std(0)
    is_seen[leader] = False
    if not is_seen.any() or not deviations[:, leader].any():
        return None
    scores = np.column_stack([deviations[:, leader], deviations[:, is_seen]])
    scores = scores / np.abs(scores).max(0)  # so that the squares are finite
    scores = scores / scores.std(0)
    unit = np.abs(known).max()

    @cache
    def predict(knee: float, shares: tuple[float, ...]) -> Prediction:
        variances = grow_variance(known, knee)
        typical = np.exp(np.log(variances).mean())
        is_other = np.arange(scores.shape[1]) > 0
        predictions = [
            _predict(scores * np.sqrt(typical * ratio * share**is_other), amounts / unit, variances)
            for ratio, share in product(_SIGNAL_RATIOS, shares)
        ]
        return _average(predictions)

    def weigh(knee: float, shares: tuple[float, ...]) -> float:
        return predict(knee, shares).log_evidence

    plain_knee = choose_knee(known, len(known) - 2, partial(weigh, shares=_SHARES[:1]))
    knee = choose_knee(known, len(known) - 2, partial(weigh, shares=_SHARES))
    if weigh(knee, _SHARES[1:]) < weigh(plain_knee, _SHARES[:1]) + _LEAST_GAIN:
        return None

    _, predicted, doubts = predict(knee, _SHARES)
    line = PredictionLine(known, unit * predicted[is_standard], True, knee)
    beyond = np.maximum(doubts - doubts[is_standard].mean(), 0)
    # The line's scatter has a standard's doubt in it, which the model's does not.
    of_scatter = line.scatter**2 / (1 + np.mean(doubts[is_standard] / grow_variance(known, knee)))
    return Regression(line, unit * predicted, of_scatter * beyond)
