"""The variables that each MATLAB toolbox expects of a decomposition."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tensorly_pbtd.interchange import (
    Contents,
    Posterior,
    Terms,
    require_dense_core,
)

from ..matfile.values import MatObject, cell
from .precisions import prior_precisions

LAYOUTS = ("toolbox", "tensor_toolbox", "tensorlab")
_COLUMN = (-1, 1)


class Moments(NamedTuple):
    """Of a factor as a layout shows it: E[A'A], and each entry's spread."""

    gram: np.ndarray
    std: np.ndarray


def weight_mode(contents: Contents, layout: str) -> int | None:
    """The mode whose factor takes CP's weights, where the layout has no place for them."""
    if contents.model != "cp" or layout == "tensor_toolbox":
        return None
    if contents.fit is None:
        return 0
    # Scaling would undo what these families promise.
    firmness = {"fixed": 2, "uniform": 1, "orthogonal": 1}
    return int(np.argmin([firmness.get(q.family, 0) for q in contents.fit.posterior.factors]))


def mean_names(model: str, layout: str) -> tuple[str, ...]:
    """The variables that hold the decomposition itself. The last one holds the factors."""
    if layout == "toolbox":
        return {"btd": ("E_G", "E_U"), "cp": ("E_FACT",), "tucker": ("E_CORE", "E_FACT")}[model]
    if layout == "tensor_toolbox":
        return ("M",)
    return ("U",)


def mean_variables(contents: Contents, layout: str, carrier: int | None) -> dict[str, Any]:
    """The variables of `mean_names`, with the weights in the mode ``carrier``."""
    terms = contents.terms
    model = contents.model
    dtype = contents.dtype
    factors = [
        (factor * terms.core if mode == carrier else factor).astype(dtype)
        for mode, factor in enumerate(terms.factors)
    ]
    column = cell(factors, _COLUMN)
    values: list[Any]
    if layout == "tensorlab" and model == "cp":
        values = [factors]
    elif layout == "tensorlab":
        values = [[[a.astype(dtype) for a in (*b.factors, b.core)] for b in terms.blocks()]]
    elif layout == "toolbox" and model == "cp":
        values = [column]
    elif layout == "toolbox":
        values = [_dense_core(terms, dtype), factors if model == "btd" else column]
    elif model == "cp":
        values = [MatObject("ktensor", {"lambda": terms.core.astype(dtype)[:, None], "u": column})]
    else:
        core = _dense_core(terms, dtype)
        tensor = MatObject("tensor", {"data": core, "size": np.array(core.shape, float)})
        values = [MatObject("ttensor", {"core": tensor, "u": column})]
    return dict(zip(mean_names(model, layout), values, strict=True))


def layout_variables(contents: Contents, layout: str) -> dict[str, Any]:
    """All of a layout's variables. What the decomposition does not have is left out."""
    carrier = weight_mode(contents, layout)
    variables = mean_variables(contents, layout, carrier)
    if layout != "toolbox":
        return variables
    history = contents.elbo_history
    if contents.model == "btd":
        if history is not None:
            variables["ELBO"] = history
        return variables | {"D": np.array(contents.terms.structure.ranks, float)}
    if contents.fit is not None:
        moments = factor_moments(contents.fit.posterior, carrier)
        variables["E_FACT2"] = cell((m.gram for m in moments), _COLUMN)
        variables["E_Lambda"] = cell(prior_precisions(contents.fit.posterior, carrier), _COLUMN)
    if history is not None:
        variables["Lowerbound"] = history[:, None]
    return variables


def factor_moments(posterior: Posterior, carrier: int | None) -> list[Moments]:
    moments = [Moments(q.second_moment, q.std) for q in posterior.factors]
    if carrier is not None:
        moments[carrier] = _with_weights(posterior, carrier)
    return moments


def _dense_core(terms: Terms, dtype: str) -> np.ndarray:
    require_dense_core(terms.structure.widths)
    core = np.zeros(terms.structure.widths, dtype)
    core[tuple(terms.structure.element_columns)] = terms.core
    return core


def _with_weights(posterior: Posterior, mode: int) -> Moments:
    """The moments of U diag(g), which carry the uncertainty of the weights g too."""
    q = posterior.factors[mode]
    g = posterior.core
    if g.draws is None:
        gram = q.second_moment * (np.outer(g.mean, g.mean) + np.diag(g.std**2))
        std = np.hypot(q.std * np.hypot(g.mean, g.std), q.mean * g.std)
    else:
        mean = q.mean * g.mean
        spread = q.draws * g.draws[:, None]
        spread -= spread.mean(0)
        gram = mean.T @ mean + np.tensordot(spread, spread, ((0, 1), (0, 1))) / len(spread)
        std = spread.std(0)
    return Moments(gram, std)
