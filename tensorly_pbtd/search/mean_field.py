"""A quick CP fit to binary values, in which each loading has a variance of its own.

The engine keeps a covariance for each row, so its sweeps cost the square of the rank. With
independent loadings a step is linear in the rank. The fit is only a start, since its
probabilities are poorer than the engine's, and it loses faint components.

An entry whose log odds have the mean m and the variance v has an expected log likelihood of about

    y m - softplus(k m) / k,  where  k = (1 + pi v / 8) ** -0.5,

which follows from the probit approximation to the logistic function. The means climb that by
Adam's steps, in float32. Each loading has a standard normal prior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

#: Steps of a fit. Large log odds grow slowly, and each step spares the engine dearer ones.
STEPS = 1200
#: How far a loading moves in a step at most, in standard deviations of its prior.
_STEP_LENGTH = 0.12
#: The shares of Adam's running mean and mean square that are kept from step to step.
_MEMORY_OF_MEAN = 0.9
_MEMORY_OF_SQUARE = 0.99
#: The spread of the first loadings. They are small, so that no log odds start out extreme.
_FIRST_SPREAD = 0.3
#: The share of the loadings' variance that counts. Independent loadings cannot offset one
#: another's errors, and in full their variance switches off components that the engine would keep.
_VARIANCE_SHARE = 0.5
#: Log odds are cut off here, well within what float32 can exponentiate.
_LARGEST_LOG_ODDS = 30.0


def _multiply_rows(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the Khatri-Rao product of the factors, in which the last one's index runs fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product


@dataclass(frozen=True, eq=False)
class Components:
    """These are CP factors, with the Khatri-Rao product of all but the first.

    Tensors are held as matrices, with a row for each slice of the first mode.
    """

    factors: Sequence[np.ndarray]
    design: np.ndarray

    @classmethod
    def of(cls, factors: Sequence[np.ndarray]) -> Components:
        return cls(factors, _multiply_rows(factors[1:]))

    def to_matrix(self) -> np.ndarray:
        """Return the sum of the components."""
        return self.factors[0] @ self.design.T

    def pull_back(self, slopes: np.ndarray) -> list[np.ndarray]:
        """Return the derivative by each factor, given that by each entry of ``to_matrix``."""
        first, *others = self.factors
        rank = first.shape[1]
        partial = (slopes.T @ first).reshape(*map(len, others), rank)
        derivatives = [slopes @ self.design]
        for place in range(len(others)):
            rest = _multiply_rows([np.ones_like(first[:1]), *others[:place], *others[place + 1 :]])
            by_row = np.moveaxis(partial, place, 0).reshape(-1, len(rest), rank)
            derivatives.append(np.einsum("ijr,jr->ir", by_row, rest))
        return derivatives


def find_slopes(
    values: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return two derivatives of each entry's expected log likelihood.

    The first is by the mean. The second, the entry's weight, is minus twice that by the variance.
    """
    shrinkage = 1 / np.sqrt(1 + math.pi / 8 * variance)
    log_odds = np.clip(shrinkage * mean, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    odds = np.exp(log_odds)
    probability = odds / (1 + odds)
    entropy = np.maximum(np.log1p(odds) - log_odds * probability, 0)
    return values - probability, math.pi / 8 * shrinkage * entropy


@dataclass(eq=False)
class Adam:
    """This is one factor's memory of its gradients, from which its next step follows."""

    mean: np.ndarray | float = 0.0
    square: np.ndarray | float = 0.0
    count: int = 0

    def take_step(self, gradient: np.ndarray) -> np.ndarray:
        """Remember the gradient, and return the change in the loadings."""
        self.count += 1
        self.mean = _MEMORY_OF_MEAN * self.mean + (1 - _MEMORY_OF_MEAN) * gradient
        self.square = _MEMORY_OF_SQUARE * self.square + (1 - _MEMORY_OF_SQUARE) * gradient**2
        # Both began at zero, which these divisors make up for.
        mean = self.mean / (1 - _MEMORY_OF_MEAN**self.count)
        square = self.square / (1 - _MEMORY_OF_SQUARE**self.count)
        return _STEP_LENGTH * mean / (np.sqrt(square) + 1e-8)


def fit_mean_field(
    values: np.ndarray,
    observed: np.ndarray | None,
    rank: int,
    rng: np.random.Generator,
    n_steps: int = STEPS,
) -> list[np.ndarray]:
    """Return the CP factors of the log odds of zeros and ones, from a random start.

    ``observed`` is true where a value counts, or None if all do. Components that the data do not
    support end near zero.
    """
    # With the longest mode first, the Khatri-Rao product of the others is smallest.
    modes = np.argsort([-length for length in values.shape], kind="stable")
    lengths = [values.shape[mode] for mode in modes]

    def unfold(tensor: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(tensor.transpose(modes), np.float32).reshape(lengths[0], -1)

    ones = unfold(values)
    counts = np.float32(1) if observed is None else unfold(observed)
    means = [_FIRST_SPREAD * rng.standard_normal((n, rank), dtype=np.float32) for n in lengths]
    variances = [np.zeros_like(mean) for mean in means]
    memories = [Adam() for _ in means]

    for _ in range(n_steps):
        signal = Components.of(means)
        squared = Components.of([mean**2 for mean in means])
        second = Components.of([m**2 + v for m, v in zip(means, variances, strict=True)])
        variance = np.maximum(second.to_matrix() - squared.to_matrix(), 0)
        pull, weight = find_slopes(ones, signal.to_matrix(), variance)
        weight *= counts

        pulls = signal.pull_back(pull * counts)
        curvatures = second.pull_back(weight)
        of_means_alone = squared.pull_back(weight)
        for place, memory in enumerate(memories):
            # A loading is held back by its prior, and by the other modes' variance.
            restraint = 1 + curvatures[place] - of_means_alone[place]
            means[place] = means[place] + memory.take_step(pulls[place] - restraint * means[place])
            # The variances move only half way, since all the modes move at once.
            variances[place] = (variances[place] + _VARIANCE_SHARE / (1 + curvatures[place])) / 2
    return [means[place].astype(float) for place in np.argsort(modes)]
