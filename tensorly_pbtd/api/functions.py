"""The fitting functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack, overload

from ..models.blocks.fitting import fit_least_squares
from ..models.blocks.forms import settle_form
from ..models.blocks.result import BTDResult, CPResult
from ..parts.priors import Priors
from ..results.containers import LeastSquaresResult
from ..results.fit import Fit
from ..runtime.types import Seed, TensorLike
from ..structure.checks import as_choice
from .fitting import answer_request
from .materials import settle_materials
from .options import (
    DRAWS,
    VARIATIONAL,
    BlockCount,
    BlockRanks,
    BlockTermKeywords,
    Callback,
    Constraints,
    CorePriorName,
    CPKeywords,
    CPRank,
    Decomposition,
    Inference,
    LeastSquaresKeywords,
    LikelihoodName,
    Mode,
    Modes,
    NoiseModes,
    Options,
    SampleLabels,
    Start,
    TuckerKeywords,
    TuckerRank,
)
from .requests import read_input, read_request
from .selection import select


def decompose(
    kind: str, tensor: Any, rank: Any, options: Options, judge: Callable[[Fit], float] | None = None
) -> Any:
    """Return what ``pbtd``, ``pcp`` or ``ptucker`` does, for the ``kind`` btd, cp or tucker.

    ``judge`` gives a fit's cost in nats, and has the last word among plausible stable ranks.
    """
    given = read_input(tensor, options)
    if kind == "cp" and isinstance(rank, str) and rank == "stable":
        _, answer = select(given, options, judge=judge)
        return answer.for_user(options.return_errors)

    probabilities = None
    if kind == "btd" and options.sum_to_one is not None:
        rank, options, probabilities = settle_materials(given, rank, options)
    if isinstance(options.n_blocks, str):
        as_choice(options.n_blocks, ("stable",), "n_blocks, unless it is a number,")
        _, answer = select(given, replace(options, n_blocks=None), block_rank=rank, judge=judge)
        return answer.for_user(options.return_errors)

    request = read_request(kind, given, rank, options)
    if request.limits.form:
        request = settle_form(request)
    return answer_request(request, probabilities=probabilities).for_user(options.return_errors)


@overload
def pbtd(
    tensor: TensorLike,
    rank: BlockRanks | Literal["auto"] = ...,
    *,
    return_errors: Literal[False] = ...,
    **options: Unpack[BlockTermKeywords],
) -> BTDResult: ...
@overload
def pbtd(
    tensor: TensorLike,
    rank: BlockRanks | Literal["auto"] = ...,
    *,
    return_errors: Literal[True],
    **options: Unpack[BlockTermKeywords],
) -> tuple[BTDResult, list[float]]: ...
@overload
def pbtd(
    tensor: TensorLike,
    rank: BlockRanks | Literal["auto"] = ...,
    *,
    return_errors: bool,
    **options: Unpack[BlockTermKeywords],
) -> BTDResult | tuple[BTDResult, list[float]]: ...
def pbtd(
    tensor: TensorLike,
    rank: BlockRanks | Literal["auto"] = "auto",
    *,
    n_blocks: BlockCount = None,
    max_rank: int | Sequence[int] | None = None,
    n_iter_max: int = 10_000,
    tol: float = 1e-6,
    init: Start | Decomposition = "auto",
    n_init: int | None = None,
    core_prior: CorePriorName = "sparse",
    priors: Priors | None = None,
    constraints: Constraints = None,
    nonnegative_core: bool = False,
    noise: NoiseModes = "homoscedastic",
    likelihood: LikelihoodName = "gaussian",
    sigma: TensorLike | None = None,
    exposure: TensorLike | None = None,
    smooth: Modes | None = None,
    center: Modes | None = None,
    scale: Mode | None = None,
    sum_to_one: Mode | None = None,
    inference: Inference = VARIATIONAL,
    n_draws: int = DRAWS,
    n_chains: int = 4,
    resample: Mode | SampleLabels | None = None,
    mask: TensorLike | None = None,
    fixed_modes: Modes | None = None,
    random_state: Seed = None,
    verbose: bool | int = False,
    callback: Callback | None = None,
    return_errors: bool = False,
) -> BTDResult | tuple[BTDResult, list[float]]:
    """Bayesian block term decomposition: a sum of Tucker blocks, plus noise.

    Blocks and columns that the data do not support switch off; see ``effective_ranks``.

    Parameters
    ----------
    tensor : array
        Real data with two or more modes, in any units; NaN is missing. An array of NumPy or of the
        active backend, a masked array, a DataArray, a DataFrame, a pyttb tensor, or a list of
        these. A memmap, an h5py or Zarr array or a Dask array is read in chunks. A large sparse
        array is fitted from its entries: absent ones are zeros, or missing if it fills with NaN.
    rank : int, sequence, sequence of sequences or "auto"
        Each block's multilinear rank: one number for all modes, one for each mode, or such a row
        for each block. ``"auto"`` finds the blocks and their ranks. A form such as
        ``(1, "auto", "auto")`` finds blocks that have the given ranks in those modes.
    n_blocks : int or "stable", optional
        The number of blocks of this rank; one by default. With any ``"auto"``, the most blocks.
        ``"stable"`` is as many as can be interpreted, as in :func:`select_rank`, and chooses the
        sizes of a form too. With ``sum_to_one`` that is the default.
    max_rank : int or sequence, optional
        With ``rank="auto"``, the most columns that each mode may have in all; 20 by default.
    n_iter_max : int
        The most sweeps over the data, after the start has been found.
    tol : float
        Stop when two sweeps running each raise the ELBO by less than this for each observed entry.
        Zero runs every sweep. With ``sum_to_one`` it is ten times as much.
    init : "auto", "svd", "random" or a decomposition
        ``"auto"`` compresses the data and searches among algebraic and random starts. ``"svd"``
        and ``"random"`` polish one such start. A CP, Tucker or block-term result is not changed.
    n_init : int, optional
        The number of random starts to try; the best ELBO wins. By default ``"auto"`` tries up to
        ten, or about thirty for CP on the compiled kernel, and stops at one that leaves only noise.
        It also tries a few starts of its own beside these.
    core_prior : "sparse", "scale" or "ard"
        A learnt precision for each core element, for each block, or for each column.
    priors : Priors, optional
        The priors' parameters.
    constraints : str, sequence or dict, optional
        The factor family, for all modes or for each: ``"normal"``, ``"nonneg"``,
        ``"nonneg expo"``, ``"unimodal"`` (non-negative, with one peak in each column),
        ``"uniform"`` or ``"orthogonal"``, optionally followed by a prior, as in ``"nonneg ard"``.
        None is orthonormal within each block.
    nonnegative_core : bool
        Keep the cores non-negative too. Those of CP and of (L, L, 1) terms always are, if all
        factors are.
    noise : "homoscedastic", int or sequence
        The modes whose slices each have their own noise variance. A tuple in the list has a
        variance for each combination of its modes' indices, as in ``[0, (1, 2)]``. The variances
        multiply. Factors are normal in those modes, unless ``constraints`` says otherwise.
    likelihood : str
        ``"gaussian"``; ``"student"``, for outliers; ``"power"``, for a variance that grows with the
        mean; ``"poisson"`` or ``"negative_binomial"``, for counts; ``"bernoulli"``, for zeros and
        ones; or ``"auto"``, which chooses among these and the patterns of ``noise``. For counts,
        the decomposition holds the rate if all factors are non-negative, and its logarithm if not.
    sigma : array, optional
        Each entry's standard deviation, up to a common factor that is learnt. It must broadcast to
        the tensor. Infinity is missing.
    exposure : array, optional
        For counts, a known factor on each entry's rate, such as a sample's sequencing depth. It
        must broadcast to the tensor. The decomposition is of the rate for an exposure of one;
        predictions and intervals are of the counts.
    smooth : int, str, sequence or "auto", optional
        The modes whose loadings change slowly from one slice to the next, at a rate that is learnt
        for each column. Their empty slices are interpolated or forecast. A labelled mode's
        coordinates give the distances. ``"auto"`` finds such modes. All factors are then normal,
        unless ``constraints`` says otherwise.
    center : int, str or sequence, optional
        The mode or modes to centre across: there is an offset for each combination of the other
        modes' indices. With holes, the offsets follow a ``smooth`` mode.
    scale : int or str, optional
        The mode whose slices are scaled to equal spread. With ``rank="auto"`` each of them has its
        own noise level. The decomposition is of the centred and scaled tensor; predictions,
        intervals and ``transform`` are in the original units.
    sum_to_one : int or str, optional
        For unmixing with (L, L, 1) terms, the mode that holds the spectra. They are found at the
        purest pixels, or taken from ``init``, and keep the data's units. The blocks' maps sum to
        about one at each position. All factors are then non-negative by default. In a scene with
        shade, each pixel has its own ``brightness``, and the spectra are scaled to equal peaks.
    inference : "variational", "bootstrap" or "sampling"
        Where the error bars come from. ``"bootstrap"`` keeps the variational fit, and adds the
        spread of refits to samples drawn with replacement, which allows for how samples differ.
        ``"sampling"`` runs Gibbs chains from that fit. A stable rank has the bootstrap by default.
    n_draws, n_chains : int
        The draws kept from each chain, and the number of chains. For the bootstrap, ``n_draws``
        counts the refits, and is 24 by default.
    resample : int, str or sequence, optional
        The mode that holds the independent samples. Or a label for each slice of the first mode,
        so that replicates are drawn together. By default it is the first mode; if that has fewer
        than twelve slices, runs of neighbouring slices in the longest mode stand in for samples.
    mask : array, optional
        True or 1 where observed. It must broadcast to the tensor.
    fixed_modes : sequence of int, optional
        Modes whose factors stay as they are in ``init``.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.
    callback : callable, optional
        Called after each sweep with the current decomposition and its relative error. Returning
        True stops the fit.
    return_errors : bool
        Return ``(result, errors)``, with the relative error after each sweep.

    Returns
    -------
    BTDResult
        A ``TuckerTensor`` with a block-diagonal core, and the posterior.

    Examples
    --------
    >>> from tensorly_pbtd import pbtd, random_btd
    >>> X, truth = random_btd((20, 20, 20), [(3, 3, 3), (2, 2, 1)], snr_db=25, random_state=0)
    >>> sorted(pbtd(X, random_state=0).block_ranks)
    [(2, 2, 1), (3, 3, 3)]
    """
    return decompose("btd", tensor, rank, Options.of_call(locals()))


@overload
def pcp(
    tensor: TensorLike,
    rank: CPRank = ...,
    *,
    return_errors: Literal[False] = ...,
    **options: Unpack[CPKeywords],
) -> CPResult: ...
@overload
def pcp(
    tensor: TensorLike,
    rank: CPRank = ...,
    *,
    return_errors: Literal[True],
    **options: Unpack[CPKeywords],
) -> tuple[CPResult, list[float]]: ...
@overload
def pcp(
    tensor: TensorLike, rank: CPRank = ..., *, return_errors: bool, **options: Unpack[CPKeywords]
) -> CPResult | tuple[CPResult, list[float]]: ...
def pcp(
    tensor: TensorLike,
    rank: CPRank = "auto",
    *,
    max_rank: int | Sequence[int] | None = None,
    n_iter_max: int = 10_000,
    tol: float = 1e-6,
    init: Start | Decomposition = "auto",
    n_init: int | None = None,
    core_prior: CorePriorName = "sparse",
    priors: Priors | None = None,
    constraints: Constraints = None,
    noise: NoiseModes = "homoscedastic",
    likelihood: LikelihoodName = "gaussian",
    sigma: TensorLike | None = None,
    exposure: TensorLike | None = None,
    smooth: Modes | None = None,
    center: Modes | None = None,
    scale: Mode | None = None,
    inference: Inference = VARIATIONAL,
    n_draws: int = DRAWS,
    n_chains: int = 4,
    resample: Mode | SampleLabels | None = None,
    mask: TensorLike | None = None,
    fixed_modes: Modes | None = None,
    random_state: Seed = None,
    verbose: bool | int = False,
    callback: Callback | None = None,
    return_errors: bool = False,
) -> CPResult | tuple[CPResult, list[float]]:
    """Bayesian CP (PARAFAC) decomposition: a sum of rank-one components, plus noise.

    The parameters after ``rank`` are those of :func:`pbtd`.

    Parameters
    ----------
    tensor : array
    rank : int, "auto" or "stable"
        The number of components. Those that the data do not support get a weight of zero.
        ``"auto"`` keeps all that stand above the noise, which predicts best. ``"stable"`` keeps
        those that can be interpreted; see :func:`select_rank`.

    Returns
    -------
    CPResult
        A ``CPTensor`` with non-negative weights, strongest first, and the posterior.

    Examples
    --------
    >>> from tensorly_pbtd import pcp, random_btd
    >>> X, truth = random_btd((20, 20, 20), 1, n_blocks=3, snr_db=10, random_state=0)
    >>> pcp(X, rank=6, random_state=0).prune().rank
    3
    """
    return decompose("cp", tensor, rank, Options.of_call(locals()))


@overload
def ptucker(
    tensor: TensorLike,
    rank: TuckerRank = ...,
    *,
    return_errors: Literal[False] = ...,
    **options: Unpack[TuckerKeywords],
) -> BTDResult: ...
@overload
def ptucker(
    tensor: TensorLike,
    rank: TuckerRank = ...,
    *,
    return_errors: Literal[True],
    **options: Unpack[TuckerKeywords],
) -> tuple[BTDResult, list[float]]: ...
@overload
def ptucker(
    tensor: TensorLike,
    rank: TuckerRank = ...,
    *,
    return_errors: bool,
    **options: Unpack[TuckerKeywords],
) -> BTDResult | tuple[BTDResult, list[float]]: ...
def ptucker(
    tensor: TensorLike,
    rank: TuckerRank = "auto",
    *,
    max_rank: int | Sequence[int] | None = None,
    n_iter_max: int = 10_000,
    tol: float = 1e-6,
    init: Start | Decomposition = "auto",
    n_init: int | None = None,
    core_prior: CorePriorName = "sparse",
    priors: Priors | None = None,
    constraints: Constraints = None,
    nonnegative_core: bool = False,
    noise: NoiseModes = "homoscedastic",
    likelihood: LikelihoodName = "gaussian",
    sigma: TensorLike | None = None,
    exposure: TensorLike | None = None,
    smooth: Modes | None = None,
    center: Modes | None = None,
    scale: Mode | None = None,
    inference: Inference = VARIATIONAL,
    n_draws: int = DRAWS,
    n_chains: int = 4,
    resample: Mode | SampleLabels | None = None,
    mask: TensorLike | None = None,
    fixed_modes: Modes | None = None,
    random_state: Seed = None,
    verbose: bool | int = False,
    callback: Callback | None = None,
    return_errors: bool = False,
) -> BTDResult | tuple[BTDResult, list[float]]:
    """Bayesian Tucker decomposition: one block, plus noise.

    The parameters after ``rank`` are those of :func:`pbtd`.

    Parameters
    ----------
    tensor : array
    rank : int, sequence or "auto"
        The multilinear rank: one number for all modes, or one for each.

    Returns
    -------
    BTDResult
        A ``TuckerTensor`` with the posterior.

    Examples
    --------
    >>> from tensorly_pbtd import ptucker, random_btd
    >>> X, truth = random_btd((20, 20, 20), (4, 3, 2), snr_db=20, random_state=0)
    >>> ptucker(X, rank=8, random_state=0).effective_ranks
    ((4, 3, 2),)
    """
    return decompose("tucker", tensor, rank, Options.of_call(locals()))


@overload
def btd(
    tensor: TensorLike,
    rank: BlockRanks,
    *,
    return_errors: Literal[False] = ...,
    **options: Unpack[LeastSquaresKeywords],
) -> LeastSquaresResult: ...
@overload
def btd(
    tensor: TensorLike,
    rank: BlockRanks,
    *,
    return_errors: Literal[True],
    **options: Unpack[LeastSquaresKeywords],
) -> tuple[LeastSquaresResult, list[float]]: ...
@overload
def btd(
    tensor: TensorLike,
    rank: BlockRanks,
    *,
    return_errors: bool,
    **options: Unpack[LeastSquaresKeywords],
) -> LeastSquaresResult | tuple[LeastSquaresResult, list[float]]: ...
def btd(
    tensor: TensorLike,
    rank: BlockRanks,
    *,
    n_blocks: int | None = None,
    n_iter_max: int = 10_000,
    tol: float = 1e-6,
    init: Start | Decomposition = "auto",
    n_init: int | None = None,
    mask: TensorLike | None = None,
    fixed_modes: Modes | None = None,
    random_state: Seed = None,
    verbose: bool | int = False,
    callback: Callback | None = None,
    return_errors: bool = False,
) -> LeastSquaresResult | tuple[LeastSquaresResult, list[float]]:
    """Block term decomposition by least squares, with no priors and no uncertainty.

    The parameters are those of :func:`pbtd`, except that ``rank`` cannot be ``"auto"``, and that
    ``tol`` bounds the relative fall of the residual's norm in a sweep.

    Returns
    -------
    LeastSquaresResult
        A ``TuckerTensor`` with a block-diagonal core, and orthonormal factors within each block.

    Examples
    --------
    >>> from tensorly_pbtd import btd, random_btd
    >>> X, truth = random_btd((12, 12, 12), (2, 2, 1), n_blocks=2, random_state=0)
    >>> btd(X, (2, 2, 1), n_blocks=2, random_state=0).relative_error < 1e-5
    True
    """
    options = Options.of_call(locals())
    if isinstance(rank, str):
        raise ValueError(f"btd needs the ranks as numbers, not {rank!r}. pbtd can find them.")
    given = read_input(tensor, options).require_full("btd")
    result, errors = fit_least_squares(read_request("btd", given, rank, options))
    if return_errors:
        return (result, errors)
    return result


FUNCTIONS: dict[str, Callable[..., Any]] = {"btd": pbtd, "cp": pcp, "tucker": ptucker}
