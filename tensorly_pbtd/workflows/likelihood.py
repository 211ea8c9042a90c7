"""``likelihood="auto"``: fit the likelihoods that the data and the residuals speak for."""

from __future__ import annotations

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
from ..search.fitting import Problem, find_start
from ..search.residuals import Choice, gains, residuals
from ..search.settings import CHOICES
from .models import choose_first_likelihood, pose_if_possible, pose_problem
from .request import Request


@dataclass(frozen=True, eq=False)
class Attempt:
    """A likelihood's problem, and the best state that the search found for it."""

    choice: Choice
    problem: Problem
    state: State

    @property
    def evidence(self) -> float:
        """The ELBO in the data's own units, so that likelihoods compare."""
        data, model = self.problem.data, self.problem.model
        shift = data.n_observed * np.log(data.scale)
        return float(self.state.elbo + model.looseness(data, self.state) - shift)


def _keep_better(best: Attempt | None, attempt: Attempt | None) -> Attempt | None:
    """Return the earlier, which is the simpler, unless it clearly loses."""
    if best is None or attempt is None:
        return best or attempt
    return attempt if attempt.evidence > best.evidence + CHOICES.least_gain else best


@dataclass(frozen=True, eq=False)
class Chooser:
    """Tries the likelihoods that the request allows. Groups of noise that it names are kept."""

    request: Request

    @property
    def groups(self) -> tuple[Group, ...]:
        return choose_first_likelihood(self.request).groups

    def _attempt(self, choice: Choice) -> Attempt | None:
        if (problem := pose_if_possible(self.request, choice)) is None:
            return None
        return Attempt(choice, problem, find_start(problem, settled=True))

    def _try_measurements(self) -> Attempt | None:
        best = self._attempt(Choice("gaussian", self.groups))
        tried: set[Choice] = set()
        while best is not None and len(tried) < CHOICES.most_likelihoods:
            data = best.problem.model.transformed(best.problem.data, best.state.noise)
            entries = residuals(data, best.state)
            found = gains(entries, with_patterns=not self.groups)
            held = 0.0 if self.groups else found.get(best.choice, 0.0)
            needed = CHOICES.worthwhile_gain * np.sum(entries.observed) + CHOICES.least_gain
            waiting = [c for c in found if c not in tried and found[c] > held + needed]
            if not waiting:
                break
            tried.add(choice := max(waiting, key=found.__getitem__))
            best = _keep_better(
                best, self._attempt(Choice(choice.name, choice.groups or self.groups))
            )
        return best

    def _try_counts(self) -> Attempt | None:
        """Try the negative binomial first, because Poisson's would fit its excess variance."""
        if (wide := self._attempt(Choice("negative_binomial"))) is None:
            return None
        likelihood = wide.problem.model.likelihood
        assert isinstance(likelihood, NegativeBinomial)
        entries = observed(Entrywise.sampled(wide.problem.data, wide.state))
        if entries.values.any() and likelihood.fitted_dispersion(entries)[1] > CHOICES.least_gain:
            return wide
        return self._attempt(Choice("poisson"))

    def _has_large_values(self) -> bool:
        """Return whether noise may span several whole numbers, so that a density compares."""
        sample = self.request.data.sample
        assert sample is not None
        values = sample.values[sample.observed]
        return len(values) > 0 and bool(np.median(values) >= CHOICES.large_counts)

    def best(self) -> Attempt:
        data, best = self.request.data, None
        if not self.groups and data.precision_unit is None:
            if first_refused(data, Bernoulli.is_allowed) is None:
                best = self._attempt(Choice("bernoulli"))
            if best is None and first_refused(data, Poisson.is_allowed) is None:
                best = self._try_counts()
        if best is None or self._has_large_values():
            best = _keep_better(best, self._try_measurements())
        assert best is not None
        return best


def choose_likelihood(request: Request) -> Attempt:
    """Return the likelihood that was asked for or that suits the data, with a start."""
    choice = choose_first_likelihood(request)
    problem = pose_problem(request, choice)
    if request.choice.name == "auto":
        return Chooser(request).best()
    return Attempt(choice, problem, find_start(problem))


def suggest_for_prediction(
    data: Data, state: State, fitted: Choice
) -> tuple[Choice, Choice | None]:
    """Return a likelihood to use, and one more to try, from the residuals alone.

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
