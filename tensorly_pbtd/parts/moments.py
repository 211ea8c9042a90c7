"""The model's variance at each entry, as sums of terms in the structure of its square."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..structure.layout import Structure
from ..structure.pairs import pairs_of
from ..structure.terms import Terms
from .state import Core, Factor


def second_moment(structure: Structure, factors: Sequence[Factor], core: Core) -> Terms:
    """E[m^2], for factors with independent rows."""
    pairs = pairs_of(structure.ranks)
    squares = tuple(pairs.factor(n, factor.mean, factor.rows) for n, factor in enumerate(factors))
    return Terms(
        pairs.structure, pairs.core(core.mean, core.variance) * pairs.multiplicity, squares
    )


def variance_parts(structure: Structure, factors: Sequence[Factor], core: Core) -> Iterator[Terms]:
    """Var[m], one source of it at a time. It costs more than E[m^2] - E[m]^2, but cannot cancel."""
    pairs = pairs_of(structure.ranks)
    whole = second_moment(structure, factors, core).factors
    if core.variance.any():
        yield Terms(pairs.structure, pairs.core(0 * core.mean, core.variance), whole)
    elements = pairs.core(core.mean, None) * pairs.multiplicity
    means = [pairs.factor(n, factor.mean, None) for n, factor in enumerate(factors)]
    for n, factor in enumerate(factors):
        if factor.rows is not None:
            spread = pairs.factor(n, 0 * factor.mean, factor.rows)
            yield Terms(pairs.structure, elements, (*means[:n], spread, *whole[n + 1 :]))
