"""What a sample's background does to the precision of its scores, in a CP fit.

An interferent's loadings are learnt from the unknowns alone, and their errors pass into the
analyte's scores there. Allegrini and Olivieri (2014) give that loss of sensitivity for a single
unknown. Here it comes from the Gauss-Newton matrix of all samples, for even noise. Constraints are
left out, since a blank's score at the edge of one is no surer for that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import khatri_rao

#: Curvatures below this share of the largest are rounding, or a mere change of scale.
_FLAT = 1e-11
#: The most numbers in the Jacobian, which then takes about a second.
_MOST_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Backgrounds:
    """These are a CP model's components, and the samples in which each is free to be.

    Attributes
    ----------
    scores : (I, R), with the weights in them
    loadings : for each other mode, (J, R) with columns of unit length
    is_standard : (I,)
    is_foreign : (R,), the components that no standard holds
    """

    scores: np.ndarray
    loadings: Sequence[np.ndarray]
    is_standard: np.ndarray
    is_foreign: np.ndarray

    @property
    def is_affordable(self) -> bool:
        """Whether the Jacobian is small enough to form."""
        rank = self.scores.shape[1]
        sizes = [min(len(factor), rank) for factor in self.loadings]
        return math.prod(sizes) * sum(sizes) * rank <= _MOST_ENTRIES

    @cached_property
    def _triangles(self) -> list[np.ndarray]:
        """The loadings within their own span. Errors outside it do not reach the scores."""
        return [np.asarray(np.linalg.qr(factor, mode="r")) for factor in self.loadings]

    @cached_property
    def _design(self) -> np.ndarray:
        """A sample's derivatives by its scores."""
        return reduce(khatri_rao, self._triangles)

    @cached_property
    def _moves(self) -> np.ndarray:
        """Its derivatives by the loadings, at scores of one. The component runs fastest."""
        columns = []
        for mode, own in enumerate(self._triangles):
            for row, axis in enumerate(np.eye(len(own))):
                factors = list(self._triangles)
                factors[mode] = axis[:, None] - own * own[row]  # columns keep their length
                columns.append(reduce(khatri_rao, factors))
        return np.hstack(columns)

    def _spread(self, scores: np.ndarray) -> np.ndarray:
        """Return the score that multiplies each column of ``_moves``, for each of these samples."""
        return np.tile(scores, self._moves.shape[1] // scores.shape[1])

    @cached_property
    def _solvers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the standards and then the unknowns: their rows, and what takes data to scores."""
        of_standards = np.linalg.pinv(self._design * ~self.is_foreign)
        return [(self.is_standard, of_standards), (~self.is_standard, np.linalg.pinv(self._design))]

    @cached_property
    def cleared_scores(self) -> np.ndarray:
        """The scores, with the standards' solved for again without the foreign components.

        A constraint gives those a little of each standard, which it takes from the analyte.
        """
        scores = self.scores.copy()
        rows, solver = self._solvers[0]
        scores[rows] = scores[rows] @ (solver @ self._design).T
        return scores

    @cached_property
    def _covariance(self) -> np.ndarray:
        """This is the loadings' covariance, once every sample's scores are solved out."""
        moves = self._moves
        curvature = np.zeros((moves.shape[1],) * 2)
        for rows, solver in self._solvers:
            rest = moves - self._design @ (solver @ moves)
            scores = self._spread(self.cleared_scores[rows])
            curvature += (rest.T @ rest) * (scores.T @ scores)
        sizes = self._spread(np.linalg.norm(self.scores, axis=0, keepdims=True))
        scaling = np.outer(sizes, sizes)
        return np.linalg.pinv(curvature / scaling, _FLAT, hermitian=True) / scaling

    def measure_variances(self, are_blank: bool) -> np.ndarray:
        """Return the variance, (I, R), of each score under noise of unit variance.

        With ``are_blank``, each is that of a sample with none of the component, but all else alike.
        """
        variances = np.empty(self.scores.shape)
        for rows, solver in self._solvers:
            pulls = solver @ self._moves
            for component, (weights, pull) in enumerate(zip(solver, pulls, strict=True)):
                scores = self.cleared_scores[rows]
                if are_blank:
                    scores[:, component] = 0
                lean = pull * self._spread(scores)
                of_loadings = np.sum(lean @ self._covariance * lean, axis=1)
                variances[rows, component] = weights @ weights + np.maximum(of_loadings, 0)
        return variances
