"""The candidates of ``complete`` as one predictor, judged on the entries that were held out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...distributions.autoregression import Axis
from ...parts.likelihoods.power import level_of
from . import kriging
from .candidates import Fold, Trial
from .members import Prediction, mixture
from .stacking import Calibration, coefficients, model_weights


@dataclass(frozen=True, eq=False)
class Values:
    """These are the tensor's values on the host, and what its entries have in common.

    Attributes
    ----------
    array : the tensor in float64, with zero where it is missing
    observed : booleans of the same shape
    variance : each entry's relative noise variance, which broadcasts against the tensor
    """

    array: np.ndarray
    observed: np.ndarray
    variance: np.ndarray

    @cached_property
    def scale(self) -> float:
        """The root mean square of the observed entries, or one if they are all zero."""
        return float(np.sqrt(np.mean(self.array[self.observed] ** 2))) or 1.0

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest prediction that is allowed.

        If no observation is negative, no prediction is. Those of binary values are at most one.
        """
        low = 0.0 if self.array.min() >= 0 else -np.inf
        is_binary = bool(((self.array == 0) | (self.array == 1)).all())
        high = 1.0 if is_binary else np.inf
        return low, high

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self.bounds)

    def parts(self, prediction: Prediction) -> tuple[np.ndarray, ...]:
        """Return the ``spread``, ``noise`` and ``level`` that ``Calibration.half_width`` takes."""
        noise = np.broadcast_to(prediction.noise * self.variance, self.array.shape)
        return prediction.spread, noise, level_of(prediction.mean / self.scale)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """An ensemble is a weighted mean of trials, corrected by what its residuals say of the holes.

    The weights, the corrections and the widths of the intervals all come from the held-out entries.
    Vectors over those entries list one fold after another.

    Attributes
    ----------
    values : the tensor, with its held-out entries too
    folds : the entries that each fold hides
    trials : the candidates, each fitted to every fold
    axes : the positions along each smooth mode
    """

    values: Values
    folds: Sequence[Fold]
    trials: Sequence[Trial]
    axes: Mapping[int, Axis]

    def _held_out(self, tensors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the held-out entries of all folds as one vector, given a tensor for each fold."""
        pairs = zip(tensors, self.folds, strict=True)
        return np.concatenate([tensor.flat[fold.holdout.indices] for tensor, fold in pairs])

    @cached_property
    def _truth(self) -> np.ndarray:
        """The values of the held-out entries."""
        return self._held_out([self.values.array] * len(self.folds))

    @cached_property
    def _runs(self) -> np.ndarray:
        """For each held-out entry, the number of its run plus that of its fold."""
        return np.concatenate([fold.holdout.runs + n for n, fold in enumerate(self.folds)])

    def _errors(self, predictions: Sequence[Prediction]) -> np.ndarray:
        """Return the held-out values less their predictions, given a prediction for each fold."""
        predicted = self._held_out([prediction.mean for prediction in predictions])
        return self._truth - self.values.clipped(predicted)

    def error_of(self, trial: Trial) -> float:
        """Return the root mean square of a trial's held-out errors."""
        return _root_mean_square(self._errors(trial.predictions))

    def typical_error_of(self, trial: Trial) -> float:
        """Return the median size of a trial's held-out errors. A few wild ones do not move it."""
        errors = np.abs(self._errors(trial.predictions))
        if len(errors):
            return float(np.median(errors))
        return math.nan

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each trial. They sum to one, and some may be zero."""
        errors = np.column_stack([self._errors(trial.predictions) for trial in self.trials])
        return model_weights(errors, self._runs)

    @cached_property
    def _mixtures(self) -> list[Prediction]:
        """For each fold, the weighted mixture of the trials' predictions."""
        by_fold = zip(*(trial.predictions for trial in self.trials), strict=True)
        return [mixture(predictions, self.weights) for predictions in by_fold]

    def _estimates(self, prediction: Prediction, observed: np.ndarray) -> Iterator[np.ndarray]:
        """Return an iterator over the estimates that ``kriging`` makes of the holes' residuals.

        The residuals are divided by the noise's standard deviation, and the estimates scaled back.
        """
        _, noise, _ = self.values.parts(prediction)
        std = np.sqrt(noise)
        residuals = observed * (self.values.array - self.values.clipped(prediction.mean)) / std
        orders = {mode: axis.order for mode, axis in self.axes.items()}
        return (std * estimate for estimate in kriging.estimates(residuals, observed, orders))

    @cached_property
    def _correction(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient of each estimate of the residuals, and the held-out errors left then."""
        by_fold = []
        for prediction, fold in zip(self._mixtures, self.folds, strict=True):
            tensors = self._estimates(prediction, fold.observed)
            by_fold.append([tensor.flat[fold.holdout.indices] for tensor in tensors])

        errors = self._errors(self._mixtures)
        n_estimates = len(by_fold[0])
        estimates = np.hstack(by_fold).reshape(n_estimates, len(errors)).T
        found = coefficients(estimates, errors, self._runs)

        corrected = self._truth - errors + estimates @ found
        return found, self._truth - self.values.clipped(corrected)

    @property
    def error(self) -> float:
        """The root mean square of the held-out errors, after the correction."""
        return _root_mean_square(self._correction[1])

    def corrected(self, prediction: Prediction) -> np.ndarray:
        """Return each entry's expected value, from a prediction that saw all observed ones."""
        values = self.values
        mean = self.values.clipped(prediction.mean)
        estimates = self._estimates(prediction, values.observed)
        for coefficient, estimate in zip(self._correction[0], estimates, strict=True):
            mean += coefficient * estimate * ~values.observed
        return values.clipped(mean)

    def calibration(self, level: float) -> Calibration:
        """Return the rule for intervals that hold the share ``level`` of the held-out entries."""
        _, errors = self._correction
        by_fold = [self.values.parts(prediction) for prediction in self._mixtures]
        spread, noise, size = (self._held_out(part) for part in zip(*by_fold, strict=True))
        return Calibration.fitted(errors, level, spread, noise, size)


def _root_mean_square(errors: np.ndarray) -> float:
    if len(errors):
        return float(np.sqrt(np.mean(errors**2)))
    return math.nan
