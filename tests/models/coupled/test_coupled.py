"""``pcoupled``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from scipy import special, stats
from scipy.io import loadmat

import matlab_bridge as mb
from tensorly_pbtd import Priors, pcoupled, pcp
from tensorly_pbtd.models.coupled import problem
from tests.support import coverage, error, host, root_mean_square, slow, with_holes

PATTERN = [(0, 1), (1, 0), (1, 1), (1, 1)]
NAMES = np.array([f"s{n}" for n in range(40)])


def study(seed=0, count=40, own=(0, 1, 3), draw="standard_normal", noise=0.3):
    """A tensor and a matrix in units far apart, their signals, and the scores."""
    fixed, rng = getattr(np.random.default_rng(99), draw), np.random.default_rng(seed)
    scores = getattr(rng, draw)((count, 6))
    signals = [
        np.einsum("ir,jr,kr->ijk", scores[:, :3], fixed((12, 3)), fixed((10, 3))),
        1e4 * scores[:, own] @ fixed((3, 25)),
    ]
    noisy = [s + noise * s.std() * rng.normal(size=s.shape) for s in signals]
    return noisy, signals, scores


def pattern(fit):
    return sorted(map(tuple, (fit.explained > 0).astype(int).tolist()))


def labelled(tensors, first, second):
    cube = xr.DataArray(
        tensors[0], {"who": NAMES, "arm": ("who", np.arange(40) % 2)}, ["who", "a", "b"]
    )
    return {"cube": cube[first], "table": pd.DataFrame(tensors[1], NAMES).iloc[second]}


@pytest.fixture(scope="module")
def fit():
    return pcoupled(labelled(study()[0], slice(34), slice(None, 7, -1)), random_state=0)


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        ("standard_normal", {}),
        ("standard_exponential", {"center": 0}),
        slow("standard_exponential", {"constraints": "nonneg"}),
        slow("standard_normal", {"noise": {0: [1]}, "likelihood": {1: "student"}}),
        slow("standard_normal", {"center": {1: 0}, "scale": 1, "smooth": {0: 2}}),
        slow("standard_normal", {"rank": "stable", "n_draws": 8}),
    ],
)
def test_shared_and_private_components_are_found(draw, options):
    tensors, signals, _ = study(draw=draw)
    found = pcoupled([with_holes(tensors[0], 0.1), tensors[1]], random_state=0, **options)
    assert pattern(found) == PATTERN and found.converged
    assert np.all(np.diff(found.elbo_history) > -1e-6)
    assert all(error(a, b) < 0.16 for a, b in zip(found.predict(), signals, strict=True))
    assert ("bootstrap" in str(found)) == ("rank" in options)


def test_unrelated_data_share_nothing_and_keep_their_own_fits():
    tensors = study(own=(3, 4, 5))[0]
    found = pcoupled(tensors, random_state=0)
    assert pattern(found) == [(0, 1)] * 3 + [(1, 0)] * 3
    for own, tensor in zip(found, tensors, strict=True):
        assert error(own.predict(), pcp(tensor, random_state=0).predict()) < 0.03


def test_units_and_orders_change_nothing(rng):
    tensors, order = study()[0], rng.permutation(40)
    one = pcoupled(tensors, random_state=0)
    other = pcoupled(
        [1e-9 * tensors[1][order].T, 1e6 * tensors[0][order]], shared={0: 1}, random_state=0
    )
    np.testing.assert_allclose(other.explained[:, ::-1], one.explained, atol=3e-3)
    np.testing.assert_allclose(host(other.scores), host(one.scores)[order], atol=0.01)
    shift = tensors[1].size * np.log(1e-9) + tensors[0].size * np.log(1e6)
    assert other.elbo + shift == pytest.approx(one.elbo, abs=1)


def test_samples_are_aligned_by_label(fit):
    assert pattern(fit) == PATTERN and fit.samples.tolist() == [*NAMES[:34], *NAMES[:33:-1]]
    scores = fit.to_pandas()
    for own in (fit["cube"], fit[1]):
        table = own.to_pandas()[0]
        np.testing.assert_array_equal(table.iloc[:, :4], scores.loc[table.index].iloc[:, :4])
    private = int(np.flatnonzero(fit.explained[:, 0] == 0)[0])
    std = scores[f"component {private} std"]
    assert std["s0"] > 3 * std["s20"] and scores["arm"]["s1"] == "1"
    assert (
        fit.to_xarray().explained.sel(data_set="table").values.tolist()
        == fit.explained[:, 1].tolist()
    )


def test_rows_of_nan_are_absent_samples(fit):
    dataset = xr.Dataset(
        {"cube": labelled(study()[0], slice(34), slice(1))["cube"].drop_vars("arm")}
    )
    dataset = xr.merge(
        [dataset, xr.DataArray(study()[0][1][8:].T, {"who": NAMES[8:]}, ["c", "who"], "table")],
        join="outer",
    )
    padded = pcoupled(dataset, random_state=0).to_pandas().loc[fit.samples].to_numpy()
    np.testing.assert_allclose(padded[:, 4:], host(fit.score_stds), rtol=0.2)


def test_new_samples_are_scored_and_their_other_data_predicted(fit):
    (cube, table), signals, _ = study(seed=5)
    both, one = (
        host(fit.transform(given, return_std=True)[1]) for given in ([cube, table], {"cube": cube})
    )
    assert np.all(both < one * 1.001) and (one / both).max() > 3
    mean, std = map(host, fit.predict({"cube": cube}, return_std=True)["table"])
    assert error(mean, signals[1]) < 0.8 and 0.8 < root_mean_square((mean - signals[1]) / std) < 1.3
    same = fit.transform(labelled(study()[0], slice(34), slice(None, 7, -1)))
    np.testing.assert_allclose(host(same), host(fit.scores), atol=0.005)
    assert fit.diagnose({"table": 3 * table[:, ::-1]}, new=True)["table"].outliers == list(
        range(40)
    )


def three_kinds(seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(60, 2))
    cubes = [
        np.einsum("ir,jr,kr->ijk", scores, rng.normal(size=(8, 2)), rng.normal(size=(6, 2)))
        for _ in "ab"
    ]
    signals = (
        cubes[0],
        np.exp(np.clip(cubes[1] / 2, None, 7)),
        special.expit(scores @ rng.normal(size=(2, 40))),
    )
    draws = (
        signals[0] + 1.5 * rng.normal(size=cubes[0].shape),
        rng.poisson(signals[1]),
        rng.random((60, 40)) < signals[2],
    )
    return draws, signals, scores


@pytest.mark.parametrize("seed", [0, slow(1)])
def test_three_likelihoods_beat_each_alone(seed):
    (tensors, signals, truth), kinds = three_kinds(seed), ["gaussian", "poisson", "bernoulli"]
    found = pcoupled(tensors, likelihood=kinds, random_state=0)

    def miss(scores):
        return error(host(scores) @ np.linalg.lstsq(host(scores), truth)[0], truth)

    alone = (pcp(x, 2, likelihood=k, random_state=0) for x, k in zip(tensors, kinds, strict=True))
    assert miss(found.scores) < 0.9 * min(miss(own.factors[0]) for own in alone)
    assert 0.9 < np.mean(list(map(coverage, found.interval(), signals))) < 0.98


def test_the_elbo_against_monte_carlo(monkeypatch, rng):
    kept, widen = [], problem.widen_scores
    monkeypatch.setattr(problem, "widen_scores", lambda *given: kept.append(given) or widen(*given))
    tensors = [x[:12] for x in study(noise=1.0)[0]]
    tensors = [
        xr.DataArray(with_holes(x[at], 0.1), {"dim_0": NAMES[:12][at]})
        for x, at in zip(tensors, (slice(10), slice(2, 12)), strict=True)
    ]
    pcoupled(tensors, 2, constraints="normal", priors=Priors(noise_rate=1.0), random_state=0)
    state, members = kept[0]

    def draw_rows(q):
        covariances = np.broadcast_to(q.rows, (len(q.mean), 2, 2))
        laws = [stats.multivariate_normal(m, c) for m, c in zip(q.mean, covariances, strict=True)]
        rows = np.stack([law.rvs(4000, rng) for law in laws], axis=1)
        own = sum(law.logpdf(rows[:, i]) for i, law in enumerate(laws))
        return rows, stats.norm.logpdf(rows, 0, len(laws) ** -0.5).sum((1, 2)) - own

    def draw_gamma(q, shape, rate):
        law = stats.gamma(q.shape, scale=1 / q.rate)
        values = law.rvs((4000, np.size(q.rate)), rng)
        return values, (stats.gamma.logpdf(values, shape, scale=1 / rate) - law.logpdf(values)).sum(
            1
        )

    scores, total = draw_rows(state.scores)
    for member, own, tensor in zip(members, state.states, tensors, strict=True):
        prior, noise = member.model.core.prior, member.model.likelihood
        psi, of_psi = draw_gamma(own.core.precisions[0], prior.shape, prior.rate)
        tau, of_tau = draw_gamma(own.noise.precisions[0], noise.shape, noise.rate)
        law = stats.norm(own.core.mean, own.core.variance**0.5)
        weights = law.rvs((4000, 2), rng)
        total += (
            of_psi
            + of_tau
            + (stats.norm.logpdf(weights, 0, psi**-0.5) - law.logpdf(weights)).sum(1)
        )
        signal = scores[:, member.family.rows] * weights[:, None]
        for q in own.factors[1:]:
            rows, more = draw_rows(q)
            signal, total = (signal[:, :, None] * rows[:, None]).reshape(4000, -1, 2), total + more
        values = tensor.values.ravel() / member.data.scale
        total += np.nansum(stats.norm.logpdf(values, signal.sum(2), tau**-0.5), axis=1)
    assert abs(total.mean() - state.elbo) < 4 * stats.sem(total) < 1


def test_a_given_rank_does_not_starve_the_small_data_set():
    (cube, table), _, _ = study(own=(3, 4, 5))
    found = pcoupled([np.tile(cube, (1, 3, 3)), table], 4, random_state=0)
    assert found.rank == 4 and (found.explained > 0).sum(0).min() >= 1
    roomy = pcoupled(study()[0], 6, random_state=0)
    assert roomy.rank == 6 and pattern(roomy.prune()) == PATTERN


def test_a_faint_shared_component_is_lent():
    (cube, _), _, scores = study()
    table = 0.22 * np.outer(scores[:, 0], np.ones(25)) + np.random.default_rng(1).normal(
        size=(40, 25)
    )
    table += 0.12 * np.outer(scores[:, 0], np.ones(25))
    assert pattern(pcoupled([cube, table], random_state=0)) == [(1, 0), (1, 0), (1, 1)]


def test_saving_and_pickling(fit, tmp_path):
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    new = {"table": study(3)[0][1]}
    for copy in (mb.load_decomposition(tmp_path / "fit.mat"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit) and copy.to_pandas().equals(fit.to_pandas())
        np.testing.assert_allclose(host(copy.transform(new)), host(fit.transform(new)))
    plain = loadmat(tmp_path / "fit.mat", simplify_cells=True)
    own = plain["datasets"][1]
    rebuilt = plain["scores"][own["rows"].astype(int) - 1] * own["weights"] @ own["factors"][1].T
    assert own["name"] == "table" and error(rebuilt, fit["table"]) < 1e-12


def test_draws_share_their_scores(fit):
    draws = fit.sample(60, random_state=0)
    cube, table = (np.array([host(draw[name].factors[0]) for draw in draws]) for name in fit)
    assert np.array_equal(cube[:, 8:], table[:, :5:-1])
    assert np.median(cube.std(0) / host(fit.score_stds)[:34]) == pytest.approx(1, abs=0.1)


def test_the_plot_and_the_report(fit):
    import matplotlib.pyplot as plt

    from tensorly_pbtd.plotting import html_report

    plt.switch_backend("Agg")
    texts = [text.get_text() for text in fit.plot().axes[0].texts]
    assert texts == [f"{share:.1%}" if share else "off" for share in fit.explained.ravel()]
    page = html_report(fit, labelled(study()[0], slice(34), slice(None, 7, -1)), group="arm")
    assert "<h2>table</h2>" in page and "<td>s39</td>" in page
    plt.close("all")


@pytest.mark.slow
def test_the_bootstrap_keeps_the_means_and_widens_the_bars(fit):
    tensors = labelled(study()[0], slice(34), slice(None, 7, -1))
    subjects = dict(zip(NAMES, np.arange(40) // 2, strict=True))
    wide = pcoupled(tensors, inference="bootstrap", resample=subjects, random_state=0)
    assert wide.elbo == fit.elbo and "over 20 samples" in str(wide)
    ratios = [
        host(a.posterior.factor_stds[1]) / host(b.posterior.factor_stds[1])
        for a, b in zip(wide.values(), fit.values(), strict=True)
    ]
    assert 1 < np.mean(ratios[0]) < 2 and 1 < np.mean(ratios[1]) < 4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[:1], {}, "two or more"),
        (lambda x: [x[0], x[1][1:]], {}, "cannot be aligned"),
        (lambda x: labelled(x, slice(20), slice(20, 40)), {}, "no sample in common"),
        (lambda x: labelled(x, slice(20), [0, 1, 1]), {}, "'s1' twice"),
        (lambda x: x, {"likelihood": {"otu": "poisson"}}, "names 'otu'"),
        (lambda x: x, {"likelihood": {1: "poisson"}}, "Data set 1: "),
        (lambda x: x, {"smooth": 0}, "not smooth"),
        (lambda x: x, {"inference": "sampling"}, "inference"),
        (lambda x: [x[0], np.nan * x[1]], {}, "Data set 1: tensor has no observed"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ValueError, match=message):
        pcoupled(change(study()[0]), **options)


def test_pcp_points_here_and_tensorly_has_it():
    with pytest.raises(ValueError, match=r"pparafac2.*pcoupled"):
        pcp(study()[0])
    assert tl.decomposition.pcoupled is pcoupled


def test_a_huge_rank_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(problem.CoupledProblem, "fit_fully", lambda *_: pytest.fail("it began"))
    with pytest.raises(MemoryError, match=r"too large.*Lower the rank"):
        pcoupled(study()[0], 10**6)


def test_the_scores_are_non_negative_if_one_data_set_asks_for_it():
    positive = study(draw="standard_exponential")[0]
    found = pcoupled(
        {"a": positive[0], "b": positive[1]}, constraints={"b": "nonneg"}, random_state=0
    )
    assert {q.factors[0].family for q in found.posterior.values()} == {"nonneg"}


def test_a_component_too_faint_for_any_one_data_set_is_found_by_all(rng):
    scores = rng.normal(size=(200, 2))
    tensors = [
        scores * [1, 0.22] @ rng.choice([-1, 1], (2, 12)) + rng.normal(size=(200, 12))
        for _ in range(8)
    ]
    assert all(len(pcp(x, random_state=0).effective_ranks) == 1 for x in tensors)
    found = host(pcoupled(tensors, random_state=0).scores)
    assert found.shape[1] == 2 and abs(np.corrcoef(found[:, 1], scores[:, 1])[0, 1]) > 0.7


def test_the_bootstrap_does_not_depend_on_the_order_of_the_samples(rng):
    tensors, order = study()[0], rng.permutation(40)
    options = {"inference": "bootstrap", "n_draws": 8, "random_state": 0}
    one, other = (pcoupled(given, **options) for given in (tensors, [x[order] for x in tensors]))
    spreads = [host(fit[0].predict(return_std=True)[1]) for fit in (one, other)]
    assert root_mean_square(np.log(spreads[1] / spreads[0][order])) < 0.02


def test_explained_shares_and_the_bars_of_new_scores():
    tensors, signals, _ = study()
    found = pcoupled(tensors, random_state=0)
    shares = [np.sum(s**2) / np.sum(x**2) for s, x in zip(signals, tensors, strict=True)]
    np.testing.assert_allclose(found.explained.sum(0), shares, rtol=0.2)
    _, std = found.transform([x[:5] for x in tensors], return_std=True)
    np.testing.assert_allclose(host(std), host(found.score_stds)[:5], rtol=0.2)
