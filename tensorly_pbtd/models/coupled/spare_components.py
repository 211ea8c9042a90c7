"""Least-squares fits of a member's switched-off components to its residual, each on its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...parts.state import Factor, State
from ...structure.algebra import row_products
from .sweep import CoupledState, Member

#: Turns of the power method for new scores, which must first find their way out of the noise.
_GROWING_TURNS = 8
#: The share of a typical row's curvature that keeps a nearly empty row from diverging.
_RIDGE = 0.01


class SpareComponents:
    """The components that a member has switched off, each fitted alone to its residual.

    Attributes
    ----------
    on : (R,), which components the member uses; those stay as they are
    modes : the member's modes but the shared one
    gains : (R,), the nats that each would gain, before it pays for its loadings
    """

    def __init__(self, member: Member, state: State, rng: np.random.Generator) -> None:
        self.member = member
        self.on = state.supported_columns()[0]
        self.modes = [n for n in range(state.structure.order) if n != member.mode]
        self.gains = np.zeros(len(self.on))
        self._core = replace(state.core, mean=np.where(self.on, state.core.mean, 1.0))
        self._tau = member.model.likelihood.precision(state.noise)
        self._error = member.model.squared_error(member.data, state)
        for n in self.modes:
            self.set_columns(n, rng.random(state.factors[n].mean.shape))

    @property
    def loadings(self) -> list[np.ndarray]:
        return [self._error.factors[n].mean for n in self.modes]

    def set_columns(self, mode: int, columns: np.ndarray) -> None:
        """Put these columns in place of the spare ones in a mode."""
        error = self._error
        mean = np.where(self.on, error.factors[mode].mean, columns)
        error.set_mode(mode, Factor.point(mean), error.weights[mode])

    def measure_pull(self, mode: int) -> np.ndarray:
        """Return the slope and the curvature of the log likelihood in each spare entry, at zero."""
        statistics = self.member.model.row_statistics(self._error, self._core, self._tau, mode)
        quadratic = statistics.for_means(statistics.quadratic)
        used = self._error.factors[mode].mean * self.on
        fitted = np.column_stack([row_products(quadratic, used, r) for r in range(len(self.on))])
        curvature = np.broadcast_to(quadratic.diagonal(axis1=-2, axis2=-1), used.shape)
        return np.array([statistics.linear - fitted, curvature]) * ~self.on

    def update_loadings(self) -> None:
        """Take one turn of the power method over the member's own modes."""
        for n in self.modes:
            pull, curvature = self.measure_pull(n)
            columns = _solve(pull, curvature, self.member.model.families[n].signed)
            self.gains = np.sum(pull * columns, axis=0) / 2
            self.set_columns(n, columns)


def _solve(pull: np.ndarray, curvature: np.ndarray, is_signed: bool) -> np.ndarray:
    columns = pull / (curvature + _RIDGE * curvature.mean(0) + 1e-100)
    if is_signed:
        return columns
    return np.maximum(columns, 0)


def fit_common_residual(
    members: Sequence[Member], state: CoupledState, rng: np.random.Generator
) -> tuple[np.ndarray, list[SpareComponents]]:
    """Return scores for the last, unused component that fit all members' residuals together."""
    spare = [
        SpareComponents(member, own, rng) for member, own in zip(members, state.states, strict=True)
    ]
    scores = state.scores.mean.copy()
    family = members[0].family
    scores[:, -1] = rng.standard_normal(len(scores)) if family.signed else rng.random(len(scores))
    for _ in range(_GROWING_TURNS):
        pull, curvature = totals = np.zeros((2, *scores.shape))
        for own in spare:
            own.set_columns(own.member.mode, scores[own.member.family.rows])
            own.update_loadings()
            totals[:, own.member.family.rows] += own.measure_pull(own.member.mode)
        scores[:, -1] = _solve(pull, curvature, family.signed)[:, -1]
    return scores[:, -1], spare
