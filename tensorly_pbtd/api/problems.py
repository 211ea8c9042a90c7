"""From checked arguments to the problem that the search solves, refusing what cannot work."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..data.notices import warn
from ..data.preprocessing import other_modes
from ..data.reading import Input, require_observed
from ..data.sparse import SparseData
from ..data.tensor import Data
from ..distributions.autoregression import Axis
from ..model.model import Model
from ..model.offsets import Offsets, SmoothOffsets
from ..model.priors import Priors
from ..model.state import State
from ..results.containers import terms_of
from ..results.result import Result
from ..search.choice import Chooser
from ..search.fitting import Problem, find_start, settled_start
from ..search.given import fitted_into
from ..search.limits import StructureLimits
from ..search.residuals import Choice
from ..search.smoothness import is_smooth
from ..search.unmixing import Scene, unmixed
from ..structure.checks import as_generator, as_mode, as_modes
from ..structure.terms import Terms
from .axes import axis_of, is_auto, read_axes
from .mixtures import spectra_of, spectral_mode
from .models import (
    CombinationError,
    build_model,
    check_preprocessing,
    for_smooth_holes,
    in_units,
    noise_groups,
    within_model,
)
from .options import Options
from .sparse import sparse_model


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
        if isinstance(data, SparseData) and not len(data.values):
            raise ValueError("tensor is sparse and lists no entries, so there is nothing to fit.")
        require_observed(data)
        return data

    @cached_property
    def axes(self) -> dict[int, Axis]:
        """Of the modes that ``smooth`` names."""
        return read_axes(self.options.smooth, self.given)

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
    def preprocessed_modes(self) -> tuple[tuple[int, ...], int | None]:
        """Those of ``center``, and that of ``scale``."""
        shape, names = self.limits.shape, self.given.names
        center, scale = self.options.center, self.options.scale
        across = as_modes(() if center is None else center, len(shape), "center", names)
        if across and math.prod(shape[mode] for mode in across) == 1:
            raise ValueError(f"center is {center!r}, of length 1, so nothing would be left.")
        return across, None if scale is None else as_mode(scale, len(shape), "scale", names)

    @cached_property
    def mode_of_smooth_offsets(self) -> int | None:
        """The longest smooth mode that is not centred across, if there are holes to bridge."""
        center = self.preprocessed_modes[0]
        modes = [mode for mode in self.axes if center and mode not in center]
        if not modes or self.data.complete:
            return None
        return max(modes, key=self.limits.shape.__getitem__)

    def _offsets_for(self, model: Model) -> Offsets | None:
        """Return the offsets to fit, or None if there are none or the plain means are exact."""
        center = self.preprocessed_modes[0]
        is_plain = model.is_homoscedastic and self.options.likelihood != "auto"
        if not center or (len(center) == 1 and is_plain and self.data.complete):
            return None
        group = other_modes(center, len(self.limits.shape))
        if (mode := self.mode_of_smooth_offsets) is None:
            return Offsets(group).for_data(self.data)
        return SmoothOffsets(group, mode=mode, axis=self.axes[mode]).for_data(self.data)

    def on(self, given: Input, **changes: Any) -> Request:
        """The same request, for other values and with these options changed."""
        return Request(given, self.limits, replace(self.options, random_state=self.rng, **changes))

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
        if model.smooth_modes and not data.complete:
            limits = for_smooth_holes(limits, model)
        model = in_units(model, options.priors or Priors(), data)
        model = replace(model, offsets=self._offsets_for(model))
        warm = isinstance(options.init, Result)
        return Problem(data, model, limits, rng, self.init, warm, options.n_init, fixed)

    def _model_for(self, choice: Choice, axes: Mapping[int, Axis]) -> Model:
        if self.given.is_sparse:
            return sparse_model(self.options, self.limits, self.given)
        model = build_model(self.options, choice, self.limits, self.given.names, axes)
        check_preprocessing(model, *self.preprocessed_modes, self.options.sigma is not None)
        return model

    def problem_for(self, choice: Choice, axes: Mapping[int, Axis]) -> Problem:
        return self.problem(self._model_for(choice, axes))

    @cached_property
    def first_choice(self) -> Choice:
        name = self.options.likelihood
        if name == "auto":
            name = "gaussian" if self.given.exposure is None else "poisson"
        groups = noise_groups(self.options.noise, len(self.limits.shape), self.given.names)
        scale = self.preprocessed_modes[1]
        # Scaling makes even noise uneven, and the noisiest slices would pass for components.
        if scale is not None and self.limits.ranks is None and all(scale not in g for g in groups):
            uneven = Choice(name, tuple(sorted((*groups, (scale,)))))
            with suppress(CombinationError):
                self._model_for(uneven, self.axes)
                return uneven
        return Choice(name, groups)

    def check(self) -> None:
        """Refuse what cannot work, with no pass over the data."""
        spectral_mode(self.options, self.limits, self.given.names)
        self._model_for(self.first_choice, self.axes)

    def if_possible(self, choice: Choice, axes: Mapping[int, Axis]) -> Problem | None:
        try:
            return self.problem_for(choice, axes)
        except CombinationError:
            return None

    def with_likelihood(self, axes: Mapping[int, Axis]) -> tuple[Choice, Problem, State]:
        problem = self.problem_for(self.first_choice, axes)
        if self.options.likelihood != "auto":
            return self.first_choice, problem, find_start(problem)
        problem_for = partial(self.if_possible, axes=axes)
        best = Chooser(self.data, self.first_choice.groups, problem_for).best()
        return best.choice, best.problem, best.state

    def smooth_axes(self, choice: Choice, state: State) -> dict[int, Axis]:
        """Those along which this fit, which has none, is smooth and is allowed to be."""
        axes = {}
        for mode, length in enumerate(self.limits.shape):
            if length > 1 and mode not in self.fixed_modes:
                axis = axis_of(self.given, mode)
                if is_smooth(state, self.data, mode, axis) and self.if_possible(
                    choice, {mode: axis}
                ):
                    axes[mode] = axis
        return axes

    def _unmixed(self, mode: int) -> tuple[Problem, State]:
        model = self._model_for(self.first_choice, {})
        if model.families[mode].signed:
            raise CombinationError(
                f"sum_to_one needs non-negative spectra, not {model.families[mode].name!r} factors "
                f"in mode {mode}. Use 'nonneg' there."
            )
        given = None if isinstance(self.init, str) else spectra_of(self.init, self.limits, mode)
        problem = replace(self, options=replace(self.options, init="auto")).problem(model)
        scene = Scene(problem.data, self.limits, mode, problem.rng)
        model, state = unmixed(scene, problem.model, given)
        problem = replace(problem, model=model)
        return problem, settled_start(problem, state) if model.likelihood.entrywise else state

    def solve(self) -> tuple[Problem, State]:
        """The problem, with all that was left open chosen, and a state to fit from."""
        if (mode := spectral_mode(self.options, self.limits, self.given.names)) is not None:
            return self._unmixed(mode)
        choice, problem, state = self.with_likelihood(self.axes)
        if is_auto(self.options.smooth, self.given) and (axes := self.smooth_axes(choice, state)):
            problem = self.problem_for(choice, axes)
            state = find_start(problem)
        return problem, state
