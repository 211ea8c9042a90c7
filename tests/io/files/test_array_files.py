"""NetCDF, Zarr, sparse listings, R's arrays and images mean what their formats say."""

import shutil
import subprocess

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import scipy.sparse
import sparse
import spectral.io.envi
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_pbtd import pcp, to_tensor
from tensorly_pbtd.io.sparse_input import as_sparse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = np.arange(24).reshape(2, 3, 4) % 7
DIMS = ("a", "b", "c")
HOLED = np.where(COUNTS == 3, np.nan, 100 + COUNTS / 4)
SIGNAL = np.einsum("i,j,k", [1, 2], [3, 1, 2], [1, 2, 4, 3]) + COUNTS / 100
PACKED = {"X": {"dtype": "i2", "scale_factor": 0.25, "add_offset": 100.0, "_FillValue": -99}}


def netcdf(path, dtype, values, **attributes):
    with netCDF4.Dataset(path / "file.nc", "w") as file:
        for name, size in zip(DIMS, COUNTS.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("X", dtype, DIMS)
        variable[: len(values)] = values
        variable.setncatts(attributes)
    return path / "file.nc"


def test_an_old_netcdf_file_is_unpacked(tmp_path):
    xr.Dataset({"X": (DIMS, HOLED)}).to_netcdf(path := tmp_path / "old.nc", encoding=PACKED)
    with h5py.File(path, "a") as file:
        del file.attrs["_NCProperties"]
    assert_array_equal(X := to_tensor(path), HOLED)
    assert X.dims == DIMS


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_what_was_never_written_is_missing(tmp_path, dtype):
    X = to_tensor(netcdf(tmp_path, dtype, COUNTS[:1]))
    assert_array_equal(X[0], COUNTS[0])
    assert X[1].isnull().all()


@pytest.mark.parametrize("scale", [{}, {"scale_factor": 1e-3}])
def test_what_is_outside_the_valid_range_is_missing(tmp_path, scale):
    path = netcdf(tmp_path, "i2", COUNTS, valid_range=np.int16([1, 5]), **scale)
    with netCDF4.Dataset(path) as file:
        assert_allclose(to_tensor(path), expected := file["X"][:].astype(float).filled(np.nan))
    assert np.isnan(expected).sum() == 7


def test_a_calendar_with_no_leap_years(tmp_path):
    days = ("a", [58, 59], {"units": "days since 2000-01-01", "calendar": "noleap"})
    xr.Dataset({"X": (DIMS, COUNTS)}, {"a": days}).to_netcdf(tmp_path / "model.nc")
    assert_array_equal(X := to_tensor(tmp_path / "model.nc"), COUNTS)
    assert "03-01" in str(X["a"].values[1])
    assert len(pcp(X * 0 + SIGNAL, 1).to_pandas()[0]) == 2


def test_labels_of_bytes_are_text(tmp_path):
    xr.Dataset({"X": (DIMS, COUNTS)}, {"a": [b"zz", b"aa"]}).to_netcdf(
        tmp_path / "f", engine="scipy"
    )
    assert to_tensor(tmp_path / "f")["a"].values.tolist() == ["zz", "aa"]


def test_a_dataset_stays_open():
    closed = []
    (dataset := xr.Dataset({"X": (DIMS, COUNTS)})).set_close(lambda: closed.append(True))
    assert_array_equal(to_tensor(dataset), COUNTS)
    assert not closed


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("inner", ["", "X"])
def test_zarr_with_a_subgroup_or_by_one_array(tmp_path, version, inner):
    dataset = xr.Dataset({"X": (DIMS, HOLED)}, {"b": [7, 5, 6]})
    dataset.to_zarr(tmp_path / "s", encoding=PACKED, zarr_format=version, consolidated=False)
    zarr.open_group(tmp_path / "s").create_group("notes")
    xr.testing.assert_equal(to_tensor(tmp_path / "s" / inner), dataset["X"])


def test_zarr_keeps_its_zeros(tmp_path):
    group = zarr.open_group(tmp_path / "s", zarr_format=2)
    array = group.create_array("X", data=COUNTS, fill_value=0)
    array.attrs["_ARRAY_DIMENSIONS"] = DIMS
    assert_array_equal(to_tensor(tmp_path / "s"), COUNTS)


def test_a_mode_with_a_slash_is_saved(tmp_path):
    X = xr.DataArray(SIGNAL, {"m/z": [51, 77, 105]}, ("run", "m/z", "time"))
    exported = pcp(X, 1).to_xarray()
    exported.to_netcdf(tmp_path / "fit.nc")
    exported.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    assert exported["m_z"].values.tolist() == [51, 77, 105]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "fit.nc"), exported)
    xr.testing.assert_equal(
        xr.open_zarr(tmp_path / "fit.zarr", consolidated=False).load(), exported
    )


def test_sparse_archives(tmp_path):
    path = tmp_path / "X.npz"
    for kind in (sparse.COO, sparse.GCXS):
        sparse.save_npz(path, kind.from_numpy(COUNTS))
        assert_array_equal(to_tensor(path).data.todense(), COUNTS)
    for kind in (scipy.sparse.coo_array, scipy.sparse.csr_matrix):
        scipy.sparse.save_npz(path, kind(COUNTS[0]))
        assert_array_equal(to_tensor(path).data.todense(), COUNTS[0])


def test_tensors_as_text(tmp_path, rng):
    path = tmp_path / "X.tns"
    rows = [f"{i + 1} {j + 1} {k + 1} {COUNTS[i, j, k]}" for i, j, k in np.argwhere(COUNTS)]
    rows = rng.permutation(rows).tolist()
    for head in (["# a note"], ["sptensor", "3", "2 3 4", str(len(rows))]):
        path.write_text("\n".join(head + rows))
        assert_array_equal(to_tensor(path).data.todense(), COUNTS)
    path.write_text("\n".join(["tensor", "3", "2 3 4", *map(str, COUNTS.ravel("F"))]))
    assert_array_equal(to_tensor(path), COUNTS)
    for text, words in (("tensor\n3\n2 3 4\n1\n2", "declares 24"), ("0 1 1 5", "from 1")):
        path.write_text(text)
        with pytest.raises(ValueError, match=words):
            to_tensor(path)


def test_unsigned_coordinates_stay_apart():
    last = 2**20 - 1
    indices = np.array([[last] * 2, [last] * 2, [last - 1, last]], np.uint64)
    assert len(as_sparse(sparse.COO(indices, [2, 3], (2**20,) * 3)).measure().values) == 2


def test_true_twice_is_true():
    array = as_sparse(scipy.sparse.coo_array(([True] * 3, ([0, 0, 1], [1, 1, 0]))))
    assert array.full().max() == 1 and np.ptp(array.measure().values) == 0


def test_a_hybrid_tensor():
    torch = pytest.importorskip("torch")
    assert_array_equal(as_sparse(torch.tensor(COUNTS).to_sparse(2)).full(), COUNTS)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_arrays_that_r_wrote(tmp_path):
    script = """X <- array(c(NA, 2:24), 2:4, list(site = c("z", "a"), NULL, day = c(7, 1, 14, 3)))
    M <- diag(2); save(X, M, file = "X.rda"); saveRDS(list(inner = X / 2), "X.rds")"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    expected = np.r_[np.nan, 2:25].reshape(2, 3, 4, order="F")
    for name, scale in (("X.rda", 1), ("X.rds", 2)):
        X = to_tensor(tmp_path / name)
        assert_array_equal(scale * X.sel(site=["z", "a"], day=[7, 1, 14, 3]), expected)
    assert_array_equal(to_tensor(tmp_path / "X.rda", values="M"), np.eye(2))


def test_nifti_is_scaled(tmp_path):
    image = nibabel.Nifti1Image(COUNTS.astype("i2")[..., None] * np.int16([1, 2]), np.eye(4))
    image.header.set_slope_inter(0.5, 10)
    nibabel.save(image, path := tmp_path / "scan.nii.gz")
    assert_array_equal((X := to_tensor(path))[..., 1], COUNTS + 10)
    assert X.dims == ("x", "y", "z", "time")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        to_tensor(path)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_envi(tmp_path, interleave):
    header = {"wavelength": [400, 450, 500, 550], "data ignore value": 3}
    header["reflectance scale factor"] = 4
    options = {"dtype": "i2", "interleave": interleave, "byteorder": 1, "metadata": header}
    spectral.io.envi.save_image(str(tmp_path / "scene.hdr"), COUNTS, **options)
    for name in ("scene.hdr", "scene.img"):
        assert_array_equal(X := to_tensor(tmp_path / name), HOLED - 100)
        assert X["wavelength"].values.tolist() == header["wavelength"]
