"""Warnings and advice about how a fit ended."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...data.batches import find_separate_batches
from ...data.tensor import Data
from ...distributions.ceiling import REACH
from ...io.reading import FOLLOW_PRIOR, Input, warn_of_empty_slices
from ...kernels import loading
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


def warn_if_unconverged(run: Run, n_iter_max: int, tol: float) -> None:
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
    """Warn of empty slices, with their ``outcome``, and of batches that nothing links."""
    data = setup.data
    smooth = setup.model.smooth_modes
    for mode in range(len(data.shape)):
        if not (data.complete or mode in smooth):
            warn_of_empty_slices(data, mode, outcome)
    if batches := find_separate_batches(data, (*smooth, *setup.fixed_modes)):
        warn(describe_separate_batches(batches, given.labels))


def warn_at_limit(state: State, limits: StructureLimits) -> None:
    warn_of_full_modes([int(on.sum()) for on in state.supported_columns()], limits)


def warn_of_full_modes(used: Sequence[int], limits: StructureLimits) -> None:
    advice = (
        "add n_blocks='stable'" if limits.form else "use pcp with rank='stable', or select_rank"
    )
    for mode, (count, limit) in enumerate(zip(used, limits.widths, strict=True)):
        if count >= limit and (limits.max_blocks > 1 or limit < limits.shape[mode]):
            warn(
                f"rank='auto' reached max_rank: mode {mode} has {count} columns, and the data may "
                "support more. Raise max_rank to find out. Precise data often have many faint "
                f"components: for a model that can be interpreted, {advice}."
            )
            return


def warn_if_faint(run: Run, setup: Setup) -> None:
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
    if not (ceiling := run.model.likelihood.ceiling):
        return
    if residuals(data, run.state).mean.max() > math.log(ceiling) + REACH:
        warn(
            "Some fitted rates lie far above every count, so a decomposition of their logarithm "
            "suits these data poorly. Predictions are held near the largest count. Try "
            "constraints='nonneg', which decomposes the rate itself."
        )


def warn_if_degenerate(fit: Fit) -> None:
    if pairs := degeneracy.degenerate_pairs(fit):
        warn(degeneracy.describe(pairs, fit), DegeneracyWarning)
    elif doubt := describe_overlap(fit):
        warn(doubt, DegeneracyWarning)


def warn_if_kernel_would_help(setup: Setup, seconds: float) -> None:
    """Warn if a slow call would have run on the kernel, unless the user has switched that off."""
    if seconds < _SLOW_SECONDS or loading.is_switched_off():
        return
    reason = loading.explain_absence()
    if reason and suits_kernel(setup.data, setup.model, setup.limits):
        warn(f"This call took {seconds:.0f} s in Python, and could be far quicker. {reason}")


def advice_on_noise(run: Run, data: Data) -> str | None:
    """Return a line of advice, if the residuals contradict one level of Gaussian noise."""
    if (choice := contradiction(data, run.state, run.model)) is None:
        return None
    argument = f"likelihood={choice.name!r}"
    if choice.groups:
        argument = f"noise={[group if len(group) > 1 else group[0] for group in choice.groups]}"
    return f"the residuals are not Gaussian noise of one level: try {argument}"
