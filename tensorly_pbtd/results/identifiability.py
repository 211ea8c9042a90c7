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


def _find_overlaps(fit: Fit) -> Iterator[tuple[int, int, str]]:
    """Yield pairs of blocks that can trade signal, and why."""
    modes = range(len(fit.shape))
    names = fit.mode_names
    is_signed = fit.posterior.core.family == "normal"
    for (s, ours), (t, theirs) in combinations(
        zip(blocks_in_use(fit).tolist(), list_bases(fit, modes), strict=True), 2
    ):
        cosines = [
            np.linalg.svd(a.T @ b, compute_uv=False) for a, b in zip(ours, theirs, strict=True)
        ]
        widths = [(a.shape[1], b.shape[1]) for a, b in zip(ours, theirs, strict=True)]
        wide = [n for n in modes if max(widths[n]) > 1]
        narrow = [n for n in modes if n not in wide]
        # Wide subspaces of a short mode must meet, which by itself does no harm.
        met = [n for n in wide if sum(widths[n]) <= fit.shape[n] and cosines[n][0] > _SAME]
        nested = [n for n in modes if cosines[n][-1] > _SAME]
        if len(wide) == 2 and narrow and set(narrow) <= set(nested):
            yield s, t, f"have the same profile along {names[narrow[0]]}, so they are one block"
        elif wide and is_signed and len(nested) >= len(modes) - 1:
            yield s, t, f"span the same space along {' and '.join(names[n] for n in nested)}"
        elif met and is_signed:
            yield s, t, f"share a direction along {names[met[0]]}"


def describe_overlap(fit: Fit) -> str | None:
    """Return a warning, if some blocks are not identifiable."""
    is_held = fit.sum_to_one is not None or any(q.family == "fixed" for q in fit.posterior.factors)
    if (
        fit.model != "btd"
        or is_held
        or len(fit.shape) < 3
        or not (found := list(_find_overlaps(fit)))
    ):
        return None
    (s, t, why), others = found[0], ", ".join(f"{s} and {t}" for s, t, _ in found[1:5])
    return (
        f"Blocks {s} and {t} {why}{f' (see also {others})' if others else ''}. They can trade "
        "signal, so their profiles may be mixtures, whatever the ELBO says. Try "
        "constraints='nonneg', the right noise, as in noise=[1, 2], or fewer or smaller blocks."
    )
