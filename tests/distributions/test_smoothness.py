"""Block tridiagonal Gaussians and the Ornstein-Uhlenbeck prior, against dense algebra."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from tensorly_pbtd.distributions import tridiagonal
from tensorly_pbtd.distributions.autoregression import LENGTHS, Axis, Neighbours


def system(length, width, rng):
    roots = rng.normal(size=(length, width, width))
    blocks, pull = roots @ roots.mT + 2.1 * np.eye(width), rng.uniform(-1, 1, (length - 1, width))
    dense = linalg.block_diag(*blocks)
    dense -= np.diag(pull.ravel(), width) + np.diag(pull.ravel(), -width)
    return blocks, pull, rng.normal(size=(length, width)), dense


@given(st.integers(2, 19), st.integers(1, 3), st.integers(0, 1000))
def test_moments(length, width, seed):
    blocks, pull, linear, dense = system(length, width, np.random.default_rng(seed))
    found, inverse = tridiagonal.moments(blocks, pull, linear), np.linalg.inv(dense)
    by_row = inverse.reshape(length, width, length, width)
    np.testing.assert_allclose(found.mean.ravel(), inverse @ linear.ravel(), atol=1e-12)
    np.testing.assert_allclose(found.covariance, np.einsum("iaib->iab", by_row), atol=1e-12)
    np.testing.assert_allclose(found.cross.ravel(), inverse.diagonal(width), atol=1e-12)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


def test_draws(rng):
    blocks, pull, linear, dense = system(4, 2, rng)
    draws = np.array([tridiagonal.draw(blocks, pull, linear, rng).ravel() for _ in range(4000)])
    white = (draws - np.linalg.solve(dense, linear.ravel())) @ np.linalg.cholesky(dense)
    assert np.abs(white.mean(0)).max() < 0.06
    assert np.abs(np.cov(white.T) - np.eye(8)).max() < 0.08


@pytest.mark.parametrize("signed", [True, False])
def test_the_prior_is_that_of_the_process_or_of_its_absolute_value(signed):
    # The gaps are powers of exp(0.01), which the tables hold exactly.
    positions, precision = np.cumsum([0, 1, np.exp(0.7), 1, np.exp(-0.5)]), 2.0
    column = np.array([0.3, 0.5, 0.1, 0.2, 0.6])
    pairs = Neighbours.of(column[:, None], signed=signed)
    found = Axis.at(7 * positions).log_joint(pairs, np.array([precision]))[:, 0]
    signs = np.ones((1, 5)) if signed else np.array(list(product([1, -1], repeat=5)))
    alone = stats.norm.logpdf(column, scale=precision**-0.5).sum() + np.log(len(signs))
    assert found[0] == pytest.approx(np.log(0.5))
    for number in (1, 15, 30, 50):
        covariance = np.exp(-np.abs(positions - positions[:, None]) / LENGTHS[number]) / precision
        density = special.logsumexp(
            stats.multivariate_normal(cov=covariance).logpdf(signs * column)
        )
        assert found[number] == pytest.approx(density - alone + np.log(0.5 / (len(LENGTHS) - 1)))
