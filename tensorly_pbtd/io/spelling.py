"""Labels that are spelt in two ways: which are surely the same, and which only look alike."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from ..runtime.notices import warn

#: The endings of the files that hold one sample. A log often lists the samples by their files.
_FILE_ENDING = re.compile(
    r"\.(?:csv|tsv|tab|txt|dat|asc|prn|sp|arw|xls[xm]?|ods|npy|rds|nii|nii\.gz|cdf|mat|raw|d)$"
)
#: Zeros that pad a whole number. Those after a decimal mark are digits like any other.
_PADDING = re.compile(r"(?<![0-9])(?<![0-9][.,])0+(?=[0-9])")
#: What R puts before a column's name that begins with a digit.
_R_PREFIX = re.compile(r"^x(?=[0-9])")


def as_written(labels: np.ndarray) -> list[str]:
    """Return the labels as text, so that 3, 3.0 and "3" are the same."""
    if labels.dtype.kind == "M":
        return list(np.datetime_as_string(labels, "auto"))
    if labels.dtype.kind == "f":
        return [str(label + 0).removesuffix(".0") for label in labels]  # adding turns -0 to 0
    return [str(label).strip() for label in labels]


def _fold_letters(label: str) -> str:
    """Return the label without regard to its case, its spacing or its letters' width."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def simplify_spelling(label: str) -> str:
    """Return what is left without case, spacing, padding zeros and a file's ending.

    Labels from two sources that differ only in those are taken to be the same.
    """
    return _PADDING.sub("", _FILE_ENDING.sub("", _fold_letters(label)))


def strip_punctuation(label: str) -> str:
    """Return the letters and digits alone. Labels that agree in those may be the same, or not."""
    return _R_PREFIX.sub("", re.sub(r"[\W_]", "", simplify_spelling(label)))


def warn_of_look_alikes(source: str, labels: np.ndarray | None, along: str | None = None) -> None:
    """Warn of labels of one source that differ only in case, spacing, width or a final full stop.

    They are the slices of the mode named ``along``, or else the names of groups.
    """
    if labels is None or labels.dtype.kind != "U":
        return
    outcome = ", which are kept as separate groups"
    if along is not None:
        outcome = f" along {along!r}, which are kept as separate slices"
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels.tolist()):
        other = spellings.setdefault(_fold_letters(label).rstrip("."), label)
        if other != label:
            warn(
                f"{source} has both {other!r} and {label!r}{outcome}. If they mean the same, "
                "spell them alike."
            )
            return
