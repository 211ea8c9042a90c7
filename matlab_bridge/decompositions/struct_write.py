"""Our struct, as docs/file-format.md specifies it.

Every field is spelled out, so that renaming an attribute in Python cannot change the format.
Draws and rows run along the last axis, and modes count from one, as is usual in MATLAB.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tensorly_pbtd.interchange import (
    Bootstrap,
    Contents,
    CorePosterior,
    FactorPosterior,
    Fit,
    FittedLikelihood,
    NoisePosterior,
    Preprocessing,
    RivalRecord,
    Structure,
    noise_groups,
    noise_variance,
    structure_of,
)

from .labels import label_structs
from .layouts import factor_moments, weight_mode

STRUCT_NAME = "pbtd"
FORMAT = "tensorly-pbtd"
FORMAT_VERSION = 4
_MOST_NOISE_ENTRIES = 2**24


def matlab_order(structure: Structure) -> np.ndarray:
    """Our core elements in the file's order: block after block, each column-major."""
    return np.concatenate([part.ravel("F") for part in structure.cores(np.arange(structure.size))])


def _first_axis_last(values: np.ndarray | None) -> np.ndarray | None:
    if values is None:
        return None
    return np.moveaxis(values, 0, -1)


def _factor(q: FactorPosterior, supported: np.ndarray) -> dict[str, Any]:
    return {
        "mean": q.mean,
        "std": q.std,
        "second_moment": q.second_moment,
        "family": q.family,
        "prior": q.prior,
        "in_use": supported,
        "concentration": q.concentration,
        "ridge": q.ridge,
        "row_covariance": _first_axis_last(q.row_covariance),
        "shift": q.shift,
        "precision": q.precision,
        "prior_precision": q.prior_precision,
        "prior_shape": q.prior_shape,
        "prior_rate": q.prior_rate,
        "draws": _first_axis_last(q.draws),
    }


def _core(q: CorePosterior, order: np.ndarray) -> dict[str, Any]:
    def columns(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        return np.atleast_2d(values).T[order]

    return {
        "mean": columns(q.mean),
        "std": columns(q.std),
        "second_moment": columns(q.second_moment),
        "family": q.family,
        "prior": q.prior,
        "shift": columns(q.shift),
        "precision": columns(q.precision),
        "prior_precision": columns(q.prior_precision),
        "prior_shape": columns(q.prior_shape),
        "prior_rate": columns(q.prior_rate),
        "draws": columns(q.draws),
    }


def _noise(q: NoisePosterior) -> list[dict[str, Any]]:
    def cells(values: np.ndarray) -> np.ndarray:
        if values.ndim == 1:
            return values[:, None]
        return values

    return [
        {
            "mode": np.array(group, float) + 1,
            "precision": cells(q.precision[part]),
            "shape": cells(q.shape[part]),
            "rate": cells(q.rate[part]),
            "draws": None if q.draws is None else _first_axis_last(q.draws[part]),
        }
        for part, group in enumerate(noise_groups(q) if q.modes else [(-1,)])
    ]


def _likelihood(fitted: FittedLikelihood) -> dict[str, Any]:
    of_counts = {"exposure": fitted.exposure, "ceiling": fitted.ceiling}
    return {
        "name": fitted.name,
        "link": fitted.link,
        "parameters": dict(fitted.parameters) or None,
        "sigma": fitted.sigma,
        "sigma_unit": fitted.sigma_unit,
        "chosen": np.bool_(fitted.chosen),
        "advice": fitted.advice,
        **{name: value for name, value in of_counts.items() if value is not None},
    }


def _preprocessing(steps: Preprocessing) -> dict[str, Any]:
    return {
        "center": None if steps.center is None else np.add(steps.center, 1.0),
        "scale": None if steps.scale is None else steps.scale + 1.0,
        "offset": steps.offset,
        "offset_variance": steps.offset_variance,
        "spread": steps.spread,
    }


def _bootstrap(refits: Bootstrap, structure: Structure) -> dict[str, Any]:
    return {
        "mode": refits.mode + 1.0,
        "n_samples": float(refits.n_samples),
        "are_runs": np.bool_(refits.are_runs),
        "factors": [{"draws": _first_axis_last(draws)} for draws in refits.factors],
        "core": refits.core.T[matlab_order(structure)],
        "congruence": refits.congruence.T,
    }


def _rival(rival: RivalRecord) -> dict[str, Any]:
    terms, frames = rival.solution
    fields = {
        "share": rival.share,
        "size": np.array([len(factor) for factor in terms.factors], float),
        "block_ranks": np.array(terms.structure.ranks, float),
        "factors": [{"mean": factor} for factor in terms.factors],
        "core": {"mean": terms.core[matlab_order(terms.structure), None]},
    }
    if frames is not None:
        fields["frames"] = _first_axis_last(frames)
    return fields


def _extras(fit: Fit) -> dict[str, Any]:
    """The fields that are left out where they do not apply."""
    fields: dict[str, Any] = {}
    if find_version(fit) > 1 or fit.likelihood.chosen or fit.likelihood.advice:
        fields["likelihood"] = _likelihood(fit.likelihood)
    if fit.preprocessing is not None:
        fields["preprocessing"] = _preprocessing(fit.preprocessing)
    if fit.sum_to_one is not None:
        fields["sum_to_one"] = fit.sum_to_one + 1.0
    if (search := fit.search) is not None:
        fields["search"] = {"n_starts": float(search.n_starts), "n_agreed": float(search.n_agreed)}
        if search.runner_up is not None:
            ranks = np.reshape(search.runner_up, (-1, len(fit.shape))).astype(float)
            fields["search"] |= {"runner_up": ranks, "gap": search.gap}
        if not search.is_settled:
            fields["search"] |= {"is_settled": np.False_}
    if fit.smooth_modes:
        fields["smooth"] = [
            {"mode": n + 1.0, "correlation_length": fit.posterior.factors[n].correlation_length}
            for n in fit.smooth_modes
        ]
    if fit.widening is not None:
        modes = [{"ratio": ratio} for ratio in fit.widening.factors]
        fields["widening"] = {"factors": modes, "core": fit.widening.core[:, None]}
    if fit.bootstrap is not None:
        fields["bootstrap"] = _bootstrap(fit.bootstrap, structure_of(fit.posterior.block_ranks))
    if fit.bootstrap is not None and fit.bootstrap.rivals:
        fields["bootstrap"]["is_rival"] = fit.bootstrap.is_rival
        fields["rivals"] = [_rival(rival) for rival in fit.bootstrap.rivals]
    if fit.rank_probabilities is not None:
        fields["rank_probabilities"] = np.array(list(fit.rank_probabilities.items()), float)
    if fit.narrowness is not None:
        fields["narrowness"] = fit.narrowness
    if fit.misfits:
        fields["misfits"] = np.array(
            [[m.mode + 1, m.typical, m.spread, m.count] for m in fit.misfits]
        )
    return fields


def _noise_std(fit: Fit) -> np.ndarray | None:
    modes = [mode for group in noise_groups(fit.posterior.noise) for mode in group]
    small = math.prod(fit.shape[mode] for mode in set(modes)) <= _MOST_NOISE_ENTRIES
    if small and fit.likelihood.family.has_scale:
        return np.sqrt(noise_variance(fit, None))
    return None


def find_version(fit: Fit | None) -> int:
    """The lowest that holds the result, so that earlier releases open all that they can."""
    if fit is None:
        return 1
    if fit.rank_probabilities is not None or (fit.bootstrap and fit.bootstrap.rivals):
        return 4
    if fit.search is not None and not fit.search.is_settled:
        return 4
    by_slice = all(len(group) <= 1 for group in noise_groups(fit.posterior.noise))
    fitted = fit.likelihood
    steps = fit.preprocessing
    if fitted.exposure is not None or fitted.ceiling or (steps and len(steps.centred_modes) > 1):
        return 3
    has_brightness = steps is not None and fit.sum_to_one is not None
    is_annotated = fit.labels is not None and any(fit.labels.annotations)
    if fit.bootstrap or fit.narrowness or fit.misfits or has_brightness or is_annotated:
        return 3
    plain = by_slice and fitted.name == "gaussian" and fitted.sigma_unit is None
    if plain and fit.preprocessing is None and not fit.smooth_modes:
        return 1
    return 2


def _diagnostics(fit: Fit) -> dict[str, float] | None:
    if (d := fit.diagnostics) is None:
        return None
    return {
        "r_hat": float(d.r_hat),
        "ess": float(d.ess),
        "n_chains": float(d.n_chains),
        "n_draws": float(d.n_draws),
    }


def _posterior(fit: Fit, structure: Structure, carrier: int | None) -> dict[str, Any]:
    posterior = fit.posterior
    return {
        "factors": list(map(_factor, posterior.factors, fit.supported)),
        "core": _core(posterior.core, matlab_order(structure)),
        "noise": _noise(posterior.noise),
        "elbo": fit.elbo,
        "pruned_elbo": fit.pruned_elbo,
        "n_observed": float(fit.n_observed),
        "diagnostics": _diagnostics(fit),
        "labels": label_structs(fit.labels),
        # These four follow from the rest. They are for MATLAB users, and are never read back.
        "factor_std": [moments.std for moments in factor_moments(fit.marginals, carrier)],
        "core_std": structure.cores(fit.marginals.core.std),
        "noise_std": _noise_std(fit),
        "effective_ranks": np.array(fit.ranks_in_use, float),
    }


def _method(contents: Contents) -> str:
    if contents.fit is not None and contents.fit.bootstrap is not None:
        return "bootstrap"
    if contents.fit is not None:
        if contents.fit.diagnostics is None:
            return "variational"
        return "sampling"
    if contents.progress is None:
        return "none"
    return "least_squares"


def struct_of(contents: Contents, layout: str) -> dict[str, Any]:
    terms = contents.terms
    carrier = weight_mode(contents, layout)
    struct: dict[str, Any] = {
        "format": FORMAT,
        "format_version": float(find_version(contents.fit)),
        "layout": layout,
        "model": contents.model,
        "method": _method(contents),
        "data_class": "single" if contents.dtype == "float32" else "double",
        "size": np.array([len(factor) for factor in terms.factors], float),
        "block_ranks": np.array(terms.structure.ranks, float),
        "weight_mode": None if carrier is None else carrier + 1.0,
        "elbo_history": contents.elbo_history,
        "factors": [{"mean": factor} for factor in terms.factors],
        "core": {"mean": terms.core[matlab_order(terms.structure), None]},
    }
    if (ending := contents.fit or contents.progress) is not None:
        struct["n_iter"] = float(ending.n_iter)
        struct["converged"] = np.bool_(ending.converged)
        struct["relative_error"] = float(ending.relative_error)
    if contents.fit is not None:
        struct |= _posterior(contents.fit, terms.structure, carrier)
        struct |= _extras(contents.fit)
    return struct
