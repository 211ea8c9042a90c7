"""``likelihood="auto"``: fit the likelihoods that the data and the residuals speak for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.entries import Group
from ..data.tensor import Data
from ..model.likelihoods.bernoulli import Bernoulli
from ..model.likelihoods.entrywise import Entrywise, observed
from ..model.likelihoods.linked import first_refused
from ..model.likelihoods.negative_binomial import NegativeBinomial
from ..model.likelihoods.poisson import Poisson
from ..model.state import State
from .fitting import Problem, find_start
from .residuals import Choice, gains, residuals
from .settings import CHOICES


@dataclass(frozen=True, eq=False)
class Trial:
    """A likelihood's problem, and the best state that the search found for it."""

    choice: Choice
    problem: Problem
    state: State

    @property
    def evidence(self) -> float:
        """In the data's own units, so that likelihoods compare."""
        data, model = self.problem.data, self.problem.model
        shift = data.n_observed * np.log(data.scale)
        return float(self.state.elbo + model.looseness(data, self.state) - shift)


def _better(best: Trial | None, trial: Trial | None) -> Trial | None:
    """The earlier is the simpler, so it stays unless it clearly loses."""
    if best is None or trial is None:
        return best or trial
    return trial if trial.evidence > best.evidence + CHOICES.least_gain else best


@dataclass(frozen=True, eq=False)
class Chooser:
    """``problem_for`` gives None for a choice that the other arguments rule out.

    Noise ``groups`` that the user has given are kept.
    """

    data: Data
    groups: tuple[Group, ...]
    problem_for: Callable[[Choice], Problem | None]

    def _trial(self, choice: Choice) -> Trial | None:
        if (problem := self.problem_for(choice)) is None:
            return None
        return Trial(choice, problem, find_start(problem, settled=True))

    def _measurements(self) -> Trial | None:
        best = self._trial(Choice("gaussian", self.groups))
        tried: set[Choice] = set()
        while best is not None and len(tried) < CHOICES.most_likelihoods:
            data = best.problem.model.centred(best.problem.data, best.state.noise)
            entries = residuals(data, best.state)
            found = gains(entries, with_patterns=not self.groups)
            held = 0.0 if self.groups else found.get(best.choice, 0.0)
            needed = CHOICES.worthwhile_gain * np.sum(entries.observed) + CHOICES.least_gain
            waiting = [c for c in found if c not in tried and found[c] > held + needed]
            if not waiting:
                break
            tried.add(choice := max(waiting, key=found.__getitem__))
            best = _better(best, self._trial(Choice(choice.name, choice.groups or self.groups)))
        return best

    def _counts(self) -> Trial | None:
        """The negative binomial goes first, because Poisson's would fit its excess variance."""
        if (wide := self._trial(Choice("negative_binomial"))) is None:
            return None
        likelihood = wide.problem.model.likelihood
        assert isinstance(likelihood, NegativeBinomial)
        entries = observed(Entrywise.sampled(wide.problem.data, wide.state))
        if entries.values.any() and likelihood.fitted_dispersion(entries)[1] > CHOICES.least_gain:
            return wide
        return self._trial(Choice("poisson"))

    def _has_large_values(self) -> bool:
        """A density and a probability compare only where the noise spans several whole numbers."""
        assert self.data.sample is not None
        values = self.data.sample.values[self.data.sample.observed]
        return len(values) > 0 and bool(np.median(values) >= CHOICES.large_counts)

    def best(self) -> Trial:
        data, best = self.data, None
        if not self.groups and data.precision_unit is None:
            if first_refused(data, Bernoulli.is_allowed) is None:
                best = self._trial(Choice("bernoulli"))
            if best is None and first_refused(data, Poisson.is_allowed) is None:
                best = self._counts()
        if best is None or self._has_large_values():
            best = _better(best, self._measurements())
        assert best is not None
        return best


def suggestions(data: Data, state: State, fitted: Choice) -> tuple[Choice, Choice | None]:
    """For prediction, from the residuals alone: a likelihood to use, and one more to try.

    Heavy tails and uneven slices nearly always describe real residuals better, but they also
    discount what could have been predicted. So only a trial can tell whether they help.
    """
    entries = residuals(data, state)
    found = gains(entries, with_patterns=not fitted.groups)
    needed = CHOICES.plain_gain * np.sum(entries.observed) + CHOICES.least_gain
    power = found.pop(Choice("power"), 0.0)
    best = max(found, key=found.__getitem__, default=None)
    other = None
    if best is not None and found[best] > max(power, needed):
        other = Choice(best.name, best.groups or fitted.groups)
    return (Choice("power", fitted.groups) if power > needed else fitted), other
