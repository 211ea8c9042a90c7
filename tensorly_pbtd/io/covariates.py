"""What else is known of each sample, such as its age, as columns of a regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.backends import to_host
from ..runtime.libraries import is_instance
from .groups import find_coordinate, read_groups
from .labels import Labels


def _split_columns(covariates: Any, labels: Labels, length: int) -> dict[Any, Any]:
    """Return each covariate by its name, in the form that it was given."""
    if isinstance(covariates, str):
        covariates = [covariates]
    is_short_list = isinstance(covariates, list | tuple) and len(covariates) != length
    if is_short_list and all(isinstance(item, str) for item in covariates):
        return {name: find_coordinate(name, labels, "covariates")[1] for name in covariates}
    if is_instance(covariates, "pandas", "DataFrame"):
        if labels.names[0] in covariates.columns:
            covariates = covariates.set_index(labels.names[0])
        return dict(covariates.items())
    if isinstance(covariates, Mapping) and not any(map(np.isscalar, covariates.values())):
        return dict(covariates)
    if not isinstance(covariates, Mapping) and np.ndim(covariates) == 2:
        if is_instance(covariates, "xarray", "DataArray"):
            return dict(covariates.to_pandas().items())
        return {f"covariate {n}": column for n, column in enumerate(to_host(covariates).T)}
    return {getattr(covariates, "name", None) or "covariate": covariates}


def read_covariates(covariates: Any, labels: Labels, length: int) -> dict[str, np.ndarray]:
    """Return a value for each sample of each covariate. ``labels`` are the samples' alone."""
    if covariates is None:
        return {}
    columns = {}
    for name, given in _split_columns(covariates, labels, length).items():
        values = read_groups(given, f"The covariate {name!r}", labels, 0, length)
        if str(getattr(given, "dtype", None)) == "category":
            values = values.astype(str)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise ValueError(f"The covariate {name!r} has an infinite value.")
        columns[str(name)] = values
    return columns


def code_covariates(columns: Mapping[str, np.ndarray], length: int) -> np.ndarray:
    """Return numbers and dates as one column each, and text as a column for each of its labels."""
    coded = [np.zeros((length, 0))]
    for values in columns.values():
        if values.dtype.kind in "biufMm":
            coded.append(values.astype(float)[:, None])
        else:
            coded.append(values[:, None] == np.unique(values))
    return np.hstack(coded)
