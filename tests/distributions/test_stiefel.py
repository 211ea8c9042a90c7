import numpy as np
import pytest
from scipy import stats

from tensorly_pbtd.distributions import stiefel
from tensorly_pbtd.distributions.stiefel_sampling import draw_frames


def concentration(length, values, rng):
    left, right = (
        np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (length, len(values))
    )
    return left * values @ right


@pytest.mark.parametrize(
    ("length", "values"), [(1, [0.7]), (2, [2.0, 0.5]), (3, [3.0, 2.0, 1.0]), (5, [3.0, 0.0])]
)
def test_draws_match_weighted_uniform_frames(length, values, rng):
    field = concentration(length, values, rng)
    q, r = np.linalg.qr(rng.normal(size=(100_000, *field.shape)))
    uniform = q * np.sign(r.diagonal(axis1=1, axis2=2))[:, None]
    weights = np.exp((uniform * field).sum((1, 2)))
    draws = draw_frames(np.broadcast_to(field, (8000, *field.shape)), rng)
    for power in (1, 2):
        np.testing.assert_allclose(
            (draws**power).mean(0), np.average(uniform**power, 0, weights), atol=0.03
        )


def test_single_columns_match_scipy(rng):
    direction = np.eye(6)[0]
    ours = draw_frames(np.broadcast_to(12 * direction[:, None], (4000, 6, 1)), rng)[:, 0, 0]
    theirs = stats.vonmises_fisher(direction, 12).rvs(4000, random_state=rng)[:, 0]
    assert stats.ks_2samp(ours, theirs).pvalue > 0.01


@pytest.mark.parametrize(
    ("length", "values"),
    [
        (7, [9.0]),
        (20, [60.0, 25.0, 5.0]),
        (12, [1e4] * 4),
        (9, [1e12, 1e9, 1e5]),
        (15, [500.0, 0.0]),
        (4, [4e3, 3e3, 2e3, 1e3]),
    ],
)
def test_moments_match_draws(length, values, rng):
    field = concentration(length, values, rng)[None]
    draws = draw_frames(np.repeat(field, 4000, axis=0), rng)
    np.testing.assert_allclose(draws.swapaxes(1, 2) @ draws - np.eye(len(values)), 0, atol=1e-10)
    mean, covariances = stiefel.frames(field).mean[0], stiefel.row_covariances(field)[0]
    std = np.sqrt(stiefel.variances(field)[0])
    np.testing.assert_allclose(covariances.diagonal(axis1=1, axis2=2), std**2, rtol=1e-6)
    assert np.abs((draws.mean(0) - mean) / std).max() < 0.08
    scores = (draws - draws.mean(0)) / std
    expected = covariances / std[:, :, None] / std[:, None]
    np.testing.assert_allclose(
        np.einsum("nij,nik->ijk", scores, scores) / len(draws), expected, atol=0.1
    )
    np.testing.assert_allclose(covariances.sum(0) + mean.T @ mean, np.eye(len(values)), atol=2e-3)
