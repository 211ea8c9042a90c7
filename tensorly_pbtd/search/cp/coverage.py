"""What the compiled kernel covers, and how the engine's data and models are handed to it.

This is the one place that chooses between the two. Whatever it declines runs on the engine. The
choice depends on the model and on the tensor's shape and values, never on how that is stored.
"""

from __future__ import annotations

import numpy as np

from ... import extension
from ...data.tensor import Data
from ...data.tree import SMALL
from ...kernels.fit import CPFit
from ...kernels.modes import Rows
from ...kernels.problem import CPPriors, CPProblem
from ...parts.cores.gaussian import GaussianCore
from ...parts.cores.nonnegative import NonNegativeCore
from ...parts.cores.point import PointCore
from ...parts.cores.precisions import Scale, Sparse
from ...parts.factors.family import Family
from ...parts.factors.least_squares import LeastSquares, NonNegativeLeastSquares
from ...parts.factors.nonnegative import NonNegative
from ...parts.factors.normal import Normal
from ...parts.factors.orthonormal import Orthonormal
from ...parts.likelihoods.gaussian import Gaussian
from ...parts.model import Model
from ...parts.offsets import Offsets
from ...structure.layout import Structure, structure_of
from ...structure.terms import Terms
from ..limits import StructureLimits

#: The least noise variance, over the data's mean square, that the kernel's expanded squared error
#: resolves with two digits to spare.
_LEAST_NOISE = 1e-10
#: Entries up to which a search copies the tensor for the kernel. A larger complete one is known to
#: it only by its core, which a few passes find.
_MOST_SEARCHED = 2**20
#: The same for refits, which need each sample's own noise. Their copy takes up to 134 MB.
_MOST_REFITTED = 2**24
#: With less than this share observed, the engine is quicker on a list of a large tensor's entries.
_LEAST_OBSERVED = 0.15
#: Multiplications in a sweep over data with holes, beyond which hundreds of them take longer than
#: the engine's search on a filled and compressed tensor.
_MOST_SWEEP_COST = 2**25
#: An open rank takes about this many times the sweeps, since each rank on the way has its starts.
_OPEN_RANK_WORK = 4


def _is_covered_family(family: Family) -> bool:
    """Return whether the kernel has these rows."""
    if type(family) is Orthonormal:
        return not family.pinned
    return type(family) in (Normal, NonNegative) and getattr(family, "prior", "") == "constant"


def suits_kernel(data: Data, model: Model, limits: StructureLimits) -> bool:
    """Return whether the kernel has this variational model, were it installed.

    That is CP with normal or non-negative rows, one level of Gaussian noise, and any plain offsets.
    A matrix is left to the engine, whose start settles the rotation of its components.
    """
    has_plain_parts = (
        all(map(_is_covered_family, model.families))
        and type(model.core) in (GaussianCore, NonNegativeCore)
        and type(model.core.prior) in (Sparse, Scale)  # for CP, the two are the same
        and type(model.likelihood) is Gaussian
        and (model.transform is None or type(model.transform) is Offsets)
        and model.closure is None
    )
    is_tensor = sum(length > 1 for length in data.shape) > 2
    is_dense = data.can_fill and (data.size <= SMALL or data.evenness >= _LEAST_OBSERVED)
    is_resolved = data.noise_level >= _LEAST_NOISE and data.sum_squares > 0
    return limits.is_cp and has_plain_parts and is_tensor and is_dense and is_resolved


def can_search_core(data: Data, model: Model, limits: StructureLimits) -> bool:
    """Return whether the kernel can search the compressed tensor in place of the tensor itself."""
    is_plain = data.complete and model.transform is None
    return is_plain and extension.is_available() and suits_kernel(data, model, limits)


def can_polish(structure: Structure, data: Data, model: Model) -> bool:
    """Return whether the kernel can do this least-squares fit of a compressed tensor."""
    is_plain = (
        all(type(family) in (LeastSquares, NonNegativeLeastSquares) for family in model.families)
        and type(model.core) is PointCore
        and model.transform is None
    )
    return is_plain and structure.is_cp and data.core is not None and extension.is_available()


def _list_rows(model: Model) -> list[Rows]:
    """Return the kernel's counterpart of each mode's family."""
    rows = []
    for family in model.families:
        if family.orthonormal:
            rows.append(Rows.UNIT)
        else:
            rows.append(Rows.NORMAL if family.signed else Rows.NONNEGATIVE)
    return rows


def _read_priors(data: Data, model: Model) -> CPPriors:
    core = model.core
    likelihood = model.likelihood
    is_signed = core.signed and not (isinstance(core, PointCore) and core.nonnegative)
    return CPPriors(
        has_signed_weights=is_signed,
        weight_shape=core.prior.shape,
        weight_rate=core.prior.rate,
        noise_shape=likelihood.shape,
        noise_rate=likelihood.rate,
        floor=data.floor,
    )


def pose_core(data: Data, model: Model) -> CPProblem:
    """Return the kernel's problem for a compressed tensor."""
    assert data.core is not None and data.outside is not None
    bases = data.bases or [None] * data.core.ndim
    problem = CPProblem.of_core(
        data.core, bases, data.outside, _list_rows(model), _read_priors(data, model)
    )
    return problem.with_count(data.n_observed)


def _pose_tensor(data: Data, model: Model) -> CPProblem:
    offsets = model.transform.group if isinstance(model.transform, Offsets) else None
    return CPProblem.of_tensor(
        *data.read_whole(), _list_rows(model), _read_priors(data, model), offsets
    )


def pose_search(data: Data, model: Model, limits: StructureLimits) -> CPProblem | None:
    """Return the kernel's problem for the whole tensor, if the search for a start can run on it."""
    is_covered = extension.is_available() and suits_kernel(data, model, limits)
    if not is_covered or data.size > _MOST_SEARCHED:
        return None
    problem = _pose_tensor(data, model)
    cost = problem.estimate_mask_cost(limits.max_blocks)
    if limits.ranks is None:
        cost *= _OPEN_RANK_WORK
    if cost <= _MOST_SWEEP_COST:
        return problem
    return None


def pose_refits(data: Data, model: Model, limits: StructureLimits) -> CPProblem | None:
    """Return the kernel's problem for the whole tensor, if many fits to it can run there."""
    is_covered = extension.is_available() and suits_kernel(data, model, limits)
    most = _MOST_REFITTED if data.complete else _MOST_SEARCHED
    if is_covered and data.size <= most:
        return _pose_tensor(data, model)
    return None


def lower_terms(problem: CPProblem, terms: Terms, noise_precision: float = 1.0) -> CPFit:
    """Return CP terms as a start for the kernel."""
    return CPFit(problem.lower(terms.factors), terms.core, noise_precision)


def lift_fit(problem: CPProblem, fit: CPFit) -> Terms:
    """Return the means of a kernel's fit as terms, with columns of unit length."""
    factors = problem.lift(fit.columns)
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    units = (u / np.maximum(length, 1e-100) for u, length in zip(factors, lengths, strict=True))
    structure = structure_of(((1,) * len(factors),) * fit.rank)
    return Terms(structure, fit.weights * np.prod(lengths, axis=0), tuple(units))
