"""Error bars of CP loadings, against a Gauss-Newton matrix that is formed in full."""

import numpy as np
import pytest
import tensorly as tl
from scipy.optimize import linear_sum_assignment

from tensorly_pbtd import pcp
from tensorly_pbtd.inference.response import ModeResponse, marginal_variances
from tests.support import host, slow, with_holes


def correlated(shape, cosine, rng, rank=3):
    root = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T
    return [np.linalg.qr(rng.normal(size=(n, rank)))[0] @ root for n in shape]


def cp(weights, factors):
    with tl.backend_context("numpy"):
        return tl.cp_to_tensor((weights, factors))


def jacobian(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in steps]).T / 2e-6


@pytest.mark.parametrize(
    ("shape", "free"), [((6, 5, 4), [0, 1, 2]), ((4, 3, 5, 3), [0, 1, 2, 3]), ((6, 5, 4), [0, 2])]
)
def test_against_finite_differences(shape, free, rng):
    factors, weights = correlated(shape, 0.7, rng), np.array([3.0, 2.0, 1.0])
    precisions = [rng.uniform(0.5, 2, (n, 1)) for n in shape]

    def unpacked(point):
        parts = iter(np.split(point, np.cumsum([factors[n].size for n in free])))
        return [next(parts).reshape(u.shape) if n in free else u for n, u in enumerate(factors)]

    def whitened(point):
        return cp(
            weights, [u * p**0.5 for u, p in zip(unpacked(point), precisions, strict=True)]
        ).ravel()

    def reported(point):
        lengths = [np.linalg.norm(u, axis=0) for u in unpacked(point)]
        units = [(unpacked(point)[n] / lengths[n]).ravel() for n in free]
        return np.concatenate([*units, weights * np.prod(lengths, axis=0)])

    point = np.concatenate([factors[n].ravel() for n in free])
    expected = np.sum(
        (jacobian(reported, point) @ np.linalg.pinv(jacobian(whitened, point), 1e-7)) ** 2, 1
    )
    modes = [
        ModeResponse(u, p[:, 0], u.T @ (p * u), np.zeros((1, 3)))
        for u, p in zip(factors, precisions, strict=True)
    ]
    variances, of_weights = marginal_variances(modes, weights, free)
    found = np.concatenate([*(variances[n].ravel() for n in free), of_weights])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def coverage(fit, factors):
    fitted = list(map(host, fit.factors))
    cosines = [true.T @ u for true, u in zip(factors, fitted, strict=True)]
    rows, order = linear_sum_assignment(np.abs(np.prod(cosines, axis=0)), maximize=True)
    parts = zip(fitted, fit.posterior.factor_stds, factors, cosines, strict=True)
    return np.mean(
        [
            np.abs(u[:, order] - true * np.sign(c[rows, order])) < 1.96 * host(std)[:, order]
            for u, std, true, c in parts
        ]
    )


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({}, 0),
        slow({}, 0.5),
        slow({"constraints": "normal"}, 0.3),
        slow({"noise": [0]}, 0),
        slow({"likelihood": "student"}, 0),
    ],
)
def test_intervals_of_correlated_loadings_hold(options, missing, rng):
    shares = []
    for seed in range(6):
        factors = correlated((20, 20, 20), 0.85, rng)
        signal = cp(np.ones(3), factors)
        tensor = with_holes(signal + 0.02 * signal.std() * rng.normal(size=signal.shape), missing)
        fit = pcp(tensor, 3, random_state=seed, **options)
        low, high = map(host, fit.interval())
        shares.append([coverage(fit, factors), np.mean((low < signal) & (signal < high))])
    loadings, of_signal = np.mean(shares, axis=0)
    assert 0.91 < loadings < 0.985 and of_signal < 0.995


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning")
def test_non_negative_loadings_agree_with_sampling(rng):
    factors = [np.maximum(rng.random((n, 1)) + rng.normal(0, 0.5, (n, 3)), 0) for n in (14, 12, 10)]
    tensor = cp(None, factors) + 0.05 * rng.normal(size=(14, 12, 10))
    fit, sampled = (
        pcp(
            tensor, 3, constraints="nonneg", inference=how, n_draws=1000, n_chains=2, random_state=0
        )
        for how in ("variational", "sampling")
    )
    ours, theirs = (np.vstack(list(map(host, f.posterior.factor_stds))) for f in (fit, sampled))
    assert np.quantile(ours / theirs, [0.1, 0.9]) == pytest.approx(1, abs=0.2)
