"""From the requests of several data sets to their coupled fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.residuals import other_modes
from ...inference.ascent import TOLERANCE_PER_ENTRY, Stopping
from ...io.coupling import Name
from ...parts.factors.shared import SharedNonNegative, SharedNormal
from ...parts.offsets import Offsets
from ...results.degeneracy import blocks_in_use
from ...results.diagnosis import measure_percentages
from ...results.fit import Fit
from ...results.posterior import mean_terms
from ...results.residuals import measured
from ...runtime.progress import progress_bar, showing_search
from ...runtime.threads import single_thread
from ...search.fitting import Run, find_start
from ...structure.algebra import column_signs
from ...tasks.bootstrap import gather_refits
from ...tasks.rank.choice import climb, prepare_study
from ..blocks import cautions
from ..blocks.building import set_up_fit
from ..blocks.preparation import Prepared, prepare_fit
from ..blocks.problem import EngineStudy
from ..blocks.recording import add_misfits, elbo_shift, record_fit
from ..blocks.refits import Refits
from ..blocks.request import Request
from ..problem import MOST_ROUGH_SWEEPS
from ..samples import Samples
from .means import CoupledMeans
from .record import CoupledFit
from .sharing import TRIAL_SLACK, SharingSearch
from .sweep import CoupledState, Member, ascend_members, widen_scores


@dataclass(frozen=True, eq=False)
class Coupling:
    """Each data set's request, its shared mode, and its samples' places among all.

    The first request has the options that hold for the whole fit.
    """

    names: Sequence[Name]
    requests: Sequence[Request]
    modes: Sequence[int]
    rows: Sequence[np.ndarray]

    @property
    def n_samples(self) -> int:
        return 1 + max(int(rows.max()) for rows in self.rows)

    def _make_member(self, d: int, prepared: Prepared) -> Member:
        data = prepared.setup.data
        model = prepared.setup.model
        mode = self.modes[d]
        kind = SharedNormal if model.families[mode].signed else SharedNonNegative
        families = list(model.families)
        families[mode] = kind(self.rows[d], self.n_samples)
        # Its samples' mean is no longer its offset, since other data have a say in the scores.
        if model.transform is None and (center := self.requests[d].center):
            model = replace(model, transform=Offsets(other_modes(center, len(families))))
        return Member(data, replace(model, families=tuple(families)), mode)

    def _finish(
        self,
        sketch: CoupledMeans,
        prepared: Sequence[Prepared],
        stopping: Stopping,
        tick: Callable[[], object],
    ) -> tuple[list[Fit], Run]:
        """Return the members' fits after the last sweeps, and how those went."""
        members = sketch.members
        elbos = list[float]()

        def record(state: CoupledState) -> bool:
            elbos.append(state.elbo)
            tick()
            return False

        state, converged, failure, _ = ascend_members(sketch.start(), members, stopping, record)
        if not elbos:
            raise FloatingPointError(f"No sweep succeeded: {failure}.")
        state = widen_scores(state, members)
        shift = sum(elbo_shift(member.data) for member in members)
        fits = []
        for member, own, before, request in zip(
            members, state.states, prepared, self.requests, strict=True
        ):
            history = [elbo + shift - elbo_shift(member.data) for elbo in elbos]
            run = Run(own, member.model, history, converged, failure=failure)
            problem = replace(before.setup, model=member.model)
            fit = record_fit(
                run,
                before._replace(setup=problem),
                request.changed(inference="variational"),
                rough=True,
            )
            fits.append(replace(fit, search=None))
        return fits, run

    def _count_observed(self) -> int:
        return sum(request.data.n_observed for request in self.requests)

    def _refit(
        self, whole: Sequence[Fit], refitters: Sequence[Refits], drawn: np.ndarray
    ) -> list[tuple[np.ndarray, Fit]]:
        """Return each member's slices among the drawn samples, and its part of the fit to those."""
        requests = []
        slices = []
        places = []
        prepared = []
        loadings = []
        scores = np.zeros((len(drawn), len(whole[0].supported[0])))
        for fit, refitter, mode, rows in zip(whole, refitters, self.modes, self.rows, strict=True):
            own = np.full(self.n_samples, -1)
            own[rows] = np.arange(len(rows))
            places.append(np.flatnonzero(own[drawn] >= 0))
            slices.append(own[drawn][places[-1]])
            requests.append(request := refitter.pose(slices[-1]))
            problem = set_up_fit(request, request.choice)
            terms = mean_terms(fit.posterior)
            prepared.append(Prepared(problem, find_start(problem)))
            scores[places[-1]] = terms.factors[mode][slices[-1]]
            first, *others = (
                u * fit.supported[0] for n, u in enumerate(terms.factors) if n != mode
            )
            loadings.append([first * terms.core / problem.data.scale, *others])
        part = Coupling(self.names, requests, self.modes, places)
        members = [part._make_member(d, own) for d, own in enumerate(prepared)]
        noises = [own.state.noise for own in prepared]
        sketch = CoupledMeans(members, scores, loadings, noises, np.zeros(scores.shape[1]))
        stopping = Stopping(MOST_ROUGH_SWEEPS, TOLERANCE_PER_ENTRY * self._count_observed())
        return list(
            zip(slices, part._finish(sketch, prepared, stopping, lambda: None)[0], strict=True)
        )

    def _add_bootstrap(self, fits: Sequence[Fit], samples: Samples) -> list[Fit]:
        first = self.requests[0]
        refits = []
        refitters = list(map(Refits, self.requests, fits, self.modes))
        with progress_bar(first.n_draws, "refits", first.verbose) as bar:
            for drawn in samples.draw_resamples(first.n_draws, first.rng):
                if all(np.isin(rows, drawn).sum() > 1 for rows in self.rows):
                    refits.append(self._refit(fits, refitters, drawn))
                bar.update()
        return [
            replace(fit, bootstrap=gather_refits(fit, replace(samples, mode=mode), list(own)))
            if len(blocks_in_use(fit))
            else fit
            for fit, mode, own in zip(fits, self.modes, zip(*refits, strict=True), strict=True)
        ]

    def _prepare_alone(self, d: int, stable_limit: int | None) -> Prepared:
        """Return a member's own problem and start. A matrix has no stable rank of its own."""
        request = self.requests[d]
        mode = self.modes[d]
        if stable_limit is None or len(request.given.shape) < 3:
            return prepare_fit(request.changed(limits=replace(request.limits, slack=TRIAL_SLACK)))
        samples = Samples.along(mode, request.given.shape)
        study = prepare_study(EngineStudy(request, samples), stable_limit)
        verdict, ladder = climb(study, range(1, stable_limit + 1), may_stop=True)
        return prepare_fit(study.continue_from(ladder.fits[verdict.rank], verdict.rank))

    def _limit_rank(self, rank: int | str) -> tuple[int | None, int]:
        """Return the rank if it is given, and up to which new components are sought."""
        if isinstance(rank, int):
            return rank, rank
        return None, max(request.limits.max_blocks for request in self.requests) * (rank == "auto")

    def fit(self, rank: int | str, samples: Samples | None) -> CoupledFit:
        """Return the fit of this rank, or of "auto" or "stable", resampled over any ``samples``."""
        first = self.requests[0]
        with single_thread():
            with showing_search(first.verbose):
                limits = (r.limits.max_blocks if rank == "stable" else None for r in self.requests)
                prepared = [self._prepare_alone(d, limit) for d, limit in enumerate(limits)]
                for own in prepared if rank == "auto" else ():
                    cautions.warn_at_limit(own.state, own.setup.limits)
                members = [self._make_member(d, own) for d, own in enumerate(prepared)]
                states = [own.state for own in prepared]
                sketch = SharingSearch(members, first.rng).run(states, *self._limit_rank(rank))
            if members[0].family.signed:
                sketch = sketch.scale_scores(np.where(column_signs(sketch.scores) < 0, -1.0, 1.0))
            stopping = Stopping(first.n_iter_max, first.tol * self._count_observed())
            with progress_bar(first.n_iter_max, "sweeps", first.verbose) as bar:
                fits, run = self._finish(sketch, prepared, stopping, bar.update)
                bar.total = bar.n
            cautions.warn_if_unconverged(run, first.n_iter_max, first.tol)
            fits, explained = (
                list(map(add_misfits, fits, self.requests)),
                np.zeros((len(sketch.doubts), len(fits))),
            )
            for d, (fit, request) in enumerate(zip(fits, self.requests, strict=True)):
                cautions.warn_if_degenerate(fit)
                if len(used := blocks_in_use(fit)):
                    data = measured(fit, request.given)
                    explained[used, d] = (
                        measure_percentages(fit, data, mean_terms(fit.posterior)) / 100
                    )
            fits = fits if samples is None else self._add_bootstrap(fits, samples)
        return CoupledFit(
            tuple(self.names), tuple(fits), tuple(self.modes), tuple(self.rows), explained
        )
