"""The mean-field start for binary values, against calculus and against the usual search."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tensorly_pbtd import pcp
from tensorly_pbtd.search import binary
from tensorly_pbtd.search.mean_field import Components, find_slopes, fit_mean_field
from tests.support import host, with_holes


def draw_binary(shape, rank, size, seed=0):
    rng = np.random.default_rng(seed)
    odds = Components.of([rng.standard_normal((n, rank)) for n in shape]).to_matrix().reshape(shape)
    odds *= size / odds.std()
    return 1.0 * (rng.random(shape) < expit(odds)), odds


def test_the_slopes_are_those_of_the_approximate_likelihood(rng):
    def expected(values, mean, variance):
        k = (1 + np.pi * variance / 8) ** -0.5
        return values * mean - np.logaddexp(0, k * mean) / k

    y, m, v, h = rng.integers(0, 2, 50), rng.normal(0, 4, 50), rng.uniform(0.1, 9, 50), 1e-5
    pull, weight = find_slopes(y, m, v)
    assert_allclose(pull, (expected(y, m + h, v) - expected(y, m - h, v)) / (2 * h), atol=1e-7)
    assert_allclose(weight, (expected(y, m, v - h) - expected(y, m, v + h)) / h, atol=1e-7)


def test_derivatives_by_the_factors_of_four_modes(rng):
    a, b, c, d = factors = [rng.standard_normal((n, 3)) for n in (5, 2, 4, 3)]
    slopes = rng.standard_normal((5, 2, 4, 3))
    components = Components.of(factors)
    assert_allclose(
        components.to_matrix().ravel(), np.einsum("ir,jr,kr,lr->ijkl", *factors).ravel()
    )
    found = components.pull_back(slopes.reshape(5, -1))
    assert_allclose(found[0], np.einsum("ijkl,jr,kr,lr->ir", slopes, b, c, d))
    assert_allclose(found[2], np.einsum("ijkl,ir,jr,lr->kr", slopes, a, b, d))
    assert_allclose(found[3], np.einsum("ijkl,ir,jr,kr->lr", slopes, a, b, c))


def test_hidden_values_have_no_say_and_modes_keep_their_order(rng):
    tensor, odds = draw_binary((20, 30, 25), 2, size=8)
    observed = rng.random(tensor.shape) < 0.6
    factors = fit_mean_field(np.where(observed, tensor, 1), observed, 3, rng)
    found = np.einsum("ir,jr,kr->ijk", *factors)
    assert np.corrcoef(found.ravel(), odds.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(("size", "n_followed"), [(8, 1), (1, 0)])
def test_it_ends_where_the_usual_search_does(size, n_followed, monkeypatch):
    tensor = with_holes(draw_binary((24, 20, 16), 2, size)[0], 0.1)
    usual = pcp(tensor, 5, likelihood="bernoulli", random_state=0)
    monkeypatch.setattr(binary, "_COSTLY_PASS", 0)
    followed, follow = [], binary.BinarySearch._follow
    monkeypatch.setattr(binary.BinarySearch, "_follow", lambda *a: followed.append(1) or follow(*a))
    fit = pcp(tensor, 5, likelihood="bernoulli", random_state=0)
    assert len(followed) == n_followed
    assert len(fit.effective_ranks) == 2
    assert fit.elbo == pytest.approx(usual.elbo, abs=2)
    assert_allclose(host(fit.predict()), host(usual.predict()), atol=0.03)
