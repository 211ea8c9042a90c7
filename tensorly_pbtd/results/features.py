"""What each component is made of: its largest loadings in one mode."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..runtime.libraries import require_tables
from .export import loadings_of
from .fit import Fit
from .summary import Table


class Feature(NamedTuple):
    """This is one loading of a component, with the label of its slice."""

    component: str
    label: Any
    loading: float
    std: float


class TopFeatures(NamedTuple):
    """These are the largest loadings of each component in use, the largest first.

    Attributes
    ----------
    name : the mode's
    kind_of_bars : where the standard deviations come from
    """

    name: str
    features: list[Feature]
    kind_of_bars: str

    @classmethod
    def find(cls, fit: Fit, mode: int, n: int) -> TopFeatures:
        """Return up to ``n`` for each component, by size and whatever their sign."""
        table = loadings_of(fit)[mode]
        q = fit.marginals.factors[mode]
        labels = table.labels if table.labels.dtype.kind == "M" else table.labels.tolist()
        features = [
            Feature(table.columns[r], labels[row], float(q.mean[row, r]), float(q.std[row, r]))
            for r in np.flatnonzero(fit.supported[mode])
            for row in np.argsort(-np.abs(q.mean[:, r]), kind="stable")[:n]
        ]
        return cls(table.name, features, fit.kind_of_bars)

    @property
    def header(self) -> list[str]:
        return ["component", self.name, "loading", "std"]

    def to_pandas(self) -> Any:
        require_tables("top_features", ("pandas",))
        import pandas as pd

        frame = pd.DataFrame(list(map(tuple, self.features)), columns=self.header)
        frame.attrs["error_bars"] = self.kind_of_bars
        return frame

    def tabulate(self) -> Table:
        rows = [
            [component, str(label), f"{loading:.3g}", f"{std:.2g}"]
            for component, label, loading, std in self.features
        ]
        notes = [f"error bars: {self.kind_of_bars}"]
        return Table(f"The largest loadings along {self.name}", notes, self.header, rows)


def find_named_features(fit: Fit, sample_mode: int, n: int) -> Iterator[TopFeatures]:
    """Yield those of each mode but the samples' whose slices have names, as genes have."""
    for mode, labels in enumerate(fit.labels.coordinates if fit.labels else ()):
        is_named = labels is not None and labels.dtype.kind == "U"
        if is_named and mode != sample_mode and fit.supported[mode].any():
            yield TopFeatures.find(fit, mode, n)
