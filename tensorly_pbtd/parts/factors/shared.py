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
    """The whole factor has ``n_samples`` rows. It is updated, and pays for its prior, elsewhere."""

    name = Normal.name
    responds = False
    uncertain = False  # as far as one data set is concerned, its variance is given
    whole: ClassVar[Rowwise] = Normal()

    rows: np.ndarray
    n_samples: int

    @property
    def pinned(self) -> bool:
        return True

    def take_rows(self, whole: Factor) -> Factor:
        assert whole.rows is not None
        moments = whole.rows if len(whole.rows) == 1 else whole.rows[self.rows]
        own = whole.own and Truncation(tuple(part[self.rows] for part in whole.own.natural))
        return Factor.from_rows(whole.mean[self.rows], moments, 0.0, own)

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        return self.whole.start(mean, context)

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        return factor

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        members = self.whole.parameters(factor, precision)
        return members | {
            "prior_precision": members["prior_precision"] * self.n_samples / len(self.rows)
        }


@dataclass(frozen=True, eq=False)
class SharedNonNegative(SharedNormal):
    name = NonNegative.name
    signed = False
    whole = NonNegative()
