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
    """The first axis of each array runs over the draws, chain after chain."""

    n_chains: int
    core: np.ndarray
    factors: list[np.ndarray]
    core_precision: np.ndarray
    noise: list[np.ndarray]


def _first_draw(state: State, model: Model, rng: np.random.Generator) -> State:
    """Return a point of the variational posterior that meets the constraints."""
    pairs = enumerate(zip(model.families, state.factors, strict=True))
    factors = [family.first_draw(q, model.context(state, n), rng) for n, (family, q) in pairs]
    core = replace(state.core, variance=np.zeros_like(state.core.variance))
    return replace(state, factors=tuple(factors), core=core)


def _reordered(terms: Terms, reference: Terms) -> Terms:
    """Blocks of equal shape in the order that matches the reference best."""
    structure = terms.structure
    order = np.arange(len(terms.structure.ranks))
    affinity = np.ones((len(order),) * 2)
    for mode, (ours, theirs) in enumerate(zip(terms.factors, reference.factors, strict=True)):
        squares = (theirs.T @ (ours / np.linalg.norm(ours, axis=0))) ** 2
        starts = [columns.start for columns in structure.columns[mode]]
        affinity *= np.add.reduceat(np.add.reduceat(squares, starts, 0), starts, 1)
    for group in structure.groups:
        members = group.blocks
        # The small bonus keeps blocks that match nothing where they are.
        scores = affinity[np.ix_(members, members)] + 1e-9 * np.eye(len(members))
        order[members] = members[linear_sum_assignment(scores, maximize=True)[1]]
    if (order == np.arange(len(order))).all():
        return terms
    blocks = terms.blocks()
    return Terms.from_blocks([blocks[t] for t in order])


def aligned(terms: Terms, reference: State, model: Model) -> Terms:
    """Return the same tensor, in the reference's order, scale, signs and rotation."""
    if not model.pinned:
        terms = _reordered(terms, reference.terms)
    structure = terms.structure
    core = terms.core
    factors = list(terms.factors)
    for mode, (family, target) in enumerate(zip(model.families, reference.factors, strict=True)):
        if family.scalable:
            scales = np.sqrt(target.gram.diagonal() / np.sum(factors[mode] ** 2, axis=0))
            factors[mode], core = (
                factors[mode] * scales,
                core / scales[structure.element_columns[mode]],
            )
        if not model.rigid(mode) and not family.pinned:
            overlap = factors[mode].T @ target.mean + 1e-9 * np.eye(structure.widths[mode])
            turn = np.zeros_like(overlap)
            for group in structure.groups:
                turn[group.diagonal(mode)] = polar(overlap[group.diagonal(mode)])[0]
            factors[mode], core = factors[mode] @ turn, structure.transform_core(core, turn.T, mode)
    return Terms(structure, core, tuple(factors))


def sample_chains(
    start: State,
    data: Data,
    model: Model,
    n_chains: int,
    n_draws: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Draws:
    """Return each chain warms up for a third as many scans as it keeps."""
    total = n_chains * n_draws
    structure = start.structure
    draws = Draws(
        n_chains,
        np.empty((total, structure.size)),
        [np.empty((total, *factor.mean.shape)) for factor in start.factors],
        np.empty((total, structure.size)),
        [np.empty((total, *q.value.shape)) for q in start.noise.precisions],
    )
    for chain in range(n_chains):
        state = _first_draw(start, model, rng)
        for step in range(-(n_draws // 3), n_draws):
            state = gibbs_scan(state, data, model, rng)
            tick()
            if step >= 0:
                row = chain * n_draws + step
                terms = aligned(state.terms, start, model)
                draws.core[row] = terms.core
                draws.core_precision[row] = model.core.prior.expected(
                    structure, state.core.precisions
                )
                values = (*terms.factors, *(q.value for q in state.noise.precisions))
                for store, value in zip((*draws.factors, *draws.noise), values, strict=True):
                    store[row] = value
    return draws
