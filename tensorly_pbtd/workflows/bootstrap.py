"""Error bars from refits to samples that are drawn with replacement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..results.agreement import match_blocks
from ..results.alignment import align_refit
from ..results.bootstrap import Bootstrap
from ..results.degeneracy import blocks_in_use
from ..results.fit import Fit
from ..results.posterior import mean_terms
from ..runtime.notices import warn
from ..runtime.progress import progress_bar
from ..search.settings import RESAMPLING
from .refits import Refits
from .request import Request
from .samples import Samples


def gather_refits(fit: Fit, samples: Samples, refits: list[tuple[np.ndarray, Fit]]) -> Bootstrap:
    """Return the record of these refits of the pruned fit, each with the slices that it had."""
    main, terms, count = fit.pruned(), mean_terms(fit.posterior), len(refits)
    columns = [np.flatnonzero(on) for on in fit.supported]
    elements, blocks = terms.structure.selection(columns)[1], blocks_in_use(fit)
    factors = tuple(np.repeat(u[None], count, axis=0) for u in terms.factors)
    cores, congruence = np.tile(terms.core, (count, 1)), np.zeros((count, len(fit.ranks_in_use)))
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
            f"No mode has the {RESAMPLING.least_samples} slices that resampling needs, so the "
            "error bars are the model's."
        )
    elif samples.count < RESAMPLING.least_samples:
        warn(f"The bootstrap has only {samples.count} samples to draw from, so its bars are rough.")


def add_bootstrap(fit: Fit, request: Request) -> Fit:
    """Return the fit with its refits, if it has anything to refit and samples to draw."""
    samples = request.samples
    if samples is None or not fit.supported[0].any():
        return fit
    refitter, refits = Refits(request, fit, samples.mode), []
    with progress_bar(request.n_draws, "refits", request.verbose) as bar:
        for slices in samples.sorted_by(request.data).draw_resamples(request.n_draws, request.rng):
            refits.append((slices, refitter.fit(slices)))
            bar.update()
    return replace(fit, bootstrap=gather_refits(fit, samples, refits), narrowness=None)
