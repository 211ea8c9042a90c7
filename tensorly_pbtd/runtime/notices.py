"""Warnings that point at the user's own line."""

from __future__ import annotations

import sys
import warnings


class ConvergenceWarning(UserWarning):
    """A fit stopped at ``n_iter_max`` or at a failed sweep, or its Gibbs chains have not mixed."""


class DegeneracyWarning(UserWarning):
    """Components cancel each other, so their weights and loadings cannot be interpreted."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tensorly_pbtd"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
