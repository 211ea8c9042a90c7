"""Components of PARAFAC2 that are one analyte.

Each run's profiles are free, so two components with one spectrum say no more than their sum does.
Precise data split a peak all the same, where the detector is not quite linear.
"""

from __future__ import annotations

from scipy.sparse.csgraph import connected_components

from ...results.degeneracy import blocks_in_use
from ...results.likeness import tabulate_likeness
from ...runtime.notices import DegeneracyWarning, warn
from .record import Parafac2Fit

#: Spectra with this cosine are one, wherever their peaks lie.
_ONE_SPECTRUM = 0.995
#: So are spectra with this cosine, if their profiles have the next. Distinct compounds can be as
#: alike in one of the two, but are then far apart in the other.
_ALIKE_SPECTRA = 0.95
_ALIKE_PROFILES = 0.9


def group_twins(found: Parafac2Fit) -> list[list[int]]:
    """Return the components in use, in groups that each are one analyte."""
    used = blocks_in_use(found)
    if not len(used):
        return []
    # The common matrix has the cross products of every run's profiles.
    profiles, spectra = (tabulate_likeness(found, mode) for mode in (1, 2))
    are_one_peak = (spectra > _ALIKE_SPECTRA) & (profiles > _ALIKE_PROFILES)
    count, labels = connected_components(are_one_peak | (spectra > _ONE_SPECTRUM))
    return [used[labels == label].tolist() for label in range(count)]


def warn_of_twins(found: Parafac2Fit) -> None:
    """Warn of the first group of components that are one analyte."""
    twins = next((group for group in group_twins(found) if len(group) > 1), None)
    if twins:
        warn(
            f"Components {', '.join(map(str, twins[:-1]))} and {twins[-1]} have nearly the same "
            "spectrum, and may be one analyte. If so, only the sum of their areas has a meaning. "
            "calibrate takes that sum. Or lower the rank.",
            DegeneracyWarning,
        )
