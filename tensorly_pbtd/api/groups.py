"""``compare_groups``: which components differ between groups of samples."""

from __future__ import annotations

from typing import Any

from ..results.base import Result
from ..results.groups import GroupComparison
from ..results.selection import RankSelection
from ..runtime.notices import warn
from ..runtime.threads import single_thread
from ..structure.checks import as_level
from ..tasks.groups.comparison import compare_scores


def compare_groups(
    fit: Result[Any] | RankSelection[Any], group: Any, covariates: Any = None, level: float = 0.95
) -> GroupComparison:
    """Test which components' scores differ between two groups of samples, or more.

    The test is Welch's, so the groups may differ in size and in spread. The samples must be
    independent, and the groups must have had no part in the fit. It warns of any sign against that.

    Parameters
    ----------
    fit : result
        Of any model. Of PARAFAC2, the ``amounts`` are compared. A block with several columns in the
        samples' mode has a test for each. A selection stands for its ``best`` fit.
    group : sequence, Series, dict or str
        A label for each sample, or the name of a coordinate. Names of samples are matched.
    covariates : DataFrame, Series, array, dict of columns or names of coordinates, optional
        What to allow for, such as age or batch. A number acts linearly, and text as categories.
    level : float
        The probability inside the intervals.

    Returns
    -------
    GroupComparison
        With ``effect``, ``low``, ``high``, ``p`` and ``p_adjusted`` for each component,
        ``to_pandas()`` and ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_pbtd import compare_groups, pcp
    >>> rng = np.random.default_rng(0)
    >>> group = np.repeat(["control", "treated"], 15)
    >>> scores = rng.normal(size=(30, 2)) + np.outer(group == "treated", [3, 0])
    >>> X = np.einsum("ir,jr,kr->ijk", scores, rng.normal(size=(9, 2)), rng.normal(size=(8, 2)))
    >>> fit = pcp(X + 0.1 * rng.normal(size=X.shape), 2, random_state=0)
    >>> int(np.sum(compare_groups(fit, group).p_adjusted < 0.01))
    1
    """
    level = as_level(level)
    result = fit.best if isinstance(fit, RankSelection) else fit
    if not isinstance(result, Result):
        raise TypeError(
            "fit must be a result of pcp, pbtd, ptucker, pcoupled or pparafac2, but is a "
            f"{type(fit).__name__}."
        )
    with single_thread():
        comparison = compare_scores(result._intact(), group, covariates, level)
    for caution in comparison.cautions:
        warn(caution)
    return comparison
