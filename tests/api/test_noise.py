"""Likelihoods, noise patterns and known errors, through the public functions."""

import pickle
from functools import cache, partial

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from scipy import special

from tensorly_pbtd import PCP, Priors, pbtd, pcp, ptucker
from tensorly_pbtd.data import tiles
from tests.support import error, host, slow, with_holes

SHAPE = (20, 16, 14)
CASES = {
    "pairs": {"noise": [0, (1, 2)]},
    "sigma": {},
    "student": {"likelihood": "student"},
    "power": {"likelihood": "power"},
    "poisson": {"likelihood": "poisson"},
    "rates": {"likelihood": "poisson", "constraints": "nonneg"},
    "negative_binomial": {"likelihood": "negative_binomial"},
    "bernoulli": {"likelihood": "bernoulli"},
}


def drawn(case, shape=SHAPE, seed=0):
    """Data of rank two, their expectation, the options that suit them, and the error to allow."""
    rng, options = np.random.default_rng(seed), dict(CASES.get(case, {}), random_state=0)
    draw = rng.standard_exponential if case in ("power", "rates") else rng.standard_normal
    if case in ("poisson", "negative_binomial"):  # so that a few counts do not dwarf the rest
        draw = partial(rng.uniform, -1, 1)
    signal = np.einsum("ir,jr,kr->ijk", *(draw((n, 2)) for n in shape))
    signal, noise = signal / signal.std(), rng.standard_normal(shape)
    if case == "bernoulli":
        mean = special.expit(4 * signal)
        return rng.random(shape) < mean, mean, options, 0.15
    if "likelihood" in options and case not in ("student", "power"):
        mean = 10 * signal if case == "rates" else np.exp(signal)
        spread = rng.gamma(4, 1 / 4, shape) if case == "negative_binomial" else 1
        return rng.poisson(mean * spread), mean, options, 0.3
    if case == "sigma":
        options["sigma"] = 10 ** rng.uniform(-1, 1, shape)
    std = {
        "pairs": rng.uniform(0.5, 2, (shape[0], 1, 1)) * 10 ** rng.uniform(-0.5, 1, shape[1:]),
        "sigma": options.get("sigma"),
        "student": np.where(rng.random(shape) < 0.05, 200, 1),
        "power": np.abs(signal) ** 0.75,
    }.get(case, 1)
    return signal + 0.1 * std * noise, signal, options, 0.04


@cache
def fitted(case):
    tensor, _, options, _ = drawn(case)
    return pcp(with_holes(tensor, 0.2), **options)


@pytest.mark.parametrize("case", CASES)
def test_rank_predictions_and_intervals_with_holes(case):
    (tensor, mean, options, allowed), fit = drawn(case), fitted(case)
    assert fit.likelihood == options.get("likelihood", "gaussian")
    assert len(fit.effective_ranks) == 2 and fit.converged
    assert error(fit.predict(), mean) < allowed
    low, high = map(host, fit.interval())
    assert 0.85 < np.mean((low <= mean) & (mean <= high)) < 0.999
    hidden = np.isnan(with_holes(tensor, 0.2))
    low, high = map(host, fit.interval(0.9, hidden, noise=True))
    assert np.mean((low <= tensor[hidden]) & (tensor[hidden] <= high)) > 0.85
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary() == fit.summary() and error(again.predict(), fit.predict()) == 0


@pytest.mark.parametrize("case", CASES)
def test_new_slices(case):
    (tensor, _, options, allowed), fit = drawn(case), fitted(case)
    sigma = {"sigma": options["sigma"][:6]} if case == "sigma" else {}
    scores = fit.transform(with_holes(tensor, 0.2)[:6], **sigma)
    assert error(scores, host(fit.factors[0])[:6]) < allowed / 2


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("function", "rank"), [(pbtd, "auto"), (ptucker, "auto"), (ptucker, 2)])
def test_the_other_models(case, function, rank):
    tensor, mean, options, allowed = drawn(case)
    fit = function(with_holes(tensor, 0.1), rank, **options)
    assert np.sum(fit.effective_ranks, axis=0).max() == 2
    assert error(fit.predict(), mean) < allowed


@pytest.mark.parametrize("case", [case if case == "student" else slow(case) for case in CASES])
@pytest.mark.parametrize("lazy", [False, slow(True)])
def test_chunks_change_nothing(case, lazy, monkeypatch):
    tensor, mean, options, _ = drawn(case)
    tensor, whole = with_holes(tensor, 0.2), fitted(case)
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 1500)
    fit = pcp(
        da.from_array(tensor, chunks=(10, 16, 9)) if lazy else tensor, 2, init=whole, **options
    )
    assert error(fit.predict(), whole.predict()) < 0.2 * error(whole.predict(), mean)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_large_data_are_searched_through_their_compression(case):
    tensor, mean, options, allowed = drawn(case, (110, 100, 100))
    fit = pcp(tensor, **options)
    assert len(fit.effective_ranks) == 2 and error(fit.predict(), mean) < allowed / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning")
@pytest.mark.parametrize("case", CASES)
def test_sampling_agrees_with_the_variational_fit(case):
    (tensor, mean, options, _), fit = drawn(case), fitted(case)
    sampling = {"inference": "sampling", "n_draws": 150, "n_chains": 2}
    sampled = pcp(with_holes(tensor, 0.2), 2, **options, **sampling)
    (ours, our_std), (theirs, their_std) = (f.predict(return_std=True) for f in (sampled, fit))
    assert error(ours, theirs) < 0.5 * error(theirs, mean)
    assert 0.8 < np.median(host(our_std) / host(their_std)) < 1.4


@pytest.mark.parametrize(
    ("case", "name", "value"),
    [("power", "power", 1.5), ("negative_binomial", "dispersion", 4), ("student", "dof", 2)],
)
def test_learnt_parameters(case, name, value):
    assert fitted(case).likelihood_parameters[name] == pytest.approx(value, rel=0.3)


@pytest.mark.parametrize("case", [slow("pairs"), "sigma", "student", slow("power")])
@pytest.mark.parametrize("unit", [1e-9, slow(1e12)])
def test_units_do_not_matter(case, unit):
    tensor, _, options, _ = drawn(case)
    fit = pcp(unit * with_holes(tensor, 0.2), **options)
    assert error(host(fit.predict()) / unit, fitted(case).predict()) < 1e-3
    assert host(fit.noise_std) / unit == pytest.approx(host(fitted(case).noise_std), rel=0.02)


def test_sigma_is_relative_and_infinity_is_missing():
    tensor, _, options, _ = drawn("sigma")
    hidden = np.isnan(with_holes(tensor, 0.2))
    sigma = np.where(hidden, np.inf, 1e3 * options["sigma"])
    fit = pcp(np.where(hidden, 1e9, tensor), sigma=sigma, random_state=0)
    assert error(fit.predict(), fitted("sigma").predict()) < 1e-3
    assert host(fit.noise_std)[~hidden] == pytest.approx(0.1 * options["sigma"][~hidden], rel=0.05)


def test_constant_fibres_cannot_take_infinite_weight():
    tensor, signal, options, _ = drawn("pairs")
    filled = np.add.outer(np.arange(16), np.arange(14)) < 5
    tensor[:, filled] = 0
    fit = pcp(tensor, 2, **options)
    assert error(host(fit.predict())[:, ~filled], signal[:, ~filled]) < 0.05


def test_modes_of_a_pattern_by_name():
    tensor = xr.DataArray(drawn("pairs")[0], dims=("sample", "em", "ex"))
    estimator = PCP(2, noise=["sample", ("ex", "em")], random_state=0).fit(tensor)
    assert estimator.decomposition_.posterior.noise.modes == (0, (1, 2))


@pytest.mark.parametrize("case", ["gaussian", "bernoulli", *map(slow, list(CASES)[:-1])])
def test_auto(case):
    tensor, _, options, _ = drawn(case)
    name, modes = options.pop("likelihood", "gaussian"), tuple(options.pop("noise", ()))
    fit = pcp(tensor, likelihood="auto", **options)
    assert (fit.likelihood, fit.posterior.noise.modes) == (name, modes)
    assert f"likelihood chosen: {name}" in fit.summary()


@pytest.mark.parametrize(
    ("case", "advice"),
    [
        ("gaussian", None),
        ("pairs", "noise=[0, (1, 2)]"),
        ("student", "student"),
        ("power", "power"),
        ("rates", "poisson"),
        ("bernoulli", "bernoulli"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_default_says_what_to_try(case, advice):
    lines = pcp(drawn(case)[0], 2, random_state=0).summary().splitlines()
    lines = [line for line in lines if "try " in line]
    assert [advice in line for line in lines] == ([True] if advice else [])


@pytest.mark.parametrize(
    ("name", "value"), [("poisson", -1), ("negative_binomial", 0.5), ("bernoulli", 2)]
)
@pytest.mark.parametrize(
    "kind", [tl.tensor, lambda x: da.from_array(x, chunks=3), np.asfortranarray]
)
def test_the_first_impossible_value_is_named(name, value, kind):
    tensor = np.ones((6, 5, 4))
    tensor[0, 0, 0], tensor[3, 4, 1], tensor[4, 0, 0] = np.nan, value, -7
    with pytest.raises(ValueError, match=rf"{name}.* {value} at \(3, 4, 1\)"):
        pcp(kind(tensor), likelihood=name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "cauchy"}, "likelihood.*student"),
        ({"likelihood": "poisson", "noise": [0]}, "does not combine with noise"),
        ({"likelihood": "bernoulli", "sigma": 2.0}, "does not combine with sigma"),
        ({"likelihood": "bernoulli", "constraints": "nonneg"}, "wholly non-negative"),
        ({"likelihood": "student", "constraints": "orthogonal"}, "student.*orthogonal"),
        (
            {"sigma": 1.0, "priors": Priors(concentration=[np.ones((6, 2)), None, None])},
            "concentration",
        ),
        ({"noise": [(0, 1, 2)]}, "noise"),
        ({"noise": [(0, 3)]}, "noise"),
        ({"sigma": np.ones(5)}, "sigma.*shape"),
        ({"sigma": np.array([1, 0, 1, 1])}, "sigma"),
        ({"sigma": np.array([1, -1, 1, 1])}, "sigma"),
        ({"sigma": np.array([1, np.nan, 1, 1])}, "sigma"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pcp(np.ones((6, 5, 4)), 2, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", [slow(case) if case != "rates" else case for case in CASES])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_constant_data(case, value):
    fit = pcp(np.full((6, 5, 4), value), random_state=0, **CASES[case])
    assert host(fit.predict()) == pytest.approx(value, abs=0.55)
    assert np.isfinite([host(end) for end in fit.interval(noise=True)]).all()
