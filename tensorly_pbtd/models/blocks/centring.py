"""What centring asks of a start, and what a result records of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...io.preprocessing import Preprocessing
from ...parts.model import Model
from ...parts.state import State
from ...runtime.notices import warn
from ...search.fitting import Setup

# With more offsets than this for each value, little is left to fit the components to.
_MOST_OFFSETS = 0.5


def centre_scores(state: State, mode: int, model: Model) -> State:
    """Return the state with the weighted mean taken out of each column of this mode's factor.

    The offsets take up what is removed. The state's ELBO is no longer valid, so it is reset.
    """
    factors = list(state.factors)
    weights = model.slice_weights(state.noise, len(factors))[mode]
    mean = np.average(factors[mode].mean, 0, weights)
    factors[mode] = factors[mode].moved(factors[mode].mean - mean)
    return replace(state, factors=tuple(factors), elbo=-np.inf)


def finish_steps(
    setup: Setup, state: State, steps: Preprocessing, is_smooth: bool
) -> tuple[Preprocessing, float]:
    """Return the preprocessing with the fitted offsets, and a correction for the noise.

    Parameters
    ----------
    setup, state : the fit, at its end
    steps : the centring and scaling that were done before it
    is_smooth : whether the offsets have a smooth prior

    Returns
    -------
    steps : with the offsets' posterior means and variances
    bias : how many times too small the fitted noise variance is
    """
    center = steps.centred_modes
    data = setup.model.transformed(setup.data, state.noise)
    if not center:
        return steps, 1.0

    if data.shift is None:
        # The plain means were exact, but the fit did not know that each took a degree of freedom.
        length = data.shape[center[0]]
        bias = length / (length - 1)
        noise_precision = setup.model.likelihood.precision(state.noise)
        variance_of_mean = bias * data.scale**2 / length / noise_precision
        return replace(steps, offset_variance=np.full(steps.offset.shape, variance_of_mean)), bias

    mean = np.expand_dims(data.shift.mean, center)
    variance = np.expand_dims(data.shift.variance, center)
    offset = steps.offset + data.scale * mean
    seen = variance > 0
    if not is_smooth and seen.sum() > _MOST_OFFSETS * data.n_observed:
        _warn_of_many_offsets(int(seen.sum()), data.n_observed)

    # A fibre with nothing observed gets the mean and the variance of the other offsets.
    variance = np.where(seen, data.scale**2 * variance, offset[seen].var())
    offset = np.where(seen, offset, offset[seen].mean())
    return replace(steps, offset=offset, offset_variance=variance), 1.0


def _warn_of_many_offsets(n_offsets: int, n_observed: int) -> None:
    warn(
        f"center fits {n_offsets:,} offsets to {n_observed:,} values, so they take up most of the "
        "signal. Centre across more modes with a tuple, or name a mode as smooth."
    )
