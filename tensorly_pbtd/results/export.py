"""A fit's loadings with their labels and standard deviations, as tables and as a dataset."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..io.labels import Labels
from ..runtime.libraries import require_tables
from .amounts import find_peak_intensities, unscale_loadings
from .containers import require_dense_core
from .fit import Fit
from .matrices import find_single_mode, measure_matrices, require_single_mode
from .posterior import structure


class Loadings(NamedTuple):
    """One mode. ``values`` has the means and then their standard deviations, under ``columns``.

    After ``scale``, the same follows for amounts in the data's own units.
    """

    name: str
    labels: np.ndarray
    numbers: np.ndarray | None
    columns: list[str]
    values: np.ndarray
    annotations: Mapping[str, np.ndarray]


def _labels(fit: Fit) -> Labels:
    return fit.labels or Labels.blank(len(fit.shape))


def _get_scaled_mode(fit: Fit) -> int | None:
    if fit.preprocessing:
        return fit.preprocessing.scale
    return None


def _column_names(fit: Fit, mode: int) -> list[str]:
    ranks = fit.posterior.block_ranks
    if fit.model == "cp":
        return [f"component {t}" for t in range(len(ranks))]
    if fit.model == "tucker":
        return [f"column {column}" for column in range(ranks[0][mode])]
    return [f"block {t} column {c}" for t, rank in enumerate(ranks) for c in range(rank[mode])]


def loadings_of(fit: Fit) -> list[Loadings]:
    labels = _labels(fit)
    tables = []
    for mode, q in enumerate(fit.marginals.factors):
        names = _column_names(fit, mode)
        own = labels.coordinates[mode]
        parts = {"": (q.mean, q.std)}
        if mode == _get_scaled_mode(fit):
            parts[" unscaled"] = unscale_loadings(fit, mode)
        if mode == 0 and fit.model == "cp" and _get_scaled_mode(fit) is not None:
            parts[" fmax"] = find_peak_intensities(fit, mode)
        tables.append(
            Loadings(
                labels.names[mode],
                np.arange(len(q.mean)) if own is None else own.copy(),
                labels.numbers_of(mode),
                [f"{name}{kind}{std}" for kind in parts for std in ("", " std") for name in names],
                np.hstack([values for pair in parts.values() for values in pair]),
                labels.annotations_of(mode),
            )
        )
    return tables


def tabulate_matrices(fit: Fit) -> Loadings:
    """Return the blocks' matrices as a long table, with a row for each of their entries."""
    mode = require_single_mode(fit)
    moments = measure_matrices(fit, mode)
    rows, *others = (t for n, t in enumerate(loadings_of(fit)) if n != mode)
    places = np.indices(moments.shape[2:]).reshape(1 + len(others), -1)
    names = [f"block {t}" for t in range(moments.shape[1])]
    further = {table.name: table.labels[at] for table, at in zip(others, places[1:], strict=True)}
    values = moments.reshape(2 * len(names), -1).T
    return Loadings(
        rows.name,
        rows.labels[places[0]],
        None,
        [*names, *(f"{n} std" for n in names)],
        values,
        further,
    )


def frame_of(table: Loadings, kind_of_bars: str) -> Any:
    require_tables("to_pandas", ("pandas",))
    import pandas as pd

    frame = pd.DataFrame(table.values, pd.Index(table.labels, name=table.name), table.columns)
    for name, values in table.annotations.items():
        frame.insert(frame.shape[1], name, values.copy(), allow_duplicates=True)
    frame.attrs["error_bars"] = kind_of_bars
    return frame


def frames_of(fit: Fit) -> list[Any]:
    return [frame_of(table, fit.kind_of_bars) for table in loadings_of(fit)]


def _unused(name: str, taken: set[str]) -> str:
    """Return a name that is free, and that NetCDF and Zarr allow: to them a slash is a folder."""
    name = re.sub(r"[/\\\0-\x1f]", "_", name).strip()
    name = name if re.match(r"\w", name) else f"_{name}"
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def dataset_of(fit: Fit) -> Any:
    require_tables("to_xarray", ("xarray",))
    import xarray

    posterior = fit.marginals
    labels = _labels(fit)
    taken = set[str]()
    layout = structure(posterior)
    names = [_unused(name, taken) for name in labels.names]
    annotations = tuple(
        {_unused(name, taken): values for name, values in own.items()} for own in labels.annotations
    )
    coordinates = replace(labels, names=tuple(names), annotations=annotations).for_xarray()
    taken |= set(coordinates)
    variables: dict[str, Any] = {}

    def add(name: str, dims: Any, mean: np.ndarray, std: np.ndarray) -> None:
        variables[_unused(name, taken)] = (dims, mean.copy())
        variables[_unused(f"{name}_std", taken)] = (dims, std.copy())

    if fit.model == "cp":
        columns = [_unused("component", taken)] * len(names)
        add("weights", columns[0], posterior.core.mean, posterior.core.std)
    else:
        require_dense_core(layout.widths)
        columns = [_unused(f"{name}_column", taken) for name in names]
        mean, std = core = np.zeros((2, *layout.widths))
        core[(slice(None), *layout.element_columns)] = posterior.core.mean, posterior.core.std
        add("core", columns, mean, std)
        for name, column, blocks in zip(names, columns, layout.column_blocks, strict=True):
            coordinates[_unused(f"{name}_block", taken)] = (column, blocks.copy())
    for name, column, q in zip(names, columns, posterior.factors, strict=True):
        coordinates[column] = np.arange(q.mean.shape[1])
        add(f"{name}_loadings", (name, column), q.mean, q.std)
    if (mode := _get_scaled_mode(fit)) is not None:
        dims = names[mode], columns[mode]
        add(f"{names[mode]}_loadings_unscaled", dims, *unscale_loadings(fit, mode))
    if fit.model == "btd" and (mode := find_single_mode(fit)) is not None:
        spanned = (name for n, name in enumerate(names) if n != mode)
        add("matrices", (columns[mode], *spanned), *measure_matrices(fit, mode))
    if fit.model == "cp":
        add("fmax", (names[0], columns[0]), *find_peak_intensities(fit, 0))
    facts = {"model": fit.model, "likelihood": fit.likelihood.name, "elbo": fit.elbo}
    facts |= {"relative_error": fit.relative_error, "error_bars": fit.kind_of_bars}
    return xarray.Dataset(variables, coordinates, {k: v for k, v in facts.items() if v is not None})
