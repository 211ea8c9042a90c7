"""The result of ``complete``."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple

from ..runtime.types import Array
from .base import HeldResult
from .summary import Table, Tabulated


class Candidate(NamedTuple):
    """A kind of model that ``complete`` tried.

    Attributes
    ----------
    method : str
        ``"variational"``, or ``"sampling"`` for an average of short Gibbs chains.
    rank : int
    likelihood : str
    error : float
        The root mean square error on the entries held out; NaN if there were none.
    weight : float
        Its share of the prediction.
    """

    method: str
    rank: int
    likelihood: str
    error: float
    weight: float


@dataclass(frozen=True, eq=False, repr=False)
class Completion(Tabulated, Generic[HeldResult]):
    """A tensor with its holes filled. The arrays have the input's labels, backend and precision.

    Attributes
    ----------
    filled : array
        The observed entries as they were, and a prediction in each hole.
    low, high : array
        The ends of an interval for an observation of each entry.
    fit : CPResult
        One variational fit of the kind of model that had most weight. It predicts less well than
        ``filled``, its intervals are not calibrated as ``low`` and ``high`` are, and its many
        components are not meant to be interpreted.
    level : float
        The intervals' probability.
    error : float
        The root mean square error on observed entries that were held out in the pattern of the
        holes; NaN if there were too few to hold any out. The weights were chosen on them too.
    candidates : tuple of Candidate
    """

    filled: Array
    low: Array
    high: Array
    fit: HeldResult
    level: float
    error: float
    candidates: tuple[Candidate, ...]

    def _table(self) -> Table:
        fit = self.fit._fit
        size = math.prod(fit.shape)
        names = fit.mode_names
        notes = [
            f"{size - fit.n_observed:,} of {size:,} entries filled, with "
            f"{100 * self.level:g}% intervals",
            "smooth along " + (" and ".join(names[n] for n in fit.smooth_modes) or "no mode"),
            f"root mean square error on held-out entries {self.error:.4g}",
        ]
        rows = [
            [c.method, str(c.rank), c.likelihood, f"{c.error:.4g}", f"{c.weight:.0%}"]
            for c in self.candidates
        ]
        title = f"Completion of a {' x '.join(map(str, fit.shape))} tensor"
        return Table(title, notes, Candidate._fields, rows)
