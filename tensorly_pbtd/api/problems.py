"""From checked arguments to the problem that the search solves, refusing what cannot work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.notices import warn
from ..data.reading import Input, require_observed, warn_of_empty_slices
from ..data.tensor import Data
from ..model.model import Model
from ..model.priors import Priors
from ..model.state import State
from ..results.containers import terms_of
from ..results.result import Result
from ..search.choice import Chooser
from ..search.diagnosis import Choice
from ..search.fitting import Problem, find_start
from ..search.given import fitted_into
from ..search.limits import StructureLimits
from ..structure.checks import as_generator, as_mode, as_modes
from ..structure.terms import Terms
from .models import (
    CombinationError,
    build_model,
    check_preprocessing,
    in_units,
    noise_groups,
    within_model,
)
from .options import Options


@dataclass(frozen=True, eq=False)
class Request:
    """A call's arguments. The tensor is not read until all else has been checked."""

    given: Input
    limits: StructureLimits
    options: Options

    @cached_property
    def rng(self) -> np.random.Generator:
        return as_generator(self.options.random_state)

    @cached_property
    def data(self) -> Data:
        data = self.given.measure()
        require_observed(data)
        for mode in range(0 if data.complete else len(data.shape)):
            warn_of_empty_slices(data, mode)
        return data

    @cached_property
    def fixed_modes(self) -> tuple[int, ...]:
        init, modes = self.options.init, self.options.fixed_modes
        order, names = len(self.limits.shape), self.given.names
        fixed = as_modes(() if modes is None else modes, order, "fixed_modes", names)
        if fixed and self.limits.ranks is None:
            raise ValueError(
                "fixed_modes fixes the number of columns too: give a rank, not 'auto'."
            )
        if fixed and isinstance(init, str):
            warn(
                f"fixed_modes holds factors at their start, which init={init!r} takes from the "
                "data. Give a decomposition as init to fix them at known values."
            )
        return fixed

    @cached_property
    def preprocessed_modes(self) -> tuple[int | None, int | None]:
        """Those of ``center`` and ``scale``."""
        shape, given = (
            self.limits.shape,
            {"center": self.options.center, "scale": self.options.scale},
        )
        center, scale = (
            None if mode is None else as_mode(mode, len(shape), name, self.given.names)
            for name, mode in given.items()
        )
        if center is not None and shape[center] == 1:
            raise ValueError(f"center is mode {center}, of length 1, so nothing would be left.")
        return center, scale

    def on(self, given: Input) -> Request:
        """The same request, for other values."""
        return Request(given, self.limits, replace(self.options, random_state=self.rng))

    @cached_property
    def init(self) -> str | Terms:
        if isinstance(self.options.init, str):
            return self.options.init
        try:
            return terms_of(self.options.init)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"init must be 'auto', 'svd', 'random' or a decomposition. {error}"
            ) from None

    def problem(self, model: Model) -> Problem:
        options, limits, fixed = self.options, within_model(self.limits, model), self.fixed_modes
        if not isinstance(self.init, str):
            # Only to refuse a start that does not fit before any pass over the data.
            fitted_into(self.init, limits, model.with_fixed(fixed), reorient=False)
            adds_up = model.likelihood.link == "identity" and not model.likelihood.has_scale
            if adds_up and any(self.init.factors[mode].min() < 0 for mode in fixed):
                raise CombinationError(
                    "fixed_modes holds negative values, which cannot add up to a rate. Leave the "
                    "constraints out for a logarithmic link."
                )
        rng, data = self.rng, model.likelihood.prepared(self.data)
        model = in_units(model, options.priors or Priors(), data)
        warm = isinstance(options.init, Result)
        return Problem(data, model, limits, rng, self.init, warm, options.n_init, fixed)

    def _model_for(self, choice: Choice) -> Model:
        model = build_model(self.options, choice, self.limits, self.given.names)
        check_preprocessing(model, *self.preprocessed_modes, self.options.sigma is not None)
        return model

    def _problem_for(self, choice: Choice) -> Problem:
        return self.problem(self._model_for(choice))

    @cached_property
    def _first_choice(self) -> Choice:
        name = self.options.likelihood
        groups = noise_groups(self.options.noise, len(self.limits.shape), self.given.names)
        return Choice("gaussian" if name == "auto" else name, groups)

    def check(self) -> None:
        """Refuse what cannot work, with no pass over the data."""
        self._model_for(self._first_choice)

    def _if_possible(self, choice: Choice) -> Problem | None:
        try:
            return self._problem_for(choice)
        except CombinationError:
            return None

    def solve(self) -> tuple[Problem, State]:
        """The problem, its likelihood chosen if that was left open, and a state to fit from."""
        problem = self._problem_for(self._first_choice)
        if self.options.likelihood != "auto":
            return problem, find_start(problem)
        best = Chooser(self.data, self._first_choice.groups, self._if_possible).best()
        return best.problem, best.state
