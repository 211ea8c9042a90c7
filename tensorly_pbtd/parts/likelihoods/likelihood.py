"""What the engine asks of a likelihood.

A likelihood poses a weighted least-squares problem, unless it has an ``own_problem``. It gives a
precision and a pseudo-observation for each entry. The precision is the product of three parts:
``precision``, each mode's ``weights``, and the entries' own weights in ``working_data``. So a
likelihood whose precision is a product over modes costs no more than a plain one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ...data.entries import Entries, Group
from ...data.tensor import Data
from ...data.tiles import Weights
from ...structure.terms import Terms
from ..priors import VAGUE
from ..squared_error import SquaredError
from ..state import Core, Noise, State
from ..statistics import CoreStatistics

#: Two arrays over the same entries, such as means and variances, or the ends of intervals.
Pair = tuple[np.ndarray, np.ndarray]


class NoiseUpdate(NamedTuple):
    """This is what a likelihood's update returns: the new noise, and its term of the ELBO.

    Attributes
    ----------
    noise : Noise
        What the likelihood has learnt.
    bound : float
        The expected log likelihood, less the KL of the noise precisions from their priors. It is
        not to be used after a Gibbs draw.
    residual : float or None
        The sum of the mean's squared residuals, if the update had it for free.
    """

    noise: Noise
    bound: float
    residual: float | None = None


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A likelihood says how the data scatter about the model.

    It holds only settings. What it learns is in a ``Noise``, which ``start`` makes and ``update``
    renews. The methods from ``inverse_link`` to ``observation_interval`` serve predictions.

    Attributes
    ----------
    shape : float
        The shape of the Gamma prior on a noise precision.
    rate : float or None
        The rate of that prior. With None, each likelihood has its own default.
    groups : tuple of tuple of int
        Groups of modes. Each combination of a group's indices has a precision of its own.
    additive : bool
        Whether the factors and the cores are non-negative, so that they can add up to a rate.
    ceiling : float or None
        For counts under a log link, the rate that predictions should not far exceed.
    """

    #: The word that ``likelihood`` takes.
    name: ClassVar[str]
    #: Entries have weights of their own, so no factor can be orthonormal.
    entrywise: ClassVar[bool] = False
    #: It has a noise level, and so takes ``noise`` and ``sigma``, and data in any units.
    has_scale: ClassVar[bool] = True
    #: The weighted squared error bounds it, so a plain sweep cannot lower the ELBO.
    majorised: ClassVar[bool] = True
    #: Residuals can be had for each entry, and the signal's size is judged against them.
    has_residuals: ClassVar[bool] = True
    #: Its parameters, each with the power of the data's units that it has.
    parameter_units: ClassVar[dict[str, int]] = {}

    shape: float = VAGUE
    rate: float | None = None
    groups: tuple[Group, ...] = ()
    additive: bool = False
    ceiling: float | None = None

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes whose slices have precisions of their own in ``weights``."""
        return ()

    @property
    def link(self) -> str:
        """The name of the function that takes the expected data to what the decomposition holds."""
        return "identity"

    @property
    def steps(self) -> tuple[str, ...]:
        """The kinds of sweep that suit it, in the order in which the loop is to try them."""
        if self.majorised:
            return ("newton", "joint", "plain")
        return ("accelerated", "shortened")

    def own_problem(self, data: Data, state: State, is_scale_free: bool) -> Any | None:
        """Return what takes the place of a sweep's ``SquaredError``, if it poses none.

        ``is_scale_free`` says that the factors can take up the scale of a CP core.
        """
        return None

    def prepared(self, data: Data) -> Data:
        """Return the data as the engine is to see them.

        Raise a ValueError if they hold a value that this likelihood does not allow.
        """
        return data

    def for_data(self, data: Data) -> Likelihood:
        """Return this likelihood with the defaults that depend on these data filled in."""
        return self

    @abstractmethod
    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        """Return a first noise, which has this precision once ``weights`` whiten the slices."""

    def precision(self, noise: Noise) -> float:
        """Return the part of the precision that all entries share."""
        return 1.0

    def weights(self, noise: Noise, order: int) -> list[np.ndarray | None]:
        """Return, for each mode, its slices' precisions, (I,), or None if they have none."""
        return [None] * order

    def working_data(self, data: Data, noise: Noise) -> Data:
        """Return the pseudo-observations, with whatever weights the entries have of their own."""
        return data

    def typical_precision(self, noise: Noise) -> float:
        """Return one precision for a typical entry: the product of each group's average."""
        return float(np.prod([q.value.mean() for q in noise.precisions]))

    def refreshed(self, data: Data, state: State) -> Noise | None:
        """Return the noise with its point estimates and its priors' rates fitted to this state.

        Those stay fixed while the ELBO is raised. Return None if there are none, or if they have
        settled.
        """
        return None

    def forgetful(self, data: Data, noise: Noise) -> Noise | None:
        """Return the noise with the same priors, but with the learnt weights made even again.

        Return None if this likelihood's weights cannot hide part of the signal.
        """
        return None

    def moved_to(self, data: Data, state: State) -> Noise:
        """Return the same noise, for data whose values have changed."""
        return state.noise

    def variance_function(
        self, expected: np.ndarray, parameters: Mapping[str, float]
    ) -> np.ndarray:
        """Return how an observation's variance goes with its expectation, up to a factor."""
        return self.noise_variance(expected, np.ones(()), parameters)

    def overconfidence(self, noise: Noise) -> float:
        """Return how many times more information the weights claim than the data hold."""
        return 1.0

    def residual(self, data: Data, state: State) -> float:
        """Return the sum of squared differences between the data and their expected values."""
        if state.residual is None:
            return data.residual(state.terms)
        return state.residual

    def excess(self, noise: Noise, terms: Terms, mode: int) -> np.ndarray:
        """Return, for each slice, the log likelihood of ``terms`` less the pseudo-observations'.

        A Gibbs scan corrects its proposals by this. Only a likelihood that is not ``majorised``
        needs it.
        """
        raise NotImplementedError

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
        """Return the expected data for these values of the decomposition."""
        return signal

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> Pair:
        """Return the mean and variance of the expected data, from those of the decomposition."""
        return mean, variance

    def exposure(self, entries: Entries) -> np.ndarray | float:
        """Return the known factor on each entry's expected value."""
        return 1.0

    def is_capped(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return where the ceiling bears on a decomposition with these moments."""
        return np.zeros(np.shape(mean), dtype=bool)

    def signal_interval(self, mean: np.ndarray, variance: np.ndarray, level: float) -> Pair:
        """Return the two ends of an interval for the expected data, of probability ``level``.

        ``mean`` and ``variance`` are the moments of the decomposition.
        """
        half_width = special.ndtri((1 + level) / 2) * np.sqrt(variance)
        return self.inverse_link(mean - half_width), self.inverse_link(mean + half_width)

    def noise_variance(
        self, mean: np.ndarray, variance: np.ndarray, parameters: Mapping[str, float]
    ) -> np.ndarray:
        """Return the noise variance at entries with this mean.

        ``variance`` is what their precisions alone would give.
        """
        return variance

    def observation_interval(
        self, expected: Pair, noise: np.ndarray, parameters: Mapping[str, float], level: float
    ) -> Pair:
        """Return the two ends of an interval for a new observation, of probability ``level``.

        ``expected`` has the moments from the method of that name, and ``noise`` is the variance
        from ``noise_variance``.
        """
        return self.signal_interval(expected[0], expected[1] + noise, level)

    @abstractmethod
    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        """Return the best noise for the factors in ``error`` and this core, and its ELBO term.

        With ``rng``, the noise is a Gibbs draw.
        """
