"""How close to the noise a fitted signal is."""

from __future__ import annotations

import math

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from ..structure.gram import GramForm
from ..structure.terms import Terms
from .blocks import extract_supported_blocks, reweighted
from .compression import degrees_of_freedom
from .residuals import AT_ROUNDING

# The energy, in noise variances for each loading, at which a component repays its cost in the ELBO.
_WEAKEST_KEPT = 3


def relative_uncertainty(state: State, data: Data, model: Model, is_open: bool) -> float:
    """The error that noise gives a fit of this size, over the signal's spread about its mean.

    It is infinite for the empty model, and zero if no noise shows above the rounding. Where
    the structure ``is_open`` or has been cut, the error includes a component just too weak to keep.
    """
    if model.likelihood.typical_precision(state.noise) * data.floor > AT_ROUNDING:
        return 0.0
    weights = model.slice_weights(state.noise, len(data.shape))
    if not (blocks := reweighted(extract_supported_blocks(state), weights, 0.5)):
        return math.inf
    if not model.likelihood.has_residuals:  # most loadings of sparse counts are plainly zero
        return 0.0
    terms = Terms.from_blocks(blocks)
    # A baseline is left out, or it would hide a faint signal that sits on it.
    flat = [
        np.ones(n) if w is None else np.sqrt(w) for n, w in zip(data.shape, weights, strict=True)
    ]
    flat = [vector / np.linalg.norm(vector) for vector in flat]
    along = [np.outer(v, v @ u) for v, u in zip(flat, terms.factors, strict=True)]
    energy = 0.0
    for mode, factor in enumerate(terms.factors):
        factors = [*along[:mode], factor - along[mode], *terms.factors[mode + 1 :]]
        gram_form = GramForm(terms.structure, [u.T @ u for u in factors])
        energy += float(terms.core @ gram_form.apply(terms.core))
    energy *= model.likelihood.precision(state.noise)
    if not model.likelihood.entrywise:  # whose weights allow for the holes
        energy *= data.n_observed / math.prod(data.shape)
    freedom = degrees_of_freedom(data.shape, terms.structure.ranks)
    if is_open or not all(on.all() for on in state.supported_columns()):
        freedom += _WEAKEST_KEPT * sum(length - 1 for length in data.shape)
    if energy > 0:
        return math.sqrt(freedom / energy)
    return math.inf
