"""The command ``pbtd``: run a subcommand, and report trouble in one line.

The numerical libraries are imported only inside `main`, where Ctrl-C and errors are caught.
"""

from __future__ import annotations

import argparse
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from .arguments import UsageError, make_parser
from .delivery import describe_error

# The library's messages name Python arguments. These are the command's words for them.
_WORDS = {
    r"`variable`": "--variable",
    r"Pass variable=": "Pass --variable ",
    r" and pass lazy=True": "",
    r"\b(modes|values|decimal|encoding)=(?=['\[])": r"--\1 ",
    r"\b(modes|values)=(?=[ ,.])": r"--\1",
    r"^(modes|values|encoding)(?= (names|is|has|must) )|\b(shape)(?= is [0-9])": r"--\g<0>",
    r"continue with init set to this result": "continue from this result with --init",
    r"(?<= )n_blocks\b(?![./]\w)|^n_blocks(?= )": "--blocks",
    r"(?<= )max_rank\b(?![./]\w)|^max_rank(?= )": "--max-rank",
    r"n_blocks='stable'": "--blocks stable",
    r"pass ragged=True": "use --model parafac2",
    r"Use calibrate\(pparafac2\(X\), known\)": "Use --model parafac2",
    r"constraints='nonneg'": "--constraints nonneg",
    r"^(keep|blank)(?= (leaves|is) )": r"--\1",
    r"^internal_standard": "--internal-standard",
    r"^sum_to_one(?=[ =])": "--sum-to-one",
    r"^(split|center|scale|smooth|noise)(?= must name| names)": r"--\1",
    r"use pcp with rank='stable', or select_rank": "use --rank stable",
    r"(?<= )n_iter_max\b(?![./]\w)|^n_iter_max(?= )": "--max-iter",
}
_NOT_FOR_EITHER = ("blocks", "split", "sum_to_one", "init")
_NOT_FOR_PARAFAC2 = ("likelihood", "sigma", "exposure", "smooth")


def _report(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    for pattern, words in _WORDS.items():
        line = re.sub(pattern, words, line)
    print(f"pbtd: {kind}: {line}", file=sys.stderr)


def _refuse_flags(arguments: argparse.Namespace, unused: Sequence[str], what: str) -> None:
    if given := [name for name in unused if getattr(arguments, name) is not None]:
        raise UsageError(f"--{given[0].replace('_', '-')} does not apply to {what}.")


def _check_fit(arguments: argparse.Namespace) -> None:
    if arguments.more or arguments.model == "parafac2":
        what = "several files" if arguments.more else "--model parafac2"
        unused = _NOT_FOR_EITHER + (() if arguments.more else _NOT_FOR_PARAFAC2)
        _refuse_flags(arguments, unused, what)
        if arguments.layout != "toolbox" or (
            arguments.more and arguments.model not in (None, "cp")
        ):
            raise UsageError(f"With {what}, the model and the file's layout are fixed.")
    if arguments.each and not arguments.more:
        raise UsageError("--for is for several files.")
    if arguments.blocks is not None and arguments.model not in (None, "btd"):
        raise UsageError(f"--blocks is for --model btd. Give {arguments.model} only a --rank.")
    if arguments.sum_to_one is not None and arguments.model not in (None, "btd"):
        raise UsageError("--sum-to-one is for --model btd, with a rank such as 10,10,1.")
    if arguments.rank == "stable" and arguments.blocks is not None:
        raise UsageError("--rank stable counts CP components. With --blocks, give their rank.")
    if "stable" not in (arguments.rank, arguments.blocks) and arguments.split is not None:
        raise UsageError("--split is for --rank stable, which compares two halves.")


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "info":
        from .info import run
    elif arguments.command == "complete":
        from .complete import run
    elif arguments.command == "calibrate":
        if (arguments.known is None) == (arguments.table is None):
            raise UsageError("calibrate needs one table of known amounts after FILE.")
        if arguments.model is not None:
            _refuse_flags(arguments, ("blocks", *_NOT_FOR_PARAFAC2), "--model parafac2")
        from .calibrate import run
    else:
        _check_fit(arguments)
        from .fit import run
    run(arguments)
    sys.stdout.flush()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    # A writer that has failed complains again as it is collected, with a traceback for each sheet.
    usual = sys.unraisablehook
    sys.unraisablehook = lambda _: None
    show_warning = warnings.showwarning
    warnings.showwarning = lambda message, *_, **__: _report("warning", message)
    try:
        if status := _run_reporting(argv):
            gc.collect()
        return status
    finally:
        sys.unraisablehook = usual
        warnings.showwarning = show_warning


def _run_reporting(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # labels may not suit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = make_parser().parse_args(argv)
        arguments.words = list(sys.argv[1:] if argv is None else argv)
        _run(arguments)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python would otherwise complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except UsageError as error:
        _report("error", error)
        return 2
    except Exception as error:
        _report("error", describe_error(error))
        return 1
    return 0
