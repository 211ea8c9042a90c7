"""What a TensorLy user expects of the fitting functions."""

import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from tensorly_pbtd import (
    PBTD,
    PCP,
    ConvergenceWarning,
    Priors,
    PTucker,
    btd,
    compare_models,
    pbtd,
    pcp,
    ptucker,
    random_btd,
)
from tests.support import error, host, slow, with_holes

RANKS = [(2, 3, 2), (2, 2, 1), (1, 1, 1)]
CALLS = {"pbtd": (pbtd, RANKS), "pcp": (pcp, 3), "ptucker": (ptucker, (3, 4, 2))}


@pytest.fixture(scope="module")
def problem():
    tensor, truth = random_btd((14, 13, 12), RANKS, snr_db=20, random_state=3)
    return host(tensor), truth


@pytest.fixture(params=CALLS)
def call(request):
    function, rank = CALLS[request.param]
    return lambda tensor, **options: function(tensor, rank, **{"random_state": 0, **options})


def assert_same(one, other, scale=1.0, atol=1e-7):
    for ours, theirs in zip(one.factors, other.factors, strict=True):
        np.testing.assert_allclose(host(ours), host(theirs), atol=atol)
    np.testing.assert_allclose(
        host(one[0]) / scale, host(other[0]), atol=atol * np.abs(host(other[0])).max()
    )


def test_import_is_quiet_light_and_registers():
    code = (
        "import sys, tensorly as tl; tl.decomposition.btd = 'theirs'; import tensorly_pbtd as p;"
        "names = 'pbtd pcp ptucker PBTD PCP PTucker'.split();"
        "assert all(getattr(tl.decomposition, n) is getattr(p, n) for n in names);"
        "assert tl.decomposition.btd == 'theirs';"
        "assert not {'dask', 'matplotlib', 'xarray', 'arviz_stats', 'h5py'} & set(sys.modules);"
        "assert tl.get_backend() != 'numpy' or not {'torch', 'jax'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_result_is_a_tensorly_container_in_the_backend(call, problem):
    fit = call(tl.tensor(problem[0]))
    core, factors = fit
    assert isinstance(fit, CPTensor | TuckerTensor) and fit.converged
    assert all(
        map(tl.is_tensor, (core, *factors, fit.posterior.core.std, fit.posterior.factors[0].mean))
    )
    rebuilt = (tl.cp_to_tensor if isinstance(fit, CPTensor) else tl.tucker_to_tensor)(fit)
    assert error(rebuilt, fit.predict()) < 1e-12
    assert error(sum(map(host, fit.blocks)), rebuilt) < 1e-12
    assert fit.relative_error == pytest.approx(error(rebuilt, problem[0]))
    assert fit.elbo == fit.elbo_history[-1] and fit.n_iter == len(fit.elbo_history)
    for clone in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert clone.summary() == fit.summary()
        assert error(clone.interval()[0], fit.interval()[0]) == 0


def test_results_serve_tensorly_and_tlviz(problem):
    import tlviz

    tensor = tl.tensor(problem[0])
    cp, tucker = pcp(tensor, 3, random_state=0), ptucker(tensor, 3, random_state=0)
    assert (
        tlviz.factor_tools.factor_match_score(
            *[(host(cp.weights), list(map(host, cp.factors)))] * 2
        )
        > 0.999
    )
    if tl.get_backend() == "numpy":
        assert tlviz.model_evaluation.fit(cp, tensor) == pytest.approx(1 - cp.relative_error**2)
    assert (
        error(tl.decomposition.parafac(tensor, 3, init=cp, n_iter_max=3), tensor)
        <= cp.relative_error
    )
    assert (
        error(tl.decomposition.tucker(tensor, [3] * 3, init=tucker, n_iter_max=3), tensor)
        <= tucker.relative_error
    )


@pytest.mark.parametrize("scale", [1e-12, slow(1e12), slow(1e100)])
def test_units_do_not_matter(call, problem, scale):
    one, other = call(scale * problem[0]), call(problem[0])
    assert_same(one, other, scale)
    assert one.noise_std == pytest.approx(scale * other.noise_std)
    assert one.elbo == pytest.approx(other.elbo - problem[0].size * np.log(scale), abs=1e-5)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_large_tensors_agree_across_backends_layouts_and_precisions(missing):
    tensor, truth = random_btd((60, 50, 48), 2, n_blocks=2, snr_db=30, random_state=0)
    tensor = with_holes(tensor, missing)
    fit = pbtd(tl.tensor(tensor), 2, n_blocks=2, random_state=0)
    with tl.backend_context("numpy"):
        on_host = pbtd(np.asfortranarray(tensor), 2, n_blocks=2, random_state=0)
    assert_same(fit, on_host, atol=1e-6)
    single = pbtd(tl.tensor(tensor.astype("float32")), 2, n_blocks=2, random_state=0)
    assert {
        host(part).dtype for part in (single.core, single.factors[0], single.posterior.core.std)
    } == {np.dtype("float32")}
    assert error(single, truth) == pytest.approx(error(fit, truth), rel=0.01)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(12, 11, 10), (60, 50, 48)])
def test_data_with_no_noise(shape, dtype):
    tensor, truth = random_btd(shape, RANKS, random_state=1)
    fit = pbtd(host(tensor).astype(dtype), 3, n_blocks=3, random_state=0)
    assert error(fit, truth) < 1e-5 and fit.converged
    assert sorted(fit.effective_ranks) == sorted(RANKS)
    assert np.diff(fit.elbo_history).min() > -1e-6 * abs(fit.elbo)


def test_order_and_signs_are_fixed(problem):
    cp = pcp(-problem[0], 4, random_state=0)
    assert (np.diff(host(cp.weights)) <= 0).all() and host(cp.weights).min() > 0
    for factor in map(host, cp.factors[1:]):
        assert (factor.max(0) > -factor.min(0)).all()
    fit = pbtd(problem[0], [(1, 1, 1), (2, 2, 2), (1, 1, 1), (2, 2, 2)], random_state=0)
    assert fit.block_ranks == ((1, 1, 1), (2, 2, 2)) * 2
    norms = [np.linalg.norm(host(block.core)) for block in fit.blocks]
    assert norms[0] >= norms[2] and norms[1] >= norms[3]


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: np.broadcast_to(x, x.shape),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.int16),
        np.ndarray.tolist,
    ],
)
def test_forms_of_one_array(convert, problem):
    tensor = np.round(1000 * problem[0])
    given = convert(tensor.copy())
    assert_same(pcp(given, np.int64(2), random_state=0), pcp(tensor, 2, random_state=0))
    np.testing.assert_array_equal(given, tensor)


@pytest.mark.skipif(tl.get_backend() != "pytorch", reason="needs the PyTorch backend")
def test_a_tensor_that_requires_grad(problem):
    tensor = tl.tensor(problem[0]).requires_grad_()
    assert_same(pcp(tensor, 2, random_state=0), pcp(problem[0], 2, random_state=0))


@pytest.mark.skipif(tl.get_backend() == "numpy", reason="needs another backend")
def test_an_array_of_the_wrong_backend(problem):
    tensor = tl.tensor(problem[0])
    with tl.backend_context("numpy"), pytest.raises(TypeError, match="set_backend"):
        pcp(tensor, 2)


def test_degenerate_data(call, rng):
    zeros, noise = call(np.zeros((9, 8, 7))), call(rng.normal(size=(20, 20, 20)))
    assert zeros.effective_ranks == noise.effective_ranks == ()
    assert not host(zeros).any() and not host(noise.prune()).any() and np.isfinite(zeros.elbo)
    assert noise.noise_std == pytest.approx(1, rel=0.03) and "empty model" in noise.summary()
    constant = call(np.ones((9, 8, 7), dtype=bool))
    assert constant.effective_ranks == ((1, 1, 1),)
    np.testing.assert_allclose(host(constant), 1, atol=1e-3)


@given(
    st.lists(st.integers(1, 6), min_size=2, max_size=5),
    st.integers(0, 10**6),
    st.sampled_from(["auto", "svd", "random"]),
)
def test_any_shape_and_structure_gives_a_finite_monotone_fit(shape, seed, init):
    rng = np.random.default_rng(seed)
    ranks = [tuple(rng.integers(1, np.minimum(shape, 3) + 1)) for _ in range(rng.integers(1, 4))]
    tensor = with_holes(
        random_btd(shape, ranks, snr_db=25, random_state=rng)[0], 0.2 * (seed % 2), seed + 1
    )
    tensor.flat[0] = 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = pbtd(
            tensor,
            ranks if seed % 3 else "auto",
            init=init,
            n_init=1,
            n_iter_max=20,
            random_state=seed,
        )
        parts = (*fit.interval(), fit.transform(tensor), fit.prune())
    assert np.diff(fit.elbo_history).min() > -1e-6
    assert all(np.isfinite(host(part)).all() for part in parts)


def test_rank_above_a_modes_length():
    tensor, truth = random_btd((5, 30, 25), 1, n_blocks=8, snr_db=25, random_state=0)
    assert error(pcp(tensor, 8, random_state=0), truth) < 0.022


@pytest.mark.parametrize(
    ("tensor", "rank", "options", "message"),
    [
        (np.full((3, 3), np.inf), 1, {}, "infinite values. Replace them with NaN"),
        (np.ones((3, 3), complex), 1, {}, "complex"),
        (np.ones((3, 0)), 1, {}, "empty"),
        (np.ones(3), 1, {}, "two modes"),
        (np.full((3, 3), "a"), 1, {}, "real numbers"),
        (np.full((3, 3), 1e200), 1, {}, "Multiply it by a constant"),
        (np.full((3, 3), np.nan), 1, {}, "no observed entries"),
        (np.ones((3, 3)), (2, 4), {}, "4 columns in mode 1, whose length is only 3"),
        *(
            (np.ones((3, 3)), rank, {}, "rank must be")
            for rank in (0, -1, 1.5, True, "same", None, [], (1, 1, 1), [(1, 1), (1,)])
        ),
        (np.ones((3, 3)), [(1, 1)], {"n_blocks": 2}, "n_blocks is 2"),
        (np.ones((3, 3)), 1, {"max_rank": 2}, "max_rank only bounds"),
        (np.ones((3, 3)), 1, {"n_blocks": 10**9}, "the limit is"),
        (np.ones((3,) * 6), 1, {"n_blocks": 500}, "the limit is"),
        (np.ones((3, 3)), 1, {"core_prior": "dense"}, "core_prior must be one of"),
        (np.ones((3, 3)), 1, {"init": "hosvd"}, "must be one of 'auto'"),
        (np.ones((3, 3)), 1, {"init": 3}, "init must be"),
        (np.ones((3, 3)), 1, {"init": (None, [np.ones((4, 1))] * 2)}, r"shape \(4, 4\)"),
        (np.ones((3, 3)), 1, {"init": (None, [np.eye(3)] * 2)}, "do not fit"),
        (np.ones((3, 3)), 1, {"tol": -1}, "tol must be"),
        (np.ones((3, 3)), 1, {"n_iter_max": 0}, "n_iter_max must be"),
        (np.ones((3, 3)), 1, {"random_state": "a"}, "random_state must be"),
        (np.ones((3, 3)), 1, {"priors": {}}, "Priors record"),
        (np.ones((3, 3)), 1, {"mask": np.ones((2, 3))}, "does not broadcast"),
        (np.ones((3, 3)), 1, {"mask": np.full((3, 3), 0.5)}, "only True or 1"),
        (np.ones((3, 3)), 1, {"sparsity": 1}, "sparsity"),
    ],
)
def test_refusals_name_the_cause(tensor, rank, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pbtd(tensor, rank, **options)


def test_stopping(call, problem, capsys):
    with pytest.warns(ConvergenceWarning, match="n_iter_max=30") as caught:
        fit, errors = call(problem[0], tol=0, n_iter_max=30, return_errors=True, init="random")
    assert caught[0].filename == __file__ and capsys.readouterr() == ("", "")
    assert (fit.converged, fit.n_iter, len(errors)) == (False, 30, 30)
    assert errors[-1] == pytest.approx(error(fit, problem[0]))
    seen = []
    fit = call(
        problem[0], verbose=True, callback=lambda d, e: seen.append((d, e)) or len(seen) == 2
    )
    assert (fit.converged, fit.n_iter) == (False, 2) and "ELBO" in capsys.readouterr().err
    assert error(seen[1][0], problem[0]) == pytest.approx(seen[1][1])


@pytest.mark.parametrize("prior", ["sparse", "scale", "ard"])
def test_each_core_prior_finds_and_prunes(prior):
    # At 20 dB the weakest column gains less than the scale prior charges for its block's zeros.
    tensor, truth = random_btd((14, 13, 12), RANKS, snr_db=30, random_state=3)
    fit = pbtd(
        tensor, [(3, 3, 3), (2, 2, 2), (1, 1, 1), (1, 1, 1)], core_prior=prior, random_state=0
    )
    assert sorted(fit.effective_ranks) == sorted(RANKS) and error(fit, truth) < 0.011
    assert fit.prune().block_ranks == fit.effective_ranks and error(fit.prune(), fit) < 1e-12
    assert fit.prune().elbo > fit.elbo


def test_priors(problem):
    tensor, truth = problem
    assert error(pbtd(tensor, RANKS, priors=Priors(core_shape=1.0), random_state=0), truth) < 0.04
    assert pcp(tensor, 2, priors=Priors(1e9, 4e9), random_state=0).noise_std == pytest.approx(
        2, rel=1e-4
    )
    wanted = host(truth.factors[0])
    fit = pbtd(
        tensor, RANKS, priors=Priors(concentration=[1e7 * wanted, None, None]), random_state=0
    )
    np.testing.assert_allclose(host(fit.factors[0]), wanted, atol=1e-3)
    assert error(fit, truth) < 0.03
    with pytest.raises(ValueError, match=r"Priors\.noise_shape"):
        Priors(noise_shape=0)


@pytest.mark.slow
def test_any_decomposition_can_start_a_fit_and_is_left_alone(problem):
    tensor, truth = problem
    first = pbtd(tensor, RANKS, random_state=0)
    dense = TuckerTensor((truth.core, truth.factors))
    for init in (first, truth, dense, tuple(dense), btd(tensor, RANKS, random_state=0)):
        before = host(tl.tucker_to_tensor(init))
        assert error(pbtd(tensor, RANKS, init=init), first) < 0.01
        np.testing.assert_array_equal(host(tl.tucker_to_tensor(init)), before)
    assert pbtd(tensor, RANKS, init=first).elbo > first.elbo - 0.1
    assert sorted(pbtd(tensor, 3, n_blocks=4, init=first).effective_ranks) == sorted(RANKS)
    assert ptucker(tensor, 7, init=first).effective_ranks == ((5, 6, 4),)
    assert (
        pcp(tensor, 3, init=tl.random.random_cp(tensor.shape, 3, random_state=0)).relative_error
        < 0.6
    )
    assert sorted(
        pbtd(tensor, init=pcp(tensor, 6, random_state=0), random_state=0).block_ranks
    ) == sorted(RANKS)


def test_fixed_modes_keep_their_values():
    tensor, truth = random_btd((12, 11, 10), 1, n_blocks=3, snr_db=20, random_state=0)
    known = host(truth.factors[2]) * [-1, 5, 0.1]
    init = (None, [np.ones((12, 3)), np.ones((11, 3)), known])
    for fit in (
        pcp(tensor, 3, init=init, fixed_modes=[2]),
        btd(tensor, 1, n_blocks=3, init=init, fixed_modes=[2]),
    ):
        np.testing.assert_array_equal(host(fit.factors[2]), known)
        assert error(fit, truth) < 0.03


@pytest.mark.parametrize("missing", [0, 0.3])
def test_least_squares(problem, missing):
    tensor, truth = with_holes(problem[0], missing), problem[1]
    fit, errors = btd(tensor, RANKS, tol=1e-12, random_state=0, return_errors=True)
    assert fit.converged and fit.block_ranks == tuple(RANKS) and np.diff(errors).max() < 1e-12
    assert error(fit, truth) < 0.045
    residual = np.nan_to_num(tensor - host(fit))
    for core, factors in fit.blocks:
        a, b, c = map(host, factors)
        np.testing.assert_allclose(a.T @ a, np.eye(a.shape[1]), atol=1e-10)
        np.testing.assert_allclose(
            np.einsum("ijk,jb,kc,abc->ia", residual, b, c, host(core)), 0, atol=1e-5
        )
    assert btd(tensor, 3, n_blocks=3, tol=1e-4, random_state=0).relative_error < fit.relative_error


@pytest.mark.parametrize(("kind", "name"), [(PBTD, "pbtd"), (PCP, "pcp"), (PTucker, "ptucker")])
def test_estimators(kind, name, problem):
    function, rank = CALLS[name]
    estimator = kind(rank, random_state=0)
    with pytest.raises(ValueError, match="not fitted"):
        estimator.transform(problem[0])
    assert estimator.fit(problem[0]) is estimator
    assert_same(estimator.decomposition_, function(problem[0], rank, random_state=0))
    assert error(estimator.transform(problem[0]), estimator.decomposition_.factors[0]) < 2e-3
    with pytest.raises(TypeError, match="no option 'svd'"):
        kind(rank, svd=1)


def test_compare_models(problem):
    fits = compare_models(
        problem[0], [(5, 6, 4), RANKS, {"rank": 1, "n_blocks": 2}], random_state=0
    )
    assert [len(fit.block_ranks) for fit in fits] == [3, 1, 2]
    assert "2 x (1, 1, 1)" in repr(fits).splitlines()[-1]
