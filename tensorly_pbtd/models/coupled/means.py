"""The means of a coupled model, and the changes to them that let data sets share components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...parts.factors.family import FactorContext
from ...parts.state import Noise, State
from ...structure.layout import structure_of
from ...structure.terms import Terms
from .sweep import CoupledState, Member


@dataclass(frozen=True, eq=False)
class CoupledMeans:
    """The means of a coupled model of R components, in a form that is easy to change.

    Attributes
    ----------
    scores : (N, R), of all samples
    loadings : for each member, its factors but the shared one. The first has the weights. A
        component is off in a member where those columns are zero.
    noises : each member's noise
    doubts : (R,), the share of each column of the scores that is uncertain
    """

    members: Sequence[Member]
    scores: np.ndarray
    loadings: Sequence[Sequence[np.ndarray]]
    noises: Sequence[Noise]
    doubts: np.ndarray

    @staticmethod
    def _list_loadings(member: Member, state: State) -> list[np.ndarray]:
        on = state.supported_columns()[0]
        first, *others = (f.mean * on for n, f in enumerate(state.factors) if n != member.mode)
        return [first * state.core.mean, *others]

    @classmethod
    def of_state(cls, members: Sequence[Member], state: CoupledState) -> CoupledMeans:
        """Return the means of a state, without the components that no member uses."""
        loadings = list(map(cls._list_loadings, members, state.states))
        scores = state.scores
        noises = [own.noise for own in state.states]
        means = cls(members, scores.mean, loadings, noises, np.zeros(scores.mean.shape[1]))
        seen = means.find_seen()
        variance = np.broadcast_to(scores.variance, scores.mean.shape)
        doubts = np.sum(variance * seen, 0) / (
            np.sum((variance + scores.mean**2) * seen, 0) + 1e-300
        )
        return replace(means, doubts=doubts).select(np.flatnonzero(means.active.any(1)))

    @classmethod
    def of_separate_fits(cls, members: Sequence[Member], states: Sequence[State]) -> CoupledMeans:
        """Return the members' own components side by side, with none shared yet."""
        ends = np.cumsum([0, *(own.structure.size for own in states)])
        scores = np.zeros((members[0].family.n_samples, ends[-1]))
        loadings = []
        for member, own, start, stop in zip(members, states, ends, ends[1:], strict=False):
            scores[member.family.rows, start:stop] = own.factors[member.mode].mean
            margins = (0, 0), (start, ends[-1] - stop)
            loadings.append([np.pad(u, margins) for u in cls._list_loadings(member, own)])
        means = cls(members, scores, loadings, [own.noise for own in states], np.zeros(ends[-1]))
        return means.select(np.flatnonzero(means.active.any(1)))

    @property
    def active(self) -> np.ndarray:
        """Whether each component is on in each member."""
        return np.column_stack([own[0].any(0) for own in self.loadings])

    @property
    def present(self) -> np.ndarray:
        """Whether each sample has values in each member."""
        present = np.zeros((len(self.scores), len(self.members)), bool)
        for d, member in enumerate(self.members):
            present[member.family.rows, d] = member.data.counts(member.mode) > 0
        return present

    def find_seen(self) -> np.ndarray:
        """Return whether any data speak of each score."""
        return self.present @ self.active.T

    def measure_shares(self) -> np.ndarray:
        """Return each component's part of the summed squares of each member's components."""
        energies = np.column_stack(
            [
                np.prod([np.sum(u**2, 0) for u in (self.scores[member.family.rows], *own)], axis=0)
                for member, own in zip(self.members, self.loadings, strict=True)
            ]
        )
        return energies / (energies.sum(0) + 1e-300)

    def mix(self, matrix: np.ndarray) -> CoupledMeans:
        """Return the means whose columns are its own times a matrix of zeros and ones."""
        loadings = [[u @ matrix for u in own] for own in self.loadings]
        return CoupledMeans(
            self.members, self.scores @ matrix, loadings, self.noises, self.doubts @ matrix
        )

    def select(self, columns: np.ndarray, width: int = 1) -> CoupledMeans:
        """Return these components, and switched-off ones up to ``width``."""
        matrix = np.zeros((len(self.doubts), max(len(columns), width)))
        matrix[columns, np.arange(len(columns))] = 1
        return self.mix(matrix)

    def with_loadings(self, member: int, own: Sequence[np.ndarray]) -> CoupledMeans:
        return replace(
            self, loadings=[own if d == member else u for d, u in enumerate(self.loadings)]
        )

    def scale_scores(self, factors: np.ndarray) -> CoupledMeans:
        """Return the same model, with each column of the scores times its factor."""
        loadings = [[first / factors, *others] for first, *others in self.loadings]
        return replace(self, scores=self.scores * factors, loadings=loadings)

    def turn(self, matrix: int, weights: np.ndarray, pivot: int) -> CoupledMeans:
        """Return the same model, in which a matrix's own column has become this mix of scores."""
        scores = self.scores.copy()
        doubts = self.doubts.copy()
        (loadings,) = self.loadings[matrix]
        scores[:, pivot] = scores @ weights
        doubts[pivot] = doubts @ weights**2 / (weights @ weights)
        column = loadings[:, pivot] / weights[pivot]
        loadings = loadings - np.outer(column, weights)
        loadings[:, pivot] = column
        return replace(self, scores=scores, doubts=doubts).with_loadings(matrix, [loadings])

    def join(self, kept: int, dropped: int, ratio: float) -> CoupledMeans:
        """Return two components as one, where the dropped scores are ``ratio`` times the kept."""
        columns = np.arange(len(self.doubts))
        seen, seen_too = self.find_seen().T[[kept, dropped]]
        means = self.scale_scores(np.where(columns == dropped, 1 / ratio, 1))
        means.scores[:, dropped] *= seen_too & ~seen
        means.scores[:, kept] *= seen
        matrix = np.eye(len(columns))
        doubts = self.doubts.copy()
        matrix[dropped, kept] = 1
        doubts[kept] = doubts[[kept, dropped]].min()
        doubts[dropped] = 0
        return replace(means, doubts=doubts).mix(np.delete(matrix, dropped, axis=1))

    def decorrelate(self) -> CoupledMeans:
        """Return the same model, with no part of a shared score in a matrix's own ones."""
        means = self
        active = self.active
        present = self.present
        for d, member in enumerate(self.members):
            shared = active[:, d] & (active.sum(1) > 1)
            is_free = all(family.signed for family in member.model.families)
            if len(self.loadings[d]) > 1 or not shared.any() or not is_free:
                continue
            for own in np.flatnonzero(active[:, d] & ~shared).tolist():
                scores = means.scores[present[:, d]]
                weights = np.eye(len(shared))[own]
                weights[shared] = -np.linalg.lstsq(scores[:, shared], scores[:, own])[0]
                means = means.turn(d, weights, own)
        return means

    def _start_member(self, d: int, scores: np.ndarray) -> State:
        """Return one member's state, with its loadings within their constraints."""
        member = self.members[d]
        factors = []
        weights = np.ones(len(self.doubts))
        families = [f for n, f in enumerate(member.model.families) if n != member.mode]
        for family, columns in zip(families, self.loadings[d], strict=True):
            if not family.signed and member.model.core.signed:
                signs = np.where(columns.sum(0) < 0, -1, 1)
                weights *= signs
                columns = columns * signs
            columns = columns if family.signed else np.maximum(columns, 0)
            lengths = family.lengths(columns)
            factors.append(columns / np.maximum(lengths, 1e-100))
            weights = weights * lengths
        factors.insert(member.mode, scores[member.family.rows])
        terms = Terms(structure_of(((1,) * len(factors),) * len(weights)), weights, tuple(factors))
        return member.model.update_transform(member.model.start(terms, self.noises[d]), member.data)

    def start(self) -> CoupledState:
        """Return a state to sweep from, with scores of the size that their prior expects."""
        seen = self.find_seen()
        family = self.members[0].family.whole
        sizes = np.sqrt(np.sum(self.scores**2 * seen, 0) * len(seen) / np.maximum(seen.sum(0), 1))
        means = self.scale_scores(1 / np.where(sizes > 0, sizes, 1))
        scores = means.scores if family.signed else np.maximum(means.scores, 0)
        states = tuple(means._start_member(d, scores) for d in range(len(self.members)))
        return CoupledState(family.start(scores, FactorContext(states[0].structure, 0)), states)
