"""The evidence for one rank: from fits to all the data, to halves, and with entries held out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic, NamedTuple

from ...models.problem import E, Problem
from ...models.samples import ENOUGH_SAMPLES
from ...results.agreement import agreement
from ...results.bootstrap import AGREEING
from ...results.degeneracy import blocks_in_use, degenerate_pairs
from ...results.estimate import Estimate
from ...results.likeness import Likeness, measure_likeness
from ...results.selection import Evidence
from ..halves import measure_repeats


def get_elbo(fit: Estimate) -> float:
    """Return the bound of a variational fit, which every rough fit is."""
    return float(fit.elbo or 0)


class Findings(NamedTuple, Generic[E]):
    """What was found out about one rank, and the best fit of it that is known by then."""

    evidence: Evidence
    likeness: Likeness
    best: E


def choose_sample_mode(fit: Estimate, halved_mode: int) -> int:
    """Return the mode of the scores. It is the first if another was halved for want of samples."""
    if len(fit.terms.factors[0]) < ENOUGH_SAMPLES:
        return 0
    return halved_mode


def gather_evidence(
    problem: Problem[E], whole: E, rank: int, halved_mode: int, halves: Sequence[Estimate]
) -> Findings[E]:
    """Return the evidence for a rank, given a fit of it to all the data and one to each half.

    The held-out fit has a search of its own, so it also serves as a second start. Where it
    disagrees with ``whole``, it goes on over all the data, and the better of the two is judged.
    """
    holed = problem.fit_held_out(rank)
    start_agreement = agreement(whole, holed, problem.compared_modes)
    if start_agreement < AGREEING and len(blocks_in_use(holed)):
        rival = problem.fit_from(holed, rank)
        start_agreement = agreement(whole, rival, problem.compared_modes)
        whole = max(whole, rival, key=get_elbo)

    consistency = problem.measure_consistency(whole)
    modes = [mode for mode in problem.compared_modes if mode != halved_mode]
    repeats = measure_repeats(whole, problem.count_blocks(whole, rank), halves, modes)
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

    sample_mode = choose_sample_mode(whole, halved_mode)
    modes = [mode for mode in problem.compared_modes if mode != sample_mode]
    likeness = measure_likeness(whole, sample_mode, modes, problem.count_informative(whole))
    return Findings(evidence, likeness, whole)
