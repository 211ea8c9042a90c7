"""Coupled data sets as the tasks see them, and the fit that their user gets."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...data.residuals import other_modes
from ...inference.ascent import TOLERANCE_PER_ENTRY, Trace
from ...io.coupling import Name
from ...parts.factors.shared import SharedNonNegative, SharedNormal
from ...parts.offsets import Offsets
from ...results.degeneracy import blocks_in_use
from ...results.diagnosis import measure_percentages
from ...results.fit import Fit
from ...results.residuals import measured
from ...runtime.notices import collect_notices
from ...runtime.progress import counting_sweeps, showing_search
from ...search.fitting import Run, find_start
from ...structure.algebra import column_signs
from ..blocks import cautions
from ..blocks.building import set_up_fit
from ..blocks.preparation import Prepared, prepare_fit
from ..blocks.recording import add_misfits, elbo_shift, record_fit
from ..blocks.refits import Refits, measure_slices, start_cold
from ..blocks.request import Request
from ..problem import (
    COLD_MARGIN,
    MOST_ROUGH_SWEEPS,
    ROUGH_SLACK,
    Draws,
    Refit,
    Resamplable,
    do_nothing,
)
from .means import CoupledMeans
from .record import CoupledFit
from .sharing import TRIAL_SLACK, SharingSearch
from .sweep import CoupledState, Member, make_coupled_steps, widen_scores


@dataclass(frozen=True, eq=False)
class CoupledProblem(Resamplable[CoupledFit]):
    """A CP model of each of several data sets, which all have the same scores.

    Its samples are the rows of those scores, whichever mode each data set has them in.

    Attributes
    ----------
    names : each data set's name or position
    requests : each one's own; the first has the options that hold for the whole fit
    modes : the mode in which each has its samples
    rows : the places of each one's samples among all samples
    """

    names: Sequence[Name]
    requests: Sequence[Request]
    modes: Sequence[int]
    rows: Sequence[np.ndarray]

    @property
    def n_samples(self) -> int:
        """The number of samples that any data set has."""
        return 1 + max(int(rows.max()) for rows in self.rows)

    @property
    def n_observed(self) -> int:
        """The observed entries of all data sets."""
        return sum(request.data.n_observed for request in self.requests)

    @property
    def present(self) -> np.ndarray:
        """Whether each sample has values in each data set."""
        present = np.zeros((self.n_samples, len(self.requests)), bool)
        for d, (request, mode) in enumerate(zip(self.requests, self.modes, strict=True)):
            present[self.rows[d], d] = request.data.counts(mode) > 0
        return present

    def _make_member(self, d: int, prepared: Prepared) -> Member:
        """Return data set ``d``, with the shared factor in place of its own scores."""
        model = prepared.setup.model
        mode = self.modes[d]
        kind = SharedNormal if model.families[mode].signed else SharedNonNegative
        families = list(model.families)
        families[mode] = kind(self.rows[d], self.n_samples)
        # Its samples' mean is no longer its offset, since other data have a say in the scores.
        center = self.requests[d].center
        if center and model.transform is None:
            model = replace(model, transform=Offsets(other_modes(center, len(families))))
        return Member(prepared.setup.data, replace(model, families=tuple(families)), mode)

    def _sweep(
        self,
        means: CoupledMeans,
        n_iter_max: int,
        tol: float,
        observe: Callable[[CoupledState], bool] | None = None,
    ) -> Trace[CoupledState]:
        """Return the last sweeps from these means. ``tol`` is for each observed entry."""
        trace = Trace(means.start())
        trace.extend(make_coupled_steps(means.members), n_iter_max, tol * self.n_observed, observe)
        return trace

    def _record_members(
        self, trace: Trace[CoupledState], members: Sequence[Member], prepared: Sequence[Prepared]
    ) -> list[Fit]:
        """Return each data set's fit in its own units. Each has the ELBO of them all."""
        state = widen_scores(trace.state, members)
        total_shift = sum(elbo_shift(member.data) for member in members)
        fits = []
        for d, member in enumerate(members):
            # Recording adds the member's own shift.
            history = [elbo + total_shift - elbo_shift(member.data) for elbo in trace.elbos]
            run = Run(state.states[d], history, trace.converged, model=member.model)
            own = prepared[d]._replace(setup=replace(prepared[d].setup, model=member.model))
            request = self.requests[d].changed(inference="variational")
            fits.append(replace(record_fit(run, own, request, rough=True), search=None))
        return fits

    def _search(
        self, prepared: Sequence[Prepared], rank: int | str, rng: np.random.Generator
    ) -> CoupledMeans:
        """Return the components and who shares them, from each data set's own start."""
        members = [self._make_member(d, own) for d, own in enumerate(prepared)]
        search = SharingSearch(members, rng)
        states = [own.state for own in prepared]
        if isinstance(rank, int):
            means = search.run(states, rank, most=rank)
        elif rank == "auto":
            most = max(request.limits.max_blocks for request in self.requests)
            means = search.run(states, None, most)
        else:
            means = search.run(states, None, most=0)  # a new faint component would not be stable
        if not members[0].family.signed:
            return means
        return means.scale_scores(np.where(column_signs(means.scores) < 0, -1.0, 1.0))

    def _prepare_alone(self, d: int, stable: Mapping[int, Prepared]) -> Prepared:
        """Return the setup and the start of one data set, as if it were the only one."""
        if d in stable:
            return stable[d]
        request = self.requests[d]
        return prepare_fit(request.changed(limits=replace(request.limits, slack=TRIAL_SLACK)))

    def _measure_explained(self, fits: Sequence[Fit]) -> np.ndarray:
        """Return the share of each data set's variation that each component explains."""
        explained = np.zeros((len(fits[0].supported[0]), len(fits)))
        for d, (fit, request) in enumerate(zip(fits, self.requests, strict=True)):
            used = blocks_in_use(fit)
            if len(used):
                data = measured(fit, request.given)
                explained[used, d] = measure_percentages(fit, data, fit.terms) / 100
        return explained

    def fit_fully(self, rank: int | str, stable: Mapping[int, Prepared]) -> CoupledFit:
        """Return the user's own fit of this rank, or of "auto" or "stable", with its warnings.

        ``stable`` has, for some data sets by number, the setup and the start at their stable rank.
        The others begin with all that stands above their noise.
        """
        first = self.requests[0]
        with showing_search(first.verbose):
            prepared = [self._prepare_alone(d, stable) for d in range(len(self.requests))]
            if rank == "auto":
                for own in prepared:
                    cautions.warn_at_limit(own.state, own.setup.limits)
            means = self._search(prepared, rank, first.rng)

        with counting_sweeps(first.n_iter_max, first.verbose) as count:
            trace = self._sweep(means, first.n_iter_max, first.tol, count)
        cautions.warn_if_unconverged(trace, first.n_iter_max, first.tol)

        fits = self._record_members(trace, means.members, prepared)
        fits = list(map(add_misfits, fits, self.requests))
        for fit in fits:
            cautions.warn_if_degenerate(fit)
        explained = self._measure_explained(fits)
        return CoupledFit(
            tuple(self.names), tuple(fits), tuple(self.modes), tuple(self.rows), explained
        )

    def measure_slices(self, mode: int) -> np.ndarray:
        squares = np.zeros(self.n_samples)
        for request, own_mode, rows in zip(self.requests, self.modes, self.rows, strict=True):
            squares[rows] += measure_slices(request.data, own_mode)  # at unit mean square
        return squares

    def _locate(self, d: int, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the drawn samples data set ``d`` has, and its slices for those."""
        slice_of_sample = np.full(self.n_samples, -1)
        slice_of_sample[self.rows[d]] = np.arange(len(self.rows[d]))
        slices = slice_of_sample[drawn]
        places = np.flatnonzero(slices >= 0)
        return places, slices[places]

    def _challenge(self, warm: Trace[CoupledState], rank: int) -> list[Fit] | None:
        """Return each data set's fit from a search of its own, if that clearly beats ``warm``."""
        prepared = []
        for request in self.requests:
            limits = replace(request.limits, slack=ROUGH_SLACK)
            prepared.append(prepare_fit(start_cold(request).changed(limits=limits)))
        means = self._search(prepared, rank, self.requests[0].rng)
        cold = self._sweep(means, MOST_ROUGH_SWEEPS, TOLERANCE_PER_ENTRY)
        if cold.state.elbo > warm.state.elbo + COLD_MARGIN:
            return self._record_members(cold, means.members, prepared)
        return None

    def _refit(self, refitters: Sequence[Refits], drawn: np.ndarray) -> tuple[Refit, ...]:
        """Return each data set's part of the coupled fit to the drawn samples."""
        places, slices = zip(*(self._locate(d, drawn) for d in range(len(refitters))), strict=True)
        requests = [own.pose(taken) for own, taken in zip(refitters, slices, strict=True)]
        setups = [set_up_fit(request, request.choice) for request in requests]
        prepared = [Prepared(setup, find_start(setup)) for setup in setups]

        rank = len(refitters[0].whole.supported[0])
        scores = np.zeros((len(drawn), rank))
        loadings = []
        for d, refitter in enumerate(refitters):
            terms = refitter.whole.terms
            is_on = refitter.whole.supported[0]
            scores[places[d]] = terms.factors[refitter.mode][slices[d]]
            first, *others = (u * is_on for n, u in enumerate(terms.factors) if n != refitter.mode)
            loadings.append([first * terms.core / setups[d].data.scale, *others])

        part = CoupledProblem(self.names, requests, self.modes, places)
        members = [part._make_member(d, own) for d, own in enumerate(prepared)]
        noises = [own.state.noise for own in prepared]
        means = CoupledMeans(members, scores, loadings, noises, np.zeros(rank))
        trace = part._sweep(means, MOST_ROUGH_SWEEPS, TOLERANCE_PER_ENTRY)
        cold = part._challenge(trace, rank)
        fits = part._record_members(trace, members, prepared) if cold is None else cold
        return tuple(
            Refit(own.mode, taken, fit, cold is not None, partial(own.extend, fit))
            for own, taken, fit in zip(refitters, slices, fits, strict=True)
        )

    def refit_draws(
        self, whole: CoupledFit, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        """Return the refits. A draw that leaves some data set a single sample is skipped."""
        refitters = list(map(Refits, self.requests, whole.fits, self.modes))
        refits = []
        for drawn in draws.slices:
            if all(np.isin(rows, drawn).sum() > 1 for rows in self.rows):
                with collect_notices():
                    refits.append(self._refit(refitters, drawn))
            on_fit()
        return refits
