"""Write a subcommand's files so that a failed write loses neither the result nor its summary."""

from __future__ import annotations

import os
import secrets
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

Writer = Callable[[str], object]


def describe_error(error: Exception) -> str:
    """Return what went wrong, as a sentence for the command's user."""
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "there is not enough memory. Lower the rank, or close other programs."
    expected = isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError)
    if expected:
        return str(error)
    return f"{type(error).__name__}: {error}"


def _attempt(path: str, write: Writer) -> str | None:
    """Write the file, and return what went wrong if anything did."""
    try:
        write(path)
    except OSError as error:  # it may name a library's temporary file, or none
        if error.strerror:
            return f"{path}: {error.strerror}."
        return describe_error(error)
    except Exception as error:
        return describe_error(error)
    return None


def _save_elsewhere(output: str, save_mat: Writer) -> str:
    """Save under a new name in the first folder that takes it, and return a sentence about that."""
    stem = os.path.splitext(os.path.basename(output))[0]
    name = f"{stem[:40]}_{secrets.token_hex(4)}.mat"
    folders = (
        lambda: os.path.dirname(output),
        tempfile.gettempdir,
        os.getcwd,
        lambda: os.path.expanduser("~"),
    )
    for find_folder in folders:
        with suppress(OSError):
            path = os.path.abspath(os.path.join(find_folder(), name))
            if _attempt(path, save_mat) is None:
                return f"The result was saved instead as {path}"
    return "The result could not be saved in a temporary, working or home folder either."


def deliver(writers: Mapping[str, Writer], save_mat: Writer, summary: str, quiet: bool) -> None:
    """Write each file, print the summary, and raise one error for all that failed.

    The first file holds the result. If it fails, ``save_mat`` writes that somewhere else. Files
    come before any printing, so that a closed pipe cannot lose them.
    """
    failures = {path: _attempt(path, write) for path, write in writers.items()}
    problems = list(filter(None, failures.values()))
    output = next(iter(writers))
    if failures[output]:
        problems.append(_save_elsewhere(output, save_mat))
    if problems:
        with suppress(OSError):  # the error names the fallback, so it matters more
            _print_outcome(summary, failures)
        raise OSError(" ".join(problems))
    if not quiet:
        _print_outcome(summary, failures)


def _print_outcome(summary: str, failures: Mapping[str, str | None]) -> None:
    written = (f"Wrote {path}" for path, failure in failures.items() if failure is None)
    print(summary, *written, sep="\n", flush=True)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Show warnings as they come, and keep them for the report."""
    noted = list[str]()
    show = warnings.showwarning

    def note(message: Any, *where: Any, **more: Any) -> None:
        if str(message) not in noted:  # each picture of a report may find the same fault
            noted.append(str(message))
            show(message, *where, **more)

    warnings.showwarning = note
    try:
        yield noted
    finally:
        warnings.showwarning = show
