"""Blocks that the data cannot tell apart."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .agreement import list_bases
from .degeneracy import blocks_in_use
from .fit import Fit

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


def describe_overlap(fit: Fit) -> str | None:
    """Return the text of a warning if some blocks are not identifiable, and otherwise None.

    Only block terms of three or more modes are judged, and only if none of their factors was held.
    """
    is_held = fit.sum_to_one is not None or any(q.family == "fixed" for q in fit.posterior.factors)
    if fit.model != "btd" or is_held or len(fit.shape) < 3:
        return None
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
