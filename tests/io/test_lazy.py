"""Tensors on disk and on workers give the in-memory answer."""

import os

import dask.array as da
import h5py
import numpy as np
import pytest
import tensorly as tl
import zarr

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcp, random_btd
from tensorly_pbtd.io import stored
from tests.support import host, with_holes

RANKS = [(2, 2, 2), (2, 2, 1)]


@pytest.fixture(scope="module")
def tensor():
    return host(random_btd((60, 50, 48), RANKS, snr_db=20, random_state=0)[0])


@pytest.fixture(scope="module")
def expected(tensor):
    return pbtd(tensor, RANKS, random_state=0)


def assert_same(fit, expected):
    assert fit.elbo == pytest.approx(expected.elbo, rel=1e-9)
    for ours, theirs in zip(fit.factors, expected.factors, strict=True):
        np.testing.assert_allclose(host(ours), host(theirs), atol=1e-6)


@pytest.mark.parametrize("kind", ["memmap", "fortran", "view", "hdf5", "zarr", "mat", "dask"])
def test_each_kind_of_storage(kind, tensor, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "CHUNK_ENTRIES", 50_000)
    path = tmp_path / "tensor.npy"
    if kind in ("memmap", "fortran", "view"):
        np.save(
            path,
            np.stack([0 * tensor, tensor])
            if kind == "view"
            else np.asarray(tensor, order="CF"[kind == "fortran"]),
        )
        lazy = np.load(path, mmap_mode="r")
        lazy = lazy[1] if kind == "view" else lazy
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("X", data=tensor, chunks=(16, 16, 16))
        lazy = h5py.File(path)["X"]
    elif kind == "zarr":
        lazy = zarr.create_array(path, data=tensor, chunks=(30, 30, 30))
    elif kind == "mat":
        mb.save_tensor(path, tensor, version="7.3")
        lazy = mb.load_tensor(path, lazy=True)
    else:
        lazy = da.from_array(tensor, chunks=(7, 50, 48))
    fit = pbtd(lazy, RANKS, random_state=0)
    assert tl.is_tensor(fit.core)
    assert_same(fit, expected)


def test_holes_and_masks(tensor):
    holed = with_holes(tensor[:30, :20, :20], 0.2)
    mask = np.arange(20) != np.arange(20)[:, None]
    fit = pcp(da.from_array(holed, chunks=(15, 20, 20)), 2, mask=mask, random_state=0)
    assert_same(fit, pcp(holed, 2, mask=mask, random_state=0))


def test_a_whole_fit_reads_each_chunk_a_few_times(tensor):
    reads = []

    def counted(chunk, block_id=None):
        reads.append(block_id)
        return chunk

    lazy = da.from_array(tensor, chunks=(60, 25, 24)).map_blocks(counted, meta=np.empty((0, 0, 0)))
    fit = pbtd(lazy, RANKS, random_state=0)
    counts = {reads.count(block) for block in reads}
    assert len(counts) == 1 and counts.pop() <= 10 + 2 * fit.n_iter <= 30


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(tensor, expected, tmp_path):
    from distributed import Client, LocalCluster

    np.save(tmp_path / "tensor.npy", tensor)
    with (
        pytest.MonkeyPatch.context() as patch,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        patch.setattr(stored, "CHUNK_ENTRIES", 40_000)
        lazy = stored.as_dask(np.load(tmp_path / "tensor.npy", mmap_mode="r")).persist()
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(*_):
            if victims:
                assert all(client.has_what().values())  # both hold chunks
                os.kill(victims.pop(), 9)

        assert_same(pbtd(lazy, RANKS, random_state=0, callback=kill_one), expected)
        assert not victims
