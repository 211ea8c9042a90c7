"""The mean and the covariance of the scores, by which one data set's components predict another's.

Components that the same data sets use form a group. Between two groups, only the canonical
correlations that stand above chance are kept, so that data which share nothing predict nothing.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

#: No mix of standardised scores has less variance than this, so every regression is solvable.
_LEAST_VARIANCE = 1e-4
#: The standard deviations, of one correlation, by which the largest of several must exceed its
#: usual size under chance. About one in a hundred does.
_BEYOND_CHANCE = 0.8


class ScorePrior(NamedTuple):
    """This is the distribution of a sample's scores: their mean, (R,), and covariance, (R, R)."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def correlations(self) -> np.ndarray:
        stds = np.sqrt(self.covariance.diagonal())
        return self.covariance / np.outer(stds, stds)

    def select(self, kept: np.ndarray) -> ScorePrior:
        """Return the distribution of these components' scores."""
        return ScorePrior(self.mean[kept], self.covariance[np.ix_(kept, kept)])

    def complete(
        self, scores: np.ndarray, covariances: np.ndarray, is_seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores, (N, R), and their covariances, with unseen ones regressed on the rest.

        ``is_seen`` says of each score whether any data speak of it.
        """
        scores = scores.copy()
        covariances = np.broadcast_to(covariances, (len(scores), *self.covariance.shape)).copy()
        patterns, owners = np.unique(is_seen, axis=0, return_inverse=True)
        for number, seen in enumerate(patterns):
            rows = owners.ravel() == number
            # This takes a sample's deviations from the mean to their expected values.
            regression = np.zeros_like(self.covariance)
            among_seen = self.covariance[np.ix_(seen, seen)]
            regression[:, seen] = np.linalg.solve(among_seen, self.covariance[seen]).T
            regression[seen] = np.eye(len(seen))[seen]
            left = (self.covariance - regression @ self.covariance) * np.outer(~seen, ~seen)
            expected = self.mean + (scores[rows] - self.mean) @ regression.T
            scores[rows] = np.where(seen, scores[rows], expected)
            covariances[rows] = regression @ covariances[rows] @ regression.T + left
        return scores, covariances


def _take_root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(np.maximum(values, 0)) @ axes.T


def _correlate_groups(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the correlations between two groups' whitened scores, less what chance gives."""
    freedom = len(one) - 1
    widths = one.shape[1], other.shape[1]
    if freedom <= sum(widths):
        return np.zeros(widths)
    first, second = (width / freedom for width in widths)
    # Wachter's edge is where the largest canonical correlation of independent scores lies.
    edge = math.sqrt(first * (1 - second)) + math.sqrt(second * (1 - first))

    frames = []
    for scores in (one, other):
        left, _, right = np.linalg.svd(scores - scores.mean(0), full_matrices=False)
        frames.append(left @ right)
    left, values, right = np.linalg.svd(frames[0].T @ frames[1], full_matrices=False)
    stands_out = values > edge + _BEYOND_CHANCE * (1 - edge**2) / math.sqrt(freedom)
    # Bao, Hu, Pan and Zhou (2019) give the sample's square from the true one. This inverts that.
    values = np.maximum(values, edge)
    leading = (1 - first) * (1 - second)
    middle = values**2 - first - second + 2 * first * second
    root = np.sqrt(np.maximum(middle**2 - 4 * leading * first * second, 0))
    shrunk = (middle + root) / (2 * leading) / values
    return left * shrunk * stands_out @ right


def learn_prior(
    scores: np.ndarray, variances: np.ndarray, is_seen: np.ndarray, active: np.ndarray
) -> ScorePrior:
    """Return the distribution of these scores, (N, R), from those that the data have seen.

    ``active``, (R, n_data_sets), says which data sets use each component.
    """
    mean = scores.mean(0)
    covariance = np.diag(np.mean(variances, axis=0) + 1e-100)
    patterns, owners = np.unique(active, axis=0, return_inverse=True)
    groups = [np.flatnonzero(owners.ravel() == n) for n, used in enumerate(patterns) if used.any()]
    roots = []
    for group in groups:
        rows = is_seen[:, group[0]]
        own = scores[rows][:, group]
        mean[group] = own.mean(0)
        spread = (own - mean[group]).T @ (own - mean[group]) / max(len(own) - 1, 1)
        covariance[np.ix_(group, group)] = spread + np.diag(variances[rows][:, group].mean(0))
        roots.append(_take_root(covariance[np.ix_(group, group)]))

    for (one, root), (other, other_root) in combinations(zip(groups, roots, strict=True), 2):
        common = scores[is_seen[:, one[0]] & is_seen[:, other[0]]]
        between = root @ _correlate_groups(common[:, one], common[:, other]) @ other_root
        covariance[np.ix_(one, other)] = between
        covariance[np.ix_(other, one)] = between.T

    # Pairs that were judged one by one need not make a covariance together.
    stds = np.sqrt(covariance.diagonal())
    correlations = covariance / np.outer(stds, stds)
    lack = max(_LEAST_VARIANCE - np.linalg.eigvalsh(correlations)[0], 0)
    correlations = (correlations + lack * np.eye(len(stds))) / (1 + lack)
    return ScorePrior(mean, correlations * np.outer(stds, stds))
