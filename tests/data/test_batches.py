"""Groups of slices that no observed entry links."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tensorly_pbtd import complete, pcp
from tensorly_pbtd.data.batches import find_full_batches, find_separate_batches
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.io.sparse_input import SparseArray
from tests.support import slow, uniform_cp


def as_sets(batches):
    return {tuple(frozenset(slices.tolist()) for slices in batch.slices) for batch in batches}


@given(st.integers(0, 10**6), st.booleans())
def test_the_groups_are_those_of_the_transitive_closure(seed, listed):
    seen = np.random.default_rng(seed).random((7, 6)) < 0.2
    seen[0, 0] = True
    tensor = np.where(seen[:, None], np.ones((7, 3, 6)), np.nan)
    linked = np.linalg.matrix_power(1.0 * seen @ seen.T, 7) > 0
    groups = {
        (frozenset(np.flatnonzero(row)), frozenset(np.flatnonzero(seen[row].any(0))))
        for row in linked[seen.any(1)]
    }
    data = (SparseArray.of_full(tensor, None) if listed else read(tensor)).measure()
    found = find_separate_batches(data)
    assert as_sets(found) == (groups if len(groups) > 1 else set())
    assert all(batch.modes == (0, 2) for batch in found)


def test_full_batches_come_largest_first():
    tensor = np.ones((6, 5, 2))
    tensor[[0, 4], 3:] = tensor[[1, 2, 3, 5], :1] = np.nan
    found = find_full_batches(read(tensor).measure())
    assert [[part.tolist() for part in batch.slices] for batch in found] == [
        [[1, 2, 3, 5], [1, 2, 3, 4]],
        [[0, 4], [0, 1, 2]],
    ]


@pytest.fixture
def disjoint():
    tensor = uniform_cp(0)[0]
    tensor[:6, 5:] = tensor[6:, :5] = np.nan
    return xr.DataArray(tensor, {"wine": list("lkjihgfedcba")}, ("wine", "day", "band"))


NAMED = r"2 groups .*\[wine: l, k, j, i, h, g with day: 0, 1, 2, 3, 4\]; \[wine: f, e, "


def test_a_fit_and_its_diagnosis_name_the_groups(disjoint):
    with pytest.warns(UserWarning, match=NAMED):
        fit = pcp(disjoint, 2, random_state=0)
    with pytest.warns(UserWarning, match=NAMED):
        assert "cannot identify" in repr(fit.diagnose(disjoint))


@pytest.mark.slow
def test_complete_names_the_groups(disjoint):
    with pytest.warns(UserWarning, match=NAMED):
        complete(disjoint, smooth=None, random_state=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("link", ["a shared day", slow("smoothness")])
def test_linked_batches_get_no_warning(disjoint, link):
    if link == "a shared day":
        disjoint[:, 4] = uniform_cp(0)[0][:, 4]
    fit = pcp(disjoint, 1, smooth="day" if link == "smoothness" else None, random_state=0)
    assert "cannot identify" not in repr(fit.diagnose(disjoint))
