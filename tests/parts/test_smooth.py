"""Smooth factors: the bound against Monte Carlo, and the sampler against the prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special, stats

from tensorly_pbtd.distributions.autoregression import LENGTHS, Axis
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.parts.factors.family import FactorContext
from tensorly_pbtd.parts.factors.registry import parse_constraint
from tensorly_pbtd.parts.factors.smooth import make_smooth
from tensorly_pbtd.parts.statistics import RowStatistics
from tensorly_pbtd.structure.layout import structure_of
from tests.support import model_of, slow, small_problem

LENGTH, CONTEXT = 4, FactorContext(structure_of(((1, 1),) * 2), 0)
PRIOR = np.where(LENGTHS == 0, 0.5, 0.5 / (len(LENGTHS) - 1))
CORRELATIONS = np.exp(-1 / np.maximum(LENGTHS, 1e-9))


def family_of(name, positions=range(LENGTH)):
    return make_smooth(parse_constraint(name), Axis.at(np.array(positions)))


def log_density(columns, correlation, signed):
    """Of draws (n, I) of a column, step by step."""
    std, step = LENGTH**-0.5, np.sqrt((1 - correlation**2) / LENGTH)
    ahead = stats.norm(correlation * columns[:, :-1], step)
    first, steps = stats.norm.logpdf(columns[:, 0], scale=std), ahead.logpdf(columns[:, 1:])
    if not signed:
        first, steps = first + np.log(2), np.logaddexp(steps, ahead.logpdf(-columns[:, 1:]))
    return first + steps.sum(1)


@pytest.mark.parametrize("name", ["normal", "nonneg"])
def test_the_factor_term_of_the_bound(name, rng):
    family, count = family_of(name), 4000
    quadratic = np.array([[300.0, 50], [50, 200]]) * np.array([1, 1, 0.3, 1])[:, None, None]
    target = np.array([[0.5, 0.2], [0.55, 0.9], [0.6, 0.3], [0.7, 0.6]])
    statistics = RowStatistics(np.einsum("iab,ib->ia", quadratic, target), quadratic)
    factor = family.update(family.start(target, CONTEXT), statistics, CONTEXT)
    if family.signed:
        blocks, pull, linear = factor.own.natural
        beside = np.diag(pull.ravel(), 2)
        covariance = np.linalg.inv(linalg.block_diag(*blocks) - beside - beside.T)
        q = stats.multivariate_normal(covariance @ linear.ravel(), covariance)
        draws = q.rvs(count, random_state=rng).reshape(count, LENGTH, 2)
        entropy = q.entropy()
    else:
        shift, precision = factor.own.natural
        q = stats.truncnorm(-shift / precision**0.5, np.inf, shift / precision, precision**-0.5)
        draws = q.rvs((count, LENGTH, 2), random_state=rng)
        entropy = -q.logpdf(draws).sum((1, 2)).mean()
    expected = [
        [log_density(column, r, family.signed).mean() for r in CORRELATIONS]
        for column in draws.transpose(2, 0, 1)
    ]
    wanted = entropy + special.logsumexp(expected, axis=1, b=PRIOR).sum()
    assert factor.own.links.lengths[0] > 2  # so the smooth terms count
    assert factor.entropy + family.log_prior(factor, None) == pytest.approx(wanted, abs=0.15)


@pytest.mark.parametrize("name", ["normal", "nonneg", "normal ard", "nonneg scale"])
@pytest.mark.parametrize("ranks", [[(1, 1, 1)] * 2, [(2, 2, 1), (1, 1, 1)]])
def test_plain_sweeps_never_lower_the_bound(name, ranks, rng):
    model = model_of(name)
    uneven = family_of(name, [3, 0, 1, 9, 4.5, 4])
    model = replace(model, families=(uneven, model.families[1], family_of(name)))
    _, data, state = small_problem(model, (6, 5, LENGTH), ranks, 0.4, rng, noise=0.05)
    state = replace(state, noise=model.likelihood.start(data, 100.0))
    elbos = [(state := sweep(state, data, model)).elbo for _ in range(15)]
    assert np.diff(elbos).min() > -1e-8 and elbos[-1] > elbos[0] + 1
    assert state.supported_columns()[0].any()


@pytest.mark.parametrize("reversible", [False, slow(True)])
@pytest.mark.parametrize("name", ["normal", "nonneg"])
def test_a_draw_leaves_the_joint_distribution_as_it_was(name, reversible, rng):
    family, context, changes = family_of(name), CONTEXT._replace(reversible=reversible), []

    def features(value):
        steps = np.abs(np.diff(value, axis=0))
        return np.array([*np.log(steps.mean(0)), np.mean(value**2), np.sqrt(steps[0, 0])])

    for _ in range(600):
        r, value = rng.choice(CORRELATIONS, 2, p=PRIOR), rng.normal(size=(LENGTH, 2)) / LENGTH**0.5
        for i in range(1, LENGTH):
            value[i] = r * value[i - 1] + np.sqrt(1 - r**2) * value[i]
        value = value if family.signed else np.abs(value)
        statistics = RowStatistics(4 * value + 2 * rng.normal(size=value.shape), 4 * np.eye(2))
        after = value
        for _ in range(2):
            after = family.draw(family.drawn(after, context, rng), statistics, context, rng)
        changes.append(features(after) - features(value))
    spread = np.std(changes, axis=0)
    assert spread.min() > 0.05
    assert np.abs(np.mean(changes, axis=0) / spread).max() * np.sqrt(len(changes)) < 3.5
