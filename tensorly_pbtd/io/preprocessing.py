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
    """The arrays broadcast against the tensor, and have all of its axes.

    Attributes
    ----------
    center, scale : the modes, or None; ``center`` is a tuple if it has several
    offset, offset_variance : for each combination of the other modes, in units of ``spread``
    spread : for each slice of ``scale``, or in an unmixed scene each pixel's brightness
    """

    center: int | Group | None
    scale: int | None
    offset: np.ndarray
    offset_variance: np.ndarray
    spread: np.ndarray

    @classmethod
    def neutral(cls, center: Group, scale: int | None, order: int) -> Preprocessing:
        zero = np.zeros((1,) * order)
        return cls(center[0] if len(center) == 1 else center or None, scale, zero, zero, zero + 1)

    @property
    def centred_modes(self) -> Group:
        if isinstance(self.center, int):
            return (self.center,)
        return self.center or ()

    def applied(self, given: Input) -> Input:
        """Return the centred and scaled input, in float64. A lazy tensor stays lazy."""
        array = lazy_or_on_host(given.array)
        return replace(given, array=(array - self.offset * self.spread) / self.spread)


def centred(steps: Preprocessing, given: Input, smooth: int | None = None) -> Preprocessing:
    """Return the steps with the observed means taken out, across any ``smooth`` mode too."""
    if not (across := steps.centred_modes):
        return steps
    data = steps.applied(given).measure()
    means = residual_means(data, across if smooth is None else (*across, smooth))
    return replace(steps, offset=steps.offset + data.scale * means)


def scaled(steps: Preprocessing, given: Input) -> Preprocessing:
    """Return the steps that give slices unit mean square, unless they do not vary."""
    if (mode := steps.scale) is None:
        return steps
    data = steps.applied(given).measure()
    order = len(given.shape)
    squares = data.mean_squares([None] * order, mode) * data.scale**2
    others = tuple(n for n in range(order) if n != mode)
    varies = squares > data.floor * np.mean(steps.offset**2, axis=others)
    squares = np.where(varies, squares, np.median(squares[varies]) if varies.any() else 1.0)
    spread = np.expand_dims(np.sqrt(squares), others)
    offset = steps.offset / spread if steps.offset.any() else steps.offset
    return replace(steps, offset=offset, spread=steps.spread * spread)


def first_steps(
    given: Input, center: Group, scale: int | None, smooth: int | None = None
) -> Preprocessing:
    """Return the steps before any fit. Offsets that will be smooth begin as constants."""
    steps = Preprocessing.neutral(center, scale, len(given.shape))
    if scale in center:  # in one mode, scaling would undo the centring
        return centred(scaled(steps, given), given, smooth)
    return scaled(centred(steps, given, smooth), given)
