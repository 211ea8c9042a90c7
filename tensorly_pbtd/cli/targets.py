"""Checks of a subcommand's paths, made before any work is done."""

from __future__ import annotations

import errno
import glob
import os
import re
from argparse import Namespace
from itertools import combinations

from matlab_bridge.matfile.atomic import check_writable
from matlab_bridge.matfile.errors import about


def same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def existing_inputs(arguments: Namespace, *others: str | None) -> list[str]:
    inputs = [path for path in (arguments.file, *others) if path is not None]
    for path in inputs:
        if not os.path.exists(path) and not (path == arguments.file and glob.glob(path)):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
    inputs += filter(os.path.exists, filter(None, (arguments.sigma, arguments.exposure)))
    if not os.path.exists(arguments.file):
        return [*inputs, *glob.glob(arguments.file)]
    if os.path.isdir(arguments.file):
        return [*inputs, *(entry.path for entry in os.scandir(arguments.file))]
    return [*inputs, f"{os.path.splitext(arguments.file)[0]}.fdt"]


def beside_input(path: str, ending: str) -> str:
    """Return the default output. That of a folder or a pattern lies beside the folder."""
    if not os.path.exists(path):
        path = os.path.dirname(re.split(r"[*?[]", path)[0]) or "."
    if os.path.isdir(path):
        path = (
            os.path.abspath(path)
            if os.path.basename(os.path.normpath(path)) in (".", "..")
            else path
        )
        return os.path.normpath(path).removesuffix(".zarr") + ending
    return os.path.splitext(path)[0] + ending


def check_targets(targets: dict[str, str | None], inputs: list[str], force: bool) -> None:
    """Refuse paths that cannot be written. ``targets`` has the path, if any, for each role."""
    paths = {role: path for role, path in targets.items() if path is not None}
    for (first, path), (second, other) in combinations(paths.items(), 2):
        if same_file(path, other):
            raise ValueError(
                about(other, f"it is both the {first} and the {second}. Choose another.")
            )
    for path in paths.values():
        if any(same_file(path, source) for source in inputs):
            raise ValueError(
                about(path, "it is an input, and is never overwritten. Choose another.")
            )
        if os.path.exists(check_writable(path)) and not force:
            raise ValueError(about(path, "the file exists. Choose another, or pass --force."))
