"""The scores that groups are compared by, in a result of any model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...io.groups import locate_groups
from ...io.labels import Labels
from ...models.coupled.record import CoupledFit
from ...models.parafac2.record import Parafac2Fit
from ...results.amounts import unscale_loadings
from ...results.export import name_columns
from ...results.fit import Fit

#: A score is unknown if its variance is over this share of that between the samples, and this many
#: times that of the surer ones. Such is that of a sample with no values.
_UNKNOWN_SHARE = 0.5
_UNKNOWN_RATIO = 10.0

Record = Fit | CoupledFit | Parafac2Fit


class Scores(NamedTuple):
    """These are the samples' scores.

    Attributes
    ----------
    names : each column's heading
    values, stds : (N, R)
    is_used : (R,), whether the data support each column
    labels : those of the samples' mode alone
    modes : where the samples lie in each of the record's fits
    """

    names: list[str]
    values: np.ndarray
    stds: np.ndarray
    is_used: np.ndarray
    labels: Labels
    modes: tuple[int, ...]

    @property
    def is_known(self) -> np.ndarray:
        """Whether the data, and not the prior, gave each score."""
        variances = self.stds**2
        is_vague = variances > _UNKNOWN_SHARE * self.values.var(0)
        is_vague &= variances > _UNKNOWN_RATIO * np.quantile(variances, 0.25, axis=0)
        # An extreme sample has a wide bar too, but lies far from any prior's mean.
        distances = np.minimum(np.abs(self.values), np.abs(self.values - self.values.mean(0)))
        return ~is_vague | (distances > 2 * self.stds)


def read_scores(record: Record, group: Any) -> tuple[Scores, np.ndarray]:
    """Return the scores in the mode that ``group`` labels, and each sample's group."""
    first = record.fits[0]
    if isinstance(record, CoupledFit):
        labels = record.gather_labels()
        names = name_columns(first, 0)
        is_used = record.active.sum(1) > 0
        scores = Scores(names, *record.gather_scores(), is_used, labels, record.modes)
        return scores, locate_groups(group, labels, (record.n_samples,))[1]

    labels = first.labels or Labels.blank(len(first.shape))
    if isinstance(record, Parafac2Fit):
        mode, groups = locate_groups(group, labels.select_modes([0]), first.shape[:1])
        moments = record.amounts, record.amount_std
    else:
        mode, groups = locate_groups(group, labels, first.shape)
        moments = unscale_loadings(record, mode)
    names = name_columns(first, mode)
    own = labels.select_modes([mode])
    return Scores(names, *moments, first.supported[mode], own, (mode,)), groups
