"""Everything that a coupled result knows, and the scores and predictions of new samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...inference.scoring import NewRows
from ...io.coupling import Name, align_samples, list_sample_labels
from ...io.labels import Labels, as_coordinates
from ...parts.state import Factor
from ...parts.statistics import RowStatistics
from ...results.bootstrap import Bootstrap
from ...results.export import Loadings
from ...results.fit import Fit
from ...results.novelty import NewSlices
from ...results.observations import expected_moments
from ...results.posterior import FactorPosterior
from ...results.scoring_model import held_model
from .covariance import ScorePrior, learn_prior


def _as_covariances(variances: np.ndarray) -> np.ndarray:
    return variances[:, :, None] * np.eye(variances.shape[1])


def _complete_scores(fit: Fit, mode: int, prior: ScorePrior, is_known: np.ndarray) -> Fit:
    """Return one data set's fit, with the scores that are not known regressed on the others."""
    if is_known.all():
        return fit
    q = fit.posterior.factors[mode]
    rows = _as_covariances(q.std**2) if q.row_covariance is None else q.row_covariance
    mean, rows = prior.complete(q.mean, rows, is_known)
    std = np.sqrt(rows.diagonal(axis1=1, axis2=2))
    if q.shift is None:
        new = replace(q, mean=mean, std=std, row_covariance=rows)
    else:
        mean = np.maximum(mean, 0)
        shift = np.where(is_known, q.shift, mean / std**2)
        precision = np.where(is_known, q.precision, std**-2)
        new = replace(q, mean=mean, std=std, shift=shift, precision=precision)
    new = replace(new, second_moment=mean.T @ mean + rows.sum(0))

    factors = list(fit.posterior.factors)
    factors[mode] = new
    fit = replace(fit, posterior=replace(fit.posterior, factors=tuple(factors)))
    if fit.bootstrap is None:
        return fit
    # The refits knew nothing of those scores either.
    draws = list(fit.bootstrap.factors)
    draws[mode] = np.where(is_known, draws[mode], mean)
    return replace(fit, bootstrap=replace(fit.bootstrap, factors=tuple(draws)))


@dataclass(frozen=True, eq=False)
class CoupledFit:
    """The posterior of several CP models that have the same scores.

    Attributes
    ----------
    names : each data set's name or position
    fits : each one's fit, which has all components, and the scores of its own samples
    modes : the mode in which each has its samples
    rows : the places of each one's samples among all samples
    explained : components by data sets, the share of each one's variation
    prior : the learnt distribution of the scores. It is None in results of release 0.3.
    """

    names: tuple[Name, ...]
    fits: tuple[Fit, ...]
    modes: tuple[int, ...]
    rows: tuple[np.ndarray, ...]
    explained: np.ndarray
    prior: ScorePrior | None = None

    @property
    def n_samples(self) -> int:
        return 1 + max(int(rows.max()) for rows in self.rows)

    @property
    def active(self) -> np.ndarray:
        """Whether each component is on in each data set."""
        return np.column_stack([fit.supported[0] for fit in self.fits])

    def with_bootstraps(self, bootstraps: Sequence[Bootstrap | None]) -> CoupledFit:
        """Return the fit with each data set's refits."""
        pairs = zip(self.fits, bootstraps, strict=True)
        return replace(self, fits=tuple(replace(fit, bootstrap=own) for fit, own in pairs))

    def gather_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores of all samples, and the widest bars that any data set gives them."""
        mean, std = np.zeros((2, self.n_samples, len(self.explained)))
        for fit, mode, rows in zip(self.fits, self.modes, self.rows, strict=True):
            q = fit.marginals.factors[mode]
            mean[rows] = q.mean
            std[rows] = np.maximum(std[rows], q.std)
        return mean, std

    def _gather_column(self, parts: list[np.ndarray | None]) -> np.ndarray:
        """Return a value for each sample, from the first data set that has one for it."""
        cells = np.full(self.n_samples, None)
        for values, rows in reversed(list(zip(parts, self.rows, strict=True))):
            cells[rows] = cells[rows] if values is None else list(values)
        if any(cell is None for cell in cells):
            return as_coordinates(["NA" if cell is None else str(cell) for cell in cells])
        return np.array(cells.tolist())

    def gather_labels(self) -> Labels:
        """Return the labels of the shared mode alone, over all samples."""
        own = [
            (fit.labels or Labels.blank(len(fit.shape))).select_modes([mode])
            for fit, mode in zip(self.fits, self.modes, strict=True)
        ]
        name = next((labels.names[0] for labels in own if labels.is_named(0)), "sample")
        values = list_sample_labels(own, [0] * len(own))
        samples = None if all(v is None for v in values) else self._gather_column(values)
        keys = dict.fromkeys(key for labels in own for key in labels.annotations_of(0))
        further = {k: self._gather_column([x.annotations_of(0).get(k) for x in own]) for k in keys}
        return Labels((name,), (samples,)).annotate(0, further)

    def tabulate_scores(self) -> Loadings:
        """Return the table of all samples' scores and their standard deviations."""
        labels = self.gather_labels()
        names = [f"component {r}" for r in range(len(self.explained))]
        samples = (
            np.arange(self.n_samples) if labels.coordinates[0] is None else labels.coordinates[0]
        )
        columns = [*names, *(f"{name} std" for name in names)]
        values = np.hstack(self.gather_scores())
        return Loadings(labels.names[0], samples, None, columns, values, labels.annotations_of(0))

    def pruned(self) -> CoupledFit:
        """Return the fit without the components that no data set uses. The empty one keeps one."""
        kept = np.flatnonzero(self.active.any(1)) if self.active.any() else np.array([0])
        fits = tuple(fit.selected([kept] * len(fit.shape)) for fit in self.fits)
        prior = self.prior and self.prior.select(kept)
        return replace(self, fits=fits, explained=self.explained[kept], prior=prior)

    def learn_prior(self, present: np.ndarray) -> ScorePrior:
        """Return the scores' distribution. ``present`` says which data sets have each sample."""
        scores, variances = np.zeros((2, self.n_samples, len(self.explained)))
        for fit, mode, rows in zip(self.fits, self.modes, self.rows, strict=True):
            q = fit.posterior.factors[mode]
            scores[rows] = q.mean
            variances[rows] = q.std**2
        return learn_prior(scores, variances, present @ self.active.T, self.active)

    @property
    def correlations(self) -> np.ndarray:
        """These are the scores' correlations. A result of release 0.3 learns them when asked."""
        if self.prior is not None:
            return self.prior.correlations
        listed = [np.isin(np.arange(self.n_samples), rows) for rows in self.rows]
        return self.learn_prior(np.column_stack(listed)).correlations

    def _mark_known(self, present: np.ndarray) -> np.ndarray:
        """Return which scores need no regression: those that data speak of, or that none use."""
        return (present @ self.active.T) | ~self.active.any(1)

    def with_prior(self, present: np.ndarray) -> CoupledFit:
        """Return the fit with its learnt prior, which gives the scores that no data speak of."""
        prior = self.learn_prior(present)
        is_known = self._mark_known(present)
        parts = zip(self.fits, self.modes, self.rows, strict=True)
        fits = tuple(
            _complete_scores(fit, mode, prior, is_known[rows]) for fit, mode, rows in parts
        )
        return replace(self, fits=fits, prior=prior)

    def score_samples(
        self, tensors: Mapping[Name, Any], extras: Mapping[str, Mapping[Name, Any]]
    ) -> Factor:
        """Return the posterior of new samples' scores, from the data sets that they have."""
        new = {}
        for name, tensor in tensors.items():
            d = self.names.index(name)
            more = (extras[k].get(name) for k in ("mask", "sigma", "exposure"))
            new[name] = NewSlices.read(self.fits[d], tensor, self.modes[d], *more)
        places = align_samples({k: v.given for k, v in new.items()}, [v.mode for v in new.values()])
        parts = [
            (rows, own.weigh_statistics()) for rows, own in zip(places, new.values(), strict=True)
        ]
        statistics = RowStatistics.pooled(parts, 1 + max(rows.max() for rows in places))
        scores = NewRows.start(held_model(self.fits[0], self.modes[0]), statistics)
        scores.settle(statistics)
        if self.prior is None:
            return scores.factor

        present = np.zeros((len(statistics.linear), len(self.names)), bool)
        for (name, own), rows in zip(new.items(), places, strict=True):
            present[rows, self.names.index(name)] = own.has_values
        found = scores.factor
        assert found.rows is not None
        rows = found.rows if found.rows.ndim == 3 else _as_covariances(found.rows)
        mean, rows = self.prior.complete(found.mean, rows, self._mark_known(present))
        return Factor.from_rows(mean if scores.family.signed else np.maximum(mean, 0), rows)

    def with_new_samples(self, scores: Factor, d: int) -> Fit:
        """Return a data set's model for samples with these scores."""
        fit = self.fits[d]
        mode = self.modes[d]
        steps = fit.preprocessing
        factors = list(fit.posterior.factors)
        if steps and (steps.scale == mode or mode not in (steps.centred_modes or (mode,))):
            raise ValueError(
                f"Data set {self.names[d]!r} cannot be predicted for new samples: its center or "
                "scale gives each sample an offset or a spread that the scores do not hold."
            )
        std = np.sqrt(np.broadcast_to(scores.variance, scores.mean.shape))
        rows = scores.rows if scores.rows is not None and scores.rows.ndim == 3 else None
        factors[mode] = FactorPosterior(
            "normal", "constant", scores.mean, std, scores.gram, row_covariance=rows
        )
        posterior = replace(fit.posterior, factors=tuple(factors))
        likelihood = replace(fit.likelihood, exposure=None)
        return replace(fit, posterior=posterior, likelihood=likelihood, bootstrap=None)

    def predict_samples(self, scores: Factor, d: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of a data set's signal, for samples with these scores."""
        return expected_moments(self.with_new_samples(scores, d), None)
