"""What a fit of a large sparse tensor can be asked for."""

from __future__ import annotations

from dataclasses import replace

from ..data.memory import require_memory
from ..data.reading import Input
from ..data.sparse import NeedsFullTensor
from ..model.cores.rates import RateCore
from ..model.factors.family import Family
from ..model.factors.gamma import GammaFactor
from ..model.factors.normal import Normal
from ..model.factors.orthonormal import Orthogonal
from ..model.likelihoods.sparse_poisson import SparsePoisson
from ..model.model import Model
from ..search.limits import StructureLimits
from ..search.residuals import Choice
from .models import build_model
from .options import Options


def _is(value: object, *choices: object) -> bool:
    return any(type(value) is type(choice) and value == choice for choice in choices)


def _description(family: Family) -> str:
    return f"{family.name} {getattr(family, 'prior', 'constant')}".removesuffix(" constant")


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


def sparse_model(options: Options, limits: StructureLimits, given: Input) -> Model:
    model = build_model(options, Choice("gaussian"), limits, given.names, {})
    if options.likelihood == "poisson":
        if any(family != "nonneg" for family in map(_description, model.families)):
            raise NeedsFullTensor.of("likelihood='poisson' with other factors than 'nonneg'")
        gammas = (GammaFactor(),) * len(limits.shape)
        return Model(gammas, RateCore(model.core.prior), SparsePoisson(additive=True))
    if given.array.fill == 0:
        return model
    # An orthonormal factor counts each hole as an entry, which would swamp the few that are listed.
    if any(family.pinned or isinstance(family, Orthogonal) for family in model.families):
        raise NeedsFullTensor.of("An orthogonal factor with missing entries")
    rows = sum(n * width**2 for n, width in zip(limits.shape, limits.widths, strict=True))
    require_memory(8 * 8 * rows, "A sparse fit with missing entries", "Lower the rank.")
    families = tuple(Normal() if family.orthonormal else family for family in model.families)
    return replace(model, families=families)
