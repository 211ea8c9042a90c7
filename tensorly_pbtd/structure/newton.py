"""The damped Gauss-Newton step for a sum of block terms.

A change of a factor outside the span of its columns meets no other unknown. So the coupled system
lives in those spans, and its size does not depend on the lengths of the modes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.linalg

from .algebra import mode_dot
from .gram import GramForm
from .terms import Terms

#: Up to this many unknowns the system is factorised. Beyond, conjugate gradients are the quicker.
MOST_DENSE = 1400
# Conjugate gradients take at most this many iterations.
_ITERATIONS = 60
# They end sooner once the preconditioned residual has fallen to this share of its first length.
_TOLERANCE = 1e-3


def free_elements(terms: Terms) -> np.ndarray:
    """Return the numbers of the core elements that are unknowns of the step.

    If a block's core unfolds into a square or tall matrix in some mode, that mode's factor can
    stand in for any change of the core. Such cores, among them CP's weights, are held.
    """
    structure = terms.structure
    needed = np.array([max(rank) ** 2 < math.prod(rank) for rank in structure.ranks])
    return np.flatnonzero(needed[structure.element_blocks])


def work(terms: Terms) -> float:
    """Estimate the number of multiplications in one step."""
    widths = terms.structure.widths
    spans = [min(len(u), width) for u, width in zip(terms.factors, widths, strict=True)]
    unknowns = np.dot(spans, widths) + len(free_elements(terms))
    small_size = math.prod(spans)
    if unknowns <= MOST_DENSE:
        return float(unknowns**3 / 6 + 40 * unknowns**2 + sum(widths) ** 2 * small_size / 3)
    return float(_ITERATIONS * (6 * sum(widths) * small_size + 3e6))


@dataclass(frozen=True, eq=False)
class GaussNewton:
    """This is the damped Gauss-Newton system at some terms, for noise of unit variance.

    Its unknowns are each factor's change within the span of its columns, column by column, and
    then the changes of the ``free_elements``.

    Attributes
    ----------
    terms : Terms
        Where the model is linearised.
    normals : sequence of ndarray
        For each mode, the matrix of a row's own normal equations, with any prior, (R, R).
    ridge : ndarray of shape (size,)
        Each core element's prior precision.
    damping : float
        Each unknown's own curvature is raised by this share.
    """

    terms: Terms
    normals: Sequence[np.ndarray]
    ridge: np.ndarray
    damping: float

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        """For each mode, an orthonormal basis that spans the factor's columns."""
        return [np.linalg.qr(factor)[0] for factor in self.terms.factors]

    @cached_property
    def _small(self) -> Terms:
        """The terms in those bases, where no mode is longer than its number of columns."""
        pairs = zip(self._bases, self.terms.factors, strict=True)
        return self.terms.with_factors(basis.T @ factor for basis, factor in pairs)

    @cached_property
    def _designs(self) -> list[np.ndarray]:
        """Each mode's design in the small terms, with the other modes in rising order."""
        modes = range(len(self.normals))
        return [self._small.design(n, [m for m in modes if m != n]) for n in modes]

    @cached_property
    def _damped(self) -> list[np.ndarray]:
        """The ``normals``, damped within each block, and kept invertible by a slight ridge."""
        same = self.terms.structure.same_block
        return [
            matrix + self.damping * matrix * block + 1e-12 * matrix.trace() * np.eye(len(matrix))
            for matrix, block in zip(self.normals, same, strict=True)
        ]

    @cached_property
    def _free(self) -> np.ndarray:
        return free_elements(self.terms)

    @cached_property
    def _coupling(self) -> GramForm:
        """The curvature between the core elements."""
        return GramForm(self.terms.structure, [u.T @ u for u in self._small.factors])

    @cached_property
    def _core_ridge(self) -> np.ndarray:
        """What the prior and the damping add to the curvature of each free core element."""
        return (self.ridge + (self.damping + 1e-12) * self._coupling.diagonal())[self._free]

    @cached_property
    def _places(self) -> list[slice]:
        """Where each factor's unknowns lie in the vector of all, and lastly where the cores' do."""
        ends = np.cumsum([*(u.size for u in self._small.factors), len(self._free)]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def matrix(self) -> np.ndarray:
        """Return the system's matrix. Only its blocks on and above the diagonal are filled in."""
        small = self._small
        places = self._places
        of_core = places[-1]
        matrix = np.zeros((of_core.stop, of_core.stop))
        # Within a mode, the rows do not meet, and all have the same normal matrix.
        for at, factor, normal in zip(places, small.factors, self._damped, strict=False):
            rows = np.arange(at.start, at.stop).reshape(len(normal), len(factor))
            matrix[rows[:, None], rows] = normal[..., None]
        for n, m in combinations(range(len(self.normals)), 2):
            matrix[places[n], places[m]] = self._couple_modes(n, m)
        if not len(self._free):
            return matrix
        for n in range(len(self.normals)):
            matrix[places[n], of_core] = self._couple_with_cores(n)
        between_elements = self._coupling.matrix()[np.ix_(self._free, self._free)]
        matrix[of_core, of_core] = between_elements + np.diag(self._core_ridge)
        return matrix

    def _couple_modes(self, n: int, m: int) -> np.ndarray:
        """Return the block of the matrix between the factors of two modes n < m."""
        # Each design gets the other mode as its second axis, and the remaining modes are summed.
        left = np.moveaxis(self._designs[n], m, 1)
        right = np.moveaxis(self._designs[m], n + 1, 1)
        width_n, length_m = left.shape[:2]
        width_m, length_n = right.shape[:2]
        block = left.reshape(width_n * length_m, -1) @ right.reshape(width_m * length_n, -1).T
        block = block.reshape(width_n, length_m, width_m, length_n).transpose(0, 3, 2, 1)
        return block.reshape(width_n * length_n, width_m * length_m)

    def _couple_with_cores(self, n: int) -> np.ndarray:
        """Return the block of the matrix between one mode's factor and the free core elements."""
        small = self._small
        factor = small.factors[n]
        columns = small.structure.element_columns[n]
        placed = np.eye(factor.shape[1])[:, columns] * small.core
        in_other_modes = placed @ self._coupling.matrix(n)[:, self._free]
        in_this_mode = factor[:, columns[self._free]]
        return (in_other_modes[:, None] * in_this_mode).reshape(factor.size, -1)

    @cached_property
    def _flat_designs(self) -> list[np.ndarray]:
        return [design.reshape(len(design), -1) for design in self._designs]

    @cached_property
    def _excess(self) -> list[np.ndarray]:
        """What priors and damping add to each factor's normal equations."""
        pairs = zip(self._damped, self._flat_designs, strict=True)
        return [normal - design @ design.T for normal, design in pairs]

    def _split_factors(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return each factor's part of a vector of unknowns, with a row for each column."""
        pairs = zip(self._places, self.normals, strict=False)
        return [vector[at].reshape(len(normal), -1) for at, normal in pairs]

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Return the system's matrix times a vector, without forming the matrix.

        The Jacobian takes the vector to a change of the small tensor, and its transpose takes that
        back. The priors and the damping are then added.
        """
        small = self._small
        changes = self._split_factors(vector)
        of_core = vector[self._places[-1]]
        tensor = np.zeros([len(factor) for factor in small.factors])
        if len(of_core):
            core = np.zeros_like(small.core)
            core[self._free] = of_core
            tensor += Terms(small.structure, core, small.factors).to_tensor()
        views = [np.moveaxis(tensor, n, 0) for n in range(tensor.ndim)]
        for view, change, design in zip(views, changes, self._flat_designs, strict=True):
            view += (change.T @ design).reshape(view.shape)

        images = []
        for n, view in enumerate(views):
            of_data = self._flat_designs[n] @ view.reshape(len(view), -1).T
            images.append((of_data + self._excess[n] @ changes[n]).ravel())
        if len(of_core):
            for n, factor in enumerate(small.factors):
                tensor = mode_dot(tensor, factor.T, n)
            columns = small.structure.element_columns[:, self._free]
            images.append(tensor[tuple(columns)] + self._core_ridge * of_core)
        return np.concatenate(images)

    def _solve_iteratively(self, slope: np.ndarray, inverses: Sequence[np.ndarray]) -> np.ndarray:
        """Solve the system roughly, by preconditioned conjugate gradients.

        The preconditioner has the ``inverses`` of the damped normal matrices for the factors, and
        the system's diagonal for the cores.
        """
        diagonal = self._coupling.diagonal()[self._free] + self._core_ridge

        def precondition(vector: np.ndarray) -> np.ndarray:
            pairs = zip(inverses, self._split_factors(vector), strict=True)
            of_factors = [(inverse @ part).ravel() for inverse, part in pairs]
            return np.concatenate([*of_factors, vector[self._places[-1]] / diagonal])

        solution = np.zeros_like(slope)
        residual = slope
        direction = precondition(slope)
        size = residual @ direction
        first_size = size
        for _ in range(_ITERATIONS):
            image = self.apply(direction)
            curvature = direction @ image
            if size <= _TOLERANCE**2 * first_size or curvature <= 0:
                break
            stride = size / curvature
            solution = solution + stride * direction
            residual = residual - stride * image
            scaled = precondition(residual)
            previous_size = size
            size = residual @ scaled
            direction = scaled + size / previous_size * direction
        return solution

    def step(self, slopes: Sequence[np.ndarray], core_slope: np.ndarray) -> Terms:
        """Return the changes of the factors and the cores that the step makes.

        ``slopes``, each (I, R), and ``core_slope``, (size,), are the gradients of the objective
        that is to be raised.
        """
        inverses = [np.linalg.inv(matrix) for matrix in self._damped]
        inside = [slope.T @ basis for slope, basis in zip(slopes, self._bases, strict=True)]
        slope = np.concatenate([*(part.ravel() for part in inside), core_slope[self._free]])
        if len(slope) <= MOST_DENSE:
            root = scipy.linalg.cho_factor(
                self.matrix().T, lower=True, overwrite_a=True, check_finite=False
            )
            solution = scipy.linalg.cho_solve(root, slope, check_finite=False)
        else:
            solution = self._solve_iteratively(slope, inverses)

        factors = []
        for n, coupled in enumerate(self._split_factors(solution)):
            # Each row takes its own step, whose part within the span gives way to the coupled one.
            alone = slopes[n] @ inverses[n]
            correction = coupled - inverses[n] @ inside[n]
            factors.append(alone + self._bases[n] @ correction.T)
        core = np.zeros_like(core_slope)
        core[self._free] = solution[self._places[-1]]
        return Terms(self.terms.structure, core, tuple(factors))
