"""Tables and labelled arrays go by their labels, as data and as masks."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import matlab_bridge as mb
from tensorly_pbtd import pcp, to_tensor
from tensorly_pbtd.io.reading import read
from tests.io.inputs import seen
from tests.support import host, nonnegative_cp, with_holes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = nonnegative_cp((4, 5, 6), 2, 0.01)[0]
HOLED = with_holes(X, 0.2)
AXES = {"subject": [7, 3, 9, 1], "gene": list("dbeac"), "nm": [2.2, 0.1, 1.3, 5.7, 4.1, 3.3]}
CUBE = xr.DataArray(X, AXES)
OBSERVED = xr.DataArray(~np.isnan(HOLED), AXES)


def shuffled(array, seed):
    rng = np.random.default_rng(seed)
    return array.isel({dim: rng.permutation(n) for dim, n in array.sizes.items()})


def slices(cube, seed=0):
    """The first keeps its order, and each other one has an order of its own."""
    return [cube[0], *(shuffled(cube[n], seed + n) for n in range(1, len(cube)))]


def frames(cube, seed=0):
    return [item.to_pandas() for item in slices(cube, seed)]


def test_a_list_of_frames_is_aligned_and_keeps_its_labels(tmp_path):
    given = frames(CUBE)
    given[2] = given[2].T
    before = [frame.copy() for frame in given]
    np.testing.assert_array_equal(seen(given), X)
    labels = pcp(given, 2, random_state=0)._fit.labels
    assert labels.names == ("mode 0", "gene", "nm")
    assert [values.tolist() for values in labels.coordinates[1:]] == [AXES["gene"], AXES["nm"]]
    mb.save_tensor(tmp_path / "X.mat", given)
    np.testing.assert_allclose(host(mb.load_tensor(tmp_path / "X.mat")), X, rtol=1e-6)
    assert all(frame.equals(old) for frame, old in zip(given, before, strict=True))


def test_a_list_of_labelled_arrays_is_aligned():
    given = slices(CUBE)
    given[1] = given[1].T.chunk()
    given[2] = given[2].assign_coords(nm=given[2].nm.astype("float32"))
    np.testing.assert_array_equal(seen(given), X)
    assert read(given).names == CUBE.dims
    assert read(given).labels.coordinates[0].tolist() == AXES["subject"]
    turned = [CUBE, shuffled(CUBE, 1).transpose("gene", "nm", "subject")]
    np.testing.assert_array_equal(seen(turned), [X, X])
    np.testing.assert_array_equal(
        seen([frames(CUBE), frames(shuffled(CUBE, 5).loc[AXES["subject"]])]), [X, X]
    )


def test_default_labels_and_series_are_aligned():
    plain = pd.DataFrame(X[0])
    np.testing.assert_array_equal(seen([plain, plain.iloc[::-1, ::-1]]), [X[0], X[0]])
    row = CUBE[0, 0].to_pandas()
    np.testing.assert_array_equal(seen([row, row.sort_index()]), [X[0, 0], X[0, 0]])


def test_items_that_cannot_be_aligned():
    frame = CUBE[0].to_pandas()
    twice = frame.rename(index={"b": "d"})
    for items, cause in (
        (
            [frame, frame.rename(index={"b": "z"})],
            r"tensor\[1\] .*'gene': it has 'z' and lacks 'b'",
        ),
        ([frame, frame.drop("b")], "it lacks 'b'"),
        ([twice, twice[::-1]], r"repeated labels \('d'\)"),
        ([frame, frame[::-1], X[0]], r"tensor\[2\] cannot be aligned"),
        ([CUBE[0], CUBE[1].rename(nm="time")], "has dimensions"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(items)
    np.testing.assert_array_equal(seen([twice, twice, X[0]]), [X[0]] * 3)


def test_items_with_no_label_in_common_go_by_position():
    table = pd.DataFrame(X.reshape(20, 6), columns=AXES["nm"])
    with pytest.warns(UserWarning, match="stacked by position"):
        given = read([table[start : start + 5] for start in range(0, 20, 5)])
    np.testing.assert_array_equal(given.array, X)
    assert given.labels.coordinates[1] is None


@pytest.mark.parametrize("dtype", ["Float64", "Float32", "Int64", object])
def test_nullable_entries_are_missing(dtype):
    values = np.round(1000 * HOLED[0])
    frame = pd.DataFrame(values, AXES["gene"]).astype("Int64").astype(dtype)
    np.testing.assert_array_equal(seen(frame), values)
    np.testing.assert_array_equal(seen([frame, frame[::-1]]), [values, values])
    assert read(frame).labels.coordinates[0].tolist() == AXES["gene"]
    assert read(frame).context.dtype == ("float32" if dtype == "Float32" else "float64")


@pytest.mark.parametrize(
    ("tensor", "mask"),
    [
        (CUBE, shuffled(OBSERVED, 1)),
        (CUBE, OBSERVED.sortby(list(AXES)).transpose("nm", "subject", "gene")),
        (CUBE.chunk(), shuffled(OBSERVED, 2).chunk()),
        (CUBE, OBSERVED.drop_vars(list(AXES)).T),
        (CUBE, slices(shuffled(OBSERVED, 3))),
        (frames(CUBE), frames(OBSERVED, 10)),
        (frames(CUBE), OBSERVED.sortby("gene")),
        (frames(CUBE), [f.astype("boolean").where(f) for f in frames(OBSERVED, 20)]),
    ],
)
def test_masks_are_aligned(tensor, mask):
    np.testing.assert_array_equal(seen(tensor, mask), HOLED)


def test_masks_of_fewer_modes():
    genes = OBSERVED[0, :, 0].copy(data=[True, False, True, True, False])
    np.testing.assert_array_equal(seen(CUBE, genes.sortby("gene")), CUBE.where(genes))
    frame, mask = CUBE[0].to_pandas(), shuffled(OBSERVED[0], 1).to_pandas()
    np.testing.assert_array_equal(seen(frame, mask), HOLED[0])
    np.testing.assert_array_equal(seen(CUBE, mask.T), CUBE.where(OBSERVED.values[0]))
    np.testing.assert_array_equal(seen(frame, pd.DataFrame(OBSERVED.values[0])), HOLED[0])


def test_masks_that_cannot_be_aligned():
    for tensor, mask, cause in (
        (CUBE, OBSERVED.assign_coords(gene=list("dbeaz")), "'gene' .* has 'z' and lacks 'c'"),
        (CUBE, OBSERVED[:3], "'subject' .* lacks 1"),
        (CUBE, OBSERVED.rename(nm="time"), "mask has dimensions"),
        (frames(CUBE), OBSERVED.values, "mask has no labels"),
        (X, frames(OBSERVED), "the tensor has none"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(tensor, mask)
    assert read(frames(CUBE), np.ones((4, 1, 1))).mask.all()


def long_table(shape=(4, 5, 6)):
    rows = itertools.product(*map(range, shape))
    table = pd.DataFrame(rows, columns=["subject", "gene", "time"])
    return table.assign(value=np.random.default_rng(0).random(len(table)))


@pytest.mark.parametrize(
    "table",
    [
        long_table(),
        long_table((2, 3, 2)),
        long_table((9, 9, 9)).sample(frac=0.3, random_state=0),
        long_table().assign(time=lambda t: t.time / 4, value=lambda t: (3 * t.value).astype(int)),
        long_table()[["value", "subject", "gene", "time"]],
        pd.concat([long_table(), long_table()[:2]]),
    ],
)
def test_a_long_table_warns(table):
    pivot = r"to_tensor\(table, modes=\['subject', 'gene', 'time'\], values='value'\)"
    with pytest.warns(UserWarning, match=f"taken as a {len(table)} x 4 matrix.*{pivot}"):
        read(table)


def test_a_long_table_with_its_keys_as_text_or_index():
    table = long_table().assign(gene=lambda t: "g" + t.gene.astype(str))
    for given in (table, table.astype({"gene": "category"})):
        with pytest.raises(TypeError, match=r"matrix.*\['gene'\] do not hold numbers") as caught:
            pcp(given, 1)
    advice = str(caught.value).partition("pivot it: ")[2].partition(". If")[0]
    assert read(eval(advice, {"to_tensor": to_tensor, "table": table})).shape == (4, 5, 6)
    with pytest.warns(UserWarning, match="index holds the keys"):
        read(table.set_index(["subject", "gene", "time"]))


@pytest.mark.parametrize("shape", [(6, 3), (12, 4), (40, 5), (300, 4), (300, 10), (30, 200)])
def test_a_wide_table_does_not_warn(shape, rng):
    for _ in range(3):
        normal = rng.standard_normal(shape)
        for values in (normal, normal.round(1), normal > 0, rng.integers(1, 6, shape)):
            read(pd.DataFrame(values))
