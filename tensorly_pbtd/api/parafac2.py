"""``pparafac2``: runs whose profiles shift, and whose lengths may differ."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.axes import read_positions
from ..io.labels import Labels
from ..io.reading import Input
from ..io.runs import GivenRuns, read_runs, sort_rows
from ..models.parafac2.problem import Parafac2Problem
from ..models.parafac2.record import Parafac2Fit
from ..models.parafac2.result import Parafac2Result
from ..models.parafac2.runs import Runs
from ..models.parafac2.variational import Parafac2Setup
from ..models.samples import Samples
from ..parts.factors.family import Family
from ..runtime.notices import warn
from ..runtime.threads import single_thread
from ..runtime.types import Seed, TensorLike
from ..search.ranks import DEFAULT_MAX_RANK
from ..structure.checks import as_choice, as_count, as_generator
from ..tasks.bootstrap import add_bootstrap, warn_of_few_samples
from ..tasks.rank.choice import choose_stable_rank, fit_best_rank
from .conversion import to_tensor
from .options import (
    DRAWS,
    VARIATIONAL,
    Constraints,
    CPRank,
    DefaultName,
    Inference,
    Mode,
    NoiseModes,
    Options,
    SampleLabels,
)
from .requests import count_draws, read_constraints, read_noise, read_samples


def _read_families(constraints: Constraints, names: tuple[str, ...]) -> tuple[Family | None, ...]:
    """Return the constraint on each mode. Those that PARAFAC2 does not have are refused."""
    families = read_constraints(constraints, 3, names)
    for mode, family in enumerate(families):
        is_plain = family and family.name in ("normal", "nonneg", "unimodal")
        if family and not (is_plain and getattr(family, "prior", None) == "constant"):
            raise ValueError(
                f"pparafac2's constraints are None, 'normal', 'nonneg' and 'unimodal', but "
                f"mode {mode} has another: {constraints!r}."
            )
    return families


def _place_families(
    families: tuple[Family | None, ...], given: GivenRuns
) -> tuple[Family | None, ...]:
    """Return the families with the places of the runs and of the columns, where those have any."""
    places = map(read_positions, (given.labels or Labels.blank(3)).coordinates)
    return tuple(own and own.placed_at(at) for own, at in zip(families, places, strict=True))


def _read_rank(rank: Any, max_rank: Any, given: GivenRuns) -> tuple[int | str, int]:
    """Return the rank, and the highest that is to be tried."""
    shortest = min(map(len, given.matrices))
    width = given.matrices[0].shape[1]
    if isinstance(rank, str):
        most = DEFAULT_MAX_RANK if max_rank is None else as_count(max_rank, "max_rank")
        word = as_choice(rank, ("auto", "stable"), "rank, unless it is a number,")
        return word, min(most, shortest, width)
    if max_rank is not None:
        raise ValueError(f"max_rank only bounds rank='auto', but rank is {rank!r}. Leave it out.")
    if (rank := as_count(rank, "rank")) > min(shortest, width):
        raise ValueError(
            f"rank is {rank}, but the shortest slice has {shortest} rows and {width} columns. "
            f"It can be at most {min(shortest, width)}."
        )
    return rank, rank


def _read_samples(resample: Any, given: GivenRuns) -> Samples | None:
    """Return what the bootstrap draws. Rows differ from run to run, so they are no samples."""
    shape = len(given.matrices), 1, given.matrices[0].shape[1]
    stand_in = Input(np.broadcast_to(0.0, shape), None, given.context, given.labels)
    samples = read_samples(resample, stand_in)
    warn_of_few_samples(samples)
    return samples


def _fit(
    problem: Parafac2Problem, rank: int | str, highest: int, verbose: bool | int
) -> Parafac2Fit:
    """Return the fit of a given rank, or of "auto" or "stable" up to ``highest``."""
    if isinstance(rank, int):
        return problem.fit_fully(rank, verbose)
    free = problem.with_free_profiles()
    if rank == "auto":
        return problem.fit_fully(fit_best_rank(free, highest, verbose), verbose)

    ranks = range(1, highest + 1)
    choice = choose_stable_rank(free, free.halved_samples, ranks, may_stop=True, verbose=verbose)
    verdict = choice.verdict
    if not verdict.is_clear:
        warn(verdict.reason)
    found = (problem if verdict.rank else free.switched_off()).fit_fully(choice.best, verbose)
    return replace(
        found, projected=replace(found.projected, rank_probabilities=verdict.probabilities)
    )


def pparafac2(
    slices: TensorLike | Sequence[TensorLike] | Mapping[Any, TensorLike] | str | os.PathLike[str],
    rank: CPRank = "auto",
    *,
    max_rank: int | None = None,
    constraints: Constraints = None,
    noise: NoiseModes = "homoscedastic",
    inference: Inference = VARIATIONAL,
    n_draws: int = DRAWS,
    resample: Mode | SampleLabels | None = None,
    mask: Any = None,
    n_init: int | None = None,
    n_iter_max: int = 10_000,
    tol: float = 1e-6,
    random_state: Seed = None,
    verbose: bool | int = False,
) -> Parafac2Result:
    """Bayesian PARAFAC2: CP in which each slice has its own profiles, of the same cross products.

    The modes are the slices, their rows, and their columns. The parameters that are not described
    here are those of :func:`pbtd`.

    Parameters
    ----------
    slices : list or dict of matrices, three-way array, or folder
        Runs with the same columns and any numbers of rows; NaN is missing. Tables' columns are
        matched by label. In an array, rows of NaN at a slice's end are padding.
    rank : int, "auto" or "stable"
        ``"auto"`` has the best ELBO, and ``"stable"`` is chosen as in :func:`select_rank`.
    constraints : str, sequence or dict, optional
        ``"nonneg"`` or ``"unimodal"``, for all modes or for each. Peaks that point up are
        ``["nonneg", "unimodal", "nonneg"]``.
    noise : "homoscedastic" or [0]
        ``[0]`` gives each slice its own noise level.
    inference : "variational" or "bootstrap"
        The bootstrap draws slices, or runs of neighbouring columns if there are under twelve.
    mask : list or array, optional
        Like ``slices``: true where observed.

    Returns
    -------
    Parafac2Result
        A ``Parafac2Tensor`` with ``profiles``, ``amounts``, ``areas`` and their error bars.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_pbtd import pparafac2
    >>> rng = np.random.default_rng(0)
    >>> spectra, runs = rng.random((2, 20)), []
    >>> for length in range(40, 48):  # two peaks that drift together
    ...     peaks = np.exp(-(((np.arange(length)[:, None] - length + [25, 18]) / 4) ** 2))
    ...     runs.append(peaks * rng.uniform(1, 2, 2) @ spectra + rng.normal(0, 0.01, (length, 20)))
    >>> tuple(pparafac2(runs, constraints="nonneg", random_state=0).areas.shape)
    (8, 2)
    """
    options = Options(
        inference=inference, n_draws=n_draws, n_init=n_init, n_iter_max=n_iter_max, tol=tol
    )
    as_choice(inference, ("variational", "bootstrap"), "inference, in pparafac2,")
    is_stable = isinstance(rank, str) and rank == "stable"
    is_resampled = inference == "bootstrap" or (is_stable and isinstance(inference, DefaultName))

    is_path = isinstance(slices, str | os.PathLike)
    given = read_runs(to_tensor(slices, ragged=True) if is_path else slices, mask)
    if len(given.matrices) < 2:
        raise ValueError("slices has one matrix, and PARAFAC2 needs several.")
    names = given.labels.names if given.labels else ()
    families = _place_families(_read_families(constraints, names), given)
    wanted, most = _read_rank(rank, max_rank, given)
    if (groups := read_noise(noise, 3, names)) not in ((), ((0,),)):
        raise ValueError(f"noise is {noise!r}, but pparafac2 has only [0], a level for each slice.")
    samples = _read_samples(resample, given) if is_resampled else None
    if resample is not None and not is_resampled:
        warn("resample alone does not change the error bars. Add inference='bootstrap'.")
    # A profile's one peak is along its run's coordinate, so the fit sees the rows in that order.
    has_one_peak = families[1] is not None and families[1].ordered
    orders = sort_rows(given.coordinates if has_one_peak else (), map(len, given.matrices))
    runs = Runs.of(given.with_rows(orders).matrices if has_one_peak else given.matrices)
    if not runs.squares.any():
        raise ValueError("Every observed entry of slices is zero, so there is nothing to fit.")

    rng = as_generator(random_state)
    setup = Parafac2Setup(runs, families, bool(groups), rng, n_init, n_iter_max, tol or 0.0)
    problem = Parafac2Problem(setup)
    with single_thread():
        found = _fit(problem, wanted, most, verbose)
        found = add_bootstrap(problem, found, samples, count_draws(options, True), rng, verbose)
    if has_one_peak:
        found = found.with_rows(list(map(np.argsort, orders)))
    labelled = replace(found.projected, labels=given.labels)
    found = replace(found, projected=labelled, coordinates=given.coordinates)
    return Parafac2Result(found, given.context)
