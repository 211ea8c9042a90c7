"""Decompositions that other toolboxes saved."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from tensorly.cp_tensor import CPTensor

import matlab_bridge as mb
from matlab_bridge.matfile.values import MatObject, StructArray, cell
from matlab_bridge.matfile.write import write
from tensorly_pbtd import pbtd

pytestmark = [
    pytest.mark.usefixtures("no_probe"),
    pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning"),
]

rng = np.random.default_rng(0)
D = ((2, 2, 1), (1, 2, 2))
U = [rng.standard_normal(shape) for shape in ((6, 3), (5, 4), (4, 3))]
G = np.zeros((3, 4, 3))
G[:2, :2, :1], G[2:, 2:, 1:] = rng.standard_normal((2, 2, 1)), rng.standard_normal((1, 2, 2))
TERMS = [
    [U[0][:, :2], U[1][:, :2], U[2][:, :1], G[:2, :2, :1]],
    [U[0][:, 2:], U[1][:, 2:], U[2][:, 1:], G[2:, 2:, 1:]],
]
A, w = [u[:, :2] for u in U], np.array([[2.0], [-3.0]])
GRAMS, PRECISIONS = [a.T @ a for a in A], [np.array([5.0, 7.0])] * 3
BTD, CP = np.einsum("abc,ia,jb,kc->ijk", G, *U), np.einsum("ir,jr,kr->ijk", *A)
WEIGHTED = np.einsum("r,ir,jr,kr->ijk", w[:, 0], *A)
ONES, TRACE = ((1, 1, 1),) * 2, np.array([-9.0, -4.0, -3.0])
CORE = MatObject("tensor", {"data": G, "size": np.array([3.0, 4, 3])})

FILES = {
    "btd": ({"E_G": G, "E_U": U, "ELBO": TRACE, "D": np.array(D, float), "X": BTD}, BTD, D),
    "btd without D": ({"EG": G, "EU": U, "elbo": TRACE}, BTD, D),
    "btd as one block": ({"E_G": G, "E_U": U, "D": np.array([3, 4, 3])}, BTD, (G.shape,)),
    "btd renamed": ({"runs": [{"middle": G, "sides": U, "data": BTD}]}, BTD, D),
    "pair": ({"fit": [G, U]}, BTD, D),
    "tucker": ({"E_CORE": G, "E_FACT": U, "Lowerbound": TRACE[:, None]}, BTD, (G.shape,)),
    "cp": ({"E_FACT": A, "E_FACT2": GRAMS, "E_Lambda": PRECISIONS, "Lowerbound": TRACE}, CP, ONES),
    "cp in scripts": ({"A": A, "AtA": GRAMS, "lambda": PRECISIONS, "cost": TRACE}, CP, ONES),
    "cp renamed": ({"a": A, "b": GRAMS, "c": PRECISIONS}, CP, ONES),
    "bare cell": ({"model": {"Factors": cell(A, (3, 1)), "names": ["a", "b"]}}, CP, ONES),
    "ktensor": ({"K": MatObject("ktensor", {"lambda": w, "u": A})}, WEIGHTED, ONES),
    "ktensor as struct": ({"K": {"lambda": w, "u": A}}, WEIGHTED, ONES),
    "ktensor's parts": ({"lambda": w, "U": A, "iterations": 7}, WEIGHTED, ONES),
    "weights in a pair": ({"fit": [w.T, A]}, WEIGHTED, ONES),
    "lambda beside A": ({"lambda": w, "A": A}, CP, ONES),
    "ttensor": ({"T": MatObject("ttensor", {"core": CORE, "u": U})}, BTD, D),
    "tensorlab": ({"Uhat": TERMS}, BTD, D),
    "tensorlab term": ({"Uhat": [*U, G]}, BTD, (G.shape,)),
}


def full(decomposition):
    return tl.to_numpy(decomposition.to_tensor())


@pytest.mark.parametrize("name", FILES)
def test_layouts(path, version, name):
    variables, tensor, ranks = FILES[name]
    write(path, variables, version)
    loaded = mb.load_decomposition(path)
    assert_allclose(full(loaded), tensor, atol=1e-12)
    assert_allclose(sum(map(full, loaded.blocks)), tensor, atol=1e-12)
    assert loaded.block_ranks == ranks
    assert isinstance(loaded, CPTensor) == (ranks == ONES)
    traced = {"ELBO", "elbo", "Lowerbound", "cost"} & set(variables)
    assert (loaded.elbo_history, loaded.elbo) == (([-9, -4, -3], -3) if traced else (None, None))
    assert not hasattr(loaded, "posterior")


@pytest.mark.parametrize("name", ["btd without D", "ktensor", "tensorlab"])
def test_they_start_a_fit(path, name):
    variables, tensor, ranks = FILES[name]
    write(path, variables)
    X = tensor + 1e-3 * np.random.default_rng(0).standard_normal(tensor.shape)
    assert pbtd(X, ranks, init=mb.load_decomposition(path), n_iter_max=2).relative_error < 0.01


def test_saving_again_keeps_blocks_trace_and_class(path):
    write(path, {"EG": G.astype("f4"), "EU": [u.astype("f4") for u in U], "elbo": TRACE})
    mb.save_decomposition(path, mb.load_decomposition(path))
    loaded = mb.load_decomposition(path)
    assert (loaded.block_ranks, loaded.elbo, full(loaded).dtype) == (D, -3, np.float32)


@pytest.mark.parametrize("count", [2, 3])
def test_rows_of_models(path, version, count):
    models = cell([*(k * G for k in range(1, count + 1)), *[U] * count], (count, 2))
    ranges = [np.array(D, float), *[np.array([3.0, 4, 3])] * (count - 1)]
    write(path, {"estimate_model": models, "model_range": ranges}, version)
    with pytest.raises(mb.MatFileError, match=r"several.*model\{1,2\}, estimate_model\{2,2\}"):
        mb.load_decomposition(path)
    for variable in ("estimate_model{2,1}", "estimate_model{2, 2}"):
        loaded = mb.load_decomposition(path, variable)
        assert_allclose(full(loaded), 2 * BTD, atol=1e-12)
        assert loaded.block_ranks == (G.shape,)


def test_variable_chooses(path):
    runs = StructArray(cell([{"A": A}, {"A": [2 * A[0], *A[1:]]}]))
    write(path, {"runs": runs, "U": U, "first": G, "second": 2 * G, "Uhat": TERMS, "elbo": TRACE})
    for variable, tensor in {"runs(2)": 2 * CP, "runs(1).A": CP, "second": 2 * BTD}.items():
        assert_allclose(full(mb.load_decomposition(path, variable)), tensor, atol=1e-12)
    assert mb.load_decomposition(path, "Uhat{2}").block_ranks == D[1:]
    with pytest.raises(mb.MatFileError, match="U with first, U with second"):
        mb.load_decomposition(path, "U")


def test_arrays_that_fit_by_chance_are_not_cores(path):
    columns, squares = [u[:, :1] for u in U], [u[:3, :3] for u in U]
    for factors, other in ((columns, 50), (squares, np.ones((3, 3, 3)))):
        write(path, {"F": factors, "other": other})
        assert_allclose(full(mb.load_decomposition(path)), np.einsum("ir,jr,kr->ijk", *factors))


def test_a_wrong_d_loses_nothing(path):
    write(path, {"E_G": G, "E_U": U, "D": np.array([[1.0, 1, 1], [2, 3, 2]])})
    with pytest.warns(UserWarning, match="D does not describe"):
        assert mb.load_decomposition(path).block_ranks == D


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"X": BTD}, r"no decomposition in the file; it holds X \(6x5x4 double\)"),
        ({"E_U": A}, "E_U has no core. Save E_G"),
        ({"E_U": U, "E_G": G[:2]}, "are 2x4x3, but its factors need 3x4x3"),
        ({"U": U}, "3x4x3 columns and no core"),
        ({"A": [1j * a for a in A]}, "complex"),
        ({"E_U": U, "E_G": np.nan * G}, "NaN"),
        ({"K": MatObject("ktensor", {"lambda": TRACE, "u": A})}, "are 1x3, but"),
        ({"one": A, "two": A}, "several decompositions: one, two"),
    ],
)
def test_refusals(path, variables, message):
    write(path, variables)
    with pytest.raises(mb.MatFileError, match=message):
        mb.load_decomposition(path)


@pytest.mark.parametrize("name", ["toolbox_btd.mat", "toolbox_btd_bare.mat"])
def test_the_toolboxs_own_files(data_folder, name):
    loaded = mb.load_decomposition(data_folder / "toolbox" / name)
    expected = mb.load_tensor(data_folder / "toolbox" / "toolbox_btd.mat", "Xhat")
    assert_allclose(full(loaded), tl.to_numpy(expected), atol=1e-12)
    assert loaded.block_ranks == ((2, 3, 2), (2, 2, 1), (1, 1, 1))
    assert len(loaded.elbo_history) == 100


def test_a_real_ktensor(data_folder):
    weights, factors = mb.load_decomposition(data_folder / "mat" / "ttb_ktensor_3way.mat")
    assert float(weights[4]) == pytest.approx(0.913551383714)
    assert float(factors[0][40, 5]) == pytest.approx(-0.770513242776)
