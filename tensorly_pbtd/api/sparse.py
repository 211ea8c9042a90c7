"""What a fit of a large sparse tensor can be asked for."""

from __future__ import annotations

from ..data.sparse import NeedsFullTensor
from .options import Options


def _is(value: object, *choices: object) -> bool:
    return any(type(value) is type(choice) and value == choice for choice in choices)


def check_sparse_options(options: Options) -> None:
    asked = {
        "noise": not _is(options.noise, None, "homoscedastic", [], ()),
        "smooth": not _is(options.smooth, None, [], ()),
        "center": options.center is not None,
        "scale": options.scale is not None,
        "sum_to_one": options.sum_to_one is not None,
        "inference='sampling'": options.inference == "sampling",
        f"likelihood={options.likelihood!r}": options.likelihood not in ("gaussian", "poisson"),
    }
    for name in filter(asked.get, asked):
        raise NeedsFullTensor.of(name)
