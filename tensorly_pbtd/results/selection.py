"""The evidence for each rank, and the choice that was made from it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Generic

from .base import HeldResult
from .bootstrap import AGREEING
from .containers import plotting
from .probabilities import format_probability
from .summary import Table, Tabulated


@dataclass(frozen=True)
class Evidence:
    """What speaks for one rank.

    Attributes
    ----------
    rank, in_use : int
        The components or blocks that were fitted, and those that the data support.
    elbo, explained_variance : float
    core_consistency, nway_consistency : float or None
        In percent, as TLViz and as the N-way toolbox have it.
    start_agreement : float
        The least congruence of any component with a fit from another start.
    repeats : tuple of float
        For each component, its median congruence between fits to two halves of the samples, each
        from starts of its own.
    split_half : float
        The least of ``repeats``.
    gain, lead : float or None
        The nats that the last component gained, and that over the most that further ones gain each.
        They are None where a fit failed, by ending below that of a lower rank.
    held_out_error : float
        The relative error on a tenth of the entries, hidden from the fit.
    degenerate : bool
        Whether components cancel each other.
    probability : float or None
        That this rank is the number of sources.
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
    nway_consistency: float | None = None
    repeats: tuple[float, ...] = ()
    gain: float | None = None
    lead: float | None = None
    probability: float | None = None


def round_down(congruence: float) -> str:
    """Return two digits, so that a congruence that fails never shows as the mark itself."""
    return f"{math.floor(100 * congruence + 1e-4) / 100:.2f}"


def describe_repeats(repeats: Sequence[float], noun: str) -> str:
    """Return words such as ``components 0 to 2 repeat at 0.99; component 3 at 0.80``."""
    parts: list[str] = []
    # Neighbours that agree form one run. Any other component is a run of its own.
    runs = groupby(enumerate(repeats), lambda pair: pair[1] >= AGREEING or -1 - pair[0])
    for _, run in runs:
        numbers, values = zip(*run, strict=True)
        if len(numbers) > 1:
            names = f"{noun}s {numbers[0]} to {numbers[-1]}"
            verb = " repeat"
        else:
            names = f"{noun} {numbers[0]}"
            verb = " repeats"
        if parts:
            verb = ""
        parts.append(f"{names}{verb} at {round_down(min(values))}")
    return "; ".join(parts)


def _show(value: float | None, form: str) -> str:
    if value is None:
        return ""
    return format(value, form)


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(Tabulated, Generic[HeldResult]):
    """What ``select_rank`` found. It prints as a table, and iterates over its rows.

    Attributes
    ----------
    rank : int
        The most probable number of components or blocks. It is zero for pure noise.
    best : CPResult or BTDResult
        The fit of that rank.
    reason : str
        How sure that is, in a sentence or two.
    rows : tuple of Evidence
        One for each rank that was tried. ``pandas.DataFrame(selection.rows)`` makes a table.
    split : int
        The mode whose halves were compared.
    plausible : range
        The shortest run of ranks that holds ``rank``, and 80% of the probability.
    probabilities : dict
        For zero and for each rank that was tried, the probability that it is the number of sources.
        A selection that was pickled before release 0.4 has None.
    causes : tuple of str
        What may lie behind extra components, such as a shift or a background.
    """

    rank: int
    best: HeldResult
    reason: str
    rows: tuple[Evidence, ...]
    split: int
    plausible: range = range(0)
    probabilities: dict[int, float] | None = None
    causes: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"plausible": range(state["rank"], state["rank"] + 1), **state})

    @property
    def _unit(self) -> str:
        if self.best._fit.model == "cp":
            return "rank"
        return "blocks"

    def __iter__(self) -> Iterator[Evidence]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def _table(self) -> Table:
        header = [self._unit, "probability", "ELBO", "gain", "lead", "explained", "held-out error"]
        header += ["core consistency", "(N-way)", "starts", "split-half", "of each"]
        cells = [
            [
                f"{'* ' * (row.rank == self.rank)}{row.rank}",
                "" if row.probability is None else format_probability(row.probability),
                f"{row.elbo:,.0f}",
                _show(row.gain, ",.0f"),
                _show(row.lead, ".1f"),
                f"{row.explained_variance:.3%}",
                f"{row.held_out_error:.3g}",
                _show(row.core_consistency, ".3g"),
                _show(row.nway_consistency, ".3g"),
                round_down(row.start_agreement),
                round_down(row.split_half),
                " ".join(round_down(value).lstrip("0") for value in row.repeats),
            ]
            for row in self.rows
        ]
        halves = f"The halves are taken along {self.best._fit.mode_names[self.split]}"
        if repeats := next((row.repeats for row in self.rows if row.rank == self.rank), ()):
            noun = "component" if self._unit == "rank" else "block"
            halves += f": {describe_repeats(repeats, noun)}"
        forms = "The core consistency is given as in TLViz, and then as in the N-way toolbox."
        notes = [self.reason, *self.causes, f"{halves}.", forms]
        return Table("Evidence for each rank", notes, header, cells)

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_selection`; it needs Matplotlib."""
        return plotting().plot_selection(self, **options)
