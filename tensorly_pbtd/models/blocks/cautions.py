"""Warnings and advice about how a fit ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from ... import extension
from ...data.batches import find_separate_batches
from ...data.tensor import Data
from ...distributions.ceiling import REACH
from ...inference.ascent import Trace
from ...io.reading import FOLLOW_PRIOR, Input, warn_of_empty_slices
from ...parts.state import State
from ...results import degeneracy
from ...results.batches import describe_separate_batches
from ...results.fit import Fit
from ...results.identifiability import describe_overlap
from ...runtime.notices import ConvergenceWarning, DegeneracyWarning, warn
from ...search.cp.coverage import suits_kernel
from ...search.faintness import relative_uncertainty
from ...search.fitting import Run, Setup
from ...search.limits import StructureLimits
from ...search.residuals import contradiction, residuals

# Beyond this relative error, 95% intervals begin to cover less of the signal than they should.
_FAINT = 0.3
# A call that takes this long is worth a word on how to speed it up.
_SLOW_SECONDS = 2.0


def warn_if_unconverged(run: Trace[Any], n_iter_max: int, tol: float) -> None:
    """Warn if a sweep failed or the sweeps ran out. A run that was interrupted gets no warning."""
    if run.failure:
        warn(
            f"The fit has not converged, because a sweep failed: {run.failure}. The result is "
            f"that of the last good sweep, number {len(run.elbos)}. Try a lower rank or another "
            "random_state, and look for extreme values in the data.",
            ConvergenceWarning,
        )
    elif not run.converged and not run.interrupted:
        warn(
            f"The fit stopped at n_iter_max={n_iter_max} before it met tol={tol}. "
            "Raise n_iter_max, or continue with init set to this result.",
            ConvergenceWarning,
        )


def warn_of_holes(setup: Setup, given: Input, outcome: str = FOLLOW_PRIOR) -> None:
    """Warn of slices with nothing observed, and of batches of data that nothing links.

    ``outcome`` is a sentence that says what becomes of an empty slice. Smooth modes are left out,
    since they interpolate.
    """
    data = setup.data
    smooth_modes = setup.model.smooth_modes
    for mode in range(len(data.shape)):
        if not data.complete and mode not in smooth_modes:
            warn_of_empty_slices(data, mode, outcome)

    batches = find_separate_batches(data, (*smooth_modes, *setup.fixed_modes))
    if batches:
        warn(describe_separate_batches(batches, given.labels))


def warn_at_limit(state: State, limits: StructureLimits) -> None:
    """Warn if a fit whose rank was left open uses all the columns that some mode was allowed."""
    used = [int(is_supported.sum()) for is_supported in state.supported_columns()]
    warn_of_full_modes(used, limits)


def warn_of_full_modes(used: Sequence[int], limits: StructureLimits) -> None:
    """Warn of the first mode whose count of columns in ``used`` has reached its limit."""
    if limits.form:
        advice = "add n_blocks='stable'"
    else:
        advice = "use pcp with rank='stable', or select_rank"

    for mode, (count, limit) in enumerate(zip(used, limits.widths, strict=True)):
        # A single block has no use for more columns than the mode has slices.
        could_grow = limits.max_blocks > 1 or limit < limits.shape[mode]
        if count >= limit and could_grow:
            warn(
                f"rank='auto' reached max_rank: mode {mode} has {count} columns, and the data may "
                "support more. Raise max_rank to find out. Precise data often have many faint "
                f"components: for a model that can be interpreted, {advice}."
            )
            return


def warn_if_faint(run: Run, setup: Setup) -> None:
    """Warn if the fitted signal is close to the noise, or if there is none."""
    is_open = setup.limits.ranks is None
    uncertainty = relative_uncertainty(run.state, setup.data, run.model, is_open)
    if math.isinf(uncertainty):
        warn(
            "Nothing that varies stands above the noise. The data may still hold a faint signal, "
            "and the intervals for the signal do not allow for it."
        )
    elif uncertainty > _FAINT:
        warn(
            f"The signal is close to the noise: its error may be {uncertainty:.0%} of its "
            "spread. Weak components may be missed, and intervals for the signal too narrow."
        )


def warn_if_beyond_counts(run: Run, data: Data) -> None:
    """Warn if a fit under the logarithmic link has rates far above the largest count."""
    ceiling = run.model.likelihood.ceiling
    if not ceiling:
        return
    largest_log_rate = residuals(data, run.state).mean.max()
    if largest_log_rate > math.log(ceiling) + REACH:
        warn(
            "Some fitted rates lie far above every count, so a decomposition of their logarithm "
            "suits these data poorly. Predictions are held near the largest count. Try "
            "constraints='nonneg', which decomposes the rate itself."
        )


def warn_if_degenerate(fit: Fit) -> None:
    """Warn if pairs of blocks are degenerate, or else if they overlap too much to be told apart."""
    if pairs := degeneracy.degenerate_pairs(fit):
        warn(degeneracy.describe(pairs, fit), DegeneracyWarning)
    elif doubt := describe_overlap(fit):
        warn(doubt, DegeneracyWarning)


def warn_if_unsettled(fit: Fit) -> None:
    """Warn if the search for blocks is likely to end elsewhere with another seed."""
    if fit.search is not None and not fit.search.is_settled:
        warn(
            "These data do not settle the blocks: other seeds may end in different structures. The "
            "fit describes the tensor, but its blocks are not to be interpreted. For blocks that "
            "repeat, give their form, as in rank=(1, 'auto', 'auto'), with n_blocks='stable'."
        )


def warn_if_kernel_would_help(setup: Setup, seconds: float) -> None:
    """Warn if a slow call would have run on the kernel, unless the user has switched that off."""
    if seconds < _SLOW_SECONDS or extension.is_switched_off():
        return
    reason = extension.explain_absence()
    if reason and suits_kernel(setup.data, setup.model, setup.limits):
        warn(f"This call took {seconds:.0f} s in Python, and could be far quicker. {reason}")


def advice_on_noise(run: Run, data: Data) -> str | None:
    """Return a line of advice, if the residuals contradict one level of Gaussian noise."""
    choice = contradiction(data, run.state, run.model)
    if choice is None:
        return None
    if choice.groups:
        # As a user would write it: a group of one mode is a plain number.
        groups = [group if len(group) > 1 else group[0] for group in choice.groups]
        argument = f"noise={groups}"
    else:
        argument = f"likelihood={choice.name!r}"
    return f"the residuals are not Gaussian noise of one level: try {argument}"
