"""New samples: which of them fit, and those on another grid."""

import numpy as np
import pytest
import xarray as xr

import matlab_bridge as mb
from tensorly_pbtd import pcp
from tests.support import host, slow, with_holes

LOADINGS = [np.random.default_rng(n).random((n, 3)) for n in (16, 12)]
NOISE = 0.01


def samples(count, seed, foreign=0.0, noise=NOISE):
    """The foreign component's root mean square is ``foreign`` times the noise."""
    rng, other = np.random.default_rng(seed), np.outer(*(u[:, 2] for u in LOADINGS))
    scores = rng.uniform(0.5, 1.5, (count, 2))
    tensor = np.einsum("ir,jr,kr->ijk", scores, *(u[:, :2] for u in LOADINGS))
    tensor += foreign * NOISE * other / np.sqrt(np.mean(other**2))
    return 1e-6 * (tensor + noise * rng.normal(size=tensor.shape))


@pytest.fixture(scope="module")
def fit():
    return pcp(samples(30, 0), 2, random_state=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": [0]},
        {"center": 0},
        {"scale": 0, "constraints": "nonneg"},
        slow({"likelihood": "student"}),
    ],
)
def test_foreign_samples_are_flagged_and_clean_ones_are_not(options):
    fit = pcp(samples(30, 0), 2, random_state=0, **options)
    new = with_holes(np.concatenate([samples(60, 1), samples(20, 2, foreign=5)]), 0.1)
    found = fit.diagnose(new, new=True)
    assert (
        np.sum(np.array(found.outliers) < 60) <= 2 and np.sum(np.array(found.outliers) >= 60) == 20
    )
    assert np.median(found.residuals[:60]) == pytest.approx(1, abs=0.15)


def test_few_centred_samples_are_a_fair_yardstick():
    found = pcp(samples(4, 0), 2, center=0, random_state=0).diagnose(samples(60, 1), new=True)
    assert np.median(found.residuals) == pytest.approx(1, abs=0.2)


def test_leverage_and_its_limit(fit):
    new = np.concatenate([samples(3, 1), 6 * samples(1, 2, noise=NOISE / 6)])
    found, scores, fitted = (
        fit.diagnose(new, new=True),
        host(fit.transform(new)),
        host(fit.factors[0]),
    )
    scores, fitted = (np.column_stack([np.ones(len(own)), own]) for own in (scores, fitted))
    textbook = np.diag(scores @ np.linalg.inv(fitted.T @ fitted) @ scores.T)
    np.testing.assert_allclose(found.leverage, textbook, rtol=1e-3)
    assert found.outliers == [3] and "extrapolates" in str(found)


def test_the_bars_of_a_misfit_reach_the_truth(fit, tmp_path):
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    clean, tight = map(host, fit.transform(samples(4, 1), return_std=True))
    for copy in (fit, mb.load_decomposition(tmp_path / "fit.mat")):
        with pytest.warns(UserWarning, match="does not fit 4 of the 4"):
            mean, std = map(host, copy.transform(samples(4, 1, foreign=30), return_std=True))
        assert np.abs((mean - clean) / tight).max() > 50 and np.abs((mean - clean) / std).max() < 2
        assert copy._fit.misfits == fit._fit.misfits


def test_more_noise_widens_the_bars_only_by_its_size(fit):
    tight = host(fit.transform(samples(9, 1), return_std=True)[1])
    with pytest.warns(UserWarning, match="does not fit"):
        std = host(fit.transform(samples(9, 1, noise=5 * NOISE), return_std=True)[1])
    assert np.median(std / tight) == pytest.approx(5, rel=0.2)


@pytest.mark.filterwarnings("error")
def test_clean_and_exact_samples_pass_quietly(fit):
    assert len(fit.transform(samples(200, 3))) == 200
    exact = pcp(samples(8, 0, noise=0), 2, random_state=0)
    assert len(exact.transform(samples(9, 1, noise=0))) == 9


def test_samples_in_another_mode():
    fit = pcp(samples(30, 0).T, 2, random_state=0)
    new = np.concatenate([samples(3, 1), samples(1, 2, foreign=5)]).T
    assert fit.diagnose(new, new=True, mode=2).outliers == [3]
    with pytest.raises(ValueError, match="new=True"):
        fit.diagnose(samples(30, 0).T, mode=2)


def cohort(days, seed):
    rng = np.random.default_rng(seed)
    scores, curves = (
        rng.uniform(1, 2, (20, 2)),
        np.column_stack([np.sin(days / 9), np.exp(-days / 20)]),
    )
    values = np.einsum("ir,jr,kr->ijk", scores, curves, LOADINGS[1][:, :2])
    noisy = values + 0.01 * rng.normal(size=values.shape)
    return xr.DataArray(noisy, {"day": days}, ["who", "day", "gene"]), scores


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, slow({"center": 0, "scale": 1})])
def test_a_second_cohort_with_other_visit_days(options):
    days = np.arange(0, 60, 4)
    fit = pcp(cohort(days, 0)[0], 2, smooth="day", random_state=0, **options)
    usual = host(fit.transform(cohort(days, 1)[0]))
    for other in (np.array([50.5, 1, 7, 18, 33, 41]), days[::-1], np.arange(1, 56, 3)):
        found = host(fit.transform(cohort(other, 1)[0]))
        assert np.all(np.abs(found - usual).max(0) < 0.2 * usual.std(0))


def test_other_days_need_a_smooth_mode():
    fit = pcp(cohort(np.arange(0, 60, 4), 0)[0], 2, random_state=0)
    with pytest.raises(ValueError, match="coordinates along 'day' differ"):
        fit.transform(cohort(np.arange(1, 61, 4), 1)[0])


def test_samples_far_from_the_fitted_mean_stand_out_in_any_direction(rng):
    loadings = rng.random((12, 2)), rng.random((9, 2))

    def measure(scores):
        return 1e-6 * rng.normal(np.einsum("ir,jr,kr->ijk", scores, *loadings), 1e-3)

    fit = pcp(measure(rng.normal(5, 0.1, (20, 2))), 2, constraints="nonneg", random_state=0)
    new = 5 + 0.1 * np.array([[10, 10], [-10, -10], [40, 40], [-30, -30], [1, -1]])
    found = fit.diagnose(measure(new), new=True)
    assert found.outliers == [0, 1, 2, 3] and np.all(found.leverage[:4] > found.leverage_limit)
