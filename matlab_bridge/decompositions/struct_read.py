"""From our struct back to a decomposition, checking every field against the others."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tensorly_pbtd.interchange import (
    FAMILY_MEMBERS,
    LIKELIHOODS,
    Bootstrap,
    Contents,
    CorePosterior,
    Diagnostics,
    FactorPosterior,
    Fit,
    FittedLikelihood,
    Misfit,
    NoisePosterior,
    Posterior,
    Preprocessing,
    Progress,
    RivalRecord,
    SearchReport,
    Solution,
    Structure,
    Terms,
    Widening,
    structure_of,
)

from ..matfile.errors import Refusal
from ..matfile.nodes import Node
from .fields import Fields, Length
from .labels import read_labels
from .layouts import LAYOUTS
from .struct_write import FORMAT, FORMAT_VERSION, STRUCT_NAME, matlab_order

_POSITIVE = 5e-324
_WITH_POSTERIOR = ("variational", "bootstrap", "sampling")


class Saved(NamedTuple):
    """A struct's decomposition, and how the variables beside it were laid out."""

    contents: Contents
    layout: str
    weight_mode: int | None


def is_our_struct(name: str, node: Node) -> bool:
    """Under its own name even a damaged struct is ours, so that it is reported and not skipped."""
    if node.kind != "struct" or node.size != 1:
        return False
    if name == STRUCT_NAME and {"format", "format_version", "block_ranks"} & set(node.fields):
        return True
    if "format" not in node.fields or (mark := node.field("format")).kind != "char":
        return False
    return mark.shape == (1, len(FORMAT)) and mark.read() == FORMAT


def check_version(path: str, node: Node) -> None:
    """Before all else is read, since a newer version may hold anything."""
    name = "format_version"
    version = Fields({name: node.field(name).read()} if name in node.fields else {}, path)
    if (number := version.count(name, least=1)) > FORMAT_VERSION:
        raise Refusal(
            f"the result has format version {number}, which is newer than the version "
            f"{FORMAT_VERSION} that this release reads. Upgrade tensorly-pbtd, or name the factors "
            "with `variable` to read them without a posterior."
        )


def _first_axis_back(values: np.ndarray | None) -> Any:
    if values is None:
        return None
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))


def _draws(part: Fields, n_draws: int, *lengths: int) -> Any:
    part.require(part.has("draws") == bool(n_draws), "draws", "does not agree with the method")
    return _first_axis_back(part.optional("draws", *lengths, n_draws))


def _factor(q: Fields, mean: np.ndarray, n_draws: int) -> FactorPosterior:
    length, width = mean.shape
    family = q.text("family", FAMILY_MEMBERS)
    prior = q.text("prior", ("constant", "scale", "ard", "sparse", "wishart"))
    always, variational = FAMILY_MEMBERS[family]
    needed = always if n_draws else always + variational
    for name in needed:
        q.require(q.has(name), name, f"is empty, but the {family} family needs it")
    for name in {"concentration", "shift", "precision"} - set(needed):
        q.require(not q.has(name), name, f"does not belong to this {family} factor")
    rows: Length = width if prior == "wishart" else (1, length)
    least = -np.inf if prior == "wishart" else 0
    return FactorPosterior(
        family=family,
        prior=prior,
        mean=mean,
        std=q.array("std", length, width, least=0),
        second_moment=q.array("second_moment", width, width),
        concentration=q.optional("concentration", length, width),
        ridge=q.optional("ridge", width, width),
        row_covariance=_first_axis_back(q.optional("row_covariance", width, width, (1, length))),
        shift=q.optional("shift", length, width),
        precision=q.optional("precision", length, width, least=0),
        prior_precision=q.optional("prior_precision", rows, width, least=least),
        prior_shape=q.optional("prior_shape", rows, width, least=0),
        prior_rate=q.optional("prior_rate", rows, width, least=least),
        draws=_draws(q, n_draws, length, width),
    )


def _core(q: Fields, terms: Terms, n_draws: int) -> CorePosterior:
    size = terms.structure.size
    sets = (1, terms.structure.order)
    back = np.argsort(matlab_order(terms.structure))

    def ours(values: np.ndarray | None) -> Any:
        if values is None:
            return None
        return np.ascontiguousarray(values[..., back])

    family = q.text("family", ("normal", "nonneg"))
    for name in ("shift", "precision"):
        wanted = family == "nonneg" and not n_draws
        q.require(q.has(name) == wanted, name, "does not agree with the core's family")
    return CorePosterior(
        family=family,
        prior=q.text("prior", ("sparse", "scale", "ard")),
        mean=terms.core,
        std=ours(q.array("std", size, least=0)),
        second_moment=ours(q.array("second_moment", size, least=0)),
        prior_precision=ours(q.array("prior_precision", size, least=0)),
        prior_shape=ours(_first_axis_back(q.optional("prior_shape", size, sets, least=0))),
        prior_rate=ours(_first_axis_back(q.optional("prior_rate", size, sets, least=0))),
        shift=ours(q.optional("shift", size)),
        precision=ours(q.optional("precision", size, least=0)),
        draws=ours(_draws(q, n_draws, size)),
    )


def _observed(struct: Fields, size: int) -> int:
    """A sparse tensor can have more entries than a double counts exactly."""
    if struct.number("n_observed") == float(size):
        return size
    return struct.count("n_observed", least=1, most=min(size, 2**53))


def _noise(struct: Fields, shape: tuple[int, ...], n_draws: int) -> NoisePosterior:
    parts = struct.structs("noise")
    groups = [tuple(part.whole("mode", None, most=len(shape)).tolist()) for part in parts]
    members = [frozenset(group) for group in groups]
    distinct = len(set(members)) == len(groups) and list(map(len, members)) == list(
        map(len, groups)
    )
    sound = groups == [(0,)] or (distinct and all(group and 0 not in group for group in groups))
    struct.require(sound, "noise", "lists a mode twice, or mixes shared and slice noise")
    sized = [
        (part, [shape[n - 1] if n else 1 for n in group])
        for part, group in zip(parts, groups, strict=True)
    ]
    modes = [tuple(n - 1 for n in group) for group in groups if group != (0,)]
    return NoisePosterior(
        modes=tuple(group if len(group) > 1 else group[0] for group in modes),
        precision=tuple(part.array("precision", *n, least=_POSITIVE) for part, n in sized),
        shape=tuple(part.stored("shape", *n).astype(float) for part, n in sized),
        rate=tuple(part.stored("rate", *n).astype(float) for part, n in sized),
        draws=tuple(_draws(part, n_draws, *n) for part, n in sized) if n_draws else None,
    )


def _likelihood(struct: Fields, shape: tuple[int, ...]) -> FittedLikelihood:
    if struct.count("format_version") == 1 and "likelihood" not in struct:
        return FittedLikelihood()
    q = struct.struct("likelihood")
    name = q.text("name", LIKELIHOODS)
    link = q.text("link")
    family = FittedLikelihood(name, link).family
    q.require(link == family.link, "link", f"does not belong to the {name} likelihood")
    parameters = {
        key: float(q.struct("parameters").array(key, 1, least=0)[0])
        for key in family.parameter_units
    }
    sigma = q.stored("sigma", *((1, length) for length in shape)) if q.has("sigma") else None
    unit = q.optional("sigma_unit", 1, least=_POSITIVE)
    q.require(sigma is None or unit is not None, "sigma_unit", "is empty, but sigma needs it")
    exposure = ceiling = None
    if "exposure" in q:
        exposure = q.array("exposure", *((1, length) for length in shape), least=0)
    if "ceiling" in q:
        q.require(link == "log", "ceiling", "belongs only to a log link")
        ceiling = float(q.array("ceiling", 1, least=_POSITIVE)[0])
    return FittedLikelihood(
        name,
        link,
        parameters,
        sigma,
        None if unit is None else float(unit[0]),
        chosen=bool(q.count("chosen", most=1)),
        advice=q.text("advice") if q.has("advice") else None,
        exposure=exposure,
        ceiling=ceiling,
    )


def _preprocessing(struct: Fields, shape: tuple[int, ...]) -> Preprocessing:
    q = struct.struct("preprocessing")
    center = tuple((q.whole("center", None, least=1, most=len(shape)) - 1).tolist())
    scale = q.count("scale", least=1, most=len(shape)) - 1 if q.has("scale") else None
    fibres = [length if center and n not in center else 1 for n, length in enumerate(shape)]
    slices = [length if n == scale else 1 for n, length in enumerate(shape)]
    if "sum_to_one" in struct:  # each pixel's brightness
        slices = [
            1 if n + 1 == struct.count("sum_to_one") else length for n, length in enumerate(shape)
        ]
    return replace(
        Preprocessing.neutral(center, scale, len(shape)),
        offset=q.array("offset", *fibres),
        offset_variance=q.array("offset_variance", *fibres, least=0),
        spread=q.array("spread", *slices, least=_POSITIVE),
    )


def _widening(q: Fields, terms: Terms) -> Widening:
    q.require(terms.structure.is_cp, "", "belongs only to CP components")
    modes = zip(q.structs("factors", len(terms.factors)), terms.factors, strict=True)
    ratios = tuple(mode.array("ratio", *factor.shape, least=1) for mode, factor in modes)
    return Widening(ratios, q.array("core", terms.structure.size, least=1))


def _bootstrap(q: Fields, terms: Terms) -> Bootstrap:
    layout = terms.structure
    core = q.array("core", layout.size, None)[np.argsort(matlab_order(layout))]
    count = core.shape[1]
    modes = zip(q.structs("factors", layout.order), terms.factors, strict=True)
    q.require(count, "core", "holds no refits")
    return Bootstrap(
        mode=q.count("mode", least=1, most=layout.order) - 1,
        n_samples=q.count("n_samples", least=2),
        are_runs=bool(q.count("are_runs", most=1)),
        factors=tuple(_first_axis_back(m.array("draws", *u.shape, count)) for m, u in modes),
        core=_first_axis_back(core),
        congruence=_first_axis_back(q.array("congruence", len(layout.ranks), count, least=0)),
    )


def _rival(q: Fields, shape: tuple[int, ...]) -> RivalRecord:
    terms = _terms(q)
    q.require(tuple(map(len, terms.factors)) == shape, "size", "is not that of the fit")
    share = q.number("share")
    q.require(0 < share <= 1, "share", "is not between 0 and 1")
    frames = None
    if "frames" in q:
        frames = _first_axis_back(q.array("frames", None, shape[1], shape[0]))
    return RivalRecord(share, Solution(terms, frames))


def _rank_probabilities(struct: Fields) -> dict[int, float]:
    name = "rank_probabilities"
    ranks, probabilities = struct.array(name, None, 2, least=0).T
    struct.require(
        np.all(ranks % 1 == 0) and np.all(np.diff(ranks) > 0), name, "has no rising ranks"
    )
    struct.require(abs(probabilities.sum() - 1) < 1e-6, name, "does not sum to one")
    return dict(zip(ranks.astype(int).tolist(), probabilities.tolist(), strict=True))


def _diagnostics(d: Fields) -> Diagnostics:
    return Diagnostics(
        r_hat=d.number("r_hat"),
        ess=d.number("ess"),
        n_chains=d.count("n_chains", least=1),
        n_draws=d.count("n_draws", least=1),
    )


def _search(s: Fields, order: int) -> SearchReport:
    counts = s.count("n_starts", least=1), s.count("n_agreed", least=1)
    is_settled = "is_settled" not in s or bool(s.count("is_settled", most=1))
    if "gap" not in s:
        return SearchReport(*counts, is_settled=is_settled)
    ranks = s.whole("runner_up", None, order, least=1).tolist() if s.has("runner_up") else []
    return SearchReport(*counts, tuple(map(tuple, ranks)), s.number("gap"), is_settled)


def _misfits(struct: Fields, order: int) -> tuple[Misfit, ...]:
    rows = struct.array("misfits", None, 4, least=0).tolist()
    is_sound = all(
        1 <= mode <= order and typical > 0 and count > 0 for mode, typical, _, count in rows
    )
    struct.require(is_sound, "misfits", "holds numbers that are out of range")
    return tuple(Misfit(int(row[0]) - 1, row[1], row[2], int(row[3])) for row in rows)


def _progress(struct: Fields) -> Progress:
    converged = bool(struct.count("converged", most=1))
    return Progress(struct.count("n_iter"), converged, struct.number("relative_error"))


def _with_smoothness(struct: Fields, factors: list[FactorPosterior]) -> list[FactorPosterior]:
    factors = list(factors)
    for part in struct.structs("smooth") if "smooth" in struct else ():
        mode = part.count("mode", least=1, most=len(factors)) - 1
        lengths = part.array("correlation_length", factors[mode].mean.shape[1], least=0)
        factors[mode] = replace(factors[mode], correlation_length=lengths)
    return factors


def _fit(struct: Fields, model: str, terms: Terms, sampled: bool) -> Fit:
    shape = tuple(len(factor) for factor in terms.factors)
    diagnostics = _diagnostics(struct.struct("diagnostics")) if sampled else None
    n_draws = diagnostics.n_chains * diagnostics.n_draws if diagnostics else 0
    factors = list(zip(struct.structs("factors", len(shape)), terms.factors, strict=True))
    posterior = Posterior(
        block_ranks=terms.structure.ranks,
        factors=tuple(_with_smoothness(struct, [_factor(q, mean, n_draws) for q, mean in factors])),
        core=_core(struct.struct("core"), terms, n_draws),
        noise=_noise(struct, shape, n_draws),
    )
    progress = _progress(struct)
    fit = Fit(
        model=model,
        posterior=posterior,
        supported=tuple(q.whole("in_use", mean.shape[1], most=1) > 0 for q, mean in factors),
        n_iter=progress.n_iter,
        converged=progress.converged,
        n_observed=_observed(struct, math.prod(shape)),
        relative_error=progress.relative_error,
        elbo_history=None if sampled else struct.array("elbo_history", None),
        elbo=None if sampled else struct.number("elbo"),
        pruned_elbo=None if sampled else struct.number("pruned_elbo"),
        diagnostics=diagnostics,
        labels=read_labels(struct, shape),
        likelihood=_likelihood(struct, shape),
        widening=_widening(struct.struct("widening"), terms) if "widening" in struct else None,
        preprocessing=_preprocessing(struct, shape) if "preprocessing" in struct else None,
        search=_search(struct.struct("search"), len(shape)) if "search" in struct else None,
    )
    if "sum_to_one" in struct:
        fit = replace(fit, sum_to_one=struct.count("sum_to_one", least=1, most=len(shape)) - 1)
    if struct.text("method") == "bootstrap":
        fit = replace(fit, bootstrap=_bootstrap(struct.struct("bootstrap"), terms))
    if fit.bootstrap is not None and "rivals" in struct:
        rivals = tuple(_rival(own, shape) for own in struct.structs("rivals"))
        is_rival = struct.struct("bootstrap").whole("is_rival", len(fit.bootstrap.core), most=1) > 0
        struct.require(is_rival.any(), "rivals", "were preferred by no refit")
        fit = replace(fit, bootstrap=replace(fit.bootstrap, rivals=rivals, is_rival=is_rival))
    if "rank_probabilities" in struct:
        fit = replace(fit, rank_probabilities=_rank_probabilities(struct))
    if "narrowness" in struct:
        fit = replace(fit, narrowness=float(struct.array("narrowness", 1, least=1)[0]))
    if "misfits" in struct:
        fit = replace(fit, misfits=_misfits(struct, len(shape)))
    whole = all(all(rank) or not any(rank) for rank in fit.ranks_in_use)
    struct.require(whole, "factors", "disagree on which blocks are in_use")
    return fit


def _terms(struct: Fields) -> Terms:
    shape = struct.whole("size", None, least=1).tolist()
    struct.require(len(shape) >= 2, "size", "has fewer than two modes")
    ranks = tuple(map(tuple, struct.whole("block_ranks", None, len(shape), least=1).tolist()))
    struct.require(ranks, "block_ranks", "is empty")
    structure: Structure = structure_of(ranks)
    parts = zip(struct.structs("factors", len(shape)), shape, structure.widths, strict=True)
    factors = tuple(q.array("mean", length, width) for q, length, width in parts)
    core = struct.struct("core").array("mean", structure.size)
    return Terms(structure, core[np.argsort(matlab_order(structure))], factors)


def read_struct(path: str, node: Node) -> Saved:
    check_version(path, node)
    return read_fields(Fields(node.read(), path))


def read_fields(struct: Fields) -> Saved:
    struct.text("format", (FORMAT,))
    layout = struct.text("layout", LAYOUTS)
    model = struct.text("model", ("btd", "cp", "tucker"))
    method = struct.text("method", (*_WITH_POSTERIOR, "least_squares", "none"))
    single = struct.text("data_class", ("double", "single")) == "single"
    terms = _terms(struct)
    dtype = "float32" if single else "float64"
    structure = terms.structure
    suits = {"btd": True, "cp": structure.is_cp, "tucker": len(structure.ranks) == 1}[model]
    struct.require(suits, "block_ranks", f"does not describe a {model} model")
    carrier = None
    if model == "cp" and layout != "tensor_toolbox":
        carrier = struct.count("weight_mode", least=1, most=structure.order) - 1
    if method in _WITH_POSTERIOR:
        contents = Contents.of_fit(_fit(struct, model, terms, method == "sampling"), dtype)
    else:
        history = struct.stored("elbo_history", None) if struct.has("elbo_history") else None
        progress = _progress(struct) if method == "least_squares" else None
        contents = Contents(model, terms, dtype, history, progress=progress)
    return Saved(contents, layout, carrier)
