"""``pparafac2``: runs whose profiles shift, and whose lengths may differ."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ..io.axes import read_positions
from ..io.clocks import find_common_step
from ..io.labels import Labels, name_slice
from ..io.reading import Input
from ..io.runs import GivenRuns, read_runs, sort_rows
from ..models.parafac2.faulty_runs import add_faulty_runs, find_faults, warn_of_faults
from ..models.parafac2.problem import Parafac2Problem
from ..models.parafac2.record import Parafac2Fit
from ..models.parafac2.result import Parafac2Result
from ..models.parafac2.runs import Runs
from ..models.parafac2.scaling import COLUMNS, RUNS_AND_ROWS, apply_steps, measure_steps
from ..models.parafac2.variational import Parafac2Setup
from ..models.samples import Samples
from ..parts.factors.family import Family
from ..runtime.notices import warn
from ..runtime.threads import single_thread
from ..runtime.types import Seed, TensorLike
from ..search.ranks import DEFAULT_MAX_RANK
from ..structure.checks import as_choice, as_count, as_generator, as_mode, as_modes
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
    Modes,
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


def _read_rank(rank: Any, max_rank: Any, runs: Runs) -> tuple[int | str, int]:
    """Return the rank, and the highest that is to be tried."""
    shortest = int(runs.lengths.min())
    width = runs.shape[2]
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


def _read_steps(center: Any, scale: Any, names: tuple[str, ...]) -> tuple[bool, bool]:
    """Return whether the columns are to be centred, and whether they are to be scaled."""
    if center is not None and as_modes(center, 3, "center", names) != RUNS_AND_ROWS:
        raise ValueError(
            f"center is {center!r}, but the rows of different runs do not correspond. pparafac2 "
            "centres each column across the runs and their rows together: give both, 0 and 1."
        )
    if scale is not None and as_mode(scale, 3, "scale", names) != COLUMNS:
        raise ValueError(f"scale is {scale!r}, but pparafac2 scales only the columns, mode 2.")
    return center is not None, scale is not None


def _read_samples(resample: Any, given: GivenRuns, is_faulty: np.ndarray) -> Samples | None:
    """Return what the bootstrap draws. Rows differ from run to run, so they are no samples."""
    shape = len(given.matrices), 1, given.matrices[0].shape[1]
    stand_in = Input(np.broadcast_to(0.0, shape), None, given.context, given.labels)
    samples = read_samples(resample, stand_in)
    if samples is not None and samples.mode == 0:
        owners = np.unique(samples.owners[~is_faulty], return_inverse=True)[1]
        samples = replace(samples, owners=owners)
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


def _warn_if_too_short(found: Parafac2Fit, runs: Runs, given: GivenRuns, kept: np.ndarray) -> None:
    """Warn if the rank that was found is all that the shortest run allowed."""
    shortest = int(runs.lengths.argmin())
    if found.rank == runs.lengths[shortest] < min(runs.lengths.max(), runs.shape[2]):
        warn(
            f"Run {name_slice(given.labels, 0, kept[shortest])} has only {found.rank} rows, so no "
            "higher rank was tried. Leave it out to find out whether there are more components."
        )


def _restore_faulty_runs(
    found: Parafac2Fit, given: GivenRuns, is_faulty: np.ndarray
) -> Parafac2Fit:
    """Return the fit of all the given runs, from that of the sound ones."""
    if not is_faulty.any():
        return found
    faulty = list(compress(given.padded_to(found.rank).matrices, is_faulty))
    runs = Runs.of(apply_steps(found.projected.preprocessing, faulty))
    return add_faulty_runs(found, runs, is_faulty)


def pparafac2(
    slices: TensorLike | Sequence[TensorLike] | Mapping[Any, TensorLike] | str | os.PathLike[str],
    rank: CPRank = "auto",
    *,
    max_rank: int | None = None,
    constraints: Constraints = None,
    noise: NoiseModes = "homoscedastic",
    center: Modes | None = None,
    scale: Mode | None = None,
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
        matched by label. In an array, rows of NaN at a slice's end are padding. Runs that were
        scanned at different rates are brought to one. A run that is all zero, was aborted or is
        cut within a peak has no say in the components, and a warning names it.
    rank : int, "auto" or "stable"
        ``"auto"`` has the best ELBO, and ``"stable"`` is chosen as in :func:`select_rank`.
        Neither counts components that share one spectrum.
    constraints : str, sequence or dict, optional
        ``"nonneg"`` or ``"unimodal"``, for all modes or for each. Peaks that point up are
        ``["nonneg", "unimodal", "nonneg"]``.
    noise : "homoscedastic" or [0]
        ``[0]`` gives each slice its own noise level.
    center : [0, 1], optional
        Subtracts each column's mean over all runs and rows.
    scale : 2, optional
        Divides each column by its root mean square, for variables in mixed units.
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
    centres, scales = _read_steps(center, scale, names)
    if (groups := read_noise(noise, 3, names)) not in ((), ((0,),)):
        raise ValueError(f"noise is {noise!r}, but pparafac2 has only [0], a level for each slice.")
    if resample is not None and not is_resampled:
        warn("resample alone does not change the error bars. Add inference='bootstrap'.")

    # A peak lies along its run's coordinate, so the fit sees the rows in that order.
    given = given.at_step(find_common_step(given.coordinates))
    ordered = given.with_rows(sort_rows(given.coordinates, map(len, given.matrices)))
    faults = find_faults(ordered.matrices, 1 if isinstance(rank, str) else as_count(rank, "rank"))
    is_faulty = np.isin(np.arange(len(given.matrices)), list(faults))
    kept = np.flatnonzero(~is_faulty)
    sound = [ordered.matrices[k] for k in kept]
    steps = measure_steps(sound, centres, scales)
    runs = Runs.of(apply_steps(steps, sound))
    wanted, most = _read_rank(rank, max_rank, runs)
    samples = _read_samples(resample, given, is_faulty) if is_resampled else None
    if not runs.squares.any():
        raise ValueError("Every observed entry of slices is zero, so there is nothing to fit.")
    warn_of_faults(faults, given.labels)

    rng = as_generator(random_state)
    families = families[0] and families[0].for_rows(kept), *families[1:]
    setup = Parafac2Setup(runs, families, bool(groups), rng, n_init, n_iter_max, tol or 0.0)
    problem = Parafac2Problem(setup)
    with single_thread():
        found = _fit(problem, wanted, most, verbose)
        found = add_bootstrap(problem, found, samples, count_draws(options, True), rng, verbose)
        found = replace(found, projected=replace(found.projected, preprocessing=steps))
        found = _restore_faulty_runs(found, ordered, is_faulty)
    if isinstance(wanted, str):
        _warn_if_too_short(found, runs, given, kept)

    given = given.padded_to(found.rank)
    orders = sort_rows(given.coordinates, map(len, given.matrices))
    found = found.with_rows(list(map(np.argsort, orders)))
    labelled = replace(found.projected, labels=given.labels)
    found = replace(found, projected=labelled, coordinates=given.coordinates)
    return Parafac2Result(found, given.context)
