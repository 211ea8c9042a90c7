"""From the user's array and mask to ``Data``, refusing what cannot be fitted."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from ..data.measuring import measure
from ..data.sparse import NeedsFullTensor
from ..data.tensor import Data
from ..runtime import backends
from ..runtime.backends import Context
from ..runtime.libraries import dask_array_module, is_instance
from ..runtime.notices import warn
from .known_factors import read_exposure, read_sigma, require_broadcast
from .labels import Labels
from .masks import aligned_mask
from .sparse_input import SparseArray, as_sparse
from .stacking import Gathered, gather, is_list
from .stored import as_dask
from .tables import is_table, warn_if_long

FOLLOW_PRIOR = "The data say nothing about their loadings, which follow the prior"


def _as_array(tensor: Any) -> Any:
    """Return a NumPy, PyTorch or JAX array of real numbers."""
    backend = backends.backend_of(tensor)
    if backend not in ("numpy", tl.get_backend()):
        raise TypeError(
            f"tensor is a {backend} array, but TensorLy's backend is {tl.get_backend()!r}. "
            f"Call tensorly.set_backend({backend!r}) first, or pass a NumPy array."
        )
    if hasattr(tensor, "factors") and hasattr(tensor, "to_tensor"):
        raise TypeError("tensor is a decomposition. Pass tensor.to_tensor(), or give it as init.")
    if isinstance(tensor, str | os.PathLike):
        is_mat = os.fspath(tensor).lower().endswith((".mat", ".set"))
        reader = "matlab_bridge.load_tensor" if is_mat else "to_tensor"
        raise TypeError(f"tensor is a file's name. Read it first, with {reader}.")
    if isinstance(tensor, Mapping):
        raise TypeError("tensor holds several arrays by name. Make one of them with to_tensor.")
    if backend == "numpy":
        return np.asarray(tensor)
    if backend == "pytorch":
        return tensor.detach()
    return tensor


def _check(array: Any, least_order: int = 2) -> None:
    """Refuse an array whose type or shape cannot be fitted."""
    name = backends.dtype_name(array)
    shape = tuple(array.shape)
    if name.startswith("complex"):
        raise ValueError(
            f"tensor is complex ({name}), and complex data are not supported. Its real and "
            "imaginary parts do not have its rank. pyTensorlab decomposes complex tensors."
        )
    if not name.startswith(("float", "bfloat", "int", "uint", "bool")):
        raise TypeError(f"tensor must be an array of real numbers, but its dtype is {name}.")
    if any(math.isnan(length) for length in shape):
        raise ValueError("tensor has chunks of unknown size. Call its compute_chunk_sizes().")
    if 0 in shape:
        raise ValueError(f"tensor is empty: its shape is {shape}. Every mode needs an entry.")
    if len(shape) < least_order:
        raise ValueError(f"tensor needs at least two modes, but its shape is {shape}.")


def _read_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    """Return booleans of a shape that broadcasts. A lazy mask stays lazy."""
    lazy = as_dask(mask)
    mask = backends.to_host(mask) if lazy is None else lazy
    require_broadcast("mask", mask.shape, shape)
    if mask.dtype == bool:
        return mask
    if mask.dtype.kind not in "iuf" or not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must hold only True or 1 (observed) and False or 0 (missing).")
    return mask != 0


def lazy_or_on_host(array: Any) -> Any:
    """Return an array that NumPy's arithmetic works on, without loading a lazy one."""
    if is_instance(array, "dask.array", "Array"):
        return array
    return backends.to_host(array)


@dataclass(frozen=True, eq=False)
class Input:
    """A checked tensor whose values have not been read yet.

    Attributes
    ----------
    array : of NumPy, PyTorch, JAX or Dask, or sparse; NaN is missing
    mask : broadcasts against the array. It is true where an entry is observed. With ``sigma`` it
        holds precisions instead, and with ``exposure`` the exposures.
    context : the kind of array to hand results back in
    """

    array: Any
    mask: Any | None
    context: Context
    labels: Labels | None
    sigma: Any | None = None
    exposure: Any | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(length) for length in self.array.shape)

    @property
    def names(self) -> tuple[str, ...]:
        if self.labels:
            return self.labels.names
        return ()

    def get_coordinates(self, mode: int) -> np.ndarray | None:
        if self.labels:
            return self.labels.coordinates[mode]
        return None

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.array, SparseArray)

    def require_full(self, what: str) -> Input:
        """Return the input, unless it is a large sparse tensor, which ``what`` cannot take."""
        if self.is_sparse:
            raise NeedsFullTensor.of(what)
        return self

    def measure(self) -> Data:
        """Return the data at unit mean square. This is the first pass over the values."""
        if self.is_sparse:
            return self.array.measure()
        data = measure(self.array, self.mask, self.context.dtype)
        if self.exposure is None:
            return data
        return replace(data, precision_unit=None)

    def only(self, kept: Any) -> Input:
        """Return the input with the entries that are not marked as missing."""
        return replace(self, mask=kept if self.mask is None else self.mask * kept)

    def take(self, indices: np.ndarray, mode: int) -> Input:
        """Return the input with these slices of one mode, which may repeat."""

        def taken(array: Any) -> Any:
            if array is None:
                return None
            array = lazy_or_on_host(array)[(None,) * (len(self.shape) - array.ndim)]
            if array.shape[mode] == 1:
                return array
            return array[(*(slice(None),) * mode, indices)]

        array = self.array.take(indices, mode) if self.is_sparse else taken(self.array)
        labels = self.labels and self.labels.take(indices, mode)
        mask, sigma, exposure = map(taken, (self.mask, self.sigma, self.exposure))
        return Input(array, mask, self.context, labels, sigma, exposure)

    def split(self, share: float, rng: np.random.Generator) -> tuple[Input, Input, float]:
        """Return the input less a random share, that share, and its size over the rest's."""
        if self.is_sparse:
            kept, hidden, ratio = self.array.split(share, rng)
            return replace(self, array=kept), replace(self, array=hidden), ratio
        if is_instance(self.array, "dask.array", "Array"):
            draw = dask_array_module().random.default_rng(rng.integers(2**31)).random
            marked = draw(self.shape, chunks=self.array.chunks) < share
        else:
            marked = rng.random(self.shape, np.float32) < share
        return self.only(~marked), self.only(marked), 1.0


def require_observed(data: Data) -> None:
    if data.n_observed == 0:
        raise ValueError(
            "tensor has no observed entries: every one is NaN or masked out. "
            "In mask, True means observed."
        )


def warn_of_empty_slices(data: Data, mode: int, outcome: str = FOLLOW_PRIOR) -> None:
    if len(empty := np.flatnonzero(data.counts(mode) == 0)):
        listed = ", ".join(map(str, empty[:5])) + (", ..." if len(empty) > 5 else "")
        warn(
            f"Mode {mode} has nothing observed in {len(empty)} of its slices ({listed}). {outcome}."
        )


def _require_slices(own: tuple[int, ...], shape: tuple[int, ...], mode: int) -> None:
    if len(own) != len(shape) or own[:mode] + own[mode + 1 :] != shape[:mode] + shape[mode + 1 :]:
        raise ValueError(
            f"tensor has shape {own}, but new slices along mode {mode} must match the fitted "
            f"shape {shape} in every other mode."
        )


def _as_slices(array: Any, mask: Any, shape: tuple[int, ...], mode: int) -> tuple[Any, Any]:
    others = (*shape[:mode], *shape[mode + 1 :])
    if tuple(array.shape) == others:
        key = (*(slice(None),) * mode, None)
        return array[key], None if mask is None else np.broadcast_to(mask, others)[key]
    _require_slices(tuple(array.shape), shape, mode)
    return array, mask


def _read_sparse(
    array: SparseArray,
    labels: Labels | None,
    is_weighted: bool,
    slice_of: tuple[tuple[int, ...], int] | None,
) -> Input:
    if is_weighted:
        raise NeedsFullTensor.of("mask, sigma or exposure")
    if slice_of is not None:
        shape, mode = slice_of
        if len(array.shape) < len(shape):
            array = array.with_axis(mode)
        _require_slices(array.shape, shape, mode)
    return Input(array, None, Context.like(array.values), labels)


def _warn_if_long_table(tensor: Any) -> None:
    """Warn if a table, or the first of a list of them, seems to have a row for each entry."""
    first = tensor
    while is_list(first) and len(first):
        first = first[0]
    if is_table(first):
        warn_if_long(first)


def read(
    tensor: Any,
    mask: Any = None,
    slice_of: tuple[tuple[int, ...], int] | None = None,
    sigma: Any = None,
    exposure: Any = None,
) -> Input:
    """Return the checked input. With ``slice_of``, a shape and a mode, it is new slices."""
    is_labelled = isinstance(tensor, Gathered) or is_instance(tensor, "xarray", "DataArray")
    data = gather(tensor, "tensor") if is_labelled else Gathered(tensor)
    if (sparse := as_sparse(data.array)) is not None:
        _check(sparse)
        if not sparse.is_small:
            is_weighted = any(part is not None for part in (mask, sigma, exposure))
            return _read_sparse(sparse, data.labels, is_weighted, slice_of)
        tensor = data = Gathered(sparse.full(), data.labels)
    elif not is_labelled:  # only now, since gathering refuses some libraries' sparse tensors
        data = gather(tensor, "tensor")
        _warn_if_long_table(tensor)

    if mask is not None:
        mask = aligned_mask(mask, tensor, data)
    if sigma is not None:
        sigma = aligned_mask(sigma, tensor, data, "sigma")
    if exposure is not None:
        exposure = aligned_mask(exposure, tensor, data, "exposure")
    tensor = data.array
    labels = data.labels
    hidden = np.ma.getmask(tensor) if np.ma.isMaskedArray(tensor) else np.ma.nomask
    array = as_dask(tensor)
    if array is None:
        array = _as_array(tensor)
    if mask is not None:
        mask = _read_mask(mask, tuple(array.shape))
    if hidden is not np.ma.nomask:
        mask = ~hidden if mask is None else mask & ~hidden
    _check(array, least_order=2 if slice_of is None else 1)

    if sigma is not None and exposure is not None:
        raise ValueError("sigma is for measurements, and exposure for counts. Give only one.")
    if sigma is not None:
        sigma, precision = read_sigma(sigma, lazy_or_on_host(array), mask)
        mask = precision if mask is None else mask * precision
    if exposure is not None:
        exposure, known = read_exposure(exposure, lazy_or_on_host(array), mask)
        mask = known if mask is None else mask * known
    if slice_of is not None:
        array, mask = _as_slices(array, mask, *slice_of)
    return Input(array, mask, Context.like(array), labels, sigma, exposure)
