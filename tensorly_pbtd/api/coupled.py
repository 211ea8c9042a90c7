"""``pcoupled``: several data sets on the same samples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.coupling import (
    Name,
    align_samples,
    find_shared_modes,
    list_sample_labels,
    read_data_sets,
    require_overlap,
    split_by_name,
)
from ..io.groups import read_groups
from ..io.labels import Labels
from ..models.blocks.building import choose_first_likelihood, draft_model, set_up_fit
from ..models.blocks.kernel_problem import prepare_problem
from ..models.blocks.preparation import prepare_fit
from ..models.blocks.problem import EngineProblem
from ..models.blocks.refits import switch_off
from ..models.blocks.request import Request
from ..models.coupled.problem import CoupledProblem
from ..models.coupled.record import CoupledFit
from ..models.coupled.result import CoupledResult
from ..models.samples import Samples
from ..parts.factors.nonnegative import NonNegative
from ..parts.factors.normal import Normal
from ..results.probabilities import SURE, describe_probabilities
from ..runtime.notices import warn
from ..runtime.threads import single_thread
from ..search.ranks import read_limits
from ..structure.checks import as_choice, as_count, as_generator
from ..tasks.bootstrap import add_bootstrap, warn_of_few_samples
from ..tasks.rank.choice import choose_stable_rank
from ..tasks.rank.rule import combine_verdicts
from .options import CPRank, Options
from .requests import LEAST_SAMPLES, count_draws, read_input, read_request

#: The options that may differ between data sets.
_FOR_EACH = [
    "constraints",
    "likelihood",
    "noise",
    "center",
    "scale",
    "smooth",
    "mask",
    "sigma",
    "exposure",
    "max_rank",
    "n_init",
    "core_prior",
    "priors",
]
#: The options that hold for the whole fit.
_FOR_ALL = ["inference", "n_draws", "resample", "n_iter_max", "tol", "random_state", "verbose"]
_ARRAYS = ("mask", "sigma", "exposure")


@contextmanager
def _naming(name: Name) -> Iterator[None]:
    """Put a data set's name before the message of any error about it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (f"Data set {name!r}: {error}",)
        raise


def _share_out(options: Mapping[str, Any], names: Sequence[Name]) -> list[Options]:
    """Return each data set's options."""
    if unknown := sorted(set(options) - {*_FOR_EACH, *_FOR_ALL}):
        raise TypeError(
            f"pcoupled has no option {unknown[0]!r}. It has {', '.join(_FOR_EACH + _FOR_ALL)}."
        )
    own: dict[Name, dict[str, Any]] = {name: {} for name in names}
    for key, value in options.items():
        is_listed = key in (*_ARRAYS, "likelihood") and isinstance(value, list | tuple)
        value = dict(enumerate(value)) if is_listed and len(value) == len(names) else value
        is_split = key in _FOR_EACH and isinstance(value, Mapping)
        if is_split and key == "constraints" and not set(value) & set(names):  # it is by mode
            is_split = False
        parts = split_by_name(value, names, key) if is_split else dict.fromkeys(names, value)
        for name, part in parts.items():
            if part is not None:
                own[name][key] = part
    return [Options(**keywords) for keywords in own.values()]


def _agree_on_scores(
    names: Sequence[Name], requests: Sequence[Request], modes: Sequence[int]
) -> list[Request]:
    """Return the requests with one family for the shared mode: non-negative if any asks for it."""
    families = [r.constraints[mode] for r, mode in zip(requests, modes, strict=True)]
    agreed = []
    shared = NonNegative() if any(f and not f.signed for f in families) else Normal()
    for name, request, mode, family in zip(names, requests, modes, families, strict=True):
        with _naming(name):
            is_plain = family is None or family.name in (Normal.name, NonNegative.name)
            is_plain &= getattr(family, "prior", "constant") == "constant"
            if not is_plain or mode in (request.smooth or ()):
                raise ValueError(
                    f"the shared mode, {mode}, can be 'normal' or 'nonneg', and not smooth."
                )
            constraints = (*request.constraints[:mode], shared, *request.constraints[mode + 1 :])
            agreed.append(request := request.changed(constraints=constraints))
            draft_model(request, choose_first_likelihood(request))
    return agreed


def _read_samples(problem: CoupledProblem, resample: Any) -> Samples | None:
    """Return what the bootstrap draws, or None if some data set has too few samples."""
    count = problem.n_samples
    if resample is None:
        samples = Samples(0, np.arange(count))
    else:
        names = np.arange(count).astype(object)
        each = list_sample_labels([own.given.labels for own in problem.requests], problem.modes)
        # The first data set that has a sample gives its spelling, as in the result.
        for own, rows in reversed(list(zip(each, problem.rows, strict=True))):
            if own is not None:
                names[rows] = list(own)
        groups = read_groups(
            resample, "resample", Labels(("sample",), (np.array(names.tolist()),)), 0, count
        )
        samples = Samples(0, np.unique(groups, return_inverse=True)[1])
    is_enough = min(len(np.unique(samples.owners[rows])) for rows in problem.rows) >= LEAST_SAMPLES
    warn_of_few_samples(samples if is_enough else None)
    if is_enough:
        return samples
    return None


def _read_data_set(tensor: Any, rank: int | str, options: Options) -> Request:
    """Return the request for one data set's own search, which a given rank only bounds."""
    given = read_input(tensor, options).require_full("pcoupled")
    max_rank = options.max_rank
    if isinstance(rank, int):
        read_limits(rank, None, None, given.shape, "cp")  # each gets that many columns in the end
        max_rank = max_rank or rank
    alone = replace(options, inference="variational", resample=None, max_rank=max_rank)
    return read_request("cp", given, "auto", alone)


def _fit_stable(problem: CoupledProblem) -> CoupledFit:
    """Return the fit that begins with each tensor's stable rank, and warn if that is in doubt.

    A matrix has no stable rank, since its components can be rotated.
    """
    starts = {}
    verdicts = []
    for d, (request, mode) in enumerate(zip(problem.requests, problem.modes, strict=True)):
        shape = request.given.shape
        if len(shape) < 3:
            continue
        highest = request.limits.max_blocks
        alone = prepare_problem(EngineProblem(request), highest)
        samples = Samples.along(mode, shape)
        ranks = range(1, highest + 1)
        choice = choose_stable_rank(alone, samples, ranks, may_stop=True, verbose=request.verbose)
        chosen = alone.continue_from(choice.best, choice.verdict.rank or 1)
        starts[d] = prepare_fit(chosen)
        if not choice.verdict.rank:  # it starts empty, but may still borrow from the others
            starts[d] = starts[d]._replace(state=prepare_fit(switch_off(chosen)).state)
        verdicts.append(choice.verdict)

    found = problem.fit_fully("stable", starts)
    probabilities = combine_verdicts(verdicts, int(found.active.any(1).sum()))
    if max(probabilities.values()) < SURE:
        warn(describe_probabilities(probabilities))
    fits = tuple(replace(fit, rank_probabilities=probabilities) for fit in found.fits)
    return replace(found, fits=fits)


def pcoupled(tensors: Any, rank: CPRank = "auto", shared: Any = 0, **options: Any) -> CoupledResult:
    """Bayesian coupled CP decomposition of tensors and matrices that share their samples.

    Each component has one score for each sample, and a weight in each data set, which can switch
    off. Each data set has its own units and noise, so none needs a weight from you.

    Parameters
    ----------
    tensors : list, dict or xarray.Dataset
        Two or more arrays, of any order. Samples are aligned by their labels, and one that a data
        set lacks is missing there. Without labels, all need the same samples in the same order.
    rank : int, "auto" or "stable"
        The number of components, shared and private. ``"auto"`` begins with all that stand above
        each data set's noise, and ``"stable"`` with each tensor's stable rank.
    shared : int, str or dict
        The mode of the samples.
    **options
        As in :func:`pcp`. ``constraints``, ``likelihood``, ``noise``, ``center``, ``scale``,
        ``smooth``, ``mask``, ``sigma``, ``exposure``, ``max_rank``, ``n_init``, ``core_prior`` and
        ``priors`` may each be a dict by data set. The scores are non-negative if any data set asks
        for that. ``inference`` is ``"variational"`` or ``"bootstrap"``, and ``resample`` a label
        for each sample. ``n_draws``, ``n_iter_max``, ``tol``, ``random_state`` and ``verbose`` hold
        for the whole fit.

    Returns
    -------
    CoupledResult
        With ``scores``, ``explained``, ``correlations``, ``transform``, ``predict``, ``plot()``,
        and each data set's result.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_pbtd import pcoupled, random_btd
    >>> X, truth = random_btd((30, 12, 10), 1, n_blocks=2, snr_db=20, random_state=0)
    >>> rng = np.random.default_rng(0)
    >>> G = np.outer(truth.factors[0][:, 0], rng.normal(size=15)) + 0.02 * rng.normal(size=(30, 15))
    >>> (pcoupled({"X": X, "G": G}, random_state=0).explained > 0).sum(0).tolist()
    [2, 1]
    """
    if len(data_sets := read_data_sets(tensors)) < 2:
        raise ValueError(
            f"pcoupled needs two or more data sets, but has {len(data_sets)}. Use pcp."
        )
    if isinstance(rank, str):
        as_choice(rank, ("auto", "stable"), "rank, unless it is a number,")
    else:
        rank = as_count(rank, "rank")
    names = list(data_sets)
    requests = []
    each = _share_out(options, names)
    rng = as_generator(options.get("random_state"))
    inference = options.get("inference", "bootstrap" if rank == "stable" else "variational")
    as_choice(inference, ("variational", "bootstrap"), "inference, in pcoupled,")
    for (name, tensor), own in zip(data_sets.items(), each, strict=True):
        with _naming(name):
            requests.append(_read_data_set(tensor, rank, replace(own, random_state=rng)))

    inputs = {name: request.given for name, request in zip(names, requests, strict=True)}
    modes = find_shared_modes(shared, inputs)
    rows = align_samples(inputs, modes)
    require_overlap(inputs, modes, rows)
    problem = CoupledProblem(names, _agree_on_scores(names, requests, modes), modes, rows)
    for name, request in zip(names, problem.requests, strict=True):
        with _naming(name):
            set_up_fit(request, choose_first_likelihood(request))  # refuses values that cannot be
    samples = _read_samples(problem, each[0].resample) if inference == "bootstrap" else None

    with single_thread():
        found = _fit_stable(problem) if rank == "stable" else problem.fit_fully(rank, {})
        n_draws = count_draws(each[0], is_resampled=True)
        found = add_bootstrap(problem, found, samples, n_draws, rng, each[0].verbose)
    return CoupledResult(found.with_prior(problem.present), requests[0].given.context)
