import dataclasses
import tracemalloc

import numpy as np
import pytest
import tensorly as tl

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd
from tests.support import error, host, nonnegative_cp, slow, variational_only, with_holes

RANKS = [(2, 2, 2), (2, 2, 1), (1, 1, 1)]


@pytest.fixture(scope="module")
def tensor():
    return host(random_btd((10, 9, 8), RANKS, snr_db=20, random_state=3)[0])


@pytest.mark.parametrize(
    ("constraints", "missing"),
    [
        (None, 0),
        (None, 0.4),
        slow("normal", 0),
        slow("normal", 0.4),
        slow(["orthogonal", "normal", None], 0.2),
        ("nonneg", 0.2),
    ],
)
def test_moments_match_the_samples(tensor, constraints, missing):
    if constraints == "nonneg":
        fit = pcp(
            with_holes(nonnegative_cp((9, 8, 7), 2, 0.5)[0], missing),
            3,
            constraints="nonneg",
            random_state=0,
        )
    else:
        fit = pbtd(
            with_holes(tensor, missing),
            [*RANKS, (1, 1, 1)],
            constraints=constraints,
            random_state=0,
        )
    draws = fit.sample(4000 if constraints == "nonneg" else 1500, random_state=0)  # heavy tails
    signals = np.array([host(draw) for draw in draws])
    mean, std = map(host, fit.predict(return_std=True))
    assert np.abs((signals.mean(0) - mean) / std).max() < 0.12
    np.testing.assert_allclose(signals.std(0), std, rtol=0.12)
    assert np.mean(signals.var(0) / std**2) == pytest.approx(1, abs=0.02)
    factors = np.array([host(draw.factors[0]) for draw in draws])
    if constraints is None:
        np.testing.assert_allclose(factors[0, :, :2].T @ factors[0, :, :2], np.eye(2), atol=1e-10)
    if constraints in ("normal", "nonneg") or not missing:
        stds = variational_only(fit).posterior.factor_stds
        np.testing.assert_allclose(factors.std(0), host(stds[0]), rtol=0.1)
        gram = np.mean(factors.swapaxes(1, 2) @ factors, axis=0)
        np.testing.assert_allclose(gram, host(fit.posterior.factor_second_moments[0]), atol=0.06)


@pytest.mark.parametrize("missing", [0, 0.5])
@pytest.mark.parametrize("snr", [0, slow(20)])
@pytest.mark.parametrize(
    ("function", "ranks", "rank"),
    [
        (pcp, [(1, 1, 1)] * 4, 4),
        (ptucker, [(4, 3, 3)], (4, 3, 3)),
        (pbtd, [(3, 3, 3)] * 2, [(3, 3, 3)] * 2),
    ],
)
def test_intervals_cover(function, ranks, rank, snr, missing, rng):
    noisy, truth = random_btd((30, 30, 30), ranks, snr_db=snr, random_state=1)
    fit, signal = function(with_holes(noisy, missing), rank, random_state=0), host(truth)
    low, high = map(host, fit.interval())
    assert 0.90 < np.mean((low < signal) & (signal < high)) < 0.98
    fresh = signal + np.std(host(noisy) - signal) * rng.normal(size=signal.shape)
    low, high = map(host, fit.interval(noise=True))
    assert 0.93 < np.mean((low < fresh) & (fresh < high)) < 0.97


@pytest.mark.parametrize("level", [0.5, 0.99])
@pytest.mark.parametrize("noise", [False, True])
def test_intervals_hold_their_level_of_the_samples(level, noise, rng):
    # So few entries that the signal's variance is a large part of an observation's.
    fit = pcp(random_btd((5, 4, 4), 1, n_blocks=2, snr_db=25, random_state=1)[0], 2, random_state=0)
    draws = np.array([host(draw) for draw in fit.sample(1500, random_state=0)])
    draws += noise * fit.noise_std * rng.normal(size=draws.shape)
    low, high = map(host, fit.interval(level, noise=noise))
    assert np.mean((low < draws) & (draws < high)) == pytest.approx(level, abs=0.02 * (1.2 - level))


def test_holes_widen_the_cores_error_bars():
    """With a fifth of the entries, a weight is the root of five times less certain."""
    noisy = random_btd((24, 22, 20), 1, n_blocks=2, snr_db=20, random_state=0)[0]
    fits = [pcp(with_holes(noisy, share), 2, random_state=0) for share in (0, 0.8)]
    whole, holed = (host(fit.posterior.core.std) / fit.noise_std for fit in fits)
    np.testing.assert_allclose(holed / whole, 5**0.5, rtol=0.2)


@pytest.mark.parametrize("options", [{}, {"constraints": "normal", "noise": (0, 1)}])
def test_every_form_of_indices(tensor, options):
    fit = pbtd(with_holes(tensor, 0.1), RANKS, random_state=0, **options)
    whole, chosen = host(fit.interval(noise=True)[0]), tensor > 0.1
    for key in (
        chosen,
        np.nonzero(chosen),
        np.s_[3, :, -1],
        2,
        (1, 2, 3),
        np.s_[..., :0],
        np.ix_([0, 2], [1], [3, 4]),
    ):
        np.testing.assert_allclose(
            host(fit.interval(indices=key, noise=True)[0]), whole[key], atol=1e-12
        )
    np.testing.assert_allclose(host(fit.predict(np.argwhere(chosen))), host(fit)[chosen])
    for bad in ([(0, 0)], [(0, 0, 8)], [(0.0, 0.0, 0.5)], chosen[0]):
        with pytest.raises(IndexError):
            fit.predict(bad)
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        fit.interval(95)


def test_indices_form_nothing_the_size_of_the_tensor():
    big = host(random_btd((120, 110, 100), 2, n_blocks=2, snr_db=10, random_state=0)[0])
    fit = pbtd(big, 2, n_blocks=2, random_state=0)
    fit.predict([(0, 0, 0)])
    tracemalloc.start()
    fit.interval(indices=[(0, 1, 2), (5, 6, 7)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < big.size


def test_what_lies_under_the_mask_has_no_effect(tensor, rng):
    observed = rng.random((10, 1, 8)) < 0.95
    assert not observed.all()
    expected = pbtd(np.where(observed, tensor, np.nan), RANKS, random_state=0)
    spoiled = np.where(observed, tensor, np.inf)
    hidden = np.ma.array(spoiled, mask=np.broadcast_to(~observed, tensor.shape))
    for data, mask in (
        (spoiled, observed),
        (tl.tensor(spoiled), tl.tensor(1.0 * observed)),
        (hidden, None),
    ):
        assert pbtd(data, RANKS, mask=mask, random_state=0).elbo_history == expected.elbo_history
    assert (
        pcp(tensor, 2, mask=np.ones(8), random_state=0).elbo == pcp(tensor, 2, random_state=0).elbo
    )


@pytest.mark.slow
def test_bands_and_ninety_percent_missing():
    noisy, truth = random_btd((30, 30, 30), 1, n_blocks=3, snr_db=20, random_state=0)
    band = np.abs(np.subtract.outer(np.arange(30), np.arange(30))) < 6
    assert error(pcp(np.where(band, np.nan, host(noisy)), 5, random_state=0), truth) < 0.02
    assert error(pcp(with_holes(noisy, 0.9), 5, random_state=0), truth) < 0.05


@pytest.mark.parametrize("constraints", [None, "normal"])
def test_an_empty_slice_follows_the_prior(constraints):
    noisy = host(random_btd((20, 12, 12), 1, n_blocks=2, snr_db=20, random_state=0)[0])
    noisy[4] = np.nan
    with pytest.warns(UserWarning, match=r"Mode 0 has nothing observed in 1 of its slices \(4\)"):
        fit = pcp(noisy, 2, constraints=constraints, random_state=0)
    np.testing.assert_allclose(host(fit.factors[0])[4], 0, atol=1e-8)
    np.testing.assert_allclose(host(fit.posterior.factor_stds[0])[4], 20**-0.5, rtol=0.1)
    std = host(fit.predict(return_std=True)[1])
    assert np.sqrt(np.mean(std[4] ** 2)) == pytest.approx(np.nanstd(noisy), rel=0.25)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_transform_returns_the_fitted_loadings(tensor, missing):
    tensor = with_holes(tensor, missing)
    fit = pbtd(tensor, RANKS, tol=1e-10, random_state=0)
    for mode in range(3):
        np.testing.assert_allclose(
            host(fit.transform(tensor, mode)), host(fit.factors[mode]), atol=1e-4
        )
    np.testing.assert_allclose(
        host(fit.transform(tensor[:, 2], 1)), host(fit.factors[1])[[2]], atol=1e-4
    )
    with pytest.raises(ValueError, match="must match the fitted shape"):
        fit.transform(tensor[:, 1:])


@pytest.mark.parametrize("missing", [0, 0.6])
def test_new_slices_have_honest_errors(missing):
    noisy, truth = random_btd((200, 15, 14), 1, n_blocks=2, snr_db=10, random_state=0)
    fit = pcp(host(noisy)[:100], 2, random_state=0)
    loadings, std = map(
        host, fit.transform(with_holes(host(noisy)[100:], missing), return_std=True)
    )
    scores = (loadings - host(fit.transform(host(truth)[100:]))) / std
    assert scores.std() == pytest.approx(1, abs=0.15)


def test_the_posterior_is_immutable(tensor):
    fit = pcp(tensor, 2, random_state=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.posterior.core.mean = 0
    if tl.get_backend() == "numpy":
        with pytest.raises(ValueError, match="read-only"):
            fit.posterior.factors[0].std[0] = 1


def test_changed_means_are_never_paired_with_old_moments(tensor):
    for fit in (pcp(tensor, 2, random_state=0), pbtd(tensor, RANKS, random_state=0)):
        before = fit.interval()[0]
        fit.normalize()
        assert error(fit.interval()[0], before) == 0
        with pytest.raises(ValueError, match="changed after the fit"):
            fit.transform(tensor)
        fit.mode_dot(tl.tensor(np.eye(9)[::-1].copy(), **tl.context(fit.factors[1])), 1, copy=False)
        for method in (fit.predict, fit.interval, fit.prune, lambda fit=fit: fit.posterior):
            with pytest.raises(ValueError, match="changed after the fit"):
                method()
        assert "changed since the fit" in repr(fit)


def test_xarray_labels_are_shown_and_escaped(tensor):
    xarray = pytest.importorskip("xarray")
    labelled = xarray.DataArray(tensor, dims=["<b>sample", "time", "probe"])
    fit = pcp(labelled, 2, noise="time", mask=labelled.time != 99, random_state=0)
    assert "<b>sample (10)" in fit.summary() and "along time" in fit.summary()
    assert "&lt;b&gt;sample" in fit._repr_html_() and "<b>" not in fit._repr_html_()
