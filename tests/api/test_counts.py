"""Exposures, the ceiling on a log rate, and the spread of overdispersed counts."""

import numpy as np
import pytest
from scipy import stats

from tensorly_pbtd import PCP, complete, pcp, ptucker, select_rank
from tensorly_pbtd.data.entries import Entries
from tensorly_pbtd.parts.likelihoods.negative_binomial import NegativeBinomial
from tensorly_pbtd.parts.likelihoods.poisson import Poisson
from tests.support import coverage, error, host, slow, with_holes

SHAPE = (16, 12, 8)


def sequenced(positive, unit=1.0):
    """Counts, their depths, and the rate at a depth of one."""
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 2)) ** 2 if positive else rng.normal(size=(n, 2)) for n in SHAPE]
    terms = np.einsum("ir,jr,kr->ijk", *factors)
    rate = terms / unit if positive else np.exp(terms / 2)
    depth = unit * 10 ** rng.uniform(1, 3, (SHAPE[0], 1, SHAPE[2]))
    return rng.poisson(rate * depth).astype(float), depth, rate


@pytest.mark.parametrize("additive", [False, True])
def test_the_likelihood_is_that_of_the_exposed_rate(additive, rng):
    counts, exposure, mean = 1.0 * rng.poisson(5, 9), rng.uniform(0.1, 9, 9), rng.uniform(0.2, 2, 9)
    rate = exposure * (mean if additive else np.exp(mean))
    cases = {Poisson: stats.poisson(rate), NegativeBinomial: stats.nbinom(3, 3 / (3 + rate))}
    for kind, wanted in cases.items():

        def slopes(step=0.0, spread=0.0, kind=kind):
            entries = Entries(counts, np.True_, (0,), (), exposure, mean + step, spread + 0 * mean)
            family, parameters = kind(additive=additive), {"dispersion": 3.0}
            value, *others = family.slopes(entries, parameters)
            return value + family.constant(entries, parameters), *others

        value, gradient, weight = slopes()
        assert value == pytest.approx(wanted.logpmf(counts), abs=1e-3)
        assert gradient == pytest.approx((slopes(1e-6)[0] - value) / 1e-6, rel=1e-3, abs=1e-3)
        assert weight == pytest.approx((value - slopes(0, 1e-6)[0]) / 5e-7, rel=2e-2)


@pytest.mark.parametrize(
    ("positive", "unit", "options"),
    [
        (False, 1, {}),
        (True, 1e6, {}),
        slow(True, 1e-6, {"likelihood": "auto"}),
        slow(False, 1, {"inference": "sampling", "n_draws": 100}),
        slow(True, 1e3, {"inference": "sampling", "n_draws": 100}),
    ],
)
def test_the_decomposition_is_of_the_rate_and_predictions_are_of_counts(positive, unit, options):
    counts, depth, rate = sequenced(positive, unit)
    options = {"likelihood": "poisson", "constraints": "nonneg" if positive else None} | options
    fit = pcp(with_holes(counts, 0.2), exposure=depth, random_state=0, **options)
    assert fit.rank == 2 and error(host(fit) if positive else np.exp(host(fit)), rate) < 0.06
    assert error(fit.predict(), rate * depth) < 0.04
    assert 0.88 < coverage(fit.interval(), rate * depth) < 0.99
    with pytest.raises(ValueError, match="exposure must be given"):
        fit.transform(counts[:2])


@pytest.mark.slow
def test_the_other_functions_take_an_exposure():
    counts, depth, rate = sequenced(positive=True)
    options = {
        "exposure": depth,
        "likelihood": "poisson",
        "constraints": "nonneg",
        "random_state": 0,
    }
    filled = complete(holed := with_holes(counts, 0.3), **options)
    assert error(filled.filled, rate * depth) < 0.1
    assert coverage((filled.low, filled.high), counts, np.isnan(holed)) > 0.9
    assert select_rank(counts, range(1, 4), **options).rank == 2
    estimator = PCP(2, **options).fit(counts)
    scores = estimator.transform(counts[3], exposure=depth[3])
    assert error(scores, host(estimator.decomposition_.factors[0])[3:4]) < 0.01


def test_an_exposure_may_be_unknown_or_zero_where_nothing_was_counted():
    counts, depth, _ = sequenced(positive=True)
    counts[0, :, 0], depth[0, :, 0], counts[1, :, 0], depth[1, :, 0] = np.nan, np.nan, 0, 0
    fit = pcp(counts, 2, likelihood="poisson", constraints="nonneg", exposure=depth, random_state=0)
    at_depth = host(fit.predict()) / host(fit)
    assert at_depth[0, :, 0] == pytest.approx(stats.gmean(depth[depth > 0]), rel=1e-5)
    assert not at_depth[1, :, 0].any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exposure": -1.0}, "not its logarithm"),
        ({"exposure": np.inf}, "zero or positive"),
        ({"exposure": [1, np.nan]}, r"NaN at \(0, 0, 1\)"),
        ({"exposure": [1, 0]}, r"zero at \(0, 0, 1\)"),
        ({"exposure": np.ones(3)}, "broadcast"),
        ({"exposure": 2, "sigma": 1}, "only one"),
        ({"exposure": 2, "likelihood": "gaussian"}, "exposure does not combine with likelihood"),
        ({"exposure": 2, "likelihood": "bernoulli"}, "exposure does not combine with likelihood"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        pcp(np.ones((4, 3, 2)), 1, **{"likelihood": "poisson"} | options)


def test_the_interval_of_an_overdispersed_count():
    rates, tails = np.array([0.5, 30, 4000]), np.array([[0.05], [0.95]])
    found = NegativeBinomial().observation_interval((rates, 0 * rates), 0, {"dispersion": 2.0}, 0.9)
    assert np.array_equal(found, stats.nbinom.ppf(tails, 2, 2 / (2 + rates)))


@pytest.mark.filterwarnings("ignore:.*(nothing observed|close to the noise)")
def test_predictions_in_an_empty_slice_keep_the_size_of_the_counts(rng):
    log_rate = np.einsum("i,j,k->ijk", *(rng.normal(size=n) for n in SHAPE))
    counts = rng.poisson(np.exp(np.minimum(3 * log_rate, 7))).astype(float)
    counts[0] = np.nan
    fit = pcp(counts, 1, likelihood="negative_binomial", random_state=0)
    assert host(fit.predict()).max() < 10 * np.nanmax(counts) > host(fit.interval()[1])[0].max()


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["negative_binomial", "poisson"])
def test_sparse_microbiome_counts(data_folder, likelihood):
    counts = np.load(data_folder / "studies" / "shao.npz")["counts"]
    with pytest.warns(UserWarning, match="far above every count"):
        fit = pcp(counts, 3, likelihood=likelihood, random_state=0)
    predicted = host(fit.predict())
    assert predicted.max() < 20 * np.nanmax(counts)
    assert np.median(predicted[np.isnan(counts)]) < np.nanmean(counts)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 6))])
def test_small_binary_data_are_said_to_be_faint(seed):
    rng = np.random.default_rng(seed)
    odds = np.einsum(
        "abc,ia,jb,kc->ijk", *map(rng.standard_normal, [(2,) * 3, (12, 2), (10, 2), (8, 2)])
    )
    ones = rng.logistic(size=odds.shape) < 3 * odds / odds.std()
    with pytest.warns(UserWarning, match="close to the noise"):
        ptucker(1.0 * ones, likelihood="bernoulli", random_state=0)
