"""The kernel's problems: odd shapes and layouts, huge sizes, and problems made from others."""

import math

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_pbtd import pcp
from tensorly_pbtd.kernels.cp import fit_cp
from tensorly_pbtd.kernels.filling import fill_holes, find_residual
from tensorly_pbtd.kernels.fit import CPFit
from tensorly_pbtd.kernels.modes import Rows
from tensorly_pbtd.kernels.problem import CPPriors, CPProblem

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")


def draw(shape, rng, rank=2):
    """Return a noisy tensor of unit mean square, and its factors."""
    factors = [rng.random((n, rank)) ** 2 + 0.05 for n in shape]
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    tensor += 0.03 * tensor.mean() * rng.normal(size=shape)
    return tensor / np.sqrt(np.mean(tensor**2)), factors


def pose(tensor, observed=None, rows=Rows.NORMAL):
    return CPProblem.of_tensor(tensor, observed, [rows] * tensor.ndim, CPPriors())


def fit(problem, factors, max_sweeps=300, is_variational=True):
    start = CPFit(problem.lower(factors), np.ones(factors[0].shape[1]), 100.0)
    options = {"is_variational": is_variational, "max_sweeps": max_sweeps, "tolerance": 1e-8}
    return fit_cp(problem, start, **options)


def predict(problem, found):
    return np.einsum("r,ir,jr,kr->ijk", found.weights, *problem.lift(found.columns))


@pytest.mark.parametrize("rows", list(Rows))
@pytest.mark.parametrize("shape", [(1, 9, 7), (9, 1, 7), (9, 7, 1), (2, 9, 7), (30, 2, 2)])
def test_short_modes_and_a_rank_beyond_their_length(shape, rows, rng):
    tensor, _ = draw(shape, rng, rank=1)
    problem = pose(tensor, rows=rows)
    found = fit(problem, [rng.random((n, 4)) for n in shape])
    assert np.isfinite(found.elbo)
    assert np.sqrt(np.mean((predict(problem, found) - tensor) ** 2)) < 0.05


@pytest.mark.parametrize("has_holes", [False, True])
def test_the_layout_does_not_matter_and_nothing_is_written(has_holes, rng):
    tensor, factors = draw((9, 8, 7), rng)
    observed = rng.random(tensor.shape) < 0.8 if has_holes else None
    expected = fit(pose(tensor, observed), factors, 5)

    def freeze(array):
        array = array.copy()
        array.flags.writeable = False
        return array

    layouts = [
        freeze,
        np.asfortranarray,
        lambda array: np.repeat(array, 2, 1)[:, ::2],
        lambda array: array[::-1].copy()[::-1],
    ]
    for lay_out in layouts:
        given = lay_out(tensor)
        problem = pose(given, None if observed is None else lay_out(observed))
        found = fit(problem, list(map(lay_out, factors)), 5)
        assert_allclose(found.columns, expected.columns, rtol=1e-9)
        assert_array_equal(given, tensor)


@pytest.mark.parametrize("length", [1300, 130_000])
def test_a_core_of_a_tensor_with_more_entries_than_an_int_holds(length, rng):
    """The noise is what the bases leave out, spread over all the entries."""
    variance = 0.25
    size = length**3
    assert size > 2**31
    core = np.zeros((2, 2, 2))
    core[0, 0, 0] = math.sqrt((1 - variance) * size)
    bases = [np.linalg.qr(rng.normal(size=(length, 2)))[0] for _ in range(3)]
    problem = CPProblem.of_core(core, bases, variance * size, [Rows.NORMAL] * 3, CPPriors())
    start = CPFit(problem.lower([basis[:, :1] for basis in bases]), core[0, 0, :1])
    found = fit_cp(problem, start, is_variational=True, max_sweeps=20, tolerance=1e-3)
    assert found.noise_precision == pytest.approx(1 / variance, rel=1e-4)
    per_entry = -0.5 * (math.log(2 * math.pi * variance) + 1)
    assert found.elbo / size == pytest.approx(per_entry, rel=1e-4)


@pytest.mark.slow
def test_the_last_of_more_entries_than_an_int_holds_is_read():
    """Untouched pages of zeros take no memory."""
    try:
        tensor = np.zeros((1300, 1300, 1300))
    except MemoryError:
        pytest.skip("this system does not lend 18 GB of address space")
    tensor[-1, -1, -1] = math.sqrt(tensor.size)
    problem = pose(tensor)
    found = fit(problem, [np.ones((1300, 1))] * 3, 1, is_variational=False)
    assert found.weights == pytest.approx([tensor[-1, -1, -1]], rel=1e-6)
    assert [np.abs(factor).argmax() for factor in problem.lift(found.columns)] == [1299] * 3


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_unit_rows_end_where_the_engines_orthonormal_factors_do(share, rng, engine_only):
    factors = [rng.normal(size=(n, 2)) for n in (14, 12, 10)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.5 * rng.normal(size=(14, 12, 10))
    observed = rng.random(tensor.shape) < share
    tensor /= np.sqrt(np.mean(tensor**2, where=observed))
    theirs = pcp(tl.tensor(np.where(observed, tensor, np.nan)), 2, random_state=0)
    problem = pose(tensor, None if observed.all() else observed, Rows.UNIT)
    found = fit(problem, factors)
    assert_allclose(predict(problem, found), tl.to_numpy(theirs.to_tensor()), atol=0.02)
    assert found.elbo == pytest.approx(theirs.elbo, abs=0.6 * 6)  # for six columns


@pytest.mark.parametrize("mode", range(3))
def test_taking_slices_equals_posing_them(mode, rng):
    tensor, factors = draw((7, 9, 8), rng)
    observed = (rng.random((3, 3, 3)) < 0.8)[np.ix_(*(rng.integers(3, size=n) for n in (7, 9, 8)))]
    slices = np.array([5, 0, 3, 5, 6, 1])
    factors[mode] = factors[mode][slices]
    taken = pose(tensor, observed).take(mode, slices)
    direct = pose(tensor.take(slices, mode), observed.take(slices, mode))
    ours, theirs = (fit(problem, factors, 3000) for problem in (taken, direct))
    assert ours.elbo == pytest.approx(theirs.elbo, abs=0.01)
    assert_allclose(predict(taken, ours), predict(direct, theirs), atol=0.01)


def test_filled_holes_hold_the_fit(rng):
    tensor, factors = draw((7, 9, 8), rng)
    observed = rng.random(tensor.shape) < 0.7
    problem = pose(tensor, observed)
    found = fit(problem, factors)
    model = predict(problem, found)
    filled = fill_holes(problem, found, range(3))
    assert filled.n_observed == tensor.size
    assert filled.sum_squares == pytest.approx(np.sum(np.where(observed, tensor, model) ** 2))
    for own in (problem, filled):
        squares = np.sum(find_residual(own, found) ** 2)
        assert squares == pytest.approx(np.sum((tensor - model) ** 2, where=observed))
