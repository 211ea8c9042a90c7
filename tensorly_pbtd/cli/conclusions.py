"""The comparison of groups and the largest loadings, as the command prints and writes them."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..api.groups import compare_groups
from ..results.features import TopFeatures
from ..results.groups import GroupComparison
from .spreadsheets import Row


def check_comparison(arguments: Namespace, columns: Mapping[str, Any]) -> None:
    """Refuse, before the fit, a comparison whose columns are not among the samples' ``columns``."""
    if (arguments.compare or arguments.covariates) and arguments.group is None:
        raise ValueError("A comparison needs groups. Give --groups, or name a column with --group.")
    for name in arguments.covariates or ():
        if name not in columns:
            raise ValueError(f"--covariates has {name!r}, but the columns are {list(columns)}.")


class Conclusions(NamedTuple):
    """These are the comparison of groups and the largest loadings that the flags asked for.

    A comparison's ``failure`` is raised only once the fit has been written.
    """

    comparison: GroupComparison | None
    features: list[TopFeatures]
    failure: ValueError | None

    @classmethod
    def draw(cls, arguments: Namespace, fit: Any) -> Conclusions:
        features = list(fit._find_named_features(arguments.top)) if arguments.top else []
        if not (arguments.compare or arguments.covariates):
            return cls(None, features, None)
        try:
            return cls(compare_groups(fit, arguments.group, arguments.covariates), features, None)
        except ValueError as failure:
            return cls(None, features, failure)

    def list_texts(self) -> list[str]:
        texts = [own.tabulate().text() for own in self.features]
        return [self.comparison.summary(), *texts] if self.comparison else texts

    def list_sheets(self) -> Iterator[tuple[str, list[Row]]]:
        if self.comparison:
            notes = ([caution] for caution in self.comparison.cautions)
            yield "groups", [*self.comparison._list_rows(), *notes]
        for own in self.features:
            yield f"top {own.name}", [own.header, *own.features]
