"""``likelihood="auto"``: fit the likelihoods that the data and the residuals speak for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.entries import Group
from ...data.tensor import Data
from ...parts.likelihoods.bernoulli import Bernoulli
from ...parts.likelihoods.entrywise import Entrywise, observed
from ...parts.likelihoods.linked import first_refused
from ...parts.likelihoods.negative_binomial import NegativeBinomial
from ...parts.likelihoods.poisson import Poisson
from ...parts.state import State
from ...search.fitting import Setup, find_start
from ...search.residuals import LEAST_LIKELIHOOD_GAIN, PLAIN_GAIN, Choice, gains, residuals
from .building import choose_first_likelihood, set_up_fit, set_up_if_possible
from .request import Request

#: Nats for each sampled entry that contradict the Gaussian plainly, and that are worth a fit.
_WORTHWHILE_GAIN = 0.002
#: Counts whose median is this large may as well be measurements that were rounded.
LARGE_COUNTS = 5.0
#: Likelihoods that are fitted after the plain one. Each fit's residuals suggest the next.
_MOST_LIKELIHOODS = 3


@dataclass(frozen=True, eq=False)
class Attempt:
    """A likelihood's setup, and the best state that the search found for it."""

    choice: Choice
    setup: Setup
    state: State

    @property
    def evidence(self) -> float:
        """The ELBO in the data's own units, so that likelihoods compare."""
        data = self.setup.data
        model = self.setup.model
        shift = data.n_observed * np.log(data.scale)
        return float(self.state.elbo + model.looseness(data, self.state) - shift)


def _keep_better(best: Attempt | None, attempt: Attempt | None) -> Attempt | None:
    """Return the earlier, which is the simpler, unless it clearly loses."""
    if best is None or attempt is None:
        return best or attempt
    if attempt.evidence > best.evidence + LEAST_LIKELIHOOD_GAIN:
        return attempt
    return best


@dataclass(frozen=True, eq=False)
class Chooser:
    """Tries the likelihoods that the request allows. Groups of noise that it names are kept."""

    request: Request

    @property
    def groups(self) -> tuple[Group, ...]:
        return choose_first_likelihood(self.request).groups

    def _attempt(self, choice: Choice) -> Attempt | None:
        if (setup := set_up_if_possible(self.request, choice)) is None:
            return None
        return Attempt(choice, setup, find_start(setup, settled=True))

    def _try_measurements(self) -> Attempt | None:
        best = self._attempt(Choice("gaussian", self.groups))
        tried: set[Choice] = set()
        while best is not None and len(tried) < _MOST_LIKELIHOODS:
            data = best.setup.model.transformed(best.setup.data, best.state.noise)
            entries = residuals(data, best.state)
            found = gains(entries, with_patterns=not self.groups)
            held = 0.0 if self.groups else found.get(best.choice, 0.0)
            needed = _WORTHWHILE_GAIN * np.sum(entries.observed) + LEAST_LIKELIHOOD_GAIN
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
        likelihood = wide.setup.model.likelihood
        assert isinstance(likelihood, NegativeBinomial)
        entries = observed(Entrywise.sampled(wide.setup.data, wide.state))
        if (
            entries.values.any()
            and likelihood.fitted_dispersion(entries)[1] > LEAST_LIKELIHOOD_GAIN
        ):
            return wide
        return self._attempt(Choice("poisson"))

    def _has_large_values(self) -> bool:
        """Return whether noise may span several whole numbers, so that a density compares."""
        sample = self.request.data.sample
        assert sample is not None
        values = sample.values[sample.observed]
        return len(values) > 0 and bool(np.median(values) >= LARGE_COUNTS)

    def best(self) -> Attempt:
        data = self.request.data
        best = None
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
    setup = set_up_fit(request, choice)
    if request.choice.name == "auto":
        return Chooser(request).best()
    return Attempt(choice, setup, find_start(setup))


def suggest_for_prediction(
    data: Data, state: State, fitted: Choice
) -> tuple[Choice, Choice | None]:
    """Return a likelihood to use, and one more to try, from the residuals alone.

    Heavy tails and uneven slices nearly always describe real residuals better, but they also
    discount what could have been predicted. So only a trial can tell whether they help.
    """
    entries = residuals(data, state)
    found = gains(entries, with_patterns=not fitted.groups)
    needed = PLAIN_GAIN * np.sum(entries.observed) + LEAST_LIKELIHOOD_GAIN
    power = found.pop(Choice("power"), 0.0)
    best = max(found, key=found.__getitem__, default=None)
    other = None
    if best is not None and found[best] > max(power, needed):
        other = Choice(best.name, best.groups or fitted.groups)
    return (Choice("power", fitted.groups) if power > needed else fitted), other
