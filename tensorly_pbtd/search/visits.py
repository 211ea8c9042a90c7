"""A quick least-squares fit to visits on any day, as a list of those visits.

Such a tensor is nearly all holes, and the usual starts, which fill those, see little of it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..distributions.curves import CurveBasis
from ..structure.layout import structure_of
from ..structure.terms import Terms

#: Visits are irregular if a day has under this share of the subjects, on average.
_IRREGULAR = 0.2
#: With fewer days than this, a curve through each of them is no rougher than the cosines.
_LEAST_DAYS = 24
#: A visit has at least this share of the variables, on average. Fewer are scattered holes.
_WHOLE_VISITS = 0.5
#: The most entries of a tensor that is read whole to list its visits.
_MOST_ENTRIES = 2**24
#: The cosines of a start. So few cannot follow single visits.
_FIRST_COSINES = 8
#: The starts, and the sweeps that each gets.
_STARTS = 4
_SWEEPS = 40
#: The ridge that keeps a subject with few visits from diverging, as a share of the usual curvature.
_RIDGE = 0.02


class VisitFit(NamedTuple):
    """These are CP components of the visits, and what they leave of each.

    Attributes
    ----------
    scores, curves, loadings : of the subjects, the days and the variables
    residuals : (n_visits, n_variables)
    """

    scores: np.ndarray
    curves: np.ndarray
    loadings: np.ndarray
    residuals: np.ndarray

    @property
    def dispersion(self) -> float:
        """How many times more the visits vary along the loadings than independent noise would."""
        along = self.residuals @ np.linalg.qr(self.loadings)[0]
        return max(float(np.mean(along**2) / (np.mean(self.residuals**2) + 1e-300)), 1.0)


def _solve(gram: np.ndarray, linear: np.ndarray, ridge: float) -> np.ndarray:
    """Return the solutions of one system or a stack, with a ridge relative to their diagonal."""
    typical = gram.diagonal(axis1=-2, axis2=-1).reshape(-1, gram.shape[-1]).mean(0)
    return np.linalg.solve(gram + np.diag(ridge * typical + 1e-12 * typical.max() + 1e-200), linear)


@dataclass(frozen=True, eq=False)
class Visits:
    """The visits are the fibres of a three-way tensor that hold any values.

    Attributes
    ----------
    modes : those of the subjects, the days and the variables
    subjects, days : (n_visits,), the slices that each lies in
    values : (n_visits, n_variables), with zeros at any holes
    """

    modes: tuple[int, int, int]
    n_subjects: int
    subjects: np.ndarray
    days: np.ndarray
    values: np.ndarray

    @classmethod
    def find(cls, data: Data, day_mode: int) -> Visits | None:
        """Return the visits, or None unless some mode's subjects are seen on days of their own."""
        is_suited = len(data.shape) == 3 and data.can_fill and data.size <= _MOST_ENTRIES
        if data.complete or not is_suited or data.shape[day_mode] < _LEAST_DAYS:
            return None
        if data.n_observed > _IRREGULAR * data.size:
            return None
        values, observed = data.read_whole()
        assert observed is not None
        first, second = (mode for mode in range(3) if mode != day_mode)
        for modes in ((first, day_mode, second), (second, day_mode, first)):
            has_value = observed.transpose(modes)
            is_visit = np.asarray(has_value.any(2))
            n_possible = is_visit.any(1).sum() * is_visit.any(0).sum()
            is_whole = has_value[is_visit].mean() >= _WHOLE_VISITS
            if is_whole and is_visit.sum() < _IRREGULAR * n_possible:
                rows = np.where(has_value[is_visit], values.transpose(modes)[is_visit], 0)
                subjects, days = np.nonzero(is_visit)
                return cls(modes, len(is_visit), subjects, days, rows.astype(float))
        return None

    def _fit_once(
        self, values: np.ndarray, cosines: np.ndarray, loadings: np.ndarray, weights: np.ndarray
    ) -> VisitFit:
        """Return alternating least squares from these loadings and weights of the cosines."""
        rank = loadings.shape[1]
        basis = cosines[self.days]
        owners = np.eye(self.n_subjects)[self.subjects].T
        for _ in range(_SWEEPS):
            projected = values @ loadings
            overlaps = loadings.T @ loadings
            curves = basis @ weights
            pairs = owners @ (curves[:, :, None] * curves[:, None]).reshape(len(curves), -1)
            linear = (owners @ (projected * curves))[..., None]
            scores = _solve(pairs.reshape(-1, rank, rank) * overlaps, linear, _RIDGE)[..., 0]

            design = scores[self.subjects][:, :, None] * basis[:, None]
            linear = np.einsum("vrm,vr->rm", design, projected).ravel()
            design = design.reshape(len(design), -1)
            gram = design.T @ design * np.kron(overlaps, np.ones((basis.shape[1],) * 2))
            weights = _solve(gram, linear, 1e-6).reshape(rank, -1).T
            weights = weights / (np.linalg.norm(cosines @ weights, axis=0) + 1e-100)

            sizes = scores[self.subjects] * (basis @ weights)
            loadings = _solve(sizes.T @ sizes, sizes.T @ values, 0).T
        return VisitFit(scores, cosines @ weights, loadings, values - sizes @ loadings.T)

    def fit(
        self, rank: int, basis: CurveBasis, is_centred: bool, rng: np.random.Generator
    ) -> VisitFit:
        """Return the best of a few starts. With ``is_centred``, a mean curve is taken out first."""
        cosines = basis.cosines[:, :_FIRST_COSINES]
        values = self.values
        if is_centred:
            values = values - cosines[self.days] @ np.linalg.lstsq(cosines[self.days], values)[0]
        leading = np.linalg.svd(values, full_matrices=False)[2][:rank].T
        fits = []
        for number in range(_STARTS):
            turn = rng.standard_normal((leading.shape[1], rank))
            if not number:
                turn = np.eye(*turn.shape) + 0.1 * turn
            weights = np.eye(_FIRST_COSINES, 1) + 0.1 * rng.standard_normal((_FIRST_COSINES, rank))
            fits.append(self._fit_once(values, cosines, leading @ turn, weights))
        return min(fits, key=lambda fit: np.sum(fit.residuals**2))

    def as_terms(self, fit: VisitFit, scale: float) -> Terms:
        """Return a fit as terms of the tensor, with its weights times ``scale``."""
        rank = fit.scores.shape[1]
        factors = tuple(fit[place] for place in np.argsort(self.modes))
        return Terms(structure_of(((1, 1, 1),) * rank), np.full(rank, scale), factors)
