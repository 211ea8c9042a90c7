"""``center`` and ``scale``."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from tensorly_pbtd import pbtd, pcp, ptucker
from tests.support import coverage, error, host, root_mean_square, slow, uniform_cp, with_holes

SHAPE = (18, 14, 12)


def drawn(center=0, scale=1, seed=0):
    """The data, their signal, and the noise's standard deviation."""
    rng = np.random.default_rng(seed)
    signal = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in SHAPE))
    if center is not None:
        signal += 50 + 10 * rng.normal(size=[1 if m == center else n for m, n in enumerate(SHAPE)])
    units = 10 ** rng.uniform(-2, 2, [n if m == scale else 1 for m, n in enumerate(SHAPE)])
    std = 0.1 * units * np.ones(SHAPE) if scale is not None else np.full(SHAPE, 0.1)
    signal *= std / 0.1
    return signal + std * rng.normal(size=SHAPE), signal, std


def test_complete_data_are_as_if_prepared_by_hand():
    tensor = drawn()[0]
    kept = tensor.copy()
    centred = tensor - tensor.mean(0)
    spread = np.sqrt(np.mean(centred**2, axis=(0, 2), keepdims=True))
    fit, by_hand = (
        pcp(tensor, 2, center=0, scale=1, random_state=0),
        pcp(centred / spread, 2, random_state=0),
    )
    assert error(fit, by_hand) < 1e-6 and np.array_equal(tensor, kept)
    assert error(fit.predict(), host(by_hand) * spread + tensor.mean(0)) < 1e-8
    assert host(fit.noise_std) == pytest.approx(
        by_hand.noise_std * spread.ravel() * (18 / 17) ** 0.5
    )
    assert "centred across mode 0 and scaled within mode 1" in fit.summary()
    assert fit.diagnose(tensor).explained_variance == pytest.approx(1 - by_hand.relative_error**2)


@pytest.mark.parametrize(
    ("function", "center", "scale", "options"),
    [
        (pcp, 0, None, {}),
        (pcp, 0, 1, {"noise": 1}),
        slow(ptucker, 2, None, {}),
        slow(pbtd, 1, None, {}),
        slow(pcp, None, 2, {"noise": 2}),
        slow(pcp, 0, None, {"likelihood": "student"}),
        slow(pcp, 0, None, {"sigma": 0.1}),
        slow(pcp, 0, None, {"inference": "sampling", "n_draws": 100}),
    ],
)
def test_with_holes_the_offsets_are_fitted(function, center, scale, options):
    tensor, signal, std = drawn(center, scale)
    holed = with_holes(tensor, 0.35)
    fit, hidden = (
        function(holed, center=center, scale=scale, random_state=0, **options),
        np.isnan(holed),
    )
    assert np.sum(fit.effective_ranks, axis=0).tolist() == [2, 2, 2]
    assert np.sqrt(np.mean(((host(fit.predict()) - signal) / std) ** 2)) < 0.45
    for noise, values in ((False, signal), (True, tensor)):
        low, high = map(host, fit.interval(indices=hidden, noise=noise))
        assert 0.88 < np.mean((low < values[hidden]) & (values[hidden] < high)) < 0.99


@pytest.mark.parametrize(("center", "scale"), [(0, 1), (1, 0), (0, 0), (1, 2), (None, 0)])
@pytest.mark.parametrize("missing", [0, slow(0.2)])
def test_transform_takes_the_original_units(center, scale, missing):
    tensor = with_holes(drawn(center, None)[0], missing)
    fit = pcp(tensor, 2, center=center, scale=scale, random_state=0)
    assert error(fit.transform(tensor[:5]), host(fit.factors[0])[:5]) < 0.01


def test_a_lazy_tensor_stays_lazy(monkeypatch):
    tensor = drawn()[0]
    monkeypatch.setattr(da.Array, "__array__", lambda *_, **__: pytest.fail("it was read whole"))
    fits = [
        pcp(x, 2, center=0, scale=1, random_state=0) for x in (da.from_array(tensor, 9), tensor)
    ]
    assert error(*(fit.predict() for fit in fits)) < 1e-6


def test_constant_slices_and_empty_fibres():
    tensor, signal, _ = drawn(0, None)
    tensor[:, 3], tensor[:, 5, 5] = 0.1, np.nan
    fit = pcp(tensor, 2, center=0, scale=1, random_state=0)
    mean, std = map(host, fit.predict(return_std=True))
    assert mean[:, 3] == pytest.approx(0.1, abs=1e-3) and std[0, 5, 5] > 5
    assert error(mean[:, 6:], signal[:, 6:]) < 0.002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"center": 0, "constraints": "nonneg"}, "sum to zero"),
        ({"center": 0, "likelihood": "poisson"}, "poisson.*center"),
        ({"center": 0, "likelihood": "power"}, "power.*center"),
        ({"scale": 0, "sigma": 1.0}, "scale.*sigma"),
        ({"center": 2}, "length 1"),
        ({"center": True}, "center"),
        ({"scale": 3}, "scale"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pcp(np.ones((5, 4, 1)), 1, **options)


@pytest.mark.parametrize("count", [4, slow(3), slow(5), slow(6)])
@pytest.mark.parametrize("options", [{}, slow({"likelihood": "student"}), slow({"sigma": 3.0})])
def test_no_noise_level_collapses_onto_the_offsets(count, options):
    for seed in range(3):
        tensor = 1e4 * (uniform_cp(seed, (count, 10, 8))[0] + 5)
        fit = pcp(tensor, 2, center=0, noise=[0], random_state=0, **options)
        assert host(fit.noise_std).ravel() == pytest.approx([200] * count, rel=0.35)
        assert np.abs(host(fit.transform(tensor)) - host(fit.factors[0])).max() < 0.02
        precisions = host(fit.noise_std).ravel() ** -2
        assert np.abs(np.average(host(fit.factors[0]), 0, precisions)).max() < 0.03


@pytest.mark.parametrize("mode", [1, 2])
def test_new_variables_are_centred_with_the_weights_of_the_samples(mode):
    tensor, signal, _ = uniform_cp(0, (4, 10, 8))
    tensor = signal + (tensor - signal) * np.reshape([0.01, 0.01, 30, 0.01], (4, 1, 1))
    fit = pcp(tensor, 2, center=0, noise=[0], random_state=0)
    assert error(fit.transform(with_holes(tensor, 0.1), mode), fit.factors[mode]) < 0.05


def visits(seed, rank, n_days):
    """Subjects who are each seen on ten days, which come in a random order."""
    rng = np.random.default_rng(seed)
    days = rng.permutation(n_days)
    courses = np.sin(np.outer(days / n_days, [10, 17][:rank]) + seed)
    signal = np.einsum(
        "ir,jr,kr->ijk", 1 + rng.normal(size=(40, rank)), rng.normal(size=(6, rank)), courses
    )
    signal += 50 + rng.normal(size=(6, 1)) * (3 + np.cos(6 * days / n_days))
    seen = rng.permuted(np.broadcast_to(np.arange(n_days) < 10, (40, 1, n_days)), axis=2)
    tensor = np.where(seen, signal + 0.3 * rng.normal(size=signal.shape), np.nan)
    return xr.DataArray(tensor, {"day": days}, ("subject", "marker", "day")), signal, courses


@pytest.mark.parametrize(
    ("seed", "rank", "asked", "n_days"),
    [(0, 1, 1, 150), slow(1, 1, "auto", 400), slow(2, 2, 2, 400), slow(3, 2, 2, 400)],
)
def test_offsets_follow_a_smooth_mode(seed, rank, asked, n_days):
    tensor, signal, courses = visits(seed, rank, n_days)
    fit = pcp(tensor, asked, center="subject", smooth="day", random_state=0)
    correlations = np.corrcoef(courses.T, host(fit.factors[2]).T)[:rank, rank:]
    assert fit.rank == rank and np.abs(correlations).max(1).min() > 0.98
    assert root_mean_square(host(fit.predict()) - signal) < 0.16
    assert coverage(fit.interval(), signal) > 0.9


@pytest.mark.slow
def test_free_offsets_that_take_up_the_data_are_reported():
    with pytest.warns(UserWarning, match="offsets to 2,400 values"):
        pcp(visits(0, 1, 400)[0], 1, center="subject", random_state=0)


@pytest.mark.parametrize(("seed", "rank"), [(2, 3), slow(5, 3), slow(1, 2), slow(0, 1)])
@pytest.mark.parametrize("is_open", [False, slow(True)])
def test_one_offset_for_each_variable(seed, rank, is_open):
    tensor, signal, _ = uniform_cp(seed, rank=rank)
    offsets = 100 * np.random.default_rng(seed).normal(size=(10, 1))
    fit = pcp(tensor + offsets, "auto" if is_open else rank, center=(0, -1), random_state=0)
    assert fit.rank == rank and fit.n_iter < 500
    assert root_mean_square(host(fit.predict()) - signal - offsets) < 0.008
    assert "centred across mode 0 x mode 2" in fit.summary()


@pytest.mark.parametrize("function", [pcp, slow(ptucker), slow(pbtd)])
def test_scaling_adds_no_components(function, rng):
    factors = [rng.normal(size=(n, 2)) for n in (20, 12, 8)]
    factors[1] *= 10 ** rng.uniform(-1, 1, (12, 1))
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.1 * rng.normal(size=(20, 12, 8))
    fit = function(tensor, center=0, scale=1, random_state=0)
    assert np.sum(fit.effective_ranks, axis=0).tolist() == [2, 2, 2]
    assert host(fit.noise_std) == pytest.approx([0.1] * 12, rel=0.25)
