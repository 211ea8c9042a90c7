"""The samples' groups, and loadings that are sorted and coloured by them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..io.groups import MOST_GROUPS, locate_groups
from ..io.labels import Labels
from ._canvas import literal, shortened, tidy
from ._modes import Mode, are_twins, label_categories
from ._styles import PALETTE
from ._view import View

_MARKERS = "os^Dv"
_LONGEST_NAME = 20


@dataclass(frozen=True, eq=False)
class Groups:
    """``codes`` has each slice's place in ``names``. They hold for each of ``modes``."""

    names: list[str]
    codes: np.ndarray
    modes: tuple[int, ...]

    def colour(self, code: int) -> Any:
        if len(self.names) <= len(PALETTE):
            return PALETTE[code]
        return colormaps["tab20"](2 * code % 20 + code // 10 % 2)  # the strong ones first

    def scatter(self, ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
        """Draw a point for each slice, and a legend."""
        for code, name in enumerate(shortened(self.names, _LONGEST_NAME)):
            own = self.codes == code
            marker = _MARKERS[code % len(_MARKERS)]
            # A legend skips a label that begins with an underscore.
            label = f" {literal(name)}" if name.startswith("_") else literal(name)
            ax.plot(
                x[own],
                y[own],
                marker,
                color=self.colour(code),
                alpha=0.8,
                markersize=5,
                label=label,
            )
        ax.legend(
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize="small",
            ncols=1 + len(self.names) // 16,
        )


def read_plot_groups(
    group: Any, labels: Labels | None, shape: Sequence[int], mode: int = 0
) -> Groups | None:
    """Return the groups along ``mode``, or along the one that their name, labels or number show."""
    if group is None:
        return None
    mode, values = locate_groups(group, labels, shape, mode)
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) > MOST_GROUPS:
        raise ValueError(
            f"group has {len(distinct)} different labels, and only {MOST_GROUPS} can be told "
            "apart. Bin them, as pandas.cut does."
        )
    return Groups(Mode(mode, "", len(distinct), distinct).texts(), codes, (mode,))


def read_view_groups(view: View, group: Any) -> Groups | None:
    if (groups := read_plot_groups(group, view.labels, view.shape)) is None:
        return None
    own = groups.modes[0]
    modes = tuple(n for n in range(len(view.shape)) if n == own or are_twins(view, n, own))
    return Groups(groups.names, groups.codes, modes)


def draw_lanes(ax: Axes, view: View, mode: Mode, blocks: Sequence[int], groups: Groups) -> None:
    """Draw each column as a row of bars, scaled to its own range, with the groups side by side."""
    n = mode.number
    rows = np.argsort(groups.codes, kind="stable")
    series = [(t, k, at) for t in blocks for k, at in enumerate(view.columns[t][n])]
    x = np.arange(mode.length)
    ends = view.factor_interval(n)
    zeros = []
    colours = [groups.colour(code) for code in groups.codes[rows]]
    for lane, (*_, at) in enumerate(series):
        values = view.terms.factors[n][rows, at]
        low = min(values.min(), 0)
        high = max(values.max(), 0)
        unit = 0.85 / (high - low or 1)
        zeros.append(zero := -lane - low * unit)
        ax.bar(x, values * unit, 1.0 if len(x) > 60 else 0.85, zero, color=colours, linewidth=0)
        ax.axhline(zero, color="0.6", linewidth=0.5)
        if ends is not None:
            bars = np.clip(zero + ends[:, rows, at] * unit, -lane - 0.07, 0.92 - lane)
            ax.vlines(x, *bars, color="black", linewidth=min(30 / len(x), 0.8), alpha=0.6)
    ax.set_yticks(zeros, [str(t) if view.is_cp else f"{t}, {k}" for t, k, _ in series])
    ax.set(xlabel=literal(mode.name), ylabel="component" if view.is_cp else "block, column")
    label_categories(ax, [groups.names[code] for code in groups.codes[rows]])
    tidy(ax)
