"""``pbtd fit``: check where the results go, fit, and write them."""

from __future__ import annotations

import importlib.util
import io
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tensorly as tl
from tensorly.cp_tensor import CPTensor

from tensorly_pbtd import pbtd, pcp, ptucker, select_rank

from ..decompositions.load_save import load_decomposition, save_decomposition
from ..matfile.atomic import replacing
from ..matfile.errors import about
from ..matfile.values import size_text
from .reading import model_options, read_input
from .targets import check_target, existing_inputs, same_file

FUNCTIONS: dict[str, Callable[..., Any]] = {"btd": pbtd, "cp": pcp, "tucker": ptucker}
_PACKAGES = {"pytorch": "torch", "jax": "jax"}


def _plot_format(path: str) -> str:
    """The format that ``path`` names, after a trial of it on a small figure."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("--plot needs Matplotlib. Run: pip install matplotlib") from error
    matplotlib.use("Agg")
    extension, figure = Path(path).suffix[1:].lower(), Figure(figsize=(1, 1))
    if extension not in figure.canvas.get_supported_filetypes():
        raise ValueError(about(path, "the name has no picture format. Use .png, .pdf or .svg."))
    figure.text(0, 0, "a")
    try:
        figure.savefig(io.BytesIO(), format=extension)
    except Exception as error:  # such as .pgf without LaTeX
        raise ValueError(about(path, f"this format cannot be written here: {error}")) from error
    return extension


def _save_plot(fit: Any, path: str, extension: str) -> None:
    import matplotlib.pyplot as plt

    figure = fit.plot()
    try:
        with replacing(path) as file:
            figure.savefig(file, format=extension, dpi=150)
    finally:
        plt.close(figure)


def _structure(arguments: Namespace, init: Any) -> tuple[str, Any]:
    """The model and the rank. Where no option says otherwise, they are those of ``init``."""
    model, rank = arguments.model, arguments.rank
    if rank == "stable":
        return model or "cp", rank
    if init is None or rank or arguments.blocks or arguments.max_rank:
        return model or "btd", rank or "auto"
    if isinstance(init, CPTensor) and model in (None, "cp"):
        return "cp", init.rank
    if model in (None, "btd") and len(init.block_ranks) > 1:
        return "btd", init.block_ranks
    widths = tuple(min(factor.shape) for factor in init.factors)
    return model or "btd", max(widths) if model == "cp" else widths


def _fit(arguments: Namespace) -> Any:
    init = None if arguments.init is None else load_decomposition(arguments.init)
    tensor, name, lazy = read_input(arguments.file, arguments.variable)
    if init is not None and tuple(init.shape) != tuple(tensor.shape):
        sizes = f"a {size_text(init.shape)} tensor, but {name} is {size_text(tensor.shape)}"
        raise ValueError(about(arguments.init, f"it decomposes {sizes}. Give another --init."))
    options = model_options(arguments, len(tensor.shape))
    if not arguments.quiet:
        where = ", read from disk in chunks" if lazy else ""
        print(f"Fitting {name} ({size_text(tensor.shape)}{where})", flush=True)
    given = {
        "n_blocks": arguments.blocks,
        "center": arguments.center,
        "scale": arguments.scale,
        "sum_to_one": arguments.sum_to_one,
        "init": init,
        "n_iter_max": arguments.max_iter,
    }
    model, rank = _structure(arguments, init)
    options |= {name: value for name, value in given.items() if value is not None}
    if (model, rank) != ("cp", "stable"):
        return FUNCTIONS[model](tensor, rank, **options)
    selection = select_rank(tensor, **options)
    if not arguments.quiet:
        print(selection.summary())
    return selection.best


def run(arguments: Namespace) -> None:
    inputs = existing_inputs(arguments, arguments.init)
    output, plot = arguments.output, arguments.plot
    if output is None:
        output = f"{os.path.splitext(arguments.file)[0]}_fit.mat"
    if output.lower().endswith(".npy"):
        raise ValueError(about(output, "the result is a MAT-file. Choose a name with .mat."))
    check_target(output, inputs, arguments.force)
    if plot is not None:
        if same_file(plot, output):
            raise ValueError(about(plot, "it is both the output and the plot. Choose another."))
        check_target(plot, inputs, arguments.force)
        extension = _plot_format(plot)
    backend = arguments.backend or tl.get_backend()
    if (package := _PACKAGES.get(backend)) and importlib.util.find_spec(package) is None:
        raise ImportError(f"--backend {backend} is not installed. Run: pip install {package}")

    with tl.backend_context(backend):
        fit = _fit(arguments)
        # First, so that neither a closed pipe nor a failed plot can lose the fit.
        save_decomposition(output, fit, arguments.layout)
        if not arguments.quiet:
            print(f"{fit.summary()}\nWrote {output}")
        if plot is not None:
            _save_plot(fit, plot, extension)
            if not arguments.quiet:
                print(f"Wrote {plot}")
