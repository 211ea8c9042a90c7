"""Which candidates ``complete`` tries: the rank doubles while that pays."""

from __future__ import annotations

from dataclasses import replace

from .candidates import Trial, Trials
from .ensemble import Ensemble, Values

#: A first rank that is enough to show which modes are smooth and how the noise behaves.
_FIRST_RANK = 8
#: A doubling of the rank must lower the held-out error by this share to earn another.
_GAIN = 0.005
#: A costly doubling needs more: a gain of this much for each multiplication of its scans.
_GAIN_FOR_WORK = 0.05e-9
#: This gain earns another doubling, however costly that is.
_AMPLE_GAIN = 0.3
#: The gains are rising if one is this many times the one before. Among many equal components each
#: doubling gains twice what the last did, however little that was.
_RISING_GAIN = 1.5
#: While the gains are rising, a costly doubling needs only this share of the gain for its work.
_RISING_SHARE = 0.3
#: So large a gain says that the data have a definite rank, which this one has passed. A
#: variational fit then prunes the rest, and converges where a short chain does not.
_SHARP_GAIN = 0.5
#: What chance gains in the median error, which is the noisier measure.
_CHANCE_GAIN = 0.05
#: The least growth where the limit leaves no room to double, unless the gains are rising.
_LEAST_GROWTH = 1.75


def _add_trial(ensemble: Ensemble, trial: Trial) -> Ensemble:
    return replace(ensemble, trials=[*ensemble.trials, trial])


def _measure_gain(before: float, after: float) -> float:
    """Return the share by which an error has fallen, or zero if there was none to begin with."""
    if before > 0:
        return 1 - after / before
    return 0.0


def _is_better(rival: Trial, trial: Trial, ensemble: Ensemble) -> bool:
    """Return whether the rival has both the lower root mean square error and the lower median.

    A few hard entries can decide the first by chance.
    """
    measures = (ensemble.error_of, ensemble.typical_error_of)
    return all(error_of(rival) < error_of(trial) for error_of in measures)


def _is_worth_growing(
    trials: Trials, rank: int, next_rank: int, gain: float, earlier_gain: float
) -> bool:
    """Return whether the gain at ``rank``, after the one before, earns a trial of the next."""
    needed = min(_GAIN_FOR_WORK * trials.work(next_rank), _AMPLE_GAIN)
    if gain > _RISING_GAIN * earlier_gain:
        needed *= _RISING_SHARE
        has_room = next_rank > rank
    else:
        has_room = next_rank > _LEAST_GROWTH * rank
    return has_room and gain > max(needed, _GAIN)


def grow_ensemble(trials: Trials, values: Values, rank: int | None, most: int) -> Ensemble:
    """Return the ensemble of all candidates that were worth trying.

    It begins with the pilots, and the rank then doubles while that lowers the held-out error
    enough. ``rank`` is the user's, if there is one, and ``most`` is the highest rank to try.
    """
    pilot_rank = rank or min(_FIRST_RANK, most)
    pilots, rival_choice = trials.fit_pilots(pilot_rank, at_most=rank is None)
    ensemble = Ensemble(values, trials.folds, pilots, trials.axes)
    best_pilot = min(pilots, key=ensemble.error_of)
    choice = best_pilot.choice
    if rival_choice == choice:
        rival_choice = None

    rank = rank or min(2 * best_pilot.rank, most)
    gain = 0.0
    while (trial := trials.try_rank(rank, choice, best_pilot)) is not None:
        before = ensemble
        ensemble = _add_trial(ensemble, trial)

        # The other likelihood gets one chance, at the first rank after the pilots.
        if rival_choice is not None:
            rival = trials.try_rank(rank, rival_choice, best_pilot)
            rival_choice = None
            if rival is not None and _is_better(rival, trial, ensemble):
                ensemble = _add_trial(ensemble, rival)
                trial = rival
        choice = trial.choice

        # A few wild predictions among the held-out entries must not hide a gain on all others.
        typical_before = min(map(ensemble.typical_error_of, before.trials))
        typical_gain = _measure_gain(typical_before, ensemble.typical_error_of(trial))
        earlier_gain = gain
        gain = max(_measure_gain(before.error, ensemble.error), typical_gain - _CHANCE_GAIN)

        if trial.is_sampled and typical_gain > _SHARP_GAIN:
            pruned = trials.prune_trial(trial)
            ensemble = _add_trial(ensemble, pruned)
            if pruned.rank < rank:
                break

        next_rank = min(2 * rank, most)
        if not _is_worth_growing(trials, rank, next_rank, gain, earlier_gain):
            break
        rank = next_rank
    return ensemble
