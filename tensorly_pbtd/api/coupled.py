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
    read_data_sets,
    require_overlap,
    split_by_name,
)
from ..io.groups import get_own_labels, read_groups
from ..io.labels import Labels
from ..models.blocks.building import choose_first_likelihood, draft_model, set_up_fit
from ..models.blocks.request import Request
from ..models.coupled.problem import Coupling
from ..models.coupled.result import CoupledResult
from ..models.samples import Samples
from ..parts.factors.nonnegative import NonNegative
from ..parts.factors.normal import Normal
from ..structure.checks import as_choice, as_count, as_generator
from ..tasks.bootstrap import warn_of_few_samples
from .options import CPRank, Options
from .requests import LEAST_SAMPLES, count_draws, read_request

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
_FOR_ALL = ["inference", "n_draws", "resample", "n_iter_max", "tol", "random_state", "verbose"]
_ARRAYS = ("mask", "sigma", "exposure")


@contextmanager
def _naming(name: Name) -> Iterator[None]:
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
        for name, part in (
            split_by_name(value, names, key) if is_split else dict.fromkeys(names, value)
        ).items():
            own[name] |= {} if part is None else {key: part}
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


def _read_samples(coupling: Coupling, resample: Any) -> Samples | None:
    count = coupling.n_samples
    if resample is None:
        samples = Samples(0, np.arange(count))
    else:
        names = np.full(count, None)
        for request, mode, rows in zip(
            coupling.requests, coupling.modes, coupling.rows, strict=True
        ):
            own = get_own_labels(request.given.labels, mode)
            names[rows] = list(rows if own is None else own)
        groups = read_groups(
            resample, "resample", Labels(("sample",), (np.array(names.tolist()),)), 0, count
        )
        samples = Samples(0, np.unique(groups, return_inverse=True)[1])
    is_enough = min(len(np.unique(samples.owners[rows])) for rows in coupling.rows) >= LEAST_SAMPLES
    warn_of_few_samples(samples if is_enough else None)
    if is_enough:
        return samples
    return None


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
        With ``scores``, ``explained``, ``transform``, ``plot()``, and each data set's result.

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
        most = own.max_rank if isinstance(rank, str) or own.max_rank else rank
        plain = replace(
            own, inference="variational", resample=None, random_state=rng, max_rank=most
        )
        with _naming(name):
            request = read_request("cp", tensor, "auto", plain, needs_full="pcoupled")
        requests.append(request.changed(n_draws=count_draws(own, True)))
    inputs = {name: request.given for name, request in zip(names, requests, strict=True)}
    modes = find_shared_modes(shared, inputs)
    require_overlap(inputs, modes, rows := align_samples(inputs, modes))
    coupling = Coupling(names, _agree_on_scores(names, requests, modes), modes, rows)
    for name, request in zip(names, coupling.requests, strict=True):
        with _naming(name):
            set_up_fit(request, choose_first_likelihood(request))  # refuses values that cannot be
    samples = _read_samples(coupling, each[0].resample) if inference == "bootstrap" else None
    return CoupledResult(coupling.fit(rank, samples), requests[0].given.context)
