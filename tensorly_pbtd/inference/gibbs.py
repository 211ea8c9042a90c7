"""Gibbs chains from a variational fit, with their draws aligned to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from ..structure.algebra import polar
from ..structure.terms import Terms
from .scan import gibbs_scan


@dataclass(frozen=True, eq=False)
class Draws:
    """These are the kept draws of some Gibbs chains, in the engine's units.

    The first axis of each array runs over the draws, chain after chain.

    Attributes
    ----------
    n_chains : int
        The number of chains, which are equally long.
    core : ndarray of shape (draws, size)
        The core elements.
    factors : list of ndarray
        For each mode, (draws, I, R).
    core_precision : ndarray of shape (draws, size)
        Each core element's prior precision.
    noise : list of ndarray
        An array for each of ``Noise.precisions``.
    """

    n_chains: int
    core: np.ndarray
    factors: list[np.ndarray]
    core_precision: np.ndarray
    noise: list[np.ndarray]


def _draw_start(state: State, model: Model, rng: np.random.Generator) -> State:
    """Return a point of the variational posterior that meets the constraints."""
    factors = []
    for mode, (family, factor) in enumerate(zip(model.families, state.factors, strict=True)):
        factors.append(family.first_draw(factor, model.context(state, mode), rng))
    core = replace(state.core, variance=np.zeros_like(state.core.variance))
    return replace(state, factors=tuple(factors), core=core)


def _reorder_blocks(terms: Terms, reference: Terms) -> Terms:
    """Put blocks of equal shape in the order that matches the reference best.

    The affinity of two blocks is the product over the modes of their columns' squared overlaps.
    """
    structure = terms.structure
    n_blocks = len(structure.ranks)
    affinity = np.ones((n_blocks, n_blocks))
    for mode, (ours, theirs) in enumerate(zip(terms.factors, reference.factors, strict=True)):
        directions = ours / np.linalg.norm(ours, axis=0)
        squares = (theirs.T @ directions) ** 2
        # Sum the rows, and then the columns, that belong to each block.
        starts = [columns.start for columns in structure.columns[mode]]
        affinity *= np.add.reduceat(np.add.reduceat(squares, starts, 0), starts, 1)
    order = np.arange(n_blocks)
    for group in structure.groups:
        members = group.blocks
        # The small bonus keeps blocks that match nothing where they are.
        scores = affinity[np.ix_(members, members)] + 1e-9 * np.eye(len(members))
        _, matches = linear_sum_assignment(scores, maximize=True)
        order[members] = members[matches]
    if (order == np.arange(n_blocks)).all():
        return terms
    blocks = terms.blocks()
    return Terms.from_blocks([blocks[number] for number in order])


def aligned(terms: Terms, reference: State, model: Model) -> Terms:
    """Return the same tensor, in the reference's order, scale, signs and rotation.

    A chain can drift in these without changing the fit, so draws must be aligned before they are
    summarised. The cores take up each change of a factor.
    """
    if not model.pinned:
        terms = _reorder_blocks(terms, reference.terms)
    structure = terms.structure
    core = terms.core
    factors = list(terms.factors)
    for mode, (family, target) in enumerate(zip(model.families, reference.factors, strict=True)):
        if family.scalable:
            scales = np.sqrt(target.gram.diagonal() / np.sum(factors[mode] ** 2, axis=0))
            factors[mode] = factors[mode] * scales
            core = core / scales[structure.element_columns[mode]]
        if not model.rigid(mode) and not family.pinned:
            # Each block is turned towards the reference, as in the Procrustes problem.
            overlap = factors[mode].T @ target.mean + 1e-9 * np.eye(structure.widths[mode])
            turn = np.zeros_like(overlap)
            for group in structure.groups:
                turn[group.diagonal(mode)] = polar(overlap[group.diagonal(mode)])[0]
            factors[mode] = factors[mode] @ turn
            core = structure.transform_core(core, turn.T, mode)
    return Terms(structure, core, tuple(factors))


def _store_draw(draws: Draws, row: int, state: State, reference: State, model: Model) -> None:
    """Align a chain's state with the reference, and write it into one row of the draws."""
    terms = aligned(state.terms, reference, model)
    draws.core[row] = terms.core
    draws.core_precision[row] = model.core.prior.expected(
        reference.structure, state.core.precisions
    )
    for store, factor in zip(draws.factors, terms.factors, strict=True):
        store[row] = factor
    for store, precision in zip(draws.noise, state.noise.precisions, strict=True):
        store[row] = precision.value


def sample_chains(
    start: State,
    data: Data,
    model: Model,
    n_chains: int,
    n_draws: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Draws:
    """Run Gibbs chains from a variational fit, and return their draws, aligned to that fit.

    Each chain keeps ``n_draws`` scans, after warming up for a third as many. ``tick`` is called
    after every scan, to show progress.
    """
    total = n_chains * n_draws
    n_warm_up = n_draws // 3
    size = start.structure.size
    draws = Draws(
        n_chains,
        core=np.empty((total, size)),
        factors=[np.empty((total, *factor.mean.shape)) for factor in start.factors],
        core_precision=np.empty((total, size)),
        noise=[np.empty((total, *q.value.shape)) for q in start.noise.precisions],
    )
    for chain in range(n_chains):
        state = _draw_start(start, model, rng)
        for step in range(-n_warm_up, n_draws):
            state = gibbs_scan(state, data, model, rng)
            tick()
            if step >= 0:
                _store_draw(draws, chain * n_draws + step, state, start, model)
    return draws
