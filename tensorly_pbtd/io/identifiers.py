"""Whether a table's first column of whole numbers names its samples, or is a variable."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_SAMPLES = (
    "samples?|specimen|subject|patient|participant|person|individual|donor|animal|mouse|rat|plant|"
    "run|batch|lot|vial|well|plot|site|station|file|record|name|label|barcode|accession"
)
#: A word for one sample, or a last word such as "id". "Patients" may be a count, and "lipid" only
#: ends in those letters.
_NAME_OF_SAMPLES = re.compile(
    rf"(?i:(?:{_SAMPLES})[ _.-]?(?:id|name|code|number|no\.?|nr\.?|#)?"
    r"|(?:.*[ _.#-])?(?:id|identifier|code)|[psu]id|no\.|nr\.?|#)|.*[a-z](?:ID|Id)"
)
#: Codes have at least this many digits. Shorter numbers are of one length by chance.
_LEAST_DIGITS = 3


def names_samples(header: Any) -> bool:
    """Return whether a column's header says that it holds the samples' names."""
    return bool(_NAME_OF_SAMPLES.fullmatch(str(header).strip()))


def is_one_of_a_series(headers: Sequence[Any] | np.ndarray) -> bool:
    """Return whether the first header differs from the next only in a number, as x1 and x2 do."""
    stems = {re.sub(r"[0-9]+", "0", str(header)) for header in headers[:2]}
    return len(headers) > 1 and len(stems) == 1


def are_distinct_and_whole(values: np.ndarray) -> bool:
    """Return whether a column could name the rows. One with a hole cannot."""
    return bool(np.all(values % 1 == 0)) and len(np.unique(values)) == len(values)


def _has_one_length(values: np.ndarray) -> bool:
    """Return whether all are whole numbers of several digits, and of equally many."""
    lengths = {len(f"{value:.0f}") for value in values}
    is_long = len(lengths) == 1 and min(lengths) >= _LEAST_DIGITS
    return is_long and bool(np.all(values % 1 == 0) and values.min() > 0)


def look_like_codes(first: np.ndarray, others: np.ndarray) -> bool:
    """Return whether distinct whole numbers are unlike the ``others``, a matrix, beside them.

    They are if they alone have one length, or if most of the others have decimals.
    """
    columns = [column[~np.isnan(column)] for column in others.T]
    columns = [column for column in columns if len(column)]
    n_whole = sum(np.all(column % 1 == 0) for column in columns)
    n_of_one_length = sum(map(_has_one_length, columns))
    stands_out = _has_one_length(first) and 2 * n_of_one_length < len(columns)
    return bool(stands_out or 2 * n_whole < len(columns))
