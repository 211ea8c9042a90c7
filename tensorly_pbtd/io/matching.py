"""The one rule by which two sets of labels are matched, wherever they meet.

``match_labels`` pairs labels that are equal. Of the rest, it pairs numbers that differ by rounding,
and then text that differs in its spelling alone, where neither side has another label like it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.notices import warn
from .labels import list_some
from .spelling import as_written, simplify_spelling, strip_punctuation

# Measured coordinates are often kept in float32, or printed with seven digits.
_MEASURED_TOLERANCE = 1e-6
# From here on numbers are mostly IDs, dates and times, whose seventh digit matters.
_LARGE = 1e5
# The relative error of a few operations in float64.
_DOUBLE_TOLERANCE = 1e-14
# The relative error of one rounding to float32.
_SINGLE_TOLERANCE = 2.0**-24
# Rounding that moves a point further than this share of a step could be a real shift.
_SHARE_OF_STEP = 0.1
#: The pairs of labels that a warning shows.
_EXAMPLES = 3


def _smallest_step(values: np.ndarray) -> float:
    """Return the least distance between distinct values, or infinity if there are not two."""
    return float(np.diff(np.unique(values)).min(initial=np.inf))


def _fits_float32(values: np.ndarray) -> bool:
    """Return whether float32 holds every value exactly."""
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values)


def _are_rounded(one: np.ndarray, other: np.ndarray, step: float) -> np.ndarray:
    """Return, for each pair of finite numbers, whether they differ only by rounding.

    ``step`` is the least distance between two points of either grid.
    """
    is_single = np.float32 in (one.dtype, other.dtype)
    one = one.astype(float)
    other = other.astype(float)
    if not (is_single or (one % 1).any() or (other % 1).any()):
        return np.zeros(len(one), bool)  # whole numbers have not been rounded

    was_single = _fits_float32(one) or _fits_float32(other)
    tolerance_if_large = _SINGLE_TOLERANCE if was_single else _DOUBLE_TOLERANCE
    size = np.maximum(np.abs(one), np.abs(other))
    rounding = size * np.where(size < _LARGE, _MEASURED_TOLERANCE, tolerance_if_large)
    return np.abs(one - other) <= np.minimum(rounding, _SHARE_OF_STEP * step)


def _pair_rounded(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the given number that each wanted one is but for rounding, or -1."""
    rows = np.full(len(wanted), -1)
    candidates = np.flatnonzero(np.isfinite(given))
    is_finite = np.isfinite(wanted)
    if not len(candidates):
        return rows
    candidates = candidates[np.argsort(given[candidates])]
    points = given[candidates].astype(float)
    sought = wanted[is_finite]
    nearest = candidates[np.searchsorted(points[:-1] / 2 + points[1:] / 2, sought)]
    step = min(_smallest_step(points), _smallest_step(sought.astype(float)))
    rows[is_finite] = np.where(_are_rounded(given[nearest], sought, step), nearest, -1)
    return rows


def _pair_keys(given: Sequence[object], wanted: Sequence[object]) -> np.ndarray:
    """Return the given key that equals each wanted one, or -1 if there are none or several."""
    counts = Counter(given)
    rows = {key: row for row, key in enumerate(given) if counts[key] == 1}
    return np.array([rows.get(key, -1) for key in wanted], int)


def _pair_equal(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the given label that equals each wanted one, or -1. Numbers equal their text."""
    if _are_numbers(given, wanted):  # Python compares integers with floats exactly
        keys = [[x if x == x else "nan" for x in own.tolist()] for own in (given, wanted)]
    elif given.dtype.kind == wanted.dtype.kind == "U":
        keys = [given.tolist(), wanted.tolist()]
    else:
        keys = [as_written(given), as_written(wanted)]
    if keys[0] == keys[1]:  # even labels that repeat then pair off
        return np.arange(len(given))
    return _pair_keys(*keys)


def _pair_spellings(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the given label that is spelt like each wanted one and like no other, or -1."""
    keys = [simplify_spelling(label) for label in as_written(wanted)]
    rows = _pair_keys([simplify_spelling(label) for label in as_written(given)], keys)
    counts = Counter(simplify_spelling(label) for label in set(as_written(wanted)))
    return np.where([counts[key] == 1 for key in keys], rows, -1)


def _are_numbers(*labels: np.ndarray) -> bool:
    return all(own.dtype.kind in "iuf" for own in labels)


def _find_repeated(values: np.ndarray) -> np.ndarray:
    """Return the values that occur more than once."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts > 1]


def _list_pairs(one: np.ndarray, other: np.ndarray) -> str:
    """Return the first few pairs of labels as text for a message."""
    places = range(min(len(one), _EXAMPLES))
    pairs = [f"{list_some(one[[n]])} and {list_some(other[[n]])}" for n in places]
    return ", ".join(pairs + ["..."] * (len(one) > _EXAMPLES))


@dataclass(frozen=True, eq=False)
class Matching:
    """A matching says where each wanted label stands among the given ones.

    Attributes
    ----------
    given, wanted : the two sets of labels
    rows : for each wanted label, the position of its match among the given ones, or -1
    is_exact : for each wanted label, whether it has a match that is equal to it
    """

    given: np.ndarray
    wanted: np.ndarray
    rows: np.ndarray
    is_exact: np.ndarray

    @property
    def is_found(self) -> np.ndarray:
        """Whether each wanted label has a match."""
        return self.rows >= 0

    @property
    def lacking(self) -> np.ndarray:
        """The wanted labels that have no match."""
        return self.wanted[~self.is_found]

    @property
    def strangers(self) -> np.ndarray:
        """The given labels that have no match."""
        return np.delete(self.given, self.rows[self.is_found])

    @property
    def pairs_off(self) -> bool:
        """Whether the given labels are the wanted ones, in some order."""
        return np.array_equal(np.sort(self.rows), np.arange(len(self.given)))

    def describe_difference(self) -> str:
        """Return why the given labels do not pair off with the wanted ones, for a message."""
        extra = absent_from(self.strangers, self.wanted)
        lacking = absent_from(self.lacking, self.given)
        parts = []
        if len(extra):
            parts.append(f"has {list_some(extra)}")
        if len(lacking):
            parts.append(f"lacks {list_some(lacking)}")
        if parts:
            return "it " + " and ".join(parts)

        repeated = _find_repeated(self.given)
        if not len(repeated):
            repeated = _find_repeated(self.wanted)
        return f"repeated labels ({list_some(repeated)}) cannot be paired"

    def warn_of_guesses(self, name: str, other: str) -> None:
        """Warn of matches that are not exact, and of labels without one that look alike.

        ``name`` and ``other`` are what the owners of the given and the wanted labels are called.
        """
        is_guess = self.is_found & ~self.is_exact
        if is_guess.any():
            cause = "rounding"
            if not _are_numbers(self.given, self.wanted):
                cause = "case, spacing, leading zeros or a file's ending"
            pairs = _list_pairs(self.given[self.rows[is_guess]], self.wanted[is_guess])
            n_exact = f"only {self.is_exact.sum()}" if self.is_exact.any() else "none"
            warn(
                f"{name} and {other} have {n_exact} of their labels in common as they are written. "
                f"These {is_guess.sum()} pairs are matched, since they differ only in {cause}: "
                f"{pairs}. Write them alike to be sure."
            )
        if len(self.lacking) and not _are_numbers(self.given, self.wanted):
            strangers = self.strangers
            alike = {strip_punctuation(key): n for n, key in enumerate(as_written(strangers))}
            rows = np.array([alike.get(strip_punctuation(k), -1) for k in as_written(self.lacking)])
            if (rows >= 0).any():
                pairs = _list_pairs(strangers[rows[rows >= 0]], self.lacking[rows >= 0])
                warn(
                    f"{name} and {other} have labels that look alike, but are not matched: "
                    f"{pairs}. If they mean the same, write them alike."
                )


def match_labels(given: np.ndarray, wanted: np.ndarray) -> Matching:
    """Return the match of each wanted label.

    A given label that repeats is the match of none, unless both sides run in step.
    """
    rows = _pair_equal(given, wanted)
    is_exact = rows >= 0
    if is_exact.all() or not len(given):
        return Matching(given, wanted, rows, is_exact)

    if _are_numbers(given, wanted):
        near = _pair_rounded(given, wanted)
    else:
        near = _pair_spellings(given, wanted)
    is_in_step = near.min() >= 0 and np.array_equal(given[near], given)
    if is_in_step:
        return Matching(given, wanted, np.arange(len(given)), is_exact)
    is_taken = np.isin(near, rows[is_exact]) | np.isin(given[near], _find_repeated(given))
    return Matching(given, wanted, np.where(is_exact | is_taken, rows, near), is_exact)


def find_order(given: np.ndarray, wanted: np.ndarray, name: str, other: str) -> np.ndarray | None:
    """Return the index that puts the given labels in the wanted order, or None if none does.

    A difference in spelling is warned of, with the ``name`` and ``other`` of the labels' owners.
    Two whole grids that agree but for rounding need no warning.
    """
    matching = match_labels(given, wanted)
    if not matching.pairs_off:
        return None
    if not _are_numbers(given, wanted):
        matching.warn_of_guesses(name, other)
    return matching.rows


def find_rows(
    index: np.ndarray, wanted: np.ndarray, name: str, other: str = "the tensor"
) -> np.ndarray:
    """Return the row of ``index`` that has each wanted sample, or -1 where none has it.

    A sample that ``index`` repeats is refused, unless ``index`` equals ``wanted``. ``name`` and
    ``other`` are what messages call the owners of the two.
    """
    matching = match_labels(index, wanted)
    if not matching.pairs_off:
        require_distinct(index, name)
    matching.warn_of_guesses(name, other)
    return matching.rows


def require_distinct(samples: np.ndarray, name: str) -> None:
    """Refuse a list of samples, which is called ``name``, if it has one twice."""
    for label, count in Counter(as_written(samples)).items():
        if count > 1:
            raise ValueError(f"{name} lists the sample {label!r} twice.")


def difference(given: np.ndarray, wanted: np.ndarray) -> str:
    """Return why ``given`` labels do not pair off with ``wanted`` ones, for a message."""
    return match_labels(given, wanted).describe_difference()


def is_in_order(positions: np.ndarray) -> bool:
    """Return whether the positions are 0, 1, 2 and so on, so that taking them changes nothing."""
    return np.array_equal(positions, np.arange(len(positions)))


def absent_from(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return those of ``values`` that are not among ``others``."""
    if values.dtype.kind == others.dtype.kind == "M":  # their units may differ
        return values[~np.isin(values, others)]
    known = set(others.tolist())
    return values[[value not in known for value in values.tolist()]]
