"""``pbtd complete``: fill a file's holes, and write the filled tensor with its intervals."""

from __future__ import annotations

import math
import os
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, BinaryIO

import numpy as np
import tensorly as tl

from matlab_bridge.decompositions.labels import label_structs
from matlab_bridge.matfile.atomic import replacing
from matlab_bridge.matfile.values import size_text
from matlab_bridge.matfile.write import write

from .. import complete
from ..io.labels import Labels, unnamed
from ..io.stacking import Gathered
from .delivery import deliver
from .reading import model_options, read_input
from .spreadsheets import (
    Row,
    as_cells,
    check_spreadsheet,
    is_spreadsheet,
    write_csv,
    write_workbook,
)
from .targets import beside_input, check_targets, existing_inputs


def _rows(given: Gathered, arrays: dict[str, Any]) -> Iterator[Row]:
    """Yield a long table, with a row for each entry."""
    shape = given.shape
    labels = given.labels
    names = labels.names if labels else map(unnamed, range(len(shape)))
    coordinates = labels.coordinates if labels else (None,) * len(shape)
    keys = (
        range(n) if own is None else as_cells(own)
        for n, own in zip(shape, coordinates, strict=True)
    )
    columns = {name: arrays[name].flat for name in ("filled", "low", "high")}
    observed = ~np.isnan(np.asarray(given.array, float))
    yield [*names, *columns, "observed"]
    for key, seen, *values in zip(product(*keys), observed.flat, *columns.values(), strict=True):
        yield [*key, *map(float, values), int(seen)]


def _save_npz(file: BinaryIO, arrays: dict[str, Any], labels: Labels | None) -> None:
    if labels is not None:
        known = ((n, own) for n, own in enumerate(labels.coordinates) if own is not None)
        arrays = arrays | {"modes": labels.names} | {f"labels_{n}": own for n, own in known}
    np.savez(file, **arrays)


def _save(path: str, result: Any, given: Gathered) -> None:
    arrays: dict[str, Any] = {
        name: np.asarray(getattr(result, name)) for name in ("filled", "low", "high", "level")
    }
    ending = os.path.splitext(path)[1].lower()
    labels = given.labels
    if ending == ".csv":
        write_csv(path, _rows(given, arrays))
    elif ending == ".xlsx":
        summary = ([line] for line in result.summary().splitlines())
        write_workbook(path, [("filled", _rows(given, arrays)), ("summary", summary)])
    elif ending == ".npy":
        with replacing(path) as file:
            np.save(file, arrays["filled"])
    elif ending == ".npz":
        with replacing(path) as file:
            _save_npz(file, arrays, labels)
    else:
        write(path, arrays if labels is None else arrays | {"labels": label_structs(labels)})


def run(arguments: Namespace) -> None:
    output = arguments.output or beside_input(arguments.file, "_filled.mat")
    check_targets({"output": output}, existing_inputs(arguments), arguments.force)
    with tl.backend_context("numpy"):  # it works on the host whatever the backend
        given = read_input(arguments).made_full()
        if is_spreadsheet(output):
            check_spreadsheet(output, [math.prod(given.shape)])
        options = model_options(arguments, given)
        if not arguments.quiet:
            print(f"Completing {given.name} ({size_text(given.shape)})", flush=True)
        result = complete(given.data, arguments.level, rank=arguments.rank, **options)
    save = partial(_save, result=result, given=given.data)
    deliver({output: save}, save, result.summary(), arguments.quiet)
