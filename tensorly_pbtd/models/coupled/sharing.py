"""The search for what coupled data sets share.

Each starts with the components of its own fit, so that a large one cannot starve a small one.
Components whose scores agree are then merged, others are lent, and the ELBO judges each move. The
outcome competes with that of a joint start, which finds what is too weak for any one alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...inference.ascent import TOLERANCE_PER_ENTRY, Stopping, take_steps
from ...parts.state import State
from ..problem import COLD_MARGIN
from .joint_start import find_joint_start
from .means import CoupledMeans
from .spare_components import SpareComponents, fit_common_residual
from .sweep import CoupledState, Member, make_coupled_steps

#: How many times the usual tolerance will do for a trial.
TRIAL_SLACK = 10.0
#: The most sweeps that a trial gets.
_TRIAL_SWEEPS = 40
#: The same for the joint start, whose components must first turn towards their members.
_JOINT_SWEEPS = 200
#: The components that it has beyond the members' own.
_SPARE_COMPONENTS = 5
#: The nats by which its outcome may trail, for each sample and each further shared component. On
#: real assays that it predicts better, it trails by up to about half of this.
_NEAR_TIE = 0.3
#: Bartlett's statistic for each column that is mixed. Chance gives up to about two.
_SIGNIFICANT = 4.0
#: A squared correlation of scores, over the most that their noise allows. Mergers above the
#: first are tried together, and those below the second never win.
_PLAIN_AGREEMENT = 0.95
_LEAST_AGREEMENT = 0.5
#: Mergers are tried from the likeliest, so after this many refusals no other would win.
_MOST_REFUSALS = 3
#: The cosine at which a merger counts as one that has been refused, or loadings as the same.
_SAME_DIRECTION = 0.95
#: Turns of the power method, which finds a member's loadings for another's scores.
_LENDING_TURNS = 3
#: The nats for each new loading that are worth a trial. Noise gives a matrix a half.
_LENDING_GAIN = 0.8


class Merger(NamedTuple):
    """A proposal that two members share a component, each as a mix of its own scores.

    Attributes
    ----------
    members : the numbers of the two
    weights : (2, R), each one's mix of the columns of the scores
    pivots : the column that each mix takes the place of
    agreement : the mixes' squared correlation, over the most that their noise allows
    direction : the sum of the two mixes, at unit length, by which a proposal is known again
    """

    members: tuple[int, int]
    weights: np.ndarray
    pivots: list[int]
    agreement: float
    direction: np.ndarray


def _list_spans(
    means: CoupledMeans, member: int, other: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield sets of columns that the member can mix, each with those that it can add freely."""
    active = means.active
    none = np.zeros(0, int)
    mixable = active[:, member] & (active.sum(1) == 1) & (len(means.loadings[member]) == 1)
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


def _get_common_scores(means: CoupledMeans, pair: tuple[int, int]) -> np.ndarray:
    """Return the scores of the samples that both have, centred if either has offsets."""
    scores = means.scores[means.present[:, pair].all(1)]
    has_offsets = len(scores) and any(means.members[d].model.transform for d in pair)
    if has_offsets:
        return scores - scores.mean(0)
    return scores


def _list_mergers(means: CoupledMeans, pair: tuple[int, int]) -> Iterator[Merger]:
    """Yield the mixes of two members' scores that correlate beyond chance."""
    scores = _get_common_scores(means, pair)
    active = means.active
    for sides in product(_list_spans(means, *pair), _list_spans(means, *pair[::-1])):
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
        weights[0, one] = mixes[0]
        weights[1, other] = mixes[1]
        sureness = np.prod(1 - weights**2 @ means.doubts / np.sum(weights**2, axis=1))
        pivots = np.abs(weights).argmax(1).tolist()
        gap = np.linalg.lstsq(scores[:, extra], scores @ (weights[1] - weights[0]))[0]
        weights[0, free] = gap[: len(free)]
        weights[1, extra[len(free) :]] = -gap[len(free) :]
        direction = means.scores @ weights.sum(0)
        agreement = correlation**2 / max(sureness, 1e-3)
        yield Merger(pair, weights, pivots, agreement, direction / np.linalg.norm(direction))


def _merge(means: CoupledMeans, merger: Merger) -> CoupledMeans | None:
    """Return the means with the two as one component, unless non-negative scores forbid it."""
    for member, weights, pivot in zip(*merger[:3], strict=True):
        if np.count_nonzero(weights) > 1:
            is_flipped = not means.members[0].family.signed and np.sum(means.scores @ weights) < 0
            means = means.turn(member, -weights if is_flipped else weights, pivot)
    # The scores of a member with offsets have lost their mean.
    kept, dropped = merger.pivots
    if means.members[merger.members[0]].model.transform:
        dropped, kept = merger.pivots
    one, other = _get_common_scores(means, merger.members).T[[kept, dropped]]
    ratio = float(np.copysign(np.linalg.norm(other) / np.linalg.norm(one), one @ other))
    if ratio > 0 or means.members[0].family.signed:
        return means.join(kept, dropped, ratio)
    return None


def _count_shared(state: CoupledState) -> int:
    n_users = np.sum([own.supported_columns()[0] for own in state.states], axis=0)
    return int(np.sum(n_users > 1))


def _has_copies(means: CoupledMeans) -> bool:
    """Return whether a member has the same loadings twice, by which it mimics correlated scores."""
    for loadings, is_used in zip(means.loadings, means.active.T, strict=True):
        units = [u[:, is_used] / np.linalg.norm(u[:, is_used], axis=0) for u in loadings]
        congruences = np.abs(np.prod([u.T @ u for u in units], axis=0))
        if np.triu(congruences, 1).max(initial=0) > _SAME_DIRECTION:
            return True
    return False


def _choose_outcome(
    members: Sequence[Member], separate: CoupledState, joint: CoupledState
) -> CoupledState:
    """Return the better of the two starts' outcomes. A near tie goes to the one that shares more.

    Only shared components carry anything from one data set to another. The ELBO underrates faint
    ones, since it takes their scores and loadings for independent.
    """
    copies = [_has_copies(CoupledMeans.of_state(members, own)) for own in (separate, joint)]
    if copies == [False, True]:
        return separate  # whose learnt covariance will say the same, and more plainly
    # Chance often gives the joint start one more.
    n_further = _count_shared(joint) - _count_shared(separate) - 1
    margin = COLD_MARGIN
    if n_further > 0:
        margin = -_NEAR_TIE * n_further * len(joint.scores.mean)
    if joint.elbo > separate.elbo + margin:
        return joint
    return separate


@dataclass(eq=False)
class SharingSearch:
    """The search for the components of a coupled model, and for the members that have each."""

    members: Sequence[Member]
    rng: np.random.Generator
    _refused: list[Merger] = field(default_factory=list)

    def settle(
        self, means: CoupledMeans, target: float = -np.inf, n_sweeps: int = _TRIAL_SWEEPS
    ) -> CoupledState:
        """Return the state after a trial's sweeps, which end once ``target`` is out of reach."""
        count = sum(member.data.n_observed for member in self.members)
        tolerance = TRIAL_SLACK * TOLERANCE_PER_ENTRY * count
        stopping = Stopping(n_sweeps, tolerance, target)
        start = means.decorrelate().start()
        return take_steps(make_coupled_steps(self.members), start, stopping).state

    def _find_merger(self, means: CoupledMeans, least: float) -> tuple[Merger, CoupledMeans] | None:
        """Return the likeliest untried merger that agrees beyond ``least``, and its outcome."""
        pairs = combinations(range(len(self.members)), 2)
        mergers = [merger for pair in pairs for merger in _list_mergers(means, pair)]
        for merger in sorted(mergers, key=lambda merger: -merger.agreement):
            alike = (
                abs(m.direction @ merger.direction)
                for m in self._refused
                if m.members == merger.members
            )
            is_new = merger.agreement > least and max(alike, default=0) < _SAME_DIRECTION
            if is_new and (merged := _merge(means, merger)):
                return merger, merged
        return None

    def _keep_better(self, best: CoupledState, means: CoupledMeans) -> CoupledState:
        """Return the trial from these means if it beats ``best``, and otherwise that."""
        trial = self.settle(means, best.elbo)
        if trial.elbo > best.elbo:
            return trial
        return best

    def merge(self, best: CoupledState) -> CoupledState:
        """Return the state after all plain mergers at once, and then others one by one."""
        means = start = CoupledMeans.of_state(self.members, best)
        while found := self._find_merger(means, _PLAIN_AGREEMENT):
            means = found[1]
        best = best if means is start else self._keep_better(best, means)
        while len(self._refused) < _MOST_REFUSALS:
            means = CoupledMeans.of_state(self.members, best)
            if not (found := self._find_merger(means, _LEAST_AGREEMENT)):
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
                spare = SpareComponents(member, best.states[d], self.rng)
                for _ in range(_LENDING_TURNS if len(spare.modes) > 1 else 1):
                    spare.update_loadings()
                loadings = spare.loadings
                gains = spare.gains
                if gains[used].max() < _LENDING_GAIN * sum(map(len, loadings)):
                    break
                means = CoupledMeans.of_state(self.members, best)
                place = int(gains[used].argmax())
                own = [u.copy() for u in means.loadings[d]]
                for columns, found in zip(own, loadings, strict=True):
                    columns[:, place] = found[:, used[place]]
                if (result := self._keep_better(best, means.with_loadings(d, own))) is best:
                    break
                best = result
        return best

    def grow(self, best: CoupledState, most: int) -> CoupledState:
        """Return the state with components that are too faint for any one member to find."""
        while True:
            means = CoupledMeans.of_state(self.members, best)
            count = means.active.any(1).sum()
            if count >= most:
                break
            means = means.select(np.arange(count), count + 1)
            scores, spare = fit_common_residual(self.members, means.start(), self.rng)
            size = len(scores) + sum(len(u) for own in spare for u in own.loadings)
            if sum(own.gains[-1] for own in spare) < _LENDING_GAIN * size:
                break
            means.scores[:, -1] = scores
            for columns, own in zip(means.loadings, spare, strict=True):
                for u, found in zip(columns, own.loadings, strict=True):
                    u[:, -1] = found[:, -1]
            trial = self.settle(means, best.elbo)
            # One that a single member uses was that member's own to find, or to leave out.
            n_users = sum(own.supported_columns()[0][-1] for own in trial.states)
            if trial.elbo <= best.elbo or n_users < 2:
                break
            best = trial
        return best

    def _improve(self, start: CoupledState, rank: int | None, most: int) -> CoupledState:
        """Return the state after all moves, with at most ``rank`` components."""
        self._refused.clear()
        best = self.merge(start)
        means = CoupledMeans.of_state(self.members, best)
        if rank is not None and rank < len(means.doubts):
            best = self.settle(means.select(np.argsort(-means.measure_shares().sum(1))[:rank]))
        return self.grow(self.lend(best), most)

    def _start_jointly(self, states: Sequence[State], most: int) -> CoupledState | None:
        """Return the state in which a start from all the data has shed what it does not need."""
        n_own = sum(int(own.supported_columns()[0].sum()) for own in states)
        width = min(n_own + _SPARE_COMPONENTS, most, self.members[0].family.n_samples // 2)
        means = find_joint_start(self.members, states, width) if width else None
        if means is None:
            return None
        wide = self.settle(means, n_sweeps=_JOINT_SWEEPS)
        # A component that is switched off would still cost its priors' nats.
        return self.settle(CoupledMeans.of_state(self.members, wide))

    def run(self, states: Sequence[State], rank: int | None, most: int) -> CoupledMeans:
        """Return the components, strongest first, from the members' own fits or from a joint start.

        Strength is a share of a member's signal, so a given rank favours no member for its size.
        New components are sought while there are fewer than ``most``.
        """
        separate = self.settle(CoupledMeans.of_separate_fits(self.members, states))
        best = self._improve(separate, rank, most)
        if (joint := self._start_jointly(states, most)) is not None:
            joint = self._improve(joint, rank, most)
            best = _choose_outcome(self.members, best, joint)
        means = CoupledMeans.of_state(self.members, best)
        return means.select(np.argsort(-means.measure_shares().sum(1), kind="stable"), rank or 1)
