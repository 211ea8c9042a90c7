"""What makes a comparison of groups too sure: samples that are not independent, or a circle."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

from ...io.labels import list_some
from ...io.spelling import simplify_spelling
from ...models.coupled.record import CoupledFit
from ...results.fit import Fit
from .scores import Record, Scores

_SUBJECT = re.compile(
    r"(?i)(subject|patient|participant|person|donor|individual|infant|child|animal|mouse|rat)"
    r"[ _.]?(id|no|nr|number|name)?|id"
)
#: A data set with a column for each group may be their code, if they explain this share of it.
_EXPLAINED_BY_GROUPS = 0.5

_TOO_SMALL = "The test takes the samples for independent, so its p-values may be far too small."


def _names_subjects(name: str, values: np.ndarray, codes: np.ndarray) -> bool:
    """Return whether samples share a subject: by the column's name, or as clusters in a group."""
    owners = np.unique(values, return_inverse=True)[1]
    count = owners.max() + 1
    if _SUBJECT.fullmatch(name):
        return bool(count < len(values))
    is_nested = np.unique([owners, codes], axis=1).shape[1] == count
    return bool(is_nested and 2 * (codes.max() + 1) < count <= len(values) / 2)


def _find_dependence(
    record: Record, scores: Scores, codes: np.ndarray, covariates: Mapping[str, np.ndarray]
) -> str | None:
    """Return a sentence about the first sign that a subject appears twice."""
    name = scores.labels.names[0]
    if (labels := scores.labels.coordinates[0]) is not None:
        distinct, counts = np.unique(labels, return_counts=True)
        if counts.max() > 1:
            return f"A subject appears twice: {name} repeats {list_some(distinct[counts > 1])}."
    for key, values in {**scores.labels.annotations_of(0), **covariates}.items():
        if _names_subjects(key, values, codes):
            return f"A subject may appear twice: several samples have the same {key!r}."
    bootstrap = record.fits[0].bootstrap
    if bootstrap is None or bootstrap.mode != scores.modes[0] or bootstrap.are_runs:
        return None
    if bootstrap.n_samples < record.fits[0].shape[bootstrap.mode]:
        return "A subject appears twice: resample gave several samples the same one."
    return None


def _has_variable(fit: Fit, mode: int, names: list[str], title: str | None) -> bool:
    """Return whether the variables are called as the grouping is, or as all its groups are."""
    others = (
        own for n, own in enumerate(fit.labels.coordinates if fit.labels else ()) if n != mode
    )
    found = {
        simplify_spelling(label)
        for own in others
        if own is not None and own.dtype.kind == "U"
        for label in own
    }
    is_titled = title is not None and simplify_spelling(title) in found
    return is_titled or set(map(simplify_spelling, names)) <= found


def _may_code_groups(fit: Fit, mode: int, members: np.ndarray) -> bool:
    """Return whether a data set is narrow, and its model is mostly the groups' means."""
    if np.prod(np.delete(fit.shape, mode)) > members.shape[1]:
        return False
    model = np.moveaxis(fit.terms.to_tensor(), mode, 0).reshape(len(members), -1)
    within = model - members @ np.linalg.lstsq(members, model)[0]
    return bool(within.var(0).sum() < (1 - _EXPLAINED_BY_GROUPS) * model.var(0).sum())


def _took_part(
    record: Record, scores: Scores, codes: np.ndarray, names: list[str], title: str | None
) -> bool:
    """Return whether the groups seem to have been among the data. A fit does not keep those."""
    pairs = list(zip(record.fits, scores.modes, strict=True))
    if any(_has_variable(fit, mode, names, title) for fit, mode in pairs):
        return True
    if not isinstance(record, CoupledFit):
        return False
    members = np.eye(len(names))[codes]
    return title in record.names or any(
        _may_code_groups(*pair, members[rows])
        for pair, rows in zip(pairs, record.rows, strict=True)
    )


def list_cautions(
    record: Record,
    scores: Scores,
    groups: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    title: str | None,
) -> Iterator[str]:
    """Yield a warning for each reason to doubt the p-values. ``title`` names the grouping."""
    distinct, codes = np.unique(groups, return_inverse=True)
    if (sign := _find_dependence(record, scores, codes, covariates)) is not None:
        yield f"{sign} {_TOO_SMALL} Average each subject's samples, or give visits their own mode."
    if scores.modes[0] in record.fits[0].smooth_modes:
        yield f"The scores were fitted as smooth, so neighbours are alike. {_TOO_SMALL}"
    if _took_part(record, scores, codes, list(map(str, distinct)), title):
        yield (
            "The groups seem to have taken part in the fit, which would pull their scores apart "
            "whatever the other data say. If so, the p-values mean nothing: fit without them."
        )
    if (n_unknown := np.sum(~scores.is_known[:, scores.is_used].all(1))) > 0:
        yield f"{n_unknown} samples are left out for components of which their data say nothing."
