"""The likelihoods that the fitting functions can name."""

from __future__ import annotations

from .gaussian import Gaussian
from .likelihood import Likelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {kind.name: kind for kind in (Gaussian,)}
