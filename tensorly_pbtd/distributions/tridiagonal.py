"""Gaussian rows that are each coupled to the next, at a cost linear in their number.

The precision matrix has ``blocks[i]`` on its diagonal, and minus ``diag(pull[i])`` beside it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack


class Rows(NamedTuple):
    """``cross`` is each row's covariance with the next. ``log_determinant`` is the precision's."""

    mean: np.ndarray
    covariance: np.ndarray
    cross: np.ndarray
    log_determinant: float


def _reduced(blocks: np.ndarray, links: np.ndarray, linear: np.ndarray) -> Rows:
    """Cyclic reduction: integrate out every other row, and solve for the rest in the same way."""
    if len(blocks) == 1:
        inverse = np.linalg.inv(blocks)
        return Rows(inverse @ linear, inverse, links, float(np.linalg.slogdet(blocks)[1].sum()))
    left = links[0::2]
    right = links[1::2]
    inverse = np.linalg.inv(blocks[1::2])
    odd = len(left)
    inner = len(right)
    on_left = inverse @ left.mT
    on_right = inverse[:inner] @ right
    alone = inverse @ linear[1::2]

    even_blocks = blocks[0::2].copy()
    even_linear = linear[0::2].copy()
    even_blocks[:odd] -= left @ on_left
    even_blocks[1:] -= right.mT @ on_right
    even_linear[:odd] += left @ alone
    even_linear[1:] += right.mT @ alone[:inner]
    even = _reduced(even_blocks, left[:inner] @ on_right, even_linear)

    with_left = on_left @ even.covariance[:odd]
    with_left[:inner] += on_right @ even.cross.mT
    with_right = on_left[:inner] @ even.cross + on_right @ even.covariance[1:]
    mean = np.empty_like(linear)
    covariance = np.empty_like(blocks)
    cross = np.empty_like(links)
    mean[0::2], mean[1::2] = even.mean, alone + on_left @ even.mean[:odd]
    mean[1::2][:inner] += on_right @ even.mean[1:]
    covariance[0::2], covariance[1::2] = even.covariance, inverse + with_left @ on_left.mT
    covariance[1::2][:inner] += with_right @ on_right.mT
    cross[0::2] = with_left.mT
    cross[1::2] = with_right
    log_determinant = even.log_determinant + float(np.linalg.slogdet(blocks[1::2])[1].sum())
    return Rows(mean, covariance, cross, log_determinant)


def moments(blocks: np.ndarray, pull: np.ndarray, linear: np.ndarray) -> Rows:
    """For blocks (I, R, R), pull (I - 1, R) and linear (I, R). ``cross`` is shaped like pull."""
    rows = _reduced(blocks, pull[..., None] * np.eye(pull.shape[-1]), linear[..., None])
    covariance = (rows.covariance + rows.covariance.mT) / 2
    cross = rows.cross.diagonal(axis1=-2, axis2=-1)
    return Rows(rows.mean[..., 0], covariance, cross, rows.log_determinant)


def column_moments(diagonal: np.ndarray, pull: np.ndarray, linear: np.ndarray) -> Rows:
    """Return the moments of independent columns, with a variance for each entry: all (I, R)."""
    rows = _reduced(*(values[..., None, None] for values in (diagonal, pull, linear)))
    mean, variance, cross = (values[..., 0, 0] for values in rows[:3])
    return Rows(mean, variance, cross, rows.log_determinant)


def column_variances(diagonal: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Of each entry, where the columns are independent and ``diagonal`` is (I, R)."""
    return column_moments(diagonal, pull, np.zeros_like(diagonal)).covariance


def solve_column(diagonal: np.ndarray, pull: np.ndarray, linear: np.ndarray) -> np.ndarray:
    *_, solution, failed = lapack.dptsv(diagonal, -pull, linear)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return solution


def draw(
    blocks: np.ndarray, pull: np.ndarray, linear: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    length, width = linear.shape
    band = np.zeros((length, width, width + 1))
    for offset in range(width):
        band[:, : width - offset, offset] = blocks.diagonal(-offset, 1, 2)
    band[:-1, :, width] = -pull
    root, failed = lapack.dpbtrf(band.reshape(-1, width + 1).T, lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    white = lapack.dtbtrs(root, linear.reshape(-1, 1), uplo="L")[0]
    white += rng.standard_normal(white.shape)
    return lapack.dtbtrs(root, white, uplo="L", trans="T")[0].reshape(length, width)
