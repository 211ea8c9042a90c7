"""Each likelihood's bound against SciPy's densities, by Monte Carlo and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from tensorly_pbtd.data.entries import Entries
from tensorly_pbtd.distributions.precisions import Gamma
from tensorly_pbtd.inference.ascent import Stopping, ascend
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.parts.likelihoods.grouped import Grouped
from tensorly_pbtd.parts.likelihoods.registry import LIKELIHOODS, likelihood_class
from tensorly_pbtd.parts.likelihoods.student import fitted_tails
from tensorly_pbtd.parts.moments import second_moment, variance_parts
from tensorly_pbtd.parts.state import Core, Factor
from tests.support import any_terms, model_of, small_problem, with_holes

SHAPE, RANKS, DRAWS = (5, 4, 3), [(2, 2, 1), (1, 1, 1)], 20_000


def signal_draws(structure, factors, core, rng, count=DRAWS):
    """Of a posterior with normal rows."""
    rows = []
    for q, columns in zip(factors, structure.element_columns, strict=True):
        shifts = np.linalg.cholesky(q.rows) @ rng.normal(size=(count, *q.mean.shape, 1))
        rows.append((q.mean + shifts[..., 0])[..., columns])
    elements = rng.normal(core.mean, np.sqrt(core.variance), (count, structure.size))
    return np.einsum("ne,nie,nje,nke->nijk", elements, *rows, optimize=True)


def test_the_models_variance_at_each_entry(rng):
    terms = any_terms(SHAPE, RANKS, rng)
    roots = [0.3 * rng.normal(size=(*u.shape, u.shape[1])) for u in terms.factors]
    factors = [
        Factor.from_rows(u, r @ r.swapaxes(1, 2)) for u, r in zip(terms.factors, roots, strict=True)
    ]
    parts = terms.structure, factors, Core(terms.core, 0.2 * rng.random(5), ())
    draws = signal_draws(*parts, rng, 100_000)
    np.testing.assert_allclose(second_moment(*parts).to_tensor(), (draws**2).mean(0), rtol=0.06)
    variance = sum(part.to_tensor() for part in variance_parts(*parts))
    np.testing.assert_allclose(variance + terms.to_tensor() ** 2, second_moment(*parts).to_tensor())


def problem(name, groups, with_sigma, rng):
    """The tensor in the engine's units, its relative precisions, and a state after some sweeps."""
    terms = any_terms(SHAPE, RANKS, rng)
    terms = replace(terms, core=terms.core / terms.to_tensor().std())
    signal, sigma = terms.to_tensor(), rng.uniform(0.5, 2, SHAPE) if with_sigma else None
    tensor = {
        "poisson": rng.poisson(np.exp(signal)),
        "negative_binomial": rng.poisson(np.exp(signal)),
        "bernoulli": rng.random(SHAPE) < special.expit(3 * signal),
    }.get(name, signal + 0.2 * rng.standard_t(4, SHAPE))
    tensor = with_holes(tensor, 0.2)
    likelihood = likelihood_class(name, groups, with_sigma)(2.0, 0.5, groups=groups)
    data = likelihood.prepared(read(tensor, sigma=sigma).measure())
    model = replace(model_of("normal"), likelihood=likelihood)
    state = model.start(terms, likelihood.start(data, 10.0))
    state = sweep(sweep(state, data, model), data, model)
    # So few entries would give Student's t the degrees of freedom of a Gaussian.
    if name != "student" and (noise := likelihood.refreshed(data, state)) is not None:
        state = replace(state, noise=noise)
    known = np.ones(SHAPE) if sigma is None else sigma**-2 / data.precision_unit
    return tensor / data.scale, known, data, model, state


def likelihood_bound(data, model, state):
    """The likelihood's part of the ELBO, and the state that it is for."""
    error = model.squared_error(data, state, None)
    update = model.likelihood.update(error, state.core, error.core(), state.noise, None)
    return update.bound, replace(state, noise=update.noise)


def precision_draws(state, groups, rng):
    """Of each entry's precision, and log prior - log q for each."""
    product, logs = 1.0, 0.0
    for group, q in zip(groups or [()], state.noise.precisions, strict=True):
        posterior = stats.gamma(q.shape, scale=1 / q.rate)
        draws = posterior.rvs((DRAWS, *np.shape(q.rate)), random_state=rng)
        ratio = stats.gamma.logpdf(draws, 2.0, scale=2.0) - posterior.logpdf(draws)
        logs = logs + ratio.reshape(DRAWS, -1).sum(1)
        product = product * draws.reshape(
            DRAWS, *(n if m in group else 1 for m, n in enumerate(SHAPE))
        )
    return product, logs


@pytest.mark.parametrize(
    ("name", "groups", "with_sigma"),
    [
        ("gaussian", (), True),
        ("gaussian", ((0,), (1, 2)), False),
        ("gaussian", ((0, 2),), True),
        ("power", (), False),
        ("power", ((1,),), True),
        ("student", (), False),
        ("student", ((0,), (1, 2)), True),
        ("poisson", (), False),
        ("negative_binomial", (), False),
        ("bernoulli", (), False),
    ],
)
def test_the_bound_matches_monte_carlo(name, groups, with_sigma, rng):
    tensor, known, data, model, state = problem(name, groups, with_sigma, rng)
    bound, state = likelihood_bound(data, model, state)
    signal, learnt = (
        signal_draws(state.structure, state.factors, state.core, rng),
        state.noise.parameters,
    )
    seen, total = ~np.isnan(tensor), 0.0
    if not model.likelihood.has_scale:
        # The bound takes each entry of the model as Gaussian.
        signal = rng.normal(signal.mean(0), signal.std(0), signal.shape)
        size = learnt.get("dispersion", 1.0)
        logs = {
            "poisson": stats.poisson(np.exp(signal)),
            "negative_binomial": stats.nbinom(size, size / (size + np.exp(signal))),
            "bernoulli": stats.bernoulli(special.expit(signal)),
        }[name].logpmf(tensor)
    else:
        precision, total = precision_draws(state, groups, rng)
        precision, latent = precision * known, 0.0
        if name == "power":
            level = np.abs(state.terms.to_tensor()) + learnt["offset"]
            precision = precision / (level / learnt["level"]) ** learnt["power"]
        if name == "student":  # with the best Gamma posterior for each entry's scale
            half, errors = learnt["dof"] / 2, precision.mean(0) * ((tensor - signal) ** 2).mean(0)
            q = stats.gamma(half + 0.5, scale=1 / (half + np.nan_to_num(errors) / 2))
            scales = q.rvs(signal.shape, random_state=rng)
            latent = stats.gamma.logpdf(scales, half, scale=1 / half) - q.logpdf(scales)
            precision = precision * scales
        logs = stats.norm.logpdf(tensor, signal, precision**-0.5) + latent
    values = total + logs[:, seen].sum(1)
    assert values.std() < 30
    assert bound == pytest.approx(values.mean(), abs=0.2 + 4 * values.std() / np.sqrt(DRAWS))


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_elbo_never_falls(name, rng):
    groups = ((0,), (1, 2)) if LIKELIHOODS[name].has_scale else ()
    _, _, data, model, state = problem(name, groups, False, rng)
    elbos = []
    end = ascend(
        replace(state, elbo=-np.inf), data, model, Stopping(25), lambda s: elbos.append(s.elbo)
    )
    assert end.failure is None and np.diff(elbos).min() > -1e-8 and elbos[-1] > elbos[0]


def one_entry(count, mean, variance):
    count, mean, variance = (np.array([float(value)]) for value in (count, mean, variance))
    return Entries(count, np.True_, (0,), (slice(0, 1),), mean=mean, variance=variance)


LINKED = [("bernoulli", False)] + [
    (name, additive) for name in ("poisson", "negative_binomial") for additive in (False, True)
]


@pytest.mark.parametrize(("name", "additive"), LINKED)
@given(st.integers(0, 30), st.floats(0.3, 3), st.floats(0.02, 0.15), st.floats(0.5, 50))
def test_an_entrys_expectation_and_slopes(name, additive, count, mean, spread, size):
    likelihood, learnt = LIKELIHOODS[name](additive=additive), {"dispersion": size}
    count, variance = count % 2 if name == "bernoulli" else count, (spread * mean) ** 2

    def expectation(mean, variance):
        entry = one_entry(count, mean, variance)
        return (likelihood.slopes(entry, learnt).value + likelihood.constant(entry, learnt))[0]

    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    width = np.log1p(spread**2)
    rate = (
        mean * np.exp(nodes * width**0.5 - width / 2)
        if additive
        else np.exp(mean + nodes * variance**0.5)
    )
    logs = {
        "bernoulli": lambda: stats.bernoulli.logpmf(count, rate / (1 + rate)),
        "poisson": lambda: stats.poisson.logpmf(count, rate),
        "negative_binomial": lambda: stats.nbinom.logpmf(count, size, size / (size + rate)),
    }[name]()
    # For added rates, the negative binomial has the curvature of an average count.
    slack = abs(count - mean) * spread**2 if additive and name == "negative_binomial" else 0
    assert expectation(mean, variance) == pytest.approx(
        weights @ logs / weights.sum(), abs=1e-4 + slack
    )
    _, gradient, weight = likelihood.slopes(one_entry(count, mean, variance), learnt)
    by_mean = (expectation(mean + 1e-6, variance) - expectation(mean - 1e-6, variance)) / 2e-6
    by_variance = (expectation(mean, variance + 1e-6) - expectation(mean, variance - 1e-6)) / 2e-6
    assert [gradient[0], weight[0]] == pytest.approx(
        [by_mean, -2 * by_variance], rel=1e-4, abs=1e-5
    )


def test_expected_probabilities_match_quadrature():
    moments = LIKELIHOODS["bernoulli"]().expected(np.array([1.5]), np.array([4.0]))
    first, second = (
        integrate.quad(lambda x, k=k: special.expit(x) ** k * stats.norm.pdf(x, 1.5, 2), -20, 20)[0]
        for k in (1, 2)
    )
    assert np.ravel(moments) == pytest.approx([first, second - first**2], abs=1e-5)


def test_degrees_of_freedom_match_scipys(rng):
    values = 3 * rng.standard_t(4, 3000)
    dof, _, scale = stats.t.fit(values, floc=0)
    expected = dof, scale**-2, stats.t.logpdf(values, dof, 0, scale).sum()
    assert fitted_tails(values**2) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("groups", [((0,), (1, 2)), ((1, 2), (0,))])
def test_one_sweep_shares_the_scale_among_the_groups_at_its_best(groups, rng):
    likelihood = Grouped(groups=groups)
    model = replace(model_of("normal"), likelihood=likelihood)
    _, data, state = small_problem(model, (7, 6, 5), [(1, 1, 1)], 0.1, rng)
    noise = sweep(state, data, model).noise

    def divergence(log_factor):
        factors = np.exp([log_factor, -log_factor])
        parts = zip(noise.precisions, factors, noise.rates, strict=True)
        return sum(
            Gamma.of(q.shape, q.rate * factor, None).divergence(likelihood.prior_shape, rate)
            for q, factor, rate in parts
        )

    assert optimize.minimize_scalar(divergence).x == pytest.approx(0, abs=1e-5)


def test_many_equal_shapes_give_what_each_gives_alone(rng):
    rates = rng.uniform(1, 3, 300)
    for shapes in (np.full(300, 4.0), rng.uniform(2, 5, 300)):
        each = [Gamma.of(shape, rate, None) for shape, rate in zip(shapes, rates, strict=True)]
        joint = Gamma.of(shapes, rates, None)
        assert joint.divergence(2, 0.5) == pytest.approx(sum(q.divergence(2, 0.5) for q in each))
        np.testing.assert_allclose(joint.mean_log, [q.mean_log for q in each])
