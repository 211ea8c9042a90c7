"""The tuned constants by which a likelihood and the smooth modes are chosen."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Choosing a likelihood

    #: Residuals say nothing if there are fewer, or if rounding is this share of their variance.
    least_diagnosed: int = 100
    at_rounding: float = 0.1
    #: Gaussian residuals have a kurtosis of three. Below this, nothing is plainly wrong.
    plain_kurtosis: float = 3.5
    #: Nats for each sampled entry that contradict the Gaussian plainly, and that are worth a fit.
    plain_gain: float = 0.03
    worthwhile_gain: float = 0.002
    #: Nats in all that chance does not give to the best of a dozen alternatives.
    least_gain: float = 10.0
    #: Counts whose variance is this many times their mean are not Poisson.
    overdispersed: float = 2.0
    #: Counts whose median is this large may as well be measurements that were rounded.
    large_counts: float = 5.0
    #: Likelihoods that are fitted after the plain one. Each fit's residuals suggest the next.
    most_likelihoods: int = 3
    #: Turns between the groups of a noise pattern. They are nearly orthogonal.
    pattern_turns: int = 3

    # Choosing the smooth modes
    #: Observed slices below which no order can be told from chance.
    least_smooth_slices: int = 4
    #: The log Bayes factor that a shuffled mode reaches less than once in a hundred times.
    smooth_evidence: float = 5.0


CHOICES = Settings()
