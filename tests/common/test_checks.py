"""What must hold for every fit, whatever its options. A NumPy warning fails any of them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import matlab_bridge as mb
from tests.common.cases import draw_case
from tests.support import host, slow

pytestmark = pytest.mark.filterwarnings("ignore:The signal is close to the noise")
QUICK, ALL = (3, 12, 21), range(24)


@pytest.fixture(scope="module", params=[seed if seed in QUICK else slow(seed) for seed in ALL])
def case(request):
    return draw_case(request.param)


def moments(case, like=None):
    """Return the predictions' means and standard deviations, in the order of another case."""
    parts = (case.labelled(host(part)) for part in case.fit.predict(return_std=True))
    data = (like or case).arrays["data"]
    return [part.transpose(*data.dims).reindex_like(data).values for part in parts]


def root_mean_square(values):
    return np.sqrt(np.mean(values**2))


def assert_same_answer(ours, theirs):
    (mean, std), (other_mean, other_std) = ours, theirs
    assert root_mean_square((other_mean - mean) / std) < 0.25
    assert root_mean_square(np.log(other_std / std)) < 0.1


def test_the_bound_rises_and_the_arguments_are_left_alone(case):
    kept = {name: array.copy() for name, array in case.arrays.items()}
    history = case.fit.elbo_history
    assert case.fit.converged and np.diff(history).min() > -1e-7 * abs(history[-1])
    assert all(case.arrays[name].identical(array) for name, array in kept.items())


def test_intervals_hold_the_signal_neither_too_seldom_nor_too_often(case):
    low, high = map(host, case.fit.interval(0.8))
    signal = case.arrays["signal"].values
    assert 0.66 < np.mean((low < signal) & (signal < high)) < 0.92


def test_standard_deviations_are_of_the_size_of_the_errors(case):
    mean, std = moments(case)
    assert 0.5 < np.median(np.abs(mean - case.arrays["signal"].values) / std) < 0.9


def test_intervals_hold_the_observations_neither_too_seldom_nor_too_often(case):
    low, high = map(host, case.fit.interval(0.8, noise=True))
    data = case.arrays["data"].values
    # Whole numbers at an end count as inside for one limit, and as outside for the other.
    assert np.mean((low <= data) & (data <= high)) > 0.76
    assert np.mean((low < data) & (data < high)) < 0.85


def test_the_order_of_slices_and_modes_does_not_matter(case, rng):
    assert_same_answer(moments(case), moments(case.shuffled(rng), like=case))


def test_units_do_not_matter(case):
    if not case.has_units:
        pytest.skip("counts have no units")
    other = case.with_arrays(data=case.arrays["data"] * 3e4)
    assert_same_answer(moments(case), [part / 3e4 for part in moments(other)])
    shift = case.arrays["mask"].values.sum() * np.log(3e4) * ("scale" not in case.options)
    assert other.fit.elbo + shift == pytest.approx(case.fit.elbo, abs=2)


def test_hidden_entries_do_not_leak(case):
    if case.arrays["mask"].all():
        pytest.skip("nothing is hidden")
    other = case.with_arrays(data=case.arrays["data"].where(case.arrays["mask"], -1.5e9))
    assert np.array_equal(moments(other), moments(case))


def test_the_fitted_slices_get_their_own_loadings_back(case):
    arrays, fit = case.arrays, case.fit
    parts = {"tensor": arrays["data"], "mask": arrays["mask"], **case.known}
    loadings = host(fit.transform(**{name: part[[5, 2, 9]] for name, part in parts.items()}))
    own = fit.posterior.factors[0]
    assert root_mean_square((loadings - host(own.mean)[[5, 2, 9]]) / host(own.std)[[5, 2, 9]]) < 0.3


def test_a_saved_result_predicts_as_it_did(case, tmp_path):
    mb.save_decomposition(tmp_path / "fit.mat", case.fit)
    for copy in (mb.load_decomposition(tmp_path / "fit.mat"), pickle.loads(pickle.dumps(case.fit))):
        assert copy.summary() == case.fit.summary()
        for noise in (False, True):
            ours, theirs = (list(map(host, f.interval(noise=noise))) for f in (copy, case.fit))
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.slow
def test_the_bootstrap_widens_right_bars_only_a_little(case):
    wide = replace(case, options=case.options | {"inference": "bootstrap", "n_draws": 12})
    (mean, std), (same, wider) = moments(case), moments(wide)
    assert wide.fit.elbo == case.fit.elbo and root_mean_square((same - mean) / std) < 0.2
    assert 1 <= np.median(wider / std) < 1.7 and "narrow" not in case.fit.summary()


def test_the_diagnosis_agrees_with_the_fit(case):
    report = case.fit.diagnose(case.arrays["data"], mask=case.arrays["mask"])
    assert report.explained_variance == pytest.approx(1 - case.fit.relative_error**2, abs=0.01)
