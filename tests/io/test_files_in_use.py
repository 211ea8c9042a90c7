"""The data that were handed over are fitted, or there is an error: never another file."""

import os
import pickle
import shutil
import socket
import time

import h5py
import numpy as np
import pytest
import zarr

import matlab_bridge as mb
from tensorly_pbtd import pcp
from tensorly_pbtd.io import identity, stored
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.io.unwritten import unwritten_hdf5
from tests.io.inputs import seen
from tests.support import nonnegative_cp

X = nonnegative_cp((8, 7, 6), 2, 0.01)[0]
OTHER = X.copy()
OTHER[4, 3, 2] += 1
GONE = "replaced or changed|moved or deleted"


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stored, "CHUNK_ENTRIES", 200)
    monkeypatch.setattr("matlab_bridge.matfile.read_v73.check_structure", lambda path: None)


def save(kind, values, path="data"):
    """As careful programs do: under another name, which is then moved into place."""
    if kind == "hdf5":
        with h5py.File("new", "w") as file:
            file["X"] = values
    elif kind == "memmap":
        values.tofile("new")
    elif kind == "mat":
        mb.save_tensor("new", values, version="7.3")
    else:
        zarr.create_array("new", data=values)
        shutil.rmtree(path, ignore_errors=True)
    os.replace("new", path)


def opened(kind):
    save(kind, X)
    if kind == "hdf5":
        return h5py.File("data")["X"]
    if kind == "memmap":
        return np.memmap("data", float, "r", shape=X.shape)
    return mb.load_tensor("data", lazy=True) if kind == "mat" else zarr.open_array("data")


def replace(kind):
    save(kind, OTHER)


def delete(kind):
    (shutil.rmtree if kind == "zarr" else os.remove)("data")


def leave(kind):
    save(kind, OTHER, "elsewhere/data")
    os.chdir("elsewhere")


@pytest.mark.parametrize("change", [replace, delete, leave])
@pytest.mark.parametrize("kind", ["hdf5", "memmap"])
def test_an_open_file_is_read_whatever_became_of_its_path(kind, change):
    tensor = opened(kind)
    change(kind)
    np.testing.assert_array_equal(seen(tensor), X)


def test_a_mapping_where_the_system_does_not_name_its_file(monkeypatch):
    monkeypatch.setattr(identity, "_MAPPINGS", "absent")
    tensor = opened("memmap")
    assert stored._remappable(tensor) is not None
    replace("memmap")
    np.testing.assert_array_equal(seen(tensor), X)


@pytest.mark.parametrize("kind", ["hdf5", "memmap", "mat", "zarr"])
def test_a_worker_in_another_folder_reads_the_same_file(kind):
    sent = pickle.dumps(read(opened(kind)).array)
    assert X[0].tobytes() not in sent
    leave(kind)
    np.testing.assert_array_equal(pickle.loads(sent), X)


@pytest.mark.parametrize("change", [replace, delete])
@pytest.mark.parametrize("kind", ["hdf5", "memmap", "mat", "zarr"])
def test_a_change_in_mid_fit_is_an_error(kind, change):
    with pytest.raises(OSError, match=GONE):
        pcp(opened(kind), 2, init="random", random_state=0, callback=lambda *_: change(kind))


def test_a_lazy_tensor_whose_file_was_overwritten_in_place():
    tensor = opened("mat")
    save("mat", OTHER, "other")
    shutil.copyfile("other", "data")
    os.utime("data", (0, 0))  # the clock may not have ticked
    with pytest.raises(OSError, match=GONE):
        pcp(tensor, 2)


def test_a_worker_on_another_host_may_have_a_copy(monkeypatch):
    array = read(opened("hdf5")).array
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    shutil.copyfile("data", "copy")
    os.replace("copy", "data")
    np.testing.assert_array_equal(array, X)
    replace("hdf5")
    with pytest.raises(OSError, match=GONE):
        array.compute()


def test_a_zarr_array_that_its_path_no_longer_finds():
    tensor = opened("zarr")
    os.chdir("elsewhere")
    with pytest.raises(FileNotFoundError, match="working directory"):
        pcp(tensor, 2)
    save("zarr", X[:4])
    with pytest.raises(OSError, match="not the one that was opened"):
        pcp(tensor, 2)


def test_workers_are_not_sent_a_name_that_leads_elsewhere():
    protocol = pytest.importorskip("distributed.protocol.pickle")
    tensor = opened("hdf5")
    replace("hdf5")
    with pytest.raises((TypeError, pickle.PicklingError), match="cannot be sent to workers"):
        protocol.dumps(read(tensor).array)


@pytest.mark.parametrize(
    "options",
    [{"locking": False}, {"locking": True}, {"swmr": True}, {"driver": "core"}, {"mode": "r+"}],
    ids=str,
)
def test_any_way_to_open_hdf5(options):
    save("hdf5", X)
    with h5py.File("data", **options) as file:
        np.testing.assert_array_equal(seen(file["X"]), X)
        if "locking" in options:
            np.testing.assert_array_equal(pickle.loads(pickle.dumps(read(file["X"]).array)), X)
        dataset = file["X"]
    with pytest.raises(ValueError, match="closed"):
        read(dataset)


def test_a_mat_file_that_is_also_open_without_locking():
    before = opened("mat")
    with h5py.File("data", locking=False):
        np.testing.assert_array_equal(before, X)
        np.testing.assert_array_equal(mb.load_tensor("data", lazy=True), X)


@pytest.mark.parametrize("kind", ["contiguous", "chunked", "zarr"])
def test_a_vast_array_that_was_never_written(kind, monkeypatch):
    monkeypatch.setattr(stored, "_wrap", lambda *_: pytest.fail("it would be read"))
    shape, chunks = (10**5, 10**4, 10**4), None if kind == "contiguous" else (10, 10, 10)
    with h5py.File("data", "w") as file:
        if kind == "zarr":
            tensor = zarr.create_array("folder", shape=shape, dtype=float, chunks=chunks)
        else:
            tensor = file.create_dataset("X", shape, float, chunks=chunks)
        if chunks:
            tensor[0, 0, 0] = 1
        start = time.perf_counter()
        with pytest.raises(ValueError, match=r"declares 80,000\.0 GB"):
            pcp(tensor, 2)
    assert time.perf_counter() - start < 2


def test_a_large_array_that_is_written_in_part_is_taken():
    with h5py.File("data", "w") as file:
        dataset = file.create_dataset("X", (1000,) * 3, float, chunks=(100,) * 3, compression=1)
        dataset[0, 0, :200] = 1
        assert unwritten_hdf5(dataset) is None


def test_a_lazy_array_as_the_first_release_pickled_it(tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    with h5py.File(tmp_path / "old.h5", "w") as file:
        file["X"] = values
    array = stored._Hdf5Array.__new__(stored._Hdf5Array)
    state = {"path": str(tmp_path / "old.h5"), "shape": (2, 3), "dtype": values.dtype, "name": "X"}
    array.__setstate__(state)
    np.testing.assert_array_equal(array[:, 1:], values[:, 1:])
