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

#: Unknowns up to which the system is factorised. Beyond, conjugate gradients are the quicker.
MOST_DENSE = 1400
_ITERATIONS, _TOLERANCE = 60, 1e-3  # of conjugate gradients, in the preconditioned residual


def free_elements(terms: Terms) -> np.ndarray:
    """Return the core elements whose changes no factor's change could stand in for."""
    structure = terms.structure
    needed = np.array([max(rank) ** 2 < math.prod(rank) for rank in structure.ranks])
    return np.flatnonzero(needed[structure.element_blocks])


def work(terms: Terms) -> float:
    """Return about the multiplications in one step."""
    widths = terms.structure.widths
    spans = [min(len(u), width) for u, width in zip(terms.factors, widths, strict=True)]
    unknowns = np.dot(spans, widths) + len(free_elements(terms))
    tensor = math.prod(spans)
    if unknowns <= MOST_DENSE:
        return float(unknowns**3 / 6 + 40 * unknowns**2 + sum(widths) ** 2 * tensor / 3)
    return float(_ITERATIONS * (6 * sum(widths) * tensor + 3e6))


@dataclass(frozen=True, eq=False)
class GaussNewton:
    """The system at ``terms``, for unit noise.

    Attributes
    ----------
    normals : for each mode, the matrix of a row's own normal equations, with any prior
    ridge : each core element's prior precision
    damping : each unknown's own curvature is raised by this share
    """

    terms: Terms
    normals: Sequence[np.ndarray]
    ridge: np.ndarray
    damping: float

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        return [np.linalg.qr(factor)[0] for factor in self.terms.factors]

    @cached_property
    def _small(self) -> Terms:
        pairs = zip(self._bases, self.terms.factors, strict=True)
        return self.terms.with_factors(basis.T @ factor for basis, factor in pairs)

    @cached_property
    def _designs(self) -> list[np.ndarray]:
        modes = range(len(self.normals))
        return [self._small.design(n, [m for m in modes if m != n]) for n in modes]

    @cached_property
    def _damped(self) -> list[np.ndarray]:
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
        return GramForm(self.terms.structure, [u.T @ u for u in self._small.factors])

    @cached_property
    def _core_ridge(self) -> np.ndarray:
        return (self.ridge + (self.damping + 1e-12) * self._coupling.diagonal())[self._free]

    @cached_property
    def _places(self) -> list[slice]:
        """Of each factor's unknowns, column by column, and then of the cores'."""
        ends = np.cumsum([*(u.size for u in self._small.factors), len(self._free)]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def matrix(self) -> np.ndarray:
        """Its upper triangle."""
        small = self._small
        places = self._places
        free = self._free
        matrix = np.zeros((places[-1].stop,) * 2)
        for at, factor, normal in zip(places, small.factors, self._damped, strict=False):
            rows = np.arange(at.start, at.stop).reshape(len(normal), len(factor))
            matrix[rows[:, None], rows] = normal[..., None]
        for n, m in combinations(range(len(self.normals)), 2):
            left = np.moveaxis(self._designs[n], m, 1)
            right = np.moveaxis(self._designs[m], n + 1, 1)
            a, j = left.shape[:2]
            b, i = right.shape[:2]
            block = (left.reshape(a * j, -1) @ right.reshape(b * i, -1).T).reshape(a, j, b, i)
            matrix[places[n], places[m]] = block.transpose(0, 3, 2, 1).reshape(a * i, b * j)
        if not len(free):
            return matrix
        columns = small.structure.element_columns
        for n, factor in enumerate(small.factors):
            placed = np.eye(factor.shape[1])[:, columns[n]] * small.core
            block = (placed @ self._coupling.matrix(n)[:, free])[:, None] * factor[
                :, columns[n, free]
            ]
            matrix[places[n], places[-1]] = block.reshape(factor.size, -1)
        own = self._coupling.matrix()[np.ix_(free, free)]
        matrix[places[-1], places[-1]] = own + np.diag(self._core_ridge)
        return matrix

    @cached_property
    def _flat_designs(self) -> list[np.ndarray]:
        return [design.reshape(len(design), -1) for design in self._designs]

    @cached_property
    def _excess(self) -> list[np.ndarray]:
        """What priors and damping add to each factor's normal equations."""
        return [a - d @ d.T for a, d in zip(self._damped, self._flat_designs, strict=True)]

    def _parts(self, vector: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self._places, self.normals, strict=False)
        return [vector[at].reshape(len(normal), -1) for at, normal in pairs]

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """The matrix times a vector, through the change that it makes to the small tensor."""
        small = self._small
        changes = self._parts(vector)
        of_core = vector[self._places[-1]]
        tensor = np.zeros([len(factor) for factor in small.factors])
        if len(of_core):
            core = np.zeros_like(small.core)
            core[self._free] = of_core
            tensor += Terms(small.structure, core, small.factors).to_tensor()
        views = [np.moveaxis(tensor, n, 0) for n in range(tensor.ndim)]
        for view, change, design in zip(views, changes, self._flat_designs, strict=True):
            view += (change.T @ design).reshape(view.shape)
        parts = zip(views, changes, self._flat_designs, self._excess, strict=True)
        images = [(d @ v.reshape(len(v), -1).T + excess @ c).ravel() for v, c, d, excess in parts]
        if len(of_core):
            for n, factor in enumerate(small.factors):
                tensor = mode_dot(tensor, factor.T, n)
            columns = small.structure.element_columns[:, self._free]
            images.append(tensor[tuple(columns)] + self._core_ridge * of_core)
        return np.concatenate(images)

    def _iterated(self, slope: np.ndarray, inverses: Sequence[np.ndarray]) -> np.ndarray:
        diagonal = self._coupling.diagonal()[self._free] + self._core_ridge

        def preconditioned(vector: np.ndarray) -> np.ndarray:
            parts = [(a @ p).ravel() for a, p in zip(inverses, self._parts(vector), strict=True)]
            return np.concatenate([*parts, vector[self._places[-1]] / diagonal])

        step = np.zeros_like(slope)
        left = slope
        direction = preconditioned(slope)
        first = size = left @ direction
        for _ in range(_ITERATIONS):
            image = self.apply(direction)
            if size <= _TOLERANCE**2 * first or (curvature := direction @ image) <= 0:
                break
            step = step + size / curvature * direction
            left = left - size / curvature * image
            previous = size
            size = left @ (scaled := preconditioned(left))
            direction = scaled + size / previous * direction
        return step

    def step(self, slopes: Sequence[np.ndarray], core_slope: np.ndarray) -> Terms:
        """The changes of the factors and cores, for these slopes of the objective to be raised."""
        inverses = [np.linalg.inv(matrix) for matrix in self._damped]
        inside = [slope.T @ basis for slope, basis in zip(slopes, self._bases, strict=True)]
        slope = np.concatenate([*(part.ravel() for part in inside), core_slope[self._free]])
        if len(slope) <= MOST_DENSE:
            root = scipy.linalg.cho_factor(self.matrix().T, True, True, check_finite=False)
            solution = scipy.linalg.cho_solve(root, slope, check_finite=False)
        else:
            solution = self._iterated(slope, inverses)
        parts = zip(slopes, self._bases, inverses, inside, self._parts(solution), strict=True)
        factors = (s @ inv + q @ (change - inv @ within).T for s, q, inv, within, change in parts)
        core = np.zeros_like(core_slope)
        core[self._free] = solution[self._places[-1]]
        return Terms(self.terms.structure, core, tuple(factors))
