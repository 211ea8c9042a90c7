"""Fits on the compiled kernel that are only compared with others, and so get no result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...data.entries import Shift
from ...data.tensor import Data
from ...inference.ascent import TOLERANCE_PER_ENTRY
from ...kernels.cp import fit_cp
from ...kernels.fit import CPFit
from ...kernels.problem import CPProblem
from ...runtime.threads import side_by_side
from ...search.cp import coverage
from ...search.cp.race import choose_width
from ...structure.terms import Terms
from ..problem import Draws, Refit
from .recording import elbo_shift

#: Sweeps for a refit. One that needs more is crawling towards a degenerate optimum.
_MOST_SWEEPS = 300
#: Sweeps on a draw's slices after those on their compression, which lacks only weak directions.
_FINISHING_SWEEPS = 10
#: Even a small compression takes as long as about ten sweeps of this many multiplications.
_CHEAP_SWEEP = 2**19
#: It must also shrink the data this many times to repay its own products.
_LEAST_SAVING = 3


@dataclass(frozen=True, eq=False)
class BareFit:
    """An ``Estimate`` from the kernel, in the data's units, with its strongest components first.

    ``source`` is the kernel's own fit, for a search to go on from.
    """

    terms: Terms
    supported: tuple[np.ndarray, ...]
    elbo: float
    relative_error: float
    source: CPFit

    def take(self, slices: np.ndarray, mode: int) -> BareFit:
        """Return the fit with only these rows of one factor, which may repeat."""
        return replace(self, terms=self.terms.with_factor(mode, self.terms.factors[mode][slices]))


@dataclass(frozen=True, eq=False)
class HeldTensor:
    """Some data, and the kernel's copy of them."""

    data: Data
    problem: CPProblem

    def describe(self, fit: CPFit) -> BareFit:
        """Return a fit of the kernel in the form in which fits are compared."""
        found = coverage.lift_fit(self.problem, fit)
        order = np.argsort(-np.abs(found.core), kind="stable")
        factors = tuple(factor[:, order] for factor in found.factors)
        terms = Terms(found.structure, self.data.scale * found.core[order], factors)
        supported = (fit.in_use[order],) * len(factors)
        error = math.sqrt(fit.squared_error / self.problem.sum_squares)
        return BareFit(terms, supported, fit.elbo + elbo_shift(self.data), error, fit)

    def subtract_offsets(self, fit: CPFit) -> Data:
        """Return the data less a fit's offsets, if it has any."""
        if fit.offsets is None or (group := self.problem.offsets) is None:
            return self.data
        lifted = self.problem.lift_offsets(fit.offsets)
        means = lifted.reshape([self.data.shape[mode] for mode in group])
        return self.data.shifted(Shift(group, means, 0 * means))

    def lower(self, terms: Terms, noise_precision: float) -> CPFit:
        """Return terms and a precision in the data's units as a start for the kernel."""
        scale = self.data.scale
        terms = replace(terms, core=terms.core / scale)
        return coverage.lower_terms(self.problem, terms, noise_precision * scale**2)


@dataclass(frozen=True, eq=False)
class KernelRefits:
    """Refits of a held tensor to draws of the slices of one mode, each from a fit to them all.

    A draw is only a weight for each slice. Where sweeps are dear, most are taken on a compression
    of the drawn slices first. That is the draw's own, so it holds nothing of the other slices.

    Attributes
    ----------
    _compressed : by draw and width, the compressions of halves, which every rank fits again
    """

    held: HeldTensor
    draws: Draws
    _compressed: dict[tuple[int, int], CPProblem] = field(default_factory=dict)

    def _sweep(self, problem: CPProblem, start: CPFit, max_sweeps: int) -> CPFit:
        """Return the variational fit from a start, to the draws' tolerance."""
        tolerance = self.draws.slack * TOLERANCE_PER_ENTRY * problem.n_observed
        return fit_cp(
            problem, start, is_variational=True, max_sweeps=max_sweeps, tolerance=tolerance
        )

    def _compress(self, whole: CPProblem, number: int, width: int) -> CPProblem:
        """Return the compression of one draw's slices."""
        if (compressed := self._compressed.get((number, width))) is None:
            compressed = whole.take(self.draws.mode, self.draws.slices[number]).compress(width)
            # Held offsets differ for each fit, and so does the tensor that they leave.
            if self.draws.are_halves and whole is self.held.problem:
                self._compressed[number, width] = compressed
        return compressed

    def _approach(self, whole: CPProblem, start: CPFit, number: int) -> CPFit:
        """Return a start that has converged on the compression of one draw."""
        slices = self.draws.slices[number]
        mode = self.draws.mode
        small = self._compress(whole, number, choose_width(start.rank))
        factors = whole.lift(start.columns)
        scores = factors[mode]
        factors[mode] = scores[slices]
        fit = self._sweep(small, start._replace(columns=small.lower(factors)), _MOST_SWEEPS)

        factors = small.lift(fit.columns)
        scores[slices] = factors[mode]
        factors[mode] = scores
        return fit._replace(columns=whole.lower(factors))

    def fit(self, start: CPFit, on_fit: Callable[[], object]) -> list[tuple[Refit, ...]]:
        """Return a refit for each draw, with the start's offsets held.

        ``on_fit`` is called as each one ends.
        """
        whole = self.held.problem.hold_offsets(start.offsets)
        saving = whole.values.size / math.prod(
            whole.find_compressed_shape(choose_width(start.rank))
        )
        is_dear = whole.estimate_pass_cost(start.rank) > _CHEAP_SWEEP and saving > _LEAST_SAVING
        length = whole.shape[self.draws.mode]
        weighted = [
            whole.with_weights(self.draws.mode, np.bincount(slices, minlength=length))
            for slices in self.draws.slices
        ]

        def fit_draw(number: int) -> CPFit:
            if is_dear:
                near = self._approach(whole, start, number)
                fit = self._sweep(weighted[number], near, _FINISHING_SWEEPS)
            else:
                fit = self._sweep(weighted[number], start, _MOST_SWEEPS)
            on_fit()
            return fit

        fits = side_by_side([partial(fit_draw, number) for number in range(len(weighted))])
        mode = self.draws.mode
        return [
            (Refit(mode, slices, self.held.describe(fit).take(slices, mode)),)
            for fit, slices in zip(fits, self.draws.slices, strict=True)
        ]
