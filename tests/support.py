"""Slow, obviously right computations, and small problems, for the tests."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import tensorly as tl

from tensorly_pbtd.io.reading import read
from tensorly_pbtd.parts.cores.gaussian import GaussianCore
from tensorly_pbtd.parts.cores.nonnegative import NonNegativeCore
from tensorly_pbtd.parts.cores.precisions import CORE_PRIORS
from tensorly_pbtd.parts.factors.registry import parse_constraint
from tensorly_pbtd.parts.likelihoods.gaussian import Gaussian
from tensorly_pbtd.parts.likelihoods.slices import SliceGaussian
from tensorly_pbtd.parts.model import Model
from tensorly_pbtd.search.blocks import conformed
from tensorly_pbtd.structure.terms import Block, Terms


def host(value):
    """An array or a decomposition as a NumPy array."""
    return np.array(tl.to_numpy(value.to_tensor() if hasattr(value, "to_tensor") else value))


def error(estimate, signal):
    return np.linalg.norm(host(estimate) - host(signal)) / np.linalg.norm(host(signal))


def with_holes(tensor, share, seed=0):
    tensor = host(tensor)
    return np.where(np.random.default_rng(seed).random(tensor.shape) < share, np.nan, tensor)


def nonnegative_cp(shape, rank, noise, seed=0):
    """The data, the signal and its factors."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((length, rank)) ** 3 for length in shape]
    signal = sum(reduce(np.multiply.outer, [u[:, r] for u in factors]) for r in range(rank))
    return signal + noise * signal.std() * rng.standard_normal(shape), signal, factors


def any_terms(shape, ranks, rng, draw="standard_normal"):
    draw = getattr(rng, draw)
    return Terms.from_blocks(
        [Block(draw(r), [draw(s) for s in zip(shape, r, strict=True)]) for r in ranks]
    )


def kronecker_design(terms):
    """The matrix that takes the core elements to the flattened tensor."""
    return np.hstack([reduce(np.kron, block.factors) for block in terms.blocks()])


def model_of(constraints=None, prior="sparse", noise=(), nonnegative=False, order=3, **gamma):
    texts = constraints if isinstance(constraints, list) else [constraints] * order
    core = (NonNegativeCore if nonnegative else GaussianCore)(CORE_PRIORS[prior](**gamma))
    return Model(
        tuple(map(parse_constraint, texts)),
        core,
        (SliceGaussian if noise else Gaussian)(groups=tuple((n,) for n in noise), **gamma),
    )


def small_problem(model, shape, ranks, missing, rng, noise=0.3):
    """The tensor in the engine's units, its ``Data``, and a poor state to start from."""

    def terms():
        return Terms.from_blocks(
            [conformed(b, model) for b in any_terms(shape, ranks, rng, "random").blocks()]
        )

    tensor = terms().to_tensor()
    tensor = with_holes(tensor + noise * tensor.std() * rng.standard_normal(shape), missing)
    tensor /= np.sqrt(np.nanmean(tensor**2))
    data = read(tensor).measure()
    return tensor, data, model.start(terms(), model.likelihood.start(data, 5.0))


def slow(*values):
    """A test case that the default run leaves to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def variational_only(fit):
    """The result without the trade-offs between CP components: what ``sample`` draws from."""
    return type(fit)(replace(fit._fit, widening=None), fit._context)


def uniform_cp(seed, shape=(12, 10, 8), rank=2, noise=0.02):
    """The data, the signal and its factors. Uniform loadings make the components alike."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((length, rank)) for length in shape]
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    return signal + noise * rng.standard_normal(shape), signal, factors


def coverage(interval, values, where=...):
    low, high = map(host, interval)
    return np.mean(((low <= values) & (values <= high))[where])


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))
