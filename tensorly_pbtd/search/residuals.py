"""Which other likelihood the residuals of a fit speak for.

Each is fitted to the residuals on the data's sample, with the model held. That costs milliseconds,
and tells which are worth a fit of their own.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.entries import Entries, Group, GroupWeights
from ..data.tensor import Data
from ..parts.likelihoods.bernoulli import Bernoulli
from ..parts.likelihoods.entrywise import observed
from ..parts.likelihoods.grouped import SHRINKAGE, median_variance
from ..parts.likelihoods.poisson import Poisson
from ..parts.likelihoods.power import fitted_power, level_of
from ..parts.likelihoods.student import fitted_tails
from ..parts.model import Model
from ..parts.state import State

#: Fewer residuals than this say nothing about the likelihood.
_LEAST_DIAGNOSED = 100
#: Residuals say nothing about the noise if rounding is more than this share of their variance.
AT_ROUNDING = 0.1
#: Gaussian residuals have a kurtosis of three. Below this, nothing is plainly wrong.
_PLAIN_KURTOSIS = 3.5
#: Nats for each sampled entry that another likelihood must gain to contradict the Gaussian plainly.
PLAIN_GAIN = 0.03
#: Nats in all that chance does not give to the best of a dozen alternatives.
LEAST_LIKELIHOOD_GAIN = 10.0
#: Counts whose variance is this many times their mean are not Poisson.
_OVERDISPERSED = 2.0
#: Turns between the groups of a noise pattern. They are nearly orthogonal, so few are needed.
_PATTERN_TURNS = 3


class Choice(NamedTuple):
    """A choice is a likelihood, together with the pattern of its noise levels.

    Attributes
    ----------
    name : the word that ``likelihood`` takes
    groups : the groups of modes that have their own noise, with a level for each combination of a
        group's indices. With no groups, there is one level.
    """

    name: str
    groups: tuple[Group, ...] = ()


def noise_patterns(order: int) -> list[tuple[Group, ...]]:
    """Return the patterns of uneven noise that are worth trying, each as groups of modes.

    Noise may differ between the slices of one mode, of two, or of all. Beyond matrices, it may also
    differ between the fibres along one mode, with or without that mode's slices.
    """
    modes = range(order)
    patterns: list[tuple[Group, ...]] = []
    for count in sorted({1, 2, order}):
        for chosen in combinations(modes, count):
            patterns.append(tuple((mode,) for mode in chosen))
    if order > 2:
        for mode in modes:
            fibres = tuple(other for other in modes if other != mode)
            patterns.append((fibres,))
            patterns.append(tuple(sorted([(mode,), fibres])))
    return patterns


def _pattern_evidence(errors: np.ndarray, is_seen: np.ndarray, groups: tuple[Group, ...]) -> float:
    """Return a noise pattern's log likelihood, with its Gamma precisions integrated out.

    Each group is integrated in turn, with the others held at their means. ``errors`` are the
    squared residuals, and ``is_seen`` is one where they were observed. Their shapes are equal.
    """
    modes = list(range(errors.ndim))
    counts = [np.einsum(is_seen, modes, group) for group in groups]
    precisions = [np.ones(count.shape) for count in counts]
    contributions = np.zeros(len(groups))
    n_turns = _PATTERN_TURNS if len(groups) > 1 else 1
    for _ in range(n_turns):
        for number, (group, count) in enumerate(zip(groups, counts, strict=True)):
            others = list(zip(groups, precisions, strict=True))
            del others[number]
            sums = _sum_weighted(errors, group, others)
            prior_rate = SHRINKAGE * median_variance(sums, count)
            shape = SHRINKAGE + count / 2
            rate = prior_rate + sums / 2
            precisions[number] = shape / rate
            posterior_term = special.gammaln(shape) - shape * np.log(rate)
            evidence = posterior_term + SHRINKAGE * np.log(prior_rate)
            total_evidence = evidence.sum() - evidence.size * special.gammaln(SHRINKAGE)
            # Each group's evidence counts the weighted errors, which belong in the total once.
            misfit = np.vdot(precisions[number], sums) / 2
            contributions[number] = total_evidence + misfit
    gaussian_constant = counts[0].sum() * np.log(2 * np.pi) / 2
    return float(contributions.sum() - misfit - gaussian_constant)


def _sum_weighted(errors: np.ndarray, group: Group, weights: GroupWeights) -> np.ndarray:
    """Return the errors times each other group's weights, summed into the modes of ``group``."""
    modes = list(range(errors.ndim))
    for other, weight in weights:  # each shortens the array, as no two groups share a mode
        remaining = [mode for mode in modes if mode not in other]
        errors = np.einsum(errors, modes, weight, other, remaining)
        modes = remaining
    return np.einsum(errors, modes, group)


def residuals(data: Data, state: State) -> Entries:
    """Return the entries of the data's sample, each with the model's value beside it."""
    assert data.sample is not None
    return data.moments(state.terms)(data.sample)


def gains(entries: Entries, with_patterns: bool = True) -> dict[Choice, float]:
    """Return the nats that each likelihood with a noise level gains over plain Gaussian noise.

    Student's and the power law are always tried, and Gaussian noise of several levels only
    ``with_patterns``. If all residuals are zero, the result is empty.
    """
    errors = entries.precision * entries.squared_errors()
    seen = observed(entries)
    seen_errors = seen.precision * seen.squared_errors()
    if not seen_errors.any():
        return {}
    gaussian = -len(seen_errors) * (1 + np.log(2 * np.pi * seen_errors.mean())) / 2
    _, _, student = fitted_tails(seen_errors)
    _, power_gain = fitted_power(seen_errors, level_of(seen.mean))
    found = {Choice("student"): student - gaussian, Choice("power"): power_gain}
    if with_patterns:
        is_seen = np.ones(errors.shape) * entries.observed
        for groups in noise_patterns(errors.ndim):
            evidence = _pattern_evidence(errors, is_seen, groups)
            found[Choice("gaussian", groups)] = evidence - gaussian
    return found


def contradiction(data: Data, state: State, model: Model) -> Choice | None:
    """Return what to try instead, if the residuals plainly contradict one level of Gaussian noise.

    Binary values suggest the Bernoulli likelihood, and counts whose variance follows their mean
    suggest one for counts. Otherwise it is the choice that gains most.
    """
    if model.likelihood.typical_precision(state.noise) * data.floor > AT_ROUNDING:
        return None
    entries = residuals(data, state)
    seen = observed(entries)
    errors = seen.precision * seen.squared_errors()
    if len(errors) < _LEAST_DIAGNOSED or not errors.any():
        return None
    assert data.sample is not None
    values = data.sample.values[data.sample.observed]
    if Bernoulli.is_allowed(values).all():
        return Choice("bernoulli")
    # Any variance that differs between entries shows as kurtosis, which is quick to check.
    if np.mean(errors**2) < _PLAIN_KURTOSIS * np.mean(errors) ** 2:
        return None

    found = gains(entries)
    best = max(found, key=found.__getitem__)
    plain_gain = PLAIN_GAIN * len(errors)
    if found[best] < plain_gain + LEAST_LIKELIHOOD_GAIN:
        return None
    follows_mean = found[Choice("power")] > plain_gain
    if follows_mean and Poisson.is_allowed(values).all():
        dispersion = np.sum(errors) * data.scale**2 / np.sum(values)
        if dispersion < _OVERDISPERSED:
            return Choice("poisson")
        return Choice("negative_binomial")
    return best
