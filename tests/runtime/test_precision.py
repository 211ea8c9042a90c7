"""Reduced-precision settings do not reach our products, and are left as they were."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import tensorly as tl

from tensorly_pbtd import pcp
from tensorly_pbtd.data import measuring, products
from tensorly_pbtd.runtime import backends, precision
from tensorly_pbtd.runtime.precision import full_precision
from tests.support import host, nonnegative_cp

TENSOR = nonnegative_cp((12, 11, 10), 2, noise=0.05)[0].astype("float32")

REDUCTIONS = {
    "default": lambda torch: None,
    "high": lambda torch: torch.set_float32_matmul_precision("high"),
    "medium": lambda torch: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda torch: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "everywhere": lambda torch: setattr(torch.backends, "fp32_precision", "tf32"),
    "cpu": lambda torch: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
}


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(measuring, "SMALL", 0)
    monkeypatch.setattr(backends, "shared_with_host", lambda array: array)


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch", minversion="2.9")
    with tl.backend_context("pytorch"):
        yield torch
    torch.set_float32_matmul_precision("highest")
    for switch in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        switch.fp32_precision = "none"


def switches(torch):
    return {torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision}


def settings(torch):
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = "mixed"
    devices = (torch.backends.cuda, torch.backends.mkldnn)
    return older, *(device.matmul.fp32_precision for device in devices)


def test_autocast_changes_nothing(torch):
    tensor, seen = torch.from_numpy(TENSOR), set()
    expected = pcp(tensor, 2, random_state=0)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        fit = pcp(
            tensor, 2, random_state=0, callback=lambda *_: seen.add((tensor[0] @ tensor[0].T).dtype)
        )
    assert seen == {torch.bfloat16}
    assert fit.elbo == expected.elbo
    np.testing.assert_array_equal(host(fit.interval()[0]), host(expected.interval()[0]))


@pytest.mark.parametrize("reduction", REDUCTIONS)
def test_every_product_on_pytorch_is_in_full_precision(torch, reduction):
    seen = set()

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if "matmul" in function.__name__:
                seen.update(switches(torch))
                assert not torch.backends.cuda.matmul.allow_tf32
            return function(*args, **(kwargs or {}))

    REDUCTIONS[reduction](torch)
    before = settings(torch)
    with Watch():
        pcp(torch.from_numpy(TENSOR), 2, random_state=0)
    assert seen and seen <= {"none", "ieee"}
    assert settings(torch) == before


def test_an_inherited_setting_stays_inherited(torch):
    REDUCTIONS["everywhere"](torch)
    backends.sum_squares(torch.ones(3))
    torch.backends.fp32_precision = "ieee"
    assert switches(torch) == {"ieee"}


def test_settings_return_after_an_error(torch):
    REDUCTIONS["medium"](torch)
    before = settings(torch)
    with pytest.raises(RuntimeError):
        products.project(torch.ones(3, 4), np.ones((5, 2)), 0)
    assert settings(torch) == before


def test_settings_return_after_overlapping_products(torch):
    REDUCTIONS["medium"](torch)
    before = settings(torch)
    with ThreadPoolExecutor(1) as pool, ExitStack() as first, ExitStack() as second:
        first.enter_context(full_precision(torch.ones(1)))
        pool.submit(second.enter_context, full_precision(torch.ones(1))).result()
        first.close()
        during = switches(torch)
        pool.submit(second.close).result()
    assert during == {"ieee"}
    assert settings(torch) == before


def test_settings_return_in_a_forked_child(torch, monkeypatch):
    monkeypatch.setattr(precision, "_lock", threading.RLock())
    REDUCTIONS["medium"](torch)
    before = settings(torch)
    with full_precision(torch.ones(1)):
        precision._lock.acquire()  # the two steps of a fork, as the child sees them
        precision._reset_in_child()
        assert settings(torch) == before


@pytest.mark.parametrize("default", [None, "bfloat16"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_every_product_on_jax_is_in_full_precision(default, axis, monkeypatch):
    jax = pytest.importorskip("jax")
    # A CPU ignores the request, so read it from the program that an accelerator would be given.
    programs, compiled = [], products._compiled

    def watched(product):
        def call(*arguments):
            programs.append(compiled(product).lower(*arguments).as_text())
            return compiled(product)(*arguments)

        return call

    def watched_matmul(left, right):
        programs.append(jax.jit(jax.numpy.matmul).lower(left, right).as_text())
        return jax.numpy.matmul(left, right)

    values = jax.numpy.asarray(TENSOR)
    monkeypatch.setattr(products, "_compiled", watched)
    monkeypatch.setattr(type(values), "__matmul__", watched_matmul)
    with jax.default_matmul_precision(default):
        design = products.project(values, np.ones((TENSOR.shape[axis], 2)), axis)
        products.gather(values, design, axis)
        backends.sum_squares(values)
        assert jax.config.jax_default_matmul_precision == default
    dots = [line for text in programs for line in text.splitlines() if "dot_general" in line]
    assert len(dots) >= 3 and all("HIGHEST, HIGHEST" in line for line in dots)
