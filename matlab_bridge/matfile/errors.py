"""What can be wrong with a file, and the limits that keep a bad one harmless."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from tensorly_pbtd.runtime.memory import TooLargeError

FilePath = str | os.PathLike[str]

MAX_DEPTH = 64
MAX_ITEMS = 100_000
MAX_SKIPPED = 1_000_000  # stepping over an item is far cheaper than opening it
MAX_AXES = 32


class MatFileError(ValueError):
    """A MAT-file cannot be read or written as asked.

    The message is one line that names the file, the cause and the remedy.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import matlab_bridge as mb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "data.mat")
    ...     path.touch()
    ...     mb.load_tensor(path)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    matlab_bridge.MatFileError: ...data.mat: the file is empty. Copy or save it again.
    """

    __module__ = "matlab_bridge"


class Refusal(Exception):
    """A cause and a remedy, to which `naming` adds the file."""


def damaged(detail: str) -> Refusal:
    return Refusal(f"the file is damaged ({detail}). Copy or save it again.")


def truncated() -> Refusal:
    return Refusal("the file is truncated: it ends before its data do. Copy or download it again.")


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise Refusal(
            f"cells and structs are nested more than {MAX_DEPTH} deep, or contain themselves. "
            "Name the array with `variable`, or save it as a variable of its own."
        )


def check_items(count: int, most: int = MAX_ITEMS) -> None:
    if count > most:
        raise Refusal(
            f"there are too many variables, cells and fields to go through (over {most:,}). "
            "Name the array with `variable`, or save it in a file of its own."
        )


def about(path: FilePath, message: str) -> str:
    """One printable line, even if it quotes names from a damaged file."""
    line = f"{os.fspath(path)}: {message}"
    return "".join(letter if letter.isprintable() else " " for letter in line)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Turn refusals into a `MatFileError` about ``path``."""
    try:
        yield
    except (Refusal, TooLargeError) as error:
        raise MatFileError(about(path, str(error))) from error.__cause__
