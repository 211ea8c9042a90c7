"""The models that ``complete`` tries, each fitted with some observed entries held out."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..data.holdout import Holdout
from ..data.memory import TooLargeError
from ..data.reading import Input
from ..data.threads import side_by_side
from ..distributions.autoregression import Axis
from ..model.likelihoods.poisson import Poisson
from ..search.choice import suggestions
from ..search.fitting import Problem, find_start
from ..search.members import Chain, Member, Prediction, Variational, pooled
from ..search.residuals import Choice
from ..search.settings import CHOICES
from .axes import is_auto
from .models import CombinationError
from .options import Options
from .problems import Request
from .ranks import read_limits

# Members of each candidate, shared among the folds. Twice as many would gain about one per cent.
_CHAINS, _VARIATIONAL_FITS = 4, 2
# A chain starts with its noise this many times below the first fit's, since it will explain more.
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

    ``axes`` are the smooth modes, which ``pilots`` finds if they were left open.
    """

    given: Input
    options: Options
    folds: Sequence[Fold]
    rng: np.random.Generator
    tick: Callable[[], object]
    axes: Mapping[int, Axis]

    def request(self, given: Input, rank: int, at_most: bool = False, **changes: Any) -> Request:
        """With a generator and a view of the data of its own, so that it can run on any thread."""
        size, most = ("auto", rank) if at_most else (rank, None)
        options = replace(self.options, random_state=self.rng.spawn(1)[0], smooth=None, **changes)
        return Request(given, read_limits(size, None, most, given.shape, "cp"), options)

    def run(self, makers: Sequence[Callable[[], Member]]) -> list[tuple[Member, Prediction]]:
        def fitted(make: Callable[[], Member]) -> tuple[Member, Prediction]:
            member, prediction = make().predicted()
            self.tick()
            if (exposure := self.given.exposure) is not None:
                prediction = member.at_exposure(prediction, exposure)
            return member, prediction

        return side_by_side([partial(fitted, make) for make in makers])

    def _trial(self, choice: Choice, makers: Sequence[Callable[[], Member]]) -> Trial:
        """``makers`` has equally many for one fold after another."""
        outcomes, count = self.run(makers), len(makers) // len(self.folds)
        parts = [outcomes[start : start + count] for start in range(0, len(makers), count)]
        members = [[member for member, _ in part] for part in parts]
        return Trial(choice, members, [pooled([p for _, p in part]) for part in parts])

    def _has_small_counts(self) -> bool:
        """Large counts are treated as measurements, whose variance may follow their mean."""
        values = self.given.array[self.folds[0].observed]
        return bool(np.median(values) < CHOICES.large_counts and Poisson.is_allowed(values).all())

    def _searched(self, rank: int, at_most: bool, likelihood: str) -> Trial:
        """Variational fits from a full search, with no smooth mode."""
        requests = [self.request(f.given, rank, at_most, likelihood=likelihood) for f in self.folds]

        def searched(request: Request, choice: Choice) -> Member:
            problem = request.problem_for(choice, {})
            return Variational.settled(problem, find_start(problem))

        choice, found = requests[0].first_choice, list[Callable[[], Member]]()
        if likelihood == "auto":
            choice, problem, state = requests.pop(0).with_likelihood({})
            found = [partial(Variational.settled, problem, state)]
        return self._trial(choice, [*found, *(partial(searched, r, choice) for r in requests)])

    def _adapted(self, trial: Trial, choice: Choice, tidy: bool = False) -> Trial | None:
        """Variational fits that start from a trial's members. None if they are ruled out."""
        requests = [self.request(fold.given, trial.rank, at_most=True) for fold in self.folds]
        problems = [request.if_possible(choice, self.axes) for request in requests]
        if None in problems:
            return None
        make = Variational.pruned_from if tidy else Variational.like
        pairs = zip(trial.members, problems, strict=True)
        return self._trial(choice, [partial(make, members[0], p) for members, p in pairs if p])

    def pilots(self, rank: int, at_most: bool) -> tuple[list[Trial], Choice | None]:
        """Variational fits of low rank, and another likelihood that may do better at a higher."""
        name, other = self.options.likelihood, None
        is_open = name == "auto" and self.given.exposure is None  # with one, the data are counts
        plain = self._searched(rank, at_most, "gaussian" if is_open else name)
        member, starts = plain.members[0][0], [(plain, plain.choice)]
        if is_auto(self.options.smooth, self.given):
            request = self.request(self.folds[0].given, rank, at_most)
            self.axes = request.smooth_axes(plain.choice, member.state)
        if is_open and self._has_small_counts():
            counts = self._searched(rank, at_most, "auto")
            starts += [(counts, counts.choice)] * (counts.choice != plain.choice)
        elif is_open:
            choice, other = suggestions(member.problem.data, member.state, plain.choice)
            starts = [(plain, choice)]
            if other is not None and other.name == "student":  # outliers mislead the first fit
                starts.append((plain, other))
        pilots = [
            trial if choice == trial.choice and not self.axes else self._adapted(trial, choice)
            for trial, choice in starts
        ]
        return list(filter(None, pilots)) or [plain], other

    def pruned(self, trial: Trial) -> Trial:
        """The variational fits that a trial's chains lead to."""
        return self._adapted(trial, trial.choice, tidy=True) or trial

    def at_rank(self, rank: int, choice: Choice, first: Trial) -> Trial | None:
        """None if the other arguments, or the memory, rule it out."""
        pilot = first.members[0][0]
        sampled = pilot.problem.model.likelihood.majorised
        start: Callable[[Problem], Member] = Variational.started
        if sampled:
            start = partial(Chain.started, precision=_CONFIDENCE * pilot.precision)
        count = max(math.ceil(_CHAINS / len(self.folds)), 2) if sampled else _VARIATIONAL_FITS
        requests = [self.request(fold.given, rank) for fold in self.folds for _ in range(count)]
        try:
            problems = [request.problem_for(choice, self.axes) for request in requests]
        except (CombinationError, TooLargeError):
            return None
        return self._trial(choice, [partial(start, problem) for problem in problems])

    def on_all_entries(self, trial: Trial) -> list[Callable[[], Member]]:
        """What adapts the trial's members to the entries that were held out."""
        return [
            partial(member.moved_to, self.problem(trial))
            for members in trial.members
            for member in members
        ]

    def problem(self, trial: Trial) -> Problem:
        request = self.request(self.given, trial.rank, at_most=True)
        return request.problem_for(trial.choice, self.axes)

    def work(self, rank: int) -> float:
        """About the multiplications in a scan of one member of each fold."""
        shape = self.given.shape
        return len(self.folds) * rank**2 * (math.prod(shape) + rank * sum(shape))
