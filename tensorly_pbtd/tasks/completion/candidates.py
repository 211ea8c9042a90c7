"""The models that ``complete`` tries, each fitted with some observed entries held out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...distributions.autoregression import Axis
from ...io.reading import Input
from ...models.blocks.building import choose_first_likelihood, set_up_fit, set_up_if_possible
from ...models.blocks.likelihood import LARGE_COUNTS, choose_likelihood, suggest_for_prediction
from ...models.blocks.request import CombinationError, Request
from ...models.blocks.smoothness import find_smooth_modes
from ...parts.likelihoods.poisson import Poisson
from ...runtime.memory import TooLargeError
from ...runtime.threads import side_by_side
from ...search.fitting import Setup, find_start
from ...search.ranks import read_limits
from ...search.residuals import Choice
from .holdout import Holdout
from .members import Chain, Member, Prediction, Variational, pool_predictions

#: Members of each candidate, shared among the folds. Twice as many would gain one per cent.
_CHAINS = 4
_VARIATIONAL_FITS = 2
#: A chain starts with its noise this many times below the first fit's, as it will explain more.
_CONFIDENCE = 10.0


@dataclass(frozen=True, eq=False)
class Fold:
    """The tensor with some entries hidden."""

    given: Input
    observed: np.ndarray
    holdout: Holdout

    @classmethod
    def of(cls, given: Input, observed: np.ndarray, holdout: Holdout) -> Fold:
        observed = observed.copy()
        observed.flat[holdout.indices] = False
        return cls(given.only(observed), observed, holdout)


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's members and their mean prediction, for each fold."""

    choice: Choice
    members: list[list[Member]]
    predictions: list[Prediction]

    @property
    def rank(self) -> int:
        return self.members[0][0].state.structure.size

    @property
    def is_sampled(self) -> bool:
        return isinstance(self.members[0][0], Chain)


@dataclass(eq=False)
class Trials:
    """Makes trials. ``tick`` is called for each member that has been fitted.

    ``smooth`` has the smooth modes, which ``fit_pilots`` finds if they were left open.
    """

    whole: Request
    folds: Sequence[Fold]
    tick: Callable[[], object]
    smooth: tuple[int, ...]

    @property
    def given(self) -> Input:
        return self.whole.given

    @property
    def axes(self) -> dict[int, Axis]:
        return self.whole.changed(smooth=self.smooth).axes

    def request(self, given: Input, rank: int, at_most: bool = False, **changes: Any) -> Request:
        """Return a request with a generator and data of its own, which can run on any thread."""
        size, most = ("auto", rank) if at_most else (rank, None)
        limits = read_limits(size, None, most, given.shape, "cp")
        rng = self.whole.rng.spawn(1)[0]
        changes = {"smooth": self.smooth, **changes}
        return self.whole.changed(given=given, limits=limits, rng=rng, **changes)

    def run(self, makers: Sequence[Callable[[], Member]]) -> list[tuple[Member, Prediction]]:
        def fitted(make: Callable[[], Member]) -> tuple[Member, Prediction]:
            member, prediction = make().predicted()
            self.tick()
            if (exposure := self.given.exposure) is not None:
                prediction = member.at_exposure(prediction, exposure)
            return member, prediction

        return side_by_side([partial(fitted, make) for make in makers])

    def _trial(self, choice: Choice, makers: Sequence[Callable[[], Member]]) -> Trial:
        """Return the trial of these members, of which each fold in turn has equally many."""
        outcomes = self.run(makers)
        count = len(makers) // len(self.folds)
        parts = [outcomes[start : start + count] for start in range(0, len(makers), count)]
        members = [[member for member, _ in part] for part in parts]
        return Trial(choice, members, [pool_predictions([p for _, p in part]) for part in parts])

    def _has_small_counts(self) -> bool:
        """Return whether the data are small counts. Large ones are treated as measurements."""
        values = self.given.array[self.folds[0].observed]
        return bool(np.median(values) < LARGE_COUNTS and Poisson.is_allowed(values).all())

    def _search_folds(self, rank: int, at_most: bool, likelihood: str) -> Trial:
        """Return variational fits from a full search, with no smooth mode."""
        asked = self.whole.choice._replace(name=likelihood)
        requests = [
            self.request(f.given, rank, at_most, choice=asked, smooth=()) for f in self.folds
        ]

        def searched(request: Request, choice: Choice) -> Member:
            setup = set_up_fit(request, choice)
            return Variational.settled(setup, find_start(setup))

        choice = choose_first_likelihood(requests[0])
        found = list[Callable[[], Member]]()
        if likelihood == "auto":
            best = choose_likelihood(requests.pop(0))
            choice = best.choice
            found = [partial(Variational.settled, best.setup, best.state)]
        return self._trial(choice, [*found, *(partial(searched, r, choice) for r in requests)])

    def _adapt_members(self, trial: Trial, choice: Choice, tidy: bool = False) -> Trial | None:
        """Return variational fits that start from a trial's members, if they are allowed."""
        requests = [self.request(fold.given, trial.rank, at_most=True) for fold in self.folds]
        problems = [set_up_if_possible(request, choice) for request in requests]
        if None in problems:
            return None
        make = Variational.pruned_from if tidy else Variational.like
        pairs = zip(trial.members, problems, strict=True)
        return self._trial(choice, [partial(make, members[0], p) for members, p in pairs if p])

    def fit_pilots(self, rank: int, at_most: bool) -> tuple[list[Trial], Choice | None]:
        """Return fits of low rank, and another likelihood that may do better at a higher."""
        name = self.whole.choice.name
        other = None
        is_open = name == "auto" and self.given.exposure is None  # with one, the data are counts
        plain = self._search_folds(rank, at_most, "gaussian" if is_open else name)
        member = plain.members[0][0]
        starts = [(plain, plain.choice)]
        if self.whole.smooth is None:
            request = self.request(self.folds[0].given, rank, at_most)
            self.smooth = find_smooth_modes(request, plain.choice, member.state)
        if is_open and self._has_small_counts():
            counts = self._search_folds(rank, at_most, "auto")
            starts += [(counts, counts.choice)] * (counts.choice != plain.choice)
        elif is_open:
            choice, other = suggest_for_prediction(member.setup.data, member.state, plain.choice)
            starts = [(plain, choice)]
            if other is not None and other.name == "student":  # outliers mislead the first fit
                starts.append((plain, other))
        pilots = [
            trial
            if choice == trial.choice and not self.smooth
            else self._adapt_members(trial, choice)
            for trial, choice in starts
        ]
        return list(filter(None, pilots)) or [plain], other

    def prune_trial(self, trial: Trial) -> Trial:
        """Return the variational fits that a trial's chains lead to."""
        return self._adapt_members(trial, trial.choice, tidy=True) or trial

    def try_rank(self, rank: int, choice: Choice, first: Trial) -> Trial | None:
        """Return the trial of this rank, unless the other arguments or the memory rule it out."""
        pilot = first.members[0][0]
        sampled = pilot.setup.model.likelihood.majorised
        start: Callable[[Setup], Member] = Variational.started
        if sampled:
            start = partial(Chain.started, precision=_CONFIDENCE * pilot.precision)
        count = max(math.ceil(_CHAINS / len(self.folds)), 2) if sampled else _VARIATIONAL_FITS
        requests = [self.request(fold.given, rank) for fold in self.folds for _ in range(count)]
        try:
            problems = [set_up_fit(request, choice) for request in requests]
        except (CombinationError, TooLargeError):
            return None
        return self._trial(choice, [partial(start, setup) for setup in problems])

    def on_all_entries(self, trial: Trial) -> list[Callable[[], Member]]:
        """Return what adapts the trial's members to the entries that were held out."""
        return [
            partial(member.moved_to, self.setup(trial))
            for members in trial.members
            for member in members
        ]

    def setup(self, trial: Trial) -> Setup:
        request = self.request(self.given, trial.rank, at_most=True)
        return set_up_fit(request, trial.choice)

    def work(self, rank: int) -> float:
        """Return about the multiplications in a scan of one member of each fold."""
        shape = self.given.shape
        return len(self.folds) * rank**2 * (math.prod(shape) + rank * sum(shape))
