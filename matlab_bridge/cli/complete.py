"""``pbtd complete``: fill a file's holes, and write the filled tensor with its intervals."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import numpy as np
import tensorly as tl

from tensorly_pbtd import complete

from ..matfile.atomic import replacing
from ..matfile.values import size_text
from ..matfile.write import write
from .reading import model_options, read_input
from .targets import check_target, existing_inputs


def _save(path: str, result: Any) -> None:
    variables: dict[str, Any] = {
        name: np.asarray(getattr(result, name)) for name in ("filled", "low", "high", "level")
    }
    if not path.lower().endswith((".npy", ".npz")):
        write(path, variables)
        return
    with replacing(path) as file:
        if path.lower().endswith(".npy"):
            np.save(file, variables["filled"])
        else:
            np.savez(file, **variables)


def run(arguments: Namespace) -> None:
    output = arguments.output or f"{os.path.splitext(arguments.file)[0]}_filled.mat"
    check_target(output, existing_inputs(arguments), arguments.force)
    with tl.backend_context("numpy"):  # it works on the host whatever the backend
        tensor, name, _ = read_input(arguments.file, arguments.variable)
        options = model_options(arguments, len(tensor.shape))
        if not arguments.quiet:
            print(f"Completing {name} ({size_text(tensor.shape)})", flush=True)
        result = complete(tensor, arguments.level, rank=arguments.rank, **options)
    _save(output, result)
    if not arguments.quiet:
        print(f"{result.summary()}\nWrote {output}")
