"""Fits of rank after rank, and what each rank gains over its neighbours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic

from ...models.problem import Draws, E, Problem
from ...results.agreement import agreement
from ...results.bootstrap import AGREEING
from ...results.degeneracy import blocks_in_use
from ...results.estimate import Estimate
from .evidence import Findings, gather_evidence, get_elbo
from .features import FIRST_DISCOUNT, Clues

#: The further searches that a rank gets while its fit ends below a lower rank's.
_RETRIES = 2


@dataclass(eq=False)
class Ladder(Generic[E]):
    """The best fit of each rank so far, and the evidence for the ranks that were asked for.

    Attributes
    ----------
    halves : the splits of the samples, which are the same for every rank
    fits, findings : by rank
    _half_fits : by rank, the fit to each half, which a better fit of the whole does not change
    """

    problem: Problem[E]
    halves: Draws
    fits: dict[int, E] = field(default_factory=dict)
    findings: dict[int, Findings[E]] = field(default_factory=dict)
    _half_fits: dict[int, Sequence[Estimate]] = field(default_factory=dict)

    def _has_failed(self, rank: int) -> bool:
        """Return whether a rank's fit ends further below a lower one's than a component costs.

        The higher rank could match the lower by switching components off, so its search has missed.
        """
        own = get_elbo(self.fits[rank])
        return any(
            get_elbo(fit) - own > self.problem.n_loadings
            for lower, fit in self.fits.items()
            if lower < rank
        )

    def _fit(self, rank: int) -> E:
        """Return the best fit of this rank, which is made if there is none yet."""
        if rank not in self.fits:
            self.fits[rank] = self.problem.fit_rank(rank)
            for _ in range(_RETRIES):
                if self._has_failed(rank):
                    self.fits[rank] = max(
                        self.fits[rank], self.problem.fit_rank(rank), key=get_elbo
                    )
        return self.fits[rank]

    def _measure_gain(self, rank: int) -> float | None:
        """Return the nats that this rank's last component gains, or zero if it is not in use.

        A failed fit is no evidence, and gives None.
        """
        fit = self._fit(rank)
        if rank > 1:
            self._fit(rank - 1)
        if self._has_failed(rank):
            return None
        if len(blocks_in_use(fit)) < rank:
            return 0.0
        if rank == 1:
            # There is no fit without components, but its residual would be the data themselves.
            nats_per_entry = -math.log(max(fit.relative_error, 1e-12))
            return self.problem.count_informative(fit) * nats_per_entry / FIRST_DISCOUNT
        below = max(r for r in self.fits if r < rank and not self._has_failed(r))
        return (get_elbo(fit) - get_elbo(self.fits[below])) / (rank - below)

    def _measure_later_gain(self, rank: int) -> float | None:
        """Return the most that further components gain, each, or None if all their fits failed.

        A poor optimum at the next rank would otherwise make this one stand out.
        """
        next_gain = self._measure_gain(rank + 1)
        gains = [] if next_gain is None else [next_gain]
        own = get_elbo(self.fits[rank])
        for higher, fit in self.fits.items():
            if higher > rank and len(blocks_in_use(fit)) == higher and not self._has_failed(higher):
                gains.append((get_elbo(fit) - own) / (higher - rank))
        return max(gains, default=None)

    def _judge(self, rank: int) -> None:
        """Gather this rank's evidence, and keep any better fit that turns up on the way."""
        if rank not in self._half_fits:
            self._half_fits[rank] = self.problem.fit_draws(rank, self.halves)
        halves = self._half_fits[rank]
        findings = gather_evidence(self.problem, self._fit(rank), rank, self.halves.mode, halves)
        self.findings[rank] = findings
        self.fits[rank] = findings.best

    def _is_worth_revisiting(self, rank: int) -> bool:
        """Return whether this rank may have a poor optimum, on which all its starts agreed.

        The sign of that is that the next rank gains more.
        """
        next_gain = self._measure_gain(rank + 1) or 0.0
        if self.problem.always_revisits:
            return next_gain > 0
        return next_gain > max(self._measure_gain(rank) or 0.0, 0)

    def _revisit(self, rank: int) -> None:
        """Refit this rank and those below it, while the one above leads to a better fit."""
        while rank > 1 and rank in self.fits and self._is_worth_revisiting(rank):
            found = self.problem.drop_weakest(self.fits[rank + 1], rank)
            known = self.fits[rank]
            if get_elbo(found) <= get_elbo(known):
                return
            if agreement(found, known, self.problem.compared_modes) >= AGREEING:
                return
            self.fits[rank] = found
            if rank in self.findings:
                self._judge(rank)
            rank -= 1

    def add(self, rank: int) -> None:
        """Gather the evidence for this rank. Its lead needs fits of the ranks beside it."""
        self._fit(rank)
        self._revisit(rank)
        self._judge(rank)

    def list_clues(self) -> list[Clues]:
        """Return all that is known of each rank, with its gain and its lead over higher ranks."""
        for rank in self.findings:  # first, since every lead depends on all higher fits
            self._fit(rank + 1)
        # A component gains this much from noise alone, before it pays for its loadings.
        noise_gain = self.problem.n_loadings / 2
        return [
            Clues.of(own.evidence, own.likeness, *self._measure_gains(rank), noise_gain)
            for rank, own in self.findings.items()
        ]

    def _measure_gains(self, rank: int) -> tuple[float | None, float | None]:
        """Return what this rank's last component gains, and what further ones do."""
        return self._measure_gain(rank), self._measure_later_gain(rank)
