"""How to combine predictions, and how wide their intervals must be, from held-out entries.

``runs`` numbers the entries that were hidden together. Their errors are not independent, so they
are resampled together.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special
from scipy.optimize import nnls

_BUCKETS = 61
_RESAMPLES = 40
_FEW_RUNS = 10.0  # equally weighty runs at which each model's own error has half of the say
_LEAST_WEIGHT = 0.05  # a lighter model is not worth fitting again
_LEAST_CALIBRATED = 30  # held-out entries below which the models' own variances are kept
_SPREAD_FACTORS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_POWERS = (-0.5, -0.25, 0.0, 0.25, 0.5, 1.0)
_DEPARTURE = 3.0  # nats by which another variance must beat the models' own


def _resampled_grams(columns: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return roots of the columns' Gram matrix, under the Bayesian bootstrap."""
    parts = [columns[runs % _BUCKETS == bucket] for bucket in range(_BUCKETS)]
    weights = np.random.default_rng(0).exponential(size=(_RESAMPLES, _BUCKETS))
    values, axes = np.linalg.eigh(np.tensordot(weights, [part.T @ part for part in parts], 1))
    return np.sqrt(np.maximum(values, 0))[..., None] * axes.mT


def model_weights(errors: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return weights that sum to one, and make least of a column of errors for each model."""
    count = errors.shape[1]
    if not errors.any(0).all():
        return np.eye(count)[np.argmin(errors.any(0))]
    weights = np.zeros(count)
    for root in _resampled_grams(errors / np.linalg.norm(errors, axis=0).min(), runs):
        # With a penalty on their sum, the best weights are a multiple of those that sum to one.
        found = nnls(np.vstack([root, np.ones(count)]), np.eye(count + 1)[-1])[0]
        weights += found / found.sum() / _RESAMPLES
    # Where a few runs make most of the error, they say little about how the models combine.
    squares = np.sum(errors**2, axis=0)
    by_run = np.bincount(runs, errors[:, squares.argmin()] ** 2 / squares.min())
    doubt = _FEW_RUNS / (_FEW_RUNS + 1 / np.sum(by_run**2))
    plain = (squares.min() / squares) ** 2
    weights = (1 - doubt) * weights + doubt * plain / plain.sum()
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def coefficients(estimates: np.ndarray, errors: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return how much of each estimate of the errors to believe, shrunk where in doubt."""
    if not estimates.any() or not errors.any():
        return np.zeros(estimates.shape[1])
    roots = _resampled_grams(np.column_stack([estimates, errors]) / np.abs(errors).max(), runs)
    found = np.array([nnls(root[:, :-1], root[:, -1])[0] for root in roots])
    mean = found.mean(0)
    return mean**3 / (mean**2 + found.var(0) + 1e-100)


@dataclass(frozen=True)
class Calibration:
    """A half-width is ``quantile * sqrt((spread_factor * spread + noise) * level**power)``.

    ``spread`` is the variance of the signal, ``noise`` that of an observation about it, and
    ``level`` the size of the prediction.
    """

    quantile: float = 1.0
    spread_factor: float = 1.0
    power: float = 0.0

    def half_width(self, spread: np.ndarray, noise: np.ndarray, level: np.ndarray) -> np.ndarray:
        return self.quantile * np.sqrt((self.spread_factor * spread + noise) * level**self.power)

    @classmethod
    def nominal(cls, probability: float) -> Calibration:
        return cls(float(special.ndtri((1 + probability) / 2)))

    @classmethod
    def fitted(cls, errors: np.ndarray, probability: float, *parts: np.ndarray) -> Calibration:
        """Return intervals that hold this share of the errors, for ``half_width``'s ``parts``."""
        if len(errors) < _LEAST_CALIBRATED or not errors.any():
            return cls.nominal(probability)

        def cost(form: Calibration) -> float:
            """Under a Laplace distribution, which a few large errors do not rule."""
            width = form.half_width(*parts)
            nats = np.log(width).sum() + len(errors) * np.log(np.mean(np.abs(errors) / width))
            return float(nats + _DEPARTURE * (form != cls()))

        best = min((cls(1.0, *pair) for pair in product(_SPREAD_FACTORS, _POWERS)), key=cost)
        scores = np.sort(np.abs(errors) / best.half_width(*parts))
        place = int(np.ceil(probability * (len(scores) + 1))) - 1
        quantile = scores[min(place, len(scores) - 1)]
        if place >= len(scores):  # too few to show so rare an error
            quantile = max(
                quantile, cls.nominal(probability).quantile * np.sqrt(np.mean(scores**2))
            )
        return cls(float(quantile), best.spread_factor, best.power)
