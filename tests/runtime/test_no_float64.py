"""Devices with no float64, simulated: JAX with its 64-bit mode off, and a PyTorch that refuses."""

import copy
import pickle
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tensorly as tl

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcp
from tensorly_pbtd.data import measuring, sources
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.results.base import ChangedResultError
from tensorly_pbtd.runtime import backends
from tests.support import any_terms, error, host, nonnegative_cp, with_holes

# JAX warns when it is asked for a float64 that it does not have.
pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype")
TENSOR = nonnegative_cp((12, 11, 10), 2, noise=0.05)[0]
FITS = {
    "cp": lambda tensor: pcp(tensor, 2, random_state=0),
    "btd": lambda tensor: pbtd(tensor, [(2, 2, 1), (1, 1, 1)], random_state=0),
}


@contextmanager
def jax_mode(x64):
    jax = pytest.importorskip("jax")
    with tl.backend_context("jax"):  # the first use turns the mode on
        before = jax.config.jax_enable_x64
        jax.config.update("jax_enable_x64", x64)
        try:
            yield jax.numpy.asarray
        finally:
            jax.config.update("jax_enable_x64", before)


@contextmanager
def pytorch_without_float64():
    torch = pytest.importorskip("torch")

    class Refusal(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
                raise TypeError("This device has no float64.")
            return result

    with tl.backend_context("pytorch"), Refusal():
        yield torch.from_numpy


DEVICES = {"jax": lambda: jax_mode(False), "pytorch": pytorch_without_float64}


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(measuring, "SMALL", 0)
    monkeypatch.setattr(backends, "shared_with_host", lambda array: array)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", ["plain", "holes", "mask", "slice noise", "integers", "tiles"])
def test_a_fit_on_the_device(device, case, as_on_an_accelerator, monkeypatch):
    tensor, options = TENSOR.astype("float32"), {"random_state": 0}
    if case in ("holes", "tiles"):
        tensor = with_holes(tensor, 0.2)
    if case in ("slice noise", "tiles"):
        options["noise"] = [1]
    if case == "mask":
        options["mask"] = ~np.isnan(with_holes(tensor, 0.2))
    if case == "integers":
        tensor = (1000 * tensor).astype("int32")
    if case == "tiles":
        monkeypatch.setattr(sources, "TILE_ENTRIES", 700)
        monkeypatch.setattr("tensorly_pbtd.data.tensor.TILE_ENTRIES", 700)
    with tl.backend_context("numpy"):
        expected = pcp(tensor.astype(float), 2, **options)
    with DEVICES[device]() as put:
        fit = pcp(put(tensor), 2, **options)
        mean, std = fit.predict(return_std=True)
        assert tl.is_tensor(mean) and backends.dtype_name(mean) == "float32"
        mean, std = host(mean), host(std)
    with tl.backend_context("numpy"):
        assert error(mean, expected.predict()) < 1e-4
        assert error(std, expected.predict(return_std=True)[1]) < 1e-3


@pytest.mark.parametrize("device", [*DEVICES, "numpy"])
def test_the_residual_beneath_a_large_baseline(device, as_on_an_accelerator, rng, monkeypatch):
    monkeypatch.setattr(measuring, "_SINGLE_MARGIN", 0)  # as when the noise level is misjudged
    shape, weight = (12, 11, 10), rng.random(10)
    terms = any_terms(shape, [(2, 2, 2)], rng, "random")
    terms = replace(terms, core=1e6 * terms.core)
    tensor = (terms.to_tensor() + rng.normal(size=shape)).astype("float32")
    expected = ((tensor - terms.to_tensor()) ** 2 * weight).sum((0, 2))
    with DEVICES.get(device, lambda: tl.backend_context("numpy"))() as put:
        data = read(put(tensor) if put else tensor).measure()
        scaled = replace(terms, core=terms.core / data.scale)
        squares = data.squares(scaled, [None, None, weight], 1)
    assert data.source.dtype == "float32"
    np.testing.assert_allclose(squares * data.scale**2, expected, rtol=1e-8)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_sums_of_squares(device, scale, rng):
    values = (scale * rng.normal(size=3000)).astype("float32")
    with DEVICES[device]() as put:
        total = backends.sum_squares(put(values))
    assert total == pytest.approx(np.sum(values.astype(float) ** 2), rel=2e-7, abs=0)


@pytest.mark.parametrize(("platform", "has"), [("gpu", True), ("tpu", False), ("METAL", False)])
def test_platforms_in_64_bit_mode(platform, has):
    with jax_mode(True):
        assert backends._has_float64("jax", SimpleNamespace(platform=platform)) == has


def check_members(fit, expected):
    """``expected`` holds the prediction and the first factor."""
    assert error(fit.predict(), expected[0]) < 1e-6
    assert error(fit.prune().predict(), expected[0]) < 1e-2
    assert error(fit.posterior.factors[0].mean, expected[1]) < 1e-6
    assert host(fit.transform(TENSOR[:2])).shape == expected[1][:2].shape
    assert (host(fit.interval()[0]) < expected[0]).all()
    assert len(fit.sample(1, random_state=0)) == 1
    assert "changed" not in fit.summary()


@pytest.fixture(scope="module", params=FITS)
def model(request):
    with tl.backend_context("numpy"):
        fit = FITS[request.param](TENSOR)
    return FITS[request.param], (fit.predict(), fit.factors[0])


@pytest.mark.parametrize("device", DEVICES)
def test_a_result_of_float64_data(device, model, tmp_path):
    decompose, expected = model
    with DEVICES[device]():
        fit = decompose(TENSOR)
        check_members(fit, expected)
        assert error(fit, expected[0]) < 1e-5  # this forms the dense core
        mb.save_decomposition(tmp_path / "fit.mat", fit)
        check_members(mb.load_decomposition(tmp_path / "fit.mat"), expected)
        check_members(pickle.loads(pickle.dumps(fit)), expected)

        changed = copy.deepcopy(fit)
        changed.normalize()
        assert error(changed.predict(), expected[0]) < 1e-6
        changed.factors[0] = 1.001 * changed.factors[0]
        with pytest.raises(ChangedResultError):
            changed.predict()


@pytest.mark.parametrize("x64", [True, False])
def test_a_result_outlives_the_mode(x64, model):
    decompose, expected = model
    with jax_mode(x64):
        fit = decompose(TENSOR)
        pickled = pickle.dumps(fit)
    with jax_mode(not x64):
        check_members(pickle.loads(pickled), expected)
        assert backends.to_host(next(iter(fit))).any()  # this forms the dense core
        check_members(fit, expected)


def test_a_tensor_from_a_file(model, tmp_path):
    decompose, expected = model
    mb.save_tensor(tmp_path / "data.mat", TENSOR)
    with jax_mode(False):
        with pytest.warns(UserWarning, match="float32"):
            tensor = mb.load_tensor(tmp_path / "data.mat")
        assert error(decompose(tensor).predict(), expected[0]) < 1e-4


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_values_that_float32_cannot_hold_are_refused(scale):
    with jax_mode(False), pytest.raises(ValueError, match="range of float32"):
        pcp(scale * TENSOR, 2)
