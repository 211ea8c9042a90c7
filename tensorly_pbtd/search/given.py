"""A start from a decomposition that the user gives."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from ..data.tensor import Data
from ..inference.ascent import Stopping, ascend
from ..parts.model import Model
from ..parts.state import State
from ..structure.layout import structure_of
from ..structure.terms import Block, Terms
from .blocks import conformed, kept_columns, truncated
from .competition import REFRESHES
from .least_squares import polish
from .limits import StructureLimits

#: Sweeps for non-negative starts, which converge more slowly, and for the user's own start.
GIVEN_SWEEPS = 30


def _recut(terms: Terms, limits: StructureLimits) -> Terms:
    """Terms with the limits' widths, regrouped into its blocks. What lies between them is lost."""
    assert limits.ranks is not None
    old = terms.structure
    new = structure_of(limits.ranks)
    owners = np.array([new.column_blocks[n][old.element_columns[n]] for n in range(old.order)])
    core = np.zeros(new.size)
    for t, block_core in enumerate(new.cores(core)):
        inside = (owners == t).all(0)
        at = [old.element_columns[n][inside] - new.columns[n][t].start for n in range(old.order)]
        block_core[tuple(at)] = terms.core[inside]
    return Terms(new, core, terms.factors)


def _supported(terms: Terms) -> list[Block]:
    keep = [
        factor.any(0) & (terms.structure.column_sums(np.abs(terms.core), mode) > 0)
        for mode, factor in enumerate(terms.factors)
    ]
    return kept_columns(terms, keep)


def _joined(terms: Terms) -> Block:
    """All the blocks as one."""
    core = np.zeros(terms.structure.widths)
    core[tuple(terms.structure.element_columns)] = terms.core
    return Block(core, list(terms.factors))


def fitted_into(terms: Terms, limits: StructureLimits, model: Model, reorient: bool) -> Terms:
    """Return ``terms`` in the limits' structure and within the model's constraints.

    With ``reorient``, blocks are turned to their all-orthogonal form, as automatic starts are.
    """
    shape = tuple(len(factor) for factor in terms.factors)
    if shape != limits.shape:
        raise ValueError(f"init decomposes a tensor of shape {shape}, not {limits.shape}.")
    if limits.ranks is not None and terms.structure.widths == limits.widths:
        terms = _recut(terms, limits)
    if not model.learnt:
        if limits.ranks != terms.structure.ranks:
            raise ValueError(
                f"With fixed_modes, init must have the columns that rank asks for, "
                f"{limits.widths}, but it has {terms.structure.widths}."
            )
        return Terms.from_blocks([conformed(block, model) for block in terms.blocks()])

    flexible = not any(map(model.rigid, range(len(shape))))
    for join, cut in product((False, True), (False, True)):
        if join and (limits.max_blocks > 1 or np.prod(terms.structure.widths, dtype=float) > 2**24):
            break
        blocks = [_joined(terms)] if join else _supported(terms)
        too_wide = any(np.greater(block.core.shape, shape).any() for block in blocks)
        if flexible and (cut or reorient or too_wide):
            blocks = [truncated(conformed(block)) for block in blocks]
        if (start := limits.embed([conformed(block, model) for block in blocks])) is not None:
            return start
    wanted = (
        f"rank asks for {limits.ranks}"
        if limits.ranks
        else f"max_rank allows {limits.widths} columns"
    )
    raise ValueError(
        f"init has blocks of ranks {terms.structure.ranks}, which do not fit: {wanted}. "
        "Give a structure at least as large, or one with the same number of columns."
    )


def _adapt_noise(state: State, data: Data, model: Model) -> State:
    """Return the state with its own weights, since a sweep with even ones would undo it."""
    for _ in range(REFRESHES):
        if (noise := model.likelihood.refreshed(data, state)) is None:
            break
        state = replace(state, noise=noise)
    return state


def start_from(
    terms: Terms, data: Data, model: Model, limits: StructureLimits, warm: bool
) -> State:
    """Return a state from these terms. ``warm`` ones are an earlier posterior's means."""
    candidates = [fitted_into(terms, limits, model, reorient=not warm)]
    likelihood = model.likelihood
    noise = likelihood.start(data, 1.0)
    noise = model.update_transform(model.start(candidates[0], noise), data).noise
    working = likelihood.working_data(model.transformed(data, noise), noise)
    if not warm and model.core.shrinks:
        # From a rough guess the noise would look so large that every block switched off.
        plain = model.as_least_squares()
        polished = polish(candidates[0], working, plain, GIVEN_SWEEPS).terms
        candidates.append(fitted_into(polished, limits, model, reorient=True))
    states = []
    for start in candidates:
        variance = working.residual(start) / data.n_observed + data.floor
        states.append(model.start(start, likelihood.start(data, 1 / variance)))
    if len(states) == 1:
        if warm:
            return _adapt_noise(states[0], data, model)
        return states[0]

    def first_elbo(state: State) -> float:
        return round(ascend(state, data, model, Stopping(1)).state.elbo, 1)

    return max(states, key=first_elbo)
