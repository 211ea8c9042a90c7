"""Data whose parts differ in size by many orders: baselines, mixed units and little noise."""

import warnings

import numpy as np
import pytest

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd
from tensorly_pbtd.io.reading import read
from tests.support import host, slow, with_holes

pytestmark = pytest.mark.filterwarnings("error")


def signal_and_noise(shape=(30, 15, 12), seed=0):
    """A rank-3 tensor of unit spread, and standard normal noise."""
    rng = np.random.default_rng(seed)
    signal = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((n, 3)) for n in shape))
    return signal / signal.std(), rng.standard_normal(shape)


@pytest.mark.parametrize(
    ("function", "options", "missing"),
    [
        (pcp, {}, 0),
        (pcp, {}, 0.3),
        (ptucker, {}, 0),
        (pbtd, {}, 0),
        slow(pbtd, {}, 0.3),
        (pcp, {"core_prior": "ard"}, 0),
        (pcp, {"constraints": "normal"}, 0.3),
        (pcp, {"noise": [1]}, 0),
        (pcp, {"constraints": "normal", "noise": [1]}, 0.3),
    ],
)
@pytest.mark.parametrize("baseline", [slow(101325), 1e7])
def test_a_baseline_is_one_more_component(baseline, function, options, missing):
    signal, noise = signal_and_noise()
    signal = baseline + 10 * signal
    fit = function(with_holes(signal + noise, missing), random_state=0, **options)
    assert np.sum(fit.effective_ranks, axis=0).tolist() == [4, 4, 4] and fit.converged
    assert np.mean(host(fit.noise_std)) == pytest.approx(1, abs=0.03)
    low, high = map(host, fit.interval())
    assert 0.9 < np.mean((low < signal) & (signal < high)) < 0.98


@pytest.mark.parametrize(
    ("baseline", "dtype"), [(1e7, "float64"), (1e5, "float32"), (30, "float32")]
)
def test_a_baseline_under_a_tensor_that_is_searched_in_compressed_form(baseline, dtype):
    signal, noise = signal_and_noise((60, 50, 48))
    fit = pcp((baseline + 10 * signal + noise).astype(dtype), random_state=0)
    assert len(fit.effective_ranks) == 4 and fit.noise_std == pytest.approx(1, abs=0.01)


def test_a_baseline_leaves_the_result_free_of_units():
    signal, noise = signal_and_noise()
    one, other = (pcp(c * (1e6 + 10 * signal + noise), random_state=0) for c in (1, 3e-9))
    np.testing.assert_allclose(host(other.factors[1]), host(one.factors[1]), atol=1e-5)
    assert other.elbo == pytest.approx(one.elbo - signal.size * np.log(3e-9), abs=0.01)


@pytest.mark.parametrize("missing", [0, slow(0.3)])
@pytest.mark.parametrize(
    ("size", "slices"), [(1e4, [3]), slow(1e7, [3]), (1e-4, [3]), (1e4, list(range(9)))]
)
def test_slices_in_other_units_spoil_nothing(size, slices, missing):
    signal, noise = signal_and_noise()
    tensor, units = with_holes(signal + 0.05 * noise, missing), np.ones((15, 1))
    units[slices] = size
    plain, fit = (pcp(x, noise=[1], random_state=0) for x in (tensor, tensor * units))
    errors = [np.linalg.norm(x - signal) for x in (host(plain), host(fit) / units)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    np.testing.assert_allclose(host(fit.noise_std), 0.05 * units[:, 0], rtol=0.2)


@pytest.mark.parametrize("function", [pcp, ptucker])
@pytest.mark.parametrize("std", [1e-3, 1e-7])
def test_precise_data_with_holes(function, std):
    signal, noise = signal_and_noise(seed=1)
    fit = function(with_holes(signal + std * noise, 0.4), random_state=0)
    assert np.sum(fit.effective_ranks, axis=0).tolist() == [3, 3, 3]
    assert np.std(host(fit) - signal) < 0.3 * std


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize("shape", [(30, 15, 12), (200, 9), (7, 90, 6, 40)])
def test_the_rough_noise_level_sees_through_a_baseline(shape, missing):
    tensor = host(random_btd(shape, 1, n_blocks=2, snr_db=20, random_state=0)[0])
    std = 0.1 * tensor.std()
    data = read(with_holes(tensor + 1e6 * std, missing)).measure()
    assert 0.3 < data.scale * data.noise_level**0.5 / std < 10


def test_structures_are_compared_under_the_same_rates():
    signal, noise = signal_and_noise()
    rates = []
    for seed, (function, rank) in enumerate([(pcp, 1), (pcp, 3), (ptucker, 3)]):
        core = function(5 * signal + noise, rank, random_state=seed).posterior.core
        rates.append(np.min(host(core.prior_rate) - host(core.second_moment) / 2))
    np.testing.assert_allclose(rates, rates[0], rtol=1e-6)
    assert 3e-3 < rates[0] < 2e-2


@pytest.mark.parametrize("baseline", [0, 100])
@pytest.mark.parametrize(("snr", "warns"), [(0, False), (-10, True), (-20, True)])
def test_a_signal_close_to_the_noise_warns(snr, warns, baseline):
    tensor = host(random_btd((25, 25, 25), 1, n_blocks=3, snr_db=snr, random_state=0)[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pcp(tensor + baseline * tensor.std(), random_state=0)
    assert ["the noise" in str(w.message) for w in caught] == [True] * warns
