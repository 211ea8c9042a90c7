"""Everything that a PARAFAC2 result knows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...distributions.stiefel import frames, row_covariances
from ...parts.factors.registry import FAMILIES
from ...results.export import Loadings, loadings_of
from ...results.fit import Fit
from ...results.misfits import Yardstick
from ...results.posterior import FactorPosterior
from .least_squares import MOST_TURNS, LeastSquaresFit, constrain_profiles
from .runs import FLOOR, Runs
from .variational import ShiftProblem


@dataclass(frozen=True, eq=False)
class Parafac2Fit:
    """``fit`` is the CP model of the projected runs, whose second factor is the common matrix.

    Attributes
    ----------
    concentration : (K, J, R), of each run's frame, with zeros beyond its length
    varying : the constraint on the profiles, or None
    coordinates : each run's labels of its rows, or None
    amount_std : (K, R), of the first factor times the weights
    """

    fit: Fit
    concentration: np.ndarray
    lengths: np.ndarray
    varying: str | None
    amount_std: np.ndarray
    coordinates: tuple[np.ndarray | None, ...] = ()

    def cut(self, padded: np.ndarray) -> list[np.ndarray]:
        """Return each run's own rows."""
        return [rows[:length] for rows, length in zip(padded, self.lengths, strict=True)]

    @property
    def amounts(self) -> np.ndarray:
        return self.fit.posterior.factors[0].mean * self.fit.posterior.core.mean

    @property
    def common(self) -> np.ndarray:
        return self.fit.posterior.factors[1].mean

    @property
    def shared(self) -> np.ndarray:
        return self.fit.posterior.factors[2].mean

    @property
    def noise_variances(self) -> np.ndarray:
        return np.broadcast_to(1 / self.fit.posterior.noise.precision[0], self.lengths.shape)

    @cached_property
    def projections(self) -> np.ndarray:
        """The frames' modes, which are orthonormal as their means are not."""
        projections = np.zeros_like(self.concentration)
        for length in np.unique(self.lengths):
            own = self.lengths == length
            left, _, right = np.linalg.svd(self.concentration[own, :length], full_matrices=False)
            projections[own, :length] = left @ right
        return projections

    @cached_property
    def profiles(self) -> np.ndarray:
        """Each run's own loadings. Under a constraint, the nearest to their posterior mean."""
        if self.varying is None:
            return self.projections @ self.common
        mean = frames(self.concentration, self.lengths).mean @ self.common
        inside = np.arange(mean.shape[1])[:, None] < self.lengths[:, None, None]
        return constrain_profiles(mean, FAMILIES[self.varying]()) * inside

    def measure_residuals(self, runs: Runs) -> np.ndarray:
        """Return each run's sum of squared residuals, over the square of the runs' scale."""
        parts = enumerate(zip(self.cut(self.profiles), self.amounts / runs.scale, strict=True))
        return np.array(
            [np.nansum((runs.get_matrix(k) - u * a @ self.shared.T) ** 2) for k, (u, a) in parts]
        )

    def measure_misfits(self, runs: Runs) -> Yardstick:
        freedom = np.maximum(runs.counts - runs.lengths * self.fit.supported[0].sum(), 1)
        return Yardstick(runs.scale**2 * (self.measure_residuals(runs) / freedom + FLOOR), freedom)

    def guess_for(
        self,
        problem: ShiftProblem,
        runs: Any = slice(None),
        columns: Any = slice(None),
        slack: float = 1.0,
    ) -> LeastSquaresFit:
        """Return a least-squares fit to the problem's runs, which are these of ours."""
        shared = self.shared[columns] + 1e-9 * problem.rng.random(self.shared[columns].shape)
        lengths = np.linalg.norm(shared, axis=0)
        common = np.where(self.common.any(0), self.common, np.eye(len(lengths)))
        amounts = self.amounts[runs] * lengths / problem.runs.scale + 1e-9
        guess = LeastSquaresFit(
            amounts, common, shared / lengths, self.projections[runs, : problem.runs.shape[1]]
        )
        return replace(problem.search, slack=slack).polish(
            guess, 1 if problem.varying else MOST_TURNS
        )

    def keep_components(self, kept: np.ndarray) -> Parafac2Fit:
        """Return the fit of these components, with frames of only the directions that they need."""
        fit = self.fit.selected([kept] * 3)
        basis = np.linalg.qr(self.common[:, kept])[0]
        first, q, last = fit.posterior.factors
        q = replace(
            q,
            mean=basis.T @ q.mean,
            std=np.sqrt(basis.T**2 @ q.std**2),
            concentration=basis.T @ q.concentration,
        )
        fit = replace(fit, posterior=replace(fit.posterior, factors=(first, q, last)))
        if ratios := fit.widening:
            fit = replace(
                fit,
                widening=replace(
                    ratios, factors=(ratios.factors[0], np.ones_like(q.std), ratios.factors[2])
                ),
            )
        if refits := fit.bootstrap:
            draws = refits.factors[0], basis.T @ refits.factors[1], refits.factors[2]
            fit = replace(fit, bootstrap=replace(refits, factors=draws))
        return replace(
            self,
            fit=fit,
            concentration=self.concentration @ basis,
            amount_std=self.amount_std[:, kept],
        )

    def tabulate(self) -> list[Loadings]:
        """Return the runs' amounts and areas, all profiles one below another, and the loadings."""
        runs, _, shared = loadings_of(self.fit)
        names = runs.columns[: len(self.common)]
        columns = [
            f"{name}{kind}{std}" for kind in ("", " area") for std in ("", " std") for name in names
        ]
        values = np.hstack([self.amounts, self.amount_std, *self.measure_areas()])
        rows = np.concatenate([self.get_positions(k) for k in range(len(self.lengths))])
        spreads = np.vstack([self.measure_profile_std(k) for k in range(len(self.lengths))])
        stacked = np.hstack([np.vstack(self.cut(self.profiles)), spreads])
        owners = {runs.name: np.repeat(runs.labels, self.lengths)}
        profiles = Loadings(self.fit.mode_names[1], rows, None, shared.columns, stacked, owners)
        return [runs._replace(columns=columns, values=values), profiles, shared]

    def get_positions(self, k: int) -> np.ndarray:
        own = self.coordinates[k] if self.coordinates else None
        if own is None:
            return np.arange(self.lengths[k])
        return own

    def measure_frame(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of a run's frame, and the covariance of each of its rows."""
        concentration = self.concentration[[k], : self.lengths[k]]
        return frames(concentration).mean[0], row_covariances(concentration)[0]

    def measure_profile_std(self, k: int) -> np.ndarray:
        mean, covariances = self.measure_frame(k)
        of_common = mean**2 @ self.fit.marginals.factors[1].std ** 2
        return np.sqrt(
            np.einsum("qr,jqs,sr->jr", self.common, covariances, self.common) + of_common
        )

    def measure_areas(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of each component over each run, and its standard deviation."""
        amounts = self.amounts
        sums = self.profiles.sum(1)
        used = self.fit.supported[0]
        softness = np.zeros(len(used))
        softness[used] = np.linalg.pinv(self.shared[:, used].T @ self.shared[:, used]).diagonal()
        of_profiles = np.outer(self.lengths * self.noise_variances, softness)
        total = self.shared.sum(0)
        doubt = np.sum(self.fit.marginals.factors[2].std ** 2, axis=0)
        variance = ((self.amount_std * sums) ** 2 + of_profiles) * total**2 + (
            amounts * sums
        ) ** 2 * doubt
        return amounts * sums * total, np.sqrt(variance)

    def as_cp_of_run(self, k: int) -> Fit:
        """Return the CP model, 1 x J x L, of one run."""
        posterior = self.fit.posterior
        mean, covariances = self.measure_frame(k)
        scores, common, shared = posterior.factors
        profiles = mean @ self.common
        rows = self.common.T @ covariances @ self.common
        rows = rows + (mean**2 @ common.std**2)[..., None] * np.eye(mean.shape[1])
        std = np.sqrt(rows.diagonal(axis1=1, axis2=2))
        covariance = scores.row_covariance
        own = FactorPosterior("normal", "constant", profiles, std, None, row_covariance=rows)
        covariance = None if covariance is None else covariance[[k % len(covariance)]]
        first = FactorPosterior(
            "normal", "constant", scores.mean[[k]], scores.std[[k]], None, row_covariance=covariance
        )
        noise = replace(posterior.noise, modes=(), precision=(1 / self.noise_variances[[k]],))
        return replace(
            self.fit,
            posterior=replace(posterior, factors=(first, own, shared), noise=noise),
            bootstrap=None,
        )


#: The name that pickles of release 0.3 ask for.
ShiftedFit = Parafac2Fit
