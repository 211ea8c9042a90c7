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

# For each Gamma prior, the axes of a factor along which the entries share one precision.
_POOLED_AXES = {"scale": (0, 1), "ard": (0,), "sparse": ()}


@dataclass(frozen=True)
class FactorPriors:
    """These are the priors on the precisions of the row-wise factors.

    A precision matrix has a Wishart prior, with R degrees of freedom and the identity as its mean.

    Attributes
    ----------
    shape, rate : float
        The parameters of the Gamma prior on every other precision.
    """

    shape: float = 1e-3
    rate: float = 1e-3

    @staticmethod
    def pools(families: Sequence[Family], structure: Structure) -> list[dict[int, Rowwise]]:
        """Return the sets of modes that learn one precision, each as its families by mode.

        Modes share a precision if they have the same kind of prior. Unless that is "scale", their
        blocks must also have the same widths, so that their columns correspond. A mode that is
        ``individual``, or has a precision for each entry, is a pool by itself.
        """
        pools: dict[object, dict[int, Rowwise]] = {}
        for mode, family in enumerate(families):
            if not isinstance(family, Rowwise) or family.prior == "constant":
                continue
            key: object
            if family.individual or family.prior == "sparse":
                key = mode
            elif family.prior == "scale":
                key = family.prior
            else:
                block_widths = tuple(rank[mode] for rank in structure.ranks)
                key = (family.prior, block_widths)
            pools.setdefault(key, {})[mode] = family
        return list(pools.values())

    def _update_pool(
        self, pool: dict[int, Rowwise], factors: Sequence[Factor], rng: np.random.Generator | None
    ) -> Gamma | Wishart:
        """Return the posterior of the precision that the modes of one pool share."""
        first_mode = next(iter(pool))
        if pool[first_mode].prior == "wishart":
            width = len(factors[first_mode].gram)
            n_rows = sum(len(factors[mode].mean) for mode in pool)
            grams = sum(len(factors[mode].mean) * factors[mode].gram for mode in pool)
            return Wishart.of(width + n_rows, width * np.eye(width) + grams, rng)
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
        """Return the posterior of each mode's precision, or None for one that is not learnt.

        The modes of a pool get the same object. With ``rng``, each precision is also drawn.
        """
        precisions: dict[int, Precision] = {}
        for pool in self.pools(families, structure):
            shared = self._update_pool(pool, factors, rng)
            for mode in pool:
                precisions[mode] = shared
        return tuple(precisions.get(mode) for mode in range(structure.order))

    def bound(
        self, families: Sequence[Family], factors: Sequence[Factor], precisions: Sequence[Precision]
    ) -> float:
        """Return the factors' terms of the ELBO.

        They are every mode's expected log prior and entropy, less the KL of the precisions.
        """
        total = sum(factor.entropy for factor in factors)
        for family, factor, q in zip(families, factors, precisions, strict=True):
            total += family.log_prior(factor, q)

        # The modes of a pool hold the same object, whose KL counts once.
        distinct = {id(q): q for q in precisions}
        for q in distinct.values():
            if isinstance(q, Wishart):
                width = len(q.scatter)
                total -= q.divergence(width, width * np.eye(width))
            elif q is not None:
                total -= q.divergence(self.shape, self.rate)
        return float(total)
