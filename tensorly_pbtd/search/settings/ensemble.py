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

    #: Members of each candidate, shared among the folds. Twice as many would gain one per cent.
    chains: int = 4
    variational_fits: int = 2
    #: A chain starts with its noise this many times below the first fit's, as it will explain more.
    confidence: float = 10.0
    #: Small tensors have too few entries in one fold to choose by, and are quick to fit again.
    fold_entries: int = 100_000
    most_folds: int = 5
    #: The most parameters for each observed entry.
    most_parameters: float = 0.5
    #: The fit that is returned gets sweeps in runs of this many, each as costly as five scans. It
    #: ends with a few more, to meet this tolerance for each entry.
    fit_sweeps: int = 4
    last_sweeps: int = 3
    last_tolerance: float = 1e-3

    #: A first rank that is enough to show which modes are smooth and how the noise behaves.
    first_rank: int = 8
    #: A doubling of the rank must lower the error by the first share to earn another. If the next
    #: is costly, it must gain the second for each multiplication of a scan, up to the third.
    gain: float = 0.005
    gain_for_work: float = 0.05e-9
    ample_gain: float = 0.3
    #: Among many equal components each doubling gains twice what the last did, however little that
    #: was. So a gain this many times the one before needs only this share of the above.
    rising_gain: float = 1.5
    rising_share: float = 0.3
    #: So large a gain says that the data have a definite rank, which this one has passed. A
    #: variational fit then prunes the rest, and converges where a short chain does not.
    sharp_gain: float = 0.5
    #: What chance gains in the median error, which is the noisier measure.
    chance_gain: float = 0.05
    #: The least growth where the limit leaves no room to double, unless the gains are rising.
    least_growth: float = 1.75


ENSEMBLE = Settings()
