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
from .posterior import FactorPosterior, Posterior, structure


class Loadings(NamedTuple):
    """A table of one mode's loadings, with a row for each of its slices.

    Attributes
    ----------
    name : str
        The mode's name.
    labels : (I,) array
        The label of each row, or its number if it has none.
    numbers : (I,) array or None
        If only a part of the mode was fitted, each slice's number in the whole.
    columns : list of str
        The heading of each column of ``values``.
    values : (I, len(columns)) array
        The means, and then their standard deviations. After ``scale``, the same follows for amounts
        in the data's own units.
    annotations : mapping of str to (I,) arrays
        Further coordinates along the mode, such as a treatment.
    """

    name: str
    labels: np.ndarray
    numbers: np.ndarray | None
    columns: list[str]
    values: np.ndarray
    annotations: Mapping[str, np.ndarray]


def _get_labels(fit: Fit) -> Labels:
    """Return the fit's labels, or blank ones if it has none."""
    return fit.labels or Labels.blank(len(fit.shape))


def _get_scaled_mode(fit: Fit) -> int | None:
    if fit.preprocessing:
        return fit.preprocessing.scale
    return None


def name_columns(fit: Fit, mode: int) -> list[str]:
    """Return a heading for each column of the mode's factor, in the words of the fit's model."""
    ranks = fit.posterior.block_ranks
    if fit.model == "cp":
        return [f"component {t}" for t in range(len(ranks))]
    if fit.model == "tucker":
        return [f"column {column}" for column in range(ranks[0][mode])]
    return [f"block {t} column {c}" for t, rank in enumerate(ranks) for c in range(rank[mode])]


def _tabulate_mode(fit: Fit, mode: int, q: FactorPosterior) -> Loadings:
    """Return the table of one mode, whose posterior as users see it is ``q``."""
    # Each kind of value has a suffix for its headings, a mean and a standard deviation.
    kinds = {"": (q.mean, q.std)}
    scaled_mode = _get_scaled_mode(fit)
    if mode == scaled_mode:
        kinds[" unscaled"] = unscale_loadings(fit, mode)
    if mode == 0 and fit.model == "cp" and scaled_mode is not None:
        kinds[" fmax"] = find_peak_intensities(fit, mode)

    names = name_columns(fit, mode)
    headings = []
    values = []
    for suffix, (mean, std) in kinds.items():
        headings += [f"{name}{suffix}" for name in names]
        headings += [f"{name}{suffix} std" for name in names]
        values += [mean, std]

    labels = _get_labels(fit)
    coordinates = labels.coordinates[mode]
    row_labels = np.arange(len(q.mean)) if coordinates is None else coordinates.copy()
    return Loadings(
        name=labels.names[mode],
        labels=row_labels,
        numbers=labels.numbers_of(mode),
        columns=headings,
        values=np.hstack(values),
        annotations=labels.annotations_of(mode),
    )


def loadings_of(fit: Fit) -> list[Loadings]:
    """Return a table of loadings and their standard deviations for each mode."""
    return [_tabulate_mode(fit, mode, q) for mode, q in enumerate(fit.marginals.factors)]


def tabulate_matrices(fit: Fit) -> Loadings:
    """Return the blocks' matrices as a long table, with a row for each of their entries.

    The first mode of the matrices labels the rows, and the others become annotations.
    """
    mode = require_single_mode(fit)
    moments = measure_matrices(fit, mode)
    first, *others = (table for n, table in enumerate(loadings_of(fit)) if n != mode)
    positions = np.indices(moments.shape[2:]).reshape(1 + len(others), -1)
    names = [f"block {t}" for t in range(moments.shape[1])]
    annotations = {
        table.name: table.labels[index] for table, index in zip(others, positions[1:], strict=True)
    }
    return Loadings(
        name=first.name,
        labels=first.labels[positions[0]],
        numbers=None,
        columns=[*names, *(f"{name} std" for name in names)],
        values=moments.reshape(2 * len(names), -1).T,
        annotations=annotations,
    )


def frame_of(table: Loadings, kind_of_bars: str) -> Any:
    """Return the table as a ``DataFrame``, with the source of its error bars in ``attrs``."""
    require_tables("to_pandas", ("pandas",))
    import pandas as pd

    frame = pd.DataFrame(table.values, pd.Index(table.labels, name=table.name), table.columns)
    for name, values in table.annotations.items():
        frame.insert(frame.shape[1], name, values.copy(), allow_duplicates=True)
    frame.attrs["error_bars"] = kind_of_bars
    return frame


def frames_of(fit: Fit) -> list[Any]:
    """Return a ``DataFrame`` of loadings for each mode."""
    return [frame_of(table, fit.kind_of_bars) for table in loadings_of(fit)]


def _claim_name(name: str, taken: set[str]) -> str:
    """Return a form of the name that is not in ``taken``, and add it there.

    The form is one that NetCDF and Zarr allow. To them a slash, for one, means a folder.
    """
    name = re.sub(r"[/\\\0-\x1f]", "_", name).strip()
    if not re.match(r"\w", name):
        name = f"_{name}"
    while name in taken:
        name += "_"
    taken.add(name)
    return name


class _DatasetParts:
    """These parts are the contents of an ``xarray.Dataset``, under names that do not clash.

    The user's own names are claimed first, so it is ours that give way.

    Attributes
    ----------
    taken : set of str
        The names in use.
    modes : list of str
        The name of each mode's dimension.
    coordinates, variables : dict
        The arguments of ``xarray.Dataset``, so far.
    """

    def __init__(self, labels: Labels) -> None:
        self.taken = set[str]()
        self.modes = [self.claim(name) for name in labels.names]
        annotations = tuple(
            {self.claim(name): values for name, values in own.items()} for own in labels.annotations
        )
        renamed = replace(labels, names=tuple(self.modes), annotations=annotations)
        self.coordinates = renamed.for_xarray()
        self.taken |= set(self.coordinates)
        self.variables: dict[str, Any] = {}

    def claim(self, name: str) -> str:
        """Return a free form of the name, which is then in use."""
        return _claim_name(name, self.taken)

    def add(self, name: str, dims: Any, mean: np.ndarray, std: np.ndarray) -> None:
        """Add a copy of the mean as a variable, and one of the standard deviation beside it."""
        self.variables[self.claim(name)] = (dims, mean.copy())
        self.variables[self.claim(f"{name}_std")] = (dims, std.copy())


def _add_weights(parts: _DatasetParts, posterior: Posterior) -> list[str]:
    """Add a CP model's weights, and return each mode's dimension of columns. All share one."""
    component = parts.claim("component")
    parts.add("weights", component, posterior.core.mean, posterior.core.std)
    return [component] * len(parts.modes)


def _add_core(parts: _DatasetParts, posterior: Posterior) -> list[str]:
    """Add the dense core and each column's block, and return each mode's dimension of columns."""
    layout = structure(posterior)
    require_dense_core(layout.widths)
    columns = [parts.claim(f"{name}_column") for name in parts.modes]
    mean = np.zeros(layout.widths)
    std = np.zeros(layout.widths)
    mean[tuple(layout.element_columns)] = posterior.core.mean
    std[tuple(layout.element_columns)] = posterior.core.std
    parts.add("core", columns, mean, std)
    for name, column, blocks in zip(parts.modes, columns, layout.column_blocks, strict=True):
        parts.coordinates[parts.claim(f"{name}_block")] = (column, blocks.copy())
    return columns


def _add_amounts(parts: _DatasetParts, fit: Fit, columns: list[str]) -> None:
    """Add those of the unscaled loadings, the blocks' matrices and ``fmax`` that the fit has."""
    names = parts.modes
    scaled_mode = _get_scaled_mode(fit)
    if scaled_mode is not None:
        name = names[scaled_mode]
        dims = (name, columns[scaled_mode])
        parts.add(f"{name}_loadings_unscaled", dims, *unscale_loadings(fit, scaled_mode))
    if fit.model == "btd":
        mode = find_single_mode(fit)
        if mode is not None:
            spanned = [name for n, name in enumerate(names) if n != mode]
            parts.add("matrices", (columns[mode], *spanned), *measure_matrices(fit, mode))
    if fit.model == "cp":
        parts.add("fmax", (names[0], columns[0]), *find_peak_intensities(fit, 0))


def dataset_of(fit: Fit) -> Any:
    """Return the whole decomposition as an ``xarray.Dataset`` that can be saved as NetCDF."""
    require_tables("to_xarray", ("xarray",))
    import xarray

    posterior = fit.marginals
    parts = _DatasetParts(_get_labels(fit))
    if fit.model == "cp":
        columns = _add_weights(parts, posterior)
    else:
        columns = _add_core(parts, posterior)
    for name, column, q in zip(parts.modes, columns, posterior.factors, strict=True):
        parts.coordinates[column] = np.arange(q.mean.shape[1])
        parts.add(f"{name}_loadings", (name, column), q.mean, q.std)
    _add_amounts(parts, fit, columns)

    facts = {
        "model": fit.model,
        "likelihood": fit.likelihood.name,
        "elbo": fit.elbo,
        "relative_error": fit.relative_error,
        "error_bars": fit.kind_of_bars,
    }
    attributes = {key: value for key, value in facts.items() if value is not None}
    return xarray.Dataset(parts.variables, parts.coordinates, attributes)
