"""The numbers that a user can get out of a decomposition or a posterior, by name."""

import dataclasses

import numpy as np
import tensorly as tl

_VALUES = (
    *("block_ranks", "effective_ranks", "elbo", "elbo_history", "n_iter", "converged"),
    *("relative_error", "noise_std", "diagnostics", "posterior"),
)


def flattened(name, value):
    """The arrays in nested records and sequences, each under its path."""
    if dataclasses.is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, list | tuple) and not all(np.isscalar(part) for part in value):
        parts = dict(enumerate(value))
    elif value is None:
        return {}
    else:
        return {name: np.asarray(tl.to_numpy(value) if tl.is_tensor(value) else value)}
    return {
        k: v for key, part in parts.items() for k, v in flattened(f"{name}.{key}", part).items()
    }


def observe(decomposition, new_slices):
    values = {name: getattr(decomposition, name, None) for name in _VALUES}
    values["core"], values["factors"] = decomposition
    if values["posterior"] is not None:
        values["predict"] = decomposition.predict(return_std=True)
        values["interval"] = decomposition.interval(0.9, np.s_[0, :, 1], noise=True)
        values["transform"] = decomposition.transform(new_slices, return_std=True)
        # TensorLy builds a container only from arrays of its active backend.
        is_numpy = isinstance(decomposition.factors[0], np.ndarray)
        with tl.backend_context("numpy" if is_numpy else tl.get_backend()):
            values["pruned_elbo"] = decomposition.prune().elbo
    return {k: v for name, value in values.items() for k, v in flattened(name, value).items()}


_OF_COMPOUNDS = (
    *("scores", "score_stds", "explained", "weights", "elbo", "posterior"),
    *("profiles", "profile_stds", "amounts", "amount_stds", "areas", "area_stds"),
    *("estimate", "low", "high", "detection_limit", "leave_one_out"),
    *("residuals", "residual_limit", "leverage", "leverage_limit", "outliers"),
)


def observe_compound(result):
    """The same for a coupled or PARAFAC2 result, a calibration or a diagnosis of new samples."""
    values = {name: getattr(result, name, None) for name in _OF_COMPOUNDS}
    if hasattr(result, "predict"):
        values["predict"] = result.predict(return_std=True)
    return {k: v for name, value in values.items() for k, v in flattened(name, value).items()}
