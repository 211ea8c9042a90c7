"""The centring and scaling of the runs' columns, for variables in mixed units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...io.preprocessing import Preprocessing, first_steps
from ...io.reading import read

#: The modes across which the columns are centred: the runs, and their rows.
RUNS_AND_ROWS = (0, 1)
#: The mode that is scaled.
COLUMNS = 2


def measure_steps(
    matrices: Sequence[np.ndarray], centres: bool, scales: bool
) -> Preprocessing | None:
    """Return each column's offset and spread over all rows of all runs, if either is wanted."""
    if not (centres or scales):
        return None
    rows = read(np.vstack(matrices)[None])
    steps = first_steps(rows, RUNS_AND_ROWS if centres else (), COLUMNS if scales else None)
    # So many rows leave next to no doubt about their mean.
    return replace(steps, offset_variance=np.zeros_like(steps.offset))


def apply_steps(steps: Preprocessing | None, matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the runs as the model describes them."""
    if steps is None:
        return list(matrices)
    return [matrix / steps.spread[0] - steps.offset[0] for matrix in matrices]
