"""Data that meet a finished fit, put in the order of that fit's labels."""

from __future__ import annotations

from dataclasses import replace

from .labels import Labels
from .matching import difference, find_order, is_in_order
from .modes import go_by_position
from .reading import Input


def align_with_fit(given: Input, fitted: Labels | None, free: int | None = None) -> Input:
    """Return the data with their slices in the fit's order, or refuse them if they have others.

    ``free`` is a mode along which the data may have other slices, or be a single slice. The labels
    of a single slice, which lack that mode, are dropped.
    """
    labels = given.labels
    modes = list(range(len(given.shape)))
    if labels is not None and len(labels.names) < len(modes) and free is not None:
        modes.remove(free)
        given = replace(given, labels=None)
    if labels is None or fitted is None:
        return given

    for axis, (mode, name) in enumerate(zip(modes, labels.names, strict=True)):
        if labels.is_named(axis) and name in fitted.names and name != fitted.names[mode]:
            raise ValueError(
                f"tensor has dimensions {labels.names}. Transpose it to the fit's {fitted.names}."
            )
        if mode == free or go_by_position(labels, axis, fitted, mode):
            continue
        values = labels.coordinates[axis]
        known = fitted.coordinates[mode]
        assert values is not None and known is not None
        order = find_order(values, known, "tensor", "the fit")
        if order is None:
            shown = name if labels.is_named(axis) else fitted.names[mode]
            raise ValueError(
                f"tensor's coordinates along {shown!r} differ from the fit's: "
                f"{difference(values, known)}. Reindex it to them, or pass its values to match by "
                "position."
            )
        if not is_in_order(order):
            given = given.take(order, mode)
    return given
