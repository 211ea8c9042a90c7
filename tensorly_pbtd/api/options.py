"""The keyword arguments of the fitting functions: their types, and one checked record."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, TypedDict, cast, get_args

from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ..parts.likelihoods.registry import LIKELIHOODS
from ..parts.priors import Priors
from ..runtime.types import Array, Seed, Shaped, TensorLike
from ..structure.checks import as_choice, as_count

Kind: TypeAlias = Literal["btd", "cp", "tucker"]
Mode: TypeAlias = int | str
Modes: TypeAlias = Mode | Sequence[Mode]
NoiseModes: TypeAlias = Mode | Sequence[Mode | Sequence[Mode]] | None
LikelihoodName: TypeAlias = Literal[
    "gaussian", "student", "power", "poisson", "negative_binomial", "bernoulli", "auto"
]
CPRank: TypeAlias = int | Literal["auto", "stable"]
TuckerRank: TypeAlias = int | Literal["auto"] | Sequence[int]
BlockCount: TypeAlias = int | Literal["stable"] | None
BlockRanks: TypeAlias = int | Sequence[int | Literal["auto"]] | Sequence[Sequence[int]] | Shaped
Start: TypeAlias = Literal["auto", "svd", "random"]
Decomposition: TypeAlias = CPTensor | TuckerTensor | tuple[Array, Sequence[Array]]
CorePriorName: TypeAlias = Literal["sparse", "scale", "ard"]
Inference: TypeAlias = Literal["variational", "sampling", "bootstrap"]
Constraints: TypeAlias = str | Sequence[str | None] | Mapping[Any, str | None] | None
Callback: TypeAlias = Callable[[Any, float], object]
SampleLabels: TypeAlias = Sequence[Any] | Mapping[Any, Any] | Shaped


class DefaultCount(int):
    """A default that other arguments may overrule, unlike the same number from the user."""


class DefaultName(str):
    """A default that other arguments may overrule, unlike the same word from the user."""


DRAWS: int = DefaultCount(300)
VARIATIONAL = cast(Inference, DefaultName("variational"))


class FitKeywords(TypedDict, total=False):
    """What every fitting function takes, for type checkers."""

    n_iter_max: int
    tol: float
    init: Start | Decomposition
    n_init: int | None
    mask: TensorLike | None
    fixed_modes: Modes | None
    random_state: Seed
    verbose: bool | int
    callback: Callback | None


class LeastSquaresKeywords(FitKeywords, total=False):
    n_blocks: int | None


class CPKeywords(FitKeywords, total=False):
    max_rank: int | Sequence[int] | None
    core_prior: CorePriorName
    priors: Priors | None
    constraints: Constraints
    noise: NoiseModes
    likelihood: LikelihoodName
    sigma: TensorLike | None
    exposure: TensorLike | None
    smooth: Modes | None
    center: Modes | None
    scale: Mode | None
    inference: Inference
    n_draws: int
    n_chains: int
    resample: Mode | SampleLabels | None


class TuckerKeywords(CPKeywords, total=False):
    nonnegative_core: bool


class BlockTermKeywords(TuckerKeywords, total=False):
    n_blocks: BlockCount
    sum_to_one: Mode | None


class CalibrationKeywords(TuckerKeywords, total=False):
    n_blocks: BlockCount


class CompletionKeywords(TypedDict, total=False):
    mask: TensorLike | None
    sigma: TensorLike | None
    exposure: TensorLike | None
    max_rank: int | None
    likelihood: LikelihoodName
    noise: NoiseModes
    smooth: Modes | None
    constraints: Constraints
    core_prior: CorePriorName
    priors: Priors | None
    random_state: Seed
    verbose: bool | int


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The arguments after ``tensor`` and ``rank``, as the functions document them."""

    n_iter_max: int = 10_000
    tol: float = 1e-6
    init: Start | Decomposition = "auto"
    n_init: int | None = None
    mask: TensorLike | None = None
    fixed_modes: Modes | None = None
    random_state: Seed = None
    verbose: bool | int = False
    callback: Callback | None = None
    return_errors: bool = False
    n_blocks: BlockCount = None
    max_rank: int | Sequence[int] | None = None
    core_prior: CorePriorName = "sparse"
    priors: Priors | None = None
    constraints: Constraints = None
    nonnegative_core: bool = False
    noise: NoiseModes = "homoscedastic"
    likelihood: LikelihoodName = "gaussian"
    sigma: TensorLike | None = None
    exposure: TensorLike | None = None
    smooth: Modes | None = None
    center: Modes | None = None
    scale: Mode | None = None
    sum_to_one: Mode | None = None
    inference: Inference = VARIATIONAL
    n_draws: int = DRAWS
    n_chains: int = 4
    resample: Mode | SampleLabels | None = None

    @classmethod
    def of_call(cls, arguments: Mapping[str, Any]) -> Options:
        """Return the options among a fitting function's ``locals()``."""
        return cls(**{k: v for k, v in arguments.items() if k not in ("tensor", "rank")})

    @classmethod
    def of_keywords(cls, given: Mapping[str, Any], allowed: type, function: str) -> Options:
        """Return the options of a function that takes only the keywords of ``allowed``."""
        if unknown := sorted(set(given) - set(allowed.__annotations__)):
            known = ", ".join(allowed.__annotations__)
            raise TypeError(f"{function} has no option {unknown[0]!r}. It has {known}.")
        return cls(**given)

    def __post_init__(self) -> None:
        as_count(self.n_iter_max, "n_iter_max")
        as_count(self.n_draws, "n_draws", least=8)
        as_count(self.n_chains, "n_chains", least=2)
        as_choice(self.core_prior, get_args(CorePriorName), "core_prior")
        as_choice(self.likelihood, (*LIKELIHOODS, "auto"), "likelihood")
        as_choice(self.inference, get_args(Inference), "inference")
        if self.n_init is not None:
            as_count(self.n_init, "n_init")
        if isinstance(self.init, str):
            as_choice(self.init, get_args(Start), "init, unless it is a decomposition,")
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 <= self.tol < math.inf):
            raise ValueError(f"tol must be a number that is not negative, but is {self.tol!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, but is {self.callback!r}.")
        if not isinstance(self.priors, Priors | None):
            raise TypeError(f"priors must be a Priors record, but is {self.priors!r}.")
