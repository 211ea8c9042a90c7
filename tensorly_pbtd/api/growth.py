"""Which candidates ``complete`` tries: the rank doubles while that pays."""

from __future__ import annotations

import math
from dataclasses import replace

from .candidates import Trial, Trials
from .ensemble import Ensemble, Values

_FIRST_RANK = 8  # enough to show which modes are smooth and how the noise behaves
# A doubling of the rank must lower the error by the first share to earn another. Where the next is
# costly, it must gain the second for each multiplication of a scan, up to the third.
_GAIN, _GAIN_FOR_WORK, _AMPLE_GAIN = 0.005, 0.05e-9, 0.1
# Among many equal components each doubling gains twice what the last did, however little that was.
_RISING_GAIN = 1.5
# So large a gain says that the data have a definite rank, which this one has passed. A variational
# fit then prunes the rest, and converges where a short chain does not.
_SHARP_GAIN = 0.5
_LEAST_GROWTH = 1.25  # where the limit leaves no room to double


def _with(ensemble: Ensemble, trial: Trial) -> Ensemble:
    return replace(ensemble, trials=[*ensemble.trials, trial])


def grown(trials: Trials, values: Values, rank: int | None, most: int) -> Ensemble:
    """``rank`` is the user's, if there is one."""
    pilots, other = trials.pilots(rank or min(_FIRST_RANK, most), at_most=rank is None)
    ensemble = Ensemble(values, trials.folds, pilots, trials.axes)
    first = min(pilots, key=ensemble.error_of)
    other = None if other == first.choice else other
    rank, choice, gain = rank or min(2 * first.rank, most), first.choice, 0.0
    while (trial := trials.at_rank(rank, choice, first)) is not None:
        before, ensemble = ensemble, _with(ensemble, trial)
        if other is not None and (rival := trials.at_rank(rank, other, first)) is not None:
            ensemble = _with(ensemble, rival)
            trial = min(trial, rival, key=ensemble.error_of)
        earlier, gain = gain, 1 - ensemble.error / (before.error or math.nan)
        typical = min(map(ensemble.typical_error_of, before.trials))
        if trial.is_sampled and ensemble.typical_error_of(trial) < (1 - _SHARP_GAIN) * typical:
            ensemble = _with(ensemble, pruned := trials.pruned(trial))
            if pruned.rank < rank:
                break
        choice, other, last, rank = trial.choice, None, rank, min(2 * rank, most)
        needed = min(_GAIN_FOR_WORK * trials.work(rank), _AMPLE_GAIN, _RISING_GAIN * earlier)
        if rank < _LEAST_GROWTH * last or not gain > max(needed, _GAIN):
            break
    return ensemble
