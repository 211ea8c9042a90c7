"""``pbtd fit``: check where the results go, fit, and write them."""

from __future__ import annotations

import importlib.util
import os
import secrets
import shlex
from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tensorly.cp_tensor import CPTensor

from matlab_bridge.decompositions.load_save import load_decomposition, save_decomposition
from matlab_bridge.matfile.atomic import replacing
from matlab_bridge.matfile.errors import about
from matlab_bridge.matfile.values import size_text

from .. import pbtd, pcoupled, pcp, pparafac2, ptucker, select_rank
from ..data.sparse import NeedsFullTensor
from ..io.groups import MOST_GROUPS
from .conclusions import Conclusions, check_comparison
from .delivery import Writer, deliver, noting_warnings
from .loadings import write_loadings
from .pictures import picture_format, require_matplotlib, write_plot
from .reading import InputFile, model_options, read_input
from .several import read_several
from .spreadsheets import check_spreadsheet, is_spreadsheet
from .subsets import choose_subset, list_names
from .targets import beside_input, check_targets, existing_inputs

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "btd": pbtd,
    "cp": pcp,
    "tucker": ptucker,
    "parafac2": pparafac2,
}
_PACKAGES = {"pytorch": "torch", "jax": "jax"}


def _structure(arguments: Namespace, init: Any) -> tuple[str, Any]:
    """Return the model and the rank, which by default are those of ``init``."""
    model = arguments.model
    rank = arguments.rank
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


def _get_annotations(given: InputFile) -> Mapping[str, Any]:
    if given.data.labels:
        return given.data.labels.annotations_of(0)
    return {}


def _choose_group(arguments: Namespace, columns: Mapping[str, Any]) -> str | None:
    """Return the column to colour by: the one that was named, or the first with few labels."""
    few = [name for name, values in columns.items() if len(np.unique(values)) <= MOST_GROUPS]
    if arguments.group is not None and arguments.group not in few:
        raise ValueError(
            f"--group is {arguments.group!r}, but must be a column of --groups with at most "
            f"{MOST_GROUPS} labels. Those are: {', '.join(few) or 'none'}."
        )
    return arguments.group or (few[0] if few and arguments.groups else None)


def _settle_groups(arguments: Namespace, given: InputFile) -> None:
    columns = _get_annotations(given)
    arguments.group = _choose_group(arguments, columns)
    check_comparison(arguments, columns)


def _list_running_options(arguments: Namespace) -> dict[str, Any]:
    flags = {
        "inference": "inference",
        "n_draws": "n_draws",
        "n_init": "n_init",
        "n_iter_max": "max_iter",
    }
    return {
        k: value for k, flag in flags.items() if (value := getattr(arguments, flag)) is not None
    }


def _fit(
    arguments: Namespace, given: InputFile, options: dict[str, Any], init: Any
) -> tuple[Any, Any | None]:
    """Return the result, and the evidence for it if its rank was to be stable."""
    if init is not None and tuple(init.shape) != given.shape:
        sizes = f"a {size_text(init.shape)} tensor, but {given.name} is {size_text(given.shape)}"
        raise ValueError(about(arguments.init, f"it decomposes {sizes}. Give another --init."))
    if not arguments.quiet:
        where = ", read from disk in chunks" if given.is_on_disk else ""
        print(f"Fitting {given.name} ({size_text(given.shape)}{where})", flush=True)
        if isinstance(arguments.rank, int) and not (arguments.model or arguments.blocks):
            print(f"This is one Tucker block. For {arguments.rank} CP components, add --model cp.")
    further = {
        "n_blocks": arguments.blocks,
        "center": arguments.center,
        "scale": arguments.scale,
        "sum_to_one": arguments.sum_to_one,
        "split": arguments.split,
        "resample": _get_annotations(given).get(arguments.resample, arguments.resample),
        "init": init,
    }
    model, rank = _structure(arguments, init)
    options = options | _list_running_options(arguments)
    options |= {name: value for name, value in further.items() if value is not None}
    tensor = given.data if given.data.labels else given.data.array
    if options.get("n_blocks") == "stable" and arguments.sum_to_one is None:
        del options["n_blocks"]
        options["block_rank"] = rank
    elif (model, rank) != ("cp", "stable"):
        return FUNCTIONS[model](tensor, rank, **options), None
    selection = select_rank(tensor, **options)
    if not arguments.quiet:
        print(selection.summary())
    return selection.best, selection


def _spreadsheets(arguments: Namespace) -> list[str]:
    output = arguments.output if is_spreadsheet(arguments.output) else None
    return [path for path in (output, arguments.loadings) if path is not None]


def _check(arguments: Namespace, backend: str) -> None:
    """Refuse whatever can be refused before the data are read."""
    inputs = existing_inputs(arguments, arguments.init, arguments.groups, *arguments.more)
    output = arguments.output
    if output.lower().endswith(".npy"):
        raise ValueError(about(output, "the result is a MAT-file. Choose a name with .mat."))
    roles = ("output", "plot", "loadings", "report")
    check_targets({role: getattr(arguments, role) for role in roles}, inputs, arguments.force)
    for path in _spreadsheets(arguments):
        check_spreadsheet(path)
    if arguments.plot is not None:
        picture_format(arguments.plot)
    if arguments.report is not None:
        require_matplotlib("--report")
        if not arguments.report.lower().endswith((".html", ".htm")):
            raise ValueError(about(arguments.report, "the report is a page. Name it with .html."))
    if (package := _PACKAGES.get(backend)) and importlib.util.find_spec(package) is None:
        raise ImportError(f"--backend {backend} is not installed. Run: pip install {package}")


class _Outcome(NamedTuple):
    """``selection`` is the evidence for a stable rank."""

    data: Any
    fit: Any
    selection: Any | None
    warnings: list[str]

    def text(self) -> str:
        records = (self.fit, self.selection) if self.selection else (self.fit,)
        return "\n\n".join([*(record.summary() for record in records), *self.warnings])


def _write_report(arguments: Namespace, outcome: _Outcome, path: str) -> None:
    from ..plotting import html_report

    page = html_report(
        outcome.selection or outcome.fit,
        outcome.data,
        title=f"Decomposition of {os.path.basename(os.path.abspath(arguments.file))}",
        notes=outcome.warnings,
        call=shlex.join(["pbtd", *arguments.words]),
        group=arguments.group,
        covariates=arguments.covariates,
    )
    with replacing(path) as file:
        file.write(page.encode())


def _write_files(arguments: Namespace, outcome: _Outcome) -> None:
    fit = outcome.fit
    conclusions = Conclusions.draw(arguments, fit)

    def save_mat(path: str) -> None:
        save_decomposition(path, fit, arguments.layout)

    writers: dict[str, Writer] = {arguments.output: save_mat}
    for path in _spreadsheets(arguments):
        writers[path] = partial(
            write_loadings, result=fit, summary=outcome.text(), further=conclusions.list_sheets()
        )
    if arguments.plot is not None:
        draw = fit.plot if arguments.more else partial(fit.plot, group=arguments.group)
        writers[arguments.plot] = partial(write_plot, draw)
    if arguments.report is not None:
        writers[arguments.report] = partial(_write_report, arguments, outcome)
    summary = "\n\n".join([fit.summary(), *conclusions.list_texts()])
    deliver(writers, save_mat, summary, arguments.quiet)
    if conclusions.failure is not None:
        raise conclusions.failure


def _note(notes: list[str], arguments: Namespace, noted: list[str]) -> None:
    noted += notes
    if notes and not arguments.quiet:
        print(*notes, sep="\n")


def _fit_one(arguments: Namespace, noted: list[str]) -> _Outcome:
    init = None if arguments.init is None else load_decomposition(arguments.init)
    whole = read_input(arguments)
    given, options, notes = choose_subset(whole, model_options(arguments, whole), arguments)
    _settle_groups(arguments, given)
    _note(notes, arguments, noted)
    for path in _spreadsheets(arguments):
        check_spreadsheet(path, given.shape)
    try:
        fit, selection = _fit(arguments, given, options, init)
    except NeedsFullTensor as refusal:
        try:
            given = given.made_full()
        except MemoryError:
            raise refusal from None
        fit, selection = _fit(arguments, given, options, init)
    return _Outcome(given.data, fit, selection, noted)


def _fit_several(arguments: Namespace, noted: list[str]) -> _Outcome:
    subsets, options = read_several(arguments)
    inputs = {name: subset.given for name, subset in subsets.items()}
    _settle_groups(arguments, next(iter(inputs.values())))
    _note(
        [f"{name}: {note}" for name, own in subsets.items() for note in own.notes], arguments, noted
    )
    if not arguments.quiet:
        print(
            "Fitting",
            ", ".join(f"{k} ({size_text(v.shape)})" for k, v in inputs.items()),
            flush=True,
        )
    if (column := arguments.resample) is not None:
        if not all(column in _get_annotations(given) for given in inputs.values()):
            raise ValueError("With several files, --resample names a column of --groups.")
        columns = ((list_names(g.data, 0), _get_annotations(g)[column]) for g in inputs.values())
        options["resample"] = {k: v for pair in columns for k, v in zip(*pair, strict=True)}
    tensors = {name: given.data for name, given in inputs.items()}
    fit = pcoupled(tensors, arguments.rank or "auto", **options, **_list_running_options(arguments))
    return _Outcome(tensors, fit, None, noted)


def run(arguments: Namespace) -> None:
    if arguments.output is None:
        arguments.output = beside_input(arguments.file, "_fit.mat")
    _check(arguments, backend := arguments.backend or tl.get_backend())
    if arguments.report is not None and arguments.seed is None:  # so that its call repeats it
        arguments.seed = secrets.randbelow(10**6)
        arguments.words += ["--seed", str(arguments.seed)]
    with tl.backend_context(backend), noting_warnings() as noted:
        _write_files(arguments, (_fit_several if arguments.more else _fit_one)(arguments, noted))
