"""Fits of tensors whose full form would not fit in memory."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import pyttb
import sparse
from scipy import stats
from scipy.sparse import coo_array

import matlab_bridge as mb
from matlab_bridge.matfile.values import MatObject
from matlab_bridge.matfile.write import write
from tensorly_pbtd import Priors, complete, pbtd, pcp, ptucker, select_rank
from tensorly_pbtd.cli.command import main
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.io import sparse_input
from tensorly_pbtd.io.sparse_input import SparseArray
from tensorly_pbtd.parts.cores.rates import RateCore
from tensorly_pbtd.parts.factors.gamma import GammaFactor, geometric_mean
from tensorly_pbtd.parts.likelihoods.sparse_poisson import SparsePoisson
from tensorly_pbtd.parts.model import Model
from tensorly_pbtd.search.counts import CountSearch
from tensorly_pbtd.search.limits import StructureLimits
from tensorly_pbtd.search.starts import random_terms
from tensorly_pbtd.structure.terms import Terms
from tests.support import error, host, slow

pytestmark = pytest.mark.filterwarnings("error::tensorly_pbtd.ConvergenceWarning")

SHAPE, POISSON = (4000, 3000, 2000), {"likelihood": "poisson", "constraints": "nonneg"}


def congruence(truth, fit):
    cosines = [
        np.abs((a / np.linalg.norm(a, axis=0)).T @ host(b))
        for a, b in zip(truth, fit.factors, strict=True)
    ]
    return np.prod(cosines, axis=0).max(1).min()


def planted(rng, counts=False, rank=3, side=10):
    """Components that each touch a few slices of each mode."""
    factors, indices, values = [np.zeros((n, rank)) for n in SHAPE], [], []
    for r in range(rank):
        rows = [rng.choice(n, side, replace=False) for n in SHAPE]
        for factor, at in zip(factors, rows, strict=True):
            factor[at, r] = rng.random(side) + 0.3
        block = np.einsum("i,j,k->ijk", *(u[at, r] for u, at in zip(factors, rows, strict=True)))
        values.append(rng.poisson(4 * block).ravel() if counts else block.ravel())
        indices.append([grid.ravel() for grid in np.meshgrid(*rows, indexing="ij")])
    return coo_array((np.concatenate(values), tuple(np.hstack(indices))), SHAPE), factors


@pytest.fixture
def never_full(monkeypatch):
    monkeypatch.setattr(sparse_input, "_SMALL", 0)
    monkeypatch.setattr(sparse_input, "_ENTRIES_A_LISTED", 0)


@pytest.mark.parametrize(
    ("rank", "options"),
    [
        (3, {}),
        ("auto", {}),
        slow(5, {}),
        slow(3, {"constraints": "nonneg"}),
        (3, POISSON),
        slow("auto", POISSON),
        slow(5, POISSON),
    ],
)
def test_components_are_found_in_little_memory(rng, rank, options):
    X, truth = planted(rng, options is POISSON)
    tracemalloc.start()
    fit = pcp(X, rank, random_state=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert congruence(truth, fit) > 0.98 and len(fit.effective_ranks) == 3 and peak < 1e8
    assert np.all(np.diff(fit.elbo_history) > -1e-9 * abs(fit.elbo))
    assert "missing" not in fit.summary()


@pytest.mark.parametrize("seed", [0, 3, *map(slow, range(4, 10))])
def test_rounding_over_billions_of_zeros_neither_lowers_the_elbo_nor_fails_a_sweep(seed):
    fit = ptucker(planted(np.random.default_rng(seed))[0], 3, random_state=0)
    assert fit.converged and np.diff(fit.elbo_history).min() > -0.01


@pytest.mark.parametrize(
    ("function", "rank"), [(ptucker, 3), slow(pbtd, "auto"), slow(pbtd, [(2, 2, 2), (1, 1, 1)])]
)
def test_other_structures(rng, function, rank):
    assert function(planted(rng)[0], rank, random_state=0).relative_error < 1e-4


def test_every_librarys_array_gives_the_same_fit(rng):
    X = planted(rng, rank=2, side=5)[0]
    others = (
        sparse.COO(np.array(X.coords), X.data, SHAPE),
        pyttb.sptensor(np.transpose(X.coords), X.data[:, None], SHAPE),
    )
    elbo = pcp(X, 1, random_state=0).elbo
    assert [pcp(other, 1, random_state=0).elbo for other in others] == [elbo] * 2


@pytest.mark.parametrize("has_holes", [False, True])
def test_the_elbo_and_the_error_bars_are_those_of_the_full_tensor(rng, never_full, has_holes):
    X = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) - 0.3 for n in (12, 10, 8)))
    X = np.where(
        rng.random(X.shape) < 0.6,
        X + 0.01 * rng.standard_normal(X.shape),
        np.nan if has_holes else 0,
    )
    listed = sparse.COO.from_numpy(X, fill_value=np.nan if has_holes else 0)
    options = {"constraints": "normal", "tol": 1e-9, "random_state": 0}
    options["priors"] = Priors(core_rate=1e-4, noise_rate=1e-6)
    ours, full = pcp(listed, 2, **options), pcp(X, 2, **options)
    assert ours.elbo == pytest.approx(full.elbo, abs=0.01)
    assert ours.relative_error == pytest.approx(full.relative_error, rel=1e-3)
    stds = (host(fit.posterior.factor_stds[0]) for fit in (ours, full))
    np.testing.assert_allclose(*stds, rtol=0.01)
    np.testing.assert_allclose(host(ours.transform(listed)), host(ours.transform(X)), atol=1e-6)


@pytest.mark.parametrize("rank", [2, slow("auto")])
def test_absent_entries_can_be_missing(rng, rank):
    shape = (400, 300, 60)
    truth = [rng.standard_normal((n, 2)) for n in shape]
    indices = np.array(np.unravel_index(rng.choice(np.prod(shape), 26_000, replace=False), shape))
    values = np.prod([u[at] for u, at in zip(truth, indices, strict=True)], axis=0).sum(1)
    noisy = values + 0.1 * rng.standard_normal(len(values))
    fit = pcp(
        sparse.COO(indices[:, 2000:], noisy[2000:], shape, fill_value=np.nan), rank, random_state=0
    )
    low, high = map(host, fit.interval(0.95, tuple(indices[:, :2000])))
    assert fit.noise_std == pytest.approx(0.1, rel=0.05) and congruence(truth, fit) > 0.99
    assert 0.92 < np.mean((low < values[:2000]) & (values[:2000] < high)) < 0.98


@pytest.mark.parametrize("has_holes", [False, True])
@pytest.mark.parametrize("ranks", [((1, 1, 1),) * 2, ((2, 1, 2), (1, 1, 1))])
def test_the_bound_for_counts_by_brute_force(rng, ranks, has_holes):
    X, seen = rng.poisson(rng.gamma(0.5, 3, (5, 1, 1)), (5, 4, 3)), rng.random((5, 4, 3)) < 0.7
    seen |= not has_holes
    model = Model((GammaFactor(),) * 3, RateCore(), SparsePoisson(additive=True))
    data = model.likelihood.prepared(SparseArray.of_full(X, seen).measure())
    state = model.start(random_terms(X.shape, ranks, rng, True), model.likelihood.start(data))
    elbos = [(state := sweep(state, data, model)).elbo for _ in range(8)]
    assert np.all(np.diff(elbos) > -1e-9)
    divergence, draws = 0.0, []
    for factor in state.factors:
        shape, rate, *prior = np.broadcast_arrays(*factor.own)
        q, p = stats.gamma(shape, scale=1 / rate), stats.gamma(prior[0], scale=1 / prior[1])
        draws.append(np.maximum(q.rvs((4000, *shape.shape), rng), 1e-300))
        divergence += np.sum(q.logpdf(draws[-1]) - p.logpdf(draws[-1])) / 4000
    logs = state.terms.with_factors(map(geometric_mean, state.factors)).to_tensor()
    fit = X * np.log(logs) - state.terms.to_tensor() + stats.poisson.logpmf(X, 1) + 1
    expected = fit[seen].sum() - divergence + state.structure.size * np.log(1e-3)
    assert state.elbo == pytest.approx(expected, abs=0.3)
    rates = [replace(state.terms, factors=drawn).to_tensor() for drawn in zip(*draws, strict=True)]
    assert (
        stats.poisson.logpmf(X, np.array(rates) + 1e-300)[:, seen].sum(1).mean()
        > fit[seen].sum() - 0.3
    )


def test_a_fit_of_counts_does_all_that_a_result_does(rng, tmp_path):
    X = planted(rng, counts=True)[0]
    fit = pcp(X, 3, random_state=0, **POISSON)
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    for copy in (mb.load_decomposition(tmp_path / "fit.mat"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        np.testing.assert_allclose(host(copy.transform(X)), host(fit.factors[0]), atol=2e-3)
    low, high = map(host, fit.interval(0.95, X.coords, noise=True))
    assert np.mean((low <= X.data) & (X.data <= high)) > 0.95
    row = int(host(fit.factors[0])[:, 0].argmax())
    draws = [host(draw.factors[0])[row, 0] for draw in fit.sample(100, 0)]
    assert np.std(draws) == pytest.approx(float(fit.posterior.factor_stds[0][row, 0]), rel=0.25)
    assert pcp(X, 3, init=fit, **POISSON).elbo == pytest.approx(fit.elbo, abs=1)


def test_the_command_keeps_an_sptensor_sparse(rng, tmp_path, capsys):
    X, truth = planted(rng, counts=True)
    fields = {"subs": np.transpose(X.coords) + 1.0, "vals": X.data[:, None] + 0.0}
    write(
        path := tmp_path / "s.mat",
        {"S": MatObject("sptensor", fields | {"size": np.array(SHAPE, float)})},
    )
    line = f"fit {path} --model cp --rank 3 --constraints nonneg --seed 0 --force --likelihood"
    assert main([*line.split(), "poisson"]) == 0
    assert congruence(truth, mb.load_decomposition(tmp_path / "s_fit.mat")) > 0.98
    assert main([*line.split(), "student"]) == 1
    assert "likelihood='student' needs the full tensor" in capsys.readouterr().err


def test_a_small_sparse_tensor_can_do_anything(rng):
    X = rng.poisson(0.5, (6, 5, 4))
    with pytest.warns(UserWarning):
        fits = [pcp(given, 1, noise=0, center=1, random_state=0) for given in (X, coo_array(X))]
    assert fits[0].elbo == fits[1].elbo


def test_refusals(rng):
    X = planted(rng)[0]
    for options in (
        {"noise": 0},
        {"center": 0},
        {"mask": True},
        {"likelihood": "poisson"},
        {"smooth": 1},
    ):
        with pytest.raises(ValueError, match="needs the full tensor"):
            pcp(X, 2, **options)
    with pytest.raises(ValueError, match="needs the full tensor"):
        complete(X)
    with pytest.raises(ValueError, match=r"needs counts.* at \(\d+, \d+, \d+\)"):
        pcp(X, 2, **POISSON)
    with pytest.raises(ValueError, match="fill value 1"):
        pcp(sparse.COO(np.array(X.coords), X.data, SHAPE, fill_value=1.0), 2)
    with pytest.raises(ValueError, match="infinite"):
        pcp(X * np.inf, 2)
    with pytest.raises(ValueError, match="lists no entries"):
        pcp(coo_array(SHAPE), 2)


def test_the_compressed_start_for_counts_is_in_their_own_units(rng):
    factors = [rng.uniform(0.3, 2, n) for n in (30, 25, 20)]
    rate = 20 * np.einsum("i,j,k->ijk", *factors)
    data = SparsePoisson().prepared(SparseArray.of_full(1.0 * rng.poisson(rate), None).measure())
    model = Model((GammaFactor(),) * 3, RateCore(), SparsePoisson(additive=True))
    search = CountSearch(data, model, StructureLimits.fixed(rate.shape, ((1, 1, 1),)), rng)
    assert error(Terms.from_blocks(search._first_blocks()).to_tensor(), rate) < 0.15


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_a_diagnosis_is_that_of_the_full_tensor(rng, monkeypatch, fill):
    factors = [rng.random((n, 2)) ** 4 for n in (30, 12, 10)]
    full = np.einsum("ir,jr,kr", *factors) + 0.01 * rng.normal(size=(30, 12, 10))
    full[7] += 0.1 * rng.normal(size=(12, 10))
    full[(rng.random(full.shape) < 0.5) if np.isnan(fill) else (full < 0.01)] = fill
    fit = pcp(full, 2, constraints="normal", random_state=0)
    expected = fit.diagnose(full)
    monkeypatch.setattr(SparseArray, "is_small", False)
    found = fit.diagnose(sparse.COO.from_numpy(full, fill_value=fill))
    assert found.outliers == expected.outliers and 7 in found.outliers
    for name in [
        "explained_variance",
        "percentage_variation",
        "core_consistency",
        "residuals",
        "_correlations",
    ]:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)


@pytest.mark.slow
def test_vast_counts_have_their_rank_chosen_and_are_diagnosed(rng):
    group = rng.integers(0, 2, 9000)
    events = [group * 40 + rng.integers(0, 14, 9000) for _ in range(3)]
    X = coo_array((np.ones(9000), events), (3000, 3000, 1000))
    selection = select_rank(X, [1, 2, 3], random_state=0, **POISSON)
    assert selection.rank == 2
    assert selection.rows[1].held_out_error < 0.95 * selection.rows[0].held_out_error
    diagnosis = selection.best.diagnose(X)
    assert diagnosis.core_consistency > 99 and not diagnosis.outliers


def test_slices_are_taken_with_repeats(rng):
    full = rng.poisson(0.5, (5, 4, 3))
    taken = SparseArray.of_full(full, None).take(np.array([3, 0, 3, 1]), 1)
    assert np.array_equal(taken.full(), full[:, [3, 0, 3, 1]])
