"""The tuned constants of the search for what coupled data sets share."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: How many times the usual tolerance will do for a trial, and its most sweeps.
    slack: float = 10.0
    trial_sweeps: int = 40
    #: Bartlett's statistic for each column that is mixed. Chance gives up to about two.
    significant: float = 4.0
    #: A squared correlation of scores, over the most that their noise allows. Mergers above the
    #: first are tried together, and those below the second never win.
    plain_agreement: float = 0.95
    least_agreement: float = 0.5
    #: Mergers are tried from the likeliest, so after this many refusals no other would win.
    most_refusals: int = 3
    #: The cosine at which a merger counts as one that has been refused.
    same_direction: float = 0.95
    #: Turns of the power method, which finds a member's loadings for another's scores.
    lending_turns: int = 3
    #: The same for new scores, which must first find their way out of the noise.
    growing_turns: int = 8
    #: The nats for each new loading that are worth a trial. Noise gives a matrix a half.
    lending_gain: float = 0.8
    #: The share of a typical row's curvature that keeps a nearly empty row from diverging.
    ridge: float = 0.01


SHARING = Settings()
