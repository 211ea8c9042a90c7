"""Which candidates ``complete`` tries: the rank doubles while that pays."""

from __future__ import annotations

from dataclasses import replace

from .candidates import Trial, Trials
from .ensemble import Ensemble, Values

#: A first rank that is enough to show which modes are smooth and how the noise behaves.
_FIRST_RANK = 8
#: A doubling of the rank must lower the error by the first share to earn another. If the next
#: is costly, it must gain the second for each multiplication of a scan, up to the third.
_GAIN = 0.005
_GAIN_FOR_WORK = 0.05e-9
_AMPLE_GAIN = 0.3
#: Among many equal components each doubling gains twice what the last did, however little that
#: was. So a gain this many times the one before needs only this share of the above.
_RISING_GAIN = 1.5
_RISING_SHARE = 0.3
#: So large a gain says that the data have a definite rank, which this one has passed. A
#: variational fit then prunes the rest, and converges where a short chain does not.
_SHARP_GAIN = 0.5
#: What chance gains in the median error, which is the noisier measure.
_CHANCE_GAIN = 0.05
#: The least growth where the limit leaves no room to double, unless the gains are rising.
_LEAST_GROWTH = 1.75


def _with(ensemble: Ensemble, trial: Trial) -> Ensemble:
    return replace(ensemble, trials=[*ensemble.trials, trial])


def _gain(before: float, after: float) -> float:
    if before > 0:
        return 1 - after / before
    return 0.0


def grow_ensemble(trials: Trials, values: Values, rank: int | None, most: int) -> Ensemble:
    """Return the candidates that were worth trying. ``rank`` is the user's, if there is one."""
    pilots, other = trials.fit_pilots(rank or min(_FIRST_RANK, most), at_most=rank is None)
    ensemble = Ensemble(values, trials.folds, pilots, trials.axes)
    first = min(pilots, key=ensemble.error_of)
    other = None if other == first.choice else other
    rank = rank or min(2 * first.rank, most)
    choice = first.choice
    gain = 0.0
    while (trial := trials.try_rank(rank, choice, first)) is not None:
        before = ensemble
        ensemble = _with(ensemble, trial)
        rival = None if other is None else trials.try_rank(rank, other, first)
        # By both measures, since a few hard entries can decide the first by chance.
        measures = ensemble.error_of, ensemble.typical_error_of
        if rival is not None and all(error(rival) < error(trial) for error in measures):
            ensemble = _with(ensemble, rival)
            trial = rival
        typical = min(map(ensemble.typical_error_of, before.trials))
        typical_gain = _gain(typical, ensemble.typical_error_of(trial))
        # A few wild predictions among the held-out entries must not hide a gain on all others.
        earlier = gain
        gain = max(_gain(before.error, ensemble.error), typical_gain - _CHANCE_GAIN)
        if trial.is_sampled and typical_gain > _SHARP_GAIN:
            ensemble = _with(ensemble, pruned := trials.prune_trial(trial))
            if pruned.rank < rank:
                break
        choice = trial.choice
        other = None
        last = rank
        rank = min(2 * rank, most)
        rising = gain > _RISING_GAIN * earlier
        needed = min(_GAIN_FOR_WORK * trials.work(rank), _AMPLE_GAIN)
        needed *= _RISING_SHARE if rising else 1
        if rank <= (1 if rising else _LEAST_GROWTH) * last or not gain > max(needed, _GAIN):
            break
    return ensemble
