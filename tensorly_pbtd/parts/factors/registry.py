"""The factor families that ``constraints`` can name."""

from __future__ import annotations

import re

from .exponential import Exponential
from .family import Family
from .nonnegative import NonNegative
from .normal import Normal
from .orthonormal import Orthogonal, Orthonormal
from .rowwise import Rowwise
from .uniform import Uniform
from .unimodal import Unimodal

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (Orthonormal, Orthogonal, Normal, NonNegative, Exponential, Uniform, Unimodal)
}
_PRIORS = ("constant", "scale", "ard", "sparse", "wishart")
_SPELLINGS = {
    "nonnegative": "nonneg",
    "nonnegativity": "nonneg",
    "exponential": "expo",
    "exp": "expo",
    "gaussian": "normal",
    "infinity": "uniform",
    "infty": "uniform",
    "inf": "uniform",
    "ortho": "orthogonal",
    "const": "constant",
    "constr": "constant",
    "unimodality": "unimodal",
    "unimod": "unimodal",
    "sparsity": "sparse",
    "indi": "individual",
}


def parse_constraint(text: str | None) -> Family:
    """Return the family for words such as ``"nonneg expo ard indi"``, in any case."""
    if text is None:
        return Orthonormal()
    if not isinstance(text, str):
        raise TypeError(f"A constraint must be a string or None, but one is {text!r}.")
    joined = re.sub(r"non[\s_-]+neg", "nonneg", text.lower())
    words = [_SPELLINGS.get(word, word) for word in re.split(r"[\s_,-]+", joined) if word]
    priors = [word for word in words if word in _PRIORS]
    name = " ".join(word for word in words if word not in (*_PRIORS, "individual", "shared"))
    kind = FAMILIES.get({"expo": "nonneg expo", "nonneg unimodal": "unimodal"}.get(name, name))
    if kind is None or len(priors) > 1:
        raise ValueError(
            f"Unknown constraint {text!r}. Give one of {', '.join(map(repr, FAMILIES))}, then at "
            f"most one of {', '.join(map(repr, _PRIORS))}, then 'individual' if it is not shared."
        )
    allowed = kind.priors if issubclass(kind, Rowwise) else ("constant",)
    if priors and priors[0] not in allowed:
        options = ", ".join(map(repr, allowed)) if len(allowed) > 1 else "no prior on a precision"
        raise ValueError(
            f"Constraint {text!r}: {kind.name!r} factors do not combine with the {priors[0]!r} "
            f"prior. They take {options}."
        )
    if issubclass(kind, Rowwise):
        return kind(priors[0] if priors else "constant", "individual" in words)
    return kind()
