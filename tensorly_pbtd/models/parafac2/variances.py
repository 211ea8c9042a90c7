"""Error bars of PARAFAC2's amounts and shared loadings that allow for all that they trade with.

Within the spans of the frames and of the shared loadings, each run is an R x R matrix. Its own
amounts and turns of its frame are solved out of the Gauss-Newton matrix, run by run.
"""

from __future__ import annotations

import numpy as np

_PIECE = 2**18  # numbers in the Jacobians that are formed at once
_RIDGE = 1e-11  # of the largest curvature; turning all frames and the common matrix changes nothing


def _differentiate(
    amounts: np.ndarray, common: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each run's Jacobians in its own parameters, amounts first, and in the common ones."""
    count, rank = amounts.shape
    eye = np.eye(rank)
    upper, lower = np.triu_indices(rank, 1)
    moved = np.einsum("pa,kql->kplaq", eye, (common * amounts[:, None]) @ shared.T)
    of_amounts = np.broadcast_to(common[:, None] * shared, (count, rank, rank, rank))
    own = np.concatenate([of_amounts, moved[..., upper, lower] - moved[..., lower, upper]], axis=3)
    # Columns keep their unit length.
    along, across = (eye[..., None] - u[:, None] * u for u in (common, shared))
    of_common = np.einsum("par,lr,kr->kplar", along, shared, amounts)
    of_shared = np.einsum("pr,lar,kr->kplar", common, across, amounts)
    both = np.concatenate([of_common, of_shared], axis=3)
    return own.reshape(count, rank**2, -1), both.reshape(count, rank**2, -1)


def _invert(grams: np.ndarray) -> np.ndarray:
    ridge = _RIDGE * grams.diagonal(axis1=-2, axis2=-1) + 1e-15 * np.abs(grams).max() + 1e-300
    return np.linalg.inv(grams + ridge[..., None] * np.eye(grams.shape[-1]))


def measure_variances(
    amounts: np.ndarray, common: np.ndarray, shared: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances of the amounts, (K, R), and of the shared loadings, (L, R).

    ``precisions`` are those of each run's entries.
    """
    count, rank = amounts.shape
    basis, inner = np.linalg.qr(shared)
    variances = np.empty(amounts.shape)
    leans = []
    reduced = np.zeros((2 * rank**2,) * 2)
    for at in np.array_split(np.arange(count), 1 + count * 2 * rank**4 // _PIECE):
        own, both = (
            part * np.sqrt(precisions[at, None, None])
            for part in _differentiate(amounts[at], common, inner)
        )
        inverse = _invert(own.swapaxes(1, 2) @ own)
        lean = inverse @ (own.swapaxes(1, 2) @ both)
        rest = (both - own @ lean).reshape(-1, len(reduced))
        reduced += rest.T @ rest
        variances[at] = inverse.diagonal(axis1=1, axis2=2)[:, :rank]
        leans.append(lean[:, :rank].copy())
    # At rank one nothing trades, and even the largest curvature is rounding error.
    is_flat = reduced.trace() < _RIDGE * np.sum(precisions @ amounts**2)
    covariance = np.linalg.pinv(0 * reduced if is_flat else reduced, _RIDGE, hermitian=True)
    variances += np.concatenate([np.sum(lean @ covariance * lean, axis=2) for lean in leans])
    within = covariance[rank**2 :, rank**2 :].reshape((rank,) * 4)
    outside = _invert((amounts.T * precisions @ amounts) * (common.T @ common)).diagonal()
    of_shared = np.einsum("la,arbr,lb->lr", basis, within, basis)
    return variances, of_shared + np.outer(np.maximum(1 - np.sum(basis**2, axis=1), 0), outside)
