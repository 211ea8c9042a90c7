"""Decompositions without a posterior, to and from TensorLy's containers."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
    """Raise an error if a dense float64 core of this shape would not fit in memory."""
    require_memory(
        8 * math.prod(widths),
        f"A block-diagonal core of shape {widths}",
        "Use fewer or smaller blocks, or pcp if they all have rank one.",
    )


def plotting() -> Any:
    """Return the ``plotting`` package.

    This is the one import from a higher layer. It is made late so that Matplotlib stays optional.
    """
    from .. import plotting as module

    return module


class Plottable:
    """This mixin gives a decomposition its ``plot`` method."""

    def plot(self, **options: Any) -> Any:
        """Draw the figure of :func:`tensorly_pbtd.plotting.plot_overview`. It needs Matplotlib."""
        return plotting().plot_overview(self, **options)


class BlockTermTensor(Plottable, TuckerTensor):
    """A block-term tensor is a ``TuckerTensor`` whose core is block diagonal.

    Only the blocks' own core elements are stored at first. The dense core is formed when it is
    first used.

    Attributes
    ----------
    factors : list of arrays
        For each mode, the blocks' columns side by side.
    shape : tuple of int
        The shape of the full tensor.
    rank : tuple of int
        The number of columns in each mode, which is the shape of the dense core.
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
        """Return the blocks' ranks, and their core elements end to end in one vector.

        The user may have changed the dense core. If it is no longer block diagonal, it counts as a
        single block.
        """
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
    """The result of ``btd``: a ``BlockTermTensor`` that was fitted by least squares.

    Attributes
    ----------
    n_iter : int
        The number of sweeps over the data.
    converged : bool
        Whether ``tol`` was met.
    relative_error : float
        The norm of the residual over that of the data, on the observed entries.
    """

    n_iter: int
    converged: bool
    relative_error: float


def tucker_blocks(terms: Terms, context: Context) -> list[TuckerTensor]:
    """Return each block as a ``TuckerTensor``, on the backend of ``context``."""
    return [
        TuckerTensor((context.array(core), [context.array(factor) for factor in factors]))
        for core, factors in terms.blocks()
    ]


def cp_parts(terms: Terms, context: Context) -> tuple[Any, list[Any]]:
    """Return the weights and the factors of a CP model, on the backend of ``context``."""
    return context.array(terms.core), [context.array(factor) for factor in terms.factors]


def plain(terms: Terms, context: Context, as_cp: bool) -> CPTensor | BlockTermTensor:
    """Return the terms in one of TensorLy's containers, with no posterior."""
    if as_cp:
        return CPTensor(cp_parts(terms, context))
    return BlockTermTensor(terms, context)


def _unpack_pyttb(decomposition: Any) -> Any:
    """Return a ``ktensor`` or ``ttensor`` as a (core, factors) pair, and anything else as it is."""
    if is_instance(decomposition, "pyttb", "ktensor"):
        return decomposition.weights, decomposition.factor_matrices
    if is_instance(decomposition, "pyttb", "ttensor"):
        factors = decomposition.factor_matrices
        dense = [u.toarray() if scipy.sparse.issparse(u) else u for u in factors]
        return decomposition.core.full(), dense
    return decomposition


def _read_array(value: Any, name: str) -> np.ndarray:
    """Return a core or a factor as a NumPy array. ``name`` is what error messages call it."""
    array = gather(value, name).array
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has missing entries. Fill them in.")
    array = to_host(array)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array, but is {value!r}.")
    return array


def _require_no_none(parts: Any, name: str) -> None:
    for number, part in enumerate(parts):
        if part is None:
            raise TypeError(
                f"{name} {number} is None. Give (weights or core, factors) with a matrix for "
                "every mode; a random one will do where none is known."
            )


def _unpack_decomposition(decomposition: Any) -> tuple[Ranks, Any, Sequence[Any]]:
    """Return the block ranks, the core or weights, and the factors, none of them converted.

    The ranks are empty unless the decomposition is a ``BlockTermTensor``, which knows them.
    """
    expected = "Expected a CP, Tucker or block-term decomposition, or a (core, factors) pair"
    core: Any
    decomposition = _unpack_pyttb(decomposition)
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
    return ranks, core, factors


def _infer_ranks(core: np.ndarray, order: int) -> Ranks:
    """Return a rank-one block for each of a vector of weights, or one block for a Tucker core."""
    if core.ndim == 1:
        rank_one = (1,) * order
        return (rank_one,) * len(core)
    return (core.shape,)


def terms_of(decomposition: Any) -> Terms:
    """Return a checked float64 copy of a CP, Tucker or block-term decomposition.

    It may be one of our results, TensorLy's or pyttb's container, or a (core, factors) pair. A core
    of None stands for weights of one, and a vector for a factor of one column.
    """
    ranks, given_core, given_factors = _unpack_decomposition(decomposition)
    factors = [_read_array(u, f"factors[{mode}]") for mode, u in enumerate(given_factors)]
    factors = [factor[:, None] if factor.ndim == 1 else factor for factor in factors]
    widths = tuple(factor.shape[-1] for factor in factors)
    if given_core is None:
        core = np.ones(widths[0])
    else:
        core = _read_array(given_core, "core")
    if not ranks:
        ranks = _infer_ranks(core, len(factors))

    are_matrices = all(factor.ndim == 2 for factor in factors)
    if not are_matrices or not core.size or structure_of(ranks).widths != widths:
        shapes = [factor.shape for factor in factors]
        raise ValueError(
            f"The decomposition's core, {core.shape}, does not fit its factors, {shapes}."
        )
    if not all(part.dtype.kind in "biuf" and np.isfinite(part).all() for part in (core, *factors)):
        raise ValueError("The decomposition holds values that are not finite real numbers.")
    return Terms(
        structure_of(ranks), core.astype(float).ravel(), tuple(u.astype(float) for u in factors)
    )
