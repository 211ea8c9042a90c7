"""Each mode's name and values, and the horizontal axis that shows them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from ..runtime.backends import to_host
from ..structure.checks import as_mode
from ._canvas import LETTER, font_size, literal, shortened, size_of, wrapped
from ._view import View

_SHORT, _SHORT_WITH_VALUES = 12, 5  # the longest modes that get bars
_LONGEST_LABEL = 18
_LINE, _SMALLEST_FONT = 1.1, 5.5  # a line's height over the font's size; points that can be read
_ALIKE = 0.9  # the correlation between the loadings of two modes that have the same slices
_ROUGH = 1.5  # squared changes of slope over squared slopes; independent samples give three
_WIDE_RANGE = 100.0  # below this ratio a linear axis still shows the small values


@dataclass(frozen=True, eq=False)
class Mode:
    """``values`` are numbers, dates or strings; None stands for 0, 1, 2 and so on.

    ``is_unordered`` says that the slices are samples whose neighbours mean nothing.
    """

    number: int
    name: str
    length: int
    values: np.ndarray | None
    is_unordered: bool = False

    @property
    def is_continuous(self) -> bool:
        if self.values is None:
            return True
        if self.values.dtype.kind not in "iufM":
            return False
        return bool(np.isfinite(self.values).all()) and len(np.unique(self.values)) == self.length

    @property
    def suits_lines(self) -> bool:
        short = _SHORT if self.values is None else _SHORT_WITH_VALUES
        return self.is_continuous and self.length > short and not self.is_unordered

    @property
    def is_geometric(self) -> bool:
        """Whether it spans decades in steps of about one ratio, as a series of doses does."""
        values = np.sort(self.positions)
        if values.dtype.kind == "M" or values[0] <= 0 or values[-1] < _WIDE_RANGE * values[0]:
            return False
        plain, logs = (np.diff(v).max() / np.ptp(v) for v in (values, np.log(values)))
        return bool(logs < plain)

    @property
    def positions(self) -> np.ndarray:
        """Where a line's points go."""
        if self.values is None or not self.is_continuous:
            return np.arange(self.length)
        return self.values

    def texts(self) -> list[str]:
        values: np.ndarray = np.arange(self.length) if self.values is None else self.values
        if values.dtype.kind == "M":
            return list(np.datetime_as_string(values, unit="auto"))
        return [f"{value:g}" if values.dtype.kind == "f" else str(value) for value in values]


def _by_mode(given: Any, names: Sequence[str], argument: str) -> dict[int, Any]:
    if given is None:
        return {}
    if isinstance(given, Mapping):
        pairs = [(as_mode(key, len(names), argument, names), value) for key, value in given.items()]
    elif isinstance(given, str) or not np.iterable(given):
        raise TypeError(f"{argument} must be a list or a dict by mode, but is {given!r}.")
    elif len(pairs := list(enumerate(given))) != len(names):
        raise ValueError(
            f"{argument} has {len(pairs)} items for {len(names)} modes. Give one for each mode, "
            "or a dict from some modes to theirs."
        )
    return {mode: value for mode, value in pairs if value is not None}


def read_modes(view: View, mode_names: Any, axis_values: Any) -> list[Mode]:
    """The arguments where given, and otherwise the labels that the fit kept."""
    labels = view.labels
    order = len(view.shape)
    names = list(labels.names) if labels else [f"mode {n}" for n in range(order)]
    values: list[np.ndarray | None] = list(labels.coordinates) if labels else [None] * order
    values = [None if labels and labels.is_counted(n) else own for n, own in enumerate(values)]
    for n, name in _by_mode(mode_names, names, "mode_names").items():
        names[n] = str(name)
    for n, given in _by_mode(axis_values, names, "axis_values").items():
        array = to_host(given)
        if array.ndim == 2 and 1 in array.shape:  # MATLAB's vectors
            array = array.ravel()
        if array.shape != (view.shape[n],):
            raise ValueError(
                f"axis_values for {names[n]!r} must be {view.shape[n]} values, but have shape "
                f"{array.shape}."
            )
        if array.dtype == object and all(hasattr(value, "toordinal") for value in array):
            days = dates.num2date(dates.date2num(array))  # in one time zone
            array = np.array([day.replace(tzinfo=None) for day in days], "datetime64[us]")
        values[n] = array
    return [
        Mode(n, names[n], view.shape[n], values[n], _is_unordered(view, n, values[n]))
        for n in range(order)
    ]


def are_twins(view: View, one: int, other: int) -> bool:
    """Return whether two modes have the same slices, as those of a network do."""
    first, second = (view.terms.factors[n] - view.terms.factors[n].mean(0) for n in (one, other))
    if first.shape != second.shape:
        return False
    cosines = np.abs(np.sum(first * second, axis=0)).sum()
    return bool(cosines >= _ALIKE * np.linalg.norm(first, axis=0) @ np.linalg.norm(second, axis=0))


def _is_unordered(view: View, mode: int, values: np.ndarray | None) -> bool:
    """Return whether the mode holds samples that are only numbered, and whose loadings jump."""
    fit = view.fit
    if (fit and mode in fit.smooth_modes) or (values is not None and values.dtype.kind in "fM"):
        return False
    refits = fit and fit.bootstrap
    if not are_twins(view, mode, refits.mode if refits and not refits.are_runs else 0):
        return False
    loadings = view.terms.factors[mode]
    steps = np.diff(loadings, axis=0)
    # Samples that are sorted by group are level, but their steps are as rough as any.
    return bool(np.sum(np.diff(steps, axis=0) ** 2) > _ROUGH * np.sum(steps**2))


class _Thinned(ticker.Locator):
    """As many of the ticks as fit when the figure is drawn, if each needs ``room`` points."""

    def __init__(self, ax: Axes, ticks: np.ndarray, room: float) -> None:
        self._ax = ax
        self._ticks = ticks
        self._room = room

    def __call__(self) -> list[float]:
        low, high = sorted(self._ax.get_xlim())
        gap = self._room * (high - low) / max(size_of(self._ax)[0], 1)
        kept: list[float] = []
        for tick in self._ticks[(low <= self._ticks) & (self._ticks <= high)].tolist():
            if not kept or tick - kept[-1] >= gap:
                kept.append(tick)
        return kept


def label_categories(ax: Axes, texts: Sequence[str]) -> None:
    """Label the positions 0, 1, 2 and so on. A run of equal labels gets one, in its middle."""
    starts = np.array([i for i, text in enumerate(texts) if i == 0 or text != texts[i - 1]])
    centres = (starts + np.append(starts[1:], len(texts)) - 1) / 2
    shown = shortened(texts, _LONGEST_LABEL)
    size = font_size("xtick.labelsize")
    longest = max(map(len, shown))
    room = size * (LETTER * longest + 0.6)
    pitch = size_of(ax)[0] / len(texts) * np.diff(centres).min(initial=len(texts))
    if longest > 2 and room > 0.9 * pitch:
        ax.tick_params(axis="x", labelrotation=90)
        if _SMALLEST_FONT <= pitch / _LINE < size:  # smaller letters, rather than every second name
            ax.tick_params(axis="x", labelsize=(size := 0.9 * pitch / _LINE))
        room = _LINE * size

    def text_at(x: float, _: Any) -> str:
        if 0 <= round(x) < len(shown):
            return literal(shown[round(x)])
        return ""

    ax.set_xlim(-0.6, len(texts) - 0.4)
    ax.xaxis.set_major_locator(_Thinned(ax, centres, room))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(text_at))
    if len(starts) < len(texts) and len(starts) <= _SHORT:
        for start in starts[1:]:
            ax.axvline(start - 0.5, color="0.8", linewidth=0.8, zorder=0)


def label_mode(ax: Axes, mode: Mode, as_line: bool) -> None:
    width = size_of(ax)[0]
    ax.set_xlabel(literal(wrapped(mode.name, 0.75 * width)))
    counted = mode.values is None and mode.length > _SHORT
    if not (counted or (as_line and mode.is_continuous)):
        label_categories(ax, mode.texts())
        return
    ax.margins(x=0.01)
    if mode.is_geometric:
        ax.set_xscale("log")
        return
    digits = 6 if mode.positions.dtype.kind == "M" else len(f"{np.abs(mode.positions).max():g}")
    room = (LETTER * min(digits, 6) + 1.5) * font_size("xtick.labelsize")
    count = int(np.clip(width / room, 2, 8))
    if mode.positions.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=max(count + 1, 6))
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        whole = mode.positions.dtype.kind != "f"
        ax.xaxis.set_major_locator(ticker.MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole))
