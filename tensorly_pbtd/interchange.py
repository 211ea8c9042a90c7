"""A result to plain records and back.

`contents_of` and `compound_of` are one direction, and `container_of` the other. The other names are
the records that those are made of, and what follows from them.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from .io.preprocessing import Preprocessing
from .models.blocks.result import BlockResult, result_of
from .models.coupled.covariance import ScorePrior
from .models.coupled.record import CoupledFit
from .models.coupled.result import CoupledResult
from .models.parafac2.record import Parafac2Fit
from .models.parafac2.result import Parafac2Result
from .parts.factors.fixed import Fixed
from .parts.factors.gamma import GammaFactor
from .parts.factors.registry import FAMILIES
from .parts.likelihoods.registry import LIKELIHOODS
from .results.bootstrap import Bootstrap, RivalRecord, Solution
from .results.containers import (
    BlockTermTensor,
    LeastSquaresResult,
    Plottable,
    cp_parts,
    require_dense_core,
    terms_of,
    tucker_blocks,
)
from .results.fit import Diagnostics, Fit, FittedLikelihood, Misfit, SearchReport, Widening
from .results.observations import noise_variance
from .results.posterior import (
    CorePosterior,
    FactorPosterior,
    NoisePosterior,
    Posterior,
    mean_terms,
    noise_groups,
)
from .runtime.backends import Context, to_host
from .structure.layout import Ranks, Structure, structure_of
from .structure.terms import Block, Terms

__all__ = [
    "FAMILY_MEMBERS",
    "LIKELIHOODS",
    "Block",
    "Bootstrap",
    "Compound",
    "Contents",
    "CorePosterior",
    "CoupledFit",
    "Diagnostics",
    "FactorPosterior",
    "Fit",
    "FittedLikelihood",
    "LoadedBlockTerms",
    "LoadedCP",
    "Misfit",
    "NoisePosterior",
    "Parafac2Fit",
    "Posterior",
    "Preprocessing",
    "Progress",
    "Ranks",
    "RivalRecord",
    "ScorePrior",
    "SearchReport",
    "Solution",
    "Structure",
    "Terms",
    "Widening",
    "compound_of",
    "container_of",
    "contents_of",
    "noise_groups",
    "noise_variance",
    "require_dense_core",
    "structure_of",
]

#: What each family's posterior has beside its moments: always, and unless it was sampled.
FAMILY_MEMBERS = {name: kind.stores for name, kind in FAMILIES.items()}
FAMILY_MEMBERS |= {Fixed.name: Fixed.stores, GammaFactor.name: GammaFactor.stores}


class Progress(NamedTuple):
    """How a least-squares fit ended."""

    n_iter: int
    converged: bool
    relative_error: float


@dataclass(frozen=True, eq=False)
class Contents:
    """``model`` is "btd", "cp" or "tucker". ``terms`` is in float64, whatever ``dtype`` is."""

    model: str
    terms: Terms
    dtype: str
    elbo_history: np.ndarray | None = None
    fit: Fit | None = None
    progress: Progress | None = None

    @classmethod
    def of_fit(cls, fit: Fit, dtype: str) -> Contents:
        return cls(fit.model, mean_terms(fit.posterior), dtype, fit.elbo_history, fit)


class Compound(NamedTuple):
    """A result that is more than one decomposition."""

    record: CoupledFit | Parafac2Fit
    dtype: str


class _Loaded:
    """What a decomposition without a posterior keeps from its file."""

    _model: str
    elbo_history: list[float] | None = None

    @property
    def elbo(self) -> float | None:
        """The last value of the file's ELBO trace, or None if it has none."""
        if self.elbo_history:
            return self.elbo_history[-1]
        return None


class LoadedBlockTerms(_Loaded, BlockTermTensor):
    """A Tucker or block-term decomposition from a file, with no posterior."""


class LoadedCP(_Loaded, Plottable, CPTensor):
    """A CP decomposition from a file, with no posterior."""

    @property
    def block_ranks(self) -> Ranks:
        """A tuple of ones for each component."""
        return terms_of(self).structure.ranks

    @property
    def blocks(self) -> list[TuckerTensor]:
        """A copy of each component, as a ``TuckerTensor``."""
        return tucker_blocks(terms_of(self), Context.like(self.factors[0]))


def compound_of(decomposition: Any) -> Compound | None:
    """What to save of a coupled or a PARAFAC2 result; None for any other."""
    if isinstance(decomposition, CoupledResult | Parafac2Result):
        return Compound(decomposition._intact(), decomposition._context.dtype)
    return None


def contents_of(decomposition: Any) -> Contents:
    """What to save of a result, a TensorLy container or a (core, factors) pair."""
    terms = terms_of(decomposition)
    if isinstance(decomposition, BlockResult):
        if decomposition._is_intact():
            return Contents.of_fit(decomposition._fit, decomposition._context.dtype)
        warnings.warn(
            "This result's core, weights or factors were changed after the fit, so it is saved as "
            "a plain decomposition, without its posterior. To keep the posterior, give TensorLy's "
            "in-place functions a copy.deepcopy of the result.",
            stacklevel=3,
        )
    model, parts = _model_and_parts(decomposition)
    single = all(Context.like(to_host(part)).dtype == "float32" for part in parts)
    history = progress = None
    if isinstance(decomposition, _Loaded) and decomposition.elbo_history:
        history = np.array(decomposition.elbo_history)
    if isinstance(decomposition, LeastSquaresResult):
        result = decomposition
        progress = Progress(result.n_iter, result.converged, result.relative_error)
    return Contents(model, terms, "float32" if single else "float64", history, progress=progress)


def _model_and_parts(decomposition: Any) -> tuple[str, list[Any]]:
    if isinstance(decomposition, BlockTermTensor):  # unpacking it would form the dense core
        source = decomposition._fit.model if isinstance(decomposition, BlockResult) else "btd"
        return getattr(decomposition, "_model", source), list(decomposition.factors)
    core, factors = decomposition
    if core is None:
        return "cp", list(factors)
    return "cp" if to_host(core).ndim == 1 else "tucker", [core, *factors]


def container_of(contents: Contents | Compound) -> Any:
    """The decomposition, in the active backend."""
    context = Context(tl.get_backend(), contents.dtype)
    if isinstance(contents, Compound):
        record = contents.record
        if isinstance(record, CoupledFit):
            return CoupledResult(record, context)
        return Parafac2Result(record, context)
    if contents.fit is not None:
        return result_of(contents.fit, context)
    if contents.progress is not None:
        result = LeastSquaresResult(contents.terms, context)
        result.n_iter, result.converged, result.relative_error = contents.progress
        return result
    loaded = (
        LoadedCP(cp_parts(contents.terms, context))
        if contents.model == "cp"
        else LoadedBlockTerms(contents.terms, context)
    )
    loaded._model = contents.model
    if contents.elbo_history is not None:
        loaded.elbo_history = contents.elbo_history.tolist()
    return loaded
