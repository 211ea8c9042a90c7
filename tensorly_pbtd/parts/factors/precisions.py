"""Priors on the precisions of row-wise factors, shared between modes or individual."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...distributions.precisions import Gamma, Wishart
from ...structure.layout import Structure
from ..state import Factor
from .family import Family, Precision
from .rowwise import Rowwise

_POOLED_AXES = {"scale": (0, 1), "ard": (0,), "sparse": ()}


@dataclass(frozen=True)
class FactorPriors:
    """Gamma(shape, rate) on each precision; a Wishart has R degrees and the identity as mean."""

    shape: float = 1e-3
    rate: float = 1e-3

    @staticmethod
    def pools(families: Sequence[Family], structure: Structure) -> list[dict[int, Rowwise]]:
        """The sets of modes that learn one precision. Columns must correspond to share theirs."""
        pools: dict[object, dict[int, Rowwise]] = {}
        for mode, family in enumerate(families):
            if isinstance(family, Rowwise) and family.prior != "constant":
                columns = () if family.prior == "scale" else tuple(r[mode] for r in structure.ranks)
                alone = family.individual or family.prior == "sparse"
                pools.setdefault(mode if alone else (family.prior, columns), {})[mode] = family
        return list(pools.values())

    def _posterior(
        self, pool: dict[int, Rowwise], factors: Sequence[Factor], rng: np.random.Generator | None
    ) -> Gamma | Wishart:
        first = next(iter(pool))
        if pool[first].prior == "wishart":
            width = len(factors[first].gram)
            scatter = width * np.eye(width) + sum(
                len(factors[n].mean) * factors[n].gram for n in pool
            )
            return Wishart.of(width + sum(len(factors[n].mean) for n in pool), scatter, rng)
        shape = self.shape
        rate = np.asarray(self.rate)
        for mode, family in pool.items():
            energy = family.energy(factors[mode]).sum(_POOLED_AXES[family.prior], keepdims=True)
            shape += family.power * factors[mode].mean.size / energy.size
            rate = rate + energy
        return Gamma.of(shape, rate, rng)

    def update(
        self,
        families: Sequence[Family],
        structure: Structure,
        factors: Sequence[Factor],
        rng: np.random.Generator | None = None,
    ) -> tuple[Precision, ...]:
        precisions: dict[int, Precision] = {}
        for pool in self.pools(families, structure):
            precisions.update(dict.fromkeys(pool, self._posterior(pool, factors, rng)))
        return tuple(precisions.get(mode) for mode in range(structure.order))

    def bound(
        self, families: Sequence[Family], factors: Sequence[Factor], precisions: Sequence[Precision]
    ) -> float:
        """E[log p(U)] + H[q(U)] for every mode, less the KL of the precisions."""
        total = sum(factor.entropy for factor in factors)
        for family, factor, q in zip(families, factors, precisions, strict=True):
            total += family.log_prior(factor, q)
        for q in {id(q): q for q in precisions}.values():
            if isinstance(q, Wishart):
                total -= q.divergence(len(q.scatter), len(q.scatter) * np.eye(len(q.scatter)))
            elif q is not None:
                total -= q.divergence(self.shape, self.rate)
        return float(total)
