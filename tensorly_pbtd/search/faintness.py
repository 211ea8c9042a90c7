"""How close to the noise a fitted signal is."""

from __future__ import annotations

import math

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..parts.model import Model
from ..parts.state import State
from ..structure.gram import GramForm
from ..structure.terms import Terms
from .blocks import extract_supported_blocks, reweighted
from .compression import degrees_of_freedom
from .residuals import AT_ROUNDING

#: The energy at which a component repays its cost in the ELBO, in noise variances for each loading.
_WEAKEST_KEPT = 3


def _measure_spread(terms: Terms, weights: Weights) -> float:
    """Return the sum of squares of whitened terms about their best constant baseline.

    The baseline is left out because it would hide a faint signal that sits on it.
    """
    baseline_factors = []
    for factor, weight in zip(terms.factors, weights, strict=True):
        constant = np.ones(len(factor)) if weight is None else np.sqrt(weight)
        constant = constant / np.linalg.norm(constant)
        baseline_factors.append(np.outer(constant, constant @ factor))
    # The rest is summed in orthogonal parts, one for each mode, since a difference would cancel.
    energy = 0.0
    for mode, factor in enumerate(terms.factors):
        varying = factor - baseline_factors[mode]
        parts = [*baseline_factors[:mode], varying, *terms.factors[mode + 1 :]]
        gram_form = GramForm(terms.structure, [part.T @ part for part in parts])
        energy += float(terms.core @ gram_form.apply(terms.core))
    return energy


def relative_uncertainty(state: State, data: Data, model: Model, is_open: bool) -> float:
    """Return the error that noise gives a fit of this size, over the signal's spread.

    Both are root mean squares, and the spread is about the signal's mean. The ratio is infinite for
    the empty model, and zero if no noise shows above the rounding. Where the structure ``is_open``
    or has been cut, the error includes a component just too weak to keep.
    """
    likelihood = model.likelihood
    if likelihood.typical_precision(state.noise) * data.floor > AT_ROUNDING:
        return 0.0
    weights = model.slice_weights(state.noise, len(data.shape))
    blocks = reweighted(extract_supported_blocks(state), weights, 0.5)
    if not blocks:
        return math.inf
    if not likelihood.has_residuals:  # most loadings of sparse counts are plainly zero
        return 0.0

    # Both energies are in noise variances. Each free parameter picks up one of them.
    terms = Terms.from_blocks(blocks)
    signal_energy = _measure_spread(terms, weights) * likelihood.precision(state.noise)
    if not likelihood.entrywise:  # whose weights allow for the holes
        signal_energy *= data.n_observed / math.prod(data.shape)
    error_energy = degrees_of_freedom(data.shape, terms.structure.ranks)
    if is_open or not all(mask.all() for mask in state.supported_columns()):
        error_energy += _WEAKEST_KEPT * sum(length - 1 for length in data.shape)
    if signal_energy > 0:
        return math.sqrt(error_energy / signal_energy)
    return math.inf
