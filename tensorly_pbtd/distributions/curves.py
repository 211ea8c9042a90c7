"""Curves that are a few dozen cosines, with the spectrum of a Matérn process of order 3/2.

Unlike an Ornstein-Uhlenbeck process, such a curve has a slope, and does not bend towards single
points. The cosines follow Solin and Särkkä (2020).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .autoregression import Axis

#: The cosines in a curve. The quickest has a dozen peaks within the data.
_N_COSINES = 36
#: They reach this share of the span beyond each end, since they are level at their own ends.
_MARGIN = 0.25
#: The correlation lengths that a curve may have, in spans of the data.
_LENGTHS = np.geomspace(0.01, 10, 16)


@dataclass(frozen=True, eq=False)
class CurveBasis:
    """This is the basis of such curves along an axis, and their prior at each length."""

    axis: Axis

    @property
    def lengths(self) -> np.ndarray:
        """The correlation lengths, (L,), in typical gaps."""
        return _LENGTHS * self.axis.positions[-1]

    @cached_property
    def cosines(self) -> np.ndarray:
        """The basis, (I, M), with its rows in the slices' own order."""
        shares = self.axis.restored(self.axis.positions) / self.axis.positions[-1]
        angles = np.pi * (shares + _MARGIN) / (1 + 2 * _MARGIN)
        return np.cos(np.outer(angles, np.arange(_N_COSINES)))

    @cached_property
    def variances(self) -> np.ndarray:
        """The prior variances of the weights, (L, M), for curves of unit expected length."""
        frequencies = np.pi * np.arange(_N_COSINES) / (1 + 2 * _MARGIN)
        spectra = (3 + np.outer(_LENGTHS, frequencies) ** 2) ** -2.0
        return spectra / (spectra @ np.sum(self.cosines**2, axis=0))[:, None]
