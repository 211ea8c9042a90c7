"""What a call asks for, checked and with its modes as numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...data.tensor import Data
from ...distributions.autoregression import Axis
from ...io.axes import axis_of
from ...io.reading import Input, require_observed
from ...parts.factors.family import Family
from ...parts.likelihoods.likelihood import Likelihood
from ...parts.priors import Priors
from ...search.limits import StructureLimits
from ...search.residuals import Choice
from ...search.tally import Tally
from ...structure.terms import Terms
from ..samples import Samples


class CombinationError(ValueError):
    """Two arguments do not combine."""


class Draft(NamedTuple):
    """A model that a request leads to, with all that was left open filled in."""

    request: Request
    choice: Choice
    likelihood: type[Likelihood]
    families: list[Family]
    smooth: tuple[int, ...]
    has_holes: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """A call of a fitting function, after its arguments have been checked.

    The tensor's values are not read until ``data`` is. The fields that are not listed here are as
    the functions document them.

    Attributes
    ----------
    kind : ``"btd"``, ``"cp"`` or ``"tucker"``
    check : raises ``CombinationError`` for a draft that cannot be fitted
    constraints : for each mode, a family or None for the default
    choice : the likelihood, which may be ``"auto"``, and the groups of ``noise``
    smooth : None if those modes are to be found
    init, warm : a method or terms, and whether those are an earlier posterior's means
    chooses_rank : fits of many ranks are to be compared
    samples : what is resampled and split; None if no mode is long enough
    tally : what the search saw that found ``init``, if a search did
    """

    kind: str
    given: Input
    limits: StructureLimits
    rng: np.random.Generator
    check: Callable[[Draft], None]
    constraints: tuple[Family | None, ...]
    choice: Choice
    smooth: tuple[int, ...] | None
    center: tuple[int, ...]
    scale: int | None
    spectral_mode: int | None
    fixed_modes: tuple[int, ...]
    priors: Priors
    core_prior: str
    nonnegative_core: bool
    init: str | Terms
    warm: bool
    n_init: int | None
    n_iter_max: int
    tol: float
    inference: str
    n_draws: int
    n_chains: int
    verbose: bool | int
    callback: Callable[[Any, float], object] | None
    return_errors: bool
    chooses_rank: bool = False
    samples: Samples | None = None
    tally: Tally | None = None

    @cached_property
    def data(self) -> Data:
        """The tensor at unit mean square. The first use makes a pass over it."""
        if self.given.is_sparse and not self.given.array.values.any():
            raise ValueError("tensor is sparse and lists no entries, so there is nothing to fit.")
        data = self.given.measure()
        require_observed(data)
        return data

    @cached_property
    def axes(self) -> dict[int, Axis]:
        """The positions along each mode that is known to be smooth."""
        return {mode: axis_of(self.given, mode) for mode in self.smooth or ()}

    def changed(self, **changes: Any) -> Request:
        """Return the request with other fields. It measures the same tensor only once."""
        request = replace(self, **changes)
        if "given" not in changes and "data" in vars(self):
            vars(request)["data"] = self.data
        return request
