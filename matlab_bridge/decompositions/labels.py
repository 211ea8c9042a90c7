"""Names and coordinates of the modes, to and from our struct.

MATLAB and Octave disagree on non-ASCII text, and doubles cannot hold every date. So each is stored
twice: in a form to use in MATLAB, and as integers that are read back.
"""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np

from tensorly_pbtd.io.labels import Labels

from ..matfile.values import cell
from .fields import Fields

_MOST_TEXTS = 10_000  # a longer cell is slow to write, and nears the limit on items to read
_DATENUM_1970 = 719_529
_UNIT = re.compile(r"([1-9][0-9]{0,8})?(Y|M|W|D|h|m|s|ms|us|ns|ps|fs|as)|")


def _encoded(texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    parts = [text.encode("utf-8", "surrogatepass") for text in texts]
    return np.frombuffer(b"".join(parts), np.uint8), np.array([len(p) for p in parts], float)


def label_struct(name: str, values: np.ndarray | None) -> dict[str, Any]:
    label: dict[str, Any] = {
        "name": _readable(name),
        "name_utf8": _encoded([name])[0],
        "type": "none",
        **dict.fromkeys(("values", "utf8", "utf8_lengths", "ticks")),
        "tick_unit": "",
    }
    if values is None:
        return label
    if values.dtype.kind == "M":
        days = (values.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
        return label | {
            "type": "date",
            "values": days[:, None] + _DATENUM_1970,
            "ticks": values.astype(np.int64)[:, None],
            "tick_unit": values.dtype.name.removeprefix("datetime64").strip("[]"),
        }
    if values.dtype.kind != "U":
        return label | {"type": "number", "values": values[:, None]}
    texts = values.tolist()
    label["utf8"], label["utf8_lengths"] = _encoded(texts)
    shown = cell(map(_readable, texts), (-1, 1)) if len(texts) <= _MOST_TEXTS else None
    return label | {"type": "text", "values": shown}


def _readable(text: str) -> str:
    """Without the letters that a v7 file cannot hold as one char each."""
    return re.sub("[\0\ud800-\udfff\U00010000-\U0010ffff]", "?", text)


def label_structs(labels: Labels | None) -> list[dict[str, Any]] | None:
    if labels is None:
        return None
    structs = list(map(label_struct, labels.names, labels.coordinates))
    for mode, struct in enumerate(structs):
        if (numbers := labels.numbers_of(mode)) is not None:
            struct["numbers"] = numbers.astype(float)[:, None]
        if annotations := labels.annotations_of(mode):
            struct["annotations"] = [label_struct(*pair) for pair in annotations.items()]
    return structs


def _decoded(label: Fields, name: str, lengths: list[int] | None = None) -> list[str]:
    data = label.whole(name, None if lengths is None else sum(lengths), most=255)
    ends = [0, *itertools.accumulate(lengths or [len(data)])]
    raw = data.astype(np.uint8).tobytes()
    try:
        return [raw[a:b].decode("utf-8", "surrogatepass") for a, b in itertools.pairwise(ends)]
    except UnicodeDecodeError:
        label.require(False, name, "is not UTF-8")
        raise


def read_coordinates(label: Fields, length: int) -> np.ndarray | None:
    kind = label.text("type", ("none", "number", "text", "date"))
    if kind == "number":
        return label.stored("values", length)
    if kind == "text":
        return np.array(_decoded(label, "utf8", label.whole("utf8_lengths", length).tolist()))
    if kind == "date":
        unit = label.text("tick_unit")
        ticks = label.stored("ticks", length)
        label.require(_UNIT.fullmatch(unit), "tick_unit", "is not a unit of time")
        label.require(ticks.dtype == np.int64, "ticks", "is not int64")
        return ticks.view(f"M8[{unit}]" if unit else "M8")
    return None


def _read_annotations(label: Fields, length: int) -> dict[str, np.ndarray]:
    found = {}
    for column in label.structs("annotations") if "annotations" in label else ():
        values = read_coordinates(column, length)
        column.require(values is not None, "type", "is 'none'")
        found[_decoded(column, "name_utf8")[0]] = np.asarray(values)
    return found


def read_labels(struct: Fields, shape: tuple[int, ...]) -> Labels | None:
    if not struct.has("labels"):
        return None
    labels = struct.structs("labels", len(shape))
    names = tuple(_decoded(label, "name_utf8")[0] for label in labels)
    numbers = tuple(
        label.whole("numbers", length, least=-(2**53)) if "numbers" in label else None
        for label, length in zip(labels, shape, strict=True)
    )
    annotations = tuple(map(_read_annotations, labels, shape))
    coordinates = tuple(map(read_coordinates, labels, shape))
    return Labels(names, coordinates, numbers, annotations * any(annotations))
