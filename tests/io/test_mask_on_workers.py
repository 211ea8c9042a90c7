"""A mask in memory goes to the workers once."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.protocol import dumps

from tensorly_pbtd.io.reading import read

SHAPE, CHUNKS = (4, 500, 400), (2, 250, 400)
KINDS = ["full", "plane", "view", "numbers", "masked array"]


@pytest.fixture(scope="module")
def client():
    options = {
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def sent(client, monkeypatch):
    """The number of bytes in each graph that the client sends."""
    sizes, send = [], client._send_to_scheduler

    def counted(message):
        if message["op"] == "update-graph":
            sizes.append(sum(memoryview(frame).nbytes for frame in dumps(message)))
        send(message)

    monkeypatch.setattr(client, "_send_to_scheduler", counted)
    return sizes


@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_is_sent_once(kind, sent, rng):
    small = rng.random(SHAPE[1:] if kind in ("plane", "view") else SHAPE) < 0.7
    whole = np.broadcast_to(small, SHAPE)
    tensor = da.ones(SHAPE, chunks=CHUNKS)
    mask = {"view": whole, "numbers": small.astype(float)}.get(kind, small)
    if kind == "masked array":
        tensor, mask = da.ma.masked_array(tensor, ~small).persist(), None
    data = read(tensor, mask).measure()
    for mode, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        np.testing.assert_array_equal(data.counts(mode), whole.sum(others))
    assert len(sent) >= 5
    assert small.nbytes < sum(sent) < 1.5 * small.nbytes


@pytest.mark.parametrize("shape", [(5,), (6, 1), (4, 1, 1), (1, 1, 1), (4, 6, 5)])
@pytest.mark.parametrize("lazy", [False, True])
def test_masks_that_broadcast(shape, lazy, rng):
    tensor, mask = rng.normal(size=(4, 6, 5)), rng.random(shape) < 0.7
    mask.flat[0] = True
    chunked = da.from_array(tensor, chunks=(3, 4, 2))
    data = read(chunked, da.from_array(mask, chunks=2) if lazy else mask).measure()
    squares = data.squares(None, [None] * 3, 1) * data.scale**2
    np.testing.assert_allclose(squares, (tensor**2 * mask).sum((0, 2)))
