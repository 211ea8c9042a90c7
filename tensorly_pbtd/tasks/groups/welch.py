"""Welch's test of equal means, with covariates, in the form that Johansen (1980) gave it.

Each group has a variance of its own. Without covariates this is Welch's t-test for two groups, and
his analysis of variance for more.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

#: The shuffles of a permutation test. They resolve 5% shared among twenty components to a third.
_SHUFFLES = 4000
#: Groups of this size need none, since their means are normal enough however skewed the scores.
_LARGE_GROUP = 500
#: The most numbers that a batch of shuffles holds.
_BATCH_ENTRIES = 2**22
#: No group's variance is taken to be under this share of that of all scores.
_LEAST_VARIANCE = 1e-20


class Difference(NamedTuple):
    """This is the mean of the second group of ``pair`` less the first's, with its interval."""

    pair: tuple[int, int]
    effect: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Design:
    """The design says which group each sample is in, and what else is known of it.

    Attributes
    ----------
    members : (N, G), one where a sample is in a group
    covariates : (N, C), centred and orthonormal
    """

    members: np.ndarray
    covariates: np.ndarray

    @classmethod
    def build(cls, codes: np.ndarray, n_groups: int, covariates: np.ndarray) -> Design:
        """Return the design, without any covariates that the others or a constant explain."""
        covariates = covariates[:, np.ptp(covariates, axis=0) > 0]
        if covariates.size:
            centred = covariates - covariates.mean(0)
            covariates = linalg.orth(centred / np.abs(centred).max(0), rcond=1e-9)
        return cls(np.eye(n_groups)[codes], covariates)

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.hstack([self.members, self.covariates])

    @cached_property
    def _solver(self) -> np.ndarray:
        """This takes the scores to the coefficients, of which the groups' means come first."""
        return np.linalg.pinv(self._columns)

    @property
    def is_confounded(self) -> bool:
        """Whether the covariates alone tell some groups apart."""
        return bool(np.linalg.matrix_rank(self._columns, 1e-8) < self._columns.shape[1])

    @cached_property
    def freedoms(self) -> np.ndarray:
        """The degrees of freedom that are left in each group for its variance."""
        return (1 - np.sum(self._columns * self._solver.T, axis=1)) @ self.members

    @cached_property
    def _influences(self) -> np.ndarray:
        """The covariance of the means, (G, G, G), for a unit variance in each group in turn."""
        weights = self._solver[: self.members.shape[1]]
        return np.array([weights * own @ weights.T for own in self.members.T])

    def _fit(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the groups' means and variances, each (B, G), for B sets of scores."""
        coefficients = scores @ self._solver.T
        squares = (scores - coefficients @ self._columns.T) ** 2 @ self.members
        least = _LEAST_VARIANCE * scores.var(1, keepdims=True) + 1e-300
        return coefficients[:, : self.members.shape[1]], np.maximum(squares / self.freedoms, least)

    def find_means(self, scores: np.ndarray) -> np.ndarray:
        """Return each group's mean at the mean of the covariates."""
        return self._fit(scores[None])[0][0]

    def test_means(self, scores: np.ndarray) -> np.ndarray:
        """Return the p-value of equal means for each of B sets of scores, (B, N)."""
        means, variances = self._fit(scores)
        contrasts = np.diff(np.eye(means.shape[1]), axis=0)
        count = len(contrasts)
        parts = variances[:, :, None, None] * (contrasts @ self._influences @ contrasts.T)
        precision = np.linalg.pinv(parts.sum(1), rcond=1e-14, hermitian=True)
        differences = means @ contrasts.T
        wald = np.einsum("bi,bij,bj->b", differences, precision, differences)

        shares = precision[:, None] @ parts
        traces = np.einsum("bgii->bg", shares) ** 2 + np.einsum("bgij,bgji->bg", shares, shares)
        doubt = traces @ (0.5 / self.freedoms)
        statistic = wald / (count + 2 * doubt - 6 * doubt / (count + 2))
        return special.fdtrc(count, count * (count + 2) / (3 * doubt), statistic)

    def test_by_shuffling(self, scores: np.ndarray) -> float:
        """Return the share of shuffles with a lower p-value. Skewed scores can mislead Welch's.

        What the covariates leave of the scores is shuffled (Freedman and Lane, 1983). Ties do not
        count, so that three samples against three can still differ.
        """
        if self.members.sum(0).min() >= _LARGE_GROUP:
            return 0.0
        observed = self.test_means(scores[None])[0]
        # Sorted, the shuffles do not depend on the order of the samples.
        residuals = np.sort(scores - self.covariates @ (scores @ self.covariates))
        order = np.lexsort([scores, self.members.argmax(1)])
        ordered = Design(self.members[order], self.covariates[order])

        rng = np.random.default_rng(0)
        size = _SHUFFLES * max(len(scores), self._influences.size)
        n_lower = 0
        for batch in np.array_split(range(_SHUFFLES), min(size // _BATCH_ENTRIES + 1, _SHUFFLES)):
            shuffled = rng.permuted(np.tile(residuals, (len(batch), 1)), axis=1)
            n_lower += np.sum(ordered.test_means(shuffled) < observed * (1 - 1e-6))
        return float(n_lower / _SHUFFLES)

    def find_clearest_difference(self, scores: np.ndarray, level: float) -> Difference:
        """Return the pair of groups with the least p-value. Its interval allows for that choice."""
        (means,), (variances,) = self._fit(scores[None])
        pairs = list(combinations(range(len(means)), 2))
        identity = np.eye(len(means))
        contrasts = np.array([identity[second] - identity[first] for first, second in pairs])
        parts = np.einsum("pi,gij,pj->pg", contrasts, self._influences, contrasts) * variances
        stds = np.sqrt(parts.sum(1))
        freedoms = 1 / np.sum((parts / stds[:, None] ** 2) ** 2 / self.freedoms, axis=1)
        effects = contrasts @ means

        best = int(np.argmin(special.stdtr(freedoms, -np.abs(effects) / stds)))
        margin = -special.stdtrit(freedoms[best], (1 - level) / 2 / len(pairs)) * stds[best]
        effect = effects[best]
        return Difference(pairs[best], effect, effect - margin, effect + margin)


def adjust_by_holm(p_values: np.ndarray) -> np.ndarray:
    """Return p-values that bound the chance of any false finding among them all."""
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]
