"""New slices beside the fitted ones: whether they fit, and how far to trust their scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.tensor import Data
from ..io.as_fitted import align_with_fit
from ..io.labels import Labels, name_slice
from ..io.reading import Input, read
from ..parts.statistics import RowStatistics
from ..runtime.notices import warn
from ..structure.checks import as_mode
from .containers import plotting
from .fit import Fit
from .misfits import (
    Yardstick,
    find_leverage_limit,
    find_residual_limits,
    get_misfit,
    measure_leverage,
    measure_remoteness,
    measure_slices,
)
from .new_slices import Scores, scores
from .posterior import FactorPosterior, mean_terms, noise_groups
from .regridding import regrid_fit
from .residuals import in_own_units, read_values, squared_residuals
from .scoring_model import measured_for
from .summary import Table

#: A warning names at most this many of the slices that do not fit.
_MOST_NAMED = 5
#: The most rows of the printed table. With more samples than this, it shows only the outliers.
_MOST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class NewSampleDiagnosis:
    """This diagnosis says whether new samples are like the fitted ones.

    ``diagnose(new=True)`` returns it. The arrays have a value for each new sample.

    Attributes
    ----------
    explained_variance : float
        One less the new samples' squared residuals over their sum of squares.
    residuals, residual_limit : array
        The mean squared residual, in units of a typical fitted sample's, and the most that a clean
        sample may have. Above it, the sample holds something that the model lacks.
    leverage : array
        How far the scores lie from the mean of the fitted samples', for their spread.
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
    # The labels of the samples' mode alone, if the new samples had any.
    _labels: Labels | None = field(kw_only=True)

    def _name(self, index: int) -> str:
        """Return what tables and plots call this sample."""
        return name_slice(self._labels, 0, index)

    def _describe_sample(self, index: int) -> list[str]:
        """Return one sample's row of the table: its name, its figures and a verdict."""
        if self.residuals[index] > self.residual_limit[index]:
            verdict = "does not fit"
        elif index in self.outliers:
            verdict = "extrapolates"
        else:
            verdict = "fits"
        figures = (self.residuals[index], self.residual_limit[index], self.leverage[index])
        return [self._name(index), *(f"{value:.3g}" for value in figures), verdict]

    def _table(self) -> Table:
        """Return a table of all samples, or of the first outliers if the samples are many."""
        count = len(self.residuals)
        shown = range(count) if count <= _MOST_ROWS else self.outliers[:_MOST_ROWS]
        rows = [self._describe_sample(index) for index in shown]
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
        """Draw the figure of :func:`tensorly_pbtd.plotting.plot_diagnosis`. It needs Matplotlib."""
        return plotting().plot_diagnosis(self, **options)


def _measure_rank_one_share(residual: np.ndarray) -> float:
    """Return the share of a slice's residual that is one pattern, beyond what noise would give.

    The pattern is the best rank-one fit to the unfolded residual. A slice that is too small to tell
    a pattern from noise gets 1.
    """
    matrix = np.nan_to_num(residual).reshape(len(residual), -1)
    # An m x n matrix of noise has about (1 / sqrt(m) + 1 / sqrt(n))^2 in its first component.
    by_chance = np.sum(np.array(matrix.shape) ** -0.5) ** 2
    if by_chance >= 1:
        return 1.0
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    first_share = squares[0] / (squares.sum() or 1)
    return float(max(first_share - by_chance, 0) / (1 - by_chance))


@dataclass(frozen=True, eq=False)
class NewSlices:
    """New slices are data that a fit has not seen, to be scored and judged against it.

    Their scores and misfits are computed on first use, and kept.

    Attributes
    ----------
    fit : Fit
        The fit, moved to the slices' coordinates along any smooth modes.
    given : Input
        The slices, before any centring or scaling.
    mode : int
        The mode along which they lie.
    doubt : float
        The share of the model that interpolation to those coordinates may miss.
    """

    fit: Fit
    given: Input
    mode: int
    doubt: float = 0.0

    @classmethod
    def read(
        cls, fit: Fit, tensor: Any, mode: Any, mask: Any, sigma: Any, exposure: Any
    ) -> NewSlices:
        """Return the slices that the arguments of ``transform`` give, checked against the fit."""
        mode = as_mode(mode, len(fit.shape), "mode", fit.labels.names if fit.labels else ())
        if sigma is not None and fit.likelihood.sigma_unit is None:
            raise ValueError("sigma needs a fit that was given sigma too, to set its scale.")
        if (exposure is None) != (fit.likelihood.exposure is None):
            had = "had none. Leave it out" if exposure is not None else "had one. Give theirs too"
            raise ValueError(f"exposure must be given for new slices as for the fit, which {had}.")
        fit, doubt = regrid_fit(fit, tensor, mode)
        given = read(tensor, mask, (fit.shape, mode), sigma, exposure)
        return cls(fit, align_with_fit(given, fit.labels, free=mode), mode, doubt)

    @cached_property
    def scores(self) -> Scores:
        """The slices' loadings, with variances that assume that the model fits them."""
        return scores(self.fit, self.given, self.mode)

    @cached_property
    def _prepared(self) -> Input:
        """The slices after centring and scaling."""
        steps = self.scores.steps
        if steps is None:
            return self.given
        return steps.applied(self.given)

    @cached_property
    def _data(self) -> Data:
        """The prepared slices as the engine's data, in their own units."""
        return in_own_units(measured_for(self.fit, self._prepared))

    @property
    def has_values(self) -> np.ndarray:
        """Whether each slice has any observed entry."""
        return self._data.counts(self.mode) > 0

    def _with_rows(self, rows: np.ndarray) -> Fit:
        """Return the fit with these rows, taken as exact, for its factor along ``mode``."""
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
        misfit = get_misfit(self.fit, self.mode)
        means, freedom = self._measure_misfits(rows)
        typical: Any = misfit.typical
        if self.doubt:
            # Interpolation may miss a share of each slice, whose size is its misfit to no model.
            typical = typical + self.doubt * self._measure_misfits(0 * rows).means
        return means / typical, find_residual_limits(misfit, freedom), freedom

    def _measure_misfits(self, rows: np.ndarray) -> Yardstick:
        """Return the mean squared residual that each slice has with these loadings."""
        n_fitted = self.fit.shape[self.mode]
        fit = self._with_rows(rows)
        return measure_slices(fit, self._data, self.mode, self._leverage, n_fitted)

    def _measure_pattern(self, index: int) -> float:
        """Return the share of this slice's residual that is one pattern, and not noise.

        For sparse data, or with a link or an exposure, all of it is taken for a pattern.
        """
        if self.given.is_sparse or not self.fit.likelihood.is_direct:
            return 1.0
        model = mean_terms(self.fit.posterior).with_factor(self.mode, self.scores.mean[[index]])
        values = read_values(self._prepared.take(np.array([index]), self.mode))
        residual = np.atleast_1d((values - model.to_tensor()).squeeze())
        return _measure_rank_one_share(residual)

    def widen_variances(self) -> np.ndarray:
        """Return the scores' variances, which grow for slices that do not fit.

        A foreign pattern does not average out as noise does. As much of it may have gone into the
        scores as is left in the residual.
        """
        ratios, limits, freedom = self._judged
        variance = np.array(self.scores.variance)
        has_own_noise = any(self.mode in group for group in noise_groups(self.fit.posterior.noise))
        for i in np.flatnonzero(ratios > limits).tolist():
            growth = ratios[i] + self._measure_pattern(i) * (ratios[i] - 1) * freedom[i]
            if has_own_noise:  # the slice's own noise level has widened it by the ratio already
                growth = growth / ratios[i]
            variance[i] *= growth
        return variance

    def weigh_statistics(self) -> RowStatistics:
        """Return the normal equations of the slices' scores, to be added to other data sets'.

        A slice that does not fit raises a warning, and counts for less as its variance grows.
        """
        assert self.scores.statistics is not None
        self.warn_of_misfits()
        # All of a slice's variances grow by one factor, so the first column tells it.
        weights = self.scores.variance[:, 0] / self.widen_variances()[:, 0]
        return self.scores.statistics.weighted(weights)

    def warn_of_misfits(self) -> None:
        """Warn if any slice's residual is above its limit, and name the first few."""
        ratios, limits, _ = self._judged
        flagged = np.flatnonzero(ratios > limits)
        if not len(flagged):
            return
        names = [name_slice(self.given.labels, self.mode, i) for i in flagged[:_MOST_NAMED]]
        if len(flagged) > _MOST_NAMED:
            names.append("...")
        warn(
            f"The model does not fit {len(flagged)} of the {len(ratios)} new slices: "
            f"{', '.join(names)}. Their squared "
            f"residuals are up to {ratios[flagged].max():.3g} times the fitted ones', so their "
            "loadings may be far off. Fit them together with the others, as calibrate does."
        )

    def diagnose(self) -> NewSampleDiagnosis:
        """Return each slice's residual and leverage, beside the limits from the fitted slices."""
        ratios, limits, _ = self._judged
        leverage_limit = find_leverage_limit(self.fit, self.mode)
        squares = squared_residuals(self._with_rows(self.scores.mean), self._data, self.mode)
        leverage = measure_remoteness(self.fit, self.mode, self.scores.mean)
        is_outlier = (ratios > limits) | (leverage > leverage_limit)
        return NewSampleDiagnosis(
            explained_variance=float(1 - squares.sum() / (self._data.sum_squares or 1)),
            residuals=ratios,
            residual_limit=limits,
            leverage=leverage,
            leverage_limit=leverage_limit,
            outliers=np.flatnonzero(is_outlier).tolist(),
            _labels=self.given.labels and self.given.labels.select_modes([self.mode]),
        )
