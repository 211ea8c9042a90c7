"""The progress bar."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

# No time remaining: most fits converge long before the total.
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"


_COUNT_FORMAT = "{desc}: {n_fmt} [{elapsed}{postfix}]"


@contextmanager
def progress_bar(total: int | None, description: str, verbose: bool | int) -> Iterator[tqdm]:
    """Show a bar whose clock runs on through work that has no steps."""
    done, layout = threading.Event(), _COUNT_FORMAT if total is None else _FORMAT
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


def is_watched() -> bool:
    """Return whether messages go to a terminal or a notebook, and not to a log."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
