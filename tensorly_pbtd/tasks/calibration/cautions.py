"""Warnings of amounts that may be wrong."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...io.known_amounts import KnownAmounts
from ...runtime.notices import warn
from .analytes import FOLLOWS, Match, Reading
from .residuals import Residuals, is_matrix

#: The weight below which the standards leave an analyte's component in doubt.
_SURE = 0.8
#: Estimates stray beyond the standards' range by this share of it through noise alone.
_BEYOND = 0.05
#: The most samples that a warning names.
_MOST_NAMED = 5


def _name_samples(known: KnownAmounts, mask: np.ndarray) -> str:
    rows = np.flatnonzero(mask).tolist()
    names = ", ".join(map(known.name_sample, rows[:_MOST_NAMED]))
    if len(rows) > _MOST_NAMED:
        return f"{names}, ..."
    return names


def _warn_of_match(known: KnownAmounts, name: str, match: Match, earlier: Sequence[str]) -> None:
    """Warn if an analyte has too few standards, or if its component is in doubt.

    ``earlier`` names the analytes before it that were matched with the same block.
    """
    line = match.reading.line
    if not line.freedom:
        warn(
            f"{name} has too few standards for an interval or a detection limit, so those are "
            "NaN. Add another standard."
        )
    if line.freedom and line.relative_error > FOLLOWS:
        warn(
            f"No component follows {name}: the standards' leave-one-out error is "
            f"{line.relative_error:.0%} of their spread. Check the known amounts, or try a "
            "higher rank."
        )
    elif earlier:
        warn(f"{name} and {earlier[0]} follow the same component, so they are not told apart.")
    elif match.rivals:
        block, rival = next(iter(match.rivals.items()))
        warn(
            f"Two components, {match.block} and {block}, follow the standards of {name}, as when "
            "those are diluted from one stock of two chemicals. They disagree in the samples "
            f"{_name_samples(known, match.reading.disagrees_with(rival))}, whose intervals span "
            "both. Add a standard in which their proportion differs."
        )
    elif match.weight < _SURE:
        warn(f"The standards do not show which component is {name}. Add a pure one.")


def _warn_of_extrapolation(known: KnownAmounts, name: str, reading: Reading) -> None:
    """Warn of unknowns whose estimates lie clearly outside the range of the standards."""
    line = reading.line
    low = line.amounts.min() if line.has_intercept else 0.0
    high = line.amounts.max()
    slack = max(_BEYOND * (high - low), np.nan_to_num(2 * line.scatter))
    is_beyond = (reading.estimates < low - slack) | (reading.estimates > high + slack)
    if (is_beyond := is_beyond & ~reading.is_standard).any():
        warn(
            f"{name} is extrapolated beyond the standards' range of {low:.4g} to {high:.4g}, in "
            f"the samples {_name_samples(known, is_beyond)}."
        )


def warn_of_matches(known: KnownAmounts, matches: Sequence[Match]) -> None:
    """Warn of each analyte whose line, component or range is in doubt."""
    for number, (name, match) in enumerate(zip(known.names, matches, strict=True)):
        earlier = [known.names[n] for n in range(number) if matches[n].shares_source_with(match)]
        _warn_of_match(known, name, match, earlier)
        _warn_of_extrapolation(known, name, match.reading)


def warn_of_foreign(known: KnownAmounts, is_foreign: np.ndarray, shape: tuple[int, ...]) -> None:
    """Warn of the unknowns that hold something which the fit cannot separate."""
    if not is_foreign.any():
        return
    holders = f"The samples {_name_samples(known, is_foreign)} hold something that"
    if is_matrix(shape):
        warn(
            f"{holders} no standard does. A matrix, with one spectrum for each sample, cannot "
            "separate an interferent, so their amounts may be far off. Add standards that hold it, "
            "or measure along a second mode."
        )
    else:
        warn(f"{holders} the model lacks, so their intervals are widened. Try a higher rank.")


def warn_of_shifts(residuals: Residuals, blocks: Sequence[int]) -> None:
    """Warn if the peaks of these blocks seem to shift, and say what to call instead."""
    mode = residuals.find_shifted_mode(blocks)
    if mode is None:
        return
    turned = "" if mode == 1 else " with that mode second"
    warn(
        f"The peaks seem to shift along {residuals.fit.mode_names[mode]}, which this model cannot "
        f"follow, so the amounts may be far off. Use calibrate(pparafac2(X), known){turned}."
    )
