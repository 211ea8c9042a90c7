"""Checks of a subcommand's paths, made before any work is done."""

from __future__ import annotations

import errno
import os
from argparse import Namespace

from ..matfile.atomic import check_writable
from ..matfile.errors import about


def same_file(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def existing_inputs(arguments: Namespace, *others: str | None) -> list[str]:
    inputs = [path for path in (arguments.file, *others) if path is not None]
    for path in inputs:
        if not os.path.exists(path):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
    if arguments.sigma and os.path.isfile(arguments.sigma):
        inputs.append(arguments.sigma)
    return inputs


def check_target(path: str, inputs: list[str], force: bool) -> None:
    if any(same_file(path, source) for source in inputs):
        raise ValueError(about(path, "it is an input, and is never overwritten. Choose another."))
    if os.path.exists(check_writable(path)) and not force:
        raise ValueError(about(path, "the file exists. Choose another, or pass --force."))
