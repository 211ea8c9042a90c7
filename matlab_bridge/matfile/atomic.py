"""Replace a file in one step."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from .errors import FilePath, MatFileError, about


def check_writable(path: FilePath) -> str:
    """The file that a save to ``path`` would replace, or the error that it would meet."""
    name = os.fspath(path)
    target = os.path.realpath(name)  # write through a symbolic link, not over it
    folder = os.path.dirname(target)
    exists = os.path.exists(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, "The folder to save in does not exist", name)
    if (exists and not os.path.isfile(target)) or not os.path.basename(name):
        raise MatFileError(about(name, "it is a folder or a device. Give the path of a file."))
    # A rename would replace a read-only file without complaint.
    if not os.access(folder, os.W_OK | os.X_OK) or (exists and not os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file or its folder is read-only", name)
    return target


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A new file beside ``path``, which takes its place only if the block succeeds."""
    target = check_writable(path)
    folder, name = os.path.split(target)
    # Not tempfile, whose files only their owner can read.
    partial = os.path.join(folder, f".{name[:40]}.{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "x+b") as file:
            with suppress(OSError):  # no old file, or a file system without modes
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from error
    finally:
        with suppress(OSError):
            os.unlink(partial)
