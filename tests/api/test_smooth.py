import numpy as np
import pytest
import xarray as xr

from tensorly_pbtd import pbtd, pcp, ptucker
from tests.support import error, host, slow, with_holes

TIMES = np.linspace(0, 6, 50)


def curves(times=TIMES, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.c_[1.2 + np.sin(times), 1.2 + np.cos(times / 2 + 1)]
    signal = np.einsum("ir,jr,tr->ijt", rng.random((6, 2)) ** 2, rng.random((5, 2)) ** 2, loadings)
    return signal + noise * signal.std() * rng.standard_normal(signal.shape), signal


@pytest.mark.parametrize("constraints", [None, "nonneg"])
@pytest.mark.parametrize("fit", [pcp, slow(ptucker), slow(pbtd)])
@pytest.mark.filterwarnings("error")
def test_empty_slices_are_interpolated_and_forecast(fit, constraints):
    tensor, signal = curves()
    tensor[..., 20:24] = tensor[..., 45:] = np.nan
    result = fit(tensor, 2, smooth=2, constraints=constraints, random_state=0)
    mean, (low, high) = host(result.predict()), map(host, result.interval())
    assert result.smooth == (2,)
    assert error(mean[..., 20:24], signal[..., 20:24]) < 0.04
    assert error(mean[..., 45], signal[..., 45]) < 0.15
    assert (np.diff((high - low).mean((0, 1))[44:]) > 0).all()


def test_intervals_cover_a_gap_and_the_first_steps_of_a_forecast():
    covered = []
    for seed in range(5):
        tensor, signal = curves(seed=seed)
        tensor[..., 20:24] = tensor[..., 45:] = np.nan
        low, high = map(host, pcp(tensor, 2, smooth=2, random_state=0).interval())
        # Further ahead the steady trend outruns a random walk.
        covered.append(((low <= signal) & (signal <= high))[..., [20, 21, 22, 23, 45, 46]])
    assert np.mean(covered) > 0.9


def test_coordinates_place_the_slices():
    times = np.random.default_rng(1).permutation(np.cumsum([0.02, 0.02, 0.3] * 16))
    tensor, signal = curves(times, 0.03)
    tensor[..., ::4] = np.nan
    labelled = xr.DataArray(tensor, {"time": times}, ("a", "b", "time"))
    result = pcp(labelled, 2, smooth="time", random_state=0)
    assert error(host(result.predict())[..., ::4], signal[..., ::4]) < 0.04


def test_auto_finds_the_ordered_mode_and_leaves_a_shuffled_one():
    tensor, signal = curves(noise=0.5)
    tensor = with_holes(tensor, 0.6)
    smooth, plain = (pcp(tensor, 2, smooth=value, random_state=0) for value in ("auto", None))
    assert smooth.smooth == (2,) and error(smooth, signal) < 0.85 * error(plain, signal)
    order = np.random.default_rng(0).permutation(len(TIMES))
    shuffled = pcp(tensor[..., order], 2, smooth="auto", random_state=0)
    assert shuffled.smooth == ()
    assert error(shuffled, signal[..., order]) < 1.02 * error(plain, signal)


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "poisson"},
        {"likelihood": "poisson", "constraints": "nonneg"},
        {"likelihood": "student"},
        {"noise": 2},
        {"inference": "sampling", "n_draws": 100, "n_chains": 2},
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning")
def test_with_other_options(options):
    signal = 50 * curves()[1]
    tensor = np.random.default_rng(0).poisson(signal).astype(float)
    tensor[..., 20:23] = np.nan
    result = pcp(
        tensor, "auto" if "likelihood" in options else 2, smooth=2, random_state=0, **options
    )
    assert error(host(result.predict())[..., 20:23], signal[..., 20:23]) < 0.15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"smooth": 3}, "smooth"),
        ({"smooth": "depth"}, "smooth"),
        ({"smooth": 2, "constraints": "orthogonal"}, "smooth"),
        ({"smooth": 2, "constraints": "uniform"}, "smooth"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pcp(curves()[0], 2, **options)
