"""Products in the full precision of their operands, whatever the backend has been told.

PyTorch and JAX may round float32 operands to 8 or 11 bits, which leaves nothing of a residual
that is found as a difference of large sums.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from .libraries import is_instance

# PyTorch's switches hold for the process, so the last product to end puts them back.
_lock = threading.RLock()
_products: list[object] = []
_undo = ExitStack()


def _put_back(switch: Any, value: str) -> None:
    # An inherited value reads like the switch's own, and must go on following its parent.
    switch.fp32_precision = "none"
    if switch.fp32_precision != value:
        switch.fp32_precision = value


def _switch_to_full(torch: Any) -> None:
    # Since 2.9 each kind of device has a switch, beside the older one for them all.
    if hasattr(torch.backends, "fp32_precision"):
        switches = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
        if all(switch.fp32_precision in ("none", "ieee") for switch in switches):
            return
        for switch in switches:
            _undo.callback(_put_back, switch, switch.fp32_precision)
            switch.fp32_precision = "ieee"
    # Read only now, and set too: PyTorch raises while the old and the new switches disagree.
    _undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


@contextmanager
def _full_on_pytorch(device_type: str) -> Iterator[None]:
    torch = sys.modules["torch"]
    product = object()
    try:
        with _lock:
            _products.append(product)
            if len(_products) == 1:
                _switch_to_full(torch)
        casts = torch.amp.is_autocast_available(device_type)
        with torch.autocast(device_type, enabled=False) if casts else nullcontext():
            yield
    finally:
        with _lock:
            if product in _products:
                _products.remove(product)
            if not _products:
                _undo.close()


def _reset_in_child() -> None:
    """Forget the products of other threads, which never end in a forked child."""
    try:
        _products.clear()
        _undo.close()
    finally:
        _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_reset_in_child
    )


def full_precision(array: Any) -> AbstractContextManager[None]:
    """Hold full precision during a product, so that a callback has the user's settings."""
    if is_instance(array, "torch", "Tensor"):
        return _full_on_pytorch(array.device.type)
    if is_instance(array, "jax", "Array"):
        return sys.modules["jax"].default_matmul_precision("highest")
    return nullcontext()
