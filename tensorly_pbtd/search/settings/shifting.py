"""The tuned constants of the search for PARAFAC2's start."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: The starts, the turns after which they are compared, and how many of them go on.
    starts: int = 6
    first_turns: int = 25
    finalists: int = 2
    #: The most turns of least squares. Profiles that overlap much take hundreds.
    most_turns: int = 1000
    #: The nats for each entry that a turn must gain. Overlapping profiles drift for long with
    #: little gain, and a hundredfold looser limit leaves their areas some percent off.
    tolerance: float = 1e-8
    #: How many times that will do for fits that are only compared, and for the bootstrap.
    rough_slack: float = 300.0
    refit_slack: float = 30.0
    #: Starts are compared on at most this many runs, which fix the shared loadings well enough.
    most_runs: int = 40
    #: Directions of the columns that are kept beyond the rank, for components near the noise.
    spare_columns: int = 4
    #: The pull of a profile towards its constraint, over that of the data. More is slower.
    pull: float = 0.3
    #: The share of a multiplier that is kept at each turn. Noise can make the constraint
    #: impossible to meet exactly, and without a leak the multipliers would then grow for ever.
    memory: float = 0.9
    #: Rounds of turns under that constraint. The pull doubles, up to the most, after each round in
    #: which cutting the profiles to it would add more than this share to the residual.
    most_rounds: int = 12
    most_pull: float = 20.0
    breach: float = 0.02
    #: The same share, beyond which the sweeps must hold the common matrix as well as the frames.
    most_breach: float = 0.1
    #: Ranks in a row that must lower the ELBO to end the search, since one start may fail.
    losing_ranks: int = 2


SHIFTING = Settings()
