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
from ..search.diagnosis import Choice
from ..search.fitting import Problem, find_start
from ..search.members import Chain, Member, Prediction, Variational, pooled
from ..search.settings import SETTINGS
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
        mask = observed if given.sigma is None else given.mask * observed
        return cls(replace(given, mask=mask), observed, holdout)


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

    ``axes`` are the smooth modes, which ``first`` finds if they were left open.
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
            outcome = make().predicted()
            self.tick()
            return outcome

        return side_by_side([partial(fitted, make) for make in makers])

    def _trial(self, choice: Choice, makers: Sequence[Callable[[], Member]]) -> Trial:
        """``makers`` has equally many for one fold after another."""
        outcomes, count = self.run(makers), len(makers) // len(self.folds)
        parts = [outcomes[start : start + count] for start in range(0, len(makers), count)]
        members = [[member for member, _ in part] for part in parts]
        return Trial(choice, members, [pooled([p for _, p in part]) for part in parts])

    def _first_likelihood(self) -> str:
        """Large counts are treated as measurements, whose variance may follow their mean."""
        if self.options.likelihood != "auto":
            return self.options.likelihood
        values = self.given.array[self.folds[0].observed]
        small = np.median(values) < SETTINGS.large_counts and Poisson.is_allowed(values).all()
        return "auto" if small else "gaussian"

    def first(self, rank: int, at_most: bool) -> tuple[Trial, Choice | None]:
        """A variational fit with a full search, and another likelihood that may do better."""
        name = self._first_likelihood()
        requests = [self.request(f.given, rank, at_most, likelihood=name) for f in self.folds]
        choice, problem, state = requests[0].with_likelihood({})
        plain, other = Variational.settled(problem, state), None

        def searched(problem: Problem) -> Member:
            return Variational.settled(problem, find_start(problem))

        starts: list[Callable[[], Member]] = [lambda: plain]
        starts += [partial(searched, request.problem_for(choice, {})) for request in requests[1:]]
        if is_auto(self.options.smooth, self.given):
            self.axes = requests[0].smooth_axes(choice, plain.state)
        if self.options.likelihood == "auto" and problem.model.likelihood.has_scale:
            choice, other = suggestions(problem.data, plain.state, choice)

        def adapted(start: Callable[[], Member], request: Request) -> Member:
            return Variational.like(start(), request.problem_for(choice, self.axes))

        makers = [partial(adapted, *pair) for pair in zip(starts, requests, strict=True)]
        return self._trial(choice, makers), other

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
