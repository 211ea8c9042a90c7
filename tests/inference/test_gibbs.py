import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tensorly_pbtd import ConvergenceWarning, pbtd, pcp, random_btd
from tensorly_pbtd.distributions.precisions import Gamma, Wishart
from tensorly_pbtd.inference.scan import gibbs_scan
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.parts.factors.precisions import FactorPriors
from tensorly_pbtd.parts.likelihoods.registry import LIKELIHOODS
from tensorly_pbtd.parts.state import Core, Factor, Noise, State
from tensorly_pbtd.structure.layout import structure_of
from tensorly_pbtd.structure.terms import Terms
from tests.support import error, host, model_of, nonnegative_cp, slow, with_holes

SHAPE, RANKS, SHAPE_AND_RATE = (3, 3, 2), ((2, 2, 1), (1, 1, 1)), (5.0, 5.0)


def prior_draw(model, rng):
    """From the model as the manual states it, with none of the sampler's code."""
    structure = structure_of(RANKS)

    def gamma(size, parameters=SHAPE_AND_RATE):
        return Gamma.of(*(np.full(size, v) for v in parameters), rng)

    factors, precisions = [], []
    for mode, (family, length) in enumerate(zip(model.families, SHAPE, strict=True)):
        size, q = (length, structure.widths[mode]), None
        prior = getattr(family, "prior", "constant")
        if prior == "wishart":
            q = Wishart(
                0, None, stats.wishart.rvs(size[1], np.eye(size[1]) / size[1], random_state=rng)
            )
        elif prior != "constant":
            q = gamma({"scale": (1, 1), "ard": (1, size[1]), "sparse": size}[prior])
        precision, value = 1.0 if q is None else q.value, rng.normal(size=size)
        if family.orthonormal:
            frames = [np.linalg.qr(value[:, c]) for c in family.partition(structure).columns[mode]]
            value = np.hstack([frame * np.sign(r.diagonal()) for frame, r in frames])
        elif prior == "wishart":
            value = value @ np.linalg.inv(np.linalg.cholesky(length * precision))
        else:
            value = {
                "normal": value / np.sqrt(length * precision),
                "nonneg": np.abs(value) / np.sqrt(length * precision),
                "nonneg expo": rng.exponential(size=size) / (np.sqrt(2 * length) * precision),
                "uniform": rng.random(size),
            }[family.name]
        factors.append(Factor.point(value))
        precisions.append(q)
    prior = model.core.prior
    psi = tuple(
        gamma(owner[-1] + 1, (prior.shape, prior.rate)) for owner in prior.owners(structure)
    )
    core = rng.normal(size=structure.size) / np.sqrt(model.core.prior.expected(structure, psi))
    core = Core(core if model.core.signed else np.abs(core), np.zeros(structure.size), psi)
    noise = tuple(gamma(SHAPE[mode]) for mode in model.likelihood.modes) or (gamma(()),)
    return State(
        structure,
        tuple(factors),
        core,
        tuple(precisions),
        Noise(noise),
    )


def features(state, tensor):
    signal = Terms.to_tensor(state.terms)
    values = [
        state.noise.precisions[0].value.flat[0],
        state.core.precisions[0].value[0],
        np.nansum((tensor - signal) ** 2),
    ]
    values += [
        np.nansum(tensor * signal),
        np.sum(signal**2),
        state.core.mean[0] ** 2,
        state.core.mean[-1],
    ]
    values += [
        v
        for factor in state.factors
        for v in (factor.mean[0, 0], factor.gram[0, -1], factor.gram[0, 0])
    ]
    return np.arcsinh(values + [q.value.flat[0] for q in state.factor_precisions if q is not None])


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({}, False),
        slow({"prior": "ard", "constraints": ["orthogonal", None, None]}, True),
        slow(
            {
                "prior": "scale",
                "constraints": ["normal ard indi", "normal wishart indi", "normal"],
                "noise": (0,),
            },
            True,
        ),
        slow(
            {"constraints": ["nonneg sparse", "nonneg expo scale", "uniform"], "nonnegative": True},
            False,
        ),
    ],
)
def test_geweke_joint_distribution(options, missing, rng):
    """A scan given data drawn from the prior leaves the joint distribution as it was."""
    model = model_of(**options, shape=SHAPE_AND_RATE[0], rate=SHAPE_AND_RATE[1])
    model = replace(model, factor_priors=FactorPriors(*SHAPE_AND_RATE))
    changes = []
    for _ in range(700):
        state = prior_draw(model, rng)
        std = state.noise.precisions[0].value.reshape(-1, 1, 1) ** -0.5
        tensor = with_holes(state.terms.to_tensor() + std * rng.normal(size=SHAPE), 0.3 * missing)
        data = replace(read(tensor).measure(), scale=1.0, sum_squares=np.nansum(tensor**2))
        after = gibbs_scan(gibbs_scan(state, data, model, rng), data, model, rng)
        changes.append(features(after, tensor) - features(state, tensor))
    spread = np.std(changes, axis=0)
    assert spread[:7].min() > 0.05  # the chain does move
    assert np.abs(np.mean(changes, axis=0) / (spread + 1e-9)).max() * np.sqrt(len(changes)) < 3.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "rates", "negative_binomial", "bernoulli", "student"])
def test_geweke_with_other_likelihoods(name, rng):
    """The pseudo-observations are the rough first ones, so the Metropolis step must do its work."""
    additive = name == "rates"
    likelihood = LIKELIHOODS["poisson" if additive else name](*SHAPE_AND_RATE, additive=additive)
    model = model_of("nonneg" if additive else "normal", nonnegative=additive, shape=5.0, rate=50.0)
    fitted, changes = replace(model, likelihood=likelihood), []
    for _ in range(700):
        state = prior_draw(model, rng)
        signal, std = state.terms.to_tensor(), state.noise.precisions[0].value ** -0.5
        rate = signal if additive else np.exp(np.minimum(signal, 30))
        tensor = {
            "negative_binomial": rng.poisson(rate * rng.gamma(5, 1 / 5, SHAPE)),
            "bernoulli": rng.random(SHAPE) < rate / (1 + rate),
            "student": signal + std * rng.standard_t(4, SHAPE),
        }.get(name, rng.poisson(rate))
        tensor = with_holes(tensor, 0.2)
        data = replace(read(tensor).measure(), scale=1.0, sum_squares=np.nansum(tensor**2))
        noise = replace(likelihood.start(data, 1.0), precisions=state.noise.precisions)
        after = state = replace(state, noise=noise)
        if name == "student":  # its latent scales must be drawn before all else
            error = fitted.squared_error(data, state, rng)
            after = replace(
                state, noise=likelihood.update(error, state.core, None, noise, rng).noise
            )
        after = gibbs_scan(gibbs_scan(after, data, fitted, rng), data, fitted, rng)
        changes.append(features(after, tensor) - features(state, tensor))
    spread = np.std(changes, axis=0)
    assert spread[1:7].min() > 0.05
    assert np.abs(np.mean(changes, axis=0) / (spread + 1e-9)).max() * np.sqrt(len(changes)) < 3.8


@pytest.mark.slow
def test_sampled_result_agrees_with_the_variational_one():
    tensor, truth = random_btd((12, 11, 10), [(2, 2, 1), (1, 1, 1)], snr_db=20, random_state=0)
    tensor, ranks = 1e4 * host(tensor), truth.block_ranks
    variational = pbtd(tensor, ranks, random_state=0)
    fit = pbtd(tensor, ranks, inference="sampling", n_draws=400, n_chains=2, random_state=0)
    assert fit.elbo is None and fit.elbo_history is None and "ELBO" not in fit.summary()
    assert fit.converged and fit.diagnostics.r_hat < 1.05 and fit.diagnostics.ess > 100
    assert fit.noise_std == pytest.approx(variational.noise_std, rel=0.02)
    for ours, theirs in zip(fit.factors, variational.factors, strict=True):
        np.testing.assert_allclose(host(ours), host(theirs), atol=0.01)
    (mean, std), (their_mean, their_std) = (f.predict(return_std=True) for f in (fit, variational))
    assert error(mean, their_mean) < 0.01
    assert np.median(host(std) / host(their_std)) == pytest.approx(1, abs=0.1)
    low, high = map(host, fit.interval(0.9))
    draws = np.array([host(draw) for draw in fit.sample(800, 0)])
    np.testing.assert_allclose([low, high], np.quantile(draws, [0.05, 0.95], axis=0), atol=1e-6)
    np.testing.assert_allclose(host(fit.transform(tensor)), host(fit.factors[0]), atol=0.01)


def test_sampling_with_spare_components_holes_and_constraints():
    tensor, signal, _ = nonnegative_cp((12, 10, 8), 2, 0.2)
    for constraints in (None, "nonneg"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = pcp(
                with_holes(tensor, 0.3),
                3,
                constraints=constraints,
                inference="sampling",
                n_draws=60,
                n_chains=2,
                random_state=0,
            )
        assert error(fit, signal) < 0.07 and error(fit.predict(), signal) < 0.07
        assert fit.prune().rank == 2


def test_short_chains_warn():
    tensor = random_btd((8, 8, 8), 1, n_blocks=2, snr_db=20, random_state=0)[0]
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        assert not pcp(
            tensor, 2, inference="sampling", n_draws=10, n_chains=2, random_state=0
        ).converged


@pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning")
def test_draws_are_aligned_in_scale():
    tensor = nonnegative_cp((8, 7, 6), 2, 0.1)[0]
    options = {"inference": "sampling", "n_draws": 12, "n_chains": 2, "random_state": 0}
    draws = host(pcp(tensor, 2, constraints="normal", **options).posterior.factors[0].draws)
    np.testing.assert_allclose(np.linalg.norm(draws, axis=1), 1)
