"""The model's variance at each entry, as sums of terms in the structure of its square."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..structure.layout import Structure
from ..structure.pairs import pairs_of
from ..structure.terms import Terms
from .state import Core, Factor


def second_moment(structure: Structure, factors: Sequence[Factor], core: Core) -> Terms:
    """Return the terms whose tensor is E[m^2], where m is the model's value at an entry.

    The factors must have independent rows.
    """
    pairs = pairs_of(structure.ranks)
    squares = tuple(
        pairs.factor(mode, factor.mean, factor.rows) for mode, factor in enumerate(factors)
    )
    elements = pairs.core(core.mean, core.variance) * pairs.multiplicity
    return Terms(pairs.structure, elements, squares)


def variance_parts(structure: Structure, factors: Sequence[Factor], core: Core) -> Iterator[Terms]:
    """Yield terms whose tensors add up to Var[m], the model's variance at each entry.

    There is one for the core and one for each factor, if they have any variance. That costs more
    than E[m^2] - E[m]^2, but cannot cancel.
    """
    pairs = pairs_of(structure.ranks)
    second_moments = second_moment(structure, factors, core).factors
    if core.variance.any():
        core_variances = pairs.core(0 * core.mean, core.variance)
        yield Terms(pairs.structure, core_variances, second_moments)

    # A telescoping sum: the modes before each one have their means, and those after it their
    # whole second moments.
    elements = pairs.core(core.mean, None) * pairs.multiplicity
    squared_means = [pairs.factor(mode, factor.mean, None) for mode, factor in enumerate(factors)]
    for mode, factor in enumerate(factors):
        if factor.rows is not None:
            covariances = pairs.factor(mode, 0 * factor.mean, factor.rows)
            moments = (*squared_means[:mode], covariances, *second_moments[mode + 1 :])
            yield Terms(pairs.structure, elements, moments)
