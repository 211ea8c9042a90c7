"""``pbtd fit`` with several files: each one's flags, and the options of the coupled fit."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

import numpy as np

from ..io.matching import find_rows
from .arguments import UsageError, make_parser
from .reading import TABLE_FLAGS, model_options, read_input
from .subsets import Subset, choose_subset, list_names, split_labels

_OWN_OPTIONS = ("max_rank", "constraints", "noise", "likelihood", "sigma", "exposure", "smooth")
_READING = ("variable", "shape", *TABLE_FLAGS)
_OWN_FLAGS = (*_OWN_OPTIONS, "center", "scale", "shared", "drop", "keep", *_READING)


def _list_arguments(arguments: Namespace) -> dict[str, Namespace]:
    """Return each file's arguments, by its name."""
    paths = [arguments.file, *arguments.more]
    stems = [os.path.splitext(os.path.basename(os.path.abspath(path)))[0] for path in paths]
    each = [Namespace(**vars(arguments) | {"file": path, "drop": None}) for path in paths]
    for item in arguments.each or ():
        name, _, setting = item.partition(":")
        flag = setting.partition("=")[0].replace("-", "_")
        numbers = [n for n, stem in enumerate(stems) if name in (stem, str(n))]
        if len(numbers) != 1 or flag not in _OWN_FLAGS:
            raise UsageError(
                f"--for {item} must name one of the files, {', '.join(stems)}, or its number from "
                f"0, and then set one of {', '.join(_OWN_FLAGS)}."
            )
        parsed = make_parser().parse_args(
            ["fit", "-", f"--{flag.replace('_', '-')}={setting.partition('=')[2]}"]
        )
        value = getattr(parsed, flag)
        known = getattr(each[numbers[0]], flag)
        setattr(
            each[numbers[0]], flag, [*(known or ()), *value] if flag in ("drop", "keep") else value
        )
    names = [
        own.variable or stem if stems.count(stem) > 1 else stem
        for own, stem in zip(each, stems, strict=True)
    ]
    return {
        name if names.count(name) == 1 else f"{name} {n}": each[n] for n, name in enumerate(names)
    }


def read_several(arguments: Namespace) -> tuple[dict[str, Subset], dict[str, Any]]:
    """Return each file's input, and the options by data set. ``--drop`` is for all."""
    dropped = [label for text in arguments.drop or () for label in split_labels(text)]
    unknown = set(dropped)
    subsets = {}
    options = dict[str, Any]()
    for name, own in _list_arguments(arguments).items():
        whole = read_input(own).made_full()
        rows = find_rows(np.unique(dropped).astype(str), list_names(whole.data, 0), "--drop")
        if present := np.unique(dropped)[np.unique(rows[rows >= 0])].tolist():
            own.drop = [*(own.drop or ()), f"0={','.join(present)}"]
            unknown = unknown - set(present)
        subsets[name] = subset = choose_subset(whole, model_options(own, whole), own)
        values = {key: subset.options.get(key) for key in _OWN_OPTIONS}
        for key, value in (
            values | {"center": own.center, "scale": own.scale, "shared": own.shared}
        ).items():
            options.setdefault(key, {})[name] = value
    if unknown:
        raise ValueError(f"--drop names {min(unknown)!r}, which is a sample of none of the files.")
    if not any(options["shared"].values()):
        del options["shared"]
    return subsets, options | {"random_state": arguments.seed, "verbose": not arguments.quiet}
