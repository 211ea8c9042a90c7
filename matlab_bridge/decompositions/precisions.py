"""``E_Lambda``, from which the toolbox's users read the rank.

The toolbox switches a column off through its factor's prior, and we through the core's. So each
precision is given as if the factor carried the scale of the core.
"""

from __future__ import annotations

import numpy as np

from tensorly_pbtd.interchange import FactorPosterior, Posterior, structure_of

_TINY = 1e-300


def _entry_precision(q: FactorPosterior) -> np.ndarray:
    """One over the mean square that the prior gives an entry."""
    length, width = q.mean.shape
    if q.prior in ("sparse", "wishart"):
        return length * q.prior_precision ** (2 if q.family == "nonneg expo" else 1)
    return length / np.maximum(q.second_moment.diagonal(), _TINY).reshape(1, width)


def _energies(posterior: Posterior, mode: int) -> np.ndarray:
    """The expected sum of squares of what each column multiplies."""
    structure = structure_of(posterior.block_ranks)
    lengths = [q.second_moment.diagonal() for q in posterior.factors]
    squares = posterior.core.second_moment * structure.element_products(lengths, skip=mode)
    return np.maximum(structure.column_sums(squares, mode), _TINY)


def _with_scale(posterior: Posterior, mode: int) -> np.ndarray:
    q = posterior.factors[mode]
    root = np.sqrt(_energies(posterior, mode))
    return _entry_precision(q) / (np.outer(root, root) if q.prior == "wishart" else root**2)


def prior_precisions(posterior: Posterior, carrier: int | None) -> list[np.ndarray | None]:
    """``carrier`` is the mode that holds CP's weights. The other modes share its precisions."""
    precisions: list[np.ndarray | None] = []
    for mode, q in enumerate(posterior.factors):
        own = _with_scale(posterior, mode)
        if carrier is not None and q.prior not in ("sparse", "wishart"):
            lead = posterior.factors[carrier]
            energies = _energies(posterior, carrier) * lead.second_moment.diagonal()
            own = len(lead.mean) / np.maximum(energies, _TINY)[None]
        if q.prior == "scale":
            own = 1 / np.mean(1 / own, keepdims=True)
        if q.family == "nonneg expo":  # a rate, whose exponential has the mean square 2 / rate^2
            own = np.sqrt(2 * own)
        precisions.append(None if q.family == "fixed" else own)
    return precisions
