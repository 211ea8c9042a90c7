"""Which candidates ``complete`` tries: the rank doubles while that pays."""

from __future__ import annotations

from dataclasses import replace

from ...search.settings import ENSEMBLE
from .candidates import Trial, Trials
from .ensemble import Ensemble, Values


def _with(ensemble: Ensemble, trial: Trial) -> Ensemble:
    return replace(ensemble, trials=[*ensemble.trials, trial])


def _gain(before: float, after: float) -> float:
    return 1 - after / before if before > 0 else 0.0


def grow_ensemble(trials: Trials, values: Values, rank: int | None, most: int) -> Ensemble:
    """Return the candidates that were worth trying. ``rank`` is the user's, if there is one."""
    pilots, other = trials.fit_pilots(rank or min(ENSEMBLE.first_rank, most), at_most=rank is None)
    ensemble = Ensemble(values, trials.folds, pilots, trials.axes)
    first = min(pilots, key=ensemble.error_of)
    other = None if other == first.choice else other
    rank, choice, gain = rank or min(2 * first.rank, most), first.choice, 0.0
    while (trial := trials.try_rank(rank, choice, first)) is not None:
        before, ensemble = ensemble, _with(ensemble, trial)
        rival = None if other is None else trials.try_rank(rank, other, first)
        # By both measures, since a few hard entries can decide the first by chance.
        measures = ensemble.error_of, ensemble.typical_error_of
        if rival is not None and all(error(rival) < error(trial) for error in measures):
            ensemble, trial = _with(ensemble, rival), rival
        typical = min(map(ensemble.typical_error_of, before.trials))
        typical_gain = _gain(typical, ensemble.typical_error_of(trial))
        # A few wild predictions among the held-out entries must not hide a gain on all others.
        earlier, gain = (
            gain,
            max(_gain(before.error, ensemble.error), typical_gain - ENSEMBLE.chance_gain),
        )
        if trial.is_sampled and typical_gain > ENSEMBLE.sharp_gain:
            ensemble = _with(ensemble, pruned := trials.prune_trial(trial))
            if pruned.rank < rank:
                break
        choice, other, last, rank = trial.choice, None, rank, min(2 * rank, most)
        rising = gain > ENSEMBLE.rising_gain * earlier
        needed = min(ENSEMBLE.gain_for_work * trials.work(rank), ENSEMBLE.ample_gain)
        needed *= ENSEMBLE.rising_share if rising else 1
        if rank <= (1 if rising else ENSEMBLE.least_growth) * last or not gain > max(
            needed, ENSEMBLE.gain
        ):
            break
    return ensemble
