"""Cores as Hinton diagrams, and CP weights as bars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ._canvas import LETTER, font_size, size_of, tidy
from ._modes import label_categories
from ._styles import core_colour, style_of
from ._view import View

_GAP = 0.5  # between slices, in cells
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def draw_weights(ax: Axes, view: View, blocks: Sequence[int]) -> None:
    for place, t in enumerate(blocks):
        ax.bar(place, view.terms.core[t], 0.7, **style_of(view, t).bar())
    ends = view.core_interval()
    if ends is not None:
        low, high = ends[:, blocks]
        ax.errorbar(
            range(len(blocks)),
            (low + high) / 2,
            (high - low) / 2,
            fmt="none",
            color="black",
            linewidth=1,
            capsize=min(4, 40 / len(blocks)),
        )
    label_categories(ax, [str(t) for t in blocks])
    if len(blocks) < 3:
        ax.set_xlim(len(blocks) / 2 - 2, len(blocks) / 2 + 1)
    ax.set(xlabel="component", ylabel="weight")
    tidy(ax)


def _slice_corners(shape: tuple[int, ...], cells: float) -> np.ndarray:
    """The top left corner of each slice, in cells, in rows of at most ``cells``.

    With four modes or more, a row runs along the last mode if that fits.
    """
    count = math.prod(shape[2:])
    pitch = np.array([shape[1], shape[0]]) + _GAP
    across = max(int((cells + _GAP) / pitch[0]), 1)
    if len(shape) > 3 and 1 < shape[-1] <= across:
        across = shape[-1]
    else:
        across = math.ceil(count / math.ceil(count / across))
    rows, columns = np.divmod(np.arange(count), across)
    return np.column_stack([columns, rows]) * pitch


def _arrange(
    shapes: Sequence[tuple[int, ...]], titles: Sequence[str], width: float, cell: float, font: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """Set the blocks like words on a page: their slices' corners, and the size of it all."""
    placed = []
    x = 0.0
    y = 0.0
    extent = np.zeros(2)
    for shape, title in zip(shapes, titles, strict=True):
        corners = cell * _slice_corners(shape, width / cell)
        size = corners.max(0) + cell * np.array([shape[1], shape[0]])
        wide = max(size[0], LETTER * font * len(title))
        if x and x + wide > width:
            x = 0.0
            y = extent[1] + 0.6 * font
        origin = np.array([x, y + 1.8 * font])
        placed.append(origin + corners)
        extent = np.maximum(extent, origin + np.array([wide, size[1]]))
        x += wide + max(1.5 * font, cell)
    return placed, extent


def _squares(ax: Axes, centres: np.ndarray, sides: np.ndarray, **style: Any) -> None:
    ax.add_collection(PolyCollection(list(centres[:, None] + sides * _CORNERS), **style))


def draw_cores(ax: Axes, view: View, blocks: Sequence[int]) -> None:
    """All blocks share one scale: a square's area is its element's share of the largest."""
    cores = [view.core(t) for t in blocks]
    titles = [f"block {t}: {core.shape}" for t, core in zip(blocks, cores, strict=True)]
    cores = [core.squeeze() if core.squeeze().ndim == 2 else core for core in cores]
    shapes = [core.shape for core in cores]
    width, height = size_of(ax)
    font = 0.9 * font_size()
    foot = 3.2 * font_size()  # room for the key
    for cell in np.geomspace(44, 0.2, 70):
        if cell < 6:  # crowded: the titles give way too
            titles = [str(t) for t in blocks] if len(blocks) > 4 else titles
            font = 0.98 * font
        placed, extent = _arrange(shapes, titles, width, cell, font)
        if extent[0] <= width and extent[1] + foot <= height:
            break
    largest = max(np.abs(core).max() for core in cores) or 1.0
    for t, core, title, corners in zip(blocks, cores, titles, placed, strict=True):
        colour = core_colour(view, t)
        size = cell * np.array(core.shape[1::-1])
        values = core.reshape(*core.shape[:2], -1)
        row, column, part = np.indices(values.shape).reshape(3, -1)
        centres = corners[part] + cell * (np.column_stack([column, row]) + 0.5)
        sides = 0.88 * cell * np.sqrt(np.abs(values) / largest).reshape(-1, 1, 1)
        _squares(ax, corners + size / 2, size, facecolors="0.93", linewidths=0)
        _squares(
            ax,
            centres,
            sides,
            facecolors=["white" if value < 0 else colour for value in values.ravel()],
            edgecolors=colour,
            linewidths=np.minimum(sides.ravel() / 5, 1.2),
            label=view.name(t),
        )
        ax.text(corners[0, 0], corners[0, 1] - 0.3 * font, title, fontsize=font, va="bottom")
    key = f"Area: magnitude, up to {largest:.3g}\nHollow: negative"
    ax.text(0, extent[1] + 0.25 * foot, key, fontsize="small", color="0.35", va="top")
    wide = max(extent[0], LETTER * 0.85 * font_size() * key.index("\n"))
    spare = max(width - wide, 0) / 2 + 1
    ax.set(xlim=(-spare, wide + spare), ylim=(extent[1] + foot, 0), xticks=[], yticks=[])
    ax.set_aspect("equal", anchor="N")
    ax.set_frame_on(False)
