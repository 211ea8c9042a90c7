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

Pair = tuple[np.ndarray, np.ndarray]


class NoiseUpdate(NamedTuple):
    """``bound`` is the expected log likelihood less the KL; ``residual`` as in ``State``."""

    noise: Noise
    bound: float
    residual: float | None = None


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """How the data scatter about the model.

    Attributes
    ----------
    shape, rate : of the Gamma prior on a noise precision; with no rate, the default one
    groups : each combination of the indices of a group of modes has a precision of its own
    additive : the factors and the cores are non-negative, so they can add up to a rate
    ceiling : for counts under a log link, the rate that predictions should not far exceed
    """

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
        """Those for which ``weights`` has a value."""
        return ()

    @property
    def link(self) -> str:
        """What the decomposition holds: a function of the expected data."""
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
        """Return the data as the engine is to see them, unless this likelihood cannot have them."""
        return data

    def for_data(self, data: Data) -> Likelihood:
        """With the defaults that depend on these data."""
        return self

    @abstractmethod
    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        """Noise of this precision once the slices are whitened by ``weights``."""

    def precision(self, noise: Noise) -> float:
        """Return the part of the precision that all entries share."""
        return 1.0

    def weights(self, noise: Noise, order: int) -> list[np.ndarray | None]:
        """For each mode, its slices' precisions or None."""
        return [None] * order

    def working_data(self, data: Data, noise: Noise) -> Data:
        """Return the pseudo-observations, with whatever weights the entries have of their own."""
        return data

    def typical_precision(self, noise: Noise) -> float:
        return float(np.prod([q.value.mean() for q in noise.precisions]))

    def refreshed(self, data: Data, state: State) -> Noise | None:
        """The noise with what stays fixed fitted afresh to this state; None if that is done."""
        return None

    def forgetful(self, data: Data, noise: Noise) -> Noise | None:
        """The same priors with even weights; None if the weights cannot hide part of the signal."""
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
        """For each slice, the log likelihood less the pseudo-observations', if they differ."""
        raise NotImplementedError

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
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
        """For the expected data, from the moments of the decomposition."""
        half_width = special.ndtri((1 + level) / 2) * np.sqrt(variance)
        return self.inverse_link(mean - half_width), self.inverse_link(mean + half_width)

    def noise_variance(
        self, mean: np.ndarray, variance: np.ndarray, parameters: Mapping[str, float]
    ) -> np.ndarray:
        """At entries with this mean, whose precisions alone give this variance."""
        return variance

    def observation_interval(
        self, expected: Pair, noise: np.ndarray, parameters: Mapping[str, float], level: float
    ) -> Pair:
        """For a new observation, from the moments that ``expected`` and ``noise_variance`` give."""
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
        """The best noise for the factors in ``error`` and this core; with ``rng``, a draw."""
