"""Refits to resampled slices, and the error bars that their spread gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..structure.layout import Structure
from ..structure.terms import Terms
from .posterior import Posterior, mean_terms

#: The congruence at which two components count as the same.
AGREEING = 0.9
#: The fewest degrees of freedom that are counted. Below them, Student's factor grows without bound.
_LEAST_FREEDOM = 4


class Solution(NamedTuple):
    """The means of a decomposition. PARAFAC2's also has its padded ``frames``, (K, J, R)."""

    terms: Terms
    frames: np.ndarray | None = None


class RivalRecord(NamedTuple):
    """Other components than the fit's, and the share of the refits that preferred them."""

    share: float
    solution: Solution


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The refits, matched to the main fit in order, sign, scale and rotation.

    Attributes
    ----------
    mode, n_samples : where the samples lie, and how many they are
    are_runs : they are only runs of neighbouring slices
    factors : for each mode, (n, I, R), the factor in each of n refits
    core : (n, K), the core elements in each refit
    congruence : (n, T), the least of each block with its match, over the other modes
    rivals : the other solutions among the refits, the commonest first
    is_rival : (n,), which refits those are; None if there are none
    """

    mode: int
    n_samples: int
    are_runs: bool
    factors: tuple[np.ndarray, ...]
    core: np.ndarray
    congruence: np.ndarray
    rivals: tuple[RivalRecord, ...] = ()
    is_rival: np.ndarray | None = None

    @property
    def recurrence(self) -> np.ndarray:
        """For each block, the number of refits in which it came back."""
        return np.sum(self.congruence >= AGREEING, axis=0)

    @property
    def own_modes(self) -> tuple[int, ...]:
        """The modes whose noise the refits cannot show, since it is the same in each of them.

        A sample that is drawn brings its own noise along every time.
        """
        return (self.mode,)

    def combine(self, std: np.ndarray, spread: np.ndarray, mode: int) -> np.ndarray:
        """Return the standard deviations in a mode, from the model's and the refits' spread.

        Where the refits show the noise too, the larger holds. Elsewhere the variances add.
        """
        if mode in self.own_modes:
            return np.hypot(std, spread)
        return np.maximum(std, spread)

    def list_refits(self, layout: Structure) -> list[Terms]:
        """Return the terms of each refit."""
        parts = zip(self.core, *self.factors, strict=True)
        return [Terms(layout, core, tuple(factors)) for core, *factors in parts]

    def measure_spread(self, posterior: Posterior) -> Terms:
        """Return each parameter's root mean square distance from the main fit."""
        main = mean_terms(posterior)
        pairs = zip((self.core, *self.factors), (main.core, *main.factors), strict=True)
        core, *factors = (np.sqrt(np.mean((draws - mean) ** 2, axis=0)) for draws, mean in pairs)
        return Terms(main.structure, core, tuple(factors))

    def find_margin(self, posterior: Posterior) -> float:
        """Return Student's factor on the spread, which is itself only an estimate.

        It rests on few refits, and on few samples where some have far larger scores than the rest.
        """
        squares = posterior.factors[self.mode].mean ** 2
        used = squares.any(0)
        # Kish's effective number of samples, for each component
        counts = squares.sum(0)[used] ** 2 / np.sum(squares**2, axis=0)[used]
        n_samples = min(float(np.median(counts)), self.n_samples)
        freedom = 1 / (1 / len(self.core) + 1 / max(n_samples - 1, _LEAST_FREEDOM))
        return float(special.stdtrit(freedom, 0.975) / special.ndtri(0.975))

    def measure_reach(self, posterior: Posterior) -> Terms:
        """Return the standard deviations that the refits call for.

        Those are their spread times Student's factor. But a rival is far from a Gaussian's tail, so
        the 95% bars must also reach the rivals, all but those of the furthest 5% of the refits.
        """
        main = mean_terms(posterior)
        spread = self.measure_spread(posterior)
        margin = self.find_margin(posterior)
        parts = [margin * own for own in (spread.core, *spread.factors)]
        n_beyond = int(0.05 * len(self.core))
        if self.is_rival is not None and self.is_rival.sum() > n_beyond:
            pairs = zip((self.core, *self.factors), (main.core, *main.factors), strict=True)
            for own, (draws, mean) in zip(parts, pairs, strict=True):
                distances = np.sort(np.abs(draws[self.is_rival] - mean), axis=0)
                np.maximum(own, distances[-1 - n_beyond] / special.ndtri(0.975), out=own)
        return Terms(main.structure, parts[0], tuple(parts[1:]))

    def widen(self, posterior: Posterior) -> Posterior:
        """Return the posterior with standard deviations that include the refits' spread."""
        spread = self.measure_reach(posterior)
        factors = []
        for mode, (q, more) in enumerate(zip(posterior.factors, spread.factors, strict=True)):
            factors.append(replace(q, std=self.combine(q.std, more, mode)))
        core = replace(posterior.core, std=np.maximum(posterior.core.std, spread.core))
        return replace(posterior, factors=tuple(factors), core=core)

    def select_columns(self, layout: Structure, columns: Sequence[np.ndarray]) -> Bootstrap:
        """Return the refits of these columns of each mode, and of their blocks."""
        blocks = list(dict.fromkeys(layout.column_blocks[0][columns[0]].tolist()))
        pairs = zip(self.factors, columns, strict=True)
        return replace(
            self,
            factors=tuple(np.ascontiguousarray(draws[..., kept]) for draws, kept in pairs),
            core=np.ascontiguousarray(self.core[:, layout.selection(columns)[1]]),
            congruence=np.ascontiguousarray(self.congruence[:, blocks]),
        )
