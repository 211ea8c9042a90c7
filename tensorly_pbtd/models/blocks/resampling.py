"""A finished block-term fit, as the bootstrap sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...data.tensor import Data
from ...parts.model import Model
from ...results.fit import Fit
from ...results.posterior import slice_precisions
from ...search.cp import coverage
from ...search.limits import StructureLimits
from ..problem import Draws, Refit, Resamplable, do_nothing
from .kernel_fits import HeldTensor, KernelRefits
from .refits import Refits, measure_slices
from .request import Request


@dataclass(frozen=True, eq=False)
class FittedBlocks(Resamplable[Fit]):
    """A request that has been fitted. Its refits are the kernel's where that covers them.

    Attributes
    ----------
    data, model : the fit's own, with its centring held
    """

    request: Request
    data: Data
    model: Model

    def measure_slices(self, mode: int) -> np.ndarray:
        return measure_slices(self.request.data, mode)

    def refit_draws(
        self, whole: Fit, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        limits = StructureLimits.fixed(whole.shape, whole.posterior.block_ranks)
        on_kernel = coverage.pose_refits(self.data, self.model, limits)
        if on_kernel is None:
            return Refits(self.request, whole, draws.mode).fit_draws(draws, on_fit)
        held = HeldTensor(self.data, on_kernel)
        start = held.lower(whole.pruned().terms, slice_precisions(whole.posterior)[0])
        return KernelRefits(held, draws).fit(start, on_fit)
