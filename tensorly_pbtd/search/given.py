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

#: Least-squares sweeps for a start on the data themselves: the user's own, or a restart.
GIVEN_SWEEPS = 30
#: The most elements of the dense core in which a start's blocks are joined into one.
_LARGEST_JOINED_CORE = 2**24


def _regroup_columns(terms: Terms, limits: StructureLimits) -> Terms:
    """Return terms that have the limits' widths, with their columns regrouped into its blocks.

    A core element is lost if its columns end up in different blocks.
    """
    assert limits.ranks is not None
    old = terms.structure
    new = structure_of(limits.ranks)
    modes = range(old.order)
    # The new block that each old element's column belongs to: shape (modes, elements).
    owners = np.array([new.column_blocks[mode][old.element_columns[mode]] for mode in modes])
    core = np.zeros(new.size)
    for number, block_core in enumerate(new.cores(core)):
        inside = (owners == number).all(0)
        places = [
            old.element_columns[mode][inside] - new.columns[mode][number].start for mode in modes
        ]
        block_core[tuple(places)] = terms.core[inside]
    return Terms(new, core, terms.factors)


def _drop_zero_columns(terms: Terms) -> list[Block]:
    """Return the blocks without the columns that are zero, or that only zeros multiply."""
    keep = []
    for mode, factor in enumerate(terms.factors):
        has_weight = terms.structure.column_sums(np.abs(terms.core), mode) > 0
        keep.append(factor.any(0) & has_weight)
    return kept_columns(terms, keep)


def _join_blocks(terms: Terms) -> Block:
    """Return all the blocks as one, whose core is block diagonal."""
    core = np.zeros(terms.structure.widths)
    core[tuple(terms.structure.element_columns)] = terms.core
    return Block(core, list(terms.factors))


def _try_to_embed(
    terms: Terms, limits: StructureLimits, model: Model, reorient: bool
) -> Terms | None:
    """Return the terms within the limits by the least change that works, or None if none does.

    The blocks are tried as they are, and then cut to their true ranks. Where the limits allow only
    one block, they are then joined and tried in both ways again.
    """
    is_flexible = not any(map(model.rigid, range(len(limits.shape))))
    joined_size = np.prod(terms.structure.widths, dtype=float)
    may_join = limits.max_blocks <= 1 and joined_size <= _LARGEST_JOINED_CORE
    for join, cut in product((False, True), (False, True)):
        if join and not may_join:
            break
        blocks = [_join_blocks(terms)] if join else _drop_zero_columns(terms)
        is_too_wide = any(np.greater(block.core.shape, limits.shape).any() for block in blocks)
        if is_flexible and (cut or reorient or is_too_wide):
            blocks = [truncated(conformed(block)) for block in blocks]
        start = limits.embed([conformed(block, model) for block in blocks])
        if start is not None:
            return start
    return None


def fitted_into(terms: Terms, limits: StructureLimits, model: Model, reorient: bool) -> Terms:
    """Return ``terms`` in the limits' structure and within the model's constraints.

    With ``reorient``, blocks are turned to their all-orthogonal form, as automatic starts are.
    Terms of another shape, or that cannot be made to fit, raise a ``ValueError``.
    """
    shape = tuple(len(factor) for factor in terms.factors)
    if shape != limits.shape:
        raise ValueError(f"init decomposes a tensor of shape {shape}, not {limits.shape}.")
    if limits.ranks is not None and terms.structure.widths == limits.widths:
        terms = _regroup_columns(terms, limits)
    if not model.learnt:
        if limits.ranks != terms.structure.ranks:
            raise ValueError(
                f"With fixed_modes, init must have the columns that rank asks for, "
                f"{limits.widths}, but it has {terms.structure.widths}."
            )
        return Terms.from_blocks([conformed(block, model) for block in terms.blocks()])

    start = _try_to_embed(terms, limits, model, reorient)
    if start is not None:
        return start
    if limits.ranks:
        wanted = f"rank asks for {limits.ranks}"
    else:
        wanted = f"max_rank allows {limits.widths} columns"
    raise ValueError(
        f"init has blocks of ranks {terms.structure.ranks}, which do not fit: {wanted}. "
        "Give a structure at least as large, or one with the same number of columns."
    )


def _adapt_noise(state: State, data: Data, model: Model) -> State:
    """Return the state with its own weights, since a sweep with even ones would undo it."""
    for _ in range(REFRESHES):
        noise = model.likelihood.refreshed(data, state)
        if noise is None:
            break
        state = replace(state, noise=noise)
    return state


def start_from(
    terms: Terms, data: Data, model: Model, limits: StructureLimits, warm: bool
) -> State:
    """Return a state from these terms, with the noise that they leave of the data.

    ``warm`` terms are an earlier posterior's means, and are trusted. Others may be rough. Under a
    prior that shrinks, they compete with their own least-squares fit for one sweep.
    """
    given = fitted_into(terms, limits, model, reorient=not warm)
    likelihood = model.likelihood
    noise = likelihood.start(data, 1.0)
    noise = model.update_transform(model.start(given, noise), data).noise
    working = likelihood.working_data(model.transformed(data, noise), noise)

    def make_state(start: Terms) -> State:
        variance = working.residual(start) / data.n_observed + data.floor
        return model.start(start, likelihood.start(data, 1 / variance))

    def first_elbo(state: State) -> float:
        return round(ascend(state, data, model, Stopping(1)).state.elbo, 1)

    if warm:
        return _adapt_noise(make_state(given), data, model)
    if not model.core.shrinks:
        return make_state(given)
    # From a rough guess the noise would look so large that every block switched off.
    polished = polish(given, working, model.as_least_squares(), GIVEN_SWEEPS).terms
    polished = fitted_into(polished, limits, model, reorient=True)
    return max(make_state(given), make_state(polished), key=first_elbo)
