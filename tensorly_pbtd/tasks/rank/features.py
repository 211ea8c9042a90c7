"""The evidence for each rank as the numbers that the learnt model weighs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...results.likeness import Likeness
from ...results.selection import Evidence

#: The first component also carries the data's mean. On real studies of higher rank it gains
#: about this many times what the second does.
FIRST_DISCOUNT = 6.0
#: The commonest rank of published models.
_TYPICAL_RANK = 3


class Clues(NamedTuple):
    """All that is known of one rank.

    Attributes
    ----------
    later_gain : the most nats that further components gain, each; None if all their fits failed
    noise_gain : the nats that a component would gain from noise alone
    """

    evidence: Evidence
    likeness: Likeness
    later_gain: float | None
    noise_gain: float

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        likeness: Likeness,
        gain: float | None,
        later_gain: float | None,
        noise_gain: float,
    ) -> Clues:
        """Return the clues, with the gain and the lead filled into the evidence."""
        lead = None
        if gain is not None and later_gain is not None:
            lead = max(gain, 0) / max(later_gain, noise_gain)
        return cls(replace(evidence, gain=gain, lead=lead), likeness, later_gain, noise_gain)

    @property
    def is_unsupported(self) -> bool:
        """Whether a fit that did not fail has switched off some of its components."""
        return self.evidence.in_use < self.evidence.rank and self.evidence.gain is not None


def _clip(value: float, low: float = 0.0, high: float = 1.0) -> float:
    return min(max(value, low), high)


def _log_ratio(top: float, bottom: float, low: float, high: float) -> float:
    """Return the logarithm of a ratio, within limits, so that no one figure decides alone."""
    return _clip(math.log(max(top, 1e-300) / bottom), low, high)


def _count_nines(congruence: float) -> float:
    """Return a third for 0.9, two thirds for 0.99, and one for 0.999 or more."""
    return -math.log10(1 - min(congruence, 0.999)) / 3


def _describe_soundness(clues: Clues) -> dict[str, float]:
    """Return the signs that a fit's components are sources, each between zero and about one."""
    evidence = clues.evidence
    likeness = clues.likeness
    if clues.is_unsupported:
        return {"unsupported": 1.0}
    if evidence.gain is None:  # a failed fit says nothing of its rank
        return {}
    consistency = evidence.nway_consistency
    if consistency is None or math.isnan(consistency):
        consistency = 50.0  # it speaks neither for nor against
    # Against the noise, the first component counts with all that it gains.
    nats = evidence.gain * (FIRST_DISCOUNT if evidence.rank == 1 else 1)
    gain = _log_ratio(nats, clues.noise_gain, -1, 3)
    faintness = -_log_ratio(likeness.weakest, 1, -9, 0) / 9
    return {
        "supported": 1.0,
        "gain": gain / 3,
        "inconsistency": 1 - _clip(consistency / 100),
        "disagreement": 1 - evidence.split_half**3,
        "repeat": _count_nines(evidence.split_half),
        "twins": _count_nines(likeness.twins),
        "double_twins": likeness.double_twins**4,
        "score_twins": _count_nines(likeness.score_twins),
        "cancelling": _clip(likeness.cancelling),
        "faintness": faintness,
        "extreme_faintness": faintness**2,
        "tied": float(likeness.is_tied),
        "lone": likeness.lone**2,
    }


def _describe_ending(clues: Clues, soundness: dict[str, float]) -> dict[str, float]:
    """Return the signs that the sources end at this rank."""
    evidence = clues.evidence
    if clues.is_unsupported or evidence.gain is None:
        return {}
    is_first = evidence.rank == 1
    residual = math.sqrt(_clip(1 - evidence.explained_variance, 1e-4))
    # These two say how common each rank is, before any data are seen.
    from_typical = math.log(evidence.rank / _TYPICAL_RANK)
    features = {"high": 2 * from_typical, "unusual": 2 * from_typical**2}
    features |= {"first": float(is_first), "residual": math.log10(residual)}
    if clues.later_gain is not None:
        later = max(clues.later_gain, clues.noise_gain / 2)
        lead = _log_ratio(evidence.gain, later, -1, 5) / 2
        features |= {
            "first_lead" if is_first else "lead": lead,
            "nothing_left": float(clues.later_gain <= 0),
            "later_gain": _log_ratio(later, clues.noise_gain, -1, 3) / 3,
        }
        # A fit that repeats and leaves only noise must be able to outweigh the poor looks of the
        # ranks below it, of which a higher rank has more.
        completeness = features["nothing_left"] * evidence.split_half**3 * max(soundness["gain"], 0)
        features["complete"] = completeness
        features["complete_and_high"] = completeness * math.log(evidence.rank)
        # The nuisances end somewhere too, so a lead counts for less at an unsound rank.
        for name in ("inconsistency", "twins", "faintness"):
            features[f"lead_with_{name}"] = lead * soundness[name]
    return features


def _measure_prediction(clues: Clues) -> float:
    """Return the share of what a fit explains that carries over to the held-out entries."""
    evidence = clues.evidence
    if math.isnan(evidence.held_out_error):
        return 0.0
    return _clip((1 - evidence.held_out_error**2) / max(evidence.explained_variance, 1e-9))


def _describe_emptiness(all_clues: Sequence[Clues]) -> dict[str, float]:
    """Return the signs that there is no source at all."""
    found = [own for own in all_clues if own.evidence.in_use and own.evidence.gain is not None]
    supported = [_describe_soundness(own) for own in found]
    return {
        "empty": 1.0,
        "empty_despite_prediction": max(map(_measure_prediction, found), default=0.0),
        "empty_despite_support": float(bool(supported)),
        "empty_despite_gain": max((own.get("gain", 0.0) for own in supported), default=0.0),
        "empty_despite_repeat": max((own.get("repeat", 0.0) for own in supported), default=0.0),
    }


def tabulate_features(all_clues: Sequence[Clues]) -> list[dict[str, float]]:
    """Return the features, by name, of no source at all and then of each rank, in rising order.

    To have R sources, all ranks up to R must be sound, so those signs are also summed along the
    ranks. A rank that was not tried is taken to be like the next that was.
    """
    table = [_describe_emptiness(all_clues)]
    totals: defaultdict[str, float] = defaultdict(float)
    previous_rank = 0
    for clues in all_clues:
        soundness = _describe_soundness(clues)
        for name, value in soundness.items():
            totals[f"summed_{name}"] += (clues.evidence.rank - previous_rank) * value
        features = {**soundness, **_describe_ending(clues, soundness), **totals}
        if clues.is_unsupported and "gain" in table[-1]:
            # Its fit is the lower rank's, so only the chance of a source that is hidden in the
            # noise sets it apart. That is larger beside a source that is barely seen.
            features = {**table[-1], **features, "hidden": 1 - table[-1]["gain"]}
        table.append(features)
        previous_rank = clues.evidence.rank
    return table
