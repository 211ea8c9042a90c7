"""The progress bar."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm.auto import tqdm

# No time remaining: most fits converge long before the total.
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
_COUNT_FORMAT = "{desc}: {n_fmt} [{elapsed}{postfix}]"
_search_bar: ContextVar[tqdm | None] = ContextVar("search_bar", default=None)


@contextmanager
def progress_bar(total: int | None, description: str, verbose: bool | int) -> Iterator[tqdm]:
    """Show a bar whose clock runs on through work that has no steps."""
    done = threading.Event()
    layout = _COUNT_FORMAT if total is None else _FORMAT
    with tqdm(total=total, desc=description, bar_format=layout, disable=not verbose) as bar:

        def tick() -> None:
            while not done.wait(2):
                bar.refresh()

        if verbose:
            threading.Thread(target=tick, daemon=True).start()
        try:
            yield bar
        finally:
            done.set()


@contextmanager
def counting_sweeps(n_iter_max: int, verbose: bool | int) -> Iterator[Callable[[object], bool]]:
    """Show a bar, and yield an observer of the loop that counts its sweeps and never stops it."""
    with progress_bar(n_iter_max, "sweeps", verbose) as bar:

        def count(state: object) -> bool:
            bar.update()
            return False

        yield count
        bar.total = bar.n


def is_watched() -> bool:
    """Return whether messages go to a terminal or a notebook, and not to a log."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def showing_search(verbose: bool | int) -> Iterator[None]:
    """Show what ``report`` is told. A search has no total, so its steps are only counted."""
    with progress_bar(None, "finding a start", verbose) as bar:
        token = _search_bar.set(bar if verbose else None)
        try:
            yield
        finally:
            _search_bar.reset(token)


def report(activity: str, count: int = 1) -> None:
    """Count some steps of a search, if one is being shown."""
    if (bar := _search_bar.get()) is not None:
        bar.set_postfix_str(activity, refresh=False)
        bar.update(count)
