"""Several data sets on the same samples: their names, and the alignment of their samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..runtime.libraries import is_instance
from ..runtime.notices import warn
from ..structure.checks import as_mode, is_whole
from .labels import Labels, get_own_labels, list_some
from .matching import find_rows, require_distinct
from .modes import go_by_position
from .reading import Input

#: A data set's name: its key in a dict, or its position in a list.
Name = int | str
#: Below this share of the smallest data set, samples in common suggest labels that do not match.
_FEW_IN_COMMON = 0.5


def read_data_sets(tensors: Any) -> dict[Name, Any]:
    """Return the data sets by name. Those of a list are numbered."""
    if is_instance(tensors, "xarray", "Dataset"):
        tensors = tensors.data_vars
    if isinstance(tensors, Mapping):
        return {int(name) if is_whole(name) else str(name): own for name, own in tensors.items()}
    if isinstance(tensors, list | tuple):
        return dict(enumerate(tensors))
    raise TypeError(
        f"tensors must be a list, a dict or an xarray Dataset, but is a {type(tensors).__name__}."
    )


def split_by_name(value: Any, names: Sequence[Name], argument: str) -> dict[Name, Any]:
    """Return a dict's values by the data sets' names. Its keys may also be their positions."""
    known: dict[Name, Name] = dict(enumerate(names))
    known |= {name: name for name in names}
    strangers = [key for key in value if key not in known]
    if strangers:
        raise ValueError(f"{argument} names {strangers[0]!r}, but the data sets are {list(names)}.")
    return {known[key]: own for key, own in value.items()}


def find_shared_modes(shared: Any, inputs: Mapping[Name, Input]) -> list[int]:
    """Return the mode of the samples in each data set.

    ``shared`` is one mode for all, or a dict by data set. Its default of 0 gives way to the name of
    a dimension, if that is the only name that all have and it comes first in some data set.
    """
    common = set.intersection(*(set(given.names) for given in inputs.values()))
    # Our own placeholders and xarray's say nothing about a mode.
    common = {name for name in common if not name.startswith(("mode ", "dim_"))}
    if is_whole(shared) and shared == 0 and len(common) == 1:
        (common_name,) = common
        if any(given.names[0] == common_name for given in inputs.values()):
            shared = common_name

    if isinstance(shared, Mapping):
        by_name = split_by_name(shared, list(inputs), "shared")
    else:
        by_name = dict.fromkeys(inputs, shared)
    return [
        as_mode(by_name.get(name, 0), len(given.shape), f"shared, for {name!r},", given.names)
        for name, given in inputs.items()
    ]


def list_sample_labels(
    labels: Sequence[Labels | None], modes: Sequence[int]
) -> list[np.ndarray | None]:
    """Return each data set's labels along its mode of the samples, or None if it has none.

    pandas' default numbers count if another data set has the same numbers in another order.
    """
    own = [get_own_labels(each, mode) for each, mode in zip(labels, modes, strict=True)]
    labelled = [n for n, values in enumerate(own) if values is not None]
    for n, (each, mode) in enumerate(zip(labels, modes, strict=True)):
        if each and any(not go_by_position(each, mode, labels[k], modes[k]) for k in labelled):
            own[n] = each.coordinates[mode]
    return own


def _number_samples(labels: Mapping[Name, np.ndarray]) -> list[np.ndarray]:
    """Return a number for each sample of each data set, which is the same for the same label."""
    n_numbered = 0
    places: list[np.ndarray] = []
    for name, own in labels.items():
        require_distinct(own, f"Data set {name!r}")
        rows = np.full(len(own), -1)
        for (other, other_labels), other_rows in zip(labels.items(), places, strict=False):
            found = find_rows(other_labels, own, f"Data set {other!r}", f"data set {name!r}")
            # A sample keeps its first match, and no two share one.
            is_found = (found >= 0) & (rows < 0) & ~np.isin(other_rows[found], rows)
            rows[is_found] = other_rows[found[is_found]]

        is_new = rows < 0
        rows[is_new] = n_numbered + np.arange(np.sum(is_new))
        n_numbered = max(n_numbered, rows.max() + 1)
        places.append(rows)
    return places


def align_samples(inputs: Mapping[Name, Input], modes: Sequence[int]) -> list[np.ndarray]:
    """Return, for each data set, the places of its samples among those of all data sets.

    ``modes`` has each one's mode of the samples. If all have equally many samples and no labels
    disagree, they are matched by position. Otherwise all need labels, and the samples are numbered
    in the order in which they first appear.
    """
    lengths = {}
    labels = {}
    each = list_sample_labels([given.labels for given in inputs.values()], modes)
    for (name, given), mode, own in zip(inputs.items(), modes, each, strict=True):
        lengths[name] = given.shape[mode]
        if own is not None:
            labels[name] = own

    known = list(labels.values())
    labels_agree = all(np.array_equal(own, known[0]) for own in known)
    if labels_agree and len(set(lengths.values())) == 1:
        return [np.arange(length) for length in lengths.values()]
    if len(labels) < len(inputs):
        raise ValueError(
            f"The data sets' samples cannot be aligned, since not all have labels, and their order "
            f"or their numbers differ: {lengths}. Label each one's samples, or give all the same "
            "samples with NaN for those that are absent."
        )
    return _number_samples(labels)


def require_overlap(
    inputs: Mapping[Name, Input], modes: Sequence[int], rows: Sequence[np.ndarray]
) -> None:
    """Refuse a data set that shares no sample with another, and warn of one that shares few.

    ``rows`` is from ``align_samples``.
    """
    counts = np.bincount(np.concatenate(rows))
    fewest = min(map(len, rows))
    each = list_sample_labels([given.labels for given in inputs.values()], modes)
    for name, own_labels, own in zip(inputs, each, rows, strict=True):
        labels = np.asarray(own_labels)
        is_shared = counts[own] > 1
        if 0 < is_shared.sum() < _FEW_IN_COMMON * fewest:
            warn(
                f"Data set {name!r} has only {is_shared.sum()} of its {len(own)} samples in common "
                f"with the others, which lack {list_some(labels[~is_shared])}. What is shared "
                "rests on those alone. Check their labels."
            )
        if not is_shared.any():
            raise ValueError(
                f"Data set {name!r} has no sample in common with the others. Its own are "
                f"{list_some(labels)}. Check their labels, and the mode that shared names."
            )
