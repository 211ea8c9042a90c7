"""The evidence for each rank, and the rule that chooses among them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from .containers import plotting
from .diagnosis import CONSISTENT
from .result import BTDResult, CPResult
from .summary import Table

#: The congruence at which two components count as the same.
AGREEING = 0.9
#: A rank stands out if its last component gains this many times the nats that the next one does.
#: Components that only approximate other structure each gain about as much as the one before.
STANDING_OUT = 3.0


@dataclass(frozen=True)
class Evidence:
    """What speaks for one rank.

    Attributes
    ----------
    rank, in_use : int
        The components or blocks that were fitted, and those that the data support.
    elbo, explained_variance, core_consistency : float
    start_agreement, split_half : float
        The least congruence of any component: with fits from other starts, and between fits of two
        halves of the data.
    held_out_error : float
        The relative error on a tenth of the entries, hidden from the fit.
    degenerate : bool
        Whether components cancel each other.
    """

    rank: int
    in_use: int
    elbo: float
    explained_variance: float
    core_consistency: float | None
    start_agreement: float
    split_half: float
    held_out_error: float
    degenerate: bool


def _congruence(value: float) -> str:
    """Rounded down, so that one that fails never shows as the mark itself."""
    return f"{math.floor(100 * value + 1e-4) / 100:.2f}" if value < AGREEING else f"{value:.2f}"


def _failed_checks(row: Evidence) -> list[str]:
    consistency = 100.0 if row.core_consistency is None else row.core_consistency
    value = f"{consistency:.0f}%" if consistency >= 0 else "negative"
    halves, starts = _congruence(row.split_half), _congruence(row.start_agreement)
    checks = {
        f"the core consistency is {value}": consistency >= CONSISTENT,
        f"the halves of the data disagree ({halves})": row.split_half >= AGREEING,
        f"the starts disagree ({starts})": row.start_agreement >= AGREEING,
    }
    return [failure for failure, passed in checks.items() if not passed]


def objection(row: Evidence, allowed: int = 0) -> str | None:
    """Why the model cannot be interpreted, or None. It may fail ``allowed`` of the checks."""
    if row.in_use < row.rank:
        return f"the data support only {row.in_use}"
    if row.degenerate:
        return "components cancel each other"
    failures = _failed_checks(row)
    return " and ".join(failures) if len(failures) > allowed else None


def is_eligible(row: Evidence) -> bool:
    """Whether it can be chosen if it stands out. Checks have false alarms, so one may fail."""
    return objection(row, allowed=1) is None


def _gains(rows: Sequence[Evidence]) -> list[float]:
    """In nats for each component, from one row to the next."""
    return [(b.elbo - a.elbo) / (b.rank - a.rank) for a, b in pairwise(rows)]


def is_outgained(below: Evidence, row: Evidence, above: Evidence) -> bool:
    """Whether the very next rank gains more than ``row`` did, a sign that its starts were poor."""
    gain, next_gain = _gains([below, row, above])
    return above.in_use == row.rank + 1 == above.rank and next_gain > max(gain, 0)


def _standing_out(rows: Sequence[Evidence]) -> list[Evidence]:
    gains = _gains(rows)
    steps = zip(rows[1:], gains, gains[1:], strict=False)
    return [row for row, gain, next_gain in steps if gain > max(STANDING_OUT * next_gain, 0)]


def _gains_again(rows: Sequence[Evidence], clear: Evidence) -> bool:
    """Return whether the last rank, which has no next, gains about as much as a clear one."""
    gains = _gains(rows)
    return STANDING_OUT * gains[-1] > gains[rows.index(clear) - 1]


def choose(rows: Sequence[Evidence]) -> tuple[int, str, bool]:
    """Return the rank, the reason, and whether any rank was good enough.

    Weak structure that is not multilinear can pass every check, so a rank that stands out wins over
    higher ones that only pass.
    """
    passing = [row for row in rows if objection(row) is None]
    clear = [row for row in _standing_out(rows) if is_eligible(row)]
    if not passing and not clear:
        why = objection(rows[0])
        return rows[0].rank, f"No rank is stable, so the lowest is given, although {why}.", False
    if passing and passing[-1] is rows[-1] and (not clear or _gains_again(rows, clear[-1])):
        why = "passes every check, and is the highest that was tried: try higher ones too"
        return rows[-1].rank, f"Rank {rows[-1].rank} {why}.", True
    row = (clear or passing)[-1]
    after = rows[rows.index(row) + 1]
    merit = "is the highest that passes every check"
    if clear:
        failed = _failed_checks(row)
        checks = f"fails only one check: {failed[0]}" if failed else "passes every check"
        merit = f"gains far more than the next, and {checks}"
    why = objection(after) or "what is added is minor"
    return row.rank, f"Rank {row.rank} {merit}; at rank {after.rank}, {why}.", True


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """What ``select_rank`` found. It prints as a table, and iterates over its rows.

    Attributes
    ----------
    rank : int
        The chosen number of components or blocks.
    best : CPResult or BTDResult
        The fit of that rank.
    reason : str
        Why it was chosen, in a sentence.
    rows : tuple of Evidence
        One for each rank that was tried. ``pandas.DataFrame(selection.rows)`` makes a table.
    split : int
        The mode whose halves were compared.
    """

    rank: int
    best: CPResult | BTDResult
    reason: str
    rows: tuple[Evidence, ...]
    split: int

    @property
    def _unit(self) -> str:
        return "rank" if isinstance(self.best, CPResult) else "blocks"

    def __iter__(self) -> Iterator[Evidence]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def _table(self) -> Table:
        header = [
            self._unit,
            "ELBO",
            "explained",
            "core consistency",
            "starts",
            "split-half",
            "held-out error",
        ]
        cells = [
            [
                f"{'* ' * (row.rank == self.rank)}{row.rank}",
                f"{row.elbo:,.0f}",
                f"{row.explained_variance:.3%}",
                "" if row.core_consistency is None else f"{row.core_consistency:.3g}",
                _congruence(row.start_agreement),
                _congruence(row.split_half),
                f"{row.held_out_error:.3g}",
            ]
            for row in self.rows
        ]
        halves = f"The halves are taken along {self.best._fit.mode_names[self.split]}."
        return Table("Evidence for each rank", [self.reason, halves], header, cells)

    def summary(self) -> str:
        """Return the reason and the table."""
        return self._table().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_selection`; it needs Matplotlib."""
        return plotting().plot_selection(self, **options)
