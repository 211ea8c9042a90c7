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

#: The splitting map is formed as a matrix, which is quicker, up to this product of the two modes'
#: sizes.
_DENSE_COMMUTANT = 400
#: Power iterations for a splitting map that is too large to form.
_COMMUTANT_ITERATIONS = 12
#: Random members of the space that a split tries. One may have eigenvalues of two blocks too close
#: to tell apart.
_SPLIT_TRIES = 5
#: The length of the eigenvalue features beside those of the subspaces, which have length one.
_EIGENVALUE_WEIGHT = 0.5


def _find_whitener(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse square root of ``matrix @ matrix.T``, which makes its rows orthonormal."""
    axes, energies = principal_axes(matrix)
    energies = np.maximum(energies, 1e-24 * energies[0] + 1e-300)
    return axes / np.sqrt(energies) @ axes.T


@dataclass(frozen=True, eq=False)
class Commutant:
    """A commutant is the space of matrices A for which some B nearly gives C x_a A = C x_b B.

    Attributes
    ----------
    core : the core C
    mode : the mode a, in which the matrices act
    matrices : those that come nearest to having a B, of shape (count, size, size), where the size
        is the core's in that mode
    misfits : their relative squared errors, smallest first, of shape (count,). The first is the
        identity's.
    """

    core: np.ndarray
    mode: int
    matrices: np.ndarray
    misfits: np.ndarray

    def likely_counts(self, most: int) -> list[tuple[float, int]]:
        """Return pairs of a jump and a number of blocks, from two to ``most``, likeliest first.

        A core of n blocks has n matrices that fit well. The jump is the ratio of the next misfit to
        the last of those.
        """
        misfits = np.append(np.maximum(self.misfits, 1e-12), 1.0)
        most = min(most, self.core.shape[self.mode], len(self.misfits))
        jumps = [(float(misfits[n] / misfits[n - 1]), n) for n in range(2, most + 1)]
        return sorted(jumps, reverse=True)


def commutant(
    core: np.ndarray, mode: int, other: int, count: int, rng: np.random.Generator
) -> Commutant:
    """Return the ``count`` matrices in ``mode`` that a matrix in ``other`` can best imitate.

    With the core whitened in either mode, the *splitting map* takes an A to the B that imitates it
    best. The best A are its leading singular vectors, and a singular value of one is an exact fit.
    """
    size = core.shape[mode]
    other_size = core.shape[other]
    slabs = np.moveaxis(core, (mode, other), (0, 1)).reshape(size, other_size, -1)
    whitener = _find_whitener(unfold(slabs, 0))
    white_in_mode = mode_dot(slabs, whitener, 0).reshape(size, -1)
    white_in_other = mode_dot(slabs, _find_whitener(unfold(slabs, 1)), 1)
    count = min(count, size**2, other_size**2)

    def apply_map(matrices: np.ndarray) -> np.ndarray:
        """Take each row, a flattened A, to its flattened B."""
        images = (matrices.reshape(-1, size) @ white_in_mode).reshape(-1, *slabs.shape)
        return np.tensordot(images, white_in_other, ((1, 3), (0, 2))).reshape(len(images), -1)

    def apply_transpose(matrices: np.ndarray) -> np.ndarray:
        """Take each row, a flattened B, to its flattened A."""
        images = np.tensordot(matrices.reshape(-1, other_size, other_size), white_in_other, (2, 1))
        rows = images.swapaxes(1, 2).reshape(-1, white_in_mode.shape[1])
        return (rows @ white_in_mode.T).reshape(len(images), -1)

    if size * other_size <= _DENSE_COMMUTANT:
        cross = np.tensordot(white_in_other, white_in_mode.reshape(slabs.shape), (2, 2))
        vectors, energies = principal_axes(cross.transpose(0, 2, 3, 1).reshape(size**2, -1))
    else:
        vectors = rng.standard_normal((size**2, count))
        for _ in range(_COMMUTANT_ITERATIONS):
            once = apply_transpose(apply_map(vectors.T))
            twice = apply_transpose(apply_map(once))
            vectors = np.linalg.qr(twice.T)[0]
        turn, energies = principal_axes(apply_map(vectors.T))
        vectors = vectors @ turn
        vectors = vectors * column_signs(vectors)
    matrices = vectors[:, :count].T.reshape(count, size, size) @ whitener
    return Commutant(core, mode, matrices, 1 - energies[:count])


def real_eigenvectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix's eigenvectors, and real columns that span the same invariant subspaces.

    They are in the order of their eigenvalues. A complex pair gives its real and imaginary parts.
    """
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((values.imag, values.real))
    values = values[order]
    vectors = vectors[:, order]
    return vectors, np.where(values.imag < 0, vectors.imag, vectors.real)


def _cluster_rows(features: np.ndarray, count: int, sizes: Sequence[int] | None) -> np.ndarray:
    """Return a label for each row, from Ward's clustering into at most ``count`` groups.

    If there are that many groups and ``sizes`` are given, rows move until the groups have them.
    """
    labels = fcluster(linkage(features, "ward"), count, "maxclust") - 1
    if sizes is None or labels.max() + 1 < count:
        return labels
    # Each group has as many seats as it must have rows. The smallest group gets the fewest.
    smallest_first = np.argsort(np.bincount(labels), kind="stable")
    seats = np.repeat(smallest_first, sorted(sizes))
    for _ in range(2):
        centres = np.stack([features[labels == label].mean(0) for label in range(count)])
        distances = np.sum((features[:, None] - centres[seats]) ** 2, axis=-1)
        labels = seats[linear_sum_assignment(distances)[1]]
    return labels


def _describe_subspaces(slices: np.ndarray, mode: int) -> np.ndarray:
    """Return a row of features for each slice along ``mode``: its normalised Gram matrices.

    They are close for slices that span the same spaces in the other modes.
    """
    slices = slices.swapaxes(0, mode)
    features = []
    for axis in range(1, slices.ndim):
        rows = slices.swapaxes(1, axis).reshape(len(slices), slices.shape[axis], -1)
        grams = (rows @ rows.swapaxes(1, 2)).reshape(len(slices), -1)
        features.append(grams / (np.linalg.norm(grams, axis=1, keepdims=True) + 1e-300))
    return np.hstack(features)


def _describe_eigenvalues(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return a row of features for each eigenvector: its eigenvalue under each of the matrices."""
    values = np.einsum("ij,kji->ik", np.linalg.pinv(vectors), matrices @ vectors).real
    mean_length = np.linalg.norm(values, axis=1).mean() + 1e-300
    return values * _EIGENVALUE_WEIGHT / mean_length


def _part_by_labels(
    labels: np.ndarray, basis: np.ndarray, dual: np.ndarray, matrices: np.ndarray, may_mix: bool
) -> tuple[float, list[tuple[np.ndarray, np.ndarray]]]:
    """Return how badly the labelled groups of eigenvectors suit the matrices, and their parts.

    A part is a factor, and the orthonormal rows that take the whole core to that part's. ``dual``
    is the inverse of ``basis``. Each matrix should only scale a group's subspace, or if it
    ``may_mix``, at least keep it.
    """
    parts = []
    misfit = 0.0
    for label in np.unique(labels):
        members = labels == label
        axes, mixing = np.linalg.qr(dual[members].T)
        images = axes.T @ matrices
        within = images @ axes
        if not may_mix:
            width = axes.shape[1]
            scales = within.trace(axis1=1, axis2=2)[:, None, None] / width
            within = scales * np.eye(width)
        misfit += np.sum((images - within @ axes.T) ** 2)
        parts.append((basis[:, members] @ mixing.T, axes.T))
    return misfit, parts


def split(
    space: Commutant, count: int, rng: np.random.Generator, sizes: Sequence[int] | None = None
) -> list[Block]:
    """Return up to ``count`` blocks that sum to the core, by clustering eigenvectors.

    ``sizes`` are their ranks in ``space.mode``, if those are known. The other modes keep identity
    factors. Each core is scaled so that the noise in it is white.
    """
    # Blocks that split further have more matrices than there are blocks, and their eigenvalues
    # do not tell which pieces belong together; the subspaces that the pieces share do.
    jumps = space.likely_counts(len(space.misfits))
    n_pieces = max(jumps)[1] if jumps else count
    splits_further = n_pieces > count
    matrices = space.matrices[: max(count, n_pieces)]
    size = matrices.shape[1]
    # The space is what matters, not the basis that noise happened to pick for it.
    flat = np.linalg.qr(matrices.reshape(len(matrices), -1).T)[0]
    matrices = flat.T.reshape(matrices.shape)

    best_misfit = np.inf
    best_parts = []
    for attempt in range(_SPLIT_TRIES):
        mixture = flat @ (rng.standard_normal(len(flat)) @ flat)
        vectors, basis = real_eigenvectors(mixture.reshape(size, size))
        dual = np.linalg.pinv(basis)
        features = _describe_eigenvalues(vectors, matrices)
        if splits_further or attempt % 2 == 1:
            slices = mode_dot(space.core, dual, space.mode)
            features = np.hstack([features, _describe_subspaces(slices, space.mode)])
        labels = _cluster_rows(features, count, sizes)
        misfit, parts = _part_by_labels(labels, basis, dual, matrices, splits_further)
        if misfit < best_misfit * (1 - 1e-3) - 1e-12:  # so that rounding decides nothing
            best_misfit = misfit
            best_parts = parts

    blocks = []
    for span, rows in best_parts:
        factors = [np.eye(length) for length in space.core.shape]
        factors[space.mode] = span
        blocks.append(Block(mode_dot(space.core, rows, space.mode), factors))
    return blocks


def split_rank_one(core: np.ndarray, mode: int, other: int) -> Terms:
    """Return a component for each direction of ``mode``, from the two strongest slices' pencil.

    A slice is a matrix over ``mode`` and ``other``. This is the same algebra with A known in closed
    form, as one slice times the inverse of the other, so it is cheap at any rank.
    """
    size = core.shape[mode]
    slabs = np.moveaxis(core, (mode, other), (0, 1)).reshape(size * core.shape[other], -1)
    strongest = principal_axes(slabs.T)[0][:, :2]
    first, second = (slabs @ strongest).T.reshape(2, size, -1)
    _, basis = real_eigenvectors(second @ np.linalg.pinv(first))
    pieces = mode_dot(core, np.linalg.pinv(basis), mode)
    return _approximate_slices(pieces, mode, basis)


def _approximate_slices(pieces: np.ndarray, mode: int, basis: np.ndarray) -> Terms:
    """Return a rank-one approximation of each slice along ``mode``, as a CP component.

    Its vector in that mode is the slice's column of ``basis``.
    """
    count = pieces.shape[mode]
    batch = np.expand_dims(np.moveaxis(pieces, mode, 0), mode + 1)
    vectors = []
    for axis in range(pieces.ndim):
        slices = batch.swapaxes(1, axis + 1).reshape(count, batch.shape[axis + 1], -1)
        eigenvectors = np.linalg.eigh(slices @ slices.swapaxes(1, 2))[1]
        leading = eigenvectors[:, :, -1].T
        vectors.append(leading * column_signs(leading))
        batch = batch_mode_dot(batch, vectors[axis].T[:, None], axis)
    lengths = np.linalg.norm(basis, axis=0)
    vectors[mode] = basis / np.maximum(lengths, 1e-300)
    structure = structure_of(((1,) * pieces.ndim,) * count)
    return Terms(structure, batch.ravel() * lengths, tuple(vectors))
