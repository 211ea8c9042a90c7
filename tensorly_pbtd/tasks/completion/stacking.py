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

#: The runs are dealt into this many buckets, so that a resample needs only each one's Gram matrix.
_BUCKETS = 61
#: The resamples of the held-out entries over which the weights and coefficients are averaged.
_RESAMPLES = 40
#: With this many equally weighty runs, each model's own error has half of the say in its weight.
_FEW_RUNS = 10.0
#: A model of less weight than this is not worth fitting again.
_LEAST_WEIGHT = 0.05
#: With fewer held-out entries than this, the models' own variances are kept.
_LEAST_CALIBRATED = 30
#: The values of ``Calibration.spread_factor`` that are tried.
_SPREAD_FACTORS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
#: The values of ``Calibration.power`` that are tried.
_POWERS = (-0.5, -0.25, 0.0, 0.25, 0.5, 1.0)
#: The nats by which another form of the variance must beat the models' own.
_DEPARTURE = 3.0


def _resample_gram_roots(columns: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return a square root of the columns' Gram matrix for each draw of a Bayesian bootstrap.

    The shape is (_RESAMPLES, n_columns, n_columns). ``root.T @ root`` is a draw's Gram matrix, so
    least squares on a root is least squares on the reweighted entries.
    """
    buckets = [columns[runs % _BUCKETS == number] for number in range(_BUCKETS)]
    grams = [bucket.T @ bucket for bucket in buckets]
    weights = np.random.default_rng(0).exponential(size=(_RESAMPLES, _BUCKETS))
    values, axes = np.linalg.eigh(np.tensordot(weights, grams, 1))
    return np.sqrt(np.maximum(values, 0))[..., None] * axes.mT


def model_weights(errors: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return the models' weights in a mixture with a small squared error. They sum to one.

    ``errors`` has a row for each held-out entry and a column for each model. The best non-negative
    weights are averaged over resamples, and then drawn towards weights that go by each model's own
    error.
    """
    n_models = errors.shape[1]
    has_errors = errors.any(0)
    if not has_errors.all():  # the first model with no error takes all the weight
        return np.eye(n_models)[np.argmin(has_errors)]

    relative_errors = errors / np.linalg.norm(errors, axis=0).min()
    target = np.eye(n_models + 1)[-1]  # no error, and a sum of one
    weights = np.zeros(n_models)
    for root in _resample_gram_roots(relative_errors, runs):
        # With a penalty on their sum, the best weights are a multiple of those that sum to one.
        found = nnls(np.vstack([root, np.ones(n_models)]), target)[0]
        weights += found / found.sum() / _RESAMPLES

    # Where a few runs make most of the error, they say little about how the models combine.
    squares = np.sum(errors**2, axis=0)
    run_shares = np.bincount(runs, errors[:, squares.argmin()] ** 2 / squares.min())
    effective_runs = 1 / np.sum(run_shares**2)
    doubt = _FEW_RUNS / (_FEW_RUNS + effective_runs)
    by_own_error = (squares.min() / squares) ** 2
    weights = (1 - doubt) * weights + doubt * by_own_error / by_own_error.sum()

    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def coefficients(estimates: np.ndarray, errors: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return how much of each estimate of the errors to believe.

    ``estimates`` has a row for each of the ``errors``, and a column for each estimate. The
    coefficients are those of non-negative least squares. Each is its mean over the resamples, times
    ``mean**2 / (mean**2 + variance)``, which shrinks those that are in doubt.
    """
    if not estimates.any() or not errors.any():
        return np.zeros(estimates.shape[1])
    columns = np.column_stack([estimates, errors]) / np.abs(errors).max()
    roots = _resample_gram_roots(columns, runs)
    found = np.array([nnls(root[:, :-1], root[:, -1])[0] for root in roots])
    mean = found.mean(0)
    return mean**3 / (mean**2 + found.var(0) + 1e-100)


@dataclass(frozen=True)
class Calibration:
    """A calibration is the rule that turns a prediction's variances into the width of its interval.

    A half-width is ``quantile * sqrt((spread_factor * spread + noise) * level**power)``. Here
    ``spread`` is the variance of the signal, ``noise`` that of an observation about it, and
    ``level`` the size of the prediction.

    Attributes
    ----------
    quantile : the half-width in standard deviations
    spread_factor : multiplies the variance of the signal
    power : of the prediction's size, by which the whole variance is multiplied
    """

    quantile: float = 1.0
    spread_factor: float = 1.0
    power: float = 0.0

    def half_width(self, spread: np.ndarray, noise: np.ndarray, level: np.ndarray) -> np.ndarray:
        return self.quantile * np.sqrt((self.spread_factor * spread + noise) * level**self.power)

    @classmethod
    def nominal(cls, probability: float) -> Calibration:
        """Return the calibration that trusts the models' variances, and takes errors as normal."""
        return cls(float(special.ndtri((1 + probability) / 2)))

    @classmethod
    def fitted(cls, errors: np.ndarray, probability: float, *parts: np.ndarray) -> Calibration:
        """Return the calibration whose intervals hold this share of the held-out errors.

        ``parts`` are the arguments of ``half_width``, with a value for each error. The likeliest
        form of the variance is chosen from a grid. The quantile is then that of the errors over
        their widths, as in conformal prediction.
        """
        if len(errors) < _LEAST_CALIBRATED or not errors.any():
            return cls.nominal(probability)

        def cost(form: Calibration) -> float:
            """Return minus the Laplace log likelihood, which a few large errors do not rule."""
            width = form.half_width(*parts)
            nats = np.log(width).sum() + len(errors) * np.log(np.mean(np.abs(errors) / width))
            if form != cls():
                nats += _DEPARTURE
            return float(nats)

        forms = (cls(1.0, factor, power) for factor, power in product(_SPREAD_FACTORS, _POWERS))
        best = min(forms, key=cost)

        scores = np.sort(np.abs(errors) / best.half_width(*parts))
        place = int(np.ceil(probability * (len(scores) + 1))) - 1
        if place < len(scores):
            quantile = scores[place]
        else:  # too few to show so rare an error
            if_normal = cls.nominal(probability).quantile * np.sqrt(np.mean(scores**2))
            quantile = max(scores[-1], if_normal)
        return cls(float(quantile), best.spread_factor, best.power)
