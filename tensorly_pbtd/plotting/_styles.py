"""How blocks and columns are told apart, and the legend that says so."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ._canvas import LETTER, font_size
from ._view import View

# Okabe and Ito's colours for colour-blind readers, less the yellow, which is faint on white.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#333333")
_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
_HATCHES = ("", "/////", ".....", "xxxxx", "-----", "\\" * 5)
_MARKERS = "o^sxDv"
_MOST_ENTRIES = 28


@dataclass(frozen=True)
class Style:
    """``number`` picks the colour, and a pattern once the colours run out.

    ``column`` is the place within a block of several, which then takes over the pattern.
    """

    number: int
    column: int | None = None

    @property
    def colour(self) -> str:
        return PALETTE[self.number % len(PALETTE)]

    @property
    def _round(self) -> int:
        return self.number // len(PALETTE) % len(_DASHES)

    @property
    def _pattern(self) -> int:
        if self.column is None:
            return self._round
        return self.column % len(_DASHES)

    def line(self) -> dict[str, Any]:
        marker = _MARKERS[self._round] if self.column is not None and self._round else "none"
        return {
            "color": self.colour,
            "linestyle": _DASHES[self._pattern],
            "linewidth": 1.1 if self.column else 1.5,
            "marker": marker,
            "markersize": 4,
        }

    def bar(self) -> dict[str, Any]:
        faded = self.column is not None and self._round > 0
        return {
            "facecolor": (self.colour, 0.45 if faded else 1.0),
            "hatch": _HATCHES[self._pattern],
            "edgecolor": "white",
            "linewidth": 0,
        }

    def point(self) -> dict[str, Any]:
        hollow = self.column is not None and self._round > 0
        return {
            "color": self.colour,
            "linestyle": "none",
            "marker": _MARKERS[self._pattern],
            "markerfacecolor": "white" if hollow else self.colour,
        }


def _is_lone_block(view: View) -> bool:
    return len(view.columns) == 1 and not view.is_cp


def style_of(view: View, block: int, column: int = 0) -> Style:
    """Colour by block. A lone block has the palette to itself, so its columns share it out."""
    if _is_lone_block(view):
        return Style(column)
    return Style(list(view.columns).index(block), None if view.is_cp else column)


def core_colour(view: View, block: int) -> str:
    if _is_lone_block(view):
        return "0.3"
    return style_of(view, block).colour


def _entries(view: View, blocks: Sequence[int], modes: Sequence[int]) -> dict[str, Style]:
    width = max((len(view.columns[t][n]) for t in blocks for n in modes), default=0)
    if _is_lone_block(view):
        return {f"column {k}": Style(k) for k in range(width)}
    return {view.name(t): style_of(view, t) for t in blocks}


def add_legend(
    target: Figure | Axes, view: View, blocks: Sequence[int], modes: Sequence[int], marks: set[str]
) -> None:
    """Below a figure, or within the caller's axes. ``marks`` are the kinds that were drawn."""
    entries = _entries(view, blocks, modes)
    if not 1 < len(entries) <= _MOST_ENTRIES:
        return

    def handle(style: Style) -> tuple[Any, ...]:
        parts: list[Any] = [Patch(**style.bar())] if "bar" in marks else []
        if "line" in marks:
            parts.append(Line2D([], [], **style.line()))
        if "point" in marks:
            parts.append(Line2D([], [], markersize=4, **style.point()))
        return tuple(parts)

    # While colour says it all, one swatch is enough.
    if max(style.number for style in entries.values()) < len(PALETTE):
        marks = {"bar"}
    length = 1.8 * len(marks)
    options: dict[str, Any] = {
        "fontsize": "small",
        "handlelength": length,
        "columnspacing": 1.4,
        "handler_map": {tuple: HandlerTuple(ndivide=None, pad=0.3)},
    }
    if isinstance(target, Figure):
        each = (LETTER * max(map(len, entries)) + length + 2.2) * 0.85 * font_size()
        rows = math.ceil(len(entries) / max(72 * target.get_figwidth() // each, 1))
        options.update(loc="outside lower center", frameon=False)
    else:
        rows = 6
    handles: list[Any] = [handle(style) for style in entries.values()]
    target.legend(handles, list(entries), ncols=math.ceil(len(entries) / rows), **options)
