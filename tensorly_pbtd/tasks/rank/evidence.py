"""The evidence for one rank: from fits to all the data, to halves, and with entries held out."""

from __future__ import annotations

from ...models.problem import Draws, E, Problem
from ...results.agreement import agreement
from ...results.bootstrap import AGREEING
from ...results.degeneracy import blocks_in_use, degenerate_pairs
from ...results.estimate import Estimate
from ...results.selection import Evidence
from ..halves import measure_repeats


def get_elbo(fit: Estimate) -> float:
    """Return the bound of a variational fit, which every rough fit is."""
    return float(fit.elbo or 0)


def gather_evidence(problem: Problem[E], whole: E, rank: int, halves: Draws) -> tuple[Evidence, E]:
    """Return the evidence for a rank, and the best fit of that rank that is known by then.

    The held-out fit has a search of its own, so it also serves as a second start. Where it
    disagrees with ``whole``, it goes on over all the data, and the better of the two is judged.
    """
    holed = problem.fit_held_out(rank)
    start_agreement = agreement(whole, holed, problem.compared_modes)
    if start_agreement < AGREEING:
        rival = problem.fit_from(holed, rank)
        start_agreement = agreement(whole, rival, problem.compared_modes)
        whole = max(whole, rival, key=get_elbo)

    consistency = problem.measure_consistency(whole)
    repeats = measure_repeats(problem, whole, rank, halves)
    evidence = Evidence(
        rank=rank,
        in_use=len(blocks_in_use(whole)),
        elbo=get_elbo(whole),
        explained_variance=1 - whole.relative_error**2,
        core_consistency=consistency.tlviz,
        nway_consistency=consistency.nway,
        start_agreement=start_agreement,
        split_half=float(repeats.min()),
        repeats=tuple(repeats.tolist()),
        held_out_error=problem.measure_held_out_error(holed),
        degenerate=bool(degenerate_pairs(whole)),
    )
    return evidence, whole
