"""The tuned constants of the search on a sparse tensor."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: A mode up to this many times longer than its basis gets exact eigenvectors, and a longer one
    #: this many iterations. The sweeps that follow refine them anyway.
    exact_sparse_mode: int = 20
    sparse_iterations: int = 10
    #: Entries count up to this many times their root mean square in those eigenvectors.
    clipped_deviations: float = 1.5
    #: Shares of its column's mean: what each loading has before multiplicative steps, and what it
    #: keeps during them. From less it would take too many steps to come back.
    raised_share: float = 0.01
    least_share: float = 1e-6
    #: Entries times columns that the random starts may cover in all, and their most sweeps.
    sparse_start_budget: int = 10**7
    sparse_sweeps: int = 10
    #: With holes, a random component needs this many times as long to find its place.
    polishes_with_holes: int = 3
    #: Blocks of counts that overlap by this much may be the halves of one.
    split_overlap: float = 0.5
    #: The share of the data that a block has when it is added to a fit.
    added_share: float = 0.1


SPARSE = Settings()
