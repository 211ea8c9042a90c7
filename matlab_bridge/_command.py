"""The command ``pbtd``: its arguments, and how it reports trouble.

The numerical libraries are imported only inside `main`, where Ctrl-C and errors are caught.
"""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

# The library's messages name Python arguments. These are the command's words for them.
_WORDS = {
    r"`variable`": "--variable",
    r"Pass variable=": "Pass --variable ",
    r" and pass lazy=True": "",
    r"continue with init set to this result": "continue from this result with --init",
    r"(?<= )n_blocks\b(?![./]\w)|^n_blocks(?= )": "--blocks",
    r"(?<= )max_rank\b(?![./]\w)|^max_rank(?= )": "--max-rank",
    r"(?<= )n_iter_max\b(?![./]\w)|^n_iter_max(?= )": "--max-iter",
}


class UsageError(Exception):
    """The arguments are wrong, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See {self.prog} --help.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from tensorly_pbtd import __version__

        print(f"pbtd {__version__}")
        parser.exit()


def _whole(text: str, least: int = 1) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,40}\s*", text) or int(text) < least:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
    return int(text)


def _numbers(text: str, least: int = 1) -> list[int]:
    return [_whole(part, least) for part in re.split(r"\s*,\s*|\s+", text.strip("[]() "))]


def _limits(text: str) -> int | list[int]:
    numbers = _numbers(text)
    return numbers[0] if len(numbers) == 1 else numbers


def _rank(text: str) -> Any:
    if text.strip().lower() == "auto":
        return "auto"
    rows = text.strip("[]; ").split(";")
    try:
        return _limits(rows[0]) if len(rows) == 1 else [_numbers(row) for row in rows]
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not auto, a number such as 3, a list such as 5,5,1 or rows such as "
            '"2,3,2;4,4,1"'
        ) from None


def _constraints(text: str) -> Any:
    names = [None if part.strip().lower() in ("", "none") else part for part in text.split(",")]
    return names[0] if len(names) == 1 else names


def _noise(text: str) -> Any:
    return text if text == "homoscedastic" else _numbers(text, 0)


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add("file", metavar="FILE", help="a .mat or .npy file; NaN is missing")
    add("--variable", metavar="NAME", help='the tensor in a .mat file, such as X or "runs{2}.X"')

    add = fit.add_argument_group("model").add_argument
    add("--model", choices=("btd", "cp", "tucker"), help="default: btd")
    add("--rank", type=_rank, help='auto (default), 3, 5,5,1 or "2,3,2;4,4,1"')
    add("--blocks", type=_whole, metavar="N", help="blocks of that rank; with auto, the most")
    add("--max-rank", type=_limits, metavar="N", help="with auto, the most columns in each mode")
    add(
        "--constraints",
        type=_constraints,
        metavar="NAMES",
        help="normal, nonneg, uniform, orthogonal or none: one for all modes, or a comma list",
    )
    add(
        "--noise",
        type=_noise,
        default="homoscedastic",
        metavar="MODES",
        help="the modes, counted from 0, whose slices each have their own noise level",
    )

    add = fit.add_argument_group("fitting").add_argument
    add("--init", metavar="FILE", help="start from this .mat file's decomposition and its rank")
    add("--max-iter", type=_whole, metavar="N", help="the most sweeps over the data")
    add("--seed", type=lambda text: _whole(text, 0), metavar="N", help="makes the fit repeatable")
    add("--backend", choices=("numpy", "pytorch", "jax"), help="default: TensorLy's")

    add = fit.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help="default: data_fit.mat beside data.mat")
    add(
        "--layout",
        choices=("toolbox", "tensor_toolbox", "tensorlab"),
        default="toolbox",
        help="whose variables to write; default: the Probabilistic Tensor Toolbox's",
    )
    add("--plot", metavar="FILE", help="save the overview figure, as .png, .pdf or .svg")
    add("--force", action="store_true", help="overwrite the output and the plot")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pbtd", description="Bayesian block-term, CP and Tucker decompositions.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{info,fit}")
    text = "list a file's variables, or summarise a saved fit"
    info = commands.add_parser("info", help=text, description=text)
    info.add_argument("file", metavar="FILE", help="a .mat or .npy file")
    info.add_argument("--variable", metavar="NAME", help="describe only this name or path")
    text = "fit a tensor and save the result for MATLAB"
    _add_fit_arguments(commands.add_parser("fit", help=text, description=text))
    return parser


def _report(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    for pattern, words in _WORDS.items():
        line = re.sub(pattern, words, line)
    print(f"pbtd: {kind}: {line}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "there is not enough memory. Lower the rank, or close other programs."
    expected = isinstance(error, ValueError | TypeError | OSError | ImportError | MemoryError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "info":
        from ._command_info import run
    else:
        if arguments.blocks is not None and arguments.model not in (None, "btd"):
            raise UsageError(f"--blocks is for --model btd. Give {arguments.model} only a --rank.")
        from ._command_fit import run
    run(arguments)
    sys.stdout.flush()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # labels may not suit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            _run(_parser().parse_args(argv))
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
        _report("error", _explain(error))
        return 1
    return 0
