"""Our own files give back exactly what was saved."""

import copy
import dataclasses

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

import matlab_bridge as mb
from matlab_bridge.decompositions.layouts import LAYOUTS
from matlab_bridge.matfile.files import open_mat
from tensorly_pbtd import btd, pbtd, pcp, ptucker
from tests.support import variational_only

pytestmark = [
    pytest.mark.usefixtures("no_probe"),
    pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning"),
]
QUICK = {"n_iter_max": 3, "init": "svd", "random_state": 0}
SAMPLED = {"inference": "sampling", "n_draws": 8, "n_chains": 2}


def data(*shape, missing=False):
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 2)) ** 3 for n in shape or (6, 5, 4)]
    X = sum(np.prod(np.broadcast_arrays(*np.ix_(*[u[:, r] for u in factors])), 0) for r in (0, 1))
    X = X / X.std() + 0.02 * rng.standard_normal(X.shape)
    return np.where(rng.random(X.shape) < 0.15, np.nan, X) if missing else X


def counts():
    return np.round(10 * np.abs(data()))


def labelled():
    coordinates = {
        "växt 🌱": ["α", "", "naïve ", "样品", "🌱", "a"],  # noqa: RUF001
        "time": np.array(["2024-02-29T01:02:03.000000007", "NaT", *["1901"] * 3], "M8[ns]"),
        "id": np.array([2**62 + 1, 1, 2, 3]),
    }
    return xr.DataArray(data(6, 5, 4, 1), coordinates, dims=(*coordinates, "bare"))


def fixed():
    start = pcp(data(), 2, **QUICK)
    return pcp(data(), 2, fixed_modes=[0], **QUICK | {"init": start})


KINDS = {
    "mixed blocks": lambda: pbtd(data(), [(2, 3, 2), (2, 2, 1), (1, 1, 1)], **QUICK),
    "LL1": lambda: pbtd(data(5, 5, 5), (2, 2, 1), n_blocks=2, core_prior="scale", **QUICK),
    "ard core": lambda: ptucker(data(), (2, 3, 2), core_prior="ard", **QUICK),
    "normal": lambda: pcp(data(), 2, constraints=["normal", "normal wishart", None], **QUICK),
    "wishart first": lambda: pcp(data(), 2, constraints="normal wishart", **QUICK),
    "priors": lambda: pcp(
        data(), 2, constraints=["nonneg sparse", "normal ard", "normal scale"], **QUICK
    ),
    "bounded": lambda: pcp(data(), 2, constraints=["uniform", "expo ard", "nonneg"], **QUICK),
    "orthogonal": lambda: pbtd(data(), (2, 2, 1), n_blocks=2, constraints="orthogonal", **QUICK),
    "nonneg core": lambda: ptucker(data(), 2, constraints="nonneg", nonnegative_core=True, **QUICK),
    "missing": lambda: pbtd(data(missing=True), 2, **QUICK),
    "missing nonneg": lambda: pcp(data(missing=True), 2, constraints="nonneg sparse", **QUICK),
    "slice noise": lambda: pcp(data(), 2, noise=[0, 2], **QUICK),
    "pair noise": lambda: pcp(data(), 2, noise=[0, (1, 2)], **QUICK),
    "sampled pair noise": lambda: pcp(data(6, 5, 1), 2, noise=[(1, 2)], **QUICK, **SAMPLED),
    "sigma": lambda: pcp(data(), 2, sigma=np.array([[1], [2], [np.inf], [1], [3]]), **QUICK),
    "student": lambda: ptucker(data(missing=True), 2, likelihood="student", noise=0, **QUICK),
    "power": lambda: pcp(data(), 2, likelihood="power", **QUICK),
    "rates": lambda: pcp(counts(), 2, likelihood="poisson", constraints="nonneg", **QUICK),
    "dispersed": lambda: pbtd(counts(), (2, 2, 1), likelihood="negative_binomial", **QUICK),
    "binary": lambda: pcp(counts() > 3, 2, likelihood="bernoulli", **QUICK, **SAMPLED),
    "chosen": lambda: pcp(counts(), 2, likelihood="auto", **QUICK),
    "centred": lambda: pcp(data(missing=True), 2, center=0, scale=2, **QUICK),
    "scaled": lambda: ptucker(data(), 2, scale=0, **QUICK),
    "smooth": lambda: pcp(data(missing=True), 2, smooth=[0, 2], **QUICK),
    "smooth nonneg": lambda: ptucker(data(), 2, smooth=1, constraints="nonneg", **QUICK),
    "smooth sampled": lambda: pcp(data(), 2, smooth=0, **QUICK, **SAMPLED),
    "unmixed": lambda: pbtd(abs(data()), (2, 2, 1), n_blocks=2, sum_to_one=2, **QUICK),
    "found": lambda: pbtd(data(), random_state=0),
    "fixed": fixed,
    "sampled": lambda: pbtd(data(), (2, 2, 1), **QUICK, **SAMPLED),
    "sampled cp": lambda: pcp(data(), 2, constraints="nonneg ard", noise=1, **QUICK, **SAMPLED),
    "labels": lambda: pcp(labelled(), 2, **QUICK),
    "pruned": lambda: ptucker(data(), 4, **QUICK).prune(),
    "empty": lambda: pbtd(np.zeros((4, 3, 2)), 2, **QUICK).prune(),
    "float32": lambda: pcp(data().astype("float32"), 2, **QUICK),
    "matrix": lambda: pbtd(data(6, 5), 2, **QUICK),
    "short modes": lambda: pbtd(data(1, 5, 4, 1), (1, 2, 2, 1), **QUICK),
    "order five": lambda: pbtd(data(3, 3, 3, 3, 2), [(2, 2, 1, 1, 1), (1,) * 5], **QUICK),
}


def assert_identical(one, other, where="fit"):
    if dataclasses.is_dataclass(one):
        for field in dataclasses.fields(one):
            name = field.name
            assert_identical(getattr(one, name), getattr(other, name), f"{where}.{name}")
    elif isinstance(one, tuple):
        assert isinstance(other, tuple), where
        for pair in zip(one, other, strict=True):
            assert_identical(*pair, where)
    else:
        assert_array_equal(one, other, strict=True, err_msg=where)


def assert_same_arrays(one, other):
    for ours, theirs in zip([one[0], *one[1]], [other[0], *other[1]], strict=True):
        assert tl.is_tensor(ours)
        assert_array_equal(tl.to_numpy(ours), tl.to_numpy(theirs), strict=True)


def full(decomposition):
    return tl.to_numpy(decomposition.to_tensor())


@pytest.mark.parametrize("kind", KINDS)
def test_a_posterior_comes_back_exactly(kind, path):
    fit = KINDS[kind]()
    for layout, version in zip(LAYOUTS, ("7", "7.3", "7"), strict=True):
        mb.save_decomposition(path, fit, layout, version)
        loaded = mb.load_decomposition(path)
        assert type(loaded) is type(fit)
        assert_identical(loaded._fit, fit._fit)
        assert_same_arrays(loaded, fit)
    assert loaded.summary() == fit.summary()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("container", [CPTensor, TuckerTensor])
def test_plain_results_come_back_with_nothing_invented(path, layout, dtype, container):
    rng = np.random.default_rng(0)
    shapes = [(2,), *[(2, 2)] * 3] if container is CPTensor else [(2, 2, 1), (3, 2), (2, 2), (1, 1)]
    core, *factors = (tl.tensor(rng.standard_normal(shape).astype(dtype)) for shape in shapes)
    mb.save_decomposition(path, container((core, factors)), layout)
    loaded = mb.load_decomposition(path)
    assert isinstance(loaded, container)
    assert_same_arrays(loaded, (core, factors))
    assert loaded.elbo is None and not hasattr(loaded, "posterior")
    assert {v.name for v in mb.list_variables(path)} <= {"E_CORE", "E_FACT", "M", "U", "pbtd"}


def test_least_squares_result(path, version):
    fit = btd(data(), (2, 2, 1), n_blocks=2, **QUICK)
    mb.save_decomposition(path, fit, version=version)
    loaded = mb.load_decomposition(path)
    assert_same_arrays(loaded, fit)
    for name in ("block_ranks", "n_iter", "converged", "relative_error"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert {v.name for v in mb.list_variables(path)} == {"E_G", "E_U", "D", "pbtd"}


@pytest.mark.parametrize("constraints", [None, "normal ard", "nonneg expo ard"])
def test_cp_moments_match_draws_of_the_scaled_factors(path, constraints):
    X = data() + 0.3 * np.random.default_rng(1).standard_normal((6, 5, 4))
    fit = pcp(X, 2, constraints=constraints, **QUICK)
    mb.save_decomposition(path, fit)
    assert_array_equal(mb.load_tensor(path, "pbtd.factor_std{2}"), fit.posterior.factor_stds[1])
    mb.save_decomposition(path, fit := variational_only(fit))
    with open_mat(path) as file:
        names = "E_FACT", "E_FACT2", "pbtd.factor_std"
        A, AtA, std = (file.read(name).ravel() for name in names)
    assert_allclose(np.einsum("ir,jr,kr->ijk", *A), full(fit), atol=1e-12)
    draws = np.array([tl.to_numpy(U[0]) * tl.to_numpy(w) for w, U in fit.sample(500, 0)])
    assert_allclose(draws.std(0), std[0], rtol=0.25)
    for mode in range(3):
        assert_allclose(AtA[mode].diagonal(), (A[mode] ** 2 + std[mode] ** 2).sum(0), rtol=1e-3)


def saved_precisions(path, function, rank, constraints):
    rng = np.random.default_rng(0)
    X = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) ** 2 for n in (12, 11, 10)))
    X = 1e-3 * (X + 0.01 * rng.standard_normal(X.shape))
    mb.save_decomposition(path, function(X, rank, constraints=constraints, random_state=0))
    with open_mat(path) as file:
        return [file.read(name).ravel() for name in ("E_Lambda", "E_FACT2")]


@pytest.mark.parametrize("constraints", [None, "normal ard", "nonneg", "nonneg expo ard"])
@pytest.mark.parametrize("function", [pcp, ptucker])
def test_the_rank_can_be_read_from_the_precisions_of_any_mode(path, function, constraints):
    precisions, AtA = saved_precisions(path, function, 4, constraints)
    is_rate = "expo" in str(constraints)
    for values in precisions:
        relative = np.sort(values.ravel() / values.min()) ** (1 + is_rate)
        assert values.shape == (1, 4) and relative[1] < 300 and relative[2] > 3000
    if function is pcp:
        assert all(np.array_equal(values, precisions[0]) for values in precisions)
        mean_square = 2 / precisions[0] ** 2 if is_rate else 1 / precisions[0]
        assert_allclose(mean_square[0], AtA[0].diagonal() / 12, rtol=1e-6)


def test_a_scale_prior_has_one_precision(path):
    precisions, AtA = saved_precisions(path, pcp, 2, "normal scale")
    assert_allclose(precisions[0], [[24 / AtA[0].trace()]], rtol=1e-6)


def test_a_fixed_factor_does_not_take_the_weights(path):
    mb.save_decomposition(path, fit := fixed())
    assert_array_equal(mb.load_tensor(path, "E_FACT{1}"), fit.factors[0])


def test_a_sampled_result_has_no_elbo(path):
    mb.save_decomposition(path, KINDS["sampled cp"]())
    assert {v.name for v in mb.list_variables(path)} == {"E_FACT", "E_FACT2", "E_Lambda", "pbtd"}


@pytest.mark.parametrize("model", ["btd", "cp", "tucker"])
def test_a_changed_result_is_saved_without_its_posterior(path, fits, model):
    fit = copy.deepcopy(fits[model])
    fit.factors[1] = 2 * fit.factors[1]
    with pytest.warns(UserWarning, match="without its posterior"):
        mb.save_decomposition(path, fit)
    loaded = mb.load_decomposition(path)
    assert_same_arrays(loaded, fit)
    assert loaded.elbo is None and not hasattr(loaded, "posterior")
    assert "E_FACT2" not in [v.name for v in mb.list_variables(path)]


@pytest.mark.parametrize(
    ("model", "layout", "array"),
    [
        ("btd", "toolbox", lambda v: v["E_G"]),
        ("btd", "toolbox", lambda v: v["E_U"][0, 1]),
        ("cp", "toolbox", lambda v: v["E_FACT"][2, 0]),
        ("tucker", "toolbox", lambda v: v["E_CORE"]),
        ("cp", "tensor_toolbox", lambda v: v["M"].fields["lambda"]),
        ("btd", "tensor_toolbox", lambda v: v["M"].fields["core"].fields["data"]),
        ("cp", "tensorlab", lambda v: v["U"][0, 0]),
    ],
)
def test_edited_variables_win_over_the_struct(path, fits, edit, model, layout, array):
    fit = fits[model]
    mb.save_decomposition(path, fit, layout)
    with edit() as variables:
        array(variables)[:] *= 2
    with pytest.warns(UserWarning, match="changed after the save"):
        loaded = mb.load_decomposition(path)
    assert not hasattr(loaded, "posterior") and loaded.elbo is None
    assert loaded.block_ranks == fit.block_ranks
    assert_allclose(full(loaded), 2 * full(fit), atol=1e-12)
    assert_identical(mb.load_decomposition(path, "pbtd")._fit, fit._fit)


def test_the_struct_alone_or_nested_is_enough(path, fits, edit):
    mb.save_decomposition(path, fits["btd"])
    with edit() as variables:
        variables["runs"] = [{"result": variables.pop("pbtd")}]
        del variables["E_G"], variables["E_U"]
    assert_identical(mb.load_decomposition(path)._fit, fits["btd"]._fit)


def test_an_edit_that_leaves_no_decomposition(path, fits, edit):
    mb.save_decomposition(path, fits["btd"])
    with edit() as variables:
        variables["E_U"] = 3
    with pytest.raises(mb.MatFileError, match=r"E_U changed.*variable='pbtd'"):
        mb.load_decomposition(path)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (None, {"format_version": 5, "core": "new"}, "format version 5.*Upgrade"),
        (None, {"format_version": "one"}, "pbtd.format_version does not hold real"),
        (None, {"model": "cp"}, "block_ranks does not describe a cp"),
        (None, {"block_ranks": np.full((1, 3), 1e15)}, r"factors\{1\}.mean is 8x5"),
        (None, {"block_ranks": np.full((1, 3), 1.5)}, "not whole"),
        (None, {"method": "sampling"}, "diagnostics is not a struct"),
        (None, {"factors": [1, 2]}, "has 2 items, not 3"),
        (None, {"noise": [{}]}, r"noise\{1\}.mode is missing"),
        ("factors", {"std": -np.ones((8, 5))}, "negative"),
        ("factors", {"mean": np.full((8, 5), np.nan)}, "NaN"),
        ("factors", {"concentration": None}, "family needs it"),
        ("factors", {"family": "other"}, "'other', not one of"),
        ("factors", {"in_use": np.zeros(5)}, "disagree"),
        ("core", {"std": np.ones(3)}, "core.std is 1x3, where 17x1 is expected"),
    ],
)
def test_a_bad_struct_is_refused(path, fits, edit, part, change, message):
    mb.save_decomposition(path, fits["btd"])
    with edit() as variables:
        struct = variables["pbtd"]
        parts = {None: struct, "core": struct["core"], "factors": struct["factors"][0, 0]}
        parts[part].update(change)
    with pytest.raises(mb.MatFileError, match=f"data.mat: .*{message}"):
        mb.load_decomposition(path)
    assert_same_arrays(mb.load_decomposition(path, "E_U"), fits["btd"])


def test_bad_arguments_leave_no_file(path, fits):
    with pytest.raises(ValueError, match=r"layout must be one of.*'nway'"):
        mb.save_decomposition(path, fits["cp"], "nway")
    with pytest.raises(ValueError, match="version must be"):
        mb.save_decomposition(path, fits["cp"], version="6")
    with pytest.raises(TypeError, match="Expected a CP"):
        mb.save_decomposition(path, np.ones((2, 2, 2)))
    assert not list(path.parent.iterdir())
