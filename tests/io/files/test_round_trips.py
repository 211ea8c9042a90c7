"""Random labelled tensors, written in each form with their labels in random order, come back."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorly_pbtd import to_tensor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ["lake", "river", "s2", "s10", "IL-2", "Ærø", "well B", "x7"]
MODES = ["sample", "emission", "excitation"]


@st.composite
def tensors(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    shape = draw(st.tuples(st.integers(2, 5), st.integers(3, 6), st.integers(3, 5)))
    values = rng.normal(size=shape) * 10.0 ** draw(st.integers(-9, 9))
    values[tuple(rng.integers(shape))] = np.nan
    pools = NAMES, np.arange(300, 340, 2.5), np.arange(230, 290, 5)
    labels = [rng.choice(pool, n, replace=False) for pool, n in zip(pools, shape, strict=True)]
    return xr.DataArray(values, dict(zip(MODES, labels, strict=True)), name="level")


def long_table(X):
    return X.to_dataframe().sample(frac=1, random_state=0)


def write_long(X, path):
    long_table(X).to_csv(path, na_rep="NA")


def write_numbered(X, path):
    long_table(X).reset_index().to_csv(path, na_rep="NA")


def write_merged_keys(X, path):
    X.to_dataframe().to_excel(path, na_rep="NA")


def two_row_header(X):
    return X.stack(column=MODES[1:]).to_pandas()


def write_sheets(X, path):
    with pd.ExcelWriter(path) as book:
        for sample in X:
            sample.to_pandas().rename_axis(index=None).to_excel(
                book, sheet_name=sample[MODES[0]].item()
            )


def write_folder(X, path):
    path.mkdir()
    for sample in X:
        table = sample.to_pandas().rename_axis(index=None)
        table.to_csv(path / f"{sample[MODES[0]].item()}.csv", sep=";", decimal=",")


def write_hdf5(X, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["level"] = X.values
        for mode, name in enumerate(MODES):
            file[name] = X[name].values.tolist()
            file[name].make_scale()
            file["level"].dims[mode].attach_scale(file[name])


def write_r(X, path):
    rdata.write_rds(path, long_table(X).reset_index().astype({"sample": "category"}))


def with_objects(X):
    return X.assign_coords(sample=X["sample"].astype(object))


WRITERS = {
    "long.csv": write_long,
    "numbered.csv": write_numbered,
    "merged.xlsx": write_merged_keys,
    "header.xlsx": lambda X, path: two_row_header(X).to_excel(path),
    "header.csv": lambda X, path: two_row_header(X).to_csv(path),
    "sheets.xlsx": write_sheets,
    "folder": write_folder,
    "classic.nc": lambda X, path: X.to_netcdf(path, engine="scipy"),
    "fifth.nc": lambda X, path: X.to_netcdf(path, engine="netcdf4", format="NETCDF3_64BIT_DATA"),
    "group.nc": lambda X, path: X.to_netcdf(path, group="a/b"),
    "second.zarr": lambda X, path: with_objects(X).to_zarr(path, zarr_format=2, consolidated=False),
    "group.zarr": lambda X, path: with_objects(X).to_zarr(path, group="a", consolidated=False),
    "block.h5": write_hdf5,
    "frame.rds": write_r,
}


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=6)
@given(X=tensors())
def test_a_tensor_comes_back(name, X):
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](X, path := Path(folder, name))
        found = to_tensor(path, modes=MODES if name in ("sheets.xlsx", "folder") else None)
    assert list(found.dims) == MODES and found.shape == X.shape
    np.testing.assert_allclose(found.sel({m: X[m].values for m in MODES}), X, rtol=1e-14)
