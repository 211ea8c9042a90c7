"""The tuned constants of refits to halves and to resamples."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: With fewer samples a draw may lack a component, and a spread is little more than a guess.
    least_samples: int = 12
    #: Runs that stand in for samples. More would be too short to hold correlated errors together.
    runs: int = 24
    #: Refits whose spread gives a standard deviation to about 15%.
    refits: int = 24
    #: Splits into halves. Their median agreement no longer turns on one unlucky sample.
    splits: int = 5
    #: The share of the entries that is held out.
    held_out: float = 0.1
    #: How many times the usual tolerance will do, for fits that are compared, and for halves.
    #: The bootstrap's refits get none, since one that stops early stays too near its start.
    rough_slack: float = 100.0
    half_slack: float = 10.0
    #: Sweeps for such a fit. One that needs more is crawling towards a degenerate optimum.
    most_sweeps: int = 100
    #: Bars that are this many times too narrow cover two thirds where they claim 95%.
    too_narrow: float = 2.0
    #: The bootstrap's bars over the sandwich's: one for correlated noise alone, and two or three
    #: on real studies, whose components also trade off with those that were left out.
    sandwich_shortfall: float = 1.6
    #: The congruence between halves below which a component is not there at all. Published
    #: models of real data have weak components that repeat little better.
    repeating: float = 0.6
    #: The lead at which a rank stands out. Components that only approximate other structure
    #: each gain about as much as the one before.
    standing_out: float = 2.0
    #: The first component also carries the data's mean. On real studies of higher rank it gains
    #: about this many times what the second does.
    first_discount: float = 6.0
    #: A rank is plausible with this share of the best lead.
    rival_share: float = 0.25
    #: The held-out error still falls steeply while each rank leaves less than this share of it.
    steep_fall: float = 0.75
    #: Ranks that are tried beyond the best, since those below the right one blend its components.
    look_ahead: int = 4


RESAMPLING = Settings()
