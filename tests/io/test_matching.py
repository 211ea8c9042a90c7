"""One rule matches labels, wherever two labelled things meet."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_pbtd import calibrate, pcoupled, pcp, pparafac2
from tensorly_pbtd.api.requests import read_samples
from tensorly_pbtd.io.groups import read_groups
from tensorly_pbtd.io.labels import Labels
from tensorly_pbtd.io.matching import find_rows, match_labels
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.io.runs import read_runs
from tensorly_pbtd.plotting._groups import read_plot_groups
from tests.support import host, uniform_cp


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.mark.parametrize(
    ("ours", "theirs", "rows"),
    [
        (["P01", "P10", "P02"], ["P2", "P1", "P10"], [2, 0, 1]),
        (["Lake A", "pond"], ["POND", "lake  a"], [1, 0]),
        (["s2.csv", "s1.CSV"], ["s1", "s2"], [1, 0]),
        (["007", "012"], [12, 7], [1, 0]),
        ([0.1 * 3, 0.1, 0.7], [0.1, 0.3, 0.4], [1, 0, -1]),
        (np.float32([2.2, 1.1]), [1.1, 2.2, 3.3], [1, 0, -1]),
    ],
)
def test_other_spellings_are_matched_with_a_warning(ours, theirs, rows):
    with pytest.warns(UserWarning, match=r"(only \d|none) of their labels in common.*: \S+.* and "):
        assert find_rows(np.array(ours), np.array(theirs), "known").tolist() == rows


@pytest.mark.parametrize(
    ("ours", "theirs", "rows"),
    [
        (["p1", "P1"], ["P01", "q"], [-1, -1]),
        (["P01", "q"], ["p1", "P1"], [-1, -1]),
        (["s-1", "s2"], ["s.1", "s2"], [-1, 1]),
        (["1.05", "b"], ["1.5", "a"], [-1, -1]),
        (["X101", "b"], ["101", "a"], [-1, -1]),
    ],
)
def test_what_is_not_certain_is_not_matched(ours, theirs, rows):
    matching = match_labels(np.array(ours), np.array(theirs))
    assert matching.rows.tolist() == rows
    if ours[0] != "1.05":
        with pytest.warns(UserWarning, match="look alike, but are not matched"):
            matching.warn_of_guesses("ours", "theirs")


def test_close_codes_and_points_stay_apart(quiet):
    for ours, theirs in ((20240101, 20240102), (1e9 + 0.5, 1e9 + 1.5), (0.3, 0.3001)):
        assert find_rows(np.array([ours, 5]), np.array([5, theirs]), "known").tolist() == [1, -1]
    assert find_rows(np.array(["p1", "P1"]), np.array(["P1", "p1"]), "known").tolist() == [1, 0]


@given(st.lists(st.integers(0, 60), unique=True), st.lists(st.integers(0, 60), unique=True))
def test_the_spelling_does_not_change_the_rows(ours, theirs):
    expected = [ours.index(n) if n in ours else -1 for n in theirs]
    spellings = [
        ([f"S{n:03}" for n in ours], [f"s{n}" for n in theirs], str),
        ([0.1 * n for n in ours], [n / 10 for n in theirs], float),
    ]
    for one, other, kind in spellings:
        assert match_labels(np.array(one, kind), np.array(other, kind)).rows.tolist() == expected


def make_pair(rng, names):
    scores = rng.standard_normal((len(names), 2))
    tables = [
        scores @ rng.standard_normal((2, n)) + 0.05 * rng.standard_normal((len(names), n))
        for n in (8, 6)
    ]
    return [pd.DataFrame(table, names) for table in tables]


@pytest.mark.parametrize("sorted_one", [0, 1])
def test_coupled_tables_with_whole_numbers_of_which_one_is_sorted(rng, sorted_one):
    tables = make_pair(rng, rng.permutation(30))
    expected = pcoupled(tables, 2, random_state=0)
    tables[sorted_one] = tables[sorted_one].sort_index()
    fit = pcoupled(tables, 2, random_state=0)
    assert fit.elbo == pytest.approx(expected.elbo, abs=0.5)
    assert_array_equal(fit._fit.gather_labels().coordinates[0], tables[0].index)


def test_coupled_tables_in_two_spellings(rng):
    one, other = make_pair(rng, [f"P{n}" for n in range(1, 31)])
    other.index = [f"p{n:02}" for n in range(1, 31)]
    with pytest.warns(UserWarning, match="'P30' and 'p30'"):
        assert len(pcoupled([one, other[::-1]], 2, random_state=0).scores) == 30
    other.index = ["P1", *(f"q{n}" for n in range(29))]
    with pytest.warns(UserWarning, match="only 1 of its 30 samples in common"):
        pcoupled([one, other], 1, random_state=0)


def test_runs_with_their_columns_in_other_orders(rng):
    runs = [pd.DataFrame(rng.random((5 + k, 4))) for k in range(3)]
    for first in range(3):
        turned = [run.iloc[:, [2, 0, 3, 1]] if k == first else run for k, run in enumerate(runs)]
        order = turned[0].columns
        for found, run in zip(read_runs(turned).matrices, runs, strict=True):
            assert_array_equal(found, run[order])
    named = [run.set_axis(list("abcd"), axis=1) for run in runs]
    with pytest.raises(ValueError, match=r"slices\[0\] cannot be aligned"):
        read_runs([runs[0].to_numpy(), named[1], named[2].iloc[:, ::-1]])
    square = xr.DataArray(rng.random((4, 4)), dims=("time", "mass"))
    assert_array_equal(*read_runs([square, square.T]).matrices)


@pytest.mark.parametrize("argument", ["exposure", "sigma", "mask"])
@pytest.mark.parametrize("last", [None, list("uvwxyz")])
def test_a_series_goes_to_the_mode_that_has_its_labels(rng, argument, last):
    names = list("abcdef")
    tensor = xr.DataArray(np.ones((6, 3, 6)), {"sample": names}, ("sample", "day", "taxon"))
    tensor = tensor.assign_coords(taxon=last) if last else tensor
    values = pd.Series([1, 1, 0, 1, 0, 1] if argument == "mask" else np.arange(1.0, 7), names)
    found = getattr(read(tensor, **{argument: values.iloc[rng.permutation(6)]}), argument)
    assert found.shape == (6, 1, 1) and np.array_equal(found.ravel(), values)
    with pytest.raises(ValueError, match="has 'q' and lacks 'a'"):
        read(tensor, **{argument: values.rename({"a": "q"})})


def test_a_default_index_goes_by_position_unless_the_other_is_a_reordering():
    depths = pd.Series([1.0, 2, 3, 4])
    table = pd.DataFrame(np.ones((4, 4)), columns=list("abcd"))
    assert read(table, exposure=depths).exposure.shape == (1, 4)
    turned = table.iloc[[2, 0, 3, 1]]
    assert read(turned, exposure=depths).exposure.tolist() == [[3], [1], [4], [2]]
    groups = pd.Series(list("wxyz"))
    assert "".join(read_groups(groups, "group", read(turned).labels, 0, 4)) == "ywzx"
    assert "".join(read_groups(groups[::-1], "group", read(table).labels, 0, 4)) == "wxyz"
    assert "".join(read_groups(groups[::-1], "group", None, 0, 4)) == "zyxw"


def test_known_amounts_with_a_default_index():
    tensor, _, factors = uniform_cp(0, rank=1)
    known = pd.Series(factors[0][:, 0]).where(np.arange(12) < 8)
    order = np.random.default_rng(0).permutation(12)
    turned = xr.DataArray(tensor, {"s": np.arange(12)}, ("s", "a", "b"))[order]
    found = calibrate(turned, known, 1, random_state=0).estimate
    assert_allclose(found, factors[0][:, 0], atol=0.03)


def test_groups_go_to_the_mode_that_has_their_labels(rng):
    names = [f"m{n}" for n in range(12)]
    tensor = xr.DataArray(uniform_cp(0, (12, 12, 5))[0], {"mouse": names}, ("gene", "mouse", "t"))
    cages = pd.Series(np.arange(12) // 2, names)
    turned = cages.iloc[rng.permutation(12)]
    samples = read_samples(turned, read(tensor))
    assert samples.mode == 1 and np.array_equal(samples.owners, cages)
    groups = read_plot_groups(turned, read(tensor).labels, tensor.shape)
    assert groups.modes == (1,) and np.array_equal(groups.codes, cages)
    fit = pcp(tensor, 2, inference="bootstrap", resample=turned, n_draws=8, random_state=0)
    assert (fit._fit.bootstrap.mode, fit._fit.bootstrap.n_samples) == (1, 6)


def test_the_names_of_groups():
    labels = Labels.blank(2)
    assert read_groups(["None", "low"], "group", labels, 0, 2).tolist() == ["None", "low"]
    with pytest.raises(ValueError, match="no label for the slices 0"):
        read_groups([None, "low"], "group", labels, 0, 2)
    with pytest.warns(UserWarning, match="both 'control' and 'Control'"):
        read_groups(["control", "x", "Control"], "group", labels, 0, 3)


def peaks(times, centres):
    return np.exp(-(np.subtract.outer(times, centres) ** 2) / 18)


def test_one_peak_is_along_the_coordinate(rng):
    times = np.arange(30.0)
    signal = np.einsum(
        "ir,jr,kr->ijk", rng.random((12, 2)), peaks(times, [9, 19]), rng.random((7, 2))
    )
    data = signal + 0.02 * rng.standard_normal(signal.shape)
    tensor = xr.DataArray(data, {"time": times}, ("sample", "time", "mass"))
    order = rng.permutation(30)
    options = {"constraints": ["nonneg", "unimodal", "nonneg"], "random_state": 0}
    fit = pcp(tensor[:, order], 2, inference="bootstrap", resample="time", n_draws=8, **options)
    assert_allclose(host(fit), signal[:, order], atol=0.03)
    assert fit._fit.bootstrap.congruence.min() > 0.95


def test_one_peak_is_along_each_runs_own_coordinate(rng):
    spectra = peaks(np.arange(14.0), [4, 9])
    runs = []
    for k in range(6):
        times = np.arange(26.0 + k)
        signal = peaks(times, [8 + k / 3, 17 - k / 3]) * rng.uniform(0.5, 2, 2) @ spectra.T
        runs.append(pd.DataFrame(signal + 0.01 * rng.standard_normal(signal.shape), times))
    runs = [run.set_axis(np.arange(14.0), axis=1) for run in runs]
    columns = rng.permutation(14)
    orders = [rng.permutation(len(run)) for run in runs]
    turned = [run.iloc[order, columns] for run, order in zip(runs, orders, strict=True)]
    options = {"constraints": ["nonneg", "unimodal", "unimodal"], "n_init": 2, "random_state": 0}
    expected, fit = (pparafac2(own, 2, **options) for own in (runs, turned))
    assert_allclose(host(fit.areas), host(expected.areas), rtol=0.02)
    for ours, theirs, order in zip(fit.profiles, expected.profiles, orders, strict=True):
        assert_allclose(host(ours), host(theirs)[order], atol=0.02)
    assert_allclose(host(fit.transform(turned[:2])), host(fit.transform(runs[:2])), rtol=1e-6)
    assert fit.diagnose(runs).explained_variance > 0.99
