"""The likelihoods that the fitting functions can name."""

from __future__ import annotations

from ...data.entries import Group
from .bernoulli import Bernoulli
from .gaussian import Gaussian
from .grouped import Grouped
from .known_errors import KnownErrors
from .likelihood import Likelihood
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .power import Power
from .slices import SliceGaussian
from .student import Student

#: The most general class for each name. ``likelihood_class`` may choose a quicker one.
LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind for kind in (Grouped, Student, Power, Poisson, NegativeBinomial, Bernoulli)
}


def likelihood_class(name: str, groups: tuple[Group, ...], has_sigma: bool) -> type[Likelihood]:
    """Return the quickest class that has the named likelihood with these groups of modes.

    Most Gaussian noise needs no pass entry by entry, and has simpler classes than ``Grouped``.
    """
    if name == "gaussian" and not groups:
        if has_sigma:
            return KnownErrors
        return Gaussian
    if name == "gaussian" and not has_sigma and all(len(group) == 1 for group in groups):
        return SliceGaussian
    return LIKELIHOODS[name]
