"""The rule that chooses a rank from the evidence.

A rank is a candidate if its components are all in use, do not cancel, and repeat between halves of
the samples. The candidate wins whose last component gained most, relative to the next ones. It
stands out if that lead is twofold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...models.problem import LOOK_AHEAD
from ...results.selection import Evidence, round_down

#: The congruence between halves below which a component is not there at all. Published
#: models of real data have weak components that repeat little better.
REPEATING = 0.6
#: The lead at which a rank stands out. Components that only approximate other structure
#: each gain about as much as the one before.
STANDING_OUT = 2.0
#: The first component also carries the data's mean. On real studies of higher rank it gains
#: about this many times what the second does.
FIRST_DISCOUNT = 6.0
#: A rank is plausible with this share of the best lead.
_RIVAL_SHARE = 0.25
#: The held-out error still falls steeply while each rank leaves less than this share of it.
_STEEP_FALL = 0.75


class Verdict(NamedTuple):
    """``is_clear`` says that the rank stands out, or is the only one that was tried."""

    rank: int
    plausible: range
    reason: str
    is_clear: bool


def find_objection(row: Evidence) -> str | None:
    """Return why the rank is no candidate, if it is none."""
    if row.in_use < row.rank:
        return f"the data support only {row.in_use}"
    if row.degenerate:
        return "components cancel each other"
    if row.split_half < REPEATING:
        return f"the halves of the data disagree ({round_down(row.split_half)})"
    return None


def _falls_steeply(row: Evidence, after: Evidence) -> bool:
    steps = after.rank - row.rank
    return after.held_out_error < _STEEP_FALL**steps * row.held_out_error


def _get_lead(row: Evidence) -> float:
    return row.lead or 0.0


def _list_candidates(rows: Sequence[Evidence]) -> list[Evidence]:
    """Return the ranks to choose among. One is no fallback, so it must stand out or be alone."""
    first, *others = rows
    sound = [row for row in others if row.in_use == row.rank and not row.degenerate]
    if first.rank == 1 and sound:
        is_clear = _get_lead(first) >= STANDING_OUT
        if _falls_steeply(first, sound[0]) or not is_clear:
            return [row for row in sound if not find_objection(row)] or sound
    return [row for row in rows if not find_objection(row)]


def _span_plausible(rows: Sequence[Evidence], candidates: list[Evidence], best: Evidence) -> range:
    if find_objection(best):
        return range(rows[0].rank, candidates[-1].rank + 1)
    if _get_lead(best) < STANDING_OUT:
        return range(candidates[0].rank, candidates[-1].rank + 1)
    near = [
        row.rank
        for row in rows
        if abs(row.rank - best.rank) <= 1
        and not find_objection(row)
        and max(_get_lead(row), 1) >= _RIVAL_SHARE * _get_lead(best)
    ]
    return range(near[0], near[-1] + 1)


def choose(rows: Sequence[Evidence]) -> Verdict:
    """Return the rank that the evidence favours, and the others that can be defended."""
    if not (candidates := _list_candidates(rows)):
        lowest = rows[0]
        reason = f"No rank is stable, so the lowest is given, although {find_objection(lowest)}."
        return Verdict(lowest.rank, range(lowest.rank, lowest.rank + 1), reason, False)
    best = max(candidates, key=_get_lead)
    rank = best.rank
    plausible = _span_plausible(rows, candidates, best)
    span = f"Ranks {plausible[0]} to {plausible[-1]} are plausible." * (len(plausible) > 1)
    if objection := find_objection(best):
        reason = f"No rank above one is stable. Rank {rank} leads, although {objection}."
    elif _get_lead(best) < STANDING_OUT:
        reason = f"No rank stands out. Rank {rank} gains most, relative to the next."
    else:
        reason = f"Rank {rank} stands out: it gains {best.lead:,.1f} times as much as the next."
    if best is not rows[-1] and _is_rising(rows, best):
        span += f" Rank {rows[-1].rank} still gains much: try higher ones too."
    is_clear = not objection and _get_lead(best) >= STANDING_OUT
    return Verdict(rank, plausible, f"{reason} {span.strip()}".strip(), is_clear)


def _is_rising(rows: Sequence[Evidence], best: Evidence) -> bool:
    """Return whether a rank beyond those tried might yet lead."""
    last = rows[-1]
    gains_more = (last.gain or 0) > (best.gain or math.inf)
    return last.in_use == last.rank and (gains_more or _falls_steeply(*rows[-2:]))


def is_settled(rows: Sequence[Evidence], look_ahead: int = LOOK_AHEAD) -> bool:
    """Return whether ranks above these consecutive ones need not be tried."""
    if all(row.in_use < row.rank for row in rows[-2:]):
        return len(rows) > 1
    best = max(_list_candidates(rows) or rows[:1], key=_get_lead)
    return rows[-1].rank >= best.rank + look_ahead and not _is_rising(rows, best)
