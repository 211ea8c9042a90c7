"""The ELBO against Monte Carlo and quadrature, and its monotony, for every part of the model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from tensorly_pbtd import Priors, pcp
from tensorly_pbtd.distributions.precisions import Wishart
from tensorly_pbtd.inference.ascent import Stopping, ascend
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.parts import model as model_module
from tensorly_pbtd.parts.factors.orthonormal import Orthonormal
from tensorly_pbtd.parts.factors.precisions import FactorPriors
from tests.support import model_of, slow, small_problem

DRAWS = 30_000
CP, BLOCKS = [(1, 1, 1)] * 2, [(2, 2, 1), (1, 1, 1)]
CASES = {
    "sparse": ({}, BLOCKS),
    "scale": ({"prior": "scale"}, BLOCKS),
    "ard": ({"prior": "ard"}, BLOCKS),
    "orthogonal": ({"constraints": ["orthogonal", None, "normal"]}, CP),
    "normal": ({"constraints": "normal"}, BLOCKS),
    "normal shared": ({"constraints": ["normal ard", "normal ard", "normal scale"]}, CP),
    "wishart": ({"constraints": ["normal wishart", "normal wishart", "normal wishart indi"]}, CP),
    "nonneg": ({"constraints": ["nonneg", "nonneg ard", "nonneg sparse"], "nonnegative": True}, CP),
    "expo": ({"constraints": ["nonneg expo", "nonneg expo scale", "nonneg scale"]}, BLOCKS),
    "uniform": (
        {"constraints": ["infty", "nonneg expo sparse", "nonneg expo ard"], "nonnegative": True},
        BLOCKS,
    ),
    "slice noise": ({"constraints": ["normal", None, "nonneg"], "noise": (0, 2)}, BLOCKS),
    "slice noise, exact": ({"constraints": "normal", "noise": (1,)}, CP),
}


def gamma_part(q, shape, rate, rng):
    """Draws of q, and log prior - log q for each."""
    draws = rng.gamma(q.shape, 1 / q.rate, (DRAWS, *q.rate.shape))
    logs = stats.gamma.logpdf(draws, shape, scale=1 / rate) - stats.gamma.logpdf(
        draws, q.shape, scale=1 / q.rate
    )
    return draws, logs.reshape(DRAWS, -1).sum(1)


def truncated_part(shift, precision, upper, rng):
    """Draws, and log q for each."""
    scale = precision**-0.5
    q = stats.truncnorm(-shift * scale, upper / scale - shift * scale, shift / precision, scale)
    draws = q.rvs((DRAWS, *shift.shape), random_state=rng)
    return draws, q.logpdf(draws).reshape(DRAWS, -1).sum(1)


@cache
def uniform_frames(shape):
    q, r = np.linalg.qr(np.random.default_rng(0).normal(size=(8 * DRAWS, *shape)))
    return q * np.sign(r.diagonal(axis1=1, axis2=2))[:, None]


def frame_part(field, prior, rng):
    """Draws by resampling uniform frames, and log prior - log q for each."""
    frames = uniform_frames(field.shape)
    log_q, log_p = (special.log_softmax(np.tensordot(frames, f, 2)) for f in (field, prior))
    picks = rng.choice(len(frames), DRAWS, p=np.exp(log_q))
    return frames[picks], (log_p - log_q)[picks]


def factor_part(family, factor, structure, mode, precision, rng):
    length, width = factor.mean.shape
    if family.orthonormal:
        prior = np.zeros((length, width)) if family.concentration is None else family.concentration
        parts = [
            frame_part(factor.own.concentration[:, c], prior[:, c], rng)
            for c in family.partition(structure).columns[mode]
        ]
        return np.concatenate([draws for draws, _ in parts], axis=2), sum(logs for _, logs in parts)
    if family.name == "normal":
        covariances = np.broadcast_to(factor.rows, (length, width, width))
        rows = [
            stats.multivariate_normal(m, c) for m, c in zip(factor.mean, covariances, strict=True)
        ]
        draws = np.stack([row.rvs(DRAWS, random_state=rng) for row in rows], axis=1)
        log_q = sum(row.logpdf(draws[:, i]) for i, row in enumerate(rows))
    else:
        draws, log_q = truncated_part(*factor.own.natural, family.upper, rng)
    if family.prior == "wishart":
        matrix = length * precision
        energy = np.einsum("nij,njk,nik->n", draws, matrix, draws)
        return draws, (length * np.linalg.slogdet(matrix / (2 * np.pi))[1] - energy) / 2 - log_q
    prior = {
        "normal": stats.norm(scale=(length * precision) ** -0.5),
        "nonneg": stats.halfnorm(scale=(length * precision) ** -0.5),
        "nonneg expo": stats.expon(scale=1 / (np.sqrt(2 * length) * precision)),
        "uniform": stats.uniform(),
    }[family.name]
    return draws, prior.logpdf(draws).sum((1, 2)) - log_q


def precision_part(q, priors, rng):
    if q is None:
        return 1.0, 0.0
    if not isinstance(q, Wishart):
        return gamma_part(q, priors.shape, priors.rate, rng)
    width = len(q.scatter)
    posterior, prior = (
        stats.wishart(q.degrees, np.linalg.inv(q.scatter)),
        stats.wishart(width, np.eye(width) / width),
    )
    draws = posterior.rvs(DRAWS // 10, random_state=rng)
    return np.repeat(draws, 10, axis=0), np.repeat(
        prior.logpdf(draws.T) - posterior.logpdf(draws.T), 10
    )


def monte_carlo_elbo(state, model, tensor, latent, rng):
    """log p(X, theta) - log q(theta) for draws of q, from SciPy's densities."""
    structure, core = state.structure, state.core
    pools = {id(q): precision_part(q, model.factor_priors, rng) for q in state.factor_precisions}
    total, factors = sum(logs for _, logs in pools.values()), []
    for mode, (family, factor) in enumerate(zip(model.families, state.factors, strict=True)):
        draws, logs = factor_part(
            family, factor, structure, mode, pools[id(state.factor_precisions[mode])][0], rng
        )
        total = total + logs
        factors.append(draws[:, :, structure.element_columns[mode]])

    prior, psi = model.core.prior, 1.0
    owners = {
        "sparse": [np.arange(structure.size)],
        "scale": [structure.element_blocks],
        "ard": structure.element_columns,
    }
    for owner, q in zip(owners[prior.name], core.precisions, strict=True):
        draws, logs = gamma_part(q, prior.shape, prior.rate, rng)
        psi, total = psi * draws[:, owner], total + logs
    if model.core.signed:
        q = stats.norm(core.mean, np.sqrt(core.variance))
        elements = q.rvs((DRAWS, structure.size), random_state=rng)
        total += (stats.norm.logpdf(elements, scale=psi**-0.5) - q.logpdf(elements)).sum(1)
    else:
        elements, log_q = truncated_part(*core.natural, np.inf, rng)
        total += stats.halfnorm.logpdf(elements, scale=psi**-0.5).sum(1) - log_q

    tau = np.ones((DRAWS, 1, 1, 1))
    for mode, q in zip(model.likelihood.modes or (0,), state.noise.precisions, strict=True):
        draws, logs = gamma_part(q, model.likelihood.shape, model.likelihood.rate, rng)
        tau, total = (
            tau * draws.reshape(DRAWS, *(-1 if n == mode else 1 for n in range(3))),
            total + logs,
        )
    signal, missing = (
        np.einsum("ne,nie,nje,nke->nijk", elements, *factors, optimize=True),
        np.isnan(tensor),
    )
    mean = state.terms.to_tensor()
    filled = np.where(missing, mean + rng.normal(size=signal.shape) * tau**-0.5, tensor)
    logs = stats.norm.logpdf(filled, signal, tau**-0.5)
    hidden = logs - stats.norm.logpdf(filled, mean, tau**-0.5) if latent else 0
    return total + np.where(missing, hidden, logs).sum((1, 2, 3))


def check_against_monte_carlo(model, ranks, missing, rng, latent=None):
    model = replace(model, factor_priors=FactorPriors(2.0, 3.0))
    tensor, data, state = small_problem(model, (4, 4, 3), ranks, missing, rng, noise=1.0)
    # Low concentration keeps the resampling of uniform frames efficient.
    state = replace(
        state,
        noise=model.likelihood.start(data, 0.5),
        core=replace(state.core, mean=3 * state.core.mean),
    )
    state = sweep(state, data, model)
    assert np.abs(state.core.mean).max() > 0.05
    latent = any(family.orthonormal for family in model.families) if latent is None else latent
    values = monte_carlo_elbo(state, model, tensor, latent, rng)
    assert values.std() < 20
    assert state.elbo == pytest.approx(values.mean(), abs=0.1 + 4 * values.std() / np.sqrt(DRAWS))


@pytest.mark.parametrize("missing", [slow(0), 0.3])
@pytest.mark.parametrize("case", [case if n < 5 else slow(case) for n, case in enumerate(CASES)])
def test_elbo_matches_monte_carlo(case, missing, rng):
    options, ranks = CASES[case]
    check_against_monte_carlo(model_of(**options, shape=2.0, rate=6.0), ranks, missing, rng)


def test_elbo_with_a_prior_concentration(rng):
    model = model_of(shape=2.0, rate=6.0)
    family = Orthonormal(rng.normal(size=(4, 3)))
    check_against_monte_carlo(
        replace(model, families=(family, *model.families[1:])), BLOCKS, 0, rng
    )


@pytest.mark.parametrize("case", ["sparse", "normal", "slice noise"])
@pytest.mark.slow
def test_elbo_when_the_holes_are_filled_in(case, rng, monkeypatch):
    monkeypatch.setattr(model_module, "can_contract_mask", lambda *_, **__: False)
    options, ranks = CASES[case]
    check_against_monte_carlo(
        model_of(**options, shape=2.0, rate=6.0), ranks, 0.3, rng, latent=True
    )


@pytest.mark.parametrize("holes", ["none", "masked", "filled"])
@pytest.mark.parametrize("case", CASES)
def test_plain_sweeps_never_lower_the_elbo(case, holes, rng, monkeypatch):
    if holes == "filled":
        monkeypatch.setattr(model_module, "can_contract_mask", lambda *_, **__: False)
    options, ranks = CASES[case]
    model = model_of(**options)
    _, data, state = small_problem(model, (7, 2, 5), ranks, 0.3 * (holes != "none"), rng)
    model = replace(model, likelihood=model.likelihood.for_data(data))
    elbos = [(state := sweep(state, data, model)).elbo for _ in range(25)]
    assert np.diff(elbos).min() > -1e-8
    assert elbos[-1] > elbos[0] + 0.1


@pytest.mark.parametrize("hole", [False, True])
def test_elbo_bounds_the_evidence_in_the_datas_units(hole):
    tensor = np.array([[30.0, 14.0], [-21.0, np.nan if hole else -8.0]])
    # Sharp hyperpriors leave two angles to integrate over; the core is Gaussian.
    noise, signal, sharp = 25.0, 900.0, 1e7
    fit = pcp(tensor, 1, priors=Priors(sharp, sharp * noise, sharp, sharp * signal), random_state=0)
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle, seen = np.stack([np.cos(angles), np.sin(angles)], 1), ~np.isnan(tensor)
    patterns, x = np.einsum("ai,bj->abij", circle, circle)[..., seen], tensor[seen]
    covariances = noise * np.eye(len(x)) + signal * patterns[..., :, None] * patterns[..., None, :]
    logs = -(np.linalg.slogdet(2 * np.pi * covariances)[1] + np.linalg.inv(covariances) @ x @ x) / 2
    evidence = special.logsumexp(logs) - np.log(logs.size)
    # One of four equal modes is found.
    assert evidence - np.log(4) - 1.5 < fit.elbo < evidence - np.log(4)


def test_looseness_is_what_latent_entries_cost(rng, monkeypatch):
    model = model_of("normal")
    _, data, state = small_problem(model, (20, 18, 16), [(1, 1, 1)], 0.5, rng, noise=0.2)
    exact = ascend(state, data, model, Stopping(200, 1e-3))[0]
    monkeypatch.setattr(model_module, "can_contract_mask", lambda *_, **__: False)
    latent = ascend(replace(exact, elbo=-np.inf), data, model, Stopping(200, 1e-3))[0]
    assert exact.elbo - latent.elbo == pytest.approx(model.looseness(data, latent), rel=0.15)
