"""Another solution than the fit's, as a user sees it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Rival:
    """Other components than the fit's, which some of the bootstrap's resamples preferred.

    Attributes
    ----------
    share : float
        The share of the resamples that preferred it.
    decomposition
        A plain TensorLy container of the same kind as the fit, with loadings for all samples. For
        coupled data, a list or dict of them.
    """

    share: float
    decomposition: Any
