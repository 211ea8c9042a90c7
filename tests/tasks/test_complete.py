import pickle

import numpy as np
import pytest
import tensorly as tl
import xarray as xr

from tensorly_pbtd import complete, random_btd
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.tasks.completion import kriging
from tensorly_pbtd.tasks.completion.borrowing import borrow_for_thin_slices
from tensorly_pbtd.tasks.completion.candidates import Fold, Trial
from tensorly_pbtd.tasks.completion.ensemble import Ensemble, Values
from tensorly_pbtd.tasks.completion.holdout import held_out
from tensorly_pbtd.tasks.completion.members import Prediction, pool_predictions, within
from tensorly_pbtd.tasks.completion.stacking import Calibration, model_weights
from tests.support import error, host, nonnegative_cp, slow, uniform_cp, with_holes


def coverage(result, tensor, where):
    return ((host(result.low) <= tensor) & (tensor <= host(result.high)))[where].mean()


def test_it_fills_the_holes_and_nothing_else():
    tensor, truth = map(host, random_btd((16, 14, 12), 1, n_blocks=3, snr_db=20, random_state=0))
    holed = with_holes(tensor, 0.4)
    holes, given = np.isnan(holed), tl.tensor(holed)
    result = complete(given, 0.9, random_state=0)
    assert all(map(tl.is_tensor, (result.filled, result.low, result.high)))
    np.testing.assert_array_equal(host(given), holed)
    np.testing.assert_array_equal(host(result.filled)[~holes], tensor[~holes])
    assert error(host(result.filled)[holes], truth[holes]) < 0.04
    assert 0.86 < coverage(result, tensor, holes) < 0.94
    assert result.error == pytest.approx((tensor - truth).std(), rel=0.15)
    assert error(result.fit, truth) < 0.04
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.slow
def test_labels_masks_units_and_seeds():
    tensor = nonnegative_cp((9, 8, 7), 2, 0.1)[0].astype("float32")
    mask = np.random.default_rng(0).random(tensor.shape) < 0.7
    labelled = xr.DataArray(tensor, {"b": list("stuvwxyz")}, tuple("abc"), "level", {"unit": "m"})
    one = complete(labelled, mask=mask, random_state=0)
    for part in (one.filled, one.low, one.high):
        assert part.coords.equals(labelled.coords) and part.dims == labelled.dims
        assert part.dtype == "float32"
    other = complete(np.where(mask, 2.0**-30 * tensor, np.nan), random_state=0)
    np.testing.assert_allclose(2.0**30 * host(other.filled), one.filled, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_rank_grows_beyond_twenty():
    tensor, truth = map(host, random_btd((28, 28, 28), 1, n_blocks=26, snr_db=20, random_state=0))
    result = complete(with_holes(tensor, 0.3), random_state=0)
    assert result.fit.rank > 20 and error(result.filled, truth) < 0.09
    assert error(result.fit, truth) < 0.05


@pytest.mark.parametrize("kind", [slow("counts"), slow("binary"), "clipped"])
def test_no_prediction_leaves_the_range_of_such_data(kind, rng):
    noisy, signal, _ = nonnegative_cp((12, 11, 10), 2, 0.3)
    tensor = {
        "counts": rng.poisson(20 * signal),
        "binary": rng.random(signal.shape) < 5 * signal,
        "clipped": np.maximum(noisy, 0),
    }[kind].astype(float)
    result = complete(holed := with_holes(tensor, 0.3), random_state=0)
    assert host(result.filled).min() >= 0 and host(result.low).min() >= 0
    assert kind != "binary" or host(result.high).max() <= 1
    assert coverage(result, tensor, np.isnan(holed)) > 0.9


@pytest.mark.slow
def test_missing_days_and_noise_that_follows_the_signal(rng):
    hours = np.linspace(0, 1, 40)[:, None]
    peaks = 0.02 + np.exp(-(((hours - [0.3, 0.5, 0.75]) / 0.08) ** 2))
    signal = 200 * np.einsum("ir,jr,tr->ijt", rng.random((15, 3)), 1 + rng.random((14, 3)), peaks)
    tensor = signal * (1 + 0.1 * rng.standard_normal(signal.shape))
    holes = np.broadcast_to(rng.random((15, 14, 1)) < 0.3, signal.shape)
    result = complete(np.where(holes, np.nan, tensor), random_state=0)
    assert (result.fit.likelihood, result.fit.smooth) == ("power", (2,))
    assert error(host(result.filled)[holes], signal[holes]) < 0.05
    assert coverage(result, tensor, holes & (signal > np.quantile(signal, 0.9))) > 0.88


@pytest.mark.parametrize("value", [slow(0.0), slow(3.0)])
def test_a_constant(value):
    result = complete(with_holes(np.full((4, 5, 3), value), 0.2), random_state=0)
    np.testing.assert_allclose(host(result.filled), value, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"level": 95}, "level"), ({"rank": 0}, "rank"), ({"center": 0}, "no option 'center'")],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        complete(np.ones((3, 3, 3)), **options)


@pytest.mark.parametrize("mode", [None, 0, 2])
def test_entries_are_held_out_as_the_holes_lie(mode, rng):
    shape = [1 if n == mode else length for n, length in enumerate((20, 22, 24))]
    observed = np.broadcast_to(rng.random(shape) > 0.3, (20, 22, 24))
    hidden = np.zeros(observed.shape, bool)
    hidden.flat[held_out(observed, rng).indices] = True
    assert observed[hidden].all() and 0.05 < hidden[observed].mean() < 0.15
    whole = [(hidden.any(n) == hidden.all(n)).all() for n in range(3)]
    assert whole == [n == mode for n in range(3)]


def test_thin_slices_keep_all_of_their_values(rng):
    observed = rng.random((40, 30, 20)) < np.repeat([0.9, 0.05], 20)[:, None, None]
    assert np.unravel_index(held_out(observed, rng).indices, observed.shape)[0].max() == 19


def test_weights_of_independent_errors_follow_their_precisions(rng):
    weights = model_weights(rng.normal(size=(20_000, 3)) * [1, 2, 30], np.arange(20_000))
    assert weights == pytest.approx([0.8, 0.2, 0], abs=0.02)


def test_calibration_learns_how_errors_follow_the_level(rng):
    level = np.exp(rng.normal(size=5000))
    parts = (np.zeros(5000), np.ones(5000), level)
    found = Calibration.fitted(3 * level**0.5 * rng.normal(size=5000), 0.95, *parts)
    assert found.half_width(*parts) == pytest.approx(1.96 * 3 * level**0.5, rel=0.05)


def test_a_wild_member_does_not_move_the_prediction():
    members = [Prediction(*np.array([[mean], [0.0], [1.0]])) for mean in (1, 2, 4, 900)]
    assert pool_predictions(members).mean == 3
    assert within(members[3], members[0]).mean == 4


def test_neighbours_are_those_along_the_axis(rng):
    positions = rng.permutation(60)
    residuals, observed = np.sin(positions / 9)[None], rng.random((1, 60)) < 0.8
    estimate = kriging.from_neighbours(
        residuals * observed, observed, 1, np.argsort(positions), 0.2
    )
    assert error(estimate[~observed], residuals[~observed]) < 0.3


def test_residuals_of_other_slices_predict_a_hole(rng):
    residuals = rng.normal(size=(1, 40, 50)) + 0.3 * rng.normal(size=(8, 40, 50))
    observed = rng.random(residuals.shape) < 0.7
    estimate = kriging.from_other_slices(residuals * observed, observed, 0)
    assert error(estimate[~observed], residuals[~observed]) < 0.36


@pytest.mark.filterwarnings("ignore:.*filled like a typical slice")
@pytest.mark.parametrize(("count", "mode"), [(0, 1), slow(1, 0), slow(2, 2), slow(3, 0)])
def test_a_slice_with_few_values_or_none(count, mode, rng):
    shares, errors = [], []
    for seed in range(3 if count else 1):
        tensor = np.moveaxis(uniform_cp(seed)[0] + 20, mode, 0)
        holes = np.zeros(tensor.shape, bool)
        holes[3].flat[rng.permutation(holes[3].size)[count:]] = True
        result = complete(np.where(holes, np.nan, tensor), random_state=0)
        assert np.mean(host(result.high - result.low)[holes]) < 1.5
        shares.append(coverage(result, tensor, holes))
        errors.append(np.abs(host(result.filled) - tensor)[holes].mean())
    assert np.mean(shares) > 0.88 and np.mean(errors) < 0.15


def test_thin_slices_get_the_conditional_of_their_population(rng):
    basis, centre = rng.normal(size=(2, 30)), 1e3 + rng.normal(size=30)
    signal = centre + rng.normal(size=(400, 2)) @ basis
    values, observed = signal + 0.5 * rng.normal(size=signal.shape), np.ones(signal.shape, bool)
    observed[:200, 1:] = False
    fitted = Prediction(signal * observed.all(1)[:, None], np.zeros(()), np.array(0.25))
    found = borrow_for_thin_slices(fitted, values * observed, observed, np.ones(()), skipped=[1])
    covariance, centre = np.cov(signal[200:].T), signal[200:].mean(0)
    gain = covariance[0] / (covariance[0, 0] + 0.25)
    wanted = centre + np.outer(values[:200, 0] - centre[0], gain)
    assert np.abs(found.mean[:200] - wanted).max() < 0.05
    assert found.spread[0] == pytest.approx(covariance.diagonal() - gain * covariance[0], rel=0.03)
    assert np.array_equal(found.mean[200:], signal[200:])


def test_what_the_model_misses_is_corrected_from_the_residuals(rng):
    tensor = 50 + rng.normal(size=(1, 30, 30)) + 0.1 * rng.normal(size=(8, 30, 30))
    observed = rng.random(tensor.shape) < 0.8
    fold = Fold.of(read(tensor), observed, held_out(observed, rng))
    flat = Prediction(np.full(tensor.shape, 50.0), np.zeros(tensor.shape), np.ones(()))
    values = Values(tensor * observed, observed, np.ones(()))
    ensemble = Ensemble(values, [fold], [Trial(None, [], [flat])], {})
    assert ensemble.error < 0.3
    left = (ensemble.corrected(flat) - tensor)[~observed]
    assert left.std() == pytest.approx(ensemble.error, rel=0.3)
