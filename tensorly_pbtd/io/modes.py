"""Which modes of two labelled things belong together, and whether they go by their labels."""

from __future__ import annotations

from .labels import Labels
from .matching import match_labels

#: The share of a mode's labels that an axis must have, to be taken for that mode. Numbers such as
#: days and subjects have a few in common by chance.
_LEAST_SHARE = 0.5


def go_by_position(one: Labels | None, mode: int, other: Labels | None, other_mode: int) -> bool:
    """Return whether two modes' slices are to be matched by position, and not by label.

    That is so if either has no coordinates. It is also so if either has only pandas' default
    numbers, unless the other's coordinates pair off with those.
    """
    if one is None or other is None:
        return True
    values = one.coordinates[mode]
    others = other.coordinates[other_mode]
    if values is None or others is None:
        return True
    has_default = one.is_counted(mode) or other.is_counted(other_mode)
    return has_default and not match_labels(values, others).pairs_off


def _match_names(given: Labels, wanted: Labels) -> dict[int, int]:
    """Return the mode of ``wanted`` for each mode of ``given`` whose name both have once."""
    return {
        mode: wanted.names.index(name)
        for mode, name in enumerate(given.names)
        if given.is_named(mode) and wanted.names.count(name) == given.names.count(name) == 1
    }


def _match_rest(known: dict[int, int], given: Labels, wanted: Labels) -> list[int]:
    """Return all modes. Those not ``known`` go from the last backwards, as in broadcasting."""
    rest = [mode for mode in range(len(given.names)) if mode not in known]
    free = [mode for mode in range(len(wanted.names)) if mode not in known.values()]
    modes = known | dict(zip(reversed(rest), reversed(free), strict=False))
    return [modes[mode] for mode in range(len(given.names))]


def modes_in(given: Labels, wanted: Labels) -> list[int]:
    """Return, for each mode of ``given``, the mode of ``wanted`` that it stands for.

    Modes are matched by name where they can be, and otherwise as in broadcasting.
    """
    return _match_rest(_match_names(given, wanted), given, wanted)


def _measure_overlap(given: Labels, axis: int, wanted: Labels, mode: int) -> float:
    """Return the share of all their labels that both have, or zero if that says nothing."""
    is_default = given.is_counted(axis) and wanted.is_counted(mode)
    if is_default or go_by_position(given, axis, wanted, mode):
        return 0.0
    values = given.coordinates[axis]
    others = wanted.coordinates[mode]
    assert values is not None and others is not None
    matching = match_labels(values, others)
    if matching.is_found.mean() <= _LEAST_SHARE:
        return 0.0
    return matching.is_found.sum() / (len(others) + len(matching.strangers))


def find_modes(given: Labels, wanted: Labels, usual: list[int] | None = None) -> list[int]:
    """Return the mode of ``wanted`` for each axis of ``given``: by name, or else by its labels.

    An axis goes to the mode that has most of its labels. Where that does not tell, it goes to its
    ``usual`` mode, which by default is the one that broadcasting gives.
    """
    known = _match_names(given, wanted)
    for axis in range(len(given.names)):
        if axis in known:
            continue
        first = (usual or _match_rest(known, given, wanted))[axis]
        free = [mode for mode in range(len(wanted.names)) if mode not in known.values()]
        overlaps = {mode: _measure_overlap(given, axis, wanted, mode) for mode in free}
        best = max(free, key=lambda mode: (overlaps[mode], mode == first))
        if overlaps[best] or usual:
            known[axis] = best
    return _match_rest(known, given, wanted)
