"""The command's flags, and how their text is read. It imports no numerical library."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

_LIKELIHOODS = ("gaussian", "student", "power", "poisson", "negative_binomial", "bernoulli", "auto")


class UsageError(Exception):
    """The arguments are wrong, whatever the files hold."""


class _Default(str):
    """A default that other flags may overrule, unlike the same word from the user."""


DEFAULT_RANK = _Default("stable")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See {self.prog} --help.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from .. import __version__
        from ..extension import explain_absence

        print(f"pbtd {__version__}")
        if reason := explain_absence():
            print(f"CP fits run in Python, and take several times as long. {reason}")
        parser.exit()


def _whole(text: str, least: int = 1) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,40}\s*", text) or int(text) < least:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
    return int(text)


def _numbers(text: str, least: int = 1) -> list[int]:
    return [_whole(part, least) for part in re.split(r"\s*,\s*|\s+", text.strip("[]() "))]


def _limits(text: str) -> int | list[int]:
    numbers = _numbers(text)
    if len(numbers) == 1:
        return numbers[0]
    return numbers


def _rank(text: str) -> Any:
    if text is DEFAULT_RANK:
        return text
    if text.strip().lower() in ("auto", "stable"):
        return text.strip().lower()
    if "auto" in (parts := re.split(r"\s*,\s*", text.strip("[]() ").lower())):
        return [part if part == "auto" else _whole(part) for part in parts]
    rows = text.strip("[]; ").split(";")
    try:
        if len(rows) == 1:
            return _limits(rows[0])
        return [_numbers(row) for row in rows]
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not auto, a number such as 3, a list such as 5,5,1, rows such as "
            '"2,3,2;4,4,1", or stable'
        ) from None


def _blocks(text: str) -> int | str:
    if text.strip().lower() == "stable":
        return "stable"
    return _whole(text)


def _constraints(text: str) -> Any:
    names = [None if part.strip().lower() in ("", "none") else part for part in text.split(",")]
    if len(names) == 1:
        return names[0]
    return names


def _mode(text: str) -> int | str:
    """Return a number, or a name that the file's labels may have."""
    name = text.strip()
    if re.match(r"[^\W\d]", name):
        return name
    return _whole(text, 0)


def _modes(text: str) -> list[Any]:
    if re.search(r"[^\W\d]", text):  # a name may hold a space
        return [_mode(part) for part in text.strip("[]() ").split(",")]
    return _numbers(text, 0)


def _noise(text: str) -> Any:
    if text == "homoscedastic":
        return text
    items = re.findall(r"\([^()]*\)|[^\W\d][^,]*|[^\s,]+", text.strip("[] "))
    if len(items) < 2 and not re.match(r"\s*\[\s*\(", text):  # as in Python, (0,1) is two modes
        return _modes(text)
    return [tuple(_modes(item)) if item[0] == "(" else _mode(item) for item in items]


def _smooth(text: str) -> Any:
    word = text.strip().lower()
    if word in ("auto", "none"):
        return {"auto": "auto", "none": []}[word]
    return _modes(text)


def _level(text: str) -> float:
    if not re.fullmatch(r"0?\.[0-9]+", text.strip()) or float(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability such as 0.95")
    return float(text)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _values(text: str) -> str | list[str]:
    if "," in text:
        return _names(text)
    return text


def _shape(text: str) -> list[int]:
    sizes = _numbers(text.lower().replace("x", ","))
    if len(sizes) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of sizes such as 12,100,89")
    return sizes


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a .mat, .set, .npy, .npz, .tns, HDF5, NetCDF, Zarr, R, NIfTI or ENVI file; a table "
        "or a workbook; or a folder with a table for each sample",
    )
    add = parser.add_argument_group("input").add_argument
    add("--variable", metavar="NAME", help='the array in a file, such as X or "runs{2}.X"')
    add("--shape", type=_shape, metavar="SIZES", help="reshape as MATLAB does, such as 12,100,89")
    add("--modes", type=_names, metavar="NAMES", help="the modes' names or order; a table's keys")
    add(
        "--values",
        type=_values,
        metavar="NAME",
        help="a long table's column, or columns, of values",
    )
    add("--duplicates", choices=("mean", "sum"), help="join a long table's rows with the same keys")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where a table does not tell")
    add("--encoding", metavar="NAME", help="of a table that is not Unicode or Western, as cp1251")


def _add_model(add: Callable[..., Any], likelihood: str, smooth: str) -> None:
    """Add the flags that the fitting subcommands share. The texts name their defaults."""
    add("--max-rank", type=_limits, metavar="N", help="with auto, the most columns in each mode")
    add(
        "--constraints",
        type=_constraints,
        metavar="NAMES",
        help="normal, nonneg, unimodal, uniform, orthogonal or none: for all modes, or a list",
    )
    add(
        "--noise",
        type=_noise,
        default="homoscedastic",
        metavar="MODES",
        help="the modes, counted from 0, whose slices each have their own noise level; "
        '"0,(1,2)" adds one for each pair of indices in modes 1 and 2',
    )
    add("--likelihood", choices=_LIKELIHOODS, help=f"default: {likelihood}")
    add(
        "--sigma",
        metavar="SOURCE",
        help="the entries' known standard deviations: a variable or column in FILE, or a file",
    )
    add(
        "--exposure",
        metavar="SOURCE",
        help="for counts, known factors on the rates, such as sequencing depth; like --sigma",
    )
    add(
        "--smooth",
        type=_smooth,
        metavar="MODES",
        help=f"the modes, counted from 0, that change slowly; auto; or none. Default: {smooth}",
    )


def _add_subset(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("samples and ranges").add_argument
    add(
        "--drop",
        action="append",
        metavar="LABELS",
        help="leave out samples, as s3,s7, or slices of another mode, as time=0,4",
    )
    add(
        "--keep", action="append", metavar="MODE=LOW:HIGH", help="keep a range, as emission=300:500"
    )
    add("--blank", metavar="LABEL", help="subtract this sample from the others, and leave it out")
    add(
        "--groups", metavar="FILE", help="a table with a row for each sample, such as its treatment"
    )


def _add_running(add: Callable[..., Any]) -> None:
    add("--seed", type=partial(_whole, least=0), metavar="N", help="makes the result repeatable")
    add("--force", action="store_true", help="overwrite the files that it writes")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_fit_arguments(fit: argparse.ArgumentParser) -> None:
    _add_input(fit)
    fit.add_argument(
        "more", metavar="MORE", nargs="*", default=[], help="further data sets on the same samples"
    )
    _add_subset(fit)
    add = fit.add_argument_group("model").add_argument
    add(
        "--model",
        choices=("btd", "cp", "tucker", "parafac2"),
        help="default: btd, or cp with --rank stable or several files",
    )
    add("--rank", type=_rank, help='auto (default), stable, 3, 5,5,1, 1,auto,auto or "2,3,2;4,4,1"')
    add(
        "--blocks",
        type=_blocks,
        metavar="N",
        help="blocks of that rank, or stable; with auto, the most",
    )
    add("--split", type=_mode, metavar="MODE", help="with stable, the mode to take halves along")
    _add_model(add, "gaussian", "none")
    add("--center", type=_modes, metavar="MODES", help="by name or from 0, to centre across")
    add("--scale", type=_mode, metavar="MODE", help="the mode whose slices get equal spread")
    add("--sum-to-one", type=_mode, metavar="MODE", help="unmix: the mode that holds the spectra")
    add(
        "--shared",
        type=_mode,
        default=0,
        metavar="MODE",
        help="of several files, the samples' mode",
    )
    add(
        "--for",
        dest="each",
        action="append",
        metavar="NAME:FLAG=VALUE",
        help="a flag for one of several files, by its name or number, as otu:likelihood=poisson",
    )

    add = fit.add_argument_group("fitting").add_argument
    add("--init", metavar="FILE", help="start from this .mat file's decomposition and its rank")
    add("--n-init", type=_whole, metavar="N", help="the number of random starts")
    add("--max-iter", type=_whole, metavar="N", help="the most sweeps over the data")
    add(
        "--inference",
        choices=("variational", "bootstrap", "sampling"),
        help="where the error bars come from; default: variational, or bootstrap with stable",
    )
    add("--n-draws", type=_whole, metavar="N", help="the refits, or the draws of each chain")
    add(
        "--resample",
        type=_mode,
        metavar="MODE",
        help="the mode of the independent samples, or the name of a column of --groups",
    )
    add("--backend", choices=("numpy", "pytorch", "jax"), help="default: TensorLy's")

    add = fit.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        help=".mat, or .csv or .xlsx for the loadings alone; default: data_fit.mat beside data.mat",
    )
    add("--loadings", metavar="FILE", help="also write the loadings, as .csv or .xlsx")
    add(
        "--layout",
        choices=("toolbox", "tensor_toolbox", "tensorlab"),
        default="toolbox",
        help="whose variables to write; default: the Probabilistic Tensor Toolbox's",
    )
    add("--plot", metavar="FILE", help="save the overview figure, as .png, .pdf or .svg")
    add("--report", metavar="FILE", help="write one .html page to send to a colleague")
    add("--group", metavar="NAME", help="the column to colour by; default: the first of --groups")
    add("--compare", action="store_true", help="test which components differ between those groups")
    add("--covariates", type=_names, metavar="NAMES", help="compare, and allow for these columns")
    add(
        "--top",
        type=partial(_whole, least=1),
        metavar="N",
        help="list each component's N largest loadings, in the modes whose slices have names",
    )
    _add_running(add)


def _add_complete_arguments(complete: argparse.ArgumentParser) -> None:
    _add_input(complete)
    add = complete.add_argument_group("model").add_argument
    add("--rank", type=_rank, default="auto", help="a number; by default it is found")
    _add_model(add, "auto", "auto")

    add = complete.add_argument_group("output").add_argument
    add("--level", type=_level, default=0.95, help="the intervals' probability; default: 0.95")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help=".mat or .npz; .csv or .xlsx for a long table; or .npy with no intervals. Default: "
        "data_filled.mat beside data.mat",
    )
    _add_running(add)


def _add_calibrate_arguments(calibrate: argparse.ArgumentParser) -> None:
    _add_input(calibrate)
    calibrate.add_argument(
        "known",
        metavar="KNOWN",
        nargs="?",
        help="a table with the standards' names, and a column of amounts for each analyte",
    )
    calibrate.add_argument("--known", dest="table", metavar="FILE", help="the same, as a flag")
    calibrate.add_argument(
        "--internal-standard",
        metavar="SOURCE",
        help="what divides each sample's signal: the range of its peak, as time=3.7:3.8; a column "
        "of KNOWN; or a table of its own",
    )
    _add_subset(calibrate)
    add = calibrate.add_argument_group("model").add_argument
    add(
        "--model",
        choices=("parafac2",),
        help="for peaks that shift; its defaults are --rank auto and --constraints nonneg",
    )
    add("--rank", type=_rank, default=DEFAULT_RANK, help="stable (default), auto, 3, or 1,2,2")
    add("--blocks", type=_blocks, metavar="N", help="blocks of that rank, or stable")
    _add_model(add, "the best for the standards", "none")

    add = calibrate.add_argument_group("output").add_argument
    add("--level", type=_level, default=0.95, help="the intervals' probability; default: 0.95")
    add("-o", "--output", metavar="FILE", help=".csv, .xlsx or .mat; default: data_amounts.csv")
    add("--plot", metavar="FILE", help="save the calibration lines, as .png, .pdf or .svg")
    _add_running(add)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pbtd", description="Bayesian block-term, CP and Tucker decompositions.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{info,fit,complete,calibrate}"
    )
    text = "say what a file holds, or summarise a saved fit"
    _add_input(commands.add_parser("info", help=text, description=text))
    text = "fit a tensor and save the result for MATLAB"
    _add_fit_arguments(commands.add_parser("fit", help=text, description=text))
    text = "fill a tensor's holes, with intervals"
    _add_complete_arguments(commands.add_parser("complete", help=text, description=text))
    text = "find amounts in unknown samples, from standards"
    _add_calibrate_arguments(commands.add_parser("calibrate", help=text, description=text))
    return parser
