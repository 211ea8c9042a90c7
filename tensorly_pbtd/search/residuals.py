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

#: Residuals say nothing if there are fewer, or if rounding is this share of their variance.
_LEAST_DIAGNOSED = 100
AT_ROUNDING = 0.1
#: Gaussian residuals have a kurtosis of three. Below this, nothing is plainly wrong.
_PLAIN_KURTOSIS = 3.5
#: Nats for each sampled entry that contradict the Gaussian plainly, and that are worth a fit.
PLAIN_GAIN = 0.03
#: Nats in all that chance does not give to the best of a dozen alternatives.
LEAST_LIKELIHOOD_GAIN = 10.0
#: Counts whose variance is this many times their mean are not Poisson.
_OVERDISPERSED = 2.0
#: Turns between the groups of a noise pattern. They are nearly orthogonal.
_PATTERN_TURNS = 3


class Choice(NamedTuple):
    """A likelihood's name, and the groups of modes that have their own noise."""

    name: str
    groups: tuple[Group, ...] = ()


def noise_patterns(order: int) -> list[tuple[Group, ...]]:
    """The slices of one, two or all modes; and one mode's fibres, with or without its slices."""
    modes = range(order)
    chosen = (some for count in sorted({1, 2, order}) for some in combinations(modes, count))
    patterns: list[tuple[Group, ...]] = [tuple((mode,) for mode in some) for some in chosen]
    for mode in modes if order > 2 else ():
        others = tuple(n for n in modes if n != mode)
        patterns += [(others,), tuple(sorted([(mode,), others]))]
    return patterns


def _pattern_evidence(errors: np.ndarray, is_seen: np.ndarray, groups: tuple[Group, ...]) -> float:
    """Return the log likelihood with each group's precisions integrated out, the others held.

    ``errors`` are the squared residuals, and ``is_seen`` is one where they were observed.
    """
    modes = list(range(errors.ndim))
    counts = [np.einsum(is_seen, modes, group) for group in groups]
    precisions = [np.ones(count.shape) for count in counts]
    terms = np.zeros(len(groups))
    for _ in range(_PATTERN_TURNS if len(groups) > 1 else 1):
        for number, (group, count) in enumerate(zip(groups, counts, strict=True)):
            others = [n for n in range(len(groups)) if n != number]
            sums = _sum_weighted(errors, group, [(groups[n], precisions[n]) for n in others])
            prior = SHRINKAGE * median_variance(sums, count)
            shape = SHRINKAGE + count / 2
            rate = prior + sums / 2
            precisions[number] = shape / rate
            evidence = special.gammaln(shape) - shape * np.log(rate) + SHRINKAGE * np.log(prior)
            # Each group's evidence counts the weighted errors, which belong in the total once.
            spent = np.vdot(precisions[number], sums) / 2
            terms[number] = evidence.sum() - evidence.size * special.gammaln(SHRINKAGE) + spent
    return float(terms.sum() - spent - counts[0].sum() * np.log(2 * np.pi) / 2)


def _sum_weighted(errors: np.ndarray, group: Group, weights: GroupWeights) -> np.ndarray:
    """Return the errors times each other group's weights, summed into the modes of ``group``."""
    modes = list(range(errors.ndim))
    for other, weight in weights:  # each shortens the array, as no two groups share a mode
        left = [mode for mode in modes if mode not in other]
        errors = np.einsum(errors, modes, weight, other, left)
        modes = left
    return np.einsum(errors, modes, group)


def residuals(data: Data, state: State) -> Entries:
    assert data.sample is not None
    return data.moments(state.terms)(data.sample)


def gains(entries: Entries, with_patterns: bool = True) -> dict[Choice, float]:
    """Return the nats that each likelihood with a noise level gains over plain Gaussian noise."""
    errors = entries.precision * entries.squared_errors()
    seen = observed(entries)
    flat = seen.precision * seen.squared_errors()
    if not flat.any():
        return {}
    plain = -len(flat) * (1 + np.log(2 * np.pi * flat.mean())) / 2
    found = {
        Choice("student"): fitted_tails(flat)[2] - plain,
        Choice("power"): fitted_power(flat, level_of(seen.mean))[1],
    }
    is_seen = np.ones(errors.shape) * entries.observed
    for groups in noise_patterns(errors.ndim) if with_patterns else ():
        found[Choice("gaussian", groups)] = _pattern_evidence(errors, is_seen, groups) - plain
    return found


def contradiction(data: Data, state: State, model: Model) -> Choice | None:
    """What to try instead, if the residuals plainly contradict one level of Gaussian noise."""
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
    if found[best] < PLAIN_GAIN * len(errors) + LEAST_LIKELIHOOD_GAIN:
        return None
    follows_mean = found[Choice("power")] > PLAIN_GAIN * len(errors)
    if follows_mean and Poisson.is_allowed(values).all():
        dispersion = np.sum(errors) * data.scale**2 / np.sum(values)
        return Choice("poisson" if dispersion < _OVERDISPERSED else "negative_binomial")
    return best
