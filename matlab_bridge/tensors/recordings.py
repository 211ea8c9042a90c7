"""FieldTrip's and EEGLAB's structs, as channels x time x trials."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tensorly_pbtd.io.labels import Labels
from tensorly_pbtd.io.stored import as_dask
from tensorly_pbtd.runtime.libraries import dask_array_module
from tensorly_pbtd.runtime.memory import require_memory

from ..matfile.errors import Refusal
from ..matfile.nodes import Node
from ..matfile.values import matlab_shape, size_text
from .labels import named, text_of, vector_of
from .sources import Source, plain, read_sizes, reshaped, stacked

_NAMES = ("channel", "time", "trial")
#: The words of FieldTrip's ``dimord``: the mode's name, and the field that labels it.
_DIMENSIONS = {
    "chan": ("channel", "label"),
    "time": ("time", "time"),
    "freq": ("frequency", "freq"),
}
_DIMENSIONS |= {"rpt": ("trial", ""), "subj": ("subject", "")}
_REPEATS = ("rpt", "rpttap", "subj")
#: The fields whose modes FieldTrip knows by their name, whatever the struct's ``dimord`` says.
_KNOWN_FIELDS = ("avg", "var", "dof", "trial", "individual", "cov", "crsspctrm")
_SAME_TIME = 0.01  # of a sample


def is_fieldtrip(fields: Collection[str]) -> bool:
    return "trial" in fields and ("label" in fields or "time" in fields)


def is_eeglab(fields: Collection[str]) -> bool:
    return all(name in fields for name in ("data", "nbchan", "pnts", "trials"))


def _labels(shape: tuple[int, ...], channels: Any, times: Any) -> Labels:
    trials = np.arange(1, shape[-1] + 1)
    return named(_NAMES[: len(shape)], (channels, times, trials)[: len(shape)])


def _common_times(time: Node | None, length: int) -> np.ndarray | None:
    """None if the trials do not have the same ones, as when they were cut from one recording."""
    if time is None or time.kind != "cell":
        return vector_of(time, length)
    items = [item for _, item in time.children()]
    if not items or any(item.kind != "numeric" or item.size != length for item in items):
        return None
    first, *others = (item.read(verify=False).ravel() for item in items)
    time.verify()
    slack = _SAME_TIME * np.ptp(first) / max(length - 1, 1)
    if all(np.abs(own - first).max() <= slack for own in others):
        return first
    return None


def fieldtrip(prefix: str, fields: Mapping[str, Node]) -> Source | None:
    path = f"{prefix}trial"
    cell = fields["trial"]
    trials = [item for _, item in cell.children()] if cell.kind == "cell" else []
    if not trials or not all(item.is_array and len(item.shape) == 2 for item in trials):
        return None
    first = plain(f"{path}{{1}}", trials[0])
    if len({item.shape for item in trials}) > 1:
        lengths = [item.shape[1] for item in trials]
        odd = next(n for n, item in enumerate(trials) if item.shape != first.shape)
        refusal = (
            f"the trials in {path} have unequal lengths or channels: {path}{{1}} is "
            f"{size_text(first.shape)}, and {path}{{{odd + 1}}} {size_text(trials[odd].shape)}. "
            "Cut them to one length with ft_redefinetrial, or pad them with NaN."
        )
        padded = (first.shape[0], max(lengths), len(trials))
        return replace(first, variable=path, shape=padded, refusal=refusal)
    if (source := first if len(trials) == 1 else stacked(path, cell, least_axes=1)) is None:
        return None
    shape = source.shape

    def labels() -> Labels:
        channels = vector_of(fields.get("label"), shape[0])
        return _labels(shape, channels, _common_times(fields.get("time"), shape[1]))

    if len(shape) <= len(_NAMES):
        return replace(source, labels=labels)
    return source


def _words(node: Node | None) -> list[str]:
    text = None if node is None else text_of(node)
    if text:
        return re.sub(r"[{}()]", "", text).split("_")
    return []


def _possible_dimords(field: str, fields: Mapping[str, Node]) -> Iterator[list[str]]:
    """Yield the field's own ``dimord``, or else what the struct's and the field's name imply."""
    if own := _words(fields.get(f"{field}dimord")):
        yield own
    elif words := _words(fields.get("dimord")):
        single = [word for word in words if word not in _REPEATS]
        repeats = [word for word in words if word in _REPEATS] or ["rpt"]
        if field == "cov":
            single = words = ["chan", "chan"]
        elif field == "crsspctrm" and "labelcmb" in fields:
            single, words = (
                ["chancmb" if w == "chan" else w for w in own] for own in (single, words)
            )
        yield from (words, single, repeats + single) if field in _KNOWN_FIELDS else (words,)


def dimord_labels(field: str, shape: tuple[int, ...], fields: Mapping[str, Node]) -> Labels | None:
    """Return the labels of one of FieldTrip's averages or spectra, if its sizes agree with them."""
    for words in _possible_dimords(field, fields):
        names, sources = zip(*(_DIMENSIONS.get(word, (word, "")) for word in words), strict=True)
        sizes = (*shape, *(1,) * (len(words) - len(shape)))  # MATLAB drops trailing ones
        vectors = [vector_of(fields.get(own), n) for own, n in zip(sources, sizes, strict=False)]
        known = [own in fields for own in sources]
        fits = len(words) == len(sizes) and [v is not None for v in vectors] == known
        if fits and all(known[len(shape) :]):
            return named(names[: len(shape)], vectors[: len(shape)])
    return None


def _samples_file(set_path: str, stated: str) -> str:
    """Only ever beside the set: any folder in the name is that of another computer."""
    folder = os.path.dirname(set_path)
    name = re.split(r"[/\\]", stated)[-1]
    if not name.lower().endswith(".fdt"):
        raise Refusal(f"its samples are in {name!r}, not in an .fdt file. Save the set again.")
    # As in EEGLAB: once files are renumbered, the stated name is that of another set's samples.
    stem = os.path.splitext(set_path)[0]
    for path in (f"{stem}.fdt", f"{stem}.FDT", os.path.join(folder, name)):
        if "\0" not in path and os.path.isfile(path):
            return path
    raise Refusal(f"its samples are in {name}, which is not beside it. Copy both files together.")


def _external(path: str, node: Node, shape: tuple[int, ...], set_path: str) -> Source:
    dtype = np.dtype("<f4")
    n_bytes = 4 * math.prod(shape)

    def load(lazy: bool) -> Any:
        file = _samples_file(set_path, text_of(node) or "")
        if (found := os.path.getsize(file)) != n_bytes:
            raise Refusal(
                f"{os.path.basename(file)} has {found:,} bytes, but {size_text(shape)} samples "
                f"take {n_bytes:,}. It is truncated, or belongs to another set."
            )
        if lazy:
            mapped = np.memmap(file, dtype, "r", shape=shape, order="F")
            chunked = as_dask(mapped)
            if chunked is None:
                return dask_array_module().from_array(mapped)
            return chunked
        require_memory(n_bytes, f"the array in {file}", "Pass lazy=True.")
        return np.fromfile(file, dtype).astype(np.float32, copy=False).reshape(shape, order="F")

    return Source(path, shape, np.dtype(np.float32), load, True, node)


def eeglab(prefix: str, fields: Mapping[str, Node], set_path: str) -> Source | None:
    sizes = [read_sizes(fields[name]) or () for name in ("nbchan", "pnts", "trials")]
    if any(len(size) != 1 for size in sizes):
        return None
    path = f"{prefix}data"
    data = fields["data"]
    shape = matlab_shape(size[0] for size in sizes)
    if data.kind == "char":
        source = _external(path, data, shape, set_path)
    elif data.is_array and data.size == math.prod(shape):
        source = reshaped(plain(path, data), shape)
    else:
        return None

    def labels() -> Labels:
        channels = None
        places = fields.get("chanlocs")
        if places is not None and "labels" in places.fields and places.size == shape[0]:
            texts = [text_of(places.child(n, "labels")) for n in range(places.size)]
            channels = np.array(texts) if all(texts) else None
        return _labels(shape, channels, vector_of(fields.get("times"), shape[1]))

    return replace(source, labels=labels)
