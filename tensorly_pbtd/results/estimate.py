"""The part of a fit that is needed to compare it with another."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..structure.terms import Terms


class Estimate(Protocol):
    """The means of a fit. A whole ``Fit`` is one, and so is a bare fit of the kernel."""

    @property
    def terms(self) -> Terms:
        """The posterior means, in the data's units."""

    @property
    def supported(self) -> tuple[np.ndarray, ...]:
        """For each mode, which columns the data support."""

    @property
    def elbo(self) -> float | None:
        """The lower bound on the log evidence, in nats."""

    @property
    def relative_error(self) -> float:
        """The norm of the residual over that of the data."""


class Means(NamedTuple):
    """An ``Estimate`` with nothing beyond what that needs."""

    terms: Terms
    supported: tuple[np.ndarray, ...]
    elbo: float = -np.inf
    relative_error: float = 1.0

    @classmethod
    def of_terms(cls, terms: Terms) -> Means:
        """Return the estimate that has all of these terms in use."""
        return cls(terms, tuple(np.ones(width, bool) for width in terms.structure.widths))
