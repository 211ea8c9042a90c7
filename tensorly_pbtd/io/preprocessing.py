"""Centring across modes, and scaling within one (Bro and Smilde, 2003).

The data are ``spread * (model + offset)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.entries import Group
from ..data.residuals import residual_means
from .reading import Input, lazy_or_on_host


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """This is the record of how a tensor was centred and scaled, so that results can undo it.

    The data are ``spread * (model + offset)``. The arrays have all of the tensor's axes, and
    broadcast against it.

    Attributes
    ----------
    center : the mode that is centred across, a tuple of several, or None
    scale : the mode whose slices are scaled, or None
    offset : for each combination of the modes that are not centred across, in units of ``spread``
    offset_variance : the variance of each offset, in those units
    spread : for each slice of ``scale``, or in an unmixed scene each pixel's brightness
    """

    center: int | Group | None
    scale: int | None
    offset: np.ndarray
    offset_variance: np.ndarray
    spread: np.ndarray

    @classmethod
    def neutral(cls, center: Group, scale: int | None, order: int) -> Preprocessing:
        """Return steps for these modes of a tensor of this order, which change nothing yet."""
        stored_center: int | Group | None = center or None
        if len(center) == 1:
            stored_center = center[0]
        zero = np.zeros((1,) * order)
        return cls(stored_center, scale, offset=zero, offset_variance=zero, spread=zero + 1)

    @property
    def centred_modes(self) -> Group:
        """The modes that are centred across, always as a tuple."""
        if isinstance(self.center, int):
            return (self.center,)
        return self.center or ()

    def applied(self, given: Input) -> Input:
        """Return the centred and scaled input, in float64. A lazy tensor stays lazy."""
        array = lazy_or_on_host(given.array)
        return replace(given, array=(array - self.offset * self.spread) / self.spread)


def centred(steps: Preprocessing, given: Input, smooth: int | None = None) -> Preprocessing:
    """Return the steps with the observed means taken out, across any ``smooth`` mode too."""
    across = steps.centred_modes
    if not across:
        return steps
    if smooth is not None:
        across = (*across, smooth)
    data = steps.applied(given).measure()
    means = residual_means(data, across)
    return replace(steps, offset=steps.offset + data.scale * means)


def scaled(steps: Preprocessing, given: Input) -> Preprocessing:
    """Return the steps with each slice of the scaled mode divided by its root mean square.

    A slice that does not vary beyond rounding is divided like the median slice instead.
    """
    mode = steps.scale
    if mode is None:
        return steps
    data = steps.applied(given).measure()
    order = len(given.shape)
    other_modes = tuple(n for n in range(order) if n != mode)

    mean_squares = data.mean_squares([None] * order, mode) * data.scale**2
    varies = mean_squares > data.floor * np.mean(steps.offset**2, axis=other_modes)
    typical = np.median(mean_squares[varies]) if varies.any() else 1.0
    mean_squares = np.where(varies, mean_squares, typical)
    spread = np.expand_dims(np.sqrt(mean_squares), other_modes)

    offset = steps.offset
    if offset.any():  # offsets are kept in units of the spread
        offset = offset / spread
    return replace(steps, offset=offset, spread=steps.spread * spread)


def first_steps(
    given: Input, center: Group, scale: int | None, smooth: int | None = None
) -> Preprocessing:
    """Return the centring and scaling that are done before any fit.

    ``smooth`` is the mode along which the offsets will be smooth, if any. They begin as constants
    along it.
    """
    steps = Preprocessing.neutral(center, scale, len(given.shape))
    if scale in center:  # in one mode, scaling would undo the centring
        return centred(scaled(steps, given), given, smooth)
    return scaled(centred(steps, given, smooth), given)
