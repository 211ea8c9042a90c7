"""Fits of rank after rank, and what each rank gains over its neighbours."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Generic

from ...models.problem import Draws, E, Problem
from ...results.agreement import agreement
from ...results.bootstrap import AGREEING
from ...results.degeneracy import blocks_in_use
from ...results.selection import Evidence
from .evidence import gather_evidence, get_elbo
from .rule import FIRST_DISCOUNT, STANDING_OUT


@dataclass(eq=False)
class Ladder(Generic[E]):
    """The best fit of each rank so far, and the evidence for the ranks that were asked for.

    Attributes
    ----------
    halves : the splits of the samples, which are the same for every rank
    fits, evidence : by rank
    """

    problem: Problem[E]
    halves: Draws
    fits: dict[int, E] = field(default_factory=dict)
    evidence: dict[int, Evidence] = field(default_factory=dict)

    def _fit(self, rank: int) -> E:
        """Return the best fit of this rank, which is made if there is none yet."""
        if rank not in self.fits:
            self.fits[rank] = self.problem.fit_rank(rank)
        return self.fits[rank]

    def _measure_gain(self, rank: int) -> float:
        """Return the nats that this rank's last component gains, or zero if it is not in use."""
        fit = self._fit(rank)
        if len(blocks_in_use(fit)) < rank:
            return 0.0
        if rank > 1:
            return get_elbo(fit) - get_elbo(self._fit(rank - 1))
        # There is no fit without components, but its residual would be the data themselves.
        nats_per_entry = -math.log(max(fit.relative_error, 1e-12))
        return self.problem.count_informative(fit) * nats_per_entry / FIRST_DISCOUNT

    def _measure_next_gain(self, rank: int) -> float:
        """Return the most that further components gain, each.

        A poor optimum at the next rank would otherwise make this one stand out.
        """
        next_gain = self._measure_gain(rank + 1)
        own = get_elbo(self.fits[rank])
        later = [
            (get_elbo(fit) - own) / (higher - rank)
            for higher, fit in self.fits.items()
            if higher > rank and len(blocks_in_use(fit)) == higher
        ]
        return max([next_gain, *later])

    def _judge(self, rank: int) -> None:
        """Gather this rank's evidence, and keep any better fit that turns up on the way."""
        evidence, best = gather_evidence(self.problem, self._fit(rank), rank, self.halves)
        self.evidence[rank] = evidence
        self.fits[rank] = best

    def _is_worth_revisiting(self, rank: int) -> bool:
        """Return whether this rank may have a poor optimum, on which all its starts agreed.

        The sign of that is that the next rank gains more.
        """
        next_gain = self._measure_gain(rank + 1)
        if self.problem.always_revisits:
            return next_gain > 0
        return next_gain > max(self._measure_gain(rank), 0)

    def _revisit(self, rank: int) -> None:
        """Refit this rank and those below it, while the one above leads to a better fit."""
        while rank > 1 and self._is_worth_revisiting(rank):
            found = self.problem.drop_weakest(self.fits[rank + 1], rank)
            known = self.fits[rank]
            if get_elbo(found) <= get_elbo(known):
                return
            if agreement(found, known, self.problem.compared_modes) >= AGREEING:
                return
            self.fits[rank] = found
            if rank in self.evidence:
                self._judge(rank)
            rank -= 1

    def add(self, rank: int) -> None:
        """Gather the evidence for this rank. Its lead needs fits of the ranks beside it."""
        self._fit(rank)
        self._revisit(rank)
        self._judge(rank)

    def list_rows(self) -> list[Evidence]:
        """Return the evidence for each rank, with its gain and its lead over higher ranks."""
        # A component gains this much from noise alone, before it pays for its loadings.
        least_gain = self.problem.n_loadings / 2
        rows = []
        for rank in self.evidence:  # first, since every lead depends on all higher fits
            self._fit(rank + 1)
        for rank, row in self.evidence.items():
            gain = self._measure_gain(rank)
            next_gain = self._measure_next_gain(rank)
            lead = max(gain, 0) / max(next_gain, least_gain)
            # Where the next gains nothing, even a component at the noise's edge stands out.
            if next_gain <= 0 < gain:
                lead = max(lead, STANDING_OUT)
            rows.append(replace(row, gain=gain, lead=lead))
        return rows
