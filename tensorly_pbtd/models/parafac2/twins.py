"""Components of PARAFAC2 that are one analyte.

Each run's profiles are free, so two components with one spectrum say no more than their sum does.
Precise data split a peak all the same, where the detector is not quite linear.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...results.degeneracy import block_products, blocks_in_use
from ...results.likeness import measure_second_direction, tabulate_likeness
from ...runtime.notices import DegeneracyWarning, warn
from .record import Parafac2Fit

#: The spectra of twins have at least this cosine.
_ALIKE_SPECTRA = 0.9
#: They are also nearer than this, in the product of one less that cosine and one less that of their
#: profiles. In the real runs that set it, split peaks had up to 0.005, and compounds from 0.014.
_TWINS_DISTANCE = 0.008
#: Their amounts have at least this rank correlation, which those of similar compounds need not.
_RISING_TOGETHER = 0.5
#: Spectra with this cosine are one, whatever the amounts do.
_ONE_SPECTRUM = 0.999
#: Two components are a peak and its distortion if their profiles have this cosine, their amounts
#: this rank correlation, and one spectrum would miss less than the next share of their norm. Those
#: two can mix freely, so their own spectra may be anything.
_SHADOWING = 0.8
_DISTORTION = 0.05
#: Twins add up if their sum keeps this share of their separate sums of squares.
_ADDING_UP = 0.5


def group_twins(found: Parafac2Fit) -> list[list[int]]:
    """Return the components in use, in groups that each are one analyte."""
    used = blocks_in_use(found)
    if not len(used):
        return []
    # The common matrix has the cross products of every run's profiles.
    profiles, spectra = (tabulate_likeness(found, mode) for mode in (1, 2))
    are_near = (spectra > _ALIKE_SPECTRA) & ((1 - spectra) * (1 - profiles) < _TWINS_DISTANCE)
    amounts = np.abs(found.amounts[:, used])
    correlations = np.corrcoef(amounts.argsort(0).argsort(0).T)
    are_twins = (are_near & (correlations > _RISING_TOGETHER)) | (spectra > _ONE_SPECTRUM)

    shadowing = np.triu((profiles > _SHADOWING) & (correlations > _SHADOWING), 1)
    for pair in np.argwhere(shadowing):
        energy = block_products(found)[np.ix_(pair, pair)].sum()
        if measure_second_direction(found, used[pair].tolist(), 2) < _DISTORTION**2 * energy:
            are_twins[tuple(pair)] = True
    count, labels = connected_components(are_twins, directed=False)
    return [used[labels == label].tolist() for label in range(count)]


def count_splits(found: Parafac2Fit) -> int:
    """Return how many components are spent on splitting an analyte into parts that add up.

    Twins that cancel each other are no such parts. A rank that is too low can have those too.
    """
    used = blocks_in_use(found)
    products = block_products(found)
    count = 0
    for group in group_twins(found):
        places = np.searchsorted(used, group)
        own = products[np.ix_(places, places)]
        if own.sum() > _ADDING_UP * own.trace():
            count += len(group) - 1
    return count


def warn_of_twins(found: Parafac2Fit) -> None:
    """Warn of the first group of components that are one analyte."""
    twins = next((group for group in group_twins(found) if len(group) > 1), None)
    if twins:
        warn(
            f"Components {', '.join(map(str, twins[:-1]))} and {twins[-1]} are so alike that "
            "they may be one analyte. If so, only the sum of their areas has a meaning. "
            "calibrate takes that sum. Or lower the rank.",
            DegeneracyWarning,
        )
