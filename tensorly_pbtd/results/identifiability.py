"""Blocks and components that the data cannot tell apart."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .agreement import list_bases
from .degeneracy import blocks_in_use
from .estimate import Means
from .fit import Fit
from .likeness import Tie, find_ties, infer_variance
from .posterior import noise_groups

#: The cosine at which two directions count as one. Distinct but broad spectra reach 0.98.
_SAME = 0.995
#: Beside the pair that it explains, the warning names at most this many.
_MOST_OTHER_PAIRS = 4


def _explain_overlap(fit: Fit, ours: list[np.ndarray], theirs: list[np.ndarray]) -> str | None:
    """Return why two blocks can trade signal, as the end of a sentence, or None if they cannot.

    ``ours`` and ``theirs`` hold the blocks' orthonormal bases, one for each mode.
    """
    modes = range(len(fit.shape))
    names = fit.mode_names
    is_signed = fit.posterior.core.family == "normal"
    bases = list(zip(ours, theirs, strict=True))
    # For each mode, the cosines of the principal angles between the subspaces, largest first.
    cosines = [np.linalg.svd(a.T @ b, compute_uv=False) for a, b in bases]
    widths = [(a.shape[1], b.shape[1]) for a, b in bases]

    wide = [n for n in modes if max(widths[n]) > 1]
    narrow = [n for n in modes if n not in wide]
    # Wide subspaces of a short mode must meet, which by itself does no harm.
    meeting = [n for n in wide if sum(widths[n]) <= fit.shape[n] and cosines[n][0] > _SAME]
    # In these modes, one block's subspace lies within the other's.
    nested = [n for n in modes if cosines[n][-1] > _SAME]

    if len(wide) == 2 and narrow and set(narrow) <= set(nested):
        return f"have the same profile along {names[narrow[0]]}, so they are one block"
    if wide and is_signed and len(nested) >= len(modes) - 1:
        return f"span the same space along {' and '.join(names[n] for n in nested)}"
    if meeting and is_signed:
        return f"share a direction along {names[meeting[0]]}"
    return None


def _find_overlaps(fit: Fit) -> Iterator[tuple[int, int, str]]:
    """Yield the numbers of each two blocks that can trade signal, and the reason."""
    bases = list_bases(fit, range(len(fit.shape)))
    blocks = zip(blocks_in_use(fit).tolist(), bases, strict=True)
    for (s, ours), (t, theirs) in combinations(blocks, 2):
        reason = _explain_overlap(fit, ours, theirs)
        if reason is not None:
            yield s, t, reason


def _find_weighted_ties(fit: Fit) -> list[Tie]:
    """Return the ties, with each slice counted by its precision.

    Noise that differs from entry to entry has no such weights, and is not judged.
    """
    noise = fit.posterior.noise
    groups = noise_groups(noise)
    likelihood = fit.likelihood
    is_by_entry = likelihood.sigma_unit is not None or any(len(group) > 1 for group in groups)
    if is_by_entry or not likelihood.is_direct or len(blocks_in_use(fit)) < 2:
        return []
    if not noise.modes:
        return find_ties(fit, infer_variance(fit, fit.n_observed))
    terms = fit.terms
    for (mode,), precisions in zip(groups, noise.precision, strict=True):
        terms = terms.with_factor(mode, terms.factors[mode] * np.sqrt(precisions)[:, None])
    observed_share = min(fit.n_observed / math.prod(fit.shape), 1)
    return find_ties(Means(terms, fit.supported), 1 / observed_share)


def _describe_ties(fit: Fit) -> str | None:
    """Return the text of a warning if some CP components can mix, and otherwise None."""
    if any(q.family == "orthogonal" for q in fit.posterior.factors):  # that settles the rotation
        return None
    ties = _find_weighted_ties(fit)
    if not ties:
        return None
    first, second, modes = ties[0]
    others = ", ".join(f"{tie.first} and {tie.second}" for tie in ties[1 : 1 + _MOST_OTHER_PAIRS])
    see_also = f" (see also {others})" if others else ""
    names = " and ".join(fit.mode_names[mode] for mode in modes)
    rank = tuple(1 if mode in modes else 2 for mode in range(len(fit.shape)))
    return (
        f"Components {first} and {second} are proportional along {names}, so they are not "
        f"unique{see_also}. They can mix in the other modes, and no error bar allows for that. "
        f"Their sum is unique: fit it with pbtd, as a block term of rank {rank}."
    )


def describe_overlap(fit: Fit) -> str | None:
    """Return the text of a warning if some blocks are not identifiable, and otherwise None.

    Only CP and block terms of three or more modes are judged, and only if no factor was held.
    """
    is_held = fit.sum_to_one is not None or any(q.family == "fixed" for q in fit.posterior.factors)
    if fit.model == "tucker" or is_held or len(fit.shape) < 3:
        return None
    if fit.model == "cp":
        return _describe_ties(fit) if sum(length > 1 for length in fit.shape) > 2 else None
    overlaps = list(_find_overlaps(fit))
    if not overlaps:
        return None
    first, second, reason = overlaps[0]
    others = ", ".join(f"{s} and {t}" for s, t, _ in overlaps[1 : 1 + _MOST_OTHER_PAIRS])
    see_also = f" (see also {others})" if others else ""
    return (
        f"Blocks {first} and {second} {reason}{see_also}. They can trade "
        "signal, so their profiles may be mixtures, whatever the ELBO says. Try "
        "constraints='nonneg', the right noise, as in noise=[1, 2], or fewer or smaller blocks."
    )
