"""New slices beside the fitted ones: whether they fit, and how far to trust their scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.tensor import Data
from ..io.groups import name_slice
from ..io.labels import Labels, require_agreement
from ..io.reading import Input, read
from ..parts.statistics import RowStatistics
from ..runtime.notices import warn
from ..structure.checks import as_mode
from .containers import plotting
from .fit import Fit
from .misfits import (
    find_leverage_limit,
    find_residual_limits,
    get_misfit,
    measure_leverage,
    measure_slices,
)
from .new_slices import Scores, scores
from .posterior import FactorPosterior, mean_terms, noise_groups
from .regridding import regrid_fit
from .residuals import in_own_units, read_values, squared_residuals
from .scoring_model import measured_for
from .summary import Table

_MOST_NAMED = 5
_MOST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class NewSampleDiagnosis:
    """What ``diagnose(new=True)`` found. The arrays have a value for each new sample.

    Attributes
    ----------
    explained_variance : float
        One less the new samples' squared residuals over their sum of squares.
    residuals, residual_limit : array
        The mean squared residual, in units of a typical fitted sample's, and the most that a clean
        sample may have. Above it, the sample holds something that the model lacks.
    leverage : array
        How far the scores lie from those of the fitted samples.
    leverage_limit : float
        Above it, the sample is an extrapolation.
    outliers : list of int
        The new samples, counted from 0, that are beyond either limit.
    """

    explained_variance: float
    residuals: np.ndarray
    residual_limit: np.ndarray
    leverage: np.ndarray
    leverage_limit: float
    outliers: list[int]
    _labels: Labels | None = field(kw_only=True)

    def _name(self, index: int) -> str:
        return name_slice(self._labels, 0, index)

    def _table(self) -> Table:
        count = len(self.residuals)
        rows = []
        for i in range(count) if count <= _MOST_ROWS else self.outliers[:_MOST_ROWS]:
            verdict = "extrapolates" if i in self.outliers else "fits"
            verdict = "does not fit" if self.residuals[i] > self.residual_limit[i] else verdict
            figures = self.residuals[i], self.residual_limit[i], self.leverage[i]
            rows.append([self._name(i), *(f"{value:.3g}" for value in figures), verdict])
        notes = [
            f"{len(self.outliers)} of {count} stand out; explained variance "
            f"{self.explained_variance:.2%}",
            "residuals are in units of a typical fitted sample's; the limit on the leverage is "
            f"{self.leverage_limit:.3g}",
        ]
        return Table("New samples", notes, ["sample", "residual", "limit", "leverage", ""], rows)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_diagnosis`; it needs Matplotlib."""
        return plotting().plot_diagnosis(self, **options)


def _measure_pattern(residual: np.ndarray) -> float:
    """Return the share of a slice's residual that is one pattern, beyond what noise would give."""
    matrix = np.nan_to_num(residual).reshape(len(residual), -1)
    if (by_chance := np.sum(np.array(matrix.shape) ** -0.5) ** 2) >= 1:
        return 1.0
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    return float(max(squares[0] / (squares.sum() or 1) - by_chance, 0) / (1 - by_chance))


@dataclass(frozen=True, eq=False)
class NewSlices:
    """Slices along ``mode``. ``doubt`` is the share of the model that interpolation may miss."""

    fit: Fit
    given: Input
    mode: int
    doubt: float = 0.0

    @classmethod
    def read(
        cls, fit: Fit, tensor: Any, mode: Any, mask: Any, sigma: Any, exposure: Any
    ) -> NewSlices:
        mode = as_mode(mode, len(fit.shape), "mode", fit.labels.names if fit.labels else ())
        if sigma is not None and fit.likelihood.sigma_unit is None:
            raise ValueError("sigma needs a fit that was given sigma too, to set its scale.")
        if (exposure is None) != (fit.likelihood.exposure is None):
            had = "had none. Leave it out" if exposure is not None else "had one. Give theirs too"
            raise ValueError(f"exposure must be given for new slices as for the fit, which {had}.")
        fit, doubt = regrid_fit(fit, tensor, mode)
        given = read(tensor, mask, (fit.shape, mode), sigma, exposure)
        require_agreement(given.labels, fit.labels, free=mode)
        is_whole = given.labels is not None and len(given.labels.names) == len(fit.shape)
        return cls(fit, given if is_whole else replace(given, labels=None), mode, doubt)

    @cached_property
    def scores(self) -> Scores:
        return scores(self.fit, self.given, self.mode)

    @cached_property
    def _prepared(self) -> Input:
        steps = self.scores.steps
        if steps is None:
            return self.given
        return steps.applied(self.given)

    @cached_property
    def _data(self) -> Data:
        return in_own_units(measured_for(self.fit, self._prepared))

    def _with_rows(self, rows: np.ndarray) -> Fit:
        factors = list(self.fit.posterior.factors)
        q = factors[self.mode]
        factors[self.mode] = FactorPosterior(q.family, "constant", rows, 0 * rows, rows.T @ rows)
        return replace(self.fit, posterior=replace(self.fit.posterior, factors=tuple(factors)))

    @cached_property
    def _leverage(self) -> np.ndarray:
        return measure_leverage(self.fit, self.mode, self.scores.mean)

    @cached_property
    def _judged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each slice's misfit over the typical one, its limit, and its degrees of freedom."""
        rows = self.scores.mean
        count = self.fit.shape[self.mode]
        where = self._data, self.mode, self._leverage, count
        misfit = get_misfit(self.fit, self.mode)
        means, freedom = measure_slices(self._with_rows(rows), *where)
        typical: Any = misfit.typical
        if self.doubt:
            typical = typical + self.doubt * measure_slices(self._with_rows(0 * rows), *where).means
        return means / typical, find_residual_limits(misfit, freedom), freedom

    def _measure_pattern(self, index: int) -> float:
        if self.given.is_sparse or not self.fit.likelihood.is_direct:
            return 1.0
        model = mean_terms(self.fit.posterior).with_factor(self.mode, self.scores.mean[[index]])
        values = read_values(self._prepared.take(np.array([index]), self.mode))
        return _measure_pattern(np.atleast_1d((values - model.to_tensor()).squeeze()))

    def widen_variances(self) -> np.ndarray:
        """Return the scores' variances, which grow for slices that do not fit.

        A foreign pattern does not average out as noise does. As much of it may have gone into the
        scores as is left in the residual.
        """
        ratios, limits, freedom = self._judged
        variance = np.array(self.scores.variance)
        has_own_noise = any(self.mode in g for g in noise_groups(self.fit.posterior.noise))
        for i in np.flatnonzero(ratios > limits).tolist():
            growth = ratios[i] + self._measure_pattern(i) * (ratios[i] - 1) * freedom[i]
            variance[i] *= growth / ratios[i] if has_own_noise else growth
        return variance

    def weigh_statistics(self) -> RowStatistics:
        """Return what the slices say of their scores. Misfits warn, and count for less."""
        assert self.scores.statistics is not None
        self.warn_of_misfits()
        return self.scores.statistics.weighted(
            self.scores.variance[:, 0] / self.widen_variances()[:, 0]
        )

    def warn_of_misfits(self) -> None:
        ratios, limits, _ = self._judged
        if len(flagged := np.flatnonzero(ratios > limits)):
            names = [name_slice(self.given.labels, self.mode, i) for i in flagged[:_MOST_NAMED]]
            warn(
                f"The model does not fit {len(flagged)} of the {len(ratios)} new slices: "
                f"{', '.join(names)}{', ...' * (len(flagged) > _MOST_NAMED)}. Their squared "
                f"residuals are up to {ratios[flagged].max():.3g} times the fitted ones', so their "
                "loadings may be far off. Fit them together with the others, as calibrate does."
            )

    def diagnose(self) -> NewSampleDiagnosis:
        ratios, limits, _ = self._judged
        most = find_leverage_limit(self.fit, self.mode)
        squares = squared_residuals(self._with_rows(self.scores.mean), self._data, self.mode)
        flagged = np.flatnonzero((ratios > limits) | (self._leverage > most)).tolist()
        explained = float(1 - squares.sum() / (self._data.sum_squares or 1))
        labels = self.given.labels and self.given.labels.select_modes([self.mode])
        return NewSampleDiagnosis(
            explained, ratios, limits, self._leverage, most, flagged, _labels=labels
        )
