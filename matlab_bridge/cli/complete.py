"""``pbtd complete``: fill a file's holes, and write the filled tensor with its intervals."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import tensorly as tl

from tensorly_pbtd import complete

from ..matfile.atomic import replacing
from ..matfile.errors import about
from ..matfile.values import size_text
from ..matfile.write import write
from .reading import model_options, read_input
from .targets import beside_input, check_targets, existing_inputs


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
    output = arguments.output or beside_input(arguments.file, "_filled.mat")
    if output.lower().endswith((".csv", ".xlsx")):
        raise ValueError(about(output, "a filled tensor is no table. Use .mat, .npz or .npy."))
    check_targets({"output": output}, existing_inputs(arguments), arguments.force)
    with tl.backend_context("numpy"):  # it works on the host whatever the backend
        given = read_input(arguments).made_full()
        options = model_options(arguments, given.shape)
        if not arguments.quiet:
            print(f"Completing {given.name} ({size_text(given.shape)})", flush=True)
        result = complete(given.data, arguments.level, rank=arguments.rank, **options)
    _save(output, result)
    if not arguments.quiet:
        print(f"{result.summary()}\nWrote {output}")
