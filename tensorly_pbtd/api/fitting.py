"""From a checked request to what the fitting functions return."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any, NamedTuple

from ..models.blocks.cautions import warn_if_kernel_would_help
from ..models.blocks.fitting import fit_model
from ..models.blocks.request import Request
from ..models.blocks.result import BTDResult, CPResult, result_of
from ..tasks.bootstrap import add_bootstrap


class Answer(NamedTuple):
    """A result, and its relative error after each sweep if that was asked for."""

    result: BTDResult | CPResult
    errors: list[float]

    def for_user(self, return_errors: bool) -> Any:
        """Return the result alone, or as TensorLy does with ``return_errors``."""
        if return_errors:
            return self.result, self.errors
        return self.result


def answer_request(
    request: Request, started: float | None = None, probabilities: dict[int, float] | None = None
) -> Answer:
    """Fit a request, and resample it if it asks for that.

    ``started`` is when the user's call began, on the monotonic clock, if that was earlier.
    ``probabilities`` are those of the ranks, if the request's was chosen among them.
    """
    if started is None:
        started = time.monotonic()
    outcome = fit_model(request)
    fit = replace(outcome.fit, rank_probabilities=probabilities)
    if request.inference == "bootstrap":
        fit = add_bootstrap(
            outcome.problem, fit, request.samples, request.n_draws, request.rng, request.verbose
        )
    warn_if_kernel_would_help(outcome.setup, time.monotonic() - started)
    return Answer(result_of(fit, request.given.context), outcome.errors)
