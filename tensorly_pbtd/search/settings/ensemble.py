"""The tuned constants of the fits that ``complete`` averages."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: A variational member's sweeps, its tolerance for each entry, and its turns with the
    #: likelihood's parameters. Predictions settle long before loadings do.
    member_sweeps: int = 30
    member_tolerance: float = 1e-4
    member_refreshes: int = 2
    #: Scans in which a chain's noise is held, while its components find the signal.
    held_scans: int = 8
    #: It warms up in rounds of this many scans, until one changes the noise variance by this share.
    warm_up_scans: int = 5
    warm_up_change: float = 0.03
    most_warm_ups: int = 30
    #: Draws that it averages. Further chains help more than further draws.
    member_draws: int = 16
    #: Standard deviations of the chains' prediction beyond which a single fit's is not believed.
    wild_deviations: float = 3.0


ENSEMBLE = Settings()
