"""Error bars from refits to samples that are drawn with replacement."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, Self, TypeVar

import numpy as np

from ..models.problem import Draws, Refit, Resamplable
from ..models.samples import ENOUGH_SAMPLES, Samples
from ..results.agreement import match_blocks
from ..results.alignment import align_refit
from ..results.bootstrap import Bootstrap
from ..results.degeneracy import blocks_in_use
from ..results.fit import Fit
from ..runtime.notices import warn
from ..runtime.progress import progress_bar
from ..runtime.threads import single_thread
from .rivals import add_rivals


class Resampled(Protocol):
    """A model's saved record, as far as the bootstrap needs it."""

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The fit of each data set."""

    def with_bootstraps(self, bootstraps: Sequence[Bootstrap | None]) -> Self:
        """Return the record with each data set's refits, and the wider bars that follow."""


R = TypeVar("R", bound=Resampled)


def warn_of_few_samples(samples: Samples | None) -> None:
    """Warn if a bootstrap that was asked for will be rough, or impossible."""
    if samples is None:
        warn(
            f"No mode has the {ENOUGH_SAMPLES} slices that resampling needs, so the "
            "error bars are the model's."
        )
    elif samples.count < ENOUGH_SAMPLES:
        warn(f"The bootstrap has only {samples.count} samples to draw from, so its bars are rough.")


def _gather_refits(fit: Fit, samples: Samples, refits: Sequence[Refit]) -> Bootstrap | None:
    """Return one data set's refits in the order, signs and scales of its fit.

    What the fit has switched off stays as it is in every refit. An empty fit has no record.
    """
    blocks = blocks_in_use(fit)
    if not len(blocks):
        return None
    main = fit.pruned()
    terms = fit.terms
    columns = [np.flatnonzero(on) for on in fit.supported]
    elements = terms.structure.selection(columns)[1]
    mode = refits[0].mode
    other_modes = [n for n in range(len(fit.shape)) if n != mode]

    count = len(refits)
    factors = tuple(np.repeat(factor[None], count, axis=0) for factor in terms.factors)
    cores = np.tile(terms.core, (count, 1))
    congruence = np.zeros((count, len(fit.ranks_in_use)))
    for number, refit in enumerate(refits):
        matches = match_blocks(main, refit.estimate, other_modes)
        aligned = align_refit(main, refit.estimate, matches.partners, mode, refit.slices)
        congruence[number, blocks] = matches.congruences
        cores[number, elements] = aligned.core
        for drawn, kept, factor in zip(factors, columns, aligned.factors, strict=True):
            drawn[number][:, kept] = factor
    return Bootstrap(mode, samples.count, samples.are_runs, factors, cores, congruence)


def add_bootstrap(
    problem: Resamplable[R],
    record: R,
    samples: Samples | None,
    n_draws: int,
    rng: np.random.Generator,
    verbose: bool | int,
) -> R:
    """Return the record with its refits, if it has anything to refit and samples to draw.

    The samples are sorted by their size first, so the order of the slices changes no draw.
    """
    if samples is None or not any(len(blocks_in_use(fit)) for fit in record.fits):
        return record
    with single_thread(), progress_bar(n_draws, "refits", verbose) as bar:
        ordered = samples.sorted_by(problem.measure_slices(samples.mode))
        draws = Draws(samples.mode, list(ordered.draw_resamples(n_draws, rng)))
        by_draw = problem.refit_draws(record, draws, bar.update)
        by_data_set = zip(*by_draw, strict=True)
        pairs = zip(record.fits, by_data_set, strict=True)
        bootstraps = [_gather_refits(fit, samples, own) for fit, own in pairs]
        return record.with_bootstraps(add_rivals(record.fits, by_draw, bootstraps))
