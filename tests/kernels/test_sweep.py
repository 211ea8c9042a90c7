"""The kernel's sweep and ELBO, against the engine's."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tensorly_pbtd.extension import get_extension
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.kernels.cp import fit_cp
from tensorly_pbtd.kernels.fit import CPFit
from tensorly_pbtd.kernels.modes import Rows
from tensorly_pbtd.kernels.problem import CPPriors, CPProblem
from tensorly_pbtd.parts.cores.gaussian import GaussianCore
from tensorly_pbtd.parts.cores.nonnegative import NonNegativeCore
from tensorly_pbtd.parts.cores.precisions import Sparse
from tensorly_pbtd.parts.factors.nonnegative import NonNegative
from tensorly_pbtd.parts.factors.normal import Normal
from tensorly_pbtd.parts.likelihoods.gaussian import Gaussian
from tensorly_pbtd.parts.model import Model
from tensorly_pbtd.parts.offsets import Offsets
from tensorly_pbtd.parts.state import Core
from tensorly_pbtd.structure.algebra import multi_mode_dot
from tensorly_pbtd.structure.layout import structure_of
from tensorly_pbtd.structure.terms import Terms

# A build with bounds checks can only report an index error this way.
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")

START_PRECISION = 3.0
shapes = st.lists(st.sampled_from([1, 2, 3, 5, 8, 13]), min_size=2, max_size=5).filter(
    lambda shape: 6 <= np.prod(shape) <= 4000
)
holes = st.sampled_from(["none", "scattered", "shared", "grouped", "empty slice"])
seeds = st.integers(0, 10**6)


def terms_of(weights, factors):
    return Terms(structure_of(((1,) * len(factors),) * len(weights)), weights, tuple(factors))


def draw_mask(shape, kind, rng):
    if kind == "none":
        return None
    if kind == "shared":  # the same holes in every slice of one mode
        small = [1 if n == rng.integers(len(shape)) else length for n, length in enumerate(shape)]
        observed = np.broadcast_to(rng.random(small) < 0.8, shape).copy()
    elif kind == "grouped":  # a few patterns, in no order
        labels = np.ix_(*(rng.integers(3, size=length) for length in shape))
        observed = (rng.random((3,) * len(shape)) < 0.8)[labels]
    else:
        observed = rng.random(shape) < 0.8
    if kind == "empty slice":
        np.moveaxis(observed, np.argmax(shape), 0)[1] = False
    observed.flat[0] = True
    return observed


class Case:
    """A random tensor of unit mean square, a model and a start, for the kernel and the engine."""

    def __init__(self, shape, rank, kind, seed, is_centred=False):
        self.rng = rng = np.random.default_rng(seed)
        self.observed = draw_mask(shape, kind, rng)
        tensor = terms_of(np.ones(2), [rng.random((n, 2)) for n in shape]).to_tensor()
        tensor += 0.3 * tensor.mean() * rng.normal(size=shape)
        self.tensor = tensor / np.sqrt(np.mean(tensor**2, where=self.mask))
        self.signs = rng.random(len(shape)) < rng.choice([0, 0.5, 1])
        self.priors = CPPriors(
            bool(self.signs.any() or rng.integers(2)),
            *10 ** rng.uniform(-3, 0, 3),
            noise_rate=rng.choice([None, 0.1]),
        )
        self.group = tuple(np.flatnonzero(rng.random(len(shape) - 1) < 0.5)) if is_centred else None
        factors = [rng.uniform(0.2, 1, (n, rank)) / np.sqrt(n) for n in shape]
        self.start = terms_of(rng.uniform(1, 2, rank) * np.sqrt(tensor.size), factors)

    @property
    def mask(self):
        return True if self.observed is None else self.observed

    def pose(self):
        hidden = np.where(self.mask, self.tensor, np.nan)
        rows = [Rows.NORMAL if is_signed else Rows.NONNEGATIVE for is_signed in self.signs]
        return CPProblem.of_tensor(hidden, self.observed, rows, self.priors, self.group)

    def sweep_kernel(self, problem, n_sweeps, is_variational=True, **options):
        start = CPFit(problem.lower(self.start.factors), self.start.core, START_PRECISION)
        options = {"is_accelerated": False, "tolerance": 0} | options
        return fit_cp(problem, start, is_variational=is_variational, max_sweeps=n_sweeps, **options)

    def make_model(self, is_variational=True):
        priors = self.priors
        core = GaussianCore if priors.has_signed_weights else NonNegativeCore
        model = Model(
            tuple(Normal() if is_signed else NonNegative() for is_signed in self.signs),
            core(Sparse(priors.weight_shape, priors.weight_rate)),
            Gaussian(priors.noise_shape, priors.noise_rate),
        )
        if not is_variational:
            model = replace(model.as_least_squares())
            model = replace(model, likelihood=replace(model.likelihood, rate=priors.noise_rate))
        return replace(model, transform=None if self.group is None else Offsets(self.group))

    def sweep_engine(self, n_sweeps, is_variational=True, data=None):
        model = self.make_model(is_variational)
        data = data or read(self.tensor, self.observed).measure()
        state = model.start(self.start, model.likelihood.start(data, START_PRECISION))
        if is_variational:  # the kernel starts from a point
            weights, prior = self.start.core, model.core.prior
            core = Core(weights, 0 * weights, prior.update(state.structure, weights**2))
            state = replace(state, core=core)
        for _ in range(n_sweeps):
            state = sweep(state, data, model)
        return state


def assert_same_posterior(problem, fit, state):
    for ours, theirs in zip(problem.lift(fit.columns), state.factors, strict=True):
        assert_allclose(ours, theirs.mean, rtol=1e-6, atol=1e-8)
    assert_allclose(fit.weights, state.core.mean, rtol=1e-6, atol=1e-8)
    assert_allclose(fit.weight_variances, state.core.variance, rtol=1e-6)
    assert fit.noise_precision == pytest.approx(state.noise.precisions[0].value, rel=1e-6)
    assert fit.elbo == pytest.approx(state.elbo, abs=1e-5)


@settings(max_examples=120)
@given(shapes, st.integers(1, 7), holes, seeds, st.booleans(), st.integers(1, 3))
def test_variational_sweeps_equal_the_engines(shape, rank, kind, seed, is_centred, n_sweeps):
    case = Case(shape, rank, kind, seed, is_centred)
    problem, state = case.pose(), case.sweep_engine(n_sweeps)
    fit = case.sweep_kernel(problem, n_sweeps)
    assert_same_posterior(problem, fit, state)
    if is_centred:
        offsets = problem.lift_offsets(fit.offsets)
        expected = state.noise.transformed.data.shift.mean
        assert_allclose(offsets.ravel(), np.ravel(expected), atol=1e-8)


@settings(max_examples=60)
@given(st.lists(st.integers(5, 8), min_size=3, max_size=4), holes, seeds, st.booleans())
def test_least_squares_sweeps_equal_the_engines(shape, kind, seed, is_centred):
    case = Case(shape, 2, kind, seed, is_centred)
    problem, state = case.pose(), case.sweep_engine(2, is_variational=False)
    fit = case.sweep_kernel(problem, 2, is_variational=False)
    ours, theirs = terms_of(fit.weights, problem.lift(fit.columns)), state.terms
    assert_allclose(*(terms.to_tensor() * case.mask for terms in (ours, theirs)), atol=1e-6)
    if not is_centred:  # the engine's least squares leaves out the offsets' variance
        assert fit.elbo == pytest.approx(state.elbo, abs=1e-4)


@settings(max_examples=60)
@given(shapes, st.integers(1, 4), holes, seeds, st.booleans())
def test_weights_equal_dropping_and_repeating_slices(shape, rank, kind, seed, is_centred):
    case = Case(shape, rank, kind, seed, is_centred)
    mode = int(case.rng.integers(len(shape)))
    weights = case.rng.integers(3, size=shape[mode])
    weights[0] = 2
    weighted = case.pose().with_weights(mode, weights)
    fit = case.sweep_kernel(weighted, 3)

    slices = np.repeat(np.arange(shape[mode]), weights)
    case.tensor = case.tensor.take(slices, mode)
    case.observed = None if case.observed is None else case.observed.take(slices, mode)
    case.start = case.start.with_factor(mode, case.start.factors[mode][slices])
    data = replace(read(case.tensor, case.observed).measure(), scale=1.0)
    data = replace(data, sum_squares=float(np.sum(case.tensor**2, where=case.mask)))
    vars(data)["modes"] = tuple(own.number for own in weighted.modes)  # the same order of updates
    state = case.sweep_engine(3, data=data)
    factors = weighted.lift(fit.columns)
    assert_allclose(factors[mode][slices], state.factors[mode].mean, rtol=1e-6, atol=1e-8)
    assert_allclose(fit.weights, state.core.mean, rtol=1e-6, atol=1e-8)
    assert fit.elbo == pytest.approx(state.elbo, abs=1e-5)


@settings(max_examples=40)
@given(st.integers(1, 5), st.sampled_from(["none", "shared"]), seeds)
def test_a_compressed_problem_is_that_of_the_projected_tensor(rank, kind, seed):
    """Only the sum of squares remembers what the bases leave out."""
    case = Case((9, 20, 14), rank, kind, seed)
    problem = case.pose().compress(4)
    bases = {mode.number: mode.basis for mode in problem.modes if mode.basis is not None}
    assert len(bases) == 3 or kind == "shared"
    projectors = [
        bases[n] @ bases[n].T if n in bases else np.eye(length)
        for n, length in enumerate(case.tensor.shape)
    ]
    case.start = case.start.with_factors(problem.lift(problem.lower(case.start.factors)))
    data = read(multi_mode_dot(case.tensor * case.mask, projectors), case.observed).measure()
    data = replace(data, scale=1.0, sum_squares=data.n_observed * 1.0)
    vars(data)["modes"] = tuple(mode.number for mode in problem.modes)
    assert_same_posterior(problem, case.sweep_kernel(problem, 3), case.sweep_engine(3, data=data))


@settings(max_examples=40)
@given(shapes, st.integers(1, 5), holes, seeds, st.booleans())
def test_the_elbo_never_falls(shape, rank, kind, seed, is_centred):
    """The loop would reject a sweep that fell, so it must also be seen to reject no plain one."""
    case = Case(shape, rank, kind, seed, is_centred)
    problem = case.pose()
    for is_accelerated in (False, True):
        fits = [case.sweep_kernel(problem, n, is_accelerated=is_accelerated) for n in range(1, 25)]
        gains = np.diff([fit.elbo for fit in fits])
        assert np.isfinite(gains).all() and gains.min() >= 0
        if fits[-1].has_converged:
            assert gains[gains > 0][-1:].sum() < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_an_accelerated_fit_ends_at_the_engines_optimum_with_its_elbo(seed):
    case = Case((9, 8, 7), 2, ["none", "scattered"][seed % 2], seed)
    problem = case.pose()
    fit = case.sweep_kernel(problem, 3000, is_accelerated=True, tolerance=1e-9)
    plain = case.sweep_kernel(problem, fit.n_sweeps)
    assert fit.has_converged and fit.elbo > plain.elbo

    case.start = terms_of(fit.weights, problem.lift(fit.columns))
    model, data = case.make_model(), read(case.tensor, case.observed).measure()
    state = model.start(case.start, model.likelihood.start(data, fit.noise_precision))
    for _ in range(60):
        state = sweep(state, data, model)
    assert fit.elbo == pytest.approx(state.elbo, abs=0.02)


def test_the_truncated_normal_against_quadrature():
    locations = [*np.random.default_rng(0).uniform(-14, 9, 25), -12, -12.0001, 8, 7.9999, -40, -1e4]
    for location in locations:
        width = 1 / max(-location, 1)
        points = [0, width, 5 * width, max(location, 0) + 60 * width]

        def expect(function, location=location, points=points):
            return mpmath.quad(lambda x: function(x) * mpmath.exp(x * (location - x / 2)), points)

        mass = expect(lambda x: 1)
        mean, square = expect(lambda x: x) / mass, expect(lambda x: x * x) / mass
        entropy = mpmath.log(mass) - location * mean + square / 2
        expected = [float(value) for value in (mean, square - mean**2, entropy)]
        assert_allclose(get_extension().truncated_moments(location), expected, rtol=1e-8)
