"""From the evidence to a probability for each rank, and to the choice that follows from those.

A logistic model says whether there is any source at all, and a conditional logit shares the rest
among the ranks. So data on which every rank looks poor are not therefore taken for noise. Each
score is a weighted sum of features, and ``benchmarks/learn_rank.py`` learns the weights.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress, product
from typing import NamedTuple

from scipy.special import expit, softmax

from ...results.probabilities import (
    SURE,
    describe_probabilities,
    find_plausible,
    format_probability,
)
from .coefficients import COEFFICIENTS
from .features import Clues, tabulate_features

#: The held-out error still falls steeply while each rank leaves less than this share of it.
_STEEP_FALL = 0.75
#: The climb may end once the two highest ranks hold less probability than this.
_NEGLIGIBLE = 0.04
#: It goes at least this far beyond the best rank, since the next one's lead needs its own next.
_LEAST_LOOK_AHEAD = 2
#: The chance that twins are distinct sources after all, as isomers can be.
_TWINS_ARE_SOURCES = 0.2


class Verdict(NamedTuple):
    """The most probable rank, the plausible ones, and a sentence or two on how sure that is.

    ``has_caveat`` says that the rank is in doubt whatever its probability, as the reason explains.
    """

    rank: int
    plausible: range
    reason: str
    probabilities: dict[int, float]
    has_caveat: bool = False

    @property
    def is_clear(self) -> bool:
        """Whether the rank stands out."""
        return self.probabilities[self.rank] >= SURE and not self.has_caveat


def weigh(all_clues: Sequence[Clues], weights: Mapping[str, float]) -> dict[int, float]:
    """Return the probability of no source at all, and of each rank that was tried."""
    emptiness, *scores = (
        sum(weights[name] * value for name, value in features.items())
        for features in tabulate_features(all_clues)
    )
    # A rank whose fit failed may be right, but is never chosen, since it has no fit to give.
    has_failed = [clues.evidence.gain is None for clues in all_clues]
    sound = [score for score, failed in zip(scores, has_failed, strict=True) if not failed]
    ceiling = max(sound, default=math.inf) - math.log(2)
    for number in compress(range(len(scores)), has_failed):
        scores[number] = min(scores[number], ceiling)

    probabilities = {0: float(expit(emptiness))}
    for clues, share in zip(all_clues, softmax(scores), strict=True):
        probabilities[clues.evidence.rank] = float(expit(-emptiness) * share)
    return probabilities


def _find_best(probabilities: Mapping[int, float]) -> int:
    return max(probabilities, key=probabilities.__getitem__)


def _is_rising(all_clues: Sequence[Clues], best: int) -> bool:
    """Return whether the highest rank that was tried gains so much that a higher one might win."""
    rows = [clues.evidence for clues in all_clues]
    last = rows[-1]
    if last.in_use < last.rank or last.rank == best:
        return False
    gain_of_best = next((row.gain for row in rows if row.rank >= best), None)
    if (last.gain or 0) > (gain_of_best or math.inf):
        return True
    if len(rows) < 2:
        return False
    steps = last.rank - rows[-2].rank
    return last.held_out_error < _STEEP_FALL**steps * rows[-2].held_out_error


def _find_caveat(all_clues: Sequence[Clues], rank: int) -> str | None:
    """Return why a rank cannot be trusted, however probable it is among those that were tried."""
    chosen = next((own.evidence for own in all_clues if own.evidence.rank == rank), None)
    if chosen is None:
        return None
    untried_gain = all_clues[-1].later_gain or 0.0
    if untried_gain > (chosen.gain or math.inf) > 0 or _is_rising(all_clues, rank):
        return "the highest still gain much: try higher ones too"
    if chosen.degenerate:
        return "its components cancel each other, and so cannot be interpreted"
    return None


def join_twins(probabilities: Mapping[int, float], twins: Mapping[int, int]) -> dict[int, float]:
    """Return the probabilities of the numbers of sources, given each rank's count of twins."""
    joined = dict(probabilities)
    for rank in sorted(twins, reverse=True):
        if twins[rank] and rank - twins[rank] in joined:
            joined[rank - twins[rank]] += (1 - _TWINS_ARE_SOURCES) * joined[rank]
            joined[rank] *= _TWINS_ARE_SOURCES
    return joined


def choose(
    all_clues: Sequence[Clues],
    kind: str,
    least_rank: int = 0,
    twins: Mapping[int, int] | None = None,
) -> Verdict:
    """Return the verdict for a kind of model. Ranks below ``least_rank`` are known to be wrong.

    ``twins`` counts, for each rank, the components that only repeat another's source.
    """
    probabilities = join_twins(weigh(all_clues, COEFFICIENTS[kind]), twins or {})
    possible = sum(p for rank, p in probabilities.items() if rank >= least_rank)
    probabilities = {rank: (rank >= least_rank) * p / possible for rank, p in probabilities.items()}
    rank = _find_best(probabilities)
    plausible = find_plausible(probabilities)
    caveat = _find_caveat(all_clues, rank)
    if caveat is None:
        return Verdict(rank, plausible, describe_probabilities(probabilities), probabilities)
    reason = (
        f"The rank is in doubt. Of those that were tried, {rank} is the most probable, at "
        f"{format_probability(probabilities[rank])}. But {caveat}."
    )
    return Verdict(rank, plausible, reason, probabilities, has_caveat=True)


def is_settled(all_clues: Sequence[Clues], weights: Mapping[str, float], look_ahead: int) -> bool:
    """Return whether ranks above these consecutive ones need not be tried."""
    if len(all_clues) < 2:
        return False
    before, last = all_clues[-2:]
    if before.is_unsupported and (last.is_unsupported or last.evidence.gain is None):
        return True
    probabilities = weigh(all_clues, weights)
    best = _find_best(probabilities)
    highest = all_clues[-1].evidence.rank
    # A best rank of zero or one is often only the data's mean, with the sources still to come.
    least_rank = (best if best > 1 else look_ahead) + _LEAST_LOOK_AHEAD
    if highest < least_rank or _is_rising(all_clues, best):
        return False
    is_negligible = probabilities[highest] + probabilities[highest - 1] < _NEGLIGIBLE
    return is_negligible or highest >= best + look_ahead


def combine_verdicts(verdicts: Sequence[Verdict], fitted_rank: int) -> dict[int, float]:
    """Return the probabilities for a coupled fit, from the verdict on each of its tensors alone.

    Each tensor's error in its own rank is taken to be independent, and to add to the total.
    """
    totals = {fitted_rank: 1.0}
    for verdict in verdicts:
        combined: defaultdict[int, float] = defaultdict(float)
        for (total, p), (rank, q) in product(totals.items(), verdict.probabilities.items()):
            combined[max(total + rank - verdict.rank, 0)] += p * q
        totals = combined
    return {rank: totals.get(rank, 0.0) for rank in range(max(totals) + 1)}
