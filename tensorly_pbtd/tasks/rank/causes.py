"""What, other than a further source, may lie behind a component of a CP fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...results.degeneracy import blocks_in_use
from ...results.estimate import Estimate
from ...results.likeness import measure_lone_shares, tabulate_likeness

#: The cosine at which two components' loadings are twins. Distinct chemicals reach it too, so a
#: cause is only ever a note.
_TWINS = 0.97
#: The same for a shift, which leaves the other modes' loadings as they are.
_SHIFTED_TWINS = 0.99
#: The same for the loadings of components that saturation has split, which it also distorts.
_DISTORTED_TWINS = 0.8
#: The cosine between what sets two profiles apart and their slope, at which they are one, shifted.
_ALONG_THE_SLOPE = 0.8
#: Two scores lie on a curve if a parabola leaves less than this share of their variance, and less
#: than this share of what a line leaves.
_OFF_THE_CURVE = 0.1
_BENT = 0.35
#: The share of a component's squared scores at which it belongs to a single sample.
_LONE = 0.8
#: Among fewer samples than this, such a share or such a curve comes by chance.
_LEAST_SAMPLES = 6
#: The cosine with a constant at which a component's scores are flat, and at which its loadings are.
_FLAT_SCORES = 0.95
_FLAT_LOADINGS = 0.8


def _measure_cosine(one: np.ndarray, other: np.ndarray) -> float:
    return float(abs(one @ other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-300))


def _differ_by_a_shift(pair: np.ndarray) -> bool:
    """Return whether two profiles, (I, 2), span a peak and its slope, as a shifting one does."""
    if len(pair) < _LEAST_SAMPLES:
        return False
    basis = np.linalg.svd(pair / (np.linalg.norm(pair, axis=0) + 1e-300), full_matrices=False)[0]
    angles = np.linspace(0, np.pi, 24, endpoint=False)
    peaks = basis @ [np.cos(angles), np.sin(angles)]
    slopes = np.gradient(peaks, axis=0)
    within = np.linalg.norm(basis.T @ slopes, axis=0) / (np.linalg.norm(slopes, axis=0) + 1e-300)
    return bool(within.max() > _ALONG_THE_SLOPE)


def _measure_misfit(x: np.ndarray, y: np.ndarray, degree: int) -> float:
    """Return the sum of squares that a polynomial in ``x`` leaves of ``y``."""
    design = np.vander(x, degree + 1)
    return float(np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2))


def _saturate(scores: np.ndarray) -> bool:
    """Return whether two components' scores, (I, 2), lie on a curve, as one source's would."""
    if len(scores) < _LEAST_SAMPLES:
        return False
    one, other = (scores / (np.linalg.norm(scores, axis=0) + 1e-300)).T
    for x, y in ((one, other), (other, one), (one + other, one - other)):
        spread, of_line, of_curve = (_measure_misfit(x, y, degree) for degree in range(3))
        if of_curve < _OFF_THE_CURVE * spread and of_curve < _BENT * of_line:
            return True
    return False


def _explain_pair(
    columns: Sequence[np.ndarray], cosines: dict[int, float], sample_mode: int, names: Sequence[str]
) -> str | None:
    """Return why two components may be one source, from their columns and their cosines."""
    closest = max(cosines, key=cosines.__getitem__)
    are_twins = cosines[closest] > _TWINS
    # Saturation can look like a shift too, but a shift does not follow the amount.
    if (are_twins or min(cosines.values()) > _DISTORTED_TWINS) and _saturate(columns[sample_mode]):
        return "are twins whose scores lie on a curve, as from saturation"
    if not are_twins:
        return None
    if len(cosines) == 2 and cosines[closest] > _SHIFTED_TWINS:  # PARAFAC2 has three modes
        (other,) = set(cosines) - {closest}
        if _differ_by_a_shift(columns[other]):
            return f"are twins, as from a shift along {names[other]}: try pparafac2"
    return f"are twins along {names[closest]}, and may be one source"


def find_shifted_twins(fit: Estimate, components: Sequence[int]) -> int | None:
    """Return the mode along which one of these components has a shifted twin, if any does.

    The fit has three modes, with the samples along the first.
    """
    used = blocks_in_use(fit)
    if not fit.terms.structure.is_cp:
        return None
    # Twins whose scores are proportional make one shape, which is the same in every sample.
    vary_apart = tabulate_likeness(fit, 0) < _TWINS
    for mode, other in ((1, 2), (2, 1)):
        are_twins = (tabulate_likeness(fit, other) > _SHIFTED_TWINS) & vary_apart
        for pair in np.argwhere(are_twins & np.isin(used, components)):
            if _differ_by_a_shift(fit.terms.factors[mode][:, used[pair]]):
                return mode
    return None


def list_causes(fit: Estimate, sample_mode: int, names: Sequence[str]) -> list[str]:
    """Return a phrase for each component, or pair, that looks like something other than a source.

    ``names`` are those of the modes. Only CP components are judged.
    """
    used = blocks_in_use(fit).tolist()
    factors = fit.terms.factors
    if not fit.terms.structure.is_cp or len(used) < 2:
        return []
    modes = [mode for mode in range(len(factors)) if mode != sample_mode]
    tables = {mode: tabulate_likeness(fit, mode) for mode in modes}

    causes = []
    for s, t in combinations(range(len(used)), 2):
        columns = [factor[:, [used[s], used[t]]] for factor in factors]
        cosines = {mode: float(table[s, t]) for mode, table in tables.items()}
        if cause := _explain_pair(columns, cosines, sample_mode, names):
            causes.append(f"components {used[s]} and {used[t]} {cause}")

    shares = measure_lone_shares(fit, sample_mode)
    if len(shares) < _LEAST_SAMPLES:
        return causes
    for r, own in zip(used, shares.T, strict=True):
        flatness = [_measure_cosine(u[:, r], np.ones(len(u))) for u in factors]
        is_broad = max(flatness[mode] for mode in modes) > _FLAT_LOADINGS
        if own.max() > _LONE:
            causes.append(f"component {r} belongs to a single sample, number {own.argmax()}")
        elif flatness[sample_mode] > _FLAT_SCORES and is_broad:
            causes.append(f"component {r} is broad and alike in all samples, as a background is")
    return causes
