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

#: Chains of a sampled candidate, shared among the folds. Twice as many would gain one per cent.
_CHAINS = 4
#: The members in each fold of a candidate that is not sampled.
_VARIATIONAL_FITS = 2
#: A chain starts with its noise this many times below the first fit's, as it will explain more.
_CONFIDENCE = 10.0


@dataclass(frozen=True, eq=False)
class Fold:
    """A fold is the tensor with some of its observed entries hidden.

    Attributes
    ----------
    given : the input, with the hidden entries masked out
    observed : booleans of the tensor's shape, true for the entries that a fit may see
    holdout : the hidden entries
    """

    given: Input
    observed: np.ndarray
    holdout: Holdout

    @classmethod
    def of(cls, given: Input, observed: np.ndarray, holdout: Holdout) -> Fold:
        """Return the fold that hides ``holdout`` among the input's ``observed`` entries."""
        observed = observed.copy()
        observed.flat[holdout.indices] = False
        return cls(given.only(observed), observed, holdout)


@dataclass(frozen=True, eq=False)
class Trial:
    """A trial is one candidate model, of one rank and likelihood, fitted to every fold.

    Attributes
    ----------
    choice : the likelihood
    members : for each fold, its chains or variational fits
    predictions : for each fold, the pooled prediction of those members
    """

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
    """This is the maker of trials, which holds what they all share.

    Attributes
    ----------
    whole : the request for all observed entries
    folds : the data to which each trial is fitted
    tick : called for each member that has been fitted
    smooth : the smooth modes, which ``fit_pilots`` finds if they were left open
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
        """The positions along each smooth mode."""
        return self.whole.changed(smooth=self.smooth).axes

    def request(self, given: Input, rank: int, at_most: bool = False, **changes: Any) -> Request:
        """Return a request for a CP fit to ``given``, of this rank or ``at_most`` this rank.

        It has a generator and data of its own, so it can run on any thread. ``changes`` replace
        further fields.
        """
        if at_most:
            limits = read_limits("auto", None, rank, given.shape, "cp")
        else:
            limits = read_limits(rank, None, None, given.shape, "cp")
        rng = self.whole.rng.spawn(1)[0]
        changes = {"smooth": self.smooth, **changes}
        return self.whole.changed(given=given, limits=limits, rng=rng, **changes)

    def run(self, makers: Sequence[Callable[[], Member]]) -> list[tuple[Member, Prediction]]:
        """Return the member that each maker fits, and its prediction. They run side by side."""

        def fit_member(make: Callable[[], Member]) -> tuple[Member, Prediction]:
            member, prediction = make().predicted()
            self.tick()
            exposure = self.given.exposure
            if exposure is not None:
                prediction = member.at_exposure(prediction, exposure)
            return member, prediction

        return side_by_side([partial(fit_member, make) for make in makers])

    def _run_trial(self, choice: Choice, makers: Sequence[Callable[[], Member]]) -> Trial:
        """Return the trial of these members. They are listed fold by fold, equally many in each."""
        outcomes = self.run(makers)
        per_fold = len(makers) // len(self.folds)
        members = []
        predictions = []
        for start in range(0, len(makers), per_fold):
            in_fold = outcomes[start : start + per_fold]
            members.append([member for member, _ in in_fold])
            predictions.append(pool_predictions([prediction for _, prediction in in_fold]))
        return Trial(choice, members, predictions)

    def _has_small_counts(self) -> bool:
        """Return whether the data are small counts. Large ones are treated as measurements."""
        values = self.given.array[self.folds[0].observed]
        return bool(np.median(values) < LARGE_COUNTS and Poisson.is_allowed(values).all())

    def _search_folds(self, rank: int, at_most: bool, likelihood: str) -> Trial:
        """Return a trial of one variational fit a fold, from a full search with no smooth mode.

        If ``likelihood`` is ``"auto"``, the first fold chooses it for all.
        """
        asked = self.whole.choice._replace(name=likelihood)
        requests = [
            self.request(fold.given, rank, at_most, choice=asked, smooth=()) for fold in self.folds
        ]

        def search_fold(request: Request, choice: Choice) -> Member:
            setup = set_up_fit(request, choice)
            return Variational.settled(setup, find_start(setup))

        choice = choose_first_likelihood(requests[0])
        makers: list[Callable[[], Member]] = []
        if likelihood == "auto":
            best = choose_likelihood(requests.pop(0))
            choice = best.choice
            makers.append(partial(Variational.settled, best.setup, best.state))
        makers.extend(partial(search_fold, request, choice) for request in requests)
        return self._run_trial(choice, makers)

    def _adapt_members(self, trial: Trial, choice: Choice, tidy: bool = False) -> Trial | None:
        """Return a trial of variational fits, each from the first member of a fold of ``trial``.

        They have the likelihood ``choice`` and the smooth modes, and the result is None if the
        other arguments rule that out. With ``tidy`` they drop the components that they can spare.
        """
        requests = [self.request(fold.given, trial.rank, at_most=True) for fold in self.folds]
        setups = [set_up_if_possible(request, choice) for request in requests]
        adapt = Variational.pruned_from if tidy else Variational.like
        makers = []
        for members, setup in zip(trial.members, setups, strict=True):
            if setup is None:
                return None
            makers.append(partial(adapt, members[0], setup))
        return self._run_trial(choice, makers)

    def fit_pilots(self, rank: int, at_most: bool) -> tuple[list[Trial], Choice | None]:
        """Return the first trials, and another likelihood that may do better at a higher rank.

        The first fit, or *pilot*, has a low rank and no smooth mode. It shows which modes are
        smooth and which likelihoods are worth trying, where those were left open. This sets
        ``self.smooth``. The other likelihood is None if the residuals suggest none.
        """
        name = self.whole.choice.name
        is_open = name == "auto" and self.given.exposure is None  # with one, the data are counts
        if is_open:
            name = "gaussian"
        plain = self._search_folds(rank, at_most, name)
        member = plain.members[0][0]

        if self.whole.smooth is None:
            request = self.request(self.folds[0].given, rank, at_most)
            self.smooth = find_smooth_modes(request, plain.choice, member.state)

        # Each start is a trial, and the likelihood under which to go on from it.
        starts = [(plain, plain.choice)]
        other = None
        if is_open and self._has_small_counts():
            counts = self._search_folds(rank, at_most, "auto")
            if counts.choice != plain.choice:
                starts.append((counts, counts.choice))
        elif is_open:
            choice, other = suggest_for_prediction(member.setup.data, member.state, plain.choice)
            starts = [(plain, choice)]
            if other is not None and other.name == "student":  # outliers mislead the first fit
                starts.append((plain, other))

        pilots = []
        for trial, choice in starts:
            if choice == trial.choice and not self.smooth:
                pilots.append(trial)
            elif adapted := self._adapt_members(trial, choice):
                pilots.append(adapted)
        return pilots or [plain], other

    def prune_trial(self, trial: Trial) -> Trial:
        """Return the pruned variational fits that a trial's chains lead to, or else the trial."""
        return self._adapt_members(trial, trial.choice, tidy=True) or trial

    def try_rank(self, rank: int, choice: Choice, first: Trial) -> Trial | None:
        """Return the trial of this rank, or None if the other arguments or the memory rule it out.

        ``first`` is the best pilot. Its likelihood decides whether the members are Gibbs chains or
        variational fits, and its noise is where the chains start from.
        """
        pilot = first.members[0][0]
        start: Callable[[Setup], Member]
        if pilot.setup.model.likelihood.majorised:
            start = partial(Chain.started, precision=_CONFIDENCE * pilot.precision)
            per_fold = max(math.ceil(_CHAINS / len(self.folds)), 2)
        else:
            start = Variational.started
            per_fold = _VARIATIONAL_FITS

        requests = [self.request(fold.given, rank) for fold in self.folds for _ in range(per_fold)]
        try:
            setups = [set_up_fit(request, choice) for request in requests]
        except (CombinationError, TooLargeError):
            return None
        return self._run_trial(choice, [partial(start, setup) for setup in setups])

    def on_all_entries(self, trial: Trial) -> list[Callable[[], Member]]:
        """Return a function for each of the trial's members, which refits it to all entries."""
        return [
            partial(member.moved_to, self.setup(trial))
            for members in trial.members
            for member in members
        ]

    def setup(self, trial: Trial) -> Setup:
        """Return a new setup of the trial's model for all observed entries."""
        request = self.request(self.given, trial.rank, at_most=True)
        return set_up_fit(request, trial.choice)

    def work(self, rank: int) -> float:
        """Return about how many multiplications it takes to scan one member of each fold."""
        shape = self.given.shape
        return len(self.folds) * rank**2 * (math.prod(shape) + rank * sum(shape))
