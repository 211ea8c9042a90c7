"""The search for what coupled data sets share.

Each starts with the components of its own fit, so that a large one cannot starve a small one.
Components whose scores agree are then merged, others are lent, and the ELBO judges each move.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...inference.ascent import TOLERANCE_PER_ENTRY, Stopping
from ...parts.state import State
from .means import CoupledMeans
from .spare_components import SpareComponents, fit_common_residual
from .sweep import CoupledState, Member, ascend_members

#: How many times the usual tolerance will do for a trial, and its most sweeps.
TRIAL_SLACK = 10.0
_TRIAL_SWEEPS = 40
#: Bartlett's statistic for each column that is mixed. Chance gives up to about two.
_SIGNIFICANT = 4.0
#: A squared correlation of scores, over the most that their noise allows. Mergers above the
#: first are tried together, and those below the second never win.
_PLAIN_AGREEMENT = 0.95
_LEAST_AGREEMENT = 0.5
#: Mergers are tried from the likeliest, so after this many refusals no other would win.
_MOST_REFUSALS = 3
#: The cosine at which a merger counts as one that has been refused.
_SAME_DIRECTION = 0.95
#: Turns of the power method, which finds a member's loadings for another's scores.
_LENDING_TURNS = 3
#: The nats for each new loading that are worth a trial. Noise gives a matrix a half.
_LENDING_GAIN = 0.8


class Merger(NamedTuple):
    """Two members' mixes of scores, their agreement beyond noise, and the mixes' sum."""

    members: tuple[int, int]
    weights: np.ndarray
    pivots: list[int]
    agreement: float
    direction: np.ndarray


def _list_spans(
    sketch: CoupledMeans, member: int, other: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield sets of columns that the member can mix, each with those that it can add freely."""
    active = sketch.active
    none = np.zeros(0, int)
    mixable = active[:, member] & (active.sum(1) == 1) & (len(sketch.loadings[member]) == 1)
    for column in np.flatnonzero(active[:, member] & ~active[:, other] & ~mixable):
        yield np.array([column]), none
    if mixable.any():
        yield np.flatnonzero(mixable), np.flatnonzero(active[:, member] & ~mixable)


def _correlate(one: np.ndarray, other: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the largest canonical correlation, and the two mixes that have it."""
    left, a = np.linalg.qr(one)
    right, b = np.linalg.qr(other)
    u, values, vt = np.linalg.svd(left.T @ right)
    return min(values[0], 1 - 1e-12), np.linalg.lstsq(a, u[:, 0])[0], np.linalg.lstsq(b, vt[0])[0]


def _get_common_scores(sketch: CoupledMeans, pair: tuple[int, int]) -> np.ndarray:
    """Return the scores of the samples that both have, centred if either has offsets."""
    scores = sketch.scores[sketch.present[:, pair].all(1)]
    has_offsets = len(scores) and any(sketch.members[d].model.transform for d in pair)
    if has_offsets:
        return scores - scores.mean(0)
    return scores


def _list_mergers(sketch: CoupledMeans, pair: tuple[int, int]) -> Iterator[Merger]:
    scores = _get_common_scores(sketch, pair)
    active = sketch.active
    for sides in product(_list_spans(sketch, *pair), _list_spans(sketch, *pair[::-1])):
        (one, free), (other, free_too) = sides
        extra = np.concatenate([free, np.setdiff1d(free_too, free)])
        spare = len(scores) - len(extra) - len(one) - len(other)
        if spare < 1 or (active[one].any(0) & active[other].any(0)).any():
            continue
        rest = scores - scores[:, extra] @ np.linalg.lstsq(scores[:, extra], scores)[0]
        correlation, *mixes = _correlate(rest[:, one], rest[:, other])
        if -spare * np.log1p(-(correlation**2)) < _SIGNIFICANT * (len(one) + len(other)):
            continue
        weights = np.zeros((2, scores.shape[1]))
        weights[0, one], weights[1, other] = mixes
        sureness = np.prod(1 - weights**2 @ sketch.doubts / np.sum(weights**2, axis=1))
        pivots = np.abs(weights).argmax(1).tolist()
        gap = np.linalg.lstsq(scores[:, extra], scores @ (weights[1] - weights[0]))[0]
        weights[0, free], weights[1, extra[len(free) :]] = gap[: len(free)], -gap[len(free) :]
        direction = sketch.scores @ weights.sum(0)
        agreement = correlation**2 / max(sureness, 1e-3)
        yield Merger(pair, weights, pivots, agreement, direction / np.linalg.norm(direction))


def _merge(sketch: CoupledMeans, merger: Merger) -> CoupledMeans | None:
    """Return the sketch with the two as one component, unless non-negative scores forbid it."""
    for member, weights, pivot in zip(*merger[:3], strict=True):
        if np.count_nonzero(weights) > 1:
            is_flipped = not sketch.members[0].family.signed and np.sum(sketch.scores @ weights) < 0
            sketch = sketch.turn(member, -weights if is_flipped else weights, pivot)
    # The scores of a member with offsets have lost their mean.
    kept, dropped = merger.pivots[:: -1 if sketch.members[merger.members[0]].model.transform else 1]
    one, other = _get_common_scores(sketch, merger.members).T[[kept, dropped]]
    ratio = float(np.copysign(np.linalg.norm(other) / np.linalg.norm(one), one @ other))
    if ratio > 0 or sketch.members[0].family.signed:
        return sketch.join(kept, dropped, ratio)
    return None


@dataclass(eq=False)
class SharingSearch:
    members: Sequence[Member]
    rng: np.random.Generator
    _refused: list[Merger] = field(default_factory=list)

    def settle(self, sketch: CoupledMeans, target: float = -np.inf) -> CoupledState:
        count = sum(member.data.n_observed for member in self.members)
        tolerance = TRIAL_SLACK * TOLERANCE_PER_ENTRY * count
        stopping = Stopping(_TRIAL_SWEEPS, tolerance, target)
        return ascend_members(sketch.decorrelate().start(), self.members, stopping).state

    def _find_merger(
        self, sketch: CoupledMeans, least: float
    ) -> tuple[Merger, CoupledMeans] | None:
        pairs = combinations(range(len(self.members)), 2)
        mergers = [merger for pair in pairs for merger in _list_mergers(sketch, pair)]
        for merger in sorted(mergers, key=lambda merger: -merger.agreement):
            alike = (
                abs(m.direction @ merger.direction)
                for m in self._refused
                if m.members == merger.members
            )
            is_new = merger.agreement > least and max(alike, default=0) < _SAME_DIRECTION
            if is_new and (merged := _merge(sketch, merger)):
                return merger, merged
        return None

    def _keep_better(self, best: CoupledState, sketch: CoupledMeans) -> CoupledState:
        trial = self.settle(sketch, best.elbo)
        if trial.elbo > best.elbo:
            return trial
        return best

    def merge(self, best: CoupledState) -> CoupledState:
        """Return the state after all plain mergers at once, and then others one by one."""
        sketch = start = CoupledMeans.of_state(self.members, best)
        while found := self._find_merger(sketch, _PLAIN_AGREEMENT):
            sketch = found[1]
        best = best if sketch is start else self._keep_better(best, sketch)
        while len(self._refused) < _MOST_REFUSALS:
            sketch = CoupledMeans.of_state(self.members, best)
            if not (found := self._find_merger(sketch, _LEAST_AGREEMENT)):
                break
            if (result := self._keep_better(best, found[1])) is best:
                self._refused.append(found[0])
            best = result
        return best

    def lend(self, best: CoupledState) -> CoupledState:
        """Return the state after each member has tried the components that fit its residual."""
        for d, member in enumerate(self.members):
            for _ in range(len(best.scores.gram)):
                used = np.flatnonzero(
                    np.any([own.supported_columns()[0] for own in best.states], 0)
                )
                if best.states[d].supported_columns()[0][used].all():
                    break
                idle = SpareComponents(member, best.states[d], self.rng)
                for _ in range(_LENDING_TURNS if len(idle.modes) > 1 else 1):
                    idle.update_loadings()
                loadings = idle.loadings
                gains = idle.gains
                if gains[used].max() < _LENDING_GAIN * sum(map(len, loadings)):
                    break
                sketch = CoupledMeans.of_state(self.members, best)
                place = int(gains[used].argmax())
                own = [u.copy() for u in sketch.loadings[d]]
                for columns, found in zip(own, loadings, strict=True):
                    columns[:, place] = found[:, used[place]]
                if (result := self._keep_better(best, sketch.with_loadings(d, own))) is best:
                    break
                best = result
        return best

    def grow(self, best: CoupledState, most: int) -> CoupledState:
        """Return the state with components that are too faint for any one member to find."""
        while (
            count := (sketch := CoupledMeans.of_state(self.members, best)).active.any(1).sum()
        ) < most:
            sketch = sketch.select(np.arange(count), count + 1)
            scores, idle = fit_common_residual(self.members, sketch.start(), self.rng)
            size = len(scores) + sum(len(u) for own in idle for u in own.loadings)
            if sum(own.gains[-1] for own in idle) < _LENDING_GAIN * size:
                break
            sketch.scores[:, -1] = scores
            for columns, own in zip(sketch.loadings, idle, strict=True):
                for u, found in zip(columns, own.loadings, strict=True):
                    u[:, -1] = found[:, -1]
            trial = self.settle(sketch, best.elbo)
            # One that a single member uses was that member's own to find, or to leave out.
            if (
                trial.elbo <= best.elbo
                or sum(s.supported_columns()[0][-1] for s in trial.states) < 2
            ):
                break
            best = trial
        return best

    def run(self, states: Sequence[State], rank: int | None, most: int) -> CoupledMeans:
        """Return the components, strongest first, from the members' own fits.

        Strength is a share of a member's signal, so a given rank favours no member for its size.
        New components are sought while there are fewer than ``most``.
        """
        best = self.merge(self.settle(CoupledMeans.of_separate_fits(self.members, states)))
        sketch = CoupledMeans.of_state(self.members, best)
        if rank is not None and rank < len(sketch.doubts):
            best = self.settle(sketch.select(np.argsort(-sketch.measure_shares().sum(1))[:rank]))
        sketch = CoupledMeans.of_state(self.members, self.grow(self.lend(best), most))
        return sketch.select(np.argsort(-sketch.measure_shares().sum(1), kind="stable"), rank or 1)
