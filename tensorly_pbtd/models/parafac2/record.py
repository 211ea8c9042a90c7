"""Everything that a PARAFAC2 result knows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...distributions.stiefel import frames, row_covariances
from ...io.runs import sort_rows
from ...parts.factors.registry import FAMILIES
from ...results.amounts import unscale_loadings
from ...results.bootstrap import Bootstrap, RivalRecord, Solution
from ...results.export import Loadings, loadings_of
from ...results.fit import Fit
from ...results.misfits import Yardstick
from ...structure.terms import Terms
from .least_squares import MOST_SWEEPS, LeastSquaresFit, constrain_profiles
from .runs import FLOOR, Runs
from .variational import Parafac2Setup


def _reorder_rows(padded: np.ndarray, orders: Sequence[np.ndarray]) -> np.ndarray:
    """Return a copy of a padded array, (K, J, R), with each run's own rows in another order."""
    reordered = padded.copy()
    for k, order in enumerate(orders):
        reordered[k, : len(order)] = padded[k, order]
    return reordered


@dataclass(frozen=True, eq=False)
class Parafac2Fit:
    """The posterior of a PARAFAC2 model of K runs, with at most J rows and L columns each.

    Attributes
    ----------
    projected : the CP model, K x R x L, of the runs times their frames; its second factor is the
        common matrix
    concentration : (K, J, R), of each run's frame, with zeros beyond its length
    lengths : (K,), the rows of each run
    varying : the name of the constraint on the profiles, or None
    amount_std : (K, R), of the first factor times the weights
    coordinates : each run's labels of its rows, or None
    """

    projected: Fit
    concentration: np.ndarray
    lengths: np.ndarray
    varying: str | None
    amount_std: np.ndarray
    coordinates: tuple[np.ndarray | None, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "fit" in state:  # its name in release 0.3
            state["projected"] = state.pop("fit")
        vars(self).update(state)

    # The tasks compare fits by their projected models.

    @property
    def fits(self) -> tuple[Fit, ...]:
        return (self.projected,)

    @property
    def terms(self) -> Terms:
        return self.projected.terms

    @property
    def supported(self) -> tuple[np.ndarray, ...]:
        return self.projected.supported

    @property
    def elbo(self) -> float | None:
        return self.projected.elbo

    @property
    def relative_error(self) -> float:
        return self.projected.relative_error

    @property
    def rank(self) -> int:
        """The number of components, with any that are switched off."""
        return len(self.projected.posterior.core.mean)

    @property
    def amounts(self) -> np.ndarray:
        """Each component's norm in each run, (K, R)."""
        posterior = self.projected.posterior
        return posterior.factors[0].mean * posterior.core.mean

    @property
    def common(self) -> np.ndarray:
        """The matrix, (R, R), that each run's frame turns into its profiles."""
        return self.projected.posterior.factors[1].mean

    @property
    def shared(self) -> np.ndarray:
        """The loadings of the columns, (L, R)."""
        return self.projected.posterior.factors[2].mean

    @property
    def noise_variances(self) -> np.ndarray:
        """The noise variance of each run, (K,)."""
        precision = self.projected.posterior.noise.precision[0]
        return np.broadcast_to(1 / precision, self.lengths.shape)

    @cached_property
    def projections(self) -> np.ndarray:
        """The frames' modes, (K, J, R), which are orthonormal as their means are not."""
        projections = np.zeros_like(self.concentration)
        for length in np.unique(self.lengths):
            own = self.lengths == length
            left, _, right = np.linalg.svd(self.concentration[own, :length], full_matrices=False)
            projections[own, :length] = left @ right
        return projections

    @cached_property
    def profiles(self) -> np.ndarray:
        """Each run's own loadings, (K, J, R). Under a constraint, the nearest to their mean."""
        if self.varying is None:
            return self.projections @ self.common
        mean = frames(self.concentration, self.lengths).mean @ self.common
        is_inside = np.arange(mean.shape[1])[:, None] < self.lengths[:, None, None]
        orders = sort_rows(self.coordinates, self.lengths)
        along = constrain_profiles(_reorder_rows(mean, orders), FAMILIES[self.varying]())
        return _reorder_rows(along, list(map(np.argsort, orders))) * is_inside

    def with_rows(self, orders: Sequence[np.ndarray]) -> Parafac2Fit:
        """Return the fit with each run's rows in its own one of these orders."""
        projected = self.projected
        if projected.bootstrap is not None:
            rivals = []
            for share, (terms, own) in projected.bootstrap.rivals:
                assert own is not None
                rivals.append(RivalRecord(share, Solution(terms, _reorder_rows(own, orders))))
            bootstrap = replace(projected.bootstrap, rivals=tuple(rivals))
            projected = replace(projected, bootstrap=bootstrap)
        concentration = _reorder_rows(self.concentration, orders)
        return replace(self, projected=projected, concentration=concentration)

    def cut(self, padded: np.ndarray) -> list[np.ndarray]:
        """Return each run's own rows of an array that is padded to the longest."""
        return [rows[:length] for rows, length in zip(padded, self.lengths, strict=True)]

    def get_positions(self, k: int) -> np.ndarray:
        """Return the labels of a run's rows, or their numbers."""
        own = self.coordinates[k] if self.coordinates else None
        if own is None:
            return np.arange(self.lengths[k])
        return own

    def with_bootstraps(self, bootstraps: Sequence[Bootstrap | None]) -> Parafac2Fit:
        """Return the fit with its refits, and with the amounts' bars widened by them."""
        (bootstrap,) = bootstraps
        if bootstrap is None:
            return self
        refitted = bootstrap.factors[0] * bootstrap.core[:, None]
        spread = np.sqrt(np.mean((refitted - self.amounts) ** 2, axis=0))
        margin = bootstrap.find_margin(self.projected.posterior)
        std = bootstrap.combine(self.amount_std, margin * spread, mode=0)
        return replace(self, projected=replace(self.projected, bootstrap=bootstrap), amount_std=std)

    def list_residuals(self, runs: Runs) -> Iterator[np.ndarray]:
        """Yield each run's residuals over the runs' scale, with NaN at its holes."""
        amounts = self.amounts / runs.scale
        for k, profiles in enumerate(self.cut(self.profiles)):
            yield runs.get_matrix(k) - profiles * amounts[k] @ self.shared.T

    def measure_residuals(self, runs: Runs) -> np.ndarray:
        """Return each run's sum of squared residuals, over the square of the runs' scale."""
        return np.array([np.nansum(residuals**2) for residuals in self.list_residuals(runs)])

    def measure_misfits(self, runs: Runs) -> Yardstick:
        """Return each run's mean squared residual in the data's units, with its freedom."""
        n_used = self.supported[0].sum()
        freedom = np.maximum(runs.counts - runs.lengths * n_used, 1)
        mean_squares = self.measure_residuals(runs) / freedom + FLOOR
        return Yardstick(runs.scale**2 * mean_squares, freedom)

    def measure_frame(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of a run's frame, and the covariance of each of its rows."""
        concentration = self.concentration[[k], : self.lengths[k]]
        return frames(concentration).mean[0], row_covariances(concentration)[0]

    def measure_profile_std(self, k: int) -> np.ndarray:
        """Return the standard deviations of a run's profiles."""
        mean, covariances = self.measure_frame(k)
        of_frame = np.einsum("qr,jqs,sr->jr", self.common, covariances, self.common)
        of_common = mean**2 @ self.projected.marginals.factors[1].std ** 2
        return np.sqrt(of_frame + of_common)

    def measure_areas(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of each component over each run, and its standard deviation.

        An area is the product of an amount, the sum of a profile and the sum of the loadings.
        """
        profile_sums = self.profiles.sum(1)
        row_areas = self.amounts * profile_sums
        loadings, loading_stds = unscale_loadings(self.projected, 2)
        loading_sums = loadings.sum(0)

        # Each row's noise reaches a profile through the inverse of the loadings' Gram matrix.
        used = self.supported[0]
        inflation = np.zeros(len(used))
        inflation[used] = np.linalg.pinv(self.shared[:, used].T @ self.shared[:, used]).diagonal()
        of_profiles = np.outer(self.lengths * self.noise_variances, inflation)
        # A run of which next to nothing is known has no profile, but may hide the usual one.
        usual_sums = np.median(np.abs(profile_sums), axis=0)
        is_known = 4 * self.amount_std**2 < np.mean(self.amounts**2, axis=0)
        of_amounts = (self.amount_std * np.where(is_known, profile_sums, usual_sums)) ** 2
        of_loadings = np.sum(loading_stds**2, axis=0)

        variance = (of_amounts + of_profiles) * loading_sums**2 + row_areas**2 * of_loadings
        return row_areas * loading_sums, np.sqrt(variance)

    def measure_peak_intensities(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's most extreme value in each run, and its standard deviation."""
        components = np.arange(self.rank)
        loadings, loading_stds = unscale_loadings(self.projected, 2)
        peak = np.abs(loadings).argmax(0), components
        loading = loadings[peak]
        loading_std = loading_stds[peak]

        height = np.zeros_like(self.amounts)
        height_std = np.zeros_like(self.amounts)
        for k, profiles in enumerate(self.cut(self.profiles)):
            peak = np.abs(profiles).argmax(0), components
            height[k] = profiles[peak]
            height_std[k] = self.measure_profile_std(k)[peak]

        variance = (self.amount_std * height * loading) ** 2
        variance += (self.amounts * height_std * loading) ** 2
        variance += (self.amounts * height * loading_std) ** 2
        return self.amounts * height * loading, np.sqrt(variance)

    def make_start(
        self,
        setup: Parafac2Setup,
        runs: Any = slice(None),
        columns: Any = slice(None),
        slack: float = 1.0,
    ) -> LeastSquaresFit:
        """Return a least-squares fit to the setup's runs, which are these runs and columns of ours.

        Components that are switched off get a faint start, since least squares uses them all.
        """
        shared = self.shared[columns] + 1e-9 * setup.rng.random(self.shared[columns].shape)
        lengths = np.linalg.norm(shared, axis=0)
        common = np.where(self.common.any(0), self.common, np.eye(len(lengths)))
        amounts = self.amounts[runs] * lengths / setup.runs.scale + 1e-9
        projections = self.projections[runs, : setup.runs.shape[1]]
        start = LeastSquaresFit(amounts, common, shared / lengths, projections)
        # Free sweeps would take constrained profiles far from where they belong.
        n_sweeps = 1 if setup.varying else MOST_SWEEPS
        return replace(setup.search, slack=slack).polish(start, n_sweeps)

    def keep_components(self, kept: np.ndarray) -> Parafac2Fit:
        """Return the fit of these components, with frames of only the directions that they need."""
        fit = self.projected.selected([kept] * 3)
        basis = np.linalg.qr(self.common[:, kept])[0]
        scores, common, shared = fit.posterior.factors
        common = replace(
            common,
            mean=basis.T @ common.mean,
            std=np.sqrt(basis.T**2 @ common.std**2),
            concentration=basis.T @ common.concentration,
        )
        fit = replace(fit, posterior=replace(fit.posterior, factors=(scores, common, shared)))
        if widening := fit.widening:
            ratios = widening.factors[0], np.ones_like(common.std), widening.factors[2]
            fit = replace(fit, widening=replace(widening, factors=ratios))
        if bootstrap := fit.bootstrap:
            draws = bootstrap.factors[0], basis.T @ bootstrap.factors[1], bootstrap.factors[2]
            fit = replace(fit, bootstrap=replace(bootstrap, factors=draws))
        return replace(
            self,
            projected=fit,
            concentration=self.concentration @ basis,
            amount_std=self.amount_std[:, kept],
        )

    def pruned(self) -> Parafac2Fit:
        """Return the fit of the supported components. The empty model keeps one."""
        used = np.flatnonzero(self.supported[0])
        return self.keep_components(used if len(used) else np.array([0]))

    def tabulate(self) -> list[Loadings]:
        """Return the runs' amounts and areas, all profiles one below another, and the loadings."""
        runs, _, shared = loadings_of(self.projected)
        names = runs.columns[: self.rank]
        suffixes = "", " std", " area", " area std"
        columns = [f"{name}{suffix}" for suffix in suffixes for name in names]
        values = np.hstack([self.amounts, self.amount_std, *self.measure_areas()])

        numbers = range(len(self.lengths))
        rows = np.concatenate([self.get_positions(k) for k in numbers])
        stds = np.vstack([self.measure_profile_std(k) for k in numbers])
        stacked = np.hstack([np.vstack(self.cut(self.profiles)), stds])
        owners = {runs.name: np.repeat(runs.labels, self.lengths)}
        row_name = self.projected.mode_names[1]
        profiles = Loadings(row_name, rows, None, shared.columns, stacked, owners)
        return [runs._replace(columns=columns, values=values), profiles, shared]
