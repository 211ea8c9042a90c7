"""``pbtd calibrate``: fit standards and unknowns, and write each sample's amounts."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from matlab_bridge.decompositions.labels import label_structs
from matlab_bridge.matfile.errors import about
from matlab_bridge.matfile.values import size_text
from matlab_bridge.matfile.write import write

from .. import calibrate, pcp, pparafac2
from ..io.labels import Labels, as_coordinates, list_some
from ..io.matching import match_labels, require_distinct
from ..io.stacking import Gathered
from ..results.calibration import Calibration
from .arguments import DEFAULT_RANK
from .delivery import Writer, deliver, noting_warnings
from .pictures import picture_format, write_plot
from .reading import InputFile, model_options, read_input
from .spreadsheets import Row, as_cells, check_spreadsheet, write_csv, write_workbook
from .subsets import choose_subset, list_names, read_sample_table, split_item
from .targets import beside_input, check_targets, existing_inputs


def _as_cell(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _list_rows(result: Calibration, data: Gathered) -> Iterator[Row]:
    """Yield the header, and a row for each sample and analyte."""
    known = result._known
    further = data.labels.annotations_of(0) if data.labels else {}
    header = ["sample", "analyte", "known", "estimate", "low", "high", "detection limit"]
    yield [*header, *further, "sample detection limit"]
    columns = map(as_cells, (list_names(data, 0), *further.values()))
    for i, (name, *notes) in enumerate(zip(*columns, strict=True)):
        for a, line in enumerate(result._lines):
            figures = known.values[i, a], *result._table[:, i, a], line.detection_limit
            own_limit = _as_cell(result._limits[i, a])
            yield [name, known.names[a], *map(_as_cell, figures), *notes, own_limit]


def _save(path: str, result: Calibration, data: Gathered, summary: str) -> None:
    if path.lower().endswith(".csv"):
        write_csv(path, _list_rows(result, data))
    elif path.lower().endswith(".xlsx"):
        lines = ([line] for line in summary.splitlines())
        write_workbook(path, [("amounts", _list_rows(result, data)), ("summary", lines)])
    else:
        labels = Labels(("sample", "analyte"), (list_names(data, 0), np.array(result._known.names)))
        variables = dict(zip(("estimate", "low", "high"), result._table, strict=True))
        limits = np.array([line.detection_limit for line in result._lines])
        write(
            path,
            variables
            | {
                "known": result._known.values,
                "detection_limit": limits,
                "sample_detection_limit": result._limits,
                "level": result.level,
                "labels": label_structs(labels),
            },
        )


def _name_samples(data: Gathered) -> Gathered:
    """Return the data with a name for each sample, which is its number if it had none."""
    labels = data.labels or Labels.blank(len(data.shape))
    named = replace(labels, coordinates=(list_names(data, 0), *labels.coordinates[1:]))
    return Gathered(data.array, named)


def _read_table(path: str, arguments: Namespace, whole: Gathered, kept: Gathered) -> Any:
    """Return a table's numbers for the samples, without the rows of those that were left out."""
    table = read_sample_table(path, arguments, whole).read_amounts()
    names = as_coordinates(table.index)
    require_distinct(names, path)
    samples = list_names(whole, 0)
    rows = match_labels(names, samples).rows[~np.isin(samples, list_names(kept, 0))]
    return table.iloc[np.delete(np.arange(len(table)), rows[rows >= 0])]


def _fit_internal_standard(arguments: Namespace, whole: InputFile) -> Any:
    """Return the fit of the range that ``--internal-standard`` gives, in place of ``--keep``'s."""
    window = arguments.internal_standard
    mode = split_item(window, "internal-standard", whole.data)[0]
    others = [own for own in arguments.keep or () if split_item(own, "keep", whole.data)[0] != mode]
    subset = choose_subset(whole, {}, Namespace(**vars(arguments) | {"keep": [*others, window]}))
    data = _name_samples(subset.given.data)
    options = {"constraints": "nonneg", "inference": "variational", "random_state": arguments.seed}
    if arguments.model == "parafac2":
        return pparafac2(data, **options)
    return pcp(data, "stable" if len(data.shape) > 2 else 1, **options)


def _read_internal_standard(
    arguments: Namespace, whole: InputFile, kept: Gathered, known: Any
) -> tuple[Any, Any]:
    """Return what ``calibrate`` takes as its internal standard, and the known amounts beside it."""
    source = arguments.internal_standard
    if source is None:
        return None, known
    if source in known.columns:
        return known[source], known.drop(columns=source)
    if os.path.exists(source):
        return _read_table(source, arguments, whole.data, kept), known
    if not re.fullmatch(r".+=.*:.*", source):
        raise ValueError(
            f"--internal-standard is {source!r}, which is not a range such as time=3.7:3.8, nor a "
            f"file, nor one of the columns {list_some(as_coordinates(known.columns))}."
        )
    return _fit_internal_standard(arguments, whole), known


def _calibrate(
    arguments: Namespace, data: Gathered, known: Any, internal: Any, options: dict[str, Any]
) -> Calibration:
    options = {k: v for k, v in options.items() if k != "noise" or v != "homoscedastic"}
    shared = {"level": arguments.level, "internal_standard": internal}
    if arguments.model == "parafac2":
        options = {"constraints": "nonneg", "inference": "variational"} | options
        rank: Any = "auto" if arguments.rank is DEFAULT_RANK else arguments.rank
        return calibrate(pparafac2(data, rank, **options), known, **shared)
    return calibrate(data, known, arguments.rank, n_blocks=arguments.blocks, **shared, **options)


def run(arguments: Namespace) -> None:
    path = arguments.known or arguments.table
    output = arguments.output or beside_input(arguments.file, "_amounts.csv")
    inputs = existing_inputs(arguments, path, arguments.groups)
    inputs += filter(os.path.exists, filter(None, [arguments.internal_standard]))
    check_targets({"output": output, "plot": arguments.plot}, inputs, arguments.force)
    if not output.lower().endswith((".mat", ".csv", ".xlsx")):
        raise ValueError(about(output, "amounts are written as .csv, .xlsx or .mat."))
    if output.lower().endswith(".xlsx"):
        check_spreadsheet(output)
    if arguments.plot is not None:
        picture_format(arguments.plot)
    with noting_warnings() as noted:
        whole = read_input(arguments).made_full()
        given, options, notes = choose_subset(whole, model_options(arguments, whole), arguments)
        data = _name_samples(given.data)
        known = _read_table(path, arguments, whole.data, data)
        if not arguments.quiet:
            print(
                f"Calibrating {given.name} ({size_text(given.shape)})", *notes, sep="\n", flush=True
            )
        internal, known = _read_internal_standard(arguments, whole, data, known)
        result = _calibrate(arguments, data, known, internal, options)
    summary = "\n".join([result.summary(), *notes, *noted])
    save = partial(_save, result=result, data=data, summary=summary)
    writers: dict[str, Writer] = {output: save}
    if arguments.plot is not None:
        writers[arguments.plot] = partial(write_plot, result.plot)
    deliver(writers, save, result.summary(), arguments.quiet)
