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

#: The families, by the names that ``constraints`` takes.
FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (Orthonormal, Orthogonal, Normal, NonNegative, Exponential, Uniform, Unimodal)
}
# The words that say how a family's precision is learnt.
_PRIORS = ("constant", "scale", "ard", "sparse", "wishart")
# Other spellings that are accepted, each with the word that it stands for.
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
# Other names for whole families, once the spellings have been replaced.
_SYNONYMS = {"expo": "nonneg expo", "nonneg unimodal": "unimodal"}


def _split_words(text: str) -> list[str]:
    """Return the words of a constraint, in lower case and in their standard spellings."""
    joined = re.sub(r"non[\s_-]+neg", "nonneg", text.lower())
    words = re.split(r"[\s_,-]+", joined)
    return [_SPELLINGS.get(word, word) for word in words if word]


def parse_constraint(text: str | None) -> Family:
    """Return the family for words such as ``"nonneg expo ard indi"``, in any case."""
    if text is None:
        return Orthonormal()
    if not isinstance(text, str):
        raise TypeError(f"A constraint must be a string or None, but one is {text!r}.")

    words = _split_words(text)
    priors = [word for word in words if word in _PRIORS]
    name = " ".join(word for word in words if word not in (*_PRIORS, "individual", "shared"))
    kind = FAMILIES.get(_SYNONYMS.get(name, name))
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
        prior = priors[0] if priors else "constant"
        return kind(prior=prior, individual="individual" in words)
    return kind()
