"""What a fit leaves of its problem's entries, and what it puts in the holes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .fit import CPFit
from .problem import CPProblem


def _predict(problem: CPProblem, fit: CPFit) -> np.ndarray:
    """Return a fit's model of the stored values, less any offsets."""
    parts = []
    for mode, rows in zip(problem.modes, problem.row_ranges, strict=True):
        columns = fit.columns[:, rows]
        parts.append(columns @ mode.basis if mode.needs_lifting else columns)
    design = fit.weights[:, None]
    for part in parts[1:]:
        design = (design[:, :, None] * part[:, None]).reshape(len(design), -1)
    return (parts[0].T @ design).reshape(problem.values.shape)


def find_residual(problem: CPProblem, fit: CPFit) -> np.ndarray:
    """Return what a fit leaves of the stored values, with zeros where they are missing."""
    return problem.hold_offsets(fit.offsets).values - _predict(problem, fit) * problem.expand_mask()


def _merge_patterns(problem: CPProblem, axes: Sequence[int]) -> CPProblem:
    """Return the problem whose entries are observed if any slice along these axes has them."""
    modes = list(problem.modes)
    for axis in axes:
        modes[axis] = replace(modes[axis], slice_counts=np.array([modes[axis].length]))
    return replace(problem, modes=tuple(modes), mask=problem.mask.max(tuple(axes), keepdims=True))


def count_after_filling(problem: CPProblem, filled_axes: Sequence[int]) -> float:
    """Return the entries that ``fill_holes`` would leave observed."""
    return _merge_patterns(problem, filled_axes).n_observed


def fill_holes(problem: CPProblem, fit: CPFit, filled_axes: Sequence[int]) -> CPProblem:
    """Return the problem that has a fit in its holes, and that fit's offsets held.

    Holes that all slices along the stored ``filled_axes`` share are left as they are.
    """
    known = problem.hold_offsets(fit.offsets).values
    merged = _merge_patterns(problem, filled_axes)
    guess = _predict(problem, fit) * merged.expand_mask()
    values = np.where(problem.expand_mask(), known, guess)
    sum_squares = float(np.vdot(values, values))
    return replace(merged, values=values, sum_squares=sum_squares, offsets=None)
