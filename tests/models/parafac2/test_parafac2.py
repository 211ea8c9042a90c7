"""``pparafac2``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from scipy import stats
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment
from tensorly.parafac2_tensor import parafac2_to_slices

import matlab_bridge as mb
from tensorly_pbtd import pcp, pparafac2, to_tensor
from tensorly_pbtd.models.parafac2 import problem
from tensorly_pbtd.models.parafac2.runs import Runs
from tensorly_pbtd.models.parafac2.variances import measure_variances
from tensorly_pbtd.models.parafac2.variational import Parafac2Setup
from tests.support import error, host, root_mean_square, slow, with_holes

SPECTRA = np.random.default_rng(7).random((20, 3)) ** 2
SPECTRA /= np.linalg.norm(SPECTRA, axis=0)
UNIT = 1e-5


def runs(seed=0, count=10, noise=0.01, drift=4, spread=8):
    """Three overlapping peaks that drift together, the signal, and the amounts."""
    rng, signals = np.random.default_rng(seed), []
    amounts = UNIT * rng.uniform(1, 2, (count, 3)) * [3, 2, 1]
    for own in amounts:
        time = np.arange(45 + rng.integers(spread + 1))[:, None] - drift * rng.uniform(-1, 1)
        peaks = np.exp(-(((time - [17, 22, 27]) / 4) ** 2))
        signals.append(peaks / np.linalg.norm(peaks, axis=0) * own @ SPECTRA.T)
    return [s + UNIT * noise * rng.normal(size=s.shape) for s in signals], signals, amounts


def order_of(fit):
    return linear_sum_assignment(np.abs(SPECTRA.T @ host(fit.factors[2])), maximize=True)[1]


def stack(matrices):
    return np.vstack(list(map(host, matrices)))


@pytest.fixture(scope="module")
def fit():
    tables = {
        f"r{k}": pd.DataFrame(x, 0.5 * np.arange(len(x)), 200 + np.arange(20))
        for k, x in enumerate(runs()[0])
    }
    tables["r3"] = tables["r3"].iloc[:, ::-1]
    return pparafac2(tables, random_state=0)


def test_the_rank_amounts_and_signs_are_found(fit):
    _, signals, amounts = runs()
    assert fit.rank == 3 and fit.converged and np.all(np.diff(fit.elbo_history) > -1e-6)
    np.testing.assert_allclose(host(fit.amounts)[:, order_of(fit)], amounts, rtol=0.07)
    assert np.all(host(fit.factors[2]).sum(0) > 0) and stack(fit.profiles).min() > -0.06
    np.testing.assert_allclose(host(fit.areas).sum(1), [s.sum() for s in signals], rtol=0.01)
    assert fit.noise_std == pytest.approx(0.01 * UNIT, rel=0.03)


def test_tensorly_accepts_it(fit):
    assert (
        isinstance(fit, tl.parafac2_tensor.Parafac2Tensor)
        and tl.decomposition.pparafac2 is pparafac2
    )
    assert error(stack(parafac2_to_slices(fit)), stack(runs()[1])) < 0.025
    np.testing.assert_allclose(
        host(fit.profiles[4]), host(fit.projections[4]) @ host(fit.factors[1]), atol=1e-12
    )
    changed = pickle.loads(pickle.dumps(fit))
    changed.weights = 2 * changed.weights
    with pytest.raises(ValueError, match="changed after the fit"):
        changed.predict()


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": "nonneg"},
        {"constraints": ["nonneg", "unimodal", "nonneg"]},
        {"noise": [0]},
        slow({"constraints": {2: "normal"}}),
    ],
)
def test_constraints_holes_and_uneven_noise(options):
    noisy, signals, amounts = runs(noise=0.03)
    found = pparafac2(
        [with_holes(x, 0.1, k) for k, x in enumerate(noisy)], 3, random_state=0, **options
    )
    np.testing.assert_allclose(host(found.amounts)[:, order_of(found)], amounts, rtol=0.2)
    assert error(stack(found.predict()), stack(signals)) < 0.08 and found.converged
    assert np.all(np.diff(found.elbo_history) > -1e-6)
    if "nonneg" in str(options):
        assert min(stack(found.profiles).min(), host(found.factors[2]).min()) >= 0
        assert (
            error(stack(found.profiles), stack(found.projections) @ host(found.factors[1])) < 0.12
        )
    if "unimodal" in str(options):
        steps = np.diff(host(found.profiles[2]), axis=0).T
        assert all(np.all(np.diff(np.sign(s[np.abs(s) > 1e-9])) <= 0) for s in steps)


def test_a_noisy_run_gets_its_own_level(rng):
    noisy = runs()[0]
    noisy[2] = noisy[2] + 0.2 * UNIT * rng.normal(size=noisy[2].shape)
    std = host(pparafac2(noisy, 3, noise=[0], random_state=0).noise_std) / UNIT
    np.testing.assert_allclose(std, np.where(np.arange(10) == 2, 0.2, 0.01), rtol=0.1)


def test_an_array_a_list_and_other_units_agree(rng):
    noisy, order = runs()[0], rng.permutation(10)
    padded = np.array(
        [np.pad(x, ((0, 60 - len(x)), (0, 0)), constant_values=np.nan) for x in noisy]
    )
    one, other = (
        pparafac2(noisy, 3, random_state=0),
        pparafac2(tl.tensor(1e12 * padded[order]), 3, random_state=1),
    )
    assert other.shape == tuple(one.shape[k] for k in order)
    np.testing.assert_allclose(host(other.amounts), 1e12 * host(one.amounts)[order], rtol=0.01)
    assert other.elbo + stack(noisy).size * np.log(1e12) == pytest.approx(one.elbo, abs=1)


@pytest.mark.filterwarnings("error")
def test_exact_data_and_spare_components():
    signals = runs()[1]
    assert pparafac2(signals, 3, random_state=0).relative_error < 1e-3
    roomy = pparafac2(runs(noise=0.03)[0], 5, random_state=0)
    pruned = roomy.prune()
    assert pruned.rank == 3 and error(stack(pruned.predict()), stack(roomy.predict())) < 1e-3


@pytest.mark.parametrize("drift", [0, 4])
def test_the_elbo_tells_whether_anything_shifts(drift):
    tensor = np.array(runs(drift=drift, spread=0, noise=0.03)[0])
    assert (
        pparafac2(tensor, 3, random_state=0).elbo > pcp(tensor, 3, random_state=0).elbo
    ) == bool(drift)


def test_the_elbo_against_monte_carlo(monkeypatch, rng):
    """One column, so that SciPy has every density. The holes are integrated over, too."""
    kept, record = [], problem.record_run
    monkeypatch.setattr(problem, "record_run", lambda *given: kept.append(given) or record(*given))
    noisy = [
        with_holes(np.outer(rng.normal(size=n), [1, 2, 3, 1]) + rng.normal(size=(n, 4)), 0.1, n)
        for n in (5, 7, 6)
    ]
    pparafac2(noisy, 1, random_state=0)
    (setup, run), count = kept[0], 20_000
    state, (scores, common, shared) = run.state, run.state.factors

    def draw_unit(field):
        law = stats.vonmises_fisher(field / np.linalg.norm(field), np.linalg.norm(field))
        values = law.rvs(count, rng)
        return values, -stats.vonmises_fisher(law.mu, 1e-9).entropy() - law.logpdf(values)

    def draw(law, prior):
        values = law.rvs((count, np.size(law.mean())), rng)
        return values, (prior.logpdf(values) - law.logpdf(values)).sum(1)

    def gamma(shape, rate):
        return stats.gamma(shape, scale=1 / rate)

    q, prior, noise = state.noise.precisions[0], run.model.core.prior, run.model.likelihood
    tau, total = draw(
        gamma(q.shape, q.rate), gamma(noise.shape, noise.prior_rate(state.noise.transformed.data))
    )
    psi, of_psi = draw(gamma(*state.core.precisions[0][:2]), gamma(prior.shape, prior.rate))
    weight, of_weight = draw(
        stats.norm(state.core.mean, state.core.variance**0.5), stats.norm(0, psi**-0.5)
    )
    a, of_a = draw(
        stats.norm(scores.mean[:, 0], scores.variance[:, 0] ** 0.5), stats.norm(0, 3**-0.5)
    )
    c, of_c = draw_unit(shared.own.concentration[:, 0])
    total += of_psi + of_weight + of_a + of_c - np.log(2)  # the common matrix is a sure sign
    for k, field in enumerate(state.noise.transformed.own.concentration):
        values = setup.runs.get_matrix(k)
        p, of_p = draw_unit(field[: len(values), 0])
        signal = (weight * a[:, [k]] * common.mean * p)[:, :, None] * c[:, None]
        filled = stats.norm(signal.mean(0), q.value**-0.5)
        latent = filled.rvs(signal.shape, rng)
        both = stats.norm.logpdf(
            np.where(np.isnan(values), latent, values), signal, tau[..., None] ** -0.5
        )
        total += of_p + (both - np.isnan(values) * filled.logpdf(latent)).sum((1, 2))
    assert total.mean() == pytest.approx(state.elbo, abs=0.15) and stats.sem(total) < 0.04


def test_the_amounts_variances_against_a_dense_inverse(rng):
    from scipy.linalg import expm

    amounts, precisions = rng.uniform(1, 2, (5, 2)), rng.uniform(1, 9, 5)
    common, shared = (
        u / np.linalg.norm(u, axis=0) for u in (rng.random((2, 2)), rng.random((4, 2)))
    )

    def model(x):
        h, c = (
            u / np.linalg.norm(u, axis=0)
            for u in (common + x[15:19].reshape(2, 2), shared + x[19:].reshape(4, 2))
        )
        parts = zip(amounts + x[:10].reshape(5, 2), x[10:15], precisions**0.5, strict=True)
        return np.ravel([w * expm(np.array([[0, t], [-t, 0]])) @ h * a @ c.T for a, t, w in parts])

    jacobian = np.array([(model(step) - model(-step)) / 2e-5 for step in 1e-5 * np.eye(27)]).T
    expected = np.linalg.pinv(jacobian.T @ jacobian, 1e-9).diagonal()
    ours = measure_variances(amounts, common, shared, precisions)
    np.testing.assert_allclose(
        np.concatenate(ours, axis=None), np.delete(expected, range(10, 19)), rtol=1e-4
    )


@pytest.mark.slow
def test_intervals_cover_the_amounts_and_the_signal():
    scores, hits = [], []
    for seed in range(20):
        noisy, signals, amounts = runs(seed, noise=0.02)
        found = pparafac2(noisy, 3, random_state=0)
        scores.append(
            (host(found.amounts)[:, order_of(found)] - amounts)
            / host(found.amount_stds)[:, order_of(found)]
        )
        low, high = map(stack, found.interval())
        hits.append(np.mean((low < stack(signals)) & (stack(signals) < high)))
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.98 and 0.9 < np.mean(hits) < 0.98


def test_new_runs(fit, rng):
    new, _, amounts = runs(seed=3, spread=20)
    scores, std = (host(part) * host(fit.weights) for part in fit.transform(new, return_std=True))
    assert (
        0.3 < root_mean_square((scores[:, order_of(fit)] - amounts) / std[:, order_of(fit)]) < 2.5
    )
    np.testing.assert_allclose(
        host(fit.transform(runs()[0][4])), host(fit.factors[0])[[4]], rtol=0.003
    )
    new[1] = new[1] + 0.1 * UNIT * np.outer(rng.normal(size=len(new[1])), rng.normal(size=20))
    assert fit.diagnose(new, new=True).outliers == [1]
    with pytest.warns(UserWarning, match="does not fit 1 of the new runs"):
        fit.transform(new)


def test_the_diagnosis_and_the_tables(fit):
    found = fit.diagnose(runs()[0])
    assert (
        found.explained_variance == pytest.approx(1 - fit.relative_error**2)
        and found.core_consistency > 95
    )
    areas, profiles, loadings = fit.to_pandas()
    assert areas["component 1 area"]["r2"] == host(fit.areas)[2, 1] and loadings.index[1] == 201
    assert profiles[profiles.iloc[:, -1] == "r2"]["component 0"][1.5] == host(fit.profiles[2])[3, 0]
    assert np.array_equal(fit.to_xarray().amounts, host(fit.amounts))
    draws = np.array(
        [host(draw.projections[0]) @ host(draw.factors[1]) for draw in fit.sample(40, 0)]
    )
    assert np.median(draws.std(0) / host(fit.profile_stds[0])) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 14])
def test_a_stable_rank_comes_with_the_bootstrap(count, tmp_path):
    noisy = runs(count=count)[0]
    plain, wide = (
        pparafac2(noisy, rank, constraints="nonneg", random_state=0) for rank in (3, "stable")
    )
    assert wide.rank == 3 and ("runs of slices" if count < 12 else "14 samples") in str(wide)
    assert 1 <= np.median(host(wide.amount_stds) / host(plain.amount_stds)) < 3
    mb.save_decomposition(tmp_path / "fit.mat", wide)
    assert str(mb.load_decomposition(tmp_path / "fit.mat").prune()) == str(wide)


def test_saving_and_bros_variables(fit, tmp_path):
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    for copy in (mb.load_decomposition(tmp_path / "fit.mat"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit) and copy.elbo == fit.elbo
        for ours, theirs in zip(copy.to_pandas(), fit.to_pandas(), strict=True):
            pd.testing.assert_frame_equal(ours, theirs)
    m = loadmat(tmp_path / "fit.mat", simplify_cells=True)
    assert error(m["A"] @ np.diag(m["C"][6]) @ (m["P"][6] @ m["H"]).T, runs()[1][6].T) < 0.03


def test_the_plot_and_the_report(fit):
    import matplotlib.pyplot as plt

    from tensorly_pbtd.plotting import html_report

    plt.switch_backend("Agg")
    lines = fit.plot().axes[0].lines
    assert len(lines) == 30 and lines[4].get_xdata()[1] == 0.5
    np.testing.assert_allclose(
        lines[4].get_ydata(), (host(fit.profiles[1]) * host(fit.amounts)[1])[:, 1]
    )
    assert f"<td>r2</td><td>{host(fit.areas)[2, 0]:.4g} " in html_report(fit, runs()[0])
    plt.close("all")


def write_folder(folder, matrices):
    for k, x in enumerate(matrices):
        pd.DataFrame(x, 3 + np.arange(len(x)), 200 + np.arange(20)).to_csv(folder / f"run{k}.csv")


def test_a_folder_of_unequal_runs(fit, tmp_path):
    write_folder(tmp_path, runs()[0])
    with pytest.warns(UserWarning, match="padded with NaN"):
        padded = to_tensor(tmp_path)
    for given in (padded, tmp_path):
        found = pparafac2(given, 3, random_state=0)
        assert found.shape == fit.shape and error(found.areas, fit.areas) < 0.01


def test_one_short_file_is_still_refused(tmp_path):
    matrices = runs(spread=0)[0]
    write_folder(tmp_path, [matrices[0][:-2], *matrices[1:]])
    with pytest.raises(ValueError, match="ragged=True"):
        to_tensor(tmp_path)
    assert int(to_tensor(tmp_path, ragged=True).isnull().sum()) == 40


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: [m.T for m in x], {}, "transpose them"),
        (lambda x: x[0], {}, "three-way"),
        (lambda x: x[:1], {}, "one matrix"),
        (lambda x: [m[:2] for m in x], {"rank": 3}, "at most 2"),
        (lambda x: [np.nan * x[0], *x], {}, "Slice 0"),
        (lambda x: [0 * m for m in x], {}, "zero"),
        (lambda x: x, {"noise": [2]}, "only"),
        (lambda x: x, {"constraints": "orthogonal"}, "mode 0"),
        (lambda x: x, {"inference": "sampling"}, "inference"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(ValueError, match=message):
        pparafac2(change(runs()[0]), **options)


def wobbly_runs(seed, wobble, count=16):
    """Runs that each have their own version of the spectra, and their signal without that."""
    rng, (noisy, signals, _) = np.random.default_rng([seed, 5]), runs(seed, count, noise=0.003)
    profiles = [signal @ np.linalg.pinv(SPECTRA.T) for signal in signals]
    strays = [wobble * u @ rng.normal(size=(3, 20)) for u in profiles]
    return [x + stray for x, stray in zip(noisy, strays, strict=True)], signals


@pytest.mark.parametrize("resample", [slow(0), slow(2)])
def test_the_bootstrap_widens_the_intervals_where_the_model_is_wrong(resample):
    def compare_widths(wobble):
        noisy = wobbly_runs(0, wobble)[0]
        wide = pparafac2(noisy, 3, inference="bootstrap", resample=resample, random_state=0)
        plain = pparafac2(noisy, 3, random_state=0)
        (low, high), (least, most) = (map(stack, fit.interval()) for fit in (wide, plain))
        assert np.all(low <= least) and np.all(most <= high)
        return root_mean_square(high - low) / root_mean_square(most - least)

    assert compare_widths(0) < 1.6 and compare_widths(0.02) > 1.3


def test_the_bootstrap_does_not_depend_on_the_order_of_the_runs(rng):
    noisy, order = wobbly_runs(0, 0.02)[0], rng.permutation(16)
    options = {"inference": "bootstrap", "n_draws": 8, "random_state": 0}
    one, other = (pparafac2(given, 3, **options) for given in (noisy, [noisy[k] for k in order]))
    np.testing.assert_allclose(host(other.amount_stds), host(one.amount_stds)[order], rtol=0.1)


def test_areas_and_peaks_have_bars_of_the_size_of_their_errors():
    errors = {"areas": [], "peaks": []}
    for seed in range(4):
        noisy, signals, _ = runs(seed, noise=0.02)
        found = pparafac2(noisy, 3, random_state=0)
        profiles = [signal @ np.linalg.pinv(SPECTRA.T) for signal in signals]
        areas = [u.sum(0) * SPECTRA.sum(0) for u in profiles]
        peaks = [u.max(0) * SPECTRA.max(0) for u in profiles]
        for name, truth, estimate in (
            ("areas", areas, (found.areas, found.area_stds)),
            ("peaks", peaks, found.fmax(return_std=True)),
        ):
            mean, std = (host(part)[:, order_of(found)] for part in estimate)
            errors[name].append((mean - truth) / std)
    assert 0.6 < root_mean_square(errors["areas"]) < 1.5
    assert 0.35 < root_mean_square(errors["peaks"]) < 1  # as documented, they err on the safe side


def test_new_runs_are_judged_alike_at_any_scale_of_their_own(fit):
    """Their noise is the fitted runs', but a tenth of the signal gives them another scale."""
    noisy, signals, _ = runs(3)
    faint = [x - 0.9 * signal for x, signal in zip(noisy, signals, strict=True)]
    report = fit.diagnose(faint, new=True)
    assert np.median(report.residuals) == pytest.approx(1, abs=0.15)


def test_the_bootstrap_widens_the_amounts_bars():
    noisy = wobbly_runs(0, 0.02)[0]
    plain = pparafac2(noisy, 3, random_state=0)
    wide = pparafac2(noisy, 3, inference="bootstrap", n_draws=8, random_state=0)
    ratios = host(wide.amount_stds) / host(plain.amount_stds)
    assert ratios.min() >= 1 and np.median(ratios) > 1.3


def test_the_held_out_fit_never_sees_the_hidden_entries():
    setup = Parafac2Setup(Runs.of(runs()[0]), (None,) * 3, False, np.random.default_rng(0))
    posed = problem.Parafac2Problem(setup)
    holed = posed.fit_held_out(3)
    assert holed.projected.n_observed == pytest.approx(0.9 * setup.runs.counts.sum(), rel=0.02)
    assert posed.measure_held_out_error(holed) > holed.relative_error
