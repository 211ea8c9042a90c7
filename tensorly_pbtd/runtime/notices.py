"""Warnings that point at the user's own line, or that are kept as values.

The process's warning filters are never changed. They are shared by all threads, so two fits that
each silenced their trials would restore each other's filters, and could lose every later warning.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class ConvergenceWarning(UserWarning):
    """A fit stopped at ``n_iter_max`` or at a failed sweep, or its Gibbs chains have not mixed."""


class DegeneracyWarning(UserWarning):
    """Components cancel each other, so their weights and loadings cannot be interpreted."""


class Notice(NamedTuple):
    """A warning that has not been shown."""

    message: str
    category: type[Warning]


#: Where the present thread's notices go, while they are being collected.
_collected: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


@contextmanager
def collect_notices() -> Iterator[list[Notice]]:
    """Keep this call's warnings in a list, for a fit that the user may never see."""
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Show a warning at the first line outside this package, unless notices are being collected."""
    notices = _collected.get()
    if notices is not None:
        notices.append(Notice(message, category))
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("tensorly_pbtd"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def show_notices(notices: Iterable[Notice]) -> None:
    """Warn of notices that were collected."""
    for notice in notices:
        warn(notice.message, notice.category)
