"""One data set's rows of a factor that several data sets share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family, Precision
from .nonnegative import NonNegative, Truncation
from .normal import Normal
from .rowwise import Rowwise


@dataclass(frozen=True, eq=False)
class SharedNormal(Family):
    """This family is one data set's part of a normal factor that several data sets share.

    The coupled sweep updates the whole factor, and counts its prior in the ELBO. So here the update
    changes nothing, and there is no term of the ELBO.

    Attributes
    ----------
    rows : ndarray of int
        For each slice of this data set, the number of its row in the whole factor.
    n_samples : int
        The number of rows in the whole factor.
    """

    name = Normal.name
    responds = False
    uncertain = False  # as far as one data set is concerned, its variance is given
    #: The family of the whole factor.
    whole: ClassVar[Rowwise] = Normal()

    rows: np.ndarray
    n_samples: int

    @property
    def pinned(self) -> bool:
        return True

    def take_rows(self, whole: Factor) -> Factor:
        """Return the posterior of this data set's rows, from that of the whole factor."""
        assert whole.rows is not None
        if len(whole.rows) == 1:  # all rows share one covariance
            covariances = whole.rows
        else:
            covariances = whole.rows[self.rows]
        own = None
        if whole.own is not None:
            own = Truncation(tuple(part[self.rows] for part in whole.own.natural))
        return Factor.from_rows(whole.mean[self.rows], covariances, 0.0, own)

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        return self.whole.start(mean, context)

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        return factor

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        members = self.whole.parameters(factor, precision)
        # A prior precision is in units of its mode's length, which differs from the whole factor's.
        prior_precision = members["prior_precision"] * self.n_samples / len(self.rows)
        return members | {"prior_precision": prior_precision}


@dataclass(frozen=True, eq=False)
class SharedNonNegative(SharedNormal):
    """This family is one data set's part of a non-negative factor that several data sets share."""

    name = NonNegative.name
    signed = False
    whole = NonNegative()
