"""Tables in memory, folders, workbooks and files of arrays."""

import os
import subprocess
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import zarr

from tensorly_pbtd import pcp, to_tensor
from tensorly_pbtd.runtime import memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = ["s1", "s2", "s10"]
CUBE = xr.DataArray(
    np.random.default_rng(0).random((3, 5, 4)),
    {"sample": SAMPLES, "em": [300, 302, 304, 306, 308], "ex": [240.5, 250.5, 260.5, 270.5]},
)
MODES = list(CUBE.dims)


def same(X, expected=CUBE):
    xr.testing.assert_allclose(X, expected, rtol=1e-14)
    assert X.dims == expected.dims


def tables():
    return {name: CUBE.sel(sample=name).to_pandas() for name in SAMPLES}


def long_table():
    return CUBE.to_dataframe("level").reset_index().sample(frac=1, random_state=0)


@pytest.fixture
def folder(tmp_path):
    for name, table in tables().items():
        table.to_csv(tmp_path / f"{name}.csv")
    return tmp_path


def test_a_long_table_in_memory():
    table = long_table()
    before = table.copy()
    for given in (table, table.set_index(MODES), table.set_index(MODES)["level"]):
        same(to_tensor(given))
        same(to_tensor(given, MODES[::-1], "level"), CUBE.T)
    same(
        to_tensor(
            table.assign(group=table["sample"].str[1] + "x", unit="mV")[["group", "unit", *table]]
        )
    )
    pd.testing.assert_frame_equal(table, before)
    gone = table.iloc[0]
    holed = to_tensor(table.iloc[1:], MODES)
    assert np.isnan(holed.sel(gone[MODES].to_dict())) and holed.isnull().sum() == 1
    ordered = table.astype({"sample": pd.CategoricalDtype(SAMPLES[::-1], ordered=True)})
    same(to_tensor(ordered), CUBE[::-1])


def test_several_columns_of_values():
    table = long_table().assign(twice=lambda t: 2 * t.level)
    with pytest.raises(ValueError, match="several columns of numbers: 'level', 'twice'"):
        to_tensor(table)
    same(to_tensor(table, values="twice"), 2 * CUBE)
    for values in (["level", "twice"], "*"):
        X = to_tensor(table, MODES, values)
        assert X.dims == (*MODES, "variable")
        np.testing.assert_array_equal(X.sel(variable="twice"), 2 * CUBE)


def test_faults_of_a_long_table():
    table = long_table().reset_index(drop=True)
    with pytest.raises(ValueError, match="row 60 is a duplicate of row 7"):
        to_tensor(pd.concat([table, table[7:8]], ignore_index=True), MODES, "level")
    with pytest.raises(ValueError, match=r"modes names 'time'.*It has 'sample', 'em'"):
        to_tensor(table, ["sample", "time", "ex"], "level")
    with pytest.raises(ValueError, match="row 3 has no 'em'"):
        to_tensor(table.assign(em=table.em.where(table.index != 3)), MODES, "level")
    diagonal = pd.DataFrame(dict.fromkeys("abcv", np.arange(20_000.0)))
    with pytest.raises(MemoryError, match=r"20,000 'a' x 20,000 'b' x 20,000 'c'.*too large"):
        to_tensor(diagonal, list("abc"), "v")


def test_lists_and_dicts():
    items = tables()
    items["s2"] = items["s2"].iloc[::-1, ::-1].rename(columns=str)
    same(to_tensor(items))
    same(to_tensor(list(items.values())), CUBE.drop_vars("sample"))
    parts = dict(iter(long_table().groupby("sample")))
    same(to_tensor(list(parts.values()), MODES, "level"))
    unnamed = {name: parts[name].drop(columns="sample") for name in SAMPLES}
    for modes in (MODES, MODES[1:], None):
        same(to_tensor(unnamed, modes, "level"))


def test_a_folder(folder):
    (folder / "README.txt").write_text("Three samples.\n")
    (folder / "._s1.csv").write_bytes(b"\0\5\26\7")
    (folder / "photo.png").write_bytes(b"\x89PNG")
    tables()["s2"][::-1].to_csv(folder / "s2.csv", sep=";", decimal=",", encoding="utf-16")
    for given in (folder, f"{folder}/s*.csv", [folder / f"{name}.csv" for name in SAMPLES]):
        same(to_tensor(given, MODES))
    X = to_tensor(folder)
    assert "sample (3), em (5)" in pcp(X + 10 * X.em, 1, random_state=0).summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.rename(index={304: 305}),
            r"s1\.csv, row 4 has the label 305, which .*s2\.csv",
        ),
        (lambda t: t.drop(index=304), r"s1\.csv lacks the label 304, which .*s2\.csv has in row 4"),
        (lambda t: t.assign(**{"280.5": 1.0}), r"s1\.csv, column 6 has the label 280\.5"),
        (lambda t: t[:0], r"s1\.csv"),
    ],
)
def test_the_odd_file_is_named(folder, change, message):
    change(tables()["s1"]).to_csv(folder / "s1.csv")
    with pytest.raises(ValueError, match=message):
        to_tensor(folder)


def test_a_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Measured in May": []}).to_excel(book, sheet_name="Notes")
        for name, table in tables().items():
            table.to_excel(book, sheet_name=name, startrow=2, startcol=1)
    same(to_tensor(path, MODES))
    book = openpyxl.load_workbook(path)
    book["s2"]["D5"] = "saturated"
    book.save(path)
    with pytest.raises(ValueError, match="sheet 's2', row 5, column 4: 'saturated'"):
        to_tensor(path)
    book["s2"]["D5"] = "=C5/2"
    book.save(path)
    with pytest.raises(ValueError, match="formula in cell D5 has never been computed"):
        to_tensor(path)
    long_table().to_excel(path, index=False)
    same(to_tensor(path))


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/X"], file["run/y"] = CUBE.values, [0, 1, 1]
        file["run/sample"], file["run/em"], file["elsewhere"] = SAMPLES, CUBE.em, CUBE.ex
        file["elsewhere"].make_scale()
        file["run/X"].dims[2].attach_scale(file["elsewhere"])
        file["run/X"].dims[2].label = "ex"


def write_npz(path):
    with open(path, "wb") as file:
        np.savez(file, X=CUBE, seen=CUBE > 0, y=[0, 1, 1], **{n: CUBE[n].values for n in MODES})


WRITERS = {
    "npz": write_npz,
    "hdf5": write_hdf5,
    "netcdf4": lambda path: CUBE.to_netcdf(path, engine="h5netcdf"),
    "netcdf3": lambda path: CUBE.to_netcdf(path, engine="scipy"),
    "zarr": lambda path: CUBE.assign_coords(sample=np.array(SAMPLES, object)).to_zarr(
        path, consolidated=False
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_files_of_labelled_arrays(tmp_path, kind, monkeypatch):
    WRITERS[kind](path := tmp_path / "data.bin")
    same(to_tensor(path))
    same(to_tensor(path, MODES[::-1]), CUBE.T)
    assert to_tensor(path, ["a", "b", "c"]).b.values.tolist() == CUBE.em.values.tolist()
    with pytest.raises(ValueError, match=r"values is 'Z', but .* holds .*3, 5, 4"):
        to_tensor(path, values="Z")
    monkeypatch.setattr(memory, "_available_memory", lambda: 100)
    large = to_tensor(path)
    assert hasattr(large.data, "dask") == (kind != "npz")
    same(large.compute())


def test_bare_arrays(tmp_path):
    np.save(tmp_path / "a.npy", CUBE.values.astype(">f8"))
    zarr.save_array(tmp_path / "a.zarr", CUBE.values)
    for name in ("a.npy", "a.zarr"):
        same(to_tensor(tmp_path / name, MODES), CUBE.drop_vars(MODES))
    np.savez(tmp_path / "two.npz", a=CUBE, b=CUBE + 1)
    with pytest.raises(ValueError, match=r"several arrays: 'a'.*'b'.*values="):
        to_tensor(tmp_path / "two.npz")
    np.testing.assert_array_equal(to_tensor(tmp_path / "two.npz", values="b"), CUBE + 1)


def test_files_that_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]))
    write_npz(tmp_path / "cut.npz")
    os.truncate(tmp_path / "cut.npz", 300)
    (tmp_path / "data.mat").write_bytes(b"MATLAB 5.0 MAT-file")
    (tmp_path / "empty").mkdir()
    causes = {"objects.npy": "pickled", "cut.npz": "truncated", "data.mat": "load_tensor"}
    for name, cause in (causes | {"empty": "holds no tables"}).items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            to_tensor(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        to_tensor(tmp_path / "absent.csv")


def test_pandas_and_xarray_are_optional():
    code = (
        "import sys; sys.modules['pandas'] = sys.modules['xarray'] = None\n"
        "import tensorly_pbtd; tensorly_pbtd.to_tensor([])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: to_tensor needs pandas and xarray. Run: pip install" in run.stderr


@pytest.mark.skipif(not os.environ.get("PBTD_TEST_DATA"), reason="needs PBTD_TEST_DATA")
def test_real_exports():
    folder = os.path.join(os.environ["PBTD_TEST_DATA"], "exports", "eem_csv")
    X = to_tensor(folder, ["sample", "emission", "excitation"])
    for name in X["sample"].values:
        expected = np.genfromtxt(os.path.join(folder, f"{name}.csv"), delimiter=",")
        np.testing.assert_array_equal(X.sel(sample=name), expected[1:, 1:])
    assert X.shape == (9, 104, 46) and X.emission[1] == 294 and X.excitation[-1] == 455
