"""What must hold for every fit, whatever its options. A NumPy warning fails any of them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import matlab_bridge as mb
from tensorly_pbtd import pcoupled
from tests.common.cases import KINDS, draw_calibration_case, shuffle_slices

pytestmark = pytest.mark.filterwarnings("ignore:The signal is close to the noise")
CASES = [
    pytest.param((kind, seed), id=f"{kind}-{seed}", marks=[] if seed in quick else pytest.mark.slow)
    for kind, (_, quick, count) in KINDS.items()
    for seed in range(count)
]


@pytest.fixture(scope="module", params=CASES)
def case(request):
    kind, seed = request.param
    return KINDS[kind][0](seed)


def moments(case, like=None):
    """Return the predictions' means and standard deviations, in the order of another case."""
    parts = map(case.labelled, case.predict(case.fit))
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
    low, high = case.interval(case.fit, 0.8)
    signal = case.arrays["signal"].values
    assert 0.66 < np.mean((low < signal) & (signal < high)) < 0.92


def test_standard_deviations_are_of_the_size_of_the_errors(case):
    mean, std = moments(case)
    assert 0.5 < np.median(np.abs(mean - case.arrays["signal"].values) / std) < 0.9


def test_intervals_hold_the_observations_neither_too_seldom_nor_too_often(case):
    low, high = case.interval(case.fit, 0.8, noise=True)
    data = case.arrays.get("replicate", case.arrays["data"]).values
    # Whole numbers at an end count as inside for one limit, and as outside for the other.
    assert np.mean((low <= data) & (data <= high)) > 0.76
    assert np.mean((low < data) & (data < high)) < 0.85


def test_the_order_of_slices_and_modes_does_not_matter(case, rng):
    assert_same_answer(moments(case), moments(case.shuffled(rng), like=case))


def test_a_fit_takes_its_data_again_in_any_order(case, rng):
    rows = [5, 2, 9]
    expected = case.transform(rows)
    fitted = {name: value for name, value in vars(case).items() if name in ("fit", "calibration")}
    others = [dim for dim in case.arrays["data"].dims if dim != "sample"]
    turned = case.with_arrays(**{k: shuffle_slices(v, rng, others) for k, v in case.arrays.items()})
    vars(turned).update(fitted)
    np.testing.assert_allclose(turned.transform(rows), expected, rtol=1e-6)
    mixed = case.with_arrays(**{k: shuffle_slices(v, rng) for k, v in case.arrays.items()})
    vars(mixed).update(fitted)
    assert mixed.explained_variances()[0] == pytest.approx(case.explained_variances()[0])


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
    rows = [5, 2, 9]
    mean, std = case.scores()
    assert root_mean_square((case.transform(rows) - mean[rows]) / std[rows]) < 0.3


def test_a_saved_result_predicts_as_it_did(case, tmp_path):
    mb.save_decomposition(tmp_path / "fit.mat", case.fit)
    for copy in (mb.load_decomposition(tmp_path / "fit.mat"), pickle.loads(pickle.dumps(case.fit))):
        assert copy.summary() == case.fit.summary()
        for noise in (False, True):
            ours, theirs = (case.interval(f, 0.95, noise) for f in (copy, case.fit))
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.slow
def test_the_bootstrap_widens_right_bars_only_a_little(case):
    wide = replace(case, options=case.options | {"inference": "bootstrap", "n_draws": 12})
    (mean, std), (same, wider) = moments(case), moments(wide)
    assert wide.fit.elbo == case.fit.elbo and root_mean_square((same - mean) / std) < 0.2
    assert 1 <= np.median(wider / std) < 1.7 and "narrow" not in case.fit.summary()


def test_the_diagnosis_agrees_with_the_fit(case):
    diagnosed, fitted = case.explained_variances()
    assert diagnosed == pytest.approx(fitted, abs=0.01)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_amounts_are_held_neither_too_seldom_nor_too_often(level):
    is_held = []
    for seed in range(12):
        case = draw_calibration_case(seed)
        found = case.calibrate(level)
        is_inside = (found.low < case.amounts) & (case.amounts < found.high)
        is_held += is_inside.drop(case.standards).tolist()
    assert np.mean(is_held) == pytest.approx(level, abs=0.12 if level == 0.5 else 0.08)


def test_amounts_depend_on_neither_order_nor_units(rng):
    case = draw_calibration_case(0)
    other = case.with_arrays(data=case.arrays["data"] * 3e4).shuffled(rng).calibration
    half_widths = case.calibration.high - case.calibration.estimate
    for name in ("estimate", "low", "high"):
        gap = getattr(other, name) - getattr(case.calibration, name)
        assert (gap / half_widths).abs().max(skipna=False) < 0.05


def test_the_position_of_the_shared_mode_does_not_matter(rng):
    scores = rng.random((40, 2))
    matrices = [rng.normal(scores @ rng.random((2, width)), 0.03) for width in (30, 18)]
    options = {"constraints": "nonneg", "random_state": 0}
    fits = pcoupled(matrices, **options), pcoupled([m.T for m in matrices], shared=1, **options)
    assert [(fit.explained > 0).all(1).tolist() for fit in fits] == [[True, True]] * 2
    assert fits[0].elbo == pytest.approx(fits[1].elbo, abs=1)
