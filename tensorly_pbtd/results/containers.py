"""Decompositions without a posterior, to and from TensorLy's containers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ..io.stacking import gather
from ..runtime.backends import Context, to_host
from ..runtime.libraries import is_instance
from ..runtime.memory import require_memory
from ..structure.layout import Ranks, structure_of
from ..structure.terms import Terms


def require_dense_core(widths: tuple[int, ...]) -> None:
    require_memory(
        8 * math.prod(widths),
        f"A block-diagonal core of shape {widths}",
        "Use fewer or smaller blocks, or pcp if they all have rank one.",
    )


def plotting() -> Any:
    """Return the one import upwards, made late so that Matplotlib stays optional."""
    from .. import plotting as module

    return module


class Plottable:
    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_overview`; it needs Matplotlib."""
        return plotting().plot_overview(self, **options)


class BlockTermTensor(Plottable, TuckerTensor):
    """A ``TuckerTensor`` whose core is block diagonal.

    The dense core is formed when it is first used.
    """

    def __init__(self, terms: Terms, context: Context) -> None:
        self._ranks = terms.structure.ranks
        self._context = context
        self._elements = terms.core.astype(context.dtype)
        self._core = None
        self.factors = [context.array(factor) for factor in terms.factors]
        self.shape = tuple(len(factor) for factor in terms.factors)
        self.rank = terms.structure.widths

    @property
    def core(self) -> Any:
        """The block-diagonal core."""
        if self._core is None:
            layout = structure_of(self._ranks)
            require_dense_core(layout.widths)
            dense = np.zeros(layout.widths, self._elements.dtype)
            dense[tuple(layout.element_columns)] = self._elements
            self._core = self._context.array(dense)
        return self._core

    @core.setter
    def core(self, value: Any) -> None:
        self._core = value

    def _ranks_and_elements(self) -> tuple[Ranks, np.ndarray]:
        """One block, if the core has been changed so that it is block diagonal no more."""
        if self._core is None:
            return self._ranks, self._elements
        dense = to_host(self._core)
        layout = structure_of(self._ranks)
        if dense.shape == layout.widths:
            elements = dense[tuple(layout.element_columns)]
            if np.count_nonzero(elements) == np.count_nonzero(dense):
                return self._ranks, elements
        return (dense.shape,), dense.ravel()

    @property
    def block_ranks(self) -> Ranks:
        """The multilinear rank of each block."""
        return self._ranks_and_elements()[0]

    @property
    def blocks(self) -> list[TuckerTensor]:
        """A copy of each block, as a ``TuckerTensor``."""
        return tucker_blocks(terms_of(self), self._context)

    def __repr__(self) -> str:
        return f"BlockTermTensor of shape {self.shape} with blocks of ranks {self.block_ranks}"


class LeastSquaresResult(BlockTermTensor):
    """The result of ``btd``.

    Attributes
    ----------
    n_iter : int
    converged : bool
    relative_error : float
        The norm of the residual over that of the data, on the observed entries.
    """

    n_iter: int
    converged: bool
    relative_error: float


def tucker_blocks(terms: Terms, context: Context) -> list[TuckerTensor]:
    return [
        TuckerTensor((context.array(core), [context.array(factor) for factor in factors]))
        for core, factors in terms.blocks()
    ]


def cp_parts(terms: Terms, context: Context) -> tuple[Any, list[Any]]:
    return context.array(terms.core), [context.array(factor) for factor in terms.factors]


def plain(terms: Terms, context: Context, as_cp: bool) -> CPTensor | BlockTermTensor:
    if as_cp:
        return CPTensor(cp_parts(terms, context))
    return BlockTermTensor(terms, context)


def _from_pyttb(decomposition: Any) -> Any:
    """Return a ``ktensor`` or ``ttensor`` as a (core, factors) pair, and anything else as it is."""
    if is_instance(decomposition, "pyttb", "ktensor"):
        return decomposition.weights, decomposition.factor_matrices
    if is_instance(decomposition, "pyttb", "ttensor"):
        factors = decomposition.factor_matrices
        dense = [u.toarray() if scipy.sparse.issparse(u) else u for u in factors]
        return decomposition.core.full(), dense
    return decomposition


def _part(value: Any, name: str) -> np.ndarray:
    array = gather(value, name).array
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has missing entries. Fill them in.")
    if (array := to_host(array)).ndim == 0:
        raise TypeError(f"{name} must be an array, but is {value!r}.")
    return array


def _require_no_none(parts: Any, name: str) -> None:
    for number, part in enumerate(parts):
        if part is None:
            raise TypeError(
                f"{name} {number} is None. Give (weights or core, factors) with a matrix for "
                "every mode; a random one will do where none is known."
            )


def terms_of(decomposition: Any) -> Terms:
    """A float64 copy of any CP, Tucker or block-term result, or of a (core, factors) pair."""
    expected = "Expected a CP, Tucker or block-term decomposition, or a (core, factors) pair"
    core: Any
    decomposition = _from_pyttb(decomposition)
    if isinstance(decomposition, BlockTermTensor):
        ranks, core = decomposition._ranks_and_elements()
        factors = decomposition.factors
    elif (
        isinstance(decomposition, CPTensor | TuckerTensor | tuple | list)
        and len(decomposition) == 2
    ):
        ranks = ()
        core, factors = decomposition
    else:
        if isinstance(decomposition, tuple | list):
            _require_no_none(decomposition, "Item")
        raise TypeError(f"{expected}, but got {type(decomposition).__name__}.")
    if factors is None:
        raise TypeError(f"{expected}, but the factors are None.")
    if not isinstance(factors, list | tuple) or len(factors) < 2:
        raise TypeError(f"{expected}, with a list of two or more factors.")
    _require_no_none(factors, "Factor")
    arrays = [_part(factor, f"factors[{mode}]") for mode, factor in enumerate(factors)]
    arrays = [factor[:, None] if factor.ndim == 1 else factor for factor in arrays]
    widths = tuple(factor.shape[-1] for factor in arrays)
    core = np.ones(widths[0]) if core is None else _part(core, "core")
    if not ranks:
        ranks = ((1,) * len(arrays),) * len(core) if core.ndim == 1 else (core.shape,)
    if (
        any(factor.ndim != 2 for factor in arrays)
        or not core.size
        or structure_of(ranks).widths != widths
    ):
        shapes = [factor.shape for factor in arrays]
        raise ValueError(
            f"The decomposition's core, {core.shape}, does not fit its factors, {shapes}."
        )
    if not all(part.dtype.kind in "biuf" and np.isfinite(part).all() for part in (core, *arrays)):
        raise ValueError("The decomposition holds values that are not finite real numbers.")
    return Terms(
        structure_of(ranks), core.astype(float).ravel(), tuple(u.astype(float) for u in arrays)
    )
