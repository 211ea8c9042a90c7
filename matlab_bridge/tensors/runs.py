"""A cell of matrices of unequal length, which is how MATLAB's PARAFAC2 takes its data."""

from __future__ import annotations

import numpy as np

from ..matfile.errors import FilePath, Refusal
from ..matfile.files import open_mat
from ..matfile.nodes import Node
from ..matfile.paths import listing


def _find_varying_axis(node: Node) -> int | None:
    """Return the one axis along which a cell's matrices differ, if it is such a cell."""
    if node.kind != "cell" or node.size < 2 or node.size != max(node.shape):
        return None
    items = [node.child(index) for index in range(node.size)]
    if not all(item.is_array and len(item.shape) == 2 for item in items):
        return None
    varying = np.flatnonzero(np.ptp([item.shape for item in items], axis=0))
    if len(varying) == 1:
        return int(varying[0])
    return None


def read_unequal_runs(path: FilePath, variable: str | None) -> np.ndarray | None:
    """Return the cell as runs x varying rows x columns, padded with NaN; None if there is none."""
    with open_mat(path) as file:
        nodes = file.variables if variable is None else {variable: file.find(variable)}
        axes = {
            name: axis
            for name, node in nodes.items()
            if (axis := _find_varying_axis(node)) is not None
        }
        if len(axes) > 1:
            raise Refusal(
                f"there are several cells of runs: {listing(axes)}. Name one with `variable`."
            )
        if not axes:
            return None
        name, axis = axes.popitem()
        runs = [np.moveaxis(nodes[name].child(k).read(), axis, 0) for k in range(nodes[name].size)]
    length = max(map(len, runs))
    return np.array(
        [
            np.pad(1.0 * run, ((0, length - len(run)), (0, 0)), constant_values=np.nan)
            for run in runs
        ]
    )
