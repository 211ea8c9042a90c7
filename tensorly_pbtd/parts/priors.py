"""The user's choice of prior parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

#: The default shape of each Gamma prior, and a slice's default rate over the noise variance.
VAGUE = 1e-3
#: The cores' default rate over the noise variance. An unused element keeps about a tenth of its
#: variance. With a lower rate it takes many more sweeps to get there, and intervals cover less.
CORE_RATE = 1e-2


#: The shape of a prior on a weight's precision that no data can move, so that the weight is zero.
#: A larger one would lose the ELBO's digits.
CERTAIN_SHAPE = 1e9


@dataclass(frozen=True)
class Priors:
    """Parameters of the priors. The defaults are vague, and follow the data's units.

    Parameters
    ----------
    noise_shape, noise_rate : float
        The Gamma prior on the noise precision. A rate is in the data's units squared. With
        ``None`` the only floor under the noise is the data's rounding.
    core_shape, core_rate : float
        The Gamma prior on each core precision. ``None`` is a rate of 0.01 times a rough estimate of
        the noise variance, which is the same for every structure. ``core_shape=1`` is the
        exponential prior. Under ``core_prior="ard"`` each of the N modes has its own precisions:
        a given rate is used as it is, and ``None`` takes the N-th root of that variance.
    concentration : sequence of arrays or None, one for each mode
        F0 of the von Mises-Fisher prior, shaped like the mode's factor, with the blocks side by
        side. Column d pulls the factor's column d towards its direction, with the strength of its
        length. ``None`` is the uniform prior.
    factor_shape, factor_rate : float
        The Gamma prior on the precisions of normal and non-negative factors. It has no units: a
        precision of one gives columns of about unit length.

    Examples
    --------
    >>> Priors(core_shape=1.0).core_shape
    1.0
    """

    noise_shape: float = 1e-3
    noise_rate: float | None = None
    core_shape: float = 1e-3
    core_rate: float | None = None
    concentration: Sequence[Any] | None = None
    factor_shape: float = 1e-3
    factor_rate: float = 1e-3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_default_rate = value is None and name in ("noise_rate", "core_rate")
            if name == "concentration" or is_default_rate:
                continue
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise ValueError(f"Priors.{name} must be a positive number, but is {value!r}.")
