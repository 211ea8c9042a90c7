"""The comparison of groups, component by component."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...io.covariates import code_covariates, read_covariates
from ...io.groups import MOST_GROUPS
from ...results.groups import GroupComparison
from .cautions import list_cautions
from .scores import Record, read_scores
from .welch import Design, Difference, adjust_by_holm

#: A group's variance needs about one degree of freedom. Covariates take a part of it from a pair.
_LEAST_FREEDOM = 0.5


def _name_grouping(group: Any) -> str | None:
    name = group if isinstance(group, str) else getattr(group, "name", None)
    return None if name is None else str(name)


def _require_testable(design: Design, names: list[Any], where: str) -> None:
    for name, size in zip(names, design.members.sum(0), strict=True):
        if size < 2:
            raise ValueError(
                f"A group needs two samples for its spread, but {name!r} has {size:.0f}{where}."
            )
    if design.is_confounded:
        raise ValueError(
            "The covariates alone tell the groups apart, so no difference can be put down to the "
            "groups. Leave out the covariate that follows them, or that names each sample."
        )
    if design.freedoms.min() < _LEAST_FREEDOM:
        name = names[int(design.freedoms.argmin())]
        raise ValueError(f"The covariates leave no spread in {name!r}{where}. Give fewer.")


def compare_scores(record: Record, group: Any, covariates: Any, level: float) -> GroupComparison:
    """Return the comparison. A component that is switched off has no effect, and a p of one."""
    scores, groups = read_scores(record, group)
    distinct, codes = np.unique(groups, return_inverse=True)
    names = distinct.tolist()
    if not 2 <= len(names) <= MOST_GROUPS:
        raise ValueError(
            f"group must have from 2 to {MOST_GROUPS} different labels, but has {len(names)}."
        )
    title = _name_grouping(group)
    columns = read_covariates(covariates, scores.labels, len(codes))
    columns = {name: values for name, values in columns.items() if name != title}
    coded = code_covariates(columns, len(codes))
    _require_testable(Design.build(codes, len(names), coded), names, "")

    count = len(scores.names)
    differences = [Difference((0, 1), 0.0, 0.0, 0.0)] * count
    means = np.zeros((count, len(names)))
    p, guarded = np.ones((2, count))
    is_known = scores.is_known
    is_tested = scores.is_used & (np.ptp(scores.values, axis=0) > 0)
    for column in np.flatnonzero(is_tested):
        rows = is_known[:, column]
        design = Design.build(codes[rows], len(names), coded[rows])
        _require_testable(design, names, f" with data on {scores.names[column]}")
        values = scores.values[rows, column]
        differences[column] = design.find_clearest_difference(values, level)
        means[column] = design.find_means(values)
        p[column] = design.test_means(values[None])[0]
        guarded[column] = max(p[column], design.test_by_shuffling(values))
    guarded[is_tested] = adjust_by_holm(guarded[is_tested])

    effect, low, high = np.array([difference[1:] for difference in differences]).T
    return GroupComparison(
        effect=effect,
        low=low,
        high=high,
        p=p,
        p_adjusted=guarded,
        groups=names,
        pairs=[(names[first], names[second]) for (first, second), *_ in differences],
        means=means,
        level=level,
        cautions=tuple(list_cautions(record, scores, groups, columns, title)),
        _names=scores.names,
        _covariates=tuple(columns),
        _codes=codes,
        _scores=np.where(is_known & is_tested, scores.values, np.nan),
    )
