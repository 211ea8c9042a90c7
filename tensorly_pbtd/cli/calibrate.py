"""``pbtd calibrate``: fit standards and unknowns, and write each sample's amounts."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from matlab_bridge.decompositions.labels import label_structs
from matlab_bridge.matfile.errors import about
from matlab_bridge.matfile.values import size_text
from matlab_bridge.matfile.write import write

from .. import calibrate
from ..io.labels import Labels, as_coordinates
from ..io.matching import match_labels, require_distinct
from ..io.stacking import Gathered
from ..results.calibration import Calibration
from .delivery import Writer, deliver, noting_warnings
from .pictures import picture_format, write_plot
from .reading import model_options, read_input
from .spreadsheets import Row, as_cells, check_spreadsheet, write_csv, write_workbook
from .subsets import choose_subset, list_names, read_sample_table
from .targets import beside_input, check_targets, existing_inputs


def _list_rows(result: Calibration, data: Gathered) -> Iterator[Row]:
    known = result._known
    further = data.labels.annotations_of(0) if data.labels else {}
    yield ["sample", "analyte", "known", "estimate", "low", "high", "detection limit", *further]
    for name, *notes, i in zip(
        *map(as_cells, (list_names(data, 0), *further.values())), range(data.shape[0]), strict=True
    ):
        for a, line in enumerate(result._lines):
            figures = known.values[i, a], *result._table[:, i, a], line.detection_limit
            yield [
                name,
                known.names[a],
                *(None if np.isnan(v) else float(v) for v in figures),
                *notes,
            ]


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
                "level": result.level,
                "labels": label_structs(labels),
            },
        )


def run(arguments: Namespace) -> None:
    path = arguments.known or arguments.table
    output = arguments.output or beside_input(arguments.file, "_amounts.csv")
    inputs = existing_inputs(arguments, path, arguments.groups)
    check_targets({"output": output, "plot": arguments.plot}, inputs, arguments.force)
    if not output.lower().endswith((".mat", ".csv", ".xlsx")):
        raise ValueError(about(output, "amounts are written as .csv, .xlsx or .mat."))
    if output.lower().endswith(".xlsx"):
        check_spreadsheet(output)
    if arguments.plot is not None:
        picture_format(arguments.plot)
    with noting_warnings() as noted:
        whole = read_input(arguments).made_full()
        known = read_sample_table(path, arguments, whole.data).read_amounts()
        given, options, notes = choose_subset(whole, model_options(arguments, whole), arguments)
        names = as_coordinates(known.index)
        require_distinct(names, path)
        samples = list_names(whole.data, 0)
        rows = match_labels(names, samples).rows[~np.isin(samples, list_names(given.data, 0))]
        known = known.iloc[np.delete(np.arange(len(known)), rows[rows >= 0])]  # less the dropped
        if not arguments.quiet:
            print(
                f"Calibrating {given.name} ({size_text(given.shape)})", *notes, sep="\n", flush=True
            )
        options = {k: v for k, v in options.items() if k != "noise" or v != "homoscedastic"}
        labels = given.data.labels or Labels.blank(len(given.shape))
        named = replace(labels, coordinates=(list_names(given.data, 0), *labels.coordinates[1:]))
        data = Gathered(given.data.array, named)
        result = calibrate(
            data, known, arguments.rank, arguments.level, n_blocks=arguments.blocks, **options
        )
    summary = "\n".join([result.summary(), *notes, *noted])
    save = partial(_save, result=result, data=data, summary=summary)
    writers: dict[str, Writer] = {output: save}
    if arguments.plot is not None:
        writers[arguments.plot] = partial(write_plot, result.plot)
    deliver(writers, save, result.summary(), arguments.quiet)
