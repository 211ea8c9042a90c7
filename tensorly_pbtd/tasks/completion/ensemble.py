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
    """The tensor in float64, zero where it is missing, and what its entries have in common.

    Attributes
    ----------
    variance : each entry's relative noise variance, broadcastable
    """

    array: np.ndarray
    observed: np.ndarray
    variance: np.ndarray

    @cached_property
    def scale(self) -> float:
        return float(np.sqrt(np.mean(self.array[self.observed] ** 2))) or 1.0

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Predictions keep the sign that all observations have, and binary values their range."""
        low = 0.0 if self.array.min() >= 0 else -np.inf
        binary = bool(((self.array == 0) | (self.array == 1)).all())
        return low, 1.0 if binary else np.inf

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self.bounds)

    def parts(self, prediction: Prediction) -> tuple[np.ndarray, ...]:
        """Return what a ``Calibration`` takes."""
        noise = np.broadcast_to(prediction.noise * self.variance, self.array.shape)
        return prediction.spread, noise, level_of(prediction.mean / self.scale)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A weighted mean of the trials, corrected by what its residuals say about the holes."""

    values: Values
    folds: Sequence[Fold]
    trials: Sequence[Trial]
    axes: Mapping[int, Axis]

    def _held_out(self, tensors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the held-out entries of a tensor for each fold."""
        pairs = zip(tensors, self.folds, strict=True)
        return np.concatenate([tensor.flat[fold.holdout.indices] for tensor, fold in pairs])

    @cached_property
    def _truth(self) -> np.ndarray:
        return self._held_out([self.values.array] * len(self.folds))

    @cached_property
    def _runs(self) -> np.ndarray:
        return np.concatenate([f.holdout.runs + n for n, f in enumerate(self.folds)])

    def _errors(self, predictions: Sequence[Prediction]) -> np.ndarray:
        return self._truth - self.values.clipped(self._held_out([p.mean for p in predictions]))

    def error_of(self, trial: Trial) -> float:
        return _root_mean_square(self._errors(trial.predictions))

    def typical_error_of(self, trial: Trial) -> float:
        """Return the median size, which a few wild predictions do not move."""
        errors = np.abs(self._errors(trial.predictions))
        if len(errors):
            return float(np.median(errors))
        return math.nan

    @cached_property
    def weights(self) -> np.ndarray:
        errors = np.column_stack([self._errors(trial.predictions) for trial in self.trials])
        return model_weights(errors, self._runs)

    @cached_property
    def _mixtures(self) -> list[Prediction]:
        by_fold = zip(*(trial.predictions for trial in self.trials), strict=True)
        return [mixture(predictions, self.weights) for predictions in by_fold]

    def _estimates(self, prediction: Prediction, observed: np.ndarray) -> Iterator[np.ndarray]:
        std = np.sqrt(self.values.parts(prediction)[1])
        residuals = observed * (self.values.array - self.values.clipped(prediction.mean)) / std
        orders = {mode: axis.order for mode, axis in self.axes.items()}
        return (std * estimate for estimate in kriging.estimates(residuals, observed, orders))

    @cached_property
    def _correction(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient of each estimate, and the errors that are left."""
        rows = [
            [e.flat[fold.holdout.indices] for e in self._estimates(prediction, fold.observed)]
            for prediction, fold in zip(self._mixtures, self.folds, strict=True)
        ]
        errors = self._errors(self._mixtures)
        estimates = np.hstack(rows).reshape(len(rows[0]), len(errors)).T
        found = coefficients(estimates, errors, self._runs)
        return found, self._truth - self.values.clipped(self._truth - errors + estimates @ found)

    @property
    def error(self) -> float:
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
        by_part = zip(*map(self.values.parts, self._mixtures), strict=True)
        return Calibration.fitted(self._correction[1], level, *map(self._held_out, by_part))


def _root_mean_square(errors: np.ndarray) -> float:
    if len(errors):
        return float(np.sqrt(np.mean(errors**2)))
    return math.nan
