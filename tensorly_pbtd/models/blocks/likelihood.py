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

#: The gain, in nats for each sampled entry, that makes another likelihood worth a fit.
_WORTHWHILE_GAIN = 0.002
#: Counts whose median is this large may as well be measurements that were rounded.
LARGE_COUNTS = 5.0
#: The most likelihoods that are fitted after the Gaussian. The best fit so far suggests the next.
_MOST_LIKELIHOODS = 3


@dataclass(frozen=True, eq=False)
class Attempt:
    """An attempt is a likelihood that has been tried, with the best state that the search found.

    Attributes
    ----------
    choice : the likelihood's name and its groups of noise
    setup : the data and the model under that likelihood
    state : the start that was found
    """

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
    """Return the better of two attempts, of which either may be None.

    ``best`` is the earlier and so the simpler. It is kept unless it clearly loses.
    """
    if best is None or attempt is None:
        return best or attempt
    if attempt.evidence > best.evidence + LEAST_LIKELIHOOD_GAIN:
        return attempt
    return best


@dataclass(frozen=True, eq=False)
class Chooser:
    """A chooser tries the likelihoods that a request allows, and finds the one that suits the data.

    Attributes
    ----------
    request : the call with ``likelihood="auto"``. Any groups of noise that it names are kept.
    """

    request: Request

    @property
    def groups(self) -> tuple[Group, ...]:
        """The groups of modes whose slices have their own noise in every attempt."""
        return choose_first_likelihood(self.request).groups

    def _attempt(self, choice: Choice) -> Attempt | None:
        """Return the attempt at this likelihood, or None if the other arguments rule it out."""
        setup = set_up_if_possible(self.request, choice)
        if setup is None:
            return None
        return Attempt(choice, setup, find_start(setup, settled=True))

    def _suggest_next(self, best: Attempt, tried: set[Choice]) -> Choice | None:
        """Return the untried likelihood that gains most on a fit's residuals, if that is enough."""
        data = best.setup.model.transformed(best.setup.data, best.state.noise)
        entries = residuals(data, best.state)
        gain_of = gains(entries, with_patterns=not self.groups)

        gained_already = 0.0 if self.groups else gain_of.get(best.choice, 0.0)
        margin = _WORTHWHILE_GAIN * np.sum(entries.observed) + LEAST_LIKELIHOOD_GAIN
        promising = [
            choice
            for choice, gain in gain_of.items()
            if choice not in tried and gain > gained_already + margin
        ]
        return max(promising, key=gain_of.__getitem__, default=None)

    def _try_measurements(self) -> Attempt | None:
        """Return the best of the Gaussian and the likelihoods that the residuals then suggest."""
        best = self._attempt(Choice("gaussian", self.groups))
        tried: set[Choice] = set()
        while best is not None and len(tried) < _MOST_LIKELIHOODS:
            choice = self._suggest_next(best, tried)
            if choice is None:
                break
            tried.add(choice)
            attempt = self._attempt(Choice(choice.name, choice.groups or self.groups))
            best = _keep_better(best, attempt)
        return best

    def _try_counts(self) -> Attempt | None:
        """Return the negative binomial attempt if the counts are overdispersed, and else Poisson's.

        The negative binomial comes first, because a Poisson model would fit its excess variance.
        """
        overdispersed = self._attempt(Choice("negative_binomial"))
        if overdispersed is None:
            return None

        likelihood = overdispersed.setup.model.likelihood
        assert isinstance(likelihood, NegativeBinomial)
        entries = observed(Entrywise.sampled(overdispersed.setup.data, overdispersed.state))
        if entries.values.any():
            _, gain_over_poisson = likelihood.fitted_dispersion(entries)
            if gain_over_poisson > LEAST_LIKELIHOOD_GAIN:
                return overdispersed
        return self._attempt(Choice("poisson"))

    def _has_large_values(self) -> bool:
        """Return whether the values are so large that noise may span several whole numbers.

        Only then can the density of a measurement be compared with the probability of a count.
        """
        sample = self.request.data.sample
        assert sample is not None
        values = sample.values[sample.observed]
        return len(values) > 0 and bool(np.median(values) >= LARGE_COUNTS)

    def best(self) -> Attempt:
        """Return the attempt that suits the data best.

        Zeros and ones are taken as binary values, and other whole numbers that are not negative as
        counts. The likelihoods for measurements are tried on all other data, and on large counts.
        """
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
    setup = set_up_fit(request, choice)  # even with "auto", this refuses what cannot be fitted
    if request.choice.name == "auto":
        return Chooser(request).best()
    return Attempt(choice, setup, find_start(setup))


def suggest_for_prediction(
    data: Data, state: State, fitted: Choice
) -> tuple[Choice, Choice | None]:
    """Return a likelihood to use, and one more to try or None, from the residuals alone.

    The one to use is ``fitted``, unless the noise plainly follows a power of the signal.

    Heavy tails and uneven slices nearly always describe real residuals better, but they also
    discount what could have been predicted. So only a trial can tell whether they help.
    """
    entries = residuals(data, state)
    gain_of = gains(entries, with_patterns=not fitted.groups)
    needed = PLAIN_GAIN * np.sum(entries.observed) + LEAST_LIKELIHOOD_GAIN

    power_gain = gain_of.pop(Choice("power"), 0.0)
    to_use = fitted
    if power_gain > needed:
        to_use = Choice("power", fitted.groups)

    best = max(gain_of, key=gain_of.__getitem__, default=None)
    to_try = None
    if best is not None and gain_of[best] > max(power_gain, needed):
        to_try = Choice(best.name, best.groups or fitted.groups)
    return to_use, to_try
