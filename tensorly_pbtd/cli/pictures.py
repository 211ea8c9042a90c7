"""Figures as files, with no screen."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matlab_bridge.matfile.atomic import replacing
from matlab_bridge.matfile.errors import about


def require_matplotlib(flag: str) -> None:
    try:
        import matplotlib
    except ImportError as error:
        raise ImportError(f"{flag} needs Matplotlib. Run: pip install matplotlib") from error
    matplotlib.use("Agg")


def picture_format(path: str) -> str:
    """Return the format that ``path`` names, after a trial of it on a small figure."""
    require_matplotlib("--plot")
    from matplotlib.figure import Figure

    extension = Path(path).suffix[1:].lower()
    figure = Figure(figsize=(1, 1))
    if extension not in figure.canvas.get_supported_filetypes():
        raise ValueError(about(path, "the name has no picture format. Use .png, .pdf or .svg."))
    figure.text(0, 0, "a")
    try:
        figure.savefig(io.BytesIO(), format=extension)
    except Exception as error:  # such as .pgf without LaTeX
        raise ValueError(about(path, f"this format cannot be written here: {error}")) from error
    return extension


def write_plot(draw: Callable[[], Any], path: str) -> None:
    import matplotlib.pyplot as plt

    extension = picture_format(path)
    figure = draw()
    try:
        with replacing(path) as file:
            figure.savefig(file, format=extension, dpi=150)
    finally:
        plt.close(figure)
