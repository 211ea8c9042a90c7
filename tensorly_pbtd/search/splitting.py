"""Algebraic block splitting.

Scaling one block of C can be done in either of two modes, so the pairs (A, B) with
C x_a A = C x_b B form a space with one dimension for each block. The eigenvalues of any A in it
cluster by block, and each cluster's eigenvectors span that block's subspace in mode a.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment

from ..structure.algebra import batch_mode_dot, column_signs, mode_dot, principal_axes, unfold
from ..structure.layout import structure_of
from ..structure.terms import Block, Terms

#: Unknowns up to which that map is quicker as a matrix, and power iterations beyond that.
_DENSE_COMMUTANT = 400
_COMMUTANT_ITERATIONS = 12
#: Random members of the space. One may have eigenvalues of two blocks too close to tell apart.
_SPLIT_TRIES = 5
#: The length of the eigenvalue features beside those of the subspaces, which have length one.
_EIGENVALUE_WEIGHT = 0.5


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    axes, energies = principal_axes(matrix)
    return axes / np.sqrt(np.maximum(energies, 1e-24 * energies[0] + 1e-300)) @ axes.T


@dataclass(frozen=True, eq=False)
class Commutant:
    """The matrices A, in mode ``mode`` of ``core``, that come nearest to having a B.

    ``misfits`` are their relative squared errors, smallest first. The first is the identity's.
    """

    core: np.ndarray
    mode: int
    matrices: np.ndarray
    misfits: np.ndarray

    def likely_counts(self, most: int) -> list[tuple[float, int]]:
        """Numbers of blocks above one, each with the jump in misfit after it; largest first."""
        misfits = np.append(np.maximum(self.misfits, 1e-12), 1.0)
        counts = range(2, min(most, self.core.shape[self.mode], len(self.misfits)) + 1)
        return sorted(((float(misfits[n] / misfits[n - 1]), n) for n in counts), reverse=True)


def commutant(
    core: np.ndarray, mode: int, other: int, count: int, rng: np.random.Generator
) -> Commutant:
    """Return the ``count`` best matrices, by the singular vectors of the whitened cross-term."""
    slabs = np.moveaxis(core, (mode, other), (0, 1)).reshape(
        core.shape[mode], core.shape[other], -1
    )
    size, other_size = slabs.shape[:2]
    whitener = _inverse_root(unfold(slabs, 0))
    first = mode_dot(slabs, whitener, 0).reshape(size, -1)
    second = mode_dot(slabs, _inverse_root(unfold(slabs, 1)), 1)
    count = min(count, size**2, other_size**2)

    def across(matrices: np.ndarray) -> np.ndarray:
        images = (matrices.reshape(-1, size) @ first).reshape(-1, *slabs.shape)
        return np.tensordot(images, second, ((1, 3), (0, 2))).reshape(len(images), -1)

    def back(matrices: np.ndarray) -> np.ndarray:
        images = np.tensordot(matrices.reshape(-1, other_size, other_size), second, (2, 1))
        return (images.swapaxes(1, 2).reshape(-1, first.shape[1]) @ first.T).reshape(
            len(images), -1
        )

    if size * other_size <= _DENSE_COMMUTANT:
        cross = np.tensordot(second, first.reshape(slabs.shape), (2, 2))
        vectors, energies = principal_axes(cross.transpose(0, 2, 3, 1).reshape(size**2, -1))
    else:
        vectors = rng.standard_normal((size**2, count))
        for _ in range(_COMMUTANT_ITERATIONS):
            vectors = np.linalg.qr(back(across(back(across(vectors.T)))).T)[0]
        turn, energies = principal_axes(across(vectors.T))
        vectors = vectors @ turn * column_signs(vectors @ turn)
    matrices = vectors[:, :count].T.reshape(count, size, size) @ whitener
    return Commutant(core, mode, matrices, 1 - energies[:count])


def real_eigenvectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors in a fixed order, and real columns that span the same invariant subspaces."""
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((values.imag, values.real))
    values = values[order]
    vectors = vectors[:, order]
    return vectors, np.where(values.imag < 0, vectors.imag, vectors.real)


def _clusters(features: np.ndarray, count: int, sizes: Sequence[int] | None) -> np.ndarray:
    labels = fcluster(linkage(features, "ward"), count, "maxclust") - 1
    if sizes is None or labels.max() + 1 < count:
        return labels
    seats = np.repeat(np.argsort(np.bincount(labels), kind="stable"), sorted(sizes))
    for _ in range(2):
        centres = np.stack([features[labels == label].mean(0) for label in range(count)])
        distances = np.sum((features[:, None] - centres[seats]) ** 2, axis=-1)
        labels = seats[linear_sum_assignment(distances)[1]]
    return labels


def _shared_subspaces(slices: np.ndarray, mode: int) -> np.ndarray:
    """Features that are close for slices along ``mode`` whose other modes span the same space."""
    slices = slices.swapaxes(0, mode)
    features = []
    for axis in range(1, slices.ndim):
        rows = slices.swapaxes(1, axis).reshape(len(slices), slices.shape[axis], -1)
        grams = (rows @ rows.swapaxes(1, 2)).reshape(len(slices), -1)
        features.append(grams / (np.linalg.norm(grams, axis=1, keepdims=True) + 1e-300))
    return np.hstack(features)


def split(
    space: Commutant, count: int, rng: np.random.Generator, sizes: Sequence[int] | None = None
) -> list[Block]:
    """``count`` blocks that sum to the core, with these ranks in ``space.mode`` if given.

    The other modes keep identity factors. Each core is scaled so that the noise in it is white.
    """
    # Blocks that split further have more matrices than there are blocks, and their eigenvalues
    # do not tell which pieces belong together; the subspaces that the pieces share do.
    surplus = max(space.likely_counts(len(space.misfits)) or [(0.0, count)])[1]
    matrices = space.matrices[: max(count, surplus)]
    size = matrices.shape[1]
    # The space is what matters, not the basis that noise happened to pick for it.
    flat = np.linalg.qr(matrices.reshape(len(matrices), -1).T)[0]
    matrices = flat.T.reshape(matrices.shape)
    best: tuple[float, list[tuple[np.ndarray, np.ndarray]]] = (np.inf, [])
    for attempt in range(_SPLIT_TRIES):
        mixture = flat @ (rng.standard_normal(len(flat)) @ flat)
        vectors, basis = real_eigenvectors(mixture.reshape(size, size))
        dual = np.linalg.pinv(basis)
        values = np.einsum("ij,kji->ik", np.linalg.pinv(vectors), matrices @ vectors).real
        features = values * _EIGENVALUE_WEIGHT / (np.linalg.norm(values, axis=1).mean() + 1e-300)
        if surplus > count or attempt % 2:
            slices = mode_dot(space.core, dual, space.mode)
            features = np.hstack([features, _shared_subspaces(slices, space.mode)])
        labels = _clusters(features, count, sizes)
        parts = []
        misfit = 0.0
        for label in np.unique(labels):
            rows, mixing = np.linalg.qr(dual[labels == label].T)
            images = rows.T @ matrices
            within = images @ rows  # each matrix should keep the subspace, or even only scale it
            if surplus <= count:
                width = rows.shape[1]
                within = within.trace(axis1=1, axis2=2)[:, None, None] / width * np.eye(width)
            misfit += np.sum((images - within @ rows.T) ** 2)
            parts.append((basis[:, labels == label] @ mixing.T, rows.T))
        if misfit < best[0] * (1 - 1e-3) - 1e-12:
            best = (misfit, parts)
    blocks = []
    for span, rows in best[1]:
        factors = [np.eye(length) for length in space.core.shape]
        factors[space.mode] = span
        blocks.append(Block(mode_dot(space.core, rows, space.mode), factors))
    return blocks


def split_rank_one(core: np.ndarray, mode: int, other: int) -> Terms:
    """Return a component for each direction of ``mode``, from the two strongest slices' pencil.

    This is the same algebra with A known in closed form, so it is cheap at any rank.
    """
    slabs = np.moveaxis(core, (mode, other), (0, 1)).reshape(
        core.shape[mode] * core.shape[other], -1
    )
    pencil = (slabs @ principal_axes(slabs.T)[0][:, :2]).T.reshape(2, core.shape[mode], -1)
    basis = real_eigenvectors(pencil[1] @ np.linalg.pinv(pencil[0]))[1]
    pieces = mode_dot(core, np.linalg.pinv(basis), mode)
    return _approximate_slices(pieces, mode, basis)


def _approximate_slices(pieces: np.ndarray, mode: int, basis: np.ndarray) -> Terms:
    """Return a component for each slice along ``mode``, with its column of ``basis`` there."""
    count = pieces.shape[mode]
    batch = np.expand_dims(np.moveaxis(pieces, mode, 0), mode + 1)
    vectors = []
    for n in range(pieces.ndim):
        slices = batch.swapaxes(1, n + 1).reshape(count, batch.shape[n + 1], -1)
        leading = np.linalg.eigh(slices @ slices.swapaxes(1, 2))[1][:, :, -1].T
        vectors.append(leading * column_signs(leading))
        batch = batch_mode_dot(batch, vectors[n].T[:, None], n)
    lengths = np.linalg.norm(basis, axis=0)
    vectors[mode] = basis / np.maximum(lengths, 1e-300)
    layout = structure_of(((1,) * pieces.ndim,) * count)
    return Terms(layout, batch.ravel() * lengths, tuple(vectors))
