"""The record of ``compare_groups``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.libraries import require_tables
from .containers import plotting
from .summary import Table, Tabulated

_COLUMNS = ("effect", "low", "high", "p", "p_adjusted")


@dataclass(frozen=True, eq=False, repr=False)
class GroupComparison(Tabulated):
    """This is how each component's scores differ between groups. All arrays are NumPy's.

    A component that is switched off has an effect of zero, and a p-value of one.

    Attributes
    ----------
    effect : (R,) array
        The mean score of the second group of each pair less that of the first.
    low, high : (R,) arrays
        Its interval. With three groups or more, that allows for the choice of the pair.
    p : (R,) array
        Welch's p-value for equal means in all groups.
    p_adjusted : (R,) array
        The p-value to report. It allows for the number of components, and for skewed scores.
    groups : list
        The groups' labels, sorted.
    pairs : list of pairs
        For each component, the two groups that differ most clearly.
    means : (R, len(groups)) array
        The groups' mean scores, at the mean of the covariates.
    level : float
        The probability inside each interval.
    cautions : tuple of str
        Any reasons to doubt the p-values.
    """

    effect: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p: np.ndarray
    p_adjusted: np.ndarray
    groups: list[Any]
    pairs: list[tuple[Any, Any]]
    means: np.ndarray
    level: float
    cautions: tuple[str, ...]
    _names: list[str]
    _covariates: tuple[str, ...]
    _codes: np.ndarray
    #: (N, R), with NaN for the scores that took no part.
    _scores: np.ndarray

    @property
    def _tested(self) -> list[int]:
        return np.flatnonzero(~np.isnan(self._scores).all(0)).tolist()

    def _list_rows(self) -> list[list[Any]]:
        """Return a header, and then a row for each component."""
        numbers = np.column_stack([getattr(self, name) for name in _COLUMNS]).tolist()
        parts = zip(self._names, numbers, self.pairs, strict=True)
        rows = [[name, *own, second, first] for name, own, (first, second) in parts]
        return [["component", *_COLUMNS, "group", "reference"], *rows]

    def to_pandas(self) -> Any:
        """Return a ``DataFrame``, in which the effect is that of ``group`` less ``reference``."""
        require_tables("to_pandas", ("pandas",))
        import pandas as pd

        header, *rows = self._list_rows()
        return pd.DataFrame(rows, columns=header).set_index("component")

    def _table(self) -> Table:
        header, *rows = self._list_rows()
        cells = [
            [name, *(f"{number:.3g}" for number in numbers), str(group), str(reference)]
            for name, *numbers, group, reference in (rows[r] for r in self._tested)
        ]
        sizes = zip(self.groups, np.bincount(self._codes), strict=True)
        notes = [
            ", ".join(f"{name}: {size} samples" for name, size in sizes),
            f"effect: the group's mean score less the reference's, with a {100 * self.level:g}% "
            "interval",
        ]
        if self._covariates:
            notes.append(f"covariates: {', '.join(self._covariates)}")
        return Table("Comparison of groups", [*notes, *self.cautions], header, cells)

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_groups`; it needs Matplotlib."""
        return plotting().plot_groups(self, **options)
