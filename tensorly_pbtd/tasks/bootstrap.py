"""Error bars from refits to samples that are drawn with replacement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from tqdm.auto import tqdm

from ..data.tensor import Data
from ..models.blocks.kernel_fits import HeldTensor, KernelRefits
from ..models.blocks.refits import Refits
from ..models.blocks.request import Request
from ..models.samples import ENOUGH_SAMPLES, Samples
from ..parts.model import Model
from ..results.agreement import match_blocks
from ..results.alignment import align_refit
from ..results.bootstrap import Bootstrap
from ..results.degeneracy import blocks_in_use
from ..results.estimate import Estimate
from ..results.fit import Fit
from ..results.posterior import slice_precisions
from ..runtime.notices import warn
from ..runtime.progress import progress_bar
from ..search.cp import coverage
from ..search.limits import StructureLimits


def gather_refits(
    fit: Fit, samples: Samples, refits: Sequence[tuple[np.ndarray, Estimate]]
) -> Bootstrap:
    """Return the record of these refits of the pruned fit, each with the slices that it had."""
    main = fit.pruned()
    terms = fit.terms
    count = len(refits)
    columns = [np.flatnonzero(on) for on in fit.supported]
    elements = terms.structure.selection(columns)[1]
    blocks = blocks_in_use(fit)
    factors = tuple(np.repeat(u[None], count, axis=0) for u in terms.factors)
    cores = np.tile(terms.core, (count, 1))
    congruence = np.zeros((count, len(fit.ranks_in_use)))
    shared = [mode for mode in range(len(fit.shape)) if mode != samples.mode]
    for number, (slices, refit) in enumerate(refits):
        partners, congruence[number, blocks] = match_blocks(main, refit, shared)
        aligned = align_refit(main, refit, partners, samples.mode, slices)
        cores[number, elements] = aligned.core
        for draws, kept, factor in zip(factors, columns, aligned.factors, strict=True):
            draws[number][:, kept] = factor
    return Bootstrap(samples.mode, samples.count, samples.are_runs, factors, cores, congruence)


def warn_of_few_samples(samples: Samples | None) -> None:
    if samples is None:
        warn(
            f"No mode has the {ENOUGH_SAMPLES} slices that resampling needs, so the "
            "error bars are the model's."
        )
    elif samples.count < ENOUGH_SAMPLES:
        warn(f"The bootstrap has only {samples.count} samples to draw from, so its bars are rough.")


def _refit_on_kernel(
    fit: Fit, data: Data, model: Model, mode: int, draws: list[np.ndarray], bar: tqdm
) -> Sequence[Estimate] | None:
    """Return the refits to these draws of slices, or None if the kernel does not cover them."""
    limits = StructureLimits.fixed(fit.shape, fit.posterior.block_ranks)
    if (problem := coverage.pose_refits(data, model, limits)) is None:
        return None
    held = HeldTensor(data, problem)
    start = held.lower(fit.pruned().terms, slice_precisions(fit.posterior)[0])
    return KernelRefits(held, mode, draws).fit(start, on_fit=bar.update)


def _refit_on_engine(refitter: Refits, draws: list[np.ndarray], bar: tqdm) -> list[Fit]:
    refits = []
    for slices in draws:
        refits.append(refitter.fit(slices))
        bar.update()
    return refits


def add_bootstrap(fit: Fit, request: Request, data: Data, model: Model) -> Fit:
    """Return the fit with its refits, if it has anything to refit and samples to draw.

    ``data`` and ``model`` are the fit's own, with its centring held.
    """
    samples = request.samples
    if samples is None or not fit.supported[0].any():
        return fit
    draws = list(samples.sorted_by(request.data).draw_resamples(request.n_draws, request.rng))
    with progress_bar(request.n_draws, "refits", request.verbose) as bar:
        refits = _refit_on_kernel(fit, data, model, samples.mode, draws, bar)
        if refits is None:
            refits = _refit_on_engine(Refits(request, fit, samples.mode), draws, bar)
    bootstrap = gather_refits(fit, samples, list(zip(draws, refits, strict=True)))
    return replace(fit, bootstrap=bootstrap, narrowness=None)
