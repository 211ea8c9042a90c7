"""Coupled and PARAFAC2 results, to and from a struct that holds our plain ones."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tensorly_pbtd.interchange import Compound, Contents, CoupledFit, Fit, Parafac2Fit, ScorePrior

from ..matfile.nodes import Node
from ..matfile.values import cell
from .fields import Fields
from .labels import label_struct, read_coordinates
from .struct_read import check_version, read_fields
from .struct_write import FORMAT, find_version, struct_of

_LATER_VERSION = 4  # for a learnt prior on the scores, or for centred or scaled runs
_MODELS = ("coupled", "parafac2")
#: The format version that introduced these models.
_FIRST_VERSION = 3
_COLUMN = (-1, 1)


def is_compound(node: Node) -> bool:
    model = node.field("model") if "model" in node.fields else None
    return (
        model is not None
        and model.kind == "char"
        and model.size < 20
        and str(model.read()) in _MODELS
    )


def _plain_struct(fit: Fit, dtype: str) -> dict[str, Any]:
    return struct_of(Contents.of_fit(fit, dtype), "tensor_toolbox")


def _list_data_sets(record: CoupledFit) -> list[dict[str, Any]]:
    names = label_struct("", np.array(list(map(str, record.names))))["values"].flat
    return [
        {
            "name": name,
            "weights": fit.posterior.core.mean[:, None],
            "factors": cell(fit.posterior.factor_means, _COLUMN),
            "factor_std": cell(fit.marginals.factor_stds, _COLUMN),
            "shared_mode": mode + 1.0,
            "rows": rows[:, None] + 1.0,
        }
        for name, fit, mode, rows in zip(names, record.fits, record.modes, record.rows, strict=True)
    ]


def compound_variables(record: CoupledFit | Parafac2Fit) -> dict[str, Any]:
    """Return what a MATLAB user works with. PARAFAC2's are named as in Bro's ``parafac2``."""
    if isinstance(record, CoupledFit):
        scores, std = record.gather_scores()
        found = {"scores": scores, "scores_std": std, "explained": record.explained}
        if record.prior is not None:
            found["correlations"] = record.correlations
        samples = label_struct("", record.tabulate_scores().labels)["values"]
        return found | {"samples": samples, "datasets": _list_data_sets(record)}
    areas, std = record.measure_areas()
    return {
        "A": record.shared,
        "H": record.common,
        "C": record.amounts,
        "P": record.cut(record.projections),
        "C_std": record.amount_std,
        "profiles": record.cut(record.profiles),
        "areas": areas,
        "areas_std": std,
    }


def compound_struct(compound: Compound) -> dict[str, Any]:
    record, dtype = compound
    version = max(_FIRST_VERSION, *map(find_version, record.fits))
    later = record.prior if isinstance(record, CoupledFit) else record.projected.preprocessing
    if later is not None:
        version = max(version, _LATER_VERSION)
    struct: dict[str, Any] = {"format": FORMAT, "format_version": float(version)}
    if isinstance(record, CoupledFit):
        parts = zip(record.names, record.fits, record.modes, record.rows, strict=True)
        members = [
            {
                "name": label_struct("", np.array([name])),
                "shared_mode": mode + 1.0,
                "rows": rows + 1.0,
                "fit": _plain_struct(fit, dtype),
            }
            for name, fit, mode, rows in parts
        ]
        if record.prior is not None:
            struct |= {"score_mean": record.prior.mean, "score_covariance": record.prior.covariance}
        return struct | {"model": "coupled", "members": members, "explained": record.explained}
    projected = record.projected
    coordinates = record.coordinates or (None,) * len(record.lengths)
    runs = zip(record.cut(record.concentration), coordinates, strict=True)
    return struct | {
        "model": "parafac2",
        "fit": _plain_struct(replace(projected, n_observed=math.prod(projected.shape)), dtype),
        "n_observed": float(projected.n_observed),
        "runs": [{"concentration": own, "rows": label_struct("", rows)} for own, rows in runs],
        "varying": record.varying or "none",
        "amount_std": record.amount_std,
    }


def _read_fit(owner: Fields) -> tuple[Fit, str]:
    contents = read_fields(owner.struct("fit")).contents
    fit = contents.fit
    owner.require(
        fit is not None and fit.model == "cp" and fit.elbo is not None,
        "fit",
        "is no variational CP fit",
    )
    assert fit is not None
    return fit, contents.dtype


def _read_coupled(struct: Fields) -> Compound:
    members = struct.structs("members")
    parts = []
    explained = struct.array("explained", None, len(members), least=0)
    for member in members:
        fit, dtype = _read_fit(member)
        member.require(len(fit.supported[0]) == len(explained), "fit", "has another rank")
        mode = member.count("shared_mode", least=1, most=len(fit.shape)) - 1
        name = read_coordinates(member.struct("name"), 1)
        member.require(name is not None, "name", "is empty")
        parts.append(
            (np.asarray(name).item(), fit, mode, member.whole("rows", fit.shape[mode], least=1) - 1)
        )
    names, fits, modes, rows = zip(*parts, strict=True)
    places = np.unique(np.concatenate(rows))
    struct.require(places[-1] < len(places), "members", "have rows that leave a sample out")
    counts = {len(fit.bootstrap.rivals) for fit in fits if fit.bootstrap}
    struct.require(len(counts) <= 1, "members", "have different numbers of rivals")
    prior = _read_score_prior(struct, len(explained)) if "score_covariance" in struct else None
    return Compound(CoupledFit(names, fits, modes, rows, explained, prior), dtype)


def _read_score_prior(struct: Fields, rank: int) -> ScorePrior:
    covariance = struct.array("score_covariance", rank, rank)
    is_definite = np.linalg.eigvalsh(covariance)[0] > -1e-12 * covariance.max()
    is_valid = is_definite and (covariance.diagonal() > 0).all()
    struct.require(is_valid, "score_covariance", "is no covariance")
    return ScorePrior(struct.array("score_mean", rank), covariance)


def _read_parafac2(struct: Fields) -> Compound:
    fit, dtype = _read_fit(struct)
    count, rank = fit.posterior.factors[0].mean.shape
    struct.require(
        len(fit.shape) == 3 and fit.shape[1] == rank, "fit", "has no square second factor"
    )
    runs = struct.structs("runs", count)
    matrices = [run.array("concentration", None, rank) for run in runs]
    lengths = np.array(list(map(len, matrices)))
    struct.require(lengths.min() >= rank, "runs", "are shorter than the rank")
    padded = np.array([np.pad(own, ((0, lengths.max() - len(own)), (0, 0))) for own in matrices])
    rows = tuple(
        read_coordinates(run.struct("rows"), n)
        for run, n in zip(runs, lengths.tolist(), strict=True)
    )
    for rival in fit.bootstrap.rivals if fit.bootstrap else ():
        frames = rival.solution.frames
        is_whole = frames is not None and frames.shape[1] == lengths.max()
        struct.require(is_whole, "fit", "has a rival without the frames of all runs")
    varying = struct.text("varying", ("none", "nonneg", "unimodal"))
    fit = replace(fit, n_observed=struct.count("n_observed", least=1))
    std = struct.array("amount_std", count, rank, least=0)
    return Compound(
        Parafac2Fit(fit, padded, lengths, None if varying == "none" else varying, std, rows), dtype
    )


def read_compound(path: str, node: Node) -> Compound:
    check_version(path, node)
    struct = Fields(node.read(), path)
    struct.text("format", (FORMAT,))
    if struct.text("model", _MODELS) == "coupled":
        return _read_coupled(struct)
    return _read_parafac2(struct)
