"""``inference="bootstrap"``, and the check that every ordinary fit makes of its own bars."""

import pickle
import re
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from scipy import stats

import matlab_bridge as mb
from tensorly_pbtd import PCP, pbtd, pcp, ptucker, random_btd
from tensorly_pbtd.models.blocks.refits import Refits
from tensorly_pbtd.models.samples import Samples
from tensorly_pbtd.results.agreement import match_blocks
from tensorly_pbtd.results.alignment import align_refit
from tensorly_pbtd.results.posterior import mean_terms
from tests.support import error, host, nonnegative_cp, root_mean_square, slow, with_holes

BOOTSTRAP = {"inference": "bootstrap", "random_state": 0}
LOADINGS = [np.linalg.qr(np.random.default_rng(n).normal(size=(n, 2)))[0] for n in (14, 30)]


def subjects(seed, count=40, wobble=0.3):
    """Each subject has its own version of the second mode's loadings."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(count, 1, 2)) * [3, 2]
    own = LOADINGS[0] + wobble * rng.normal(size=(count, 14, 2)) / 14**0.5
    return (scores * own) @ LOADINGS[1].T + 0.01 * rng.normal(size=(count, 14, 30))


def std_of(fit, mode=1):
    return root_mean_square(host(fit.posterior.factor_stds[mode]))


@pytest.fixture(scope="module")
def fits():
    return pcp(1e7 * subjects(0), 2, random_state=0), pcp(1e7 * subjects(0), 2, **BOOTSTRAP)


@pytest.fixture(scope="module")
def true_std():
    """The spread of the loadings over fresh studies."""
    found = [host(pcp(subjects(seed), 2, random_state=0).factors[1]) for seed in range(1, 13)]
    return root_mean_square([u * np.sign(np.sum(u * LOADINGS[0], 0)) - LOADINGS[0] for u in found])


def test_the_bars_are_the_spread_over_fresh_studies(fits, true_std):
    assert std_of(fits[0]) < true_std / 4 and 0.85 < std_of(fits[1]) / true_std < 1.5


def test_an_ordinary_fit_says_about_how_narrow_its_bars_are(fits, true_std):
    times = float(re.search(r"about (\S+) times too narrow.*bootstrap", str(fits[0]))[1])
    assert 0.8 < times * std_of(fits[0]) / true_std < 2
    lazy = pcp(da.from_array(subjects(0), (7, 5, 30)), 2, random_state=0)
    assert lazy._fit.narrowness == pytest.approx(fits[0]._fit.narrowness, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"noise": [0]}, slow({"likelihood": "student"})])
def test_the_check_is_silent_where_the_model_is_right(options):
    for seed in range(3):
        fit = pcp(with_holes(subjects(seed, wobble=0), 0.1 * seed), 2, random_state=0, **options)
        assert "error bars: the model's\n" in str(fit)


def test_the_means_stay_and_no_bar_shrinks(fits):
    plain, wide = fits
    assert wide.elbo == plain.elbo and error(wide, plain) == 0
    for ours, theirs in zip(wide.posterior.factor_stds, plain.posterior.factor_stds, strict=True):
        assert np.all(host(ours) >= host(theirs))
    (_, ours), (_, theirs) = (map(host, f.predict(return_std=True)) for f in (wide, plain))
    assert np.all(ours >= theirs) and np.median(ours / theirs) > 2
    assert "bootstrap over 40 samples along mode 0" in str(wide) and "24 of 24" in str(wide)


def test_draws_and_intervals_carry_the_spread(fits):
    draws = fits[1].sample(96, random_state=0)
    spread = np.std([host(draw.factors[1]) for draw in draws], axis=0)
    assert root_mean_square(spread) == pytest.approx(std_of(fits[1]), rel=0.25)
    low, high = map(host, fits[1].interval(0.6827))
    spread = np.std([host(draw) for draw in draws], axis=0)
    assert np.median(2 * spread / (high - low)) == pytest.approx(0.9, abs=0.15)


def test_replicates_are_drawn_together_by_their_labels(rng):
    names = [f"s{n}" for n in range(64)]
    tensor = xr.DataArray(
        np.repeat(subjects(0, 16), 4, axis=0), {"dim_0": names}, ["dim_0", "a", "b"]
    )
    subject = pd.Series(np.arange(64) // 4, names).iloc[rng.permutation(64)]
    apart, together = (pcp(tensor, 2, resample=r, **BOOTSTRAP) for r in ("dim_0", subject))
    assert "over 16 samples" in str(together) and 1.6 < std_of(together) / std_of(apart) < 2.8


def test_few_samples():
    assert "24 runs of slices along mode 2" in str(pcp(subjects(0, 5), 2, **BOOTSTRAP))
    with pytest.warns(UserWarning, match="bars are the model's"):
        assert "error bars: the model's" in str(pcp(subjects(0, 5)[:, :9, :9], 2, **BOOTSTRAP))
    with pytest.warns(UserWarning, match="only 5 samples"):
        pcp(subjects(0, 5), 2, resample=0, **BOOTSTRAP)


def test_a_component_that_refits_lose_has_wide_bars(rng):
    factors = [rng.random((n, 2)) for n in (20, 12, 10)]
    factors[0][:, 1] = np.eye(20)[3]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.01 * rng.normal(size=(20, 12, 10))
    fit = pcp(tensor, 3, **BOOTSTRAP)
    always, sometimes, never = fit._fit.bootstrap.recurrence
    assert (always, never) == (24, 0) and 11 <= sometimes <= 20 and f"{sometimes} of 24" in str(fit)
    std = host(fit.posterior.factor_stds[1])
    assert std[:, 1].mean() > 0.1 > 0.01 > std[:, 0].mean()
    assert np.array_equal(host(fit.prune().posterior.factor_stds[1]), std[:, :2])


@pytest.mark.parametrize("constraints", [None, "normal", "nonneg"])
def test_alignment_undoes_order_sign_scale_and_rotation(constraints, rng):
    tensor = np.abs(random_btd((14, 12, 10), (2, 2, 1), n_blocks=2, random_state=0)[0])
    main = pbtd(tensor, (2, 2, 1), n_blocks=2, constraints=constraints, random_state=0)._fit
    orders = [np.array([3, 2, 0, 1]), np.array([2, 3, 1, 0]), np.array([1, 0])]
    signs = [1] if constraints == "nonneg" else [-1, 1]
    moved = main.selected(
        orders, [rng.choice(signs, len(o)) * rng.uniform(1, 9, len(o)) for o in orders]
    )
    partners = match_blocks(main, moved, [1, 2]).partners
    aligned, terms = (
        align_refit(main, moved, partners, 0, np.arange(14)),
        mean_terms(main.posterior),
    )
    assert error(aligned, terms) < 1e-9
    if constraints != "normal":  # whose columns' scales change what the nearest rotation is
        np.testing.assert_allclose(
            np.vstack(aligned.factors[:2]), np.vstack(terms.factors[:2]), atol=0.02
        )


def counts():
    return np.random.default_rng(0).poisson(60 * nonnegative_cp((16, 12, 10), 2, 0)[1])


def vast():
    return sparse.COO(np.array(np.nonzero(counts())), counts()[counts() > 0], (16, 3000, 3000))


def measurements():
    return nonnegative_cp((16, 12, 10), 2, 0.05)[0]


def held():
    return {"init": pcp(measurements(), 2, random_state=0), "fixed_modes": [0, 2]}


CALLS = {
    "tucker": lambda **more: ptucker(with_holes(measurements(), 0.2), 3, **more),
    "found": lambda **more: pbtd(measurements().astype("float32"), **more),
    "sparse counts": lambda **more: pcp(
        vast(), 2, likelihood="poisson", constraints="nonneg", **more
    ),
    "sparse": lambda **more: pcp(vast(), 2, **more),
    "lazy": lambda **more: pcp(da.from_array(measurements(), 8), 2, center=0, scale=1, **more),
    "fixed": lambda **more: pcp(measurements(), 2, **held(), **more),
    "bounded": lambda **more: pcp(measurements(), 2, constraints=["uniform", "expo", None], **more),
    "orthogonal": lambda **more: pcp(
        measurements(), 2, constraints=["orthogonal", None, None], **more
    ),
    "smooth": lambda **more: pcp(measurements(), 2, smooth=[0, 1], likelihood="auto", **more),
    "unmixed": lambda **more: pbtd(mixtures(), (2, 2, 1), n_blocks=2, sum_to_one=2, **more),
}


def mixtures():
    rng = np.random.default_rng(0)
    share = np.outer(np.linspace(0, 1, 16), np.linspace(0, 1, 12))[..., None]
    return (
        share * rng.random(10) + (1 - share) * rng.random(10) + 0.01 * rng.normal(size=(16, 12, 10))
    )


@pytest.mark.parametrize("name", ["tucker", *map(slow, list(CALLS)[1:])])
def test_every_kind_of_fit_is_resampled_and_saved(name, tmp_path):
    plain, wide = CALLS[name](random_state=0), CALLS[name](n_draws=8, **BOOTSTRAP)
    assert wide.elbo == plain.elbo and "8 of 8" in str(wide)
    where = [(1, 2, 3), (4, 5, 6), (15, 0, 9), (7, 7, 7), (9, 3, 1)]
    ratio = host(wide.predict(where, True)[1]) / host(plain.predict(where, True)[1])
    assert ratio.min() >= 1 and wide._fit.bootstrap.factors[0].std(0).any()
    # Gaussian noise of one level is far from the truth in a tensor that is nearly all zeros.
    assert (np.median(ratio) > 6) == (name == "sparse")
    mb.save_decomposition(tmp_path / "fit.mat", wide)
    for copy in (mb.load_decomposition(tmp_path / "fit.mat"), pickle.loads(pickle.dumps(wide))):
        assert str(copy) == str(wide) and std_of(copy) == std_of(wide)
        assert np.array_equal(
            host(copy.sample(1, 0)[0].factors[1]), host(wide.sample(1, 0)[0].factors[1])
        )


def test_tables_and_plots_name_their_bars(fits):
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    for fit, words in zip(fits, ("model", "bootstrap"), strict=True):
        assert (
            words in fit.to_pandas()[1].attrs["error_bars"] and words in fit.to_xarray().error_bars
        )
        assert words in fit.plot().get_suptitle()
    assert (
        fits[1].to_pandas()[1]["component 0 std"].tolist()
        == host(fits[1].posterior.factor_stds[1])[:, 0].tolist()
    )
    plt.close("all")


def test_the_number_of_refits(engine_only, monkeypatch):
    calls, refit = [], Refits.fit
    monkeypatch.setattr(Refits, "fit", lambda *given: calls.append(1) or refit(*given))
    pickle.loads(pickle.dumps(PCP(1, **BOOTSTRAP))).fit(measurements())
    assert len(calls) == 24


def test_each_sample_is_drawn_equally_often_and_halves_are_disjoint(rng):
    samples = Samples(0, rng.permutation(np.arange(21) // 3))
    assert np.bincount(np.concatenate(list(samples.draw_resamples(9, rng)))).tolist() == [9] * 21
    one, other = (set(samples.owners[half]) for half in samples.draw_halves(rng))
    assert one | other == set(range(7)) and not one & other


@pytest.mark.parametrize(
    ("resample", "message"),
    [
        (3, "resample"),
        ([0, 1], "each of the 16 slices"),
        ([0, 1] * 8, "gives 2 samples"),
        ([*range(15), None], "no label for the slices 15"),
    ],
)
def test_refusals(resample, message):
    with pytest.raises(ValueError, match=message):
        pcp(measurements(), 2, resample=resample, **BOOTSTRAP)


def test_refits_are_combined_with_the_models_bars_as_documented(fits):
    """Made-up refits lie at a known distance on either side of the fit."""
    fit = fits[1]._fit
    own = [q.std for q in replace(fit, bootstrap=None).marginals.factors]
    sides = np.resize([1, -1], (8, 1, 1))
    times = 1.0, 3.0, 0.1
    drawn = [u + sides * n * std for u, n, std in zip(fit.terms.factors, times, own, strict=True)]
    refits = replace(fit.bootstrap, factors=tuple(drawn), core=np.tile(fit.terms.core, (8, 1)))
    squares = fit.terms.factors[0] ** 2
    n_samples = np.median(squares.sum(0) ** 2 / np.sum(squares**2, 0))
    student = stats.t.ppf(0.975, 1 / (1 / 8 + 1 / (n_samples - 1))) / stats.norm.ppf(0.975)
    assert student > 1.2

    found = replace(fit, bootstrap=refits).marginals.factors
    for q, std, ratio in zip(found, own, (np.hypot(1, student), 3 * student, 1), strict=True):
        np.testing.assert_allclose(q.std, ratio * std, rtol=1e-6)
